"""Paths with a fixed room for each, drawn wholly inside a traced computation."""

import functools

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._data.paths import Paths
from .._jax.devices import sharded
from .._model.variable import Variable, sizes_of
from .lanes import draw_batch, shape_for
from .recorders import EventWriter, Written, rows_for
from .sampler import state_bits
from .tables import Tables


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def draw_fixed(
    tables: Tables,
    key: PRNGKeyArray,
    first: UInt32[Array, ""],
    variables: tuple[Variable, ...],
    count: int,
    limit: int,
    mesh: Mesh | None,
) -> Paths:
    def run(indices: Array, tables: Tables, key: PRNGKeyArray) -> Written:
        size, rows = len(indices), rows_for(limit)
        writer = EventWriter(size * rows, state_bits(sizes_of(variables)).dtype, rows)
        shape = shape_for(tables, (writer,), size)
        (found,), _ = draw_batch(tables, key, indices[0], size, limit, shape, (writer,))
        return found._replace(events=[own.reshape(size, -1)[:, :limit] for own in found.events])

    indices = first + jnp.arange(count, dtype=jnp.uint32)
    draw = sharded(run, mesh) if mesh else run
    initial, (times, movers, states), counts = draw(indices, tables, key)
    return Paths(
        variables,
        initial[:, : len(variables)].astype(jnp.int32),
        jnp.where(tables.valid, times, jnp.nan),
        movers,
        states,
        jnp.minimum(counts, limit),
        tables.valid & (counts <= limit),
        tables.bounds[-1],
    )
