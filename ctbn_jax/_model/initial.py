"""One variable's part of the initial distribution, which is a Bayesian network of its own."""

from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, is_traced, to_device
from .._jax.undefined import beside
from .cases import Case, Cases, canonical_cases
from .cim import ROUNDING, check_shape
from .variable import Variable, as_variables, describe_given, names_of, require_distinct, sizes_of


@final
class Initial(eqx.Module):
    """P(variable at time 0 | parents at time 0), with the axes `[*parents, state]`.

    These parents need not be those of the variable's CIM. A state's name may stand in place of
    the probabilities. Rows are normalised on use.
    """

    variable: Variable = eqx.field(static=True)
    probabilities: Float[Array, "*parents state"]
    parents: tuple[Variable, ...] = eqx.field(static=True)
    cases: Cases = eqx.field(static=True)

    def __init__(
        self,
        variable: Variable,
        probabilities: Any,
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
        probabilities = as_numbers(probabilities, what)
        check_shape(probabilities, sizes_of((*self.parents, variable)), what)
        if (known := concrete(probabilities)) is not None:
            check_probabilities(known, what, self.parents)
        self.probabilities = to_device(probabilities, what)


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
