"""The state in which each path starts, drawn from the initial Bayesian network."""

import functools
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .._jax.arrays import IN_RANGE, lookup
from .._jax.loops import batch_max
from .._jax.random import Streams, categorical, uniforms_for_choice
from .._model.flat import initial_cells
from .._model.structure import Structure
from .sampler import Packed, padded

_FEW_VARIABLES, _FEW_STATES, _FEW_PARENTS, _FEW_CELLS = 16, 4, 4, 2**10


@final
class InitialSampler(eqx.Module):
    """Ancestral sampling. The graph is data, padded so that small networks have one shape."""

    probabilities: Float[Array, " cell"]
    rounds: Int[Array, "round member"]
    """Variables that are drawn together, after their parents."""
    num_rounds: Int[Array, ""]
    sizes: Int[Array, " variable"]
    offsets: Int[Array, " variable"]
    parents: Int[Array, "variable parent"]
    strides: Int[Array, "variable parent"]
    widest: int = eqx.field(static=True)

    def draw(
        self,
        key: PRNGKeyArray,
        first: UInt32[Array, ""],
        wanted: Array,
        paths: int,
        lanes: int,
        pack: Callable[[Array], Packed],
    ) -> Packed:
        """The starts of at least `wanted` of these paths, whose indices count from `first`."""

        def add_chunk(chunk: Array, starts: Array) -> Array:
            place = jnp.minimum(chunk * lanes, paths - lanes)
            indices = first + place.astype(np.uint32) + jnp.arange(lanes, dtype=np.uint32)
            drawn = self._draw(Streams(key, indices))
            return lax.dynamic_update_slice_in_dim(starts, pack(drawn), place, 0)

        blank = jax.eval_shape(pack, jnp.zeros((len(self.sizes), 1), jnp.int32))
        blank = jnp.zeros((paths, blank.shape[1]), blank.dtype)
        return lax.fori_loop(jnp.int32(0), batch_max(-(-wanted // lanes)), add_chunk, blank)

    def _draw(self, streams: Streams) -> Int[Array, "variable path"]:
        uniforms = streams.uniform(0, (uniforms_for_choice(self.widest), len(self.sizes)))
        options = np.arange(self.widest, dtype=np.int32)[:, None, None]

        def drawn(own: Any, cells: Array) -> Array:
            first, sizes = (table[own][:, None] for table in (self.offsets, self.sizes))
            weights = lookup(self.probabilities, first + cells + jnp.minimum(options, sizes - 1))
            return categorical(jnp.where(options < sizes, weights, 0), uniforms[:, own])

        def add_round(number: Array, states: Array) -> Array:
            own = lookup(self.rounds, number)
            given = lookup(states, lookup(self.parents, own)) * lookup(self.strides, own)[..., None]
            return states.at[own].set(drawn(own, given.sum(1, jnp.int32)), **IN_RANGE)

        if not self.parents.size:
            return drawn(slice(None), jnp.int32(0))
        blank = jnp.zeros(uniforms.shape[1:], jnp.int32)
        return lax.fori_loop(jnp.int32(0), batch_max(self.num_rounds), add_round, blank)


def initial_sampler(structure: Structure, probabilities: Any) -> InitialSampler:
    cells, rounds = initial_cells(structure), _rounds(structure)
    is_small = len(cells.sizes) <= _FEW_VARIABLES
    graph = (
        padded(table[:, 1:], 1, _FEW_PARENTS * is_small)
        for table in (cells.families, cells.strides)
    )
    tables: Any = [padded(x, 0, _FEW_VARIABLES) for x in (cells.sizes, cells.offsets, *graph)]
    order: Any = padded(rounds, 0, _FEW_VARIABLES), np.int32(len(rounds))
    widest = max(_FEW_STATES * is_small, *structure.sizes)
    return InitialSampler(padded(probabilities, 0, _FEW_CELLS), *order, *tables, widest=widest)


@functools.lru_cache(maxsize=32)
def _rounds(structure: Structure) -> Int[np.ndarray, "round member"]:
    """The graph's levels, cut to their mean width. A spare place draws a variable again."""
    depths: dict[int, int] = {}
    levels: dict[int, list[int]] = {}
    for variable in structure.initial_order:
        above = (depths[parent] + 1 for parent in structure.initial_parents[variable])
        depths[variable] = max(above, default=0)
        levels.setdefault(depths[variable], []).append(variable)
    width = 1 if len(depths) <= _FEW_VARIABLES else math.ceil(len(depths) / len(levels))
    rows = (np.resize(level, (-(-len(level) // width), width)) for level in levels.values())
    return np.concatenate(list(rows), dtype=np.int32)
