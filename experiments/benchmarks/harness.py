"""Measuring one contender at a time, each in a fresh process on a stated number of cores."""

import dataclasses
import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

Prepare = Callable[..., Callable[[], Any]]
"""A module-level function that does the untimed set-up and returns the work to time."""


@dataclasses.dataclass(frozen=True)
class Measurement:
    first: float
    """Seconds for the first call, compilation included."""
    warm: float
    """Seconds for the fastest later call."""
    peak: float
    """The process's peak resident memory, in GB."""
    cores: int
    value: Any
    """What the work returned, as NumPy arrays, for checking that the answers agree."""

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0)


@dataclasses.dataclass
class Later:
    """An answer that is put in a form for comparing when it is fetched: after the timing."""

    convert: Callable[[], Any]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.asarray(self.convert(), float)


@dataclasses.dataclass(frozen=True)
class Target:
    name: str
    measured: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least or -np.inf) <= self.measured <= (self.at_most or np.inf)


@dataclasses.dataclass
class Report:
    """What a suite's `run(settings, out)` returns."""

    measurements: dict[str, Measurement] = dataclasses.field(default_factory=dict)
    targets: list[Target] = dataclasses.field(default_factory=list)

    def measure(
        self, name: str, prepare: Prepare, *arguments: Any, cores: int, repeats: int = 3
    ) -> Measurement:
        """Time `prepare(*arguments)()` in float64. With no repeats, the one call counts as warm."""
        print(f"measuring {name}", file=sys.stderr, flush=True)
        everyone = os.sched_getaffinity(0)
        # The child sizes its thread pools by this.
        os.sched_setaffinity(0, sorted(everyone)[:cores])
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                self.measurements[name] = pool.submit(_time, prepare, arguments, repeats).result()
        finally:
            os.sched_setaffinity(0, everyone)
        return self.measurements[name]


def require_agreement(name: str, ours: Any, theirs: Any, tolerance: float) -> None:
    """No time is reported for answers that differ."""
    difference = float(np.max(np.abs(np.asarray(ours) - np.asarray(theirs))))
    if not difference <= tolerance:
        raise SystemExit(f"{name}: the answers differ by {difference:.3g}, more than {tolerance:g}")


def _time(prepare: Prepare, arguments: tuple[Any, ...], repeats: int) -> Measurement:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    work, seconds, value = prepare(*arguments), [], None
    for _ in range(1 + repeats):
        del value
        start = time.perf_counter()
        value = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    cores = len(os.sched_getaffinity(0))
    return Measurement(
        seconds[0], min(seconds[1:] or seconds), _peak(), cores, jax.device_get(value)
    )


def _peak() -> float:
    # Unlike `ru_maxrss`, this does not count what the parent held when it started us.
    for line in Path("/proc/self/status").read_text().splitlines():
        if line.startswith("VmHWM"):
            return int(line.split()[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
