"""Any number of paths of any length, as a stream of batches that each take a short while.

A batch's size is data, not a shape, so new horizons and counts compile nothing.
"""

import functools
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import PRNGKeyArray

from .._errors import TooLargeError
from .._jax.backend import is_accelerator, settings
from .._jax.devices import by_device, replicate, sharded
from .._jax.kernels import kernel
from .._jax.loops import padded_length
from .._jax.memory import format_count, memory_limit, require_memory
from .._jax.random import seed_of
from .._model.structure import Structure
from .lanes import AbstractRecorder, Effort, Shape, draw_batch, shape_for
from .recorders import ROW, EventWriter, Written, rows_for
from .sampler import state_bits
from .tables import Tables

EVENT_BYTES = 16
MOST_EVENTS = 2**30
"""On one path."""
STREAM_INSTEAD = "simulate_statistics and simulate_to_file do not keep the paths in memory"

_FEW_LANES, _LONG_PATH = 8, 2**12
_TELLING_COUNT = 2**15  # a fast start may die down, but the pace of so many events is taken to last
_BATCH_STEPS, _FEWEST_ROUNDS = 2**14, 4  # for each lane
_LANE_STATES, _BATCH_STATES = 2**11, 2**27  # of the variables of a batch's paths
_FEWEST_EVENTS, _LONG_RUN = 2**21, 2**20


class Simulation(NamedTuple):
    """What to draw, in any number of batches."""

    structure: Structure
    tables: Tables
    key: PRNGKeyArray
    home: Sharding | None
    """Where the model or the key was put, if anywhere."""


class Part(NamedTuple):
    """Consecutive paths from one device."""

    paths: int
    effort: Effort
    sums: Any
    """The recorder's, on the host and in float64."""
    written: Any
    """If asked for: `Written`, on the device, with a leading axis of 1 and room to spare."""
    width: int
    """The room for each path in it."""


class _Overrun(NamedTuple):
    """One of the paths before the index `end` had this many events by the time `reached`."""

    events: int = 0
    reached: float = 0.0
    end: int = 0


def stream(
    plan: Simulation,
    mesh: Mesh,
    first: int,
    count: int,
    recorder: AbstractRecorder | None = None,
    *,
    events: bool = False,
    held: int = 1,
    allowed: int | None = None,
) -> Iterator[list[Part]]:
    """Paths from the index `first` on, in order, as lists with a part from each device.

    Every host of the mesh must take them all. A list is emptied when the next is asked for, and
    the next is faster if none of its parts is still held. The caller keeps `held` paths in memory.
    A path may have `allowed` events whatever its pace.
    """
    horizon, end, share = float(plan.tables.bounds[-1]), first + count, -(-count // mesh.size)
    # JAX cannot put a typed key on the devices of other hosts.
    shared = replicate((plan.tables, seed_of(plan.key), recorder), mesh)
    kind = state_bits(plan.structure.sizes).dtype
    # A path's events have a limit, so that one that would never end is noticed.
    limit, overrun = _LONG_PATH if share <= 2 * _FEW_LANES else _TELLING_COUNT, _Overrun()
    longest, rounds, used = 0, 1, []
    ahead = np.zeros(0, int)  # the events of the next paths, where a batch had no room for them
    while first < end:
        shape, rows, path_rows = batch_shape(plan, recorder, share, longest, events), 0, 0
        each = min(rounds * shape.lanes, shape.paths, -(-(end - first) // mesh.size))
        if events:
            rows, each, path_rows = batch_room(shape, each, longest, ahead, mesh.size)
        edges = np.minimum(first + each * np.arange(mesh.size + 1), end)
        sizes = np.diff(edges).astype(np.int32)
        alike = (np.full(mesh.size, number, np.int32) for number in (limit, path_rows))
        own = edges[:-1].astype(np.uint32), sizes, *alike
        if events and not is_accelerator() and (not used or used[0].shape[1] != rows):
            used = [_blank(mesh, rows, dtype) for dtype in (plan.tables.bounds.dtype, kind, kind)]
        results = _kernel(mesh, shape, rows, kind)(used, own, *shared)
        parts, used = _parts(results, sizes, ROW * path_rows), used and results[0].events
        del results
        most = max(int(part.effort.longest) for part in parts)
        if most > limit:
            reached = min(float(part.effort.reached) for part in parts)
            earlier, overrun = overrun, _Overrun(limit, reached, edges[-1])
            limit, expected = _raised(overrun, earlier, horizon, held, allowed or 0)
            longest, rounds = max(most, expected), 1
            continue
        longest = longest if ahead.size else most
        steps = shape.steps * max(1, *(int(part.effort.blocks) for part in parts))
        rounds = max(_FEWEST_ROUNDS, _BATCH_STEPS * -(-each // shape.lanes) // steps)
        if events and most > ROW * path_rows:
            ahead = np.hstack([np.asarray(p.written.counts)[0, : p.paths] for p in parts])
        else:
            ahead, first = ahead[edges[-1] - first :], int(edges[-1])
            yield parts
        parts.clear()


def _blank(mesh: Mesh, rows: int, dtype: Any) -> jax.Array:
    """For each batch to write over the last, since a CPU is slow to hand out fresh memory."""
    shape, split = (mesh.size, rows, ROW), NamedSharding(mesh, PartitionSpec(*mesh.axis_names))
    return jax.make_array_from_callback(shape, split, np.empty(shape, dtype).__getitem__)


def _parts(results: tuple[Any, Any, Effort], sizes: np.ndarray, width: int) -> list[Part]:
    written = by_device(results[0]) or [None] * len(sizes)
    if not is_accelerator():  # a view keeps JAX from writing over what a caller still holds
        written = jax.tree.map(np.asarray, written)
    sums = jax.tree.map(lambda x: np.asarray(x, np.float64), results[1:])
    rows = (jax.tree.map(operator.itemgetter(i), sums) for i in range(len(sizes)))
    parts = zip(sizes.tolist(), rows, written, strict=True)
    return [Part(size, effort, sums, own, width) for size, (sums, effort), own in parts if size]


def _raised(
    now: _Overrun, before: _Overrun, horizon: float, held: int, allowed: int
) -> tuple[int, int]:
    """The next limit to try, and the events to expect. Too many are refused."""
    # On the same paths, the pace since the last overrun shows a clock that has all but stopped.
    before = before if now.end <= before.end and before.events >= _TELLING_COUNT else _Overrun()
    pace = (now.events - before.events) / max(now.reached - before.reached, 1e-290)
    needed = now.events + int(min(pace * (horizon - now.reached), 1e30))
    expected = needed if now.events >= max(_TELLING_COUNT, allowed) else now.events
    about = f"about {format_count(expected)} events"
    advice = "if the pace will drop, give a `max_events` that is enough"
    if expected >= MOST_EVENTS:
        raise TooLargeError(
            f"at the pace of its first {now.events:,} events, a path would have {about}, and the "
            f"limit is {MOST_EVENTS:,}; shorten the horizon or, {advice}"
        )
    advice = f"{STREAM_INSTEAD}; or, {advice}" if held > 1 else advice
    require_memory(EVENT_BYTES * held * expected, f"room for {held:,} × {about}", advice)
    # A pace is trusted once it has been checked.
    events = max(8 * now.events, 2 * expected * bool(before.events))
    return min(events, MOST_EVENTS), expected


def batch_shape(
    plan: Simulation,
    recorder: AbstractRecorder | None,
    paths: int,
    longest: int,
    events: bool = False,
) -> Shape:
    """One of only a few, each compiled once."""
    _, lanes, steps = shape_for(plan.tables, (recorder,) if recorder else (), 2**30)
    while lanes > 8 * max(paths, 256):  # an accelerator, with little to do
        lanes //= 8
    if longest > _LONG_PATH:  # then it pays to compile for the few that a batch can take
        paths = min(paths, _most_events() // longest) if events else paths
        while lanes >= 8 * _FEW_LANES and lanes > 4 * paths:
            lanes //= 8
    variables = len(plan.tables.initial.sizes)
    # Devices wait for one another after each batch, so a long run of sums takes larger ones.
    states = _LANE_STATES * (4 if paths >= _LONG_RUN and not events else 1)
    rounds = min(states, _BATCH_STATES // lanes) // variables
    return Shape(lanes * max(rounds, 2 * _FEWEST_ROUNDS), lanes, steps)


def _most_events() -> int:
    return min(settings().batch_events[1], memory_limit() // 4 // EVENT_BYTES)


def batch_room(
    shape: Shape, paths: int, longest: int, ahead: np.ndarray, devices: int
) -> tuple[int, int, int]:
    """The rows of a batch, the paths that it takes, and the rows of each."""
    least, most = settings().batch_events[0], _most_events()
    rows = rows_for(min(max(least * shape.lanes, _FEWEST_EVENTS), most)) or 1
    path_rows = rows_for(int(ahead.max() if ahead.size else longest * 9 // 8) + 1)
    wanted = min(paths, 2 * shape.lanes) * path_rows
    while rows < wanted and 4 * rows * ROW <= most:
        rows *= 4
    if ahead.size:
        needs = rows_for(np.maximum.accumulate(ahead) + 1)
        needs = needs[np.minimum(np.arange(devices, len(ahead) + devices, devices), len(ahead)) - 1]
        paths = max(1, min(paths, np.sum(needs * np.arange(1, len(needs) + 1) <= rows)))
        path_rows = int(needs[paths - 1])
    elif not longest:
        path_rows = max(1, rows // paths)
    rows = padded_length(path_rows, rows, 4)
    require_memory(EVENT_BYTES * ROW * rows, f"room for {rows * ROW:,} events")
    most = rows // path_rows  # in whole rounds, since a part of one takes as long
    return rows, min(paths, most - most % shape.lanes or most), path_rows


def draw_part(
    shape: Shape,
    rows: int,
    kind: np.dtype,
    own: Any,
    tables: Tables,
    seed: jax.Array,
    recorder: Any,
) -> tuple[Written | None, Any, Effort]:
    """One device's share of a batch. It writes the events if it has rows for them."""
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")
    first, wanted, limit, path_rows = (x[0] for x in own)
    recorders = (EventWriter(rows, kind, path_rows),) * bool(rows) + (recorder,) * bool(recorder)
    found, effort = draw_batch(tables, key, first, wanted, limit, shape, recorders)
    found = found[0] if rows else None, found[-1] if recorder else None, effort
    return jax.tree.map(lambda x: x[None], found)


@functools.lru_cache(maxsize=64)
def _kernel(mesh: Mesh, shape: Shape, rows: int, kind: np.dtype) -> Any:
    def draw_paths(_used: Any, own: Any, *shared: Any) -> tuple[Written | None, Any, Effort]:
        return sharded(functools.partial(draw_part, shape, rows, kind), mesh)(own, *shared)

    return kernel(wide_vectors=True, few_loops=True, donate_argnums=0, keep_unused=True)(draw_paths)
