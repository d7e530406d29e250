"""Kernels that go through recorded events again: to read states, and to add up statistics."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.flat import IN_RANGE, Cells, lookup
from .._numerics.batching import lanes_for
from .._numerics.loops import batch_max


class Record(NamedTuple):
    """As `Paths`, but a path may take several rows, `stride` apart. The first `paths` count."""

    initial: Int[Array, "path variable"]
    times: Float[Array, "row column"]
    movers: Int[Array, "row column"]
    states: Int[Array, "row column"]
    first_rows: Int[Array, " path"]
    stride: Any
    num_events: Int[Array, " path"]
    horizon: Float[Array, ""]
    paths: Any


def states_at(
    paths: Record, times: Float[Array, " time"], column: int | None
) -> Int[Array, "path time variable"]:
    """The states of all the variables, or of the one in `column`."""
    order = jnp.argsort(times)
    ordered, places = times[order], jnp.argsort(order)
    count, width = paths.times.shape
    shape = (len(times), paths.initial.shape[1] if column is None else 1)

    def read(path: tuple[Array, ...]) -> Array:
        initial, moments, movers, states = path
        if column is not None:
            initial, movers = initial[column : column + 1], jnp.where(movers == column, 0, -1)
        first_to_see = jnp.searchsorted(ordered, moments, method="scan_unrolled")
        events = jnp.where(movers < 0, -1, jnp.arange(width, dtype=jnp.int32))
        latest = jnp.full(shape, -1, jnp.int32)
        latest = latest.at[first_to_see, movers.astype(jnp.int32)].max(events, mode="drop")
        latest = lax.associative_scan(jnp.maximum, latest)[places]
        return jnp.where(latest < 0, initial, states[latest]).astype(jnp.int32)

    rows = (paths.initial, paths.times, paths.movers, paths.states)
    lanes = lanes_for(count, width + shape[0] * shape[1])
    return lax.map(read, rows, batch_size=_divisor(count, lanes))


def _divisor(count: int, size: int) -> int:
    """A batch size near `size` that leaves no remainder to compile, if there is one."""
    return next((d for d in range(size, size // 4, -1) if count % d == 0), size)


def tally(
    record: Record, cells: Cells, start: Any, end: Any, per_path: bool
) -> tuple[Float[Array, "*path cell"], Float[Array, "*path entry"]]:
    """The time in each cell and the count of each entry, from `start` until just before `end`."""
    count, dtype = len(record.initial), record.times.dtype
    start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
    # In float32, one running sum for many paths would lose its small terms.
    apart = per_path or dtype != np.float64
    lanes = lanes_for(count, 2 * len(cells.sizes) + apart * (cells.count + cells.entries))

    def add_chunk(chunk: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        first = jnp.minimum(chunk * lanes, count - lanes)  # the last chunk overlaps the one before
        paths = first + np.arange(lanes, dtype=np.int32)
        wanted = per_path | (paths >= chunk * lanes) & (paths < record.paths)
        limits = jnp.where(wanted, end, start)[:, None]
        pairs = zip(totals, _tally_lanes(record, cells, paths, start, limits, apart), strict=True)
        if per_path:
            return tuple(lax.dynamic_update_slice_in_dim(t, s, first, 0) for t, s in pairs)
        return tuple(t + s.sum(0) for t, s in pairs)

    front = (count,) if per_path else ()
    totals = tuple(jnp.zeros((*front, size), dtype) for size in (cells.count, cells.entries))
    chunks = jnp.asarray(-(-record.paths // lanes), jnp.int32)
    time, counts = lax.fori_loop(jnp.int32(0), chunks, add_chunk, totals)
    return time, counts


def _tally_lanes(
    record: Record,
    cells: Cells,
    paths: Int[Array, " lane"],
    start: Float[Array, ""],
    limits: Float[Array, "lane 1"],
    apart: bool,
) -> tuple[Array, Array]:
    """Each jump closes the stays of its variable and of that variable's children."""
    initial, times = record.initial[paths], record.times
    ends = jnp.maximum(start, jnp.minimum(limits, record.horizon)).astype(times.dtype)
    first_rows, num_events = record.first_rows[paths, None], record.num_events[paths, None]
    lanes, variables = initial.shape
    lane = np.arange(lanes, dtype=np.int32)[:, None]
    row, rows = (lane, lanes) if apart else (np.int32(0), 1)
    reached, strides = cells.reach
    is_spare = (reached == reached[:, :1]) & (np.arange(reached.shape[1]) > 0)

    def visit(event: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        where, since, time, counts = carry
        down, column = jnp.divmod(event, np.int32(times.shape[1]))
        place = first_rows + down * record.stride, column
        moment, mover, state = (a.at[place].get(mode="clip") for a in record[1:4])
        happens = event < num_events
        mover = jnp.where(happens, mover, 0)[:, 0].astype(jnp.int32)
        now = jnp.where(happens, jnp.clip(moment, start, ends), ends)
        places = lane * variables + lookup(reached, mover)
        old = lookup(where, places)
        spent = jnp.where(lookup(is_spare, mover), 0, now - lookup(since, places))
        time = time.at[row * cells.count + old].add(spent, **IN_RANGE)
        state = jnp.where(happens, state, 0).astype(jnp.int32)
        counted = happens & (moment >= start) & (moment < limits)
        entry = row * cells.entries + lookup(cells.first_entries, old[:, :1]) + state
        counts = counts.at[entry].add(counted.astype(counts.dtype), **IN_RANGE)
        shift = jnp.where(happens, state - lookup(cells.own_states, old[:, :1]), 0)
        where = where.at[places].set(old + shift * lookup(strides, mover), **IN_RANGE)
        return where, since.at[places].set(now, **IN_RANGE), time, counts

    carry = (
        cells.locate(initial.astype(jnp.int32)).ravel(),
        jnp.full(lanes * variables, start, times.dtype),
        jnp.zeros(rows * cells.count, times.dtype),
        jnp.zeros(rows * cells.entries, times.dtype),
    )
    last = jnp.max(num_events, where=limits > start, initial=0)
    where, since, time, counts = lax.fori_loop(
        jnp.int32(0), batch_max(last.astype(jnp.int32)), visit, carry
    )
    rest = ends - since.reshape(lanes, -1)
    time = time.at[row * cells.count + where.reshape(lanes, -1)].add(rest, **IN_RANGE)
    return time.reshape(rows, -1), counts.reshape(rows, -1)
