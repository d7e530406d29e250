"""Any number of paths of any length, as a stream of batches that each fit in a small buffer.

The width given to a path is data, not a shape, so new rates, horizons and counts do not recompile.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._data.paths import Paths
from .._data.replay import Record, tally
from .._data.statistics import Statistics
from .._errors import TooLargeError
from .._model.flat import rate_cells, unflatten
from .._numerics.batching import lanes_for
from .._numerics.memory import format_count, require_memory
from .devices import rows_on_host, sharded
from .kernel import Batch, Plan, draw_batch
from .lanes import STEPS, Shape

EVENT_BYTES = 16
MOST_EVENTS = 2**30
"""On one path."""

_FEW_LANES = 8
_FIRST_WIDTH = 64
_ROOM_PER_LANE = 2**13  # events
_TELLING_WIDTH = 2**16  # after this many events, a path's pace is taken to last


class Part(NamedTuple):
    """Consecutive paths, as NumPy arrays. `paths` and `statistics` are there if asked for."""

    counts: np.ndarray
    paths: Any
    statistics: Any


def stream(
    plan: Plan,
    mesh: Mesh,
    first: int,
    count: int,
    *,
    paths: bool = False,
    statistics: bool = False,
    held: int = 1,
    width: int | None = None,
) -> Iterator[Part]:
    """Paths from the index `first` on, in order. The caller keeps `held` of them in memory.

    Every host of the mesh must go through the whole stream.
    """
    horizon, end = np.asarray(plan.bounds)[-1], first + count
    share = -(-count // mesh.size)

    def launch(first: int, width: int, is_trial: bool) -> tuple[Any, ...]:
        width = -(-width // STEPS) * STEPS
        shape = _shape(plan, share, width)
        require_memory(3 * EVENT_BYTES * STEPS * shape.rows, f"a path of {width:,} events")
        most = min(shape.lanes if is_trial else shape.paths, shape.rows * STEPS // width)
        most -= most % shape.lanes if most > shape.lanes else 0
        each = min(most, -(-(end - first) // mesh.size))
        edges = np.minimum(first + each * np.arange(mesh.size + 1), end)
        ranges = edges[:-1].astype(np.uint32), np.diff(edges).astype(np.int32)
        kernel = _kernel(mesh, shape, paths, statistics)
        return ranges[1], width, is_trial, kernel(ranges, plan, np.int32(width))

    pending = launch(first, min(width or _FIRST_WIDTH, _TELLING_WIDTH), True)
    least, width = width or 0, 0
    while pending:
        sizes, width, is_trial, (counts, reached, batch, sums) = pending
        counts = [row[:size] for row, size in zip(rows_on_host(counts), sizes, strict=True)]
        every = np.concatenate(counts)
        if every.max() > width:
            pace = float(horizon) / max(float(np.asarray(reached).min()), 1e-300)
            pending = launch(first, _wider(width, pace, held, least), is_trial)
            continue
        first += len(every)
        # The devices go on with the next batch while the caller takes this one.
        pending = first < end and launch(first, likely_width(every, 1.6), False)
        batch, sums = ([rows_on_host(array) for array in arrays] for arrays in (batch, sums))
        for device, own in enumerate(counts):
            if len(own):
                yield Part(
                    own,
                    paths and _as_paths(plan, [a[device] for a in batch], own, width, horizon),
                    statistics and _as_statistics(plan, *(a[device] for a in sums)),
                )


def likely_width(counts: np.ndarray, stretch: float) -> int:
    """Room for paths whose counts stray this much further above the mean than these do."""
    return int(counts.mean() + stretch * (counts.max() - counts.mean())) + 4


def _wider(width: int, pace: float, held: int, least: int) -> int:
    """The next width to try, after a path used up `width` events in 1/`pace` of its time."""
    needed = int(min(width * pace, 1e30))
    # A fast start may die down. So the pace counts only after many events, and past the caller's
    # own figure.
    expected = needed if width >= max(_TELLING_WIDTH, least) else width
    about = f"about {format_count(expected)} events" if expected > width else f"{width:,} events"
    advice = "shorten the horizon or, if the pace will drop, pass a max_events that is enough"
    if expected > MOST_EVENTS:
        raise TooLargeError(
            f"at the pace of its first {width:,} events, a path would have {about}, and the limit "
            f"is {MOST_EVENTS:,}; {advice}"
        )
    if held > 1:
        advice = "simulate_statistics and `ctbn simulate` do not keep the paths in memory"
    require_memory(EVENT_BYTES * held * expected, f"room for {held:,} × {about}", advice)
    return min(int(min(1.3 * needed, 16 * width)) + STEPS, MOST_EVENTS + STEPS)


def _shape(plan: Plan, paths: int, width: int) -> Shape:
    """One of only a few shapes, each of which is compiled once."""
    lanes = lanes_for(_FEW_LANES if paths <= 2 * _FEW_LANES else 2**30, plan.samplers.footprint)
    while lanes > 32 * max(paths, _FEW_LANES * 2):  # an accelerator, with little to do
        lanes //= 16
    room = min(lanes * _ROOM_PER_LANE, 2**26)
    if width > _ROOM_PER_LANE:
        room = min(8 * room, 2**26)
    if width * lanes > 8 * room:
        lanes = _FEW_LANES
    while room < width or (room < width * min(lanes, paths) and room < 2**22):
        room *= 4
    rounds = min(64, max(4, 512 // len(plan.net.structure.sizes)))
    return Shape(min(lanes * rounds, max(lanes, 2**20)), lanes, room // STEPS)


@functools.lru_cache(maxsize=64)
def _kernel(mesh: Mesh, shape: Shape, paths: bool, statistics: bool) -> Any:
    def run(ranges: Any, plan: Plan, width: Any) -> Any:
        first, wanted = ranges[0][0], ranges[1][0]
        batch, rows = draw_batch(plan, first, wanted, width, shape), width // STEPS
        last_times = batch.times[jnp.arange(1, shape.paths + 1) * rows - 1, -1]
        reached = jnp.min(last_times, where=batch.counts > width, initial=jnp.inf)
        sums = _tally(plan, batch, wanted, width) if statistics else ()
        result = batch.counts, reached, batch[:-1] if paths else (), sums
        return jax.tree.map(lambda x: x[None], result)

    return sharded(run, mesh)


def _tally(plan: Plan, batch: Batch, wanted: Any, width: Any) -> Any:
    wanted = jnp.where(batch.counts.max() > width, 0, wanted)  # it will be drawn again
    record = Record(*batch, horizon=plan.bounds[-1], paths=wanted, rows=width // STEPS)
    return tally(record, rate_cells(plan.net.structure), 0, np.inf, per_path=False)


def _as_paths(plan: Plan, arrays: list[Any], counts: Any, width: int, horizon: Any) -> Paths:
    count, (initial, *events) = len(counts), arrays
    times, movers, states = (a.ravel()[: count * width].reshape(count, width) for a in events)
    complete: Any = np.ones(count, bool)
    variables = plan.net.structure.variables
    return Paths(variables, initial[:count], times, movers, states, counts, complete, horizon)


def _as_statistics(plan: Plan, time: np.ndarray, counts: np.ndarray) -> Statistics:
    layout = plan.net.structure.rate_layout
    time, counts = time.astype(np.float64), counts.astype(np.float64)
    return Statistics(plan.net.structure, unflatten(time, layout, -1), unflatten(counts, layout))
