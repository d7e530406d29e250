"""Compile the main kernels for an H100, with no card, and fail if one cannot or takes too long."""

import argparse
import os
import signal
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax

from experiments.gpu import h100
from experiments.gpu.kernels import KERNELS, network
from experiments.gpu.workers import Worker, WorkerError
from experiments.settings import ROOT, read_settings

_PATIENCE = 10  # seconds on the clock for each on the processor, in case a worker only waits


class Case(NamedTuple):
    kernel: str
    network: str
    precision: str


def cases_of(settings: dict[str, Any]) -> list[Case]:
    return [
        Case(kernel, name, precision)
        for group in settings["groups"]
        for kernel in group["kernels"]
        for name in group["networks"]
        for precision in group.get("precisions", ["float64"])
    ]


def check(case: Case, most_seconds: float) -> tuple[bool, str]:
    """Whether it compiles within this many seconds of processor time, and a line that says so."""
    worker, label = Worker(_compile, case, most_seconds), "{:20} {:22} {}".format(*case)
    try:
        seconds, size = worker.request().result(time.monotonic() + 60 + _PATIENCE * most_seconds)
    except WorkerError as error:
        stalled = str(error) == signal.strsignal(signal.SIGPROF)
        return False, f"{label}  FAILED: {f'over {most_seconds:g} s' if stalled else error}"
    worker.stop()
    passed = seconds <= most_seconds
    return passed, f"{label} {seconds:6.1f} s {size / 2**30:6.2f} GiB" + "  FAILED" * (not passed)


def _compile(case: Case, most_seconds: float) -> Iterator[tuple[float, int]]:
    """The compiler's processor time, and the bytes that the kernel would take on the card."""
    h100.start()
    jax.config.update("jax_enable_x64", case.precision == "float64")
    lowered = h100.lower(*KERNELS[case.kernel](network(case.network)))
    if "callback" in lowered.as_text():
        raise RuntimeError("the kernel calls back to the host")
    before = sum(os.times()[:4])
    signal.setitimer(signal.ITIMER_PROF, most_seconds)  # XLA cannot be interrupted, so this kills
    memory: Any = lowered.compile().memory_analysis()
    signal.setitimer(signal.ITIMER_PROF, 0)
    yield sum(os.times()[:4]) - before, memory.temp_size_in_bytes + memory.output_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu.compile", description=__doc__)
    parser.add_argument("kernels", nargs="*", metavar="KERNEL", help="default: all in the config")
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / "gpu" / "gate.yaml")
    arguments = parser.parse_args()
    if missing := h100.missing_tool():
        sys.exit(f"this needs {missing}")
    settings = read_settings(arguments.config)
    cases = cases_of(settings)
    if unknown := set(arguments.kernels) - {case.kernel for case in cases}:
        parser.error(f"{arguments.config} has no kernel {', '.join(sorted(unknown))}")
    cases = [case for case in cases if case.kernel in (arguments.kernels or [case.kernel])]
    failures = 0
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as threads:
        for passed, line in threads.map(lambda case: check(case, settings["most_seconds"]), cases):
            print(line, flush=True)
            failures += not passed
    print(f"JAX {jax.__version__}: {len(cases) - failures} of {len(cases)} kernels compile in time")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
