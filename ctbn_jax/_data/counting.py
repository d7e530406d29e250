"""Adding up the statistics of recorded events, with paths side by side in lanes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import lanes_for
from .._jax.loops import batch_max
from .._jax.tables import joint_strides
from .._model.flat import Cells
from .replay import Events

_MOST_JOINT_JUMPS = 2**17  # joint states × the states of all variables


def tally(
    record: Events, cells: Cells, start: Any, end: Any, per_path: bool
) -> tuple[Float[Array, "*path cell"], Float[Array, "*path entry"]]:
    """The time in each cell and the count of each entry, from `start` until just before `end`."""
    count, dtype, sizes = len(record.initial), record.times.dtype, cells.sizes.tolist()
    start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
    # In float32, one running sum for many paths would lose its small terms.
    apart = per_path or dtype != np.float64
    lanes = lanes_for(count, 2 * len(sizes) + apart * (cells.count + cells.entries))

    def over_chunks(add: Callable[[_Chunk, Any], Any], shapes: list[tuple[int, ...]]) -> Any:
        def step(number: Array, totals: Any) -> Any:
            first = jnp.minimum(number * lanes, count - lanes)  # the last overlaps the one before
            paths = first + np.arange(lanes, dtype=np.int32)
            wanted = per_path | (paths >= number * lanes) & (paths < record.paths)
            return add(_Chunk(record, paths, start, jnp.where(wanted, end, start)), totals)

        chunks = jnp.asarray(-(-record.paths // lanes), jnp.int32)
        return lax.fori_loop(jnp.int32(0), chunks, step, tuple(jnp.zeros(s, dtype) for s in shapes))

    if not apart and math.prod(sizes) * sum(sizes) <= _MOST_JOINT_JUMPS:
        joint = _JointStates(cells)
        return joint.by_cell(*over_chunks(joint.add, [(joint.size,), (joint.size * sum(sizes),)]))

    def add(chunk: _Chunk, totals: Any) -> Any:
        pairs = zip(totals, _by_cell(chunk, cells, apart), strict=True)
        if per_path:
            return tuple(lax.dynamic_update_slice_in_dim(t, s, chunk.paths[0], 0) for t, s in pairs)
        return tuple(t + s.sum(0) for t, s in pairs)

    front = (count,) if per_path else ()
    return over_chunks(add, [(*front, cells.count), (*front, cells.entries)])


class _Event(NamedTuple):
    """In a lane whose path has ended, the time is its end, and the mover and the state are 0."""

    happens: Bool[Array, " lane"]
    counted: Bool[Array, " lane"]
    time: Float[Array, " lane"]
    mover: Int[Array, " lane"]
    state: Int[Array, " lane"]


class _Chunk:
    """One path in each lane, from `start` until just before its own limit."""

    def __init__(
        self,
        record: Events,
        paths: Int[Array, " lane"],
        start: Array,
        limits: Float[Array, " lane"],
    ) -> None:
        self.record, self.paths, self.start, self.limits = record, paths, start, limits
        self.initial = record.initial[paths].astype(jnp.int32)
        self.ends = jnp.maximum(start, jnp.minimum(limits, record.horizon)).astype(start.dtype)

    def replay(self, visit: Callable[[_Event, Any], Any], carry: Any) -> Any:
        record, start, limits = self.record, self.start, self.limits
        first_rows, num_events = record.first_rows[self.paths], record.num_events[self.paths]

        def step(number: Array, carry: Any) -> Any:
            down, column = jnp.divmod(number, np.int32(record.times.shape[1]))
            happens = number < num_events
            place = jnp.where(happens, first_rows + down * record.stride, 0), column
            arrays = (record.times, record.movers, record.states)
            time, *jump = (
                array.at[place].get(mode="clip", wrap_negative_indices=False) for array in arrays
            )
            event = _Event(
                happens,
                happens & (time >= start) & (time < limits),
                jnp.where(happens, jnp.clip(time, start, self.ends), self.ends),
                *(jnp.where(happens, part, 0).astype(jnp.int32) for part in jump),
            )
            return visit(event, carry)

        last = jnp.max(num_events, where=limits > start, initial=0).astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), batch_max(last), step, carry)


class _JointStates:
    """For a small network: each jump closes one stay, that of the joint state."""

    def __init__(self, cells: Cells) -> None:
        self.cells, self.strides, self.size = cells, joint_strides(cells.sizes), cells.sizes.prod()
        self.firsts = np.cumsum(cells.sizes, dtype=np.int32) - cells.sizes
        self.movers = np.repeat(np.arange(len(cells.sizes)), cells.sizes)
        self.entered = np.arange(len(self.movers), dtype=np.int32) - self.firsts[self.movers]
        joint = jnp.arange(self.size, dtype=jnp.int32)[:, None]
        self.digits = joint // self.strides % cells.sizes
        shifts = (self.entered - self.digits[:, self.movers]) * self.strides[self.movers]
        self.following = (joint + shifts).ravel()

    def add(self, chunk: _Chunk, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        def visit(event: _Event, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            joint, since, time, counts = carry
            jump = joint * len(self.movers) + lookup(self.firsts, event.mover) + event.state
            time = time.at[joint].add(event.time - since, **IN_RANGE)
            counts = counts.at[jump].add(event.counted.astype(counts.dtype), **IN_RANGE)
            return (
                jnp.where(event.happens, lookup(self.following, jump), joint),
                event.time,
                time,
                counts,
            )

        joint = jnp.sum(chunk.initial * self.strides, 1, jnp.int32)
        joint, since, time, counts = chunk.replay(
            visit, (joint, jnp.full_like(chunk.ends, chunk.start), *totals)
        )
        return time.at[joint].add(chunk.ends - since, **IN_RANGE), counts

    def by_cell(self, time: Array, counts: Array) -> tuple[Array, Array]:
        cells, where = self.cells, self.cells.locate(self.digits)
        entries = lookup(cells.first_entries, where[:, self.movers]) + self.entered
        return (
            jnp.zeros(cells.count, time.dtype).at[where].add(time[:, None]),
            jnp.zeros(cells.entries, time.dtype).at[entries.ravel()].add(counts),
        )


def _by_cell(chunk: _Chunk, cells: Cells, apart: bool) -> tuple[Array, Array]:
    """Each jump closes the stays of its variable and of that variable's children."""
    (lanes, variables), dtype = chunk.initial.shape, chunk.ends.dtype
    lane = np.arange(lanes, dtype=np.int32)[:, None]
    row, rows = (lane, lanes) if apart else (np.int32(0), 1)
    reached, strides = cells.reach
    is_spare = (reached == reached[:, :1]) & (np.arange(reached.shape[1]) > 0)

    def visit(event: _Event, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        where, since, time, counts = carry
        happens, counted, now, _, state = (part[:, None] for part in event)
        places = lane * variables + lookup(reached, event.mover)
        old = lookup(where, places)
        spent = jnp.where(lookup(is_spare, event.mover), 0, now - lookup(since, places))
        time = time.at[row * cells.count + old].add(spent, **IN_RANGE)
        entry = row * cells.entries + lookup(cells.first_entries, old[:, :1]) + state
        counts = counts.at[entry].add(counted.astype(dtype), **IN_RANGE)
        shift = jnp.where(happens, state - lookup(cells.own_states, old[:, :1]), 0)
        where = where.at[places].set(old + shift * lookup(strides, event.mover), **IN_RANGE)
        return where, since.at[places].set(now, **IN_RANGE), time, counts

    carry = (
        cells.locate(chunk.initial).ravel(),
        jnp.full(lanes * variables, chunk.start, dtype),
        jnp.zeros(rows * cells.count, dtype),
        jnp.zeros(rows * cells.entries, dtype),
    )
    where, since, time, counts = chunk.replay(visit, carry)
    rest = chunk.ends[:, None] - since.reshape(lanes, -1)
    time = time.at[row * cells.count + where.reshape(lanes, -1)].add(rest, **IN_RANGE)
    return time.reshape(rows, -1), counts.reshape(rows, -1)
