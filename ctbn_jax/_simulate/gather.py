"""Putting a stream of batches together as one `Paths`, on the host."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._data.paths import Paths
from .._data.replay import Record
from .._model.variable import Variable
from .._numerics.memory import require_memory
from .log import STEPS, path_rows
from .stream import EVENT_BYTES, STREAM_INSTEAD

_PADDING = {"times": np.inf, "movers": -1, "states": -1}
_CHUNK_EVENTS = 2**21


def gather(variables: tuple[Variable, ...], records: Iterator[Record], count: int) -> Paths:
    """The arrays are NumPy's, because it asks for huge pages, which are much faster to fill."""
    early = list(itertools.islice(records, 2))
    counts, sample = np.concatenate([record.num_events for record in early]), early[0]
    # With an exponential tail, the longest path grows as the logarithm of their number.
    width = _width(counts, math.log(count + 1) / math.log(len(counts) + 1))
    events = _allocate(sample, count, width)
    initial = _empty((count, len(variables)), np.int32)
    num_events, done = _empty((count,), np.int32), 0
    for record in itertools.chain(early, records):
        if record.num_events.max() > width:
            narrow, width = width, _width(record.num_events, 1.1)
            old, events = events, _allocate(sample, count, width)
            for name, padding in _PADDING.items():
                events[name][:done, :narrow] = old.pop(name)[:done]
                events[name][:done, narrow:] = padding
        own = slice(done, done + record.paths)
        rows = path_rows(record.first_rows[: record.paths], record.num_events, record.stride, width)
        rows = rows.ravel().astype(np.intp)
        for name, array in events.items():
            getattr(record, name).take(rows, 0, array[own].reshape(-1, STEPS), mode="wrap")
        initial[own], num_events[own] = record.initial[: record.paths], record.num_events
        done = own.stop
    arrays: Any = {"initial": initial, "num_events": num_events, "complete": np.ones(count, bool)}
    return Paths(variables, horizon=sample.horizon, **arrays, **events)


def in_chunks(variables: tuple[Variable, ...], record: Record) -> Iterator[Paths]:
    """One batch as several `Paths`, so that one long path does not widen all the others."""
    size = max(1, _CHUNK_EVENTS // (int(record.num_events.max()) + STEPS))
    for start in range(0, record.paths, size):
        own = {
            name: getattr(record, name)[start : start + size]
            for name in ("initial", "first_rows", "num_events")
        }
        count = len(own["num_events"])
        yield gather(variables, iter([record._replace(paths=count, **own)]), count)


def _width(counts: np.ndarray, stretch: float) -> int:
    """Room for counts that stray this much further above their mean.

    It is one of eight in each doubling, so that what reads the paths seldom recompiles.
    """
    width = int(counts.max() + (stretch - 1) * (counts.max() - counts.mean()))
    step = max(STEPS, 1 << width.bit_length() >> 4)
    return max(1, -(-width // step)) * step


def _allocate(sample: Record, count: int, width: int) -> dict[str, Any]:
    what = f"room for {count:,} × {width:,} events"
    require_memory(count * width * EVENT_BYTES, what, STREAM_INSTEAD)
    return {name: _empty((count, width), getattr(sample, name).dtype) for name in _PADDING}


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
