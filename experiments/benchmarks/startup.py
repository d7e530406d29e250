"""The README's query as a whole process, against one that only starts JAX and Equinox."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.benchmarks.harness import Report, Target

BARE = "import jax, equinox; jax.numpy.add(1.0, 2.0).block_until_ready()"


def process(arguments: list[str], cache: str) -> Callable[[], Any]:
    environment = {**os.environ, "CTBN_CACHE": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    return lambda: (
        subprocess.run(command, env=environment, capture_output=True, check=True).returncode
    )


def run(settings: dict[str, Any], out: Path) -> Report:
    report, options = Report(), {"cores": settings["cores"], "repeats": settings["repeats"]}
    with tempfile.TemporaryDirectory() as cache:
        bare = report.measure("JAX and Equinox alone", process, ["-c", BARE], cache, **options)
        query = report.measure(
            "the query", process, ["-m", "ctbn_jax", *settings["command"].split()], cache, **options
        )
    report.targets.append(
        Target("the query's time over theirs", query.warm / bare.warm, at_most=1.5)
    )
    return report
