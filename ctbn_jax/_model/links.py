"""How each variable's cell follows the states that it depends on, as arrays for a kernel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused

_TURN_COST = 10  # apart from its links, in their cost; on the high side, since hubs jump often


class Links(NamedTuple):
    """A cell is its variable's offset, plus a weight for the state of the parent of each link.

    Links are sorted by parent. A variable's first is to itself, and weighs a state by its number.
    """

    offsets: Int[Any, " variable"]
    parents: Int[Any, " link"]
    children: Int[Any, " link"]
    weights: Int[Any, "link state"]
    firsts: Int[Any, " variable+1"]

    @classmethod
    def sorted(cls, offsets: Any, parents: Any, children: Any, weights: Any) -> "Links":
        parents, children = np.asarray(parents), np.asarray(children)
        order = np.lexsort((parents != children, parents))
        firsts = np.searchsorted(parents[order], np.arange(len(offsets) + 1))
        parts = offsets, parents[order], children[order], np.asarray(weights)[order], firsts
        return cls(*(np.asarray(part, np.int32) for part in parts))

    @property
    def degrees(self) -> Int[Any, " variable"]:
        return self.firsts[1:] - self.firsts[:-1]

    def best_width(self) -> int:
        """How many links of a jump to follow at once. A jump that has more takes several turns."""
        degrees, counts = np.unique(self.degrees, return_counts=True)
        turns = -(-degrees // degrees[:, None]) @ counts
        return int(degrees[np.argmin(turns * (degrees + _TURN_COST))])

    def locate(self, states: Int[Array, "variable lane"]) -> Int[Array, "variable lane"]:
        link = np.arange(len(self.parents), dtype=np.int32)[:, None]
        terms = self._weight(link, lookup(states, self.parents))
        cells = jnp.broadcast_to(self.offsets[:, None], states.shape)
        return cells.at[self.children].add(terms, **IN_RANGE)

    def moved(
        self, mover: Array, source: Array, target: Array, skipped: Any, width: int
    ) -> tuple[Int[Array, "slot lane"], Int[Array, "slot lane"], Bool[Array, "slot lane"]]:
        """Whose cells a jump moves and how far, for `width` links. Spare slots repeat the last."""

        def slots(first: Array, last: Array) -> tuple[Array, Array]:
            links = first + np.arange(width, dtype=np.int32)[:, None]
            return jnp.minimum(links, last), links > last

        ends = lookup(self.firsts, mover) + skipped, lookup(self.firsts, mover + 1) - 1
        links, is_spare = unfused(slots, *ends)
        shifts = self._weight(links, target) - self._weight(links, source)
        return lookup(self.children, links), shifts, is_spare

    def _weight(self, links: Any, states: Array) -> Array:
        return lookup(self.weights.ravel(), links * self.weights.shape[1] + states.astype(np.int32))
