"""Jumps of a network of any size, by Gillespie's direct method on a tree of partial sums."""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused
from .._jax.random import (
    Words,
    add_in_order,
    choose,
    draw,
    exponential,
    slots_to_choose,
    unpack,
)
from .._model.cim import off_diagonal
from .._model.flat import rate_cells
from .._model.network import Network
from .._model.stacked import flatten
from .._model.structure import Structure
from .jumps import pack_jumps

_MOST_BRANCHES = 12


class Position(NamedTuple):
    cells: Int[Array, "lane variable"]
    sums: tuple[Float[Array, "lane node"], ...]
    """Each variable's rate of leaving its state, then sums of those, level by level."""


@final
class TreeSampler(eqx.Module):
    """A jump costs time in the logarithm of the variables, and in the most children that one has.

    Sums are added up afresh from their terms, never adjusted, so a slow rate survives a fast one.
    """

    structure: Structure = eqx.field(static=True)
    rates: Float[Array, " entry"]
    leaving: Float[Array, " cell"]

    def __init__(self, net: Network) -> None:
        stacks = [off_diagonal(stack) for stack in net.rate_stacks]
        self.structure, self.rates = net.structure, flatten(stacks)
        self.leaving = flatten([stack.sum(-1) for stack in stacks])

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.structure.sizes

    @property
    def _shape(self) -> tuple[int, int]:
        """The tree's levels, and the branches of each node."""
        count = len(self.sizes)
        levels = max(1, math.ceil(math.log(count, _MOST_BRANCHES) - 1e-9))
        return levels, next(b for b in range(1, count + 1) if b**levels >= count)

    @property
    def entry_cost(self) -> int:
        return len(self.sizes) // 16

    @property
    def footprint(self) -> int:
        return 1 + len(self.sizes) // 2  # a step touches only a little of the tree

    def enter(self, states: Int[Array, "lane variable"]) -> Position:
        levels, branches = self._shape
        cells = rate_cells(self.structure).locate(states)
        sums, terms = [], lookup(self.leaving, cells)
        for _ in range(levels):
            sums.append(jnp.pad(terms, ((0, 0), (0, -terms.shape[1] % branches))))
            terms = _add(sums[-1].reshape(len(cells), -1, branches))
        return Position(cells, tuple(sums))

    def advance(
        self, position: Position, keys: Words, steps: Int[Array, "step lane"]
    ) -> tuple[Position, Float[Array, "step lane"], Int[Array, "step lane"]]:
        (levels, branches), widest = self._shape, max(self.sizes)
        slots = 1 + levels * slots_to_choose(branches) + (widest > 2) * slots_to_choose(widest)
        drawn = unfused(draw, keys, steps[:, None], np.arange(slots, dtype=np.uint32)[:, None])
        rows = Position(
            position.cells.ravel(), tuple(s.reshape(-1, branches) for s in position.sums)
        )
        rows, (totals, jumps) = lax.scan(lambda *pair: self._jump(*pair), rows, drawn)
        position = jax.tree.map(lambda new, old: new.reshape(old.shape), rows, position)
        return position, exponential(unpack(drawn[:, 0])) / totals, jumps

    def _jump(self, position: Position, drawn: Array) -> Any:
        (_, branches), cells, lanes = self._shape, rate_cells(self.structure), drawn.shape[-1]
        lane = np.arange(lanes, dtype=np.int32)[:, None]
        total, each = _add(position.sums[-1]), slots_to_choose(branches)
        mover, drawn = jnp.zeros(lanes, jnp.int32), drawn[1:]
        for sums in reversed(position.sums):
            nodes = len(sums) // lanes
            weights = sums if nodes == 1 else lookup(sums, lane[:, 0] * nodes + mover)
            mover, drawn = unfused(_descend, mover, weights, drawn[:each]), drawn[each:]
        reached, strides = (lookup(table, mover) for table in cells.reach)
        places = lane * len(cells.sizes) + reached
        old = lookup(position.cells, places)
        state = lookup(cells.own_states, old[:, 0])
        target = self._target(mover, old[:, 0], state, unpack(drawn))
        new = old + (target - state)[:, None] * strides
        updated, nodes, terms = [], reached, lookup(self.leaving, new)
        for sums in position.sums:
            flat = sums.ravel().at[lane * (sums.size // lanes) + nodes].set(terms, **IN_RANGE)
            updated.append(flat.reshape(sums.shape))
            nodes = lax.div(nodes, np.int32(branches))
            terms = _add(lookup(updated[-1], lane * (len(sums) // lanes) + nodes))
        position = Position(position.cells.at[places].set(new, **IN_RANGE), tuple(updated))
        return position, (total, pack_jumps(mover, target, self.sizes))

    def _target(self, mover: Array, cell: Array, state: Array, words: Words) -> Array:
        cells = rate_cells(self.structure)
        size = lookup(cells.sizes, mover)
        if max(cells.sizes) <= 2:
            return size - 1 - state
        options = np.arange(max(cells.sizes), dtype=np.int32)[:, None]
        rates = lookup(
            self.rates, lookup(cells.first_entries, cell) + jnp.minimum(options, size - 1)
        )
        return choose(jnp.where(options < size, rates, 0), words)


def _descend(
    node: Int[Array, " lane"], weights: Float[Array, "lane branch"], drawn: Array
) -> Array:
    return node * weights.shape[1] + choose(weights.T, unpack(drawn))


def _add(terms: Float[Array, "... branch"]) -> Array:
    return add_in_order(jnp.moveaxis(terms, -1, 0))
