"""Putting a stream of batches together as one `Paths`, which never leaves an accelerator."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.paths import Paths
from .._jax.backend import is_accelerator
from .._jax.memory import require_memory
from .recorders import PADDING, ROW, Written
from .stream import EVENT_BYTES, STREAM_INSTEAD, Part, Simulation


def gather(plan: Simulation, batches: Iterator[list[Part]], count: int) -> Paths:
    early = [part for parts in itertools.islice(batches, 2) for part in parts]
    # With an exponential tail, the longest path grows as the logarithm of their number.
    width = _width(early, math.log(count + 1) / math.log(sum(own.paths for own in early) + 1))
    _require_room(count, width)
    store = (_DeviceStore if is_accelerator() else _HostStore)(plan, count, width, early[0])
    # One thread for each device's part; NumPy copies without the lock.
    with ThreadPoolExecutor() as threads:
        store.add(early, threads.map)
        early.clear()
        for parts in batches:
            if max(part.effort.longest for part in parts) > width:
                _require_room(count, width := _width(parts, 1.1))
                store.widen(width)
            store.add(parts, threads.map if parts[1:] else map)
    return _as_paths(plan, store.whole)


def on_host(plan: Simulation, part: Part) -> Paths:
    """One part, with NumPy arrays that are no wider than it needs."""
    sizes = part.paths, part.width, _width([part], 1), len(plan.structure.sizes)
    trim = jax.jit(_trimmed, static_argnums=(1, 2, 3, 4)) if is_accelerator() else _trimmed
    return _as_paths(plan, jax.device_get(trim(part.written, *sizes)))


def _as_paths(plan: Simulation, whole: Written) -> Paths:
    complete = np.ones(len(whole.counts), bool)
    rest: Any = whole.initial, *whole.events, whole.counts, complete, plan.tables.bounds[-1]
    return Paths(plan.structure.variables, *rest)


def _trimmed(own: Written, paths: int, room: int, width: int, variables: int) -> Written:
    """With a row for each path, of at most this width."""
    events = [rows[0, : paths * room // ROW].reshape(paths, room)[:, :width] for rows in own.events]
    initial = own.initial[0, :paths, :variables].astype(np.int32)
    return Written(initial, events, own.counts[0, :paths])


def _require_room(count: int, width: int) -> None:
    what = f"room for {count:,} × {width:,} events"
    require_memory(count * width * EVENT_BYTES, what, STREAM_INSTEAD)


def _blank(new: Any, plan: Simulation, count: int, width: int, sample: Part) -> Written:
    events = [new((count, width), rows.dtype) for rows in sample.written.events]
    return Written(
        new((count, len(plan.structure.sizes)), np.int32), events, new((count,), np.int32)
    )


class _HostStore:
    """The arrays are NumPy's, because it asks for huge pages, which are much faster to fill."""

    def __init__(self, plan: Simulation, count: int, width: int, sample: Part) -> None:
        self.whole: Any = _blank(_empty, plan, count, width, sample)
        self.done = 0

    def widen(self, width: int) -> None:
        for place, padding in enumerate(PADDING):
            old = self.whole.events[place]
            new = self.whole.events[place] = _empty((len(old), width), old.dtype)
            _copy_rows(new[: self.done], old[: self.done], padding)

    def add(self, parts: list[Part], each: Callable[..., Iterable[None]]) -> None:
        starts = self.done + np.cumsum([0, *(part.paths for part in parts)])
        list(each(self._copy, parts, starts))
        self.done = starts[-1]

    def _copy(self, part: Part, start: int) -> None:
        (initial, events, counts), own = self.whole, slice(start, start + part.paths)
        new = _trimmed(part.written, part.paths, part.width, events[0].shape[1], initial.shape[1])
        initial[own], counts[own] = new.initial, new.counts
        for whole, rows, padding in zip(events, new.events, PADDING, strict=True):
            _copy_rows(whole[own], rows, padding)


def _copy_rows(wide: np.ndarray, narrow: Any, padding: Any) -> None:
    wide[:, : narrow.shape[1]], wide[:, narrow.shape[1] :] = narrow, padding


class _DeviceStore:
    """On the device of the first part. The sizes of a part are data, so a copy compiles once."""

    def __init__(self, plan: Simulation, count: int, width: int, sample: Part) -> None:
        self.done, self.place = 0, sample.written.counts.sharding
        self.whole = _blank(functools.partial(jnp.zeros, device=self.place), plan, count, 0, sample)
        self.widen(width)

    def widen(self, width: int) -> None:
        self.whole = self.whole._replace(events=_widened(self.whole.events, width))

    def add(self, parts: list[Part], _: Any) -> None:
        for part in parts:
            sizes = np.array([self.done, part.paths, part.width // ROW], np.int32)
            self.whole = _copied(self.whole, jax.device_put(part.written, self.place), sizes)
            self.done += part.paths


@functools.partial(jax.jit, static_argnums=1)
def _widened(events: list[Array], width: int) -> list[Array]:
    spare, pairs = ((0, 0), (0, width - events[0].shape[1])), zip(events, PADDING, strict=True)
    return [jnp.pad(rows, spare, constant_values=padding) for rows, padding in pairs]


@functools.partial(jax.jit, donate_argnums=0)
def _copied(whole: Written, part: Written, sizes: Array) -> Written:
    (start, paths, path_rows), part = sizes, jax.tree.map(lambda array: array[0], part)
    path = jnp.arange(len(part.counts), dtype=jnp.int32)
    owners, row = jnp.divmod(jnp.arange(len(part.events[0]), dtype=jnp.int32), path_rows)
    path, owners = (jnp.where(x < paths, start + x, len(whole.counts)) for x in (path, owners))

    def put(old: Array, new: Array) -> Array:
        rows = old.reshape(len(old), -1, ROW)
        return rows.at[owners, row].set(new, mode="drop").reshape(old.shape)

    initial = part.initial[:, : whole.initial.shape[1]].astype(jnp.int32)
    return Written(
        whole.initial.at[path].set(initial, mode="drop"),
        [*map(put, whole.events, part.events)],
        whole.counts.at[path].set(part.counts, mode="drop"),
    )


def _width(parts: list[Part], stretch: float) -> int:
    """Room for counts of events that stray this much further above their mean.

    It is one of eight in each doubling, so that what reads the paths seldom recompiles.
    """
    longest = max(part.effort.longest for part in parts)
    mean = sum(part.effort.events for part in parts) / sum(part.paths for part in parts)
    width = int(longest + (stretch - 1) * max(longest - mean, 0))
    step = max(ROW, 1 << width.bit_length() >> 4)
    return max(1, -(-width // step)) * step


def _empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
