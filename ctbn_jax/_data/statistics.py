"""The sufficient statistics of paths: time in each state, and counts of each jump."""

import operator
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._errors import CTBNError
from .._model.flat import rate_cells
from .._model.stacked import Stacks, View
from .._model.structure import Structure
from .diagnostics import Diagnostics


@final
class Statistics(eqx.Module):
    """For each variable and setting of its parents, the time in each state and the jumps made.

    They may be simulated, observed or expected. `counts[name] / time[name][..., None]` is the
    maximum-likelihood estimate of the rates. The statistics of two sets of paths add with `+`.
    """

    structure: Structure = eqx.field(static=True)
    time_stacks: Stacks
    count_stacks: Stacks
    stderr: "Statistics | None" = None
    """If a sampling method estimated them: the standard error of each. A sum has none."""
    diagnostics: Diagnostics | None = None

    @property
    def time(self) -> Mapping[str, Float[Array, "*parents state"]]:
        cells = rate_cells(self.structure)
        return View(
            self.structure.positions,
            lambda i: cells.unstacked(self.time_stacks, i, per_cell=True),
            "a variable",
        )

    @property
    def counts(self) -> Mapping[str, Float[Array, "*parents state state"]]:
        cells = rate_cells(self.structure)
        return View(
            self.structure.positions, lambda i: cells.unstacked(self.count_stacks, i), "a variable"
        )

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.structure != self.structure:
            raise CTBNError("these statistics are of different networks, and cannot be added")
        stacks = ((part.time_stacks, part.count_stacks) for part in (self, other))
        return Statistics(self.structure, *jax.tree.map(operator.add, *stacks))


def from_flat(
    structure: Structure, time: Float[Any, "*batch cell"], counts: Float[Any, "*batch entry"]
) -> Statistics:
    return Statistics(structure, *rate_cells(structure).stacks(time, counts))
