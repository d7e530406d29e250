"""Conditional intensity matrices (paper §3.1)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._display import Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, to_device
from .cases import Case, Cases, canonical_cases
from .printing import conditional_table, known, names_listed
from .variable import Variable, as_variables, describe_given, names_of, require_distinct, sizes_of

ROUNDING = 0.02
"""How far, relatively, a written diagonal or a sum of probabilities may be off."""

ArrayOrList: TypeAlias = ArrayLike | Sequence["ArrayOrList"]
"""A number, a NumPy or JAX array, or nested lists of those."""

Module = TypeVar("Module", bound=eqx.Module)


@final
class CIM(Printable, eqx.Module):
    """A conditional intensity matrix: the rates of jumping, for each configuration of parents.

    Args:
        variables: The variable that jumps, or several, whose joint states are in row-major order.
        intensities: An array `[*parents, from, to]`. Its off-diagonal entries are the rates. Each
            diagonal entry is 0, or minus the rest of its row.
        parents: The variables that the rates depend on.
        cases: Groups of parent configurations that share their rates. Each case gives a state's
            position, or None for any state, for each parent.

    Raises:
        CTBNError: If the shape is wrong, a rate is negative or not finite, or a diagonal entry
            contradicts its row.

    Examples:
        >>> hungry, eating = Variable("Hungry", ["no", "yes"]), Variable("Eating", ["no", "yes"])
        >>> CIM(eating, [[[0, 0.01], [10, 0]], [[0, 2], [1, 0]]], parents=[hungry])
        CIM of Eating given Hungry
        given       from  to no  to yes
        Hungry=no   no    -0.01    0.01
        Hungry=no   yes      10     -10
        Hungry=yes  no       -2       2
        Hungry=yes  yes       1      -1
    """

    variables: tuple[Variable, ...] = eqx.field(static=True)
    """The variables that jump."""
    rates: Float[Array, "*parents state state"]
    """The rates `[*parents, from, to]`, with a diagonal of zeros."""
    parents: tuple[Variable, ...] = eqx.field(static=True)
    """The variables that the rates depend on."""
    cases: Cases = eqx.field(static=True)
    """The groups of configurations that share their rates; None if each stands alone."""

    def __init__(
        self,
        variables: Variable | Sequence[Variable],
        intensities: ArrayOrList,
        parents: Variable | Sequence[Variable] = (),
        *,
        cases: Iterable[Case] | None = None,
    ) -> None:
        self.variables, self.parents = as_variables(variables), as_variables(parents)
        what = f"the intensities of {', '.join(names_of(self.variables))}"
        require_distinct(names_of(self.variables + self.parents), "a CIM's variables and parents")
        self.cases = canonical_cases(cases, self.parents)
        matrices = as_numbers(intensities, what)
        size = math.prod(sizes_of(self.variables))
        check_shape(matrices, (*sizes_of(self.parents), size, size), what)
        if (values := concrete(matrices)) is not None:
            check_intensities(values, self.variables, self.parents, f"{what}: ")
        self.rates = to_device(off_diagonal(matrices) + 0.0, what)  # adding 0 clears -0.0

    @property
    def matrix(self) -> Float[Array, "*parents state state"]:
        """The intensity matrices, whose rows sum to zero."""
        return with_diagonal(self.rates)

    def _summary(self) -> Summary:
        title = f"CIM of {names_listed(self.variables)}"
        title += f" given {names_listed(self.parents)}" if self.parents else ""
        size = math.prod(sizes_of(self.variables))
        if (rates := known(self.rates, (*sizes_of(self.parents), size, size))) is None:
            return Summary(title)
        with np.errstate(all="ignore"):
            matrix = with_diagonal(rates)
        return Summary(
            title, *conditional_table(matrix, self.parents, self.variables, is_square=True)
        )


def off_diagonal(rates: Any) -> Any:
    """Rates pass through this on use, which is what keeps a gradient's diagonal at zero."""
    return rates * ~_diagonal_of(rates)


def with_diagonal(rates: Any) -> Any:
    """Intensity matrices from rates, on the host or in JAX."""
    rates = off_diagonal(rates)
    return rates - rates.sum(-1, keepdims=True) * _diagonal_of(rates)


def _diagonal_of(rates: Any) -> np.ndarray:
    return np.array(np.eye(rates.shape[-1], dtype=bool), ndmin=rates.ndim)


def unchecked(kind: type[Module], **fields: Any) -> Module:
    """A module from its fields as they are: a view may hold gradients, or a batch."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def check_shape(array: Any, shape: tuple[int, ...], what: str) -> None:
    if array.shape != shape:
        raise CTBNError(f"{what} must have the shape {list(shape)}, not {list(array.shape)}")


def check_intensities(
    matrices: Float[np.ndarray, "*parents state state"],
    variables: Sequence[Variable],
    parents: Sequence[Variable] = (),
    prefix: str = "",
) -> None:
    """Raise on the first entry that cannot be a rate, or diagonal that contradicts its row."""

    def state(index: int) -> str:
        joint = itertools.product(*(variable.states for variable in variables))
        return repr(",".join(next(itertools.islice(joint, index, None))))

    diagonal = np.eye(matrices.shape[-1], dtype=bool)
    for *setting, row, column in np.argwhere(~np.isfinite(matrices) | (matrices < 0) & ~diagonal):
        value = matrices[(*setting, row, column)]
        raise CTBNError(
            f"{prefix}the rate from {state(row)} to {state(column)}"
            f"{describe_given(parents, setting)} is {'negative' if value < 0 else 'not finite'} "
            f"({value:g})"
        )
    written = np.diagonal(matrices, axis1=-2, axis2=-1)
    with np.errstate(over="ignore"):
        exit_rates = off_diagonal(matrices).sum(-1)
    wrong = (written != 0) & (np.abs(written + exit_rates) > ROUNDING * (1 + 1e-9) * exit_rates)
    for *setting, row in np.argwhere(wrong | np.isinf(exit_rates)):
        where, total = (*setting, row), exit_rates[(*setting, row)]
        place = f"row {state(row)}{describe_given(parents, setting)}"
        if np.isinf(total):
            raise CTBNError(f"{prefix}the rates of {place} do not have a finite sum")
        raise CTBNError(
            f"{prefix}the diagonal of {place} is {written[where]:g}; it must be 0, or minus the "
            f"rest of its row ({0 - total:g})"
        )
