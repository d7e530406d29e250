"""Paths with a fixed room for each, drawn wholly inside a traced computation."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, UInt32

from .._data.paths import Paths
from .._jax.backend import lanes_for
from .._jax.devices import sharded
from .jumps import jump_type, unpack_jumps
from .kernel import Plan, draw_batch
from .log import STEPS, Shape, path_rows, rows_for

_LOG_EVENTS = 2**21  # unless one path in each lane needs more


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def draw_fixed(
    plan: Plan, first: UInt32[Array, ""], count: int, limit: int, mesh: Mesh | None
) -> Paths:
    def run(indices: Array, plan: Plan) -> tuple[Array, ...]:
        return _draw(plan, indices[0], len(indices), limit)

    indices = first + jnp.arange(count, dtype=jnp.uint32)
    initial, times, movers, states, counts, finished = (sharded(run, mesh) if mesh else run)(
        indices, plan
    )
    complete = finished & (counts <= limit)
    variables = plan.net.structure.variables
    counts = jnp.minimum(counts, limit)
    return Paths(variables, initial, times, movers, states, counts, complete, plan.bounds[-1])


def _draw(plan: Plan, first: Array, count: int, limit: int) -> tuple[Array, ...]:
    sizes, lanes = plan.net.structure.sizes, lanes_for(count, plan.samplers.footprint)
    # The log can never be full: a lane may wait for others, but for no longer than one path.
    blocks = rows_for(limit + 1) * (1 + (plan.samplers.entry_cost > 1))
    most = lanes * max(1, _LOG_EVENTS // (lanes * blocks * STEPS))
    batches = -(-count // most)
    size = -(-count // batches)
    shape = Shape(size, lanes, -(-size // lanes) * blocks)

    def add_batch(batch: Any, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
        start = jnp.minimum(batch * size, count - size)  # the last may overlap the one before
        initial, log = draw_batch(plan, first + start.astype(jnp.uint32), size, limit, shape)
        rows = path_rows(log.first_rows, log.counts, log.stride, limit)
        times, jumps = (
            array[rows].reshape(size, -1)[:, :limit] for array in (log.times, log.jumps)
        )
        parts = (
            initial,
            jnp.where(plan.valid, times, jnp.nan),
            *unpack_jumps(jumps, sizes),
            log.counts,
            log.finished,
        )
        pairs = zip(arrays, parts, strict=True)
        return tuple(
            lax.dynamic_update_slice_in_dim(whole, part, start, 0) for whole, part in pairs
        )

    empty = (
        jnp.zeros((count, len(sizes)), jnp.int32),
        jnp.zeros((count, limit), plan.bounds.dtype),
        *[jnp.zeros((count, limit), jump_type(sizes))] * 2,
        jnp.zeros(count, jnp.int32),
        jnp.zeros(count, bool),
    )
    return lax.fori_loop(jnp.int32(0), jnp.int32(batches), add_batch, empty)
