"""Jumps of a network of any size, by Gillespie's direct method on a tree of partial sums."""

import functools
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused
from .._jax.random import MOST_UNROLLED, categorical, uniforms_for_choice
from .._model.flat import AbstractCells
from .._model.links import Links
from .sampler import AbstractStepper, Jumps, Packed


class _Position(NamedTuple):
    cells: Int[Array, " lane*variable"]
    sums: tuple[Float[Array, "lane*node branch"], ...]
    """Each variable's rate of leaving its state, then sums of those, level by level."""
    code: Int[Array, " lane"]
    followed: Int[Array, " lane"]
    """Of the links of that jump, the last one made; 0 once they all are."""


@final
class TreeSampler(AbstractStepper):
    """A jump costs time in the logarithm of the variables, and in the children of its own.

    Sums are added up afresh from their terms, never adjusted, so a slow rate survives a fast one.
    A step follows `width` links, so a hub's jump takes several, and makes no other lane wait.
    A jump's code is its entry.
    """

    rates: Float[Array, " entry"]
    exit_rates: Float[Array, " cell"]
    links: Links
    sizes: Int[Array, " variable"]
    """This and the rest are the tables of the cells."""
    owners: Int[Array, " cell"]
    own_states: Int[Array, " cell"]
    first_entries: Int[Array, " cell"]
    sources: Int[Array, " entry"]
    width: int = eqx.field(static=True)
    has_hubs: bool = eqx.field(static=True)

    @property
    def _shape(self) -> tuple[int, int]:
        return tree_shape(self.sizes.shape[-1])

    @property
    def _widest(self) -> int:
        return self.links.weights.shape[-1]

    @property
    def footprint(self) -> int:
        return 1 + self.sizes.shape[-1] // 2  # a step touches only a little of the tree

    @property
    def entry_cost(self) -> int:
        return self.links.parents.shape[-1]

    @property
    def may_pause(self) -> bool:
        return self.has_hubs

    @property
    def variates(self) -> int:
        levels, branches = self._shape
        targets = (self._widest > 2) * uniforms_for_choice(self._widest)
        return levels * uniforms_for_choice(branches) + targets

    def pack(self, states: Int[Array, "variable lane"]) -> Packed:
        return states[: len(self.sizes)].T.astype(np.min_scalar_type(-self._widest))

    def unpack(self, states: Packed) -> Int[Array, "variable lane"]:
        return states.T

    def enter(self, states: Packed) -> _Position:
        (levels, branches), cells = self._shape, self.links.locate(states.T).T
        sums, terms = [], lookup(self.exit_rates, cells)
        for _ in range(levels):
            padded = jnp.pad(terms, ((0, 0), (0, -terms.shape[1] % branches)))
            sums.append(padded.reshape(-1, branches))
            terms = add_up(sums[-1]).reshape(len(cells), -1)
        return _Position(cells.ravel(), tuple(sums), *jnp.zeros((2, len(cells)), jnp.int32))

    def leave(self, position: _Position) -> Packed:
        return self.pack(lookup(self.own_states, position.cells).reshape(-1, len(self.sizes)).T)

    def is_ready(self, position: _Position) -> Any:
        return position.followed == 0 if self.has_hubs else True

    def choose(
        self, position: _Position, uniforms: Float[Array, "variate lane"]
    ) -> tuple[Array, Array]:
        each, lanes = uniforms_for_choice(self._shape[1]), uniforms.shape[-1]
        lane, mover = np.arange(lanes, dtype=np.int32), jnp.zeros(lanes, jnp.int32)
        for sums in reversed(position.sums):
            nodes = len(sums) // lanes
            weights = sums if nodes == 1 else lookup(sums, lane * nodes + mover)
            mover, uniforms = unfused(descend, mover, weights, uniforms[:each]), uniforms[each:]
        cell = lookup(position.cells, lane * len(self.sizes) + mover)
        first, size = lookup(self.first_entries, cell), lookup(self.sizes, mover)
        if self._widest <= 2:
            target = size - 1 - lookup(self.own_states, cell)
        else:
            options = np.arange(self._widest, dtype=np.int32)[:, None]
            rates = lookup(self.rates, first + jnp.minimum(options, size - 1))
            target = categorical(jnp.where(options < size, rates, 0), uniforms)
        return add_up(position.sums[-1]), first + target

    def apply(self, position: _Position, codes: Int[Array, " lane"], happens: Array) -> _Position:
        (_, branches), lanes, is_ready = self._shape, len(codes), self.is_ready(position)
        lane, skipped = np.arange(lanes, dtype=np.int32), position.followed
        codes, acts = jnp.where(is_ready, codes, position.code), happens | ~jnp.asarray(is_ready)
        mover, source, target = self.decode(codes)
        target = jnp.where(acts, target, source)
        reached, shifts, _ = self.links.moved(mover, source, target, skipped, self.width)
        places = lane * len(self.sizes) + reached
        cells = lookup(position.cells, places) + shifts
        updated, nodes, terms = [], reached, lookup(self.exit_rates, cells)
        for sums in position.sums:
            flat = sums.ravel().at[lane * (sums.size // lanes) + nodes].set(terms, **IN_RANGE)
            updated.append(flat.reshape(sums.shape))
            nodes = lax.div(nodes, np.int32(branches))
            terms = add_up(lookup(updated[-1], lane * (len(sums) // lanes) + nodes))
        followed = skipped + self.width
        followed = jnp.where(acts & (followed < lookup(self.links.degrees, mover)), followed, 0)
        cells = position.cells.at[places].set(cells, **IN_RANGE)
        return _Position(cells, tuple(updated), codes, followed)

    def decode(self, codes: Int[Array, "*step lane"]) -> Jumps:
        cells = lookup(self.sources, codes)
        targets = codes - lookup(self.first_entries, cells)
        return Jumps(lookup(self.owners, cells), lookup(self.own_states, cells), targets)


def tree_sampler(cells: AbstractCells, rates: Float[Any, " entry"]) -> TreeSampler:
    width = (links := cells.links).best_width()
    tables: Any = cells.sizes, cells.owners, cells.own_states, cells.first_entries, cells.sources
    has_hubs = bool(width < links.degrees.max())
    return TreeSampler(
        rates, cells.exit_rates(rates), links, *tables, width=width, has_hubs=has_hubs
    )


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
