"""Compile the main kernels for an H100, with no card.

Fail if one cannot be compiled, takes too long, or breaks a limit on what it launches.
"""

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

from ctbn_jax._jax.backend import as_accelerator
from experiments.gpu import counts, h100
from experiments.gpu.kernels import KERNELS, network
from experiments.gpu.workers import Worker, WorkerError
from experiments.settings import ROOT, read_settings

_PATIENCE = 10  # seconds on the clock for each on the processor, in case a worker only waits


class Case(NamedTuple):
    kernel: str
    network: str
    precision: str
    limits: tuple[counts.Limit, ...] = ()


def cases_of(settings: dict[str, Any]) -> list[Case]:
    return [
        Case(kernel, name, precision, tuple(counts.Limit(**own) for own in group.get("limits", [])))
        for group in settings["groups"]
        for kernel in group["kernels"]
        for name in group["networks"]
        for precision in group.get("precisions", ["float64"])
    ]


def check(case: Case, most_seconds: float, outline: bool = False) -> tuple[bool, str]:
    """Whether it keeps its limits and this much processor time, and a line that says so."""
    worker, label = Worker(_compile, case, most_seconds), "{:20} {:22} {}".format(*case)
    try:
        deadline = time.monotonic() + 60 + _PATIENCE * most_seconds
        seconds, size, program = worker.request().result(deadline)
    except WorkerError as error:
        stalled = str(error) == signal.strsignal(signal.SIGPROF)
        return False, f"{label}  FAILED: {f'over {most_seconds:g} s' if stalled else error}"
    worker.stop()
    verdicts = [(seconds <= most_seconds, f"{label} {seconds:6.1f} s {size / 2**30:6.2f} GiB")]
    verdicts += [limit.check(program) for limit in case.limits]
    passed = all(holds for holds, _ in verdicts)
    line = "  ".join(text for _, text in verdicts) + "  FAILED" * (not passed)
    return passed, f"{line}\n{counts.outline(program, depth=1)}" if outline else line


def _compile(case: Case, most_seconds: float) -> Iterator[tuple[float, int, counts.Block]]:
    """The compiler's processor time, the kernel's bytes on the card, and what it launches."""
    h100.start()
    jax.config.update("jax_enable_x64", case.precision == "float64")
    with as_accelerator():  # data are laid out for their device
        lowered = h100.lower(*KERNELS[case.kernel](network(case.network)))
    if "callback" in lowered.as_text():
        raise RuntimeError("the kernel calls back to the host")
    before = sum(os.times()[:4])
    signal.setitimer(signal.ITIMER_PROF, most_seconds)  # XLA cannot be interrupted, so this kills
    compiled: Any = lowered.compile()
    signal.setitimer(signal.ITIMER_PROF, 0)
    seconds, memory = sum(os.times()[:4]) - before, compiled.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    yield seconds, size, counts.parse(compiled.as_text())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu.compile", description=__doc__)
    parser.add_argument("kernels", nargs="*", metavar="KERNEL", help="default: all in the config")
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / "gpu" / "gate.yaml")
    parser.add_argument("--outline", action="store_true", help="show what each loop launches")
    arguments = parser.parse_args()
    if missing := h100.missing_tool():
        sys.exit(f"this needs {missing}")
    settings = read_settings(arguments.config)
    cases = cases_of(settings)
    if unknown := set(arguments.kernels) - {case.kernel for case in cases}:
        parser.error(f"{arguments.config} has no kernel {', '.join(sorted(unknown))}")
    cases = [case for case in cases if case.kernel in (arguments.kernels or [case.kernel])]
    failures, options = 0, (settings["most_seconds"], arguments.outline)
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as threads:
        for passed, line in threads.map(lambda case: check(case, *options), cases):
            print(line, flush=True)
            failures += not passed
    print(f"JAX {jax.__version__}: {len(cases) - failures} of {len(cases)} kernels pass")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
