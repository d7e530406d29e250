"""The state in which each path starts, drawn from the initial Bayesian network."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jax.arrays import lookup
from .._jax.backend import unfused
from .._jax.loops import batch_max
from .._jax.random import Words, choose, draw, slots_to_choose, unpack
from .._model.flat import initial_cells
from .._model.network import Network
from .._model.stacked import flatten


def draw_starts(
    net: Network, keys: Words, wanted: Array, lanes: int
) -> Int[Array, "path variable"]:
    """The starts of at least the first `wanted` paths."""
    count = len(keys.high)
    size = min(count, 2 * lanes)

    def add_chunk(chunk: Array, starts: Array) -> Array:
        first = jnp.minimum(chunk * size, count - size)
        own = Words(*(lax.dynamic_slice_in_dim(half, first, size) for half in keys))
        return lax.dynamic_update_slice_in_dim(starts, _draw(net, own), first, 0)

    blank = jnp.zeros((count, len(net.structure.sizes)), jnp.int32)
    return lax.fori_loop(jnp.int32(0), batch_max(-(-wanted // size)), add_chunk, blank)


def _draw(net: Network, keys: Words) -> Int[Array, "path variable"]:
    """Variables without parents are drawn together, and the rest in turn, parents first."""
    structure, cells = net.structure, initial_cells(net.structure)
    table = flatten(net.initial_stacks)

    def states_of(variables: Any, first_cells: Any, widest: int) -> Int[Array, "variable path"]:
        sizes = lookup(cells.sizes, variables)[:, None]
        options = np.arange(widest, dtype=np.int32)[:, None, None]
        weights = lookup(table, first_cells + jnp.minimum(options, sizes - 1))
        drawn = unfused(draw, keys, variables[:, None], options[: slots_to_choose(widest)])
        return choose(jnp.where(options < sizes, weights, 0), unpack(drawn))

    def add(states: Array, variable: Array) -> tuple[Array, None]:
        family, strides = (
            lookup(part[:, 1:], variable) for part in (cells.families, cells.strides)
        )
        setting = jnp.sum(states[family] * strides[:, None], 0, jnp.int32)
        first_cells = lookup(cells.offsets, variable) + setting[None]
        state = states_of(variable[None], first_cells, max(cells.sizes[later]))
        return lax.dynamic_update_slice_in_dim(states, state, variable, 0), None

    # This draws the others too, from the wrong rows, but they are then drawn again.
    everyone = np.arange(len(cells.sizes), dtype=np.int32)
    states = states_of(everyone, cells.offsets[:, None], max(cells.sizes))
    later = np.array([v for v in structure.initial_order if structure.initial_parents[v]], np.int32)
    return (lax.scan(add, states, jnp.asarray(later))[0] if later.size else states).T
