"""Any number of paths of any length, as a stream of batches that each fit in a small log.

A batch's size is data, not a shape, so new horizons and counts compile nothing.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import PRNGKeyArray

from .._data.counting import count_events
from .._data.replay import Events
from .._data.statistics import from_flat
from .._errors import TooLargeError
from .._jax.backend import is_accelerator, lanes_for, settings
from .._jax.devices import replicate, rows_on_host, sharded
from .._jax.kernels import kernel
from .._jax.memory import format_count, require_memory, require_memory_on_both
from .._jax.random import seed_of
from .._model.structure import Structure
from .kernel import Tables, draw_batch
from .log import STEPS, Shape, event_at, rows_for, unpack_jumps

EVENT_BYTES = 16
MOST_EVENTS = 2**30
"""On one path."""
STREAM_INSTEAD = "simulate_statistics and simulate_to_file do not keep the paths in memory"

_FEW_LANES = 8
_BLOCKS = 256
_TELLING_COUNT = 2**15  # after this many events, a path's pace is taken to last


class Simulation(NamedTuple):
    """What to draw, in any number of batches."""

    structure: Structure
    tables: Tables
    key: PRNGKeyArray
    home: Sharding | None
    """Where the model or the key was put, if anywhere."""


class Part(NamedTuple):
    """Consecutive paths, on the host. The events and the statistics are there if asked for."""

    counts: np.ndarray
    record: Any
    statistics: Any
    reduced: Any


class _Outcome(NamedTuple):
    finished: Any
    """The number of paths before the first that did not fit in the log."""
    blocks_used: Any
    reached: Any
    """The time of the first path's last event."""
    counts: Any
    events: Any
    sums: Any
    reduced: Any


def stream(
    plan: Simulation,
    mesh: Mesh,
    first: int,
    count: int,
    *,
    events: bool = False,
    statistics: bool = False,
    reducer: Any = None,
    held: int = 1,
    allowed: int | None = None,
) -> Iterator[list[Part]]:
    """Paths from the index `first` on, in order, as lists with a part from each device.

    Every host of the mesh must take them all. A list is emptied when the next is asked for, and
    the next is faster if none of its parts is still held. The caller keeps `held` paths in memory.
    A path may have `allowed` events whatever its pace. A `reducer` is a pytree with a `structure`,
    and is called on the device with each part's events.
    """
    horizon, end = plan.tables.bounds[-1], first + count
    # JAX cannot put a typed key on the devices of other hosts.
    shared = replicate((plan.tables, seed_of(plan.key), reducer), mesh)
    counted = plan.structure if statistics else None

    width, blocks_a_round, used = 0, np.inf, None
    while first < end:
        shape = _shape(plan, -(-count // mesh.size), width, events)
        if used is None or used.shape[1] != shape.rows:
            require_memory(
                2 * EVENT_BYTES * STEPS * shape.rows, f"a log of {shape.rows * STEPS:,} events"
            )
            used = None
            used = _blank_times(mesh, shape.rows, horizon.dtype)
        rounds = max(1, int(0.95 * shape.blocks / blocks_a_round))
        each = min(rounds * shape.lanes, shape.paths, -(-(end - first) // mesh.size))
        edges = np.minimum(first + each * np.arange(mesh.size + 1), end)
        firsts, sizes = edges[:-1].astype(np.uint32), np.diff(edges).astype(np.int32)
        used, outcome = _kernel(mesh, shape, events, counted)(used, firsts, sizes, *shared)
        outcomes = _by_device(outcome)
        if not outcomes[0].finished:
            pace = float(horizon) / max(float(outcomes[0].reached), 1e-300)
            width, blocks_a_round = _wider(shape.blocks * STEPS, pace, held, allowed or 0), np.inf
            continue
        width = max(int(own.counts.max()) for own in outcomes) * 9 // 8
        blocks_a_round = max(int(own.blocks_used) for own in outcomes) / -(-each // shape.lanes)
        if short := [i for i, own in enumerate(outcomes) if own.finished < sizes[i]]:
            # What follows a path that did not fit is drawn again, with fewer paths to a batch.
            outcomes, blocks_a_round = outcomes[: short[0] + 1], 1.5 * blocks_a_round
        first += sum(int(own.finished) for own in outcomes)
        times = rows_on_host(used) if events else [None] * mesh.size
        parts = [
            _as_part(plan, *pair, horizon)
            for pair in zip(outcomes, times, strict=False)
            if pair[0].finished
        ]
        del outcome, outcomes, times
        yield parts
        parts.clear()


def _by_device(outcome: _Outcome) -> list[_Outcome]:
    leaves, tree = jax.tree.flatten(outcome)
    return [tree.unflatten(row) for row in zip(*map(rows_on_host, leaves), strict=True)]


def _blank_times(mesh: Mesh, rows: int, dtype: Any) -> jax.Array:
    shape, split = (mesh.size, rows, STEPS), NamedSharding(mesh, PartitionSpec(*mesh.axis_names))
    if is_accelerator():  # sending it from the host would take longer than drawing the paths
        return jax.jit(jnp.full, static_argnums=0, out_shardings=split)(shape, dtype.type(np.inf))
    blank = np.broadcast_to(np.array(np.inf, dtype), shape)
    return jax.make_array_from_callback(shape, split, blank.__getitem__)


def _wider(width: int, pace: float, held: int, allowed: int) -> int:
    """The next room to try, after a path used up `width` events in 1/`pace` of its time."""
    needed = int(min(width * pace, 1e30))
    # A fast start may die down, so the pace counts only after many events.
    expected = needed if width >= max(_TELLING_COUNT, allowed) else width
    about = f"about {format_count(expected)} events"
    advice = "if the pace will drop, give a `max_events` that is enough"
    if expected >= MOST_EVENTS:
        raise TooLargeError(
            f"at the pace of its first {width:,} events, a path would have {about}, and the limit "
            f"is {MOST_EVENTS:,}; shorten the horizon or, {advice}"
        )
    advice = f"{STREAM_INSTEAD}; or, {advice}" if held > 1 else advice
    require_memory_on_both(EVENT_BYTES * held * expected, f"room for {held:,} × {about}", advice)
    return min(max(needed, width + 1), 8 * width)


def _shape(plan: Simulation, paths: int, width: int, events: bool = False) -> Shape:
    """Room for a path of `width` events, in one of only a few shapes, each compiled once."""
    lanes, blocks = (
        lanes_for(settings().stream_lanes[events], plan.tables.samplers.footprint),
        _BLOCKS,
    )
    while lanes > 32 * max(paths, 32):  # an accelerator, with little to do
        lanes //= 16
    while blocks < rows_for(width):
        blocks *= 8
    if paths <= 2 * _FEW_LANES and blocks > _BLOCKS:
        lanes = _FEW_LANES
    while blocks > _BLOCKS and lanes > 1 and lanes * blocks * STEPS > settings().largest_log:
        lanes = max(1, lanes // 8)
    rounds = min(64, max(4, 1024 // len(plan.tables.initial.sizes)))
    return Shape(lanes * rounds, lanes, min(blocks, rows_for(MOST_EVENTS)))


@functools.lru_cache(maxsize=64)
def _kernel(mesh: Mesh, shape: Shape, events: bool, counted: Structure | None) -> Any:
    """With the statistics of the families in `counted`, if that is given."""

    def run(
        batch: Any, tables: Tables, seed: jax.Array, reducer: Any
    ) -> tuple[jax.Array, _Outcome]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        used, first, wanted = (x[0] for x in batch)
        initial, log = draw_batch(tables, key, first, wanted, MOST_EVENTS, shape, used)
        finished = jnp.min(
            jnp.arange(shape.paths, dtype=jnp.int32), where=~log.finished, initial=shape.paths
        )
        movers, states = unpack_jumps(log.jumps, tables.bits)
        arrays = movers, states, log.first_rows, log.stride

        def record(structure: Structure) -> Events:
            own = initial[:, : len(structure.sizes)]
            return Events(own, log.times, *arrays, log.counts, tables.bounds[-1], finished)

        outcome = _Outcome(
            finished,
            log.blocks_used,
            event_at(log, 0, log.counts[0] - 1)[0],
            log.counts,
            (initial, *arrays) if events else (),
            () if counted is None else count_events(record(counted), counted, per_path=False),
            reducer and reducer(record(reducer.structure)),
        )
        return jax.tree.map(lambda x: x[None], (log.times, outcome))

    def draw_paths(used: Any, firsts: Any, sizes: Any, *shared: Any) -> tuple[jax.Array, _Outcome]:
        return sharded(run, mesh)((used, firsts, sizes), *shared)

    return kernel(wide_vectors=True, few_loops=True, donate_argnums=0)(draw_paths)


def _as_part(plan: Simulation, outcome: _Outcome, times: Any, horizon: Any) -> Part:
    structure, counts = plan.structure, outcome.counts[: outcome.finished]
    record = statistics = None
    if outcome.events:
        initial, movers, states, first_rows, stride = outcome.events
        initial = initial[:, : len(structure.sizes)]
        record = Events(
            initial, times, movers, states, first_rows, stride, counts, horizon, len(counts)
        )
    if outcome.sums:
        time, jumps = (sums.astype(np.float64) for sums in outcome.sums)
        statistics = from_flat(structure, time, jumps)
    return Part(counts, record, statistics, outcome.reduced)
