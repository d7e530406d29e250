"""Kernels that go through recorded events again: to read states, and to add up statistics."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._model.flat import IN_RANGE, Cells, lookup

if TYPE_CHECKING:
    from .paths import Paths


def lanes_for(paths: int, numbers: int) -> int:
    """How many paths to take together, if each holds this many numbers while it is worked on."""
    # A CPU wants them all in its cache. An accelerator wants enough to keep busy.
    on_cpu = jax.default_backend() == "cpu"
    least, most, room = (16, 512, 2**16) if on_cpu else (256, 2**17, 2**26)
    return min(paths, max(least, min(most, 1 << (room // numbers).bit_length() >> 1)))


def states_at(
    paths: "Paths", times: Float[Array, " time"], column: int | None
) -> Int[Array, "path time variable"]:
    """The states of all the variables, or of the one in `column`."""
    order = jnp.argsort(times)
    ordered, places = times[order], jnp.argsort(order)
    count, width = paths.times.shape
    shape = (len(times), len(paths.variables) if column is None else 1)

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
    paths: "Paths", cells: Cells, window: tuple[Array, Array], per_path: bool
) -> tuple[Float[Array, "*path cell"], Float[Array, "*path entry"]]:
    """The time in each cell and the count of each entry, between two times."""
    count, dtype = len(paths.num_events), paths.times.dtype
    # In float32, one running sum for many paths would lose its small terms.
    apart = per_path or dtype != np.float64
    lanes = lanes_for(count, 2 * len(cells.sizes) + apart * (cells.count + cells.entries))
    rows = (paths.initial, paths.times, paths.movers, paths.states, paths.num_events)

    def add_chunk(chunk: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        start = jnp.minimum(chunk * lanes, count - lanes)  # the last chunk overlaps the one before
        part = [lax.dynamic_slice_in_dim(row, start, lanes) for row in rows]
        wanted = per_path | (start + jnp.arange(lanes) >= chunk * lanes)
        limits = jnp.where(wanted, window[1], window[0])[:, None]
        sums = _tally_lanes(cells, part, window[0], limits, paths.horizon, apart)
        pairs = zip(totals, sums, strict=True)
        if per_path:
            return tuple(lax.dynamic_update_slice_in_dim(t, s, start, 0) for t, s in pairs)
        return tuple(t + s.sum(0) for t, s in pairs)

    front = (count,) if per_path else ()
    totals = tuple(jnp.zeros((*front, size), dtype) for size in (cells.count, cells.entries))
    time, counts = lax.fori_loop(0, -(-count // lanes), add_chunk, totals)
    return time, counts


def _tally_lanes(
    cells: Cells,
    part: list[Array],
    start: Float[Array, ""],
    limits: Float[Array, "lane 1"],
    horizon: Float[Array, ""],
    apart: bool,
) -> tuple[Array, Array]:
    initial, times, movers, states, num_events = part
    ends = jnp.maximum(start, jnp.minimum(limits, horizon)).astype(times.dtype)
    lanes, variables = initial.shape
    lane = np.arange(lanes, dtype=np.int32)[:, None]
    row, rows = (lane, lanes) if apart else (np.int32(0), 1)
    reached, strides = cells.reach
    is_spare = (reached == reached[:, :1]) & (np.arange(reached.shape[1]) > 0)

    def visit(event: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        where, since, time, counts = carry
        moment, mover, state = (
            lax.dynamic_slice_in_dim(column, event, 1, 1) for column in (times, movers, states)
        )
        happens, mover = mover >= 0, jnp.maximum(mover[:, 0], 0).astype(jnp.int32)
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
    last = jnp.minimum(num_events.max(), times.shape[1]).astype(jnp.int32)
    where, since, time, counts = lax.fori_loop(jnp.int32(0), last, visit, carry)
    rest = ends - since.reshape(lanes, -1)
    time = time.at[row * cells.count + where.reshape(lanes, -1)].add(rest, **IN_RANGE)
    return time.reshape(rows, -1), counts.reshape(rows, -1)
