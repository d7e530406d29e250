"""The loop that draws events. Paths advance side by side in *lanes*, a *block* of steps at a time.

A lane whose path has ended takes up the next. A *recorder* sees each block, and keeps what it wants
of it. Nothing here can change a path, only how soon it is ready.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._data.replay import Events
from .._jax.arrays import lookup
from .._jax.backend import is_accelerator, lanes_for
from .._jax.loops import padded_length, until_done
from .._jax.memory import memory_limit
from .._jax.random import Streams
from .._model.circuit import column
from .sampler import AbstractSampler, Clock, Jumps, Packed, Steps
from .tables import Tables

FEWEST_STEPS, _MOST_STEPS = 16, 1024
_FEWEST_LANES, _BYTES_A_NUMBER = 64, 64  # with all that is worked out from it
_NUMBERS_A_STEP = 8  # so many, worked out once for a block, cost little beside one of its steps


class Shape(NamedTuple):
    """Of a batch: the most paths in it, its lanes, and the steps of a block."""

    paths: int
    lanes: int
    steps: int


class Block(NamedTuple):
    """A stretch of one path in each lane. Past its count, a lane's events mean nothing."""

    paths: Int[Array, " lane"]
    """In the batch; or past its end, for an idle lane."""
    earlier: Int[Array, " lane"]
    """The path's events before this block."""
    counts: Int[Array, " lane"]
    ended: Bool[Array, " lane"]
    span: tuple[Float[Array, " lane"], Float[Array, " lane"]]
    before: Int[Array, "variable lane"]
    after: Int[Array, "variable lane"]
    times: Float[Array, "step lane"]
    jumps: Jumps
    joints: Int[Array, "step lane"] | None = None
    """The joint state before each step, if the sampler numbers them."""

    @property
    def happens(self) -> Bool[Array, "step lane"]:
        return self.counts > np.arange(len(self.times), dtype=np.int32)[:, None]

    def replay(self, variables: int) -> tuple[Events, Array, Array, Array]:
        """The record, its paths, their starts and their limits, as a replay takes them."""
        events = self.times.T, self.jumps.movers.T, self.jumps.targets.T, self.counts
        turns = len(self.times) if is_accelerator() else None
        record = Events(self.before[:variables].T, *events, self.span[1], turns)
        lanes = jnp.arange(len(self.counts), dtype=jnp.int32)
        return record, lanes, self.span[0], jnp.full_like(self.span[0], jnp.inf)


class Batch(NamedTuple):
    """The state of each of its paths at some time."""

    sampler: AbstractSampler
    states: Packed
    wanted: Int[Array, ""]
    shape: Shape
    is_aligned: bool
    """Whether each block but a path's last is full."""


class AbstractRecorder(eqx.Module):
    """What is kept of a batch. Its *totals* are arrays that the loop carries."""

    @property
    def size(self) -> int:
        """About the numbers that a lane works out for each block, apart from its events."""
        return 0

    @property
    def stops(self) -> Float[Array, " stop"] | None:
        """Times in order, up to the horizon, for `at_stop`."""
        return None

    @abc.abstractmethod
    def start(self, batch: Batch, dtype: Any) -> Any: ...

    def add(self, totals: Any, block: Block, batch: Batch) -> Any:
        return totals

    def at_stop(self, totals: Any, number: Int[Array, ""], batch: Batch) -> Any:
        """A number past the last stop is to be ignored."""
        return totals

    def finish(self, totals: Any, batch: Batch) -> Any:
        return totals


class Effort(NamedTuple):
    """What each lane did, or a whole batch, to size the next by."""

    blocks: Int[Array, "*lane"]
    events: Float[Array, "*lane"]
    longest: Int[Array, "*lane"]
    """The most events on one path."""
    reached: Float[Array, "*lane"]
    """The earliest time at which a path passed the limit."""


class _Progress(NamedTuple):
    states: Packed
    clock: Clock
    counts: Int[Array, " lane"]


class _Sums(NamedTuple):
    totals: list[Any]
    effort: Effort
    saved: _Progress | None
    """Of every path, if they are drawn a segment at a time."""


class _Lanes(NamedTuple):
    paths: Int[Array, " lane"]
    own: _Progress
    taken: Int[Array, ""]
    sums: _Sums


def shape_for(tables: Tables, recorders: tuple[AbstractRecorder, ...], paths: int) -> Shape:
    size = sum(recorder.size for recorder in recorders)
    work = (tables.samplers.entry_cost + size // 2) // _NUMBERS_A_STEP
    steps = min(padded_length(work, FEWEST_STEPS), _MOST_STEPS)
    numbers = max(tables.samplers.footprint, size // 2, steps)
    lanes = lanes_for(paths, numbers)
    while lanes > _FEWEST_LANES and lanes * numbers * _BYTES_A_NUMBER > memory_limit() // 4:
        lanes //= 2
    return Shape(paths, lanes, steps)


def draw_batch(
    tables: Tables,
    key: PRNGKeyArray,
    first: UInt32[Array, ""],
    wanted: Any,
    limit: Any,
    shape: Shape,
    recorders: tuple[AbstractRecorder, ...],
) -> tuple[list[Any], Effort]:
    """What is recorded of `wanted` paths. One stops soon after it has more than `limit` events."""
    wanted, dtype = jnp.where(tables.valid, wanted, 0).astype(jnp.int32), tables.bounds.dtype
    sampler, stops = tables.sampler_in(0), [x.stops for x in recorders if x.stops is not None]
    starts = tables.initial.draw(key, first, wanted, shape.paths, shape.lanes, sampler.pack)
    is_whole = len(tables.bounds) == 2 and not stops
    batch = Batch(sampler, starts, wanted, shape, is_whole and not sampler.may_pause)
    run, zero = _Run(tables, key, first, limit, batch, recorders), jnp.zeros(shape.lanes, jnp.int32)
    effort = Effort(zero, zero.astype(dtype), zero, jnp.full(shape.lanes, jnp.inf, dtype))
    sums = _Sums([recorder.start(batch, dtype) for recorder in recorders], effort, None)
    if is_whole:
        totals, effort, _ = run.until(0, tables.bounds[-1], sums)
    else:
        totals, effort, _ = run.by_segments(stops[0] if stops else tables.bounds[-1:], sums)
    found = [recorder.finish(own, batch) for recorder, own in zip(recorders, totals, strict=True)]
    blocks, events, longest, reached = effort
    return found, Effort(blocks.max(), events.sum(), longest.max(), reached.min())


class _Run(NamedTuple):
    tables: Tables
    key: PRNGKeyArray
    first: UInt32[Array, ""]
    limit: Any
    batch: Batch
    recorders: tuple[AbstractRecorder, ...]

    def until(self, phase: Any, end: Float[Array, ""], sums: _Sums) -> _Sums:
        sampler, wanted, shape = self.tables.sampler_in(phase), self.batch.wanted, self.batch.shape

        def run_block(now: _Lanes) -> _Lanes:
            (states, clock, count), (totals, effort, saved) = now.own, now.sums
            is_busy = now.paths < wanted
            paths = jnp.where(is_busy, now.paths, shape.paths)
            ends = jnp.where(is_busy & (count <= self.limit), end, -jnp.inf)
            streams = Streams(self.key, self.first + now.paths.astype(jnp.uint32))
            # Step 0 drew the start. A phase ends with a wait that is not used.
            steps = sampler.advance(states, clock, streams, 1 + phase + count, ends, shape.steps)
            totals = self._record(totals, _as_block(sampler, paths, now.own, steps, ends))
            own = _Progress(steps.states, steps.clock, count + steps.counts)
            is_over = own.counts > self.limit
            effort = Effort(
                effort.blocks + is_busy,
                effort.events + steps.counts,
                jnp.maximum(effort.longest, own.counts * is_busy),
                jnp.minimum(effort.reached, jnp.where(is_over, own.clock.time, jnp.inf)),
            )
            saved = saved and jax.tree.map(lambda x, y: x.at[paths].set(y, mode="drop"), saved, own)
            is_done = steps.ended | is_over
            taken = jnp.minimum(now.taken + jnp.cumsum(is_done, dtype=jnp.int32), wanted + 1)
            paths = jnp.where(is_done, taken - 1, now.paths)
            own = _where(is_done, self._taken_up(paths, saved), own)
            return _Lanes(paths, own, taken[-1], _Sums(totals, effort, saved))

        paths = jnp.arange(shape.lanes, dtype=jnp.int32)
        now = _Lanes(paths, self._taken_up(paths, sums.saved), jnp.int32(shape.lanes), sums)
        with jax.named_scope("simulation"):
            return until_done(lambda now: now.paths < wanted, run_block, now, shape.steps).sums

    def by_segments(self, stops: Float[Array, " stop"], sums: _Sums) -> _Sums:
        """Each ends at a change of the rates, or at a stop, which comes after all at its time."""
        tables, changes = self.tables, len(self.tables.bounds) - 2
        times = jnp.append(tables.bounds[1:-1], stops)
        order = jnp.argsort(times, stable=True).astype(jnp.int32)

        def force(carry: tuple[_Progress, list[Any]], jump: tuple[Array, Array]) -> Any:
            saved, block = _forced(self.batch, carry[0], *jump)
            return (saved, self._record(carry[1], block)), None

        def add_segment(carry: tuple[Array, _Sums], number: Array) -> Any:
            (phase, sums), end, is_change = carry, times[number], number < changes
            after = jnp.minimum(jnp.nextafter(end, jnp.inf), tables.bounds[phase + 1])
            totals, effort, saved = self.until(phase, after, sums)
            assert saved is not None
            phase, restarted = phase + is_change, Clock(end[None], jnp.zeros(1, end.dtype))
            saved = saved._replace(clock=_where(is_change[None], restarted, saved.clock))
            if len(tables.forced):
                targets = jnp.where(is_change, tables.targets[phase], -1)
                saved, totals = lax.scan(force, (saved, totals), (tables.forced, targets))[0]
            stop = jnp.where(is_change, len(stops), number - changes)
            batch, pairs = (
                self.batch._replace(states=saved.states),
                zip(self.recorders, totals, strict=True),
            )
            totals = [recorder.at_stop(own, stop, batch) for recorder, own in pairs]
            return (phase, _Sums(totals, effort, saved)), None

        carry = jnp.int32(0), sums._replace(saved=self._fresh(self.batch.states))
        return lax.scan(add_segment, carry, order)[0][1]

    def _record(self, totals: list[Any], block: Block) -> list[Any]:
        pairs = zip(self.recorders, totals, strict=True)
        return [recorder.add(own, block, self.batch) for recorder, own in pairs]

    def _fresh(self, states: Packed) -> _Progress:
        zero = jnp.zeros(len(states), self.tables.bounds.dtype)
        return _Progress(states, Clock(zero, zero), jnp.zeros(len(states), jnp.int32))

    def _taken_up(self, paths: Int[Array, " lane"], saved: _Progress | None) -> _Progress:
        paths = jnp.minimum(paths, self.batch.shape.paths - 1)
        if saved is None:
            return self._fresh(lookup(self.batch.states, paths))
        return jax.tree.map(lambda part: lookup(part, paths), saved)


def _as_block(
    sampler: AbstractSampler, paths: Array, before: _Progress, steps: Steps, ends: Array
) -> Block:
    start = before.clock.time
    span = start, jnp.where(steps.ended, jnp.maximum(ends, start), steps.clock.time)
    states = sampler.unpack(before.states), sampler.unpack(steps.states)
    events = steps.times, sampler.decode(steps.codes), sampler.joint_states(steps.codes)
    return Block(paths, before.counts, steps.counts, steps.ended, span, *states, *events)


def _forced(
    batch: Batch, saved: _Progress, variable: Array, target: Array
) -> tuple[_Progress, Block]:
    """The jumps that put a variable in a state, where it is in another. -1 is no state."""
    sampler, time = batch.sampler, saved.clock.time
    before, paths = (
        sampler.unpack(saved.states).astype(jnp.int32),
        jnp.arange(len(time), dtype=jnp.int32),
    )
    acts = (target >= 0) & (before[variable] != target) & (paths < batch.wanted)
    after = before.at[variable].set(jnp.where(acts, target, before[variable]))
    jumps = Jumps(*jnp.broadcast_arrays(variable, before[None, variable], after[None, variable]))
    paths, count = jnp.where(paths < batch.wanted, paths, len(paths)), acts.astype(jnp.int32)
    events = time[None], jumps, saved.states.T if sampler.numbers_states else None
    block = Block(paths, saved.counts, count, acts & False, (time, time), before, after, *events)
    return _Progress(sampler.pack(after), saved.clock, saved.counts + count), block


def _where(lanes: Bool[Array, "#lane"], chosen: Any, other: Any) -> Any:
    def pick(new: Array, old: Array) -> Array:
        return jnp.where(column(lanes, new), new, old)

    return jax.tree.map(pick, chosen, other)
