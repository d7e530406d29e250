"""The sufficient statistics of paths: time in each state, and counts of each jump."""

from collections.abc import Mapping
from typing import final

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._errors import CTBNError
from .._model.stacked import Stacks, View
from .._model.structure import Structure


@final
class Statistics(eqx.Module):
    """For each variable and setting of its parents, the time in each state and the jumps made.

    They may be simulated, observed or expected. `counts[name] / time[name][..., None]` is the
    maximum-likelihood estimate of the rates. The statistics of two sets of paths add with `+`.
    """

    structure: Structure = eqx.field(static=True)
    time_stacks: Stacks
    count_stacks: Stacks

    @property
    def time(self) -> Mapping[str, Float[Array, "*parents state"]]:
        layout = self.structure.rate_layout

        def take(variable: int) -> Array:
            group, row = layout.places[variable]
            return self.time_stacks[group][
                (..., row, *[slice(None)] * len(layout.shapes[group][1:]))
            ]

        return View(self.structure.positions, take, "a variable")

    @property
    def counts(self) -> Mapping[str, Float[Array, "*parents state state"]]:
        layout = self.structure.rate_layout
        return View(
            self.structure.positions, lambda i: layout.take(self.count_stacks, i), "a variable"
        )

    def __add__(self, other: "Statistics") -> "Statistics":
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.structure != self.structure:
            raise CTBNError("these statistics are of different networks, and cannot be added")
        return jax.tree.map(lambda left, right: left + right, self, other)
