"""`ctbn fit` against R's msm on stretched copies of the heart transplant data.

Both are timed as whole processes: start-up, reading, compilation and standard errors included.
"""

import csv
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Measurement, Report, Target, require_agreement

_MSM = """
arguments <- commandArgs(TRUE)
rates <- matrix(as.numeric(arguments[-(1:2)]), 4, byrow = TRUE)
fit <- msm::msm(state ~ time, subject = id, data = read.csv(arguments[1]), qmatrix = rates,
                deathexact = 4, control = list(fnscale = as.numeric(arguments[2]), maxit = 1000))
stopifnot(fit$opt$convergence == 0)
found <- msm::qmatrix.msm(fit)
cat(sprintf("%.12g", c(t(found$estimates)[t(rates) > 0], t(found$SE)[t(rates) > 0])))
"""


def run(settings: dict[str, Any], out: Path) -> Report:
    report, cav = Report(), Path(settings["cav"])
    if missing := _missing(cav):
        print(f"fit: skipped, since {missing}", file=sys.stderr)
        return report
    with tempfile.TemporaryDirectory() as name:
        folder, copies = Path(name), settings["copies"]
        one, many = (_write_copies(cav, folder, n, settings["stretch"]) for n in (1, copies))
        (script := folder / "fit.R").write_text(_MSM)
        variable = {"states": [1, 2, 3, 4], "intensities": settings["rates"]}
        model = folder / "cav.json"
        model.write_text(json.dumps({"format": "ctbn/1", "variables": {"state": variable}}))

        def msm(data: Path, fnscale: float) -> Measurement | None:
            return _process(["Rscript", script, data, fnscale, *np.ravel(settings["rates"])])

        flags = ["--observed", "panel", "--exact-entry", "state=4", "--json"]
        command = [sys.executable, "-m", "ctbn_jax", "fit", model, *flags]
        cache = {"CTBN_CACHE": str(folder / "cache")}
        cold, warm = (_process([*command, many], **cache) for _ in range(2))
        small = _process([*command, one], CTBN_CACHE="")
        if not (cold and warm and small):
            raise SystemExit("fit: ctbn fit failed")
        tried = {scale: msm(one, scale) for scale in settings["fnscales"]}
        seconds = {scale: result.first for scale, result in tried.items() if result}
        print(f"msm's seconds on one copy, by fnscale: {seconds}", file=sys.stderr)
        scales = [copies * scale for scale in sorted(seconds, key=seconds.__getitem__)]
        runs = ((scale, msm(many, scale)) for scale in scales)  # with some, it overflows
        fnscale, theirs = next((run for run in runs if run[1]), (None, None))
    if not theirs:
        raise SystemExit("fit: msm failed")
    rates = json.loads(cold.value)["rates"]
    ours = np.array([rate[key] for key in ("estimate", "se") for rate in rates])
    require_agreement("fit", ours / np.array(theirs.value.split(), float), 1, 0.01)
    report.measurements["ctbn fit"] = Measurement(
        cold.first, warm.first, cold.peak, cold.cores, None
    )
    report.measurements[f"msm, fnscale {fnscale}"] = theirs
    speedup = theirs.first / cold.first
    report.targets.append(Target("msm / ctbn fit, compiling", speedup, settings["speedup"]))
    report.measurements["one copy: ctbn fit"] = small
    report.measurements["one copy: msm"] = min(filter(None, tried.values()), key=lambda m: m.first)
    ratio = small.first / min(seconds.values())
    report.targets.append(Target("one copy: ctbn fit / msm", ratio, at_most=settings["one_copy"]))
    return report


def _missing(cav: Path) -> str | None:
    if not cav.is_file():
        return f"{cav} is not there; the setting `cav` gives its path"
    probe = ["Rscript", "-e", "library(msm)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return "R with the package msm is not installed"
    return None


def _write_copies(cav: Path, folder: Path, copies: int, stretch: float) -> Path:
    with open(cav, newline="") as file:
        rows = list(csv.DictReader(file))
    lines = (
        f"{copy * 10**6 + int(row['PTNUM'])},"
        f"{float(row['years']) * (1 + copy * stretch)},{row['state']}\n"
        for copy in range(copies)
        for row in rows
    )
    (path := folder / f"{copies}.csv").write_text("id,time,state\n" + "".join(lines))
    return path


def _process(command: list[Any], **settings: str) -> Measurement | None:
    """One run, with its output as the value; None if it fails."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, env=environment | settings
    ) as child:
        output = child.stdout.read()  # pyright: ignore[reportOptionalMemberAccess]
        _, status, usage = os.wait4(child.pid, 0)
    seconds, cores = time.perf_counter() - start, len(os.sched_getaffinity(0))
    return None if status else Measurement(seconds, seconds, usage.ru_maxrss / 1e6, cores, output)
