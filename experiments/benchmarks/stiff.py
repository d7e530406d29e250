"""A large stiff network: the engine that `Exact()` picks, against uniformization."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ctbn_jax as ctbn
from experiments import networks
from experiments.benchmarks.harness import Report, Target


def prepare(settings: dict[str, Any], engine: Any) -> Callable[[], Any]:
    net = ctbn.from_dict(
        networks.random_network([2] * settings["variables"], span=settings["rates"])
    )
    method = ctbn.Exact(engine, max_steps=None if engine == "auto" else 10**9)
    return lambda: ctbn.infer(net, settings["time"], method=method).joint(*net.variables)


def run(settings: dict[str, Any], out: Path) -> Report:
    report, cores = Report(), settings["cores"]
    chosen = report.measure("Exact()", prepare, settings, "auto", cores=cores, repeats=1)
    slow = report.measure(
        "uniformization", prepare, settings, "matrix-free", cores=cores, repeats=0
    )
    report.targets += [
        Target(
            "absolute error, summed over the joint states",
            np.abs(chosen.value - slow.value).sum(),
            at_most=1e-6,
        ),
        Target("times faster than uniformization", slow.warm / chosen.warm, at_least=20),
    ]
    return report
