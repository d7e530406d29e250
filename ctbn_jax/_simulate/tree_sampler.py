"""Jumps of a network of any size, by Gillespie's direct method on a tree of partial sums."""

import functools
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused
from .._jax.random import (
    MOST_UNROLLED,
    categorical,
    exponential,
    uniform_block,
    uniforms_for_choice,
    uniforms_for_wait,
)
from .._model.flat import rate_cells
from .._model.structure import Structure
from .log import STEPS, pack_jumps, state_bits


class Position(NamedTuple):
    cells: Int[Array, "lane variable"]
    sums: tuple[Float[Array, "lane node"], ...]
    """Each variable's rate of leaving its state, then sums of those, level by level."""


@final
class TreeSampler(eqx.Module):
    """A jump costs time in the logarithm of the variables, and in the most children that one has.

    Sums are added up afresh from their terms, never adjusted, so a slow rate survives a fast one.
    """

    rates: Float[Array, " entry"]
    exit_rates: Float[Array, " cell"]
    bits: Int[Array, ""]
    sizes: Int[Array, " variable"]
    """This and the rest are the tables of `Cells`."""
    offsets: Int[Array, " variable"]
    families: Int[Array, "variable member"]
    strides: Int[Array, "variable member"]
    own_states: Int[Array, " cell"]
    first_entries: Int[Array, " cell"]
    reach: tuple[Int[Array, "variable slot"], Int[Array, "variable slot"]]
    widest: int = eqx.field(static=True)

    @property
    def _shape(self) -> tuple[int, int]:
        return tree_shape(self.sizes.shape[-1])

    @property
    def entry_cost(self) -> int:
        return self.sizes.shape[-1] // 16

    @property
    def footprint(self) -> int:
        return 1 + self.sizes.shape[-1] // 2  # a step touches only a little of the tree

    def enter(self, states: Int[Array, "lane variable"]) -> Position:
        levels, branches = self._shape
        cells = jnp.sum(states[:, self.families] * self.strides, -1, jnp.int32) + self.offsets
        sums, terms = [], lookup(self.exit_rates, cells)
        for _ in range(levels):
            sums.append(jnp.pad(terms, ((0, 0), (0, -terms.shape[1] % branches))))
            terms = add_up(sums[-1].reshape(len(cells), -1, branches))
        return Position(cells, tuple(sums))

    def advance(
        self, position: Position, keys: PRNGKeyArray
    ) -> tuple[Position, Float[Array, "step lane"], Int[Array, "step lane"]]:
        (levels, branches), waits = self._shape, uniforms_for_wait()
        choices = levels * uniforms_for_choice(branches)
        choices += (self.widest > 2) * uniforms_for_choice(self.widest)
        uniforms = uniform_block(keys, (STEPS, waits + choices))
        rows = Position(
            position.cells.ravel(), tuple(s.reshape(-1, branches) for s in position.sums)
        )
        rows, (totals, jumps) = lax.scan(lambda *pair: self._jump(*pair), rows, uniforms[:, waits:])
        position = jax.tree.map(lambda new, old: new.reshape(old.shape), rows, position)
        return position, exponential(uniforms.swapaxes(0, 1)) / totals, jumps

    def _jump(self, position: Position, uniforms: Float[Array, "variate lane"]) -> Any:
        (_, branches), lanes = self._shape, uniforms.shape[-1]
        lane = np.arange(lanes, dtype=np.int32)[:, None]
        total, each = add_up(position.sums[-1]), uniforms_for_choice(branches)
        mover = jnp.zeros(lanes, jnp.int32)
        for sums in reversed(position.sums):
            nodes = len(sums) // lanes
            weights = sums if nodes == 1 else lookup(sums, lane[:, 0] * nodes + mover)
            mover, uniforms = unfused(descend, mover, weights, uniforms[:each]), uniforms[each:]
        reached, strides = (lookup(table, mover) for table in self.reach)
        places = lane * len(self.sizes) + reached
        old = lookup(position.cells, places)
        state = lookup(self.own_states, old[:, 0])
        target = self._target(mover, old[:, 0], state, uniforms)
        new = old + (target - state)[:, None] * strides
        updated, nodes, terms = [], reached, lookup(self.exit_rates, new)
        for sums in position.sums:
            flat = sums.ravel().at[lane * (sums.size // lanes) + nodes].set(terms, **IN_RANGE)
            updated.append(flat.reshape(sums.shape))
            nodes = lax.div(nodes, np.int32(branches))
            terms = add_up(lookup(updated[-1], lane * (len(sums) // lanes) + nodes))
        position = Position(position.cells.at[places].set(new, **IN_RANGE), tuple(updated))
        return position, (total, pack_jumps(mover, target, self.bits))

    def _target(self, mover: Array, cell: Array, state: Array, uniforms: Array) -> Array:
        size = lookup(self.sizes, mover)
        if self.widest <= 2:
            return size - 1 - state
        options = np.arange(self.widest, dtype=np.int32)[:, None]
        rates = lookup(
            self.rates, lookup(self.first_entries, cell) + jnp.minimum(options, size - 1)
        )
        return categorical(jnp.where(options < size, rates, 0), uniforms)


def tree_sampler(structure: Structure, rates: Float[Any, " entry"]) -> TreeSampler:
    cells = rate_cells(structure)
    tables: Any = (cells.sizes, cells.offsets, cells.families, cells.strides, cells.own_states)
    tables = (state_bits(structure.sizes), *tables, cells.first_entries, cells.reach)
    return TreeSampler(rates, cells.exit_rates(rates), *tables, widest=max(structure.sizes))


def tree_shape(count: int) -> tuple[int, int]:
    """The levels of a tree with this many leaves, and the branches of each node."""
    levels = max(1, math.ceil(math.log(count, MOST_UNROLLED) - 1e-9))
    return levels, next(b for b in range(1, count + 1) if b**levels >= count)


def descend(
    node: Int[Array, " lane"], weights: Float[Array, "lane branch"], uniforms: Array
) -> Array:
    return node * weights.shape[1] + categorical(weights.T, uniforms)


def add_up(terms: Float[Array, "... branch"]) -> Array:
    """The order of `sum`, and so its rounding, would depend on the number of lanes."""
    return functools.reduce(jnp.add, jnp.moveaxis(terms, -1, 0))
