"""Recorded events, and the kernel that reads states from them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import lookup
from .._jax.backend import lanes_for


class Events(NamedTuple):
    """As `Paths`, or a stretch of each of some paths, which then has a horizon of its own."""

    initial: Int[Array, "path variable"]
    times: Float[Array, "path event"]
    movers: Int[Array, "path event"]
    states: Int[Array, "path event"]
    num_events: Int[Array, " path"]
    horizon: Float[Array, "*path"]
    turns: int | None = None
    """For a replay to take, if it must not ask how many events there are."""


def event_of(
    record: Events, paths: Int[Array, " lane"], number: Any
) -> tuple[Bool[Array, " lane"], Array, Array, Array]:
    """Whether each path has an event of this number; and its time, mover and state, or else 0."""
    happens = number < lookup(record.num_events, paths)
    places = paths, jnp.minimum(number, record.times.shape[1] - 1)
    time, *jump = (lookup(array, places) for array in (record.times, record.movers, record.states))
    mover, state = (jnp.where(happens, part, 0).astype(jnp.int32) for part in jump)
    return happens, time, mover, state


def states_at(
    paths: Events, times: Float[Array, " time"], column: int | None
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
