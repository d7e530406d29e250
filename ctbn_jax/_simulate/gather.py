"""Putting a stream of batches together as one `Paths`, on the host."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from .._data.paths import Paths
from .._data.replay import Events
from .._jax.memory import require_memory_on_both
from .._model.variable import Variable
from .log import STEPS, path_rows
from .stream import EVENT_BYTES, STREAM_INSTEAD, Part

_PADDING = {"times": np.inf, "movers": -1, "states": -1}
_CHUNK_EVENTS = 2**21


def gather(variables: tuple[Variable, ...], batches: Iterator[list[Part]], count: int) -> Paths:
    """`count` paths, with NumPy arrays."""
    early = [part.record for parts in itertools.islice(batches, 2) for part in parts]
    store = _Store(early, count)
    # One thread for each device's part; NumPy copies without the lock.
    with ThreadPoolExecutor() as threads:
        store.add(early, threads.map)
        early.clear()
        for parts in batches:
            store.add([part.record for part in parts], threads.map if parts[1:] else map)
    return store.paths(variables)


class _Store:
    """The arrays are NumPy's, because it asks for huge pages, which are much faster to fill."""

    def __init__(self, samples: list[Events], count: int) -> None:
        counts, sample = np.concatenate([record.num_events for record in samples]), samples[0]
        self.count, self.done, self.horizon = count, 0, sample.horizon
        self.types = {name: getattr(sample, name).dtype for name in _PADDING}
        # With an exponential tail, the longest path grows as the logarithm of their number.
        self._allocate(_width(counts, math.log(count + 1) / math.log(len(counts) + 1)))
        self.initial = _empty((count, sample.initial.shape[1]), np.int32)
        self.num_events = _empty((count,), np.int32)

    def add(self, records: list[Events], each: Callable[..., Iterable[None]] = map) -> None:
        counts = np.concatenate([record.num_events for record in records])
        if counts.max() > self.width:
            old, narrow = self.events, self.width
            self._allocate(_width(counts, 1.1))
            for name, padding in _PADDING.items():
                self.events[name][: self.done, :narrow] = old.pop(name)[: self.done]
                self.events[name][: self.done, narrow:] = padding
        starts = self.done + np.cumsum([0, *(record.paths for record in records)])
        list(each(self._copy, records, starts))
        self.done = starts[-1]

    def paths(self, variables: tuple[Variable, ...]) -> Paths:
        rest: Any = {"initial": self.initial, "num_events": self.num_events, **self.events}
        return Paths(
            variables, **rest | {"complete": np.ones(self.count, bool), "horizon": self.horizon}
        )

    def _allocate(self, width: int) -> None:
        what = f"room for {self.count:,} × {width:,} events"
        require_memory_on_both(self.count * width * EVENT_BYTES, what, STREAM_INSTEAD)
        self.width = width
        self.events = {name: _empty((self.count, width), kind) for name, kind in self.types.items()}

    def _copy(self, record: Events, start: int) -> None:
        count, own = record.paths, slice(start, start + record.paths)
        rows = path_rows(record.first_rows[:count], record.num_events, record.stride, self.width)
        rows = rows.ravel().astype(np.intp)
        for name, array in self.events.items():
            getattr(record, name).take(rows, 0, array[own].reshape(-1, STEPS), mode="wrap")
        self.initial[own], self.num_events[own] = record.initial[:count], record.num_events


def in_chunks(variables: tuple[Variable, ...], record: Events) -> Iterator[Paths]:
    """One batch as several `Paths`, so that one long path does not widen all the others."""
    size = max(1, _CHUNK_EVENTS // (int(record.num_events.max()) + STEPS))
    for start in range(0, record.paths, size):
        own = {
            name: getattr(record, name)[start : start + size]
            for name in ("initial", "first_rows", "num_events")
        }
        chunk = record._replace(paths=len(own["num_events"]), **own)
        store = _Store([chunk], chunk.paths)
        store.add([chunk])
        yield store.paths(variables)


def _width(counts: np.ndarray, stretch: float) -> int:
    """Room for counts that stray this much further above their mean.

    It is one of eight in each doubling, so that what reads the paths seldom recompiles.
    """
    width = int(counts.max() + (stretch - 1) * (counts.max() - counts.mean()))
    step = max(STEPS, 1 << width.bit_length() >> 4)
    return max(1, -(-width // step)) * step


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
