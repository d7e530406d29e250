"""One variable's part of the initial distribution, which is a Bayesian network of its own."""

from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._display import Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, is_traced, to_device
from .._jax.undefined import beside
from .cases import Case, Cases, canonical_cases
from .cim import ROUNDING, ArrayOrList, check_shape
from .printing import conditional_table, known, names_listed
from .variable import Variable, as_variables, describe_given, names_of, require_distinct, sizes_of


@final
class Initial(Printable, eqx.Module):
    """One variable's initial distribution: P(variable at time 0 | parents at time 0).

    Args:
        variable: The variable that starts so.
        probabilities: An array `[*parents, state]`, or the name of the one state that it starts
            in. Rows are normalised on use.
        parents: The variables that its start depends on. They need not be those of its CIM.
        cases: Groups of parent configurations that share their probabilities, as for a `CIM`.

    Raises:
        CTBNError: If the shape is wrong, a probability is negative, or a row does not sum to 1.
    """

    variable: Variable = eqx.field(static=True)
    """The variable that starts so."""
    probabilities: Float[Array, "*parents state"]
    """The probability of each state, for each configuration of the parents."""
    parents: tuple[Variable, ...] = eqx.field(static=True)
    """The variables that its start depends on."""
    cases: Cases = eqx.field(static=True)
    """The groups of configurations that share their probabilities; None if each stands alone."""

    def __init__(
        self,
        variable: Variable,
        probabilities: ArrayOrList | str,
        parents: Variable | Sequence[Variable] = (),
        *,
        cases: Iterable[Case] | None = None,
    ) -> None:
        self.variable, self.parents = variable, as_variables(parents)
        what = f"the initial probabilities of {variable.name}"
        require_distinct(names_of((variable, *self.parents)), "a variable and its initial parents")
        self.cases = canonical_cases(cases, self.parents)
        if isinstance(probabilities, str):
            probabilities = variable.mask(probabilities)
        rows = as_numbers(probabilities, what)
        check_shape(rows, sizes_of((*self.parents, variable)), what)
        if (values := concrete(rows)) is not None:
            check_probabilities(values, what, self.parents)
        self.probabilities = to_device(rows, what)

    def _summary(self) -> Summary:
        title = f"Initial distribution of {self.variable.name}"
        title += f" given {names_listed(self.parents)}" if self.parents else ""
        if (rows := known(self.probabilities, sizes_of((*self.parents, self.variable)))) is None:
            return Summary(title)
        return Summary(
            title, *conditional_table(rows, self.parents, [self.variable], is_square=False)
        )


def normalised(probabilities: Any) -> Any:
    """Probabilities pass through this on use, so that gradients stay within the simplex."""
    total = probabilities.sum(-1, keepdims=True)
    return probabilities / (beside(probabilities, total) if is_traced(total) else total)


def check_probabilities(
    rows: Float[np.ndarray, "*parents state"], what: str, parents: Sequence[Variable] = ()
) -> None:
    for *setting, state in np.argwhere(~(np.isfinite(rows) & (rows >= 0))):
        raise CTBNError(
            f"{what}{describe_given(parents, setting)} must be finite and not negative, but one "
            f"is {rows[(*setting, state)]:g}"
        )
    totals = rows.sum(-1, keepdims=True)
    for *setting, _ in np.argwhere(np.abs(totals - 1) > ROUNDING):
        total = totals[(*setting, 0)]
        raise CTBNError(f"{what}{describe_given(parents, setting)} sum to {total:g}, not 1")
