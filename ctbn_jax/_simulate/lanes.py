"""The loop that draws events. Paths advance side by side in *lanes*, a *block* of steps at a time.

A lane whose path has ended takes up another. Step `e` of a path always uses the same random
numbers, so nothing here can change a path, only how soon it is ready.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._jax.arrays import lookup
from .._jax.backend import unfused
from .._jax.loops import batch_max
from .._jax.random import at_step
from .joint_sampler import JointSampler
from .log import STEPS, Log, Shape
from .rule_sampler import RuleSampler
from .tree_sampler import TreeSampler

Sampler = JointSampler | TreeSampler | RuleSampler
"""Each has `enter(states) -> position` and `advance(position, keys) -> position, waits,
jumps`. `entry_cost` is the cost of `enter` in steps, and `footprint` the numbers of a
position that should stay in the cache."""


class _Lanes(NamedTuple):
    path: Int[Array, " lane"]
    running: Bool[Array, " lane"]
    events: Int[Array, " lane"]
    clock: Float[Array, " lane"]
    lost: Float[Array, " lane"]
    limit: Int[Array, " lane"]
    position: Any


def draw_events(
    sampler: Sampler,
    starts: Int[Array, "path variable"],
    keys: PRNGKeyArray,
    first_steps: Int[Array, " path"],
    span: tuple[Array, Array],
    wanted: Any,
    limits: Int[Array, " path"],
    shape: Shape,
    blank: Log,
) -> Log:
    """The events of the first `wanted` paths. One that passes its limit stops at the row's end."""
    lanes, dtype = shape.lanes, span[0].dtype
    lane = np.arange(lanes, dtype=np.int32)

    def begin(path: Array) -> _Lanes:
        at = jnp.minimum(path, len(starts) - 1)
        return _Lanes(
            path,
            path < wanted,
            jnp.zeros(lanes, jnp.int32),
            jnp.full(lanes, span[0]),
            jnp.zeros(lanes, dtype),
            lookup(limits, at),
            sampler.enter(lookup(starts, at)),
        )

    def run_block(now: _Lanes, log: Log) -> tuple[_Lanes, Log]:
        at = jnp.minimum(now.path, len(starts) - 1)
        own = at_step(keys[at], lookup(first_steps, at) + now.events)
        position, waits, jumps = sampler.advance(now.position, own)
        times, lost = _tick(now.clock, now.lost, waits)
        happens = times < span[1]  # false for the infinite or NaN time of an absorbed path
        count = now.events + jnp.sum(happens, 0, jnp.int32)
        running = now.running & happens[-1] & (count <= now.limit)
        row, path = log.blocks_used * lanes, jnp.where(now.running, now.path, shape.paths)
        log = log._replace(
            times=_put_rows(log.times, row, jnp.where(happens, times, jnp.inf)),
            jumps=_put_rows(log.jumps, row, jnp.where(happens, jumps, -1)),
            first_rows=_put(log.first_rows, path, row + lane - now.events // STEPS * lanes),
            counts=_put(log.counts, path, count),
            finished=_put(log.finished, path, ~running),
            blocks_used=log.blocks_used + 1,
        )
        now = now._replace(running=running, events=count, clock=times[-1], lost=lost)
        return now._replace(position=position), log

    def has_work(now: _Lanes, log: Log) -> Array:
        return now.running.any() & (log.blocks_used < shape.blocks)

    def run_until_worth_refilling(now: _Lanes, log: Log) -> tuple[_Lanes, Log]:
        if sampler.entry_cost <= 1:
            return run_block(now, log)

        def go_on(carry: tuple[Array, _Lanes, Log]) -> Array:
            wasted, now, log = carry
            return _anywhere(has_work(now, log) & (wasted < sampler.entry_cost * lanes))

        def block(carry: tuple[Array, _Lanes, Log]) -> tuple[Array, _Lanes, Log]:
            now, log = run_block(*carry[1:])
            waiting = ~now.running & (now.path + lanes < wanted)
            return carry[0] + STEPS * jnp.sum(waiting, dtype=jnp.int32), now, log

        return lax.while_loop(go_on, block, (jnp.int32(0), now, log))[1:]

    def run_and_refill(carry: tuple[_Lanes, Log]) -> tuple[_Lanes, Log]:
        now, log = run_until_worth_refilling(*carry)
        fresh = begin(jnp.minimum(now.path + lanes, wanted))

        def keep(old: Array, new: Array) -> Array:
            return jnp.where(now.running.reshape(-1, *[1] * (old.ndim - 1)), old, new)

        return jax.tree.map(keep, now, fresh), log

    carry = begin(jnp.asarray(lane)), blank
    return lax.while_loop(lambda carry: _anywhere(has_work(*carry)), run_and_refill, carry)[1]


def _tick(clock: Array, lost: Array, waits: Float[Array, "step lane"]) -> tuple[Array, Array]:
    """The time of each step, and what rounding took from the last, which the next block adds.

    This is Kahan's sum: waits too short to move the clock are kept until together they do.
    """
    if clock.dtype == np.float32:  # here a long wait would swallow the short ones in its own block

        def add(carry: tuple[Array, Array], wait: Array) -> tuple[tuple[Array, Array], Array]:
            time, wait = carry[0], wait + carry[1]
            later = time + jnp.maximum(wait, 0)
            return (later, wait - (later - time)), later

        (_, lost), times = lax.scan(add, (clock, lost), waits)
        return times, lost
    elapsed = lax.scan(lambda total, wait: (total + wait, total + wait), lost, waits)[1]
    times = clock + jnp.maximum(elapsed, 0)
    return times, elapsed[-1] - (times[-1] - clock)


def _put_rows(rows: Array, first: Array, block: Array) -> Array:
    block = unfused(jnp.transpose, block.astype(rows.dtype))
    return lax.dynamic_update_slice_in_dim(rows, block, first, 0, allow_negative_indices=False)


def _put(array: Array, paths: Array, values: Array) -> Array:
    return array.at[paths].set(values, mode="drop", wrap_negative_indices=False)


def _anywhere(condition: Array) -> Array:
    # Under `vmap`, a loop with a batched condition would copy its buffers on every turn.
    return batch_max(condition.astype(jnp.int32)) > 0
