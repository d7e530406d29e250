"""Any number of paths of any length, as a stream of batches that each fit in a small log.

How many paths a batch holds is data, not a shape, so new rates, horizons and counts compile nothing.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from .._data.replay import Record, tally
from .._data.statistics import Statistics
from .._errors import TooLargeError
from .._model.flat import rate_cells, unflatten
from .._numerics.batching import lanes_for
from .._numerics.memory import format_count, require_memory
from .devices import replicate, rows_on_host, sharded
from .jumps import unpack_jumps
from .kernel import Plan, draw_batch
from .log import STEPS, Shape, event_at, rows_for

EVENT_BYTES = 16
MOST_EVENTS = 2**30
"""On one path."""
STREAM_INSTEAD = "simulate_statistics and `ctbn simulate` do not keep the paths in memory"

_FEW_LANES = 8
_MOST_LANES = 2**14
_BLOCKS = 256
_LARGEST_LOG = 2**24  # events, unless one path needs more
_TELLING_COUNT = 2**15  # after this many events, a path's pace is taken to last


class Part(NamedTuple):
    """Consecutive paths, on the host. The events and the statistics are there if asked for."""

    counts: np.ndarray
    record: Any
    statistics: Any


class _Outcome(NamedTuple):
    finished: Any
    """The number of paths before the first that did not fit in the log."""
    blocks_used: Any
    reached: Any
    """The time of the first path's last event."""
    counts: Any
    events: Any
    sums: Any


def stream(
    plan: Plan,
    mesh: Mesh,
    first: int,
    count: int,
    *,
    events: bool = False,
    statistics: bool = False,
    held: int = 1,
    allowed: int | None = None,
) -> Iterator[Part]:
    """Paths from the index `first` on, in order. Every host of the mesh must take them all.

    The caller keeps `held` of them in memory. A path may have `allowed` events whatever its pace.
    """
    horizon, end = np.asarray(plan.bounds)[-1], first + count
    plan = replicate(plan, mesh)

    def launch(width: int, blocks_a_round: float) -> tuple[Shape, np.ndarray, Any]:
        shape = _shape(plan, -(-count // mesh.size), width)
        if shape.blocks > _BLOCKS:
            log_bytes = EVENT_BYTES * STEPS * shape.lanes * shape.blocks
            require_memory(2 * log_bytes, f"room for a path of {width:,} events")
        rounds = max(1, int(0.95 * shape.blocks / blocks_a_round))
        each = min(rounds * shape.lanes, shape.paths, -(-(end - first) // mesh.size))
        edges = np.minimum(first + each * np.arange(mesh.size + 1), end)
        ranges = edges[:-1].astype(np.uint32), np.diff(edges).astype(np.int32)
        return shape, ranges[1], _kernel(mesh, shape, events, statistics)(ranges, plan)

    pending = launch(0, np.inf)
    while pending:
        shape, sizes, outcome = pending
        leaves, tree = jax.tree.flatten(outcome)
        outcomes = [tree.unflatten(row) for row in zip(*map(rows_on_host, leaves), strict=True)]
        if not (front := outcomes[0]).finished:
            pace = float(horizon) / max(float(front.reached), 1e-300)
            width = _wider(shape.blocks * STEPS, pace, held, allowed or 0)
            pending = launch(width, np.inf)
            continue
        # What follows a path that did not fit is drawn again.
        short = [i for i, own in enumerate(outcomes) if own.finished < sizes[i]]
        outcomes = outcomes[: short[0] + 1] if short else outcomes
        first += sum(int(own.finished) for own in outcomes)
        width = max(int(own.counts.max()) for own in outcomes) * 9 // 8
        rounds = -(-int(sizes[0]) // shape.lanes)
        blocks_a_round = (
            max(int(own.blocks_used) for own in outcomes) / rounds * (1 + len(short[:1]))
        )
        # The devices go on with the next batch while the caller takes this one.
        pending = first < end and launch(width, blocks_a_round)
        yield from (_as_part(plan, own, horizon) for own in outcomes if own.finished)


def _wider(width: int, pace: float, held: int, allowed: int) -> int:
    """The next room to try, after a path used up `width` events in 1/`pace` of its time."""
    needed = int(min(width * pace, 1e30))
    # A fast start may die down, so the pace counts only after many events.
    expected = needed if width >= max(_TELLING_COUNT, allowed) else width
    about = f"about {format_count(expected)} events"
    advice = "if the pace will drop, give a max_events (--max-events) that is enough"
    if expected >= MOST_EVENTS:
        raise TooLargeError(
            f"at the pace of its first {width:,} events, a path would have {about}, and the limit "
            f"is {MOST_EVENTS:,}; shorten the horizon or, {advice}"
        )
    advice = f"{STREAM_INSTEAD}; or, {advice}" if held > 1 else advice
    require_memory(EVENT_BYTES * held * expected, f"room for {held:,} × {about}", advice)
    return min(max(needed, width + 1), 8 * width)


def _shape(plan: Plan, paths: int, width: int) -> Shape:
    """Room for a path of `width` events, in one of only a few shapes, each compiled once."""
    lanes, blocks = lanes_for(_MOST_LANES, plan.samplers.footprint), _BLOCKS
    while lanes > 32 * max(paths, 16):  # an accelerator, with little to do
        lanes //= 16
    while blocks < rows_for(width):
        blocks *= 8
    if paths <= 2 * _FEW_LANES:
        lanes, blocks = _FEW_LANES, max(blocks, 8 * _BLOCKS)
    while blocks > _BLOCKS and lanes > 1 and lanes * blocks * STEPS > _LARGEST_LOG:
        lanes = max(1, lanes // 8)
    rounds = min(64, max(4, 1024 // len(plan.net.structure.sizes)))
    return Shape(lanes * rounds, lanes, min(blocks, rows_for(MOST_EVENTS)))


@functools.lru_cache(maxsize=64)
def _kernel(mesh: Mesh, shape: Shape, events: bool, statistics: bool) -> Any:
    def run(ranges: Any, plan: Plan) -> _Outcome:
        structure, first, wanted = plan.net.structure, ranges[0][0], ranges[1][0]
        initial, log = draw_batch(plan, first, wanted, MOST_EVENTS, shape)
        finished = jnp.min(
            jnp.arange(shape.paths, dtype=jnp.int32), where=~log.finished, initial=shape.paths
        )
        movers, states = unpack_jumps(log.jumps, structure.sizes)
        arrays = initial, log.times, movers, states, log.first_rows, log.stride
        record = Record(*arrays, log.counts, plan.bounds[-1], finished)
        outcome = _Outcome(
            finished,
            log.blocks_used,
            event_at(log, 0, log.counts[0] - 1)[0],
            log.counts,
            arrays if events else (),
            tally(record, rate_cells(structure), 0, np.inf, per_path=False) if statistics else (),
        )
        return jax.tree.map(lambda x: x[None], outcome)

    return sharded(run, mesh)


def _as_part(plan: Plan, outcome: _Outcome, horizon: Any) -> Part:
    structure, counts = plan.net.structure, outcome.counts[: outcome.finished]
    record = statistics = None
    if outcome.events:
        record = Record(*outcome.events, counts, horizon, len(counts))
    if outcome.sums:
        time, jumps = (sums.astype(np.float64) for sums in outcome.sums)
        layout = structure.rate_layout
        statistics = Statistics(structure, unflatten(time, layout, -1), unflatten(jumps, layout))
    return Part(counts, record, statistics)
