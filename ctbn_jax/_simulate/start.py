"""The state in which each path starts, drawn from the initial Bayesian network."""

import functools
import math
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._jax.arrays import lookup
from .._jax.loops import batch_max
from .._jax.random import categorical, uniform_block, uniforms_for_choice
from .._model.flat import initial_cells
from .._model.structure import Structure
from .log import padded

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

    def draw(self, keys: PRNGKeyArray, wanted: Array, lanes: int) -> Int[Array, "path variable"]:
        """The starts of at least the first `wanted` paths."""
        size = min(len(keys), 2 * lanes)

        def add_chunk(chunk: Array, starts: Array) -> Array:
            first = jnp.minimum(chunk * size, len(keys) - size)
            drawn = self._draw(lax.dynamic_slice_in_dim(keys, first, size))
            return lax.dynamic_update_slice_in_dim(starts, drawn.T, first, 0)

        blank = jnp.zeros((len(keys), len(self.sizes)), jnp.int32)
        return lax.fori_loop(jnp.int32(0), batch_max(-(-wanted // size)), add_chunk, blank)

    def _draw(self, keys: PRNGKeyArray) -> Int[Array, "variable path"]:
        shape = uniforms_for_choice(self.widest), len(self.sizes)
        uniforms = uniform_block(keys, shape)
        options = np.arange(self.widest, dtype=np.int32)[:, None, None]

        def add_round(number: Array, states: Array) -> Array:
            own = lookup(self.rounds, number)
            given = lookup(states, lookup(self.parents, own)) * lookup(self.strides, own)[..., None]
            first = lookup(self.offsets, own)[:, None] + given.sum(1, jnp.int32)
            sizes = lookup(self.sizes, own)[:, None]
            weights = lookup(self.probabilities, first + jnp.minimum(options, sizes - 1))
            drawn = categorical(jnp.where(options < sizes, weights, 0), uniforms[:, own])
            return states.at[own].set(drawn)

        blank = jnp.zeros((len(self.sizes), len(keys)), jnp.int32)
        return lax.fori_loop(jnp.int32(0), batch_max(self.num_rounds), add_round, blank)


def initial_sampler(structure: Structure, probabilities: Any) -> InitialSampler:
    cells, rounds = initial_cells(structure), _rounds(structure)
    graph = (padded(table[:, 1:], 1, _FEW_PARENTS) for table in (cells.families, cells.strides))
    tables: Any = [padded(x, 0, _FEW_VARIABLES) for x in (cells.sizes, cells.offsets, *graph)]
    order: Any = padded(rounds, 0, _FEW_VARIABLES), np.int32(len(rounds))
    widest = max(_FEW_STATES, *structure.sizes)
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
