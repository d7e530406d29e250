"""Paths with a fixed room for each, drawn wholly inside a traced computation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray, UInt32

from .._data.paths import Paths
from .._jax.backend import lanes_for
from .._jax.devices import sharded
from .._model.variable import Variable
from .kernel import Tables, draw_batch
from .log import STEPS, Shape, path_rows, rows_for, unpack_jumps

_LOG_EVENTS = 2**21  # unless one path in each lane needs more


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
    def run(indices: Array, tables: Tables, key: PRNGKeyArray) -> tuple[Array, ...]:
        return _draw(tables, key, indices[0], len(indices), limit)

    indices = first + jnp.arange(count, dtype=jnp.uint32)
    initial, times, movers, states, counts, finished = (sharded(run, mesh) if mesh else run)(
        indices, tables, key
    )
    complete = finished & (counts <= limit)
    initial = initial[:, : len(variables)]
    counts = jnp.minimum(counts, limit)
    return Paths(variables, initial, times, movers, states, counts, complete, tables.bounds[-1])


def _draw(
    tables: Tables, key: PRNGKeyArray, first: Array, count: int, limit: int
) -> tuple[Array, ...]:
    lanes = lanes_for(count, tables.samplers.footprint)
    # The log can never be full: a lane may wait for others, but for no longer than one path.
    blocks = rows_for(limit + 1) * (1 + (tables.samplers.entry_cost > 1))
    most = lanes * max(1, _LOG_EVENTS // (lanes * blocks * STEPS))
    batches = -(-count // most)
    size = -(-count // batches)
    shape = Shape(size, lanes, -(-size // lanes) * blocks)

    def add_batch(batch: Any, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        start = jnp.minimum(batch * size, count - size)  # the last may overlap the one before
        initial, log = draw_batch(tables, key, first + start.astype(jnp.uint32), size, limit, shape)
        rows = path_rows(log.first_rows, log.counts, log.stride, limit)
        times, jumps = (
            array[rows].reshape(size, -1)[:, :limit] for array in (log.times, log.jumps)
        )
        parts = (
            initial,
            jnp.where(tables.valid, times, jnp.nan),
            *unpack_jumps(jumps, tables.bits),
            log.counts,
            log.finished,
        )
        pairs = zip(arrays, parts, strict=True)
        return tuple(
            lax.dynamic_update_slice_in_dim(whole, part, start, 0) for whole, part in pairs
        )

    empty = (
        jnp.zeros((count, len(tables.initial.sizes)), jnp.int32),
        jnp.zeros((count, limit), tables.bounds.dtype),
        *[jnp.zeros((count, limit), tables.bits.dtype)] * 2,
        jnp.zeros(count, jnp.int32),
        jnp.zeros(count, bool),
    )
    return lax.fori_loop(jnp.int32(0), jnp.int32(batches), add_batch, empty)
