"""Events in the order in which they were drawn, and how to find each path among them.

No path needs room set aside for it, and the kernel writes to consecutive addresses.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import is_traced

STEPS = 16
"""In a row. The clock is rounded row by row, so this is the same on every back end."""


def state_bits(sizes: tuple[int, ...]) -> Any:
    """A jump is one integer: the variable, above this many bits for its new state. None is -1.

    The number has the type that holds a jump.
    """
    bits = (max(sizes) - 1).bit_length()
    return np.min_scalar_type(-(len(sizes) << bits)).type(bits)


def pack_jumps(movers: Any, states: Any, bits: Any) -> Int[Array, "..."]:
    return movers << bits | states


def unpack_jumps(jumps: Int[Array, "..."], bits: Any) -> tuple[Array, Array]:
    padding = jumps >> 8 * jumps.dtype.itemsize - 1  # a `where` on bytes would not be vectorised
    return jumps >> bits, jumps & (1 << bits) - 1 | padding


def padded(table: Any, axis: int, least: int) -> Any:
    """With zeros up to this length along an axis, so that other models share a kernel."""
    widths = [(0, max(least - size, 0) * (i == axis)) for i, size in enumerate(table.shape)]
    return (jnp if is_traced(table) else np).pad(table, widths)


class Shape(NamedTuple):
    """A log has room for this many paths, and for `blocks` rows from each of `lanes` lanes."""

    paths: int
    lanes: int
    blocks: int

    @property
    def rows(self) -> int:
        return self.lanes * self.blocks + 1


class Log(NamedTuple):
    """A path's rows are `stride` apart, and its last is padded as in `Paths`.

    The last row of all is blank. A path is `finished` unless the log was full before it ended.
    """

    times: Float[Array, "row step"]
    jumps: Int[Array, "row step"]
    first_rows: Int[Array, " path"]
    counts: Int[Array, " path"]
    finished: Bool[Array, " path"]
    stride: Int[Array, ""]
    blocks_used: Int[Array, ""]


def blank_log(shape: Shape, bits: Any, dtype: Any) -> Log:
    rows, nothing = shape.rows, jnp.zeros(shape.paths, jnp.int32)
    return Log(
        jnp.full((rows, STEPS), jnp.inf, dtype),
        jnp.full((rows, STEPS), -1, bits.dtype),
        nothing,
        nothing,
        jnp.zeros(shape.paths, bool),
        jnp.int32(shape.lanes),
        jnp.int32(0),
    )


def rows_for(events: Any) -> Any:
    return -(-events // STEPS)


def path_rows(first_rows: Any, counts: Any, stride: Any, width: int) -> Int[Any, "path row"]:
    """The rows that hold each path's first `width` events, then -1. On the host or in JAX."""
    row = np.arange(rows_for(width), dtype=np.int32)
    return (first_rows[:, None] + 1 + row * stride) * (row * STEPS < counts[:, None]) - 1


def event_at(log: Log, path: Any, position: Any) -> tuple[Array, Array]:
    """The time and the jump, or padding past the path's end."""
    row = log.first_rows[path] + position // STEPS * log.stride
    place = jnp.where((position >= 0) & (position < log.counts[path]), row, -1), position % STEPS
    return log.times[place], log.jumps[place]


def concatenate(
    head: Log, tail: Log, starts: Int[Array, "path variable"], bits: Any, lanes: int
) -> tuple[Log, Int[Array, "path variable"]]:
    """Each path of `head` followed by that of `tail`, and the state in which it then ends."""
    counts = head.counts + jnp.where(head.finished, tail.counts, 0)
    capacity, ends = len(head.times) - 1, jnp.cumsum(rows_for(counts), dtype=jnp.int32)
    first_rows = ends - rows_for(counts)
    row = jnp.arange(capacity + 1, dtype=jnp.int32)[:, None]
    path = jnp.minimum(jnp.searchsorted(ends, row, side="right"), len(counts) - 1)
    position = (row - first_rows[path]) * STEPS + np.arange(STEPS, dtype=np.int32)
    position = jnp.where((row < capacity) & (position < counts[path]), position, -1)
    pairs = zip(
        event_at(head, path, position),
        event_at(tail, path, position - head.counts[path]),
        strict=True,
    )
    times, jumps = (jnp.where(position < head.counts[path], *pair) for pair in pairs)
    log = Log(
        times,
        jumps,
        first_rows,
        jnp.minimum(counts, jnp.maximum(capacity - first_rows, 0) * STEPS),
        head.finished & tail.finished & (ends <= capacity),
        jnp.int32(1),
        jnp.maximum(jnp.maximum(head.blocks_used, tail.blocks_used), -(-ends[-1] // lanes)),
    )
    movers = jnp.maximum(unpack_jumps(jumps, bits)[0], 0)
    latest = jnp.full(starts.shape, -1, jnp.int32).at[path, movers].max(position)
    states = unpack_jumps(event_at(log, jnp.arange(len(counts))[:, None], latest)[1], bits)[1]
    return log, jnp.where(latest < 0, starts, states)
