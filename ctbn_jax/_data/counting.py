"""Sufficient statistics on the device: the counter, and a replay of recorded events into it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import lanes_for
from .._jax.loops import batch_max
from .._model.flat import Cells
from .replay import Events


class Counter(NamedTuple):
    """The time in each cell and the count of each entry, for the simulator and the samplers."""

    time: Float[Array, "*batch cell"]
    counts: Float[Array, "*batch entry"]

    @classmethod
    def empty(cls, cells: Cells, dtype: Any = float, copies: int = 1) -> "Counter":
        return cls(jnp.zeros(copies * cells.count, dtype), jnp.zeros(copies * cells.entries, dtype))

    def stay(self, cells: Int[Any, "*stay"], durations: Any) -> "Counter":
        return Counter(self.time.at[cells].add(durations, **IN_RANGE), self.counts)

    def jump(self, entries: Int[Any, "*jump"], made: Any) -> "Counter":
        made = made.astype(self.counts.dtype)
        return Counter(self.time, self.counts.at[entries].add(made, mode="clip"))


def count_events(record: Events, cells: Cells, start: Any, end: Any, per_path: bool) -> Counter:
    """From `start` until just before `end`, with paths side by side in lanes."""
    count, dtype = len(record.initial), record.times.dtype
    start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
    # In float32, one running sum for many paths would lose its small terms.
    apart = per_path or dtype != np.float64
    lanes = lanes_for(count, 2 * len(cells.sizes) + apart * (cells.count + cells.entries))

    def add_chunk(number: Array, totals: Counter) -> Counter:
        first = jnp.minimum(number * lanes, count - lanes)  # the last overlaps the one before
        paths = first + np.arange(lanes, dtype=np.int32)
        wanted = per_path | (paths >= number * lanes) & (paths < record.paths)
        found = _replay(record, cells, paths, start, jnp.where(wanted, end, start), apart)
        pairs = zip(totals, found, strict=True)
        if per_path:
            return Counter(*(lax.dynamic_update_slice_in_dim(t, s, first, 0) for t, s in pairs))
        return Counter(*(total + part.sum(0) for total, part in pairs))

    front = (count,) if per_path else ()
    blank = Counter(*(jnp.zeros((*front, size), dtype) for size in (cells.count, cells.entries)))
    chunks = jnp.asarray(-(-record.paths // lanes), jnp.int32)
    return lax.fori_loop(jnp.int32(0), chunks, add_chunk, blank)


def _replay(
    record: Events,
    cells: Cells,
    paths: Int[Array, " lane"],
    start: Float[Array, ""],
    limits: Float[Array, " lane"],
    apart: bool,
) -> Counter:
    """Each jump closes the stays of its variable and of that variable's children."""
    lanes, variables, dtype = len(paths), len(cells.sizes), start.dtype
    lane = np.arange(lanes, dtype=np.int32)[:, None]
    row, rows = (lane, lanes) if apart else (np.int32(0), 1)
    reached, strides = cells.reach
    is_spare = (reached == reached[:, :1]) & (np.arange(reached.shape[1]) > 0)
    first_rows, num_events = record.first_rows[paths], record.num_events[paths]
    ends = jnp.maximum(start, jnp.minimum(limits, record.horizon)).astype(dtype)

    def step(number: Array, carry: tuple[Array, Array, Counter]) -> tuple[Array, Array, Counter]:
        (where, since, counter), happens = carry, number < num_events
        down, column = jnp.divmod(number, np.int32(record.times.shape[1]))
        place = jnp.where(happens, first_rows + down * record.stride, 0), column
        time, *jump = (
            array.at[place].get(mode="clip", wrap_negative_indices=False)
            for array in (record.times, record.movers, record.states)
        )
        mover, state = (jnp.where(happens, part, 0).astype(jnp.int32) for part in jump)
        now = jnp.where(happens, jnp.clip(time, start, ends), ends)[:, None]
        places = lane * variables + lookup(reached, mover)
        old = lookup(where, places)
        spent = jnp.where(lookup(is_spare, mover), 0, now - lookup(since, places))
        entry = row * cells.entries + (lookup(cells.first_entries, old[:, 0]) + state)[:, None]
        counter = counter.stay(row * cells.count + old, spent)
        counter = counter.jump(entry[:, 0], happens & (time >= start) & (time < limits))
        shift = jnp.where(happens, state - lookup(cells.own_states, old[:, 0]), 0)[:, None]
        where = where.at[places].set(old + shift * lookup(strides, mover), **IN_RANGE)
        return where, since.at[places].set(now, **IN_RANGE), counter

    where = cells.locate(record.initial[paths].astype(jnp.int32)).ravel()
    carry = where, jnp.full(len(where), start), Counter.empty(cells, dtype, rows)
    last = jnp.max(num_events, where=limits > start, initial=0).astype(jnp.int32)
    where, since, counter = lax.fori_loop(jnp.int32(0), batch_max(last), step, carry)
    rest = ends[:, None] - since.reshape(lanes, -1)
    counter = counter.stay(row * cells.count + where.reshape(lanes, -1), rest)
    return Counter(*(part.reshape(rows, -1) for part in counter))
