"""Putting a stream of batches together as one `Paths`."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .._data.paths import Paths
from .._numerics.memory import require_memory
from .stream import EVENT_BYTES, Part, likely_width

_EVENTS = {"times": np.inf, "movers": -1, "states": -1}
_ENOUGH_TO_JUDGE = 2**20  # events


def gather(parts: Iterator[Part], count: int) -> Paths:
    """The arrays are NumPy's until the end: it asks for huge pages, which are faster to fill."""
    early, seen = [], 0
    for part in parts:
        early.append(part)
        if (seen := seen + part.paths.times.size) >= _ENOUGH_TO_JUDGE:
            break
    counts, sample = np.concatenate([part.counts for part in early]), early[0].paths
    stretch = math.log(count + 1) / math.log(len(counts) + 1)
    width = _rounded(likely_width(counts, stretch) if len(counts) < count else counts.max())
    events = _allocate(sample, count, width)
    initial = _empty((count, len(sample.variables)), np.int32)
    num_events, done = _empty((count,), np.int32), 0
    for part in itertools.chain(early, parts):
        rows = slice(done, done + len(part.counts))
        if part.counts.max() > width:
            width = _rounded(likely_width(part.counts, 1.1))
            old, events = events, _allocate(sample, count, width)
            for name in _EVENTS:
                _copy(events[name][:done], old.pop(name)[:done], name)
        for name in _EVENTS:
            _copy(events[name][rows], getattr(part.paths, name), name)
        initial[rows], num_events[rows], done = part.paths.initial, part.counts, rows.stop
    arrays = {"initial": initial, "num_events": num_events, "complete": np.ones(count, bool)}
    return jax.device_put(Paths(sample.variables, horizon=sample.horizon, **arrays, **events))


def _rounded(width: int) -> int:
    """One of four widths in each doubling, so that what reads the paths seldom recompiles."""
    step = max(8, 1 << int(width).bit_length() >> 3)
    return max(1, -(-int(width) // step)) * step


def _allocate(sample: Paths, count: int, width: int) -> dict[str, Any]:
    require_memory(
        count * width * EVENT_BYTES,
        f"room for {count:,} × {width:,} events",
        "simulate_statistics and `ctbn simulate` do not keep the paths in memory",
    )
    return {name: _empty((count, width), getattr(sample, name).dtype) for name in _EVENTS}


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _copy(target: np.ndarray, source: np.ndarray, name: str) -> None:
    shared = min(target.shape[1], source.shape[1])
    target[:, :shared], target[:, shared:] = source[:, :shared], _EVENTS[name]
