"""Run each main job on the GPU and on the CPU, in both precisions; compare answers and times.

With no GPU, the jobs run small, and a CPU with an accelerator's settings stands in for it.
"""

import argparse
import json
import math
import os
import sys
import time
from pathlib import Path
from typing import Any

import jax

from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from experiments.gpu.jobs import difference, measure
from experiments.gpu.workers import Worker, WorkerError
from experiments.settings import ROOT, read_settings

_PRECISIONS = ("float32", "float64")
_COLUMNS = {
    "job": "job",
    "precision": "precision",
    "compile": "compile (s)",
    "warm": "warm (s)",
    "cpu_compile": "CPU compile (s)",
    "cpu_warm": "CPU warm (s)",
    "speedup": "CPU ÷ GPU",
    "difference": "difference",
    "repeatable": "same bits",
    "verdict": "",
}
Row = dict[str, Any]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help="default: all")
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / "gpu" / "check.yaml")
    parser.add_argument("--out", type=Path, default=Path("results"), help="default: results")
    arguments = parser.parse_args()
    settings = read_settings(arguments.config)
    if unknown := set(arguments.jobs) - set(settings["jobs"]):
        parser.error(
            f"no job {', '.join(sorted(unknown))}; choose from {', '.join(settings['jobs'])}"
        )
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    start, cores = time.monotonic(), len(os.sched_getaffinity(0))
    gpu = None if jax.default_backend() == "cpu" else jax.devices()[0].device_kind
    report: Row = {"jax": jax.__version__, "gpu": gpu, "cores": cores, "jobs": []}
    names, together = arguments.jobs or list(settings["jobs"]), max(1, cores // settings["cores"])
    for first in range(0, len(names), together):
        wave = names[first : first + together]
        print(f"running {', '.join(wave)}", file=sys.stderr, flush=True)
        report["jobs"] += _run_together(wave, settings, bool(gpu), start + settings["most_seconds"])
        report["seconds"] = round(time.monotonic() - start)
        write_text(arguments.out / "gpu.json", json.dumps(report, indent=1) + "\n")
    device = gpu or "no GPU, so small jobs on the CPU with an accelerator's settings,"
    print(f"\nJAX {jax.__version__}: {device} against {cores} cores, in {report['seconds']} s\n")
    cells = [[row.get(key) for key in _COLUMNS] for row in report["jobs"]]
    print_table(
        list(_COLUMNS.values()),
        [[("no", "yes")[c] if isinstance(c, bool) else c for c in row] for row in cells],
    )
    sys.exit(any(row["verdict"] != "ok" for row in report["jobs"]))


def _run_together(names: list[str], settings: Row, has_gpu: bool, end: float) -> list[Row]:
    """They compile side by side, and then each is timed while the others wait."""
    workers, limits, outcomes = {}, {}, {}
    for name in names:
        job = dict(settings["jobs"][name])
        small, limits[name] = job.pop("small", {}), job.pop("seconds", settings["seconds"])
        for precision in _PRECISIONS:
            for side in ("gpu", "cpu"):
                place = "stand-in" if side == "gpu" and not has_gpu else side
                own = job if has_gpu else job | small
                worker = Worker(measure, own, precision, place, settings["repeats"])
                workers[name, precision, side] = worker.request()
    start = time.monotonic()
    for timed in (False, True):
        for key in [key for key in workers if not isinstance(outcomes.get(key), WorkerError)]:
            deadline = min((time.monotonic() if timed else start) + limits[key[0]], end)
            try:
                outcomes[key] = (workers[key].request() if timed else workers[key]).result(deadline)
            except WorkerError as error:
                outcomes[key] = WorkerError(f"on the {key[2].upper()}: {error}")
    for worker in workers.values():
        worker.stop()
    return [
        {"job": name, "precision": precision}
        | _compare(outcomes[name, precision, "gpu"], outcomes[name, precision, "cpu"], allowed)
        for name in names
        for precision in _PRECISIONS
        for allowed in [(settings["tolerance"][precision], settings["standard_errors"])]
    ]


def _compare(gpu: Any, cpu: Any, allowed: tuple[float, float]) -> Row:
    if failures := [str(side) for side in (gpu, cpu) if isinstance(side, WorkerError)]:
        return {"verdict": f"FAILED {'; '.join(failures)}"}
    gap, sampled = difference(gpu.found, cpu.found), gpu.found.errors is not None
    figures = {
        "compile": gpu.compile,
        "warm": gpu.warm,
        "cpu_compile": cpu.compile,
        "cpu_warm": cpu.warm,
        "speedup": cpu.warm / gpu.warm,
        "difference": gap,
    }
    return {
        **{key: float(f"{x:.3g}") if math.isfinite(x) else None for key, x in figures.items()},
        "difference_in": "standard errors" if sampled else "relative",
        "repeatable": gpu.repeatable,
        "verdict": "ok" if gap <= allowed[sampled] else "FAILED: the answers differ",
    }


if __name__ == "__main__":
    main()
