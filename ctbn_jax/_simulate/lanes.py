"""The loop that draws events. Paths advance side by side in *lanes*, a *block* of steps at a time.

A lane whose path has ended takes up another. Step `e` of a path always uses the same random
numbers, so nothing here can change a path, only how soon it is ready.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._model.flat import lookup
from .._model.network import Network
from .._numerics.loops import batch_max
from .joint_sampler import JointSampler, fits_joint_table
from .jumps import jump_type
from .noise import Words
from .tree_sampler import TreeSampler

Sampler = JointSampler | TreeSampler
"""Each has `enter(states) -> position` and `advance(position, keys, steps) -> position, waits,
jumps`. `entry_cost` is the cost of `enter` in steps, and `footprint` the numbers in a position."""

STEPS = 16
"""In a block. The clock is rounded block by block, so this is the same on every back end."""


class Shape(NamedTuple):
    paths: int
    lanes: int
    rows: int


class Events(NamedTuple):
    """Each path in turn has ⌈limit / STEPS⌉ rows. Past its end it is padded as `Paths` is."""

    times: Float[Array, "row step"]
    jumps: Int[Array, "row step"]
    counts: Int[Array, " path"]
    """More than the limit, for a path that was stopped there."""

    @staticmethod
    def blank(shape: Shape, sizes: tuple[int, ...], dtype: Any) -> "Events":
        return Events(
            jnp.full((shape.rows, STEPS), jnp.inf, dtype),
            jnp.full((shape.rows, STEPS), -1, jump_type(sizes)),
            jnp.zeros(shape.paths, jnp.int32),
        )


class _Lanes(NamedTuple):
    path: Int[Array, " lane"]
    running: Bool[Array, " lane"]
    count: Int[Array, " lane"]
    clock: Float[Array, " lane"]
    lost: Float[Array, " lane"]
    keys: Words
    position: Any


def sampler_for(net: Network) -> Sampler:
    """The choice rests on the network's shape alone, since the two draw different paths."""
    return JointSampler(net) if fits_joint_table(net.structure) else TreeSampler(net)


def draw_events(
    sampler: Sampler,
    starts: Int[Array, "path variable"],
    keys: Words,
    span: tuple[Array, Array],
    wanted: Any,
    limit: Any,
    shape: Shape,
) -> Events:
    """The events of the first `wanted` paths, at most `limit` each. Both numbers may be traced."""
    lanes, rows, dtype = shape.lanes, -(-limit // STEPS), span[0].dtype
    step = np.arange(STEPS, dtype=np.int32)[:, None]

    def begin(path: Array) -> _Lanes:
        at = jnp.minimum(path, len(starts) - 1)
        return _Lanes(
            path,
            path < wanted,
            jnp.zeros(lanes, jnp.int32),
            jnp.full(lanes, span[0]),
            jnp.zeros(lanes, dtype),
            Words(lookup(keys.high, at), lookup(keys.low, at)),
            sampler.enter(lookup(starts, at)),
        )

    def run_block(now: _Lanes, events: Events) -> tuple[_Lanes, Events]:
        position, waits, jumps = sampler.advance(now.position, now.keys, now.count + step)
        times, lost = _tick(now.clock, now.lost, waits)
        happens = times < span[1]  # false for the infinite or NaN time of an absorbed path
        row = lax.div(now.count, np.int32(STEPS))
        row = jnp.where(now.running & (row < rows), now.path * rows + row, shape.rows)
        count = now.count + jnp.sum(happens, 0, jnp.int32)
        events = Events(
            _put(events.times, row, jnp.where(happens, times, jnp.inf).T),
            _put(events.jumps, row, jnp.where(happens, jumps, -1).T),
            _put(events.counts, jnp.where(now.running, now.path, len(starts)), count),
        )
        running = now.running & happens[-1] & (count <= limit)
        return _Lanes(now.path, running, count, times[-1], lost, now.keys, position), events

    def run_until_worth_refilling(now: _Lanes, events: Events) -> tuple[_Lanes, Events]:
        if sampler.entry_cost <= 1:
            return run_block(now, events)

        def go_on(carry: tuple[Array, _Lanes, Events]) -> Array:
            wasted, now, _ = carry
            return _anywhere(now.running.any() & (wasted < sampler.entry_cost * lanes))

        def block(carry: tuple[Array, _Lanes, Events]) -> tuple[Array, _Lanes, Events]:
            now, events = run_block(*carry[1:])
            waiting = ~now.running & (now.path + lanes < wanted)
            return carry[0] + STEPS * jnp.sum(waiting, dtype=jnp.int32), now, events

        return lax.while_loop(go_on, block, (jnp.int32(0), now, events))[1:]

    def run_and_refill(carry: tuple[_Lanes, Events]) -> tuple[_Lanes, Events]:
        now, events = run_until_worth_refilling(*carry)
        fresh = begin(jnp.minimum(now.path + lanes, wanted))

        def keep(old: Array, new: Array) -> Array:
            return jnp.where(now.running.reshape(-1, *[1] * (old.ndim - 1)), old, new)

        return jax.tree.map(keep, now, fresh), events

    carry = begin(jnp.arange(lanes, dtype=jnp.int32)), Events.blank(shape, sampler.sizes, dtype)
    return lax.while_loop(lambda carry: _anywhere(carry[0].running.any()), run_and_refill, carry)[1]


def _tick(clock: Array, lost: Array, waits: Float[Array, "step lane"]) -> tuple[Array, Array]:
    """The time of each step, and what rounding took from the last, which the next block adds.

    This is Kahan's sum: waits too short to move the clock are kept until together they do.
    """
    elapsed = lax.scan(lambda total, wait: (total + wait,) * 2, lost, waits)[1]
    times = clock + jnp.maximum(elapsed, 0)
    return times, elapsed[-1] - (times[-1] - clock)


def _put(array: Array, rows: Array, values: Array) -> Array:
    return array.at[rows].set(values.astype(array.dtype), mode="drop", wrap_negative_indices=False)


def _anywhere(condition: Array) -> Array:
    # Under `vmap`, a loop with a batched condition would copy its buffers on every turn.
    return batch_max(condition.astype(jnp.int32)) > 0
