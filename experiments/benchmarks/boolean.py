"""Each node's probability at one time in published Boolean networks, against MaBoSS."""

import importlib
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Later, Report, Target, require_agreement


def _load(model: Path) -> ctbn.Network:
    with warnings.catch_warnings(action="ignore"):  # of MaBoSS's settings that have no effect
        return ctbn.load(model)


def ours(model: Path, time: float, paths: int) -> Callable[[], Any]:
    net, key = _load(model), jax.random.key(0)

    def work() -> Later:
        answer = jax.block_until_ready(ctbn.simulate_marginals(net, key, time, paths=paths))
        return Later(lambda: [answer.marginal(name)[1] for name in net.variables])

    return work


def maboss(model: Path, time: float, paths: int, module: str) -> Callable[[], Any]:
    names = list(_load(model).variables)
    settings = {"max_time": time, "sample_count": paths, "thread_count": 1, "discrete_time": 0}
    settings |= {"use_physrandgen": 0, "statdist_traj_count": 0, "display_traj": 0}
    settings |= {f"{name}.is_internal": 0 for name in names}
    config = model.with_suffix(".cfg").read_text("latin-1")
    config += "".join(f"\n{name} = {value};" for name, value in settings.items())
    theirs = importlib.import_module(module).MaBoSSSim(
        network_str=model.read_text("latin-1"), config_str=config
    )

    def work() -> Later:
        result = theirs.run(only_last_state=True)

        def shares() -> list[float]:
            found, _, nodes = result.get_last_nodes_probtraj()
            by_name = dict(zip(nodes, np.ravel(found), strict=True))
            return [by_name.get(name, 0) for name in names]

        return Later(shares)

    return work


def run(settings: dict[str, Any], out: Path) -> Report:
    report, how = Report(), {"cores": 1, "repeats": settings["repeats"]}
    for name, own in settings["models"].items():
        model, paths = Path(settings["folder"], f"{name}.bnd"), own["paths"]
        if not model.exists():
            print(f"{name}: skipped, since there is no {model}", file=sys.stderr)
            continue
        if not peers.installed(own["module"]):
            continue
        job = model, settings["time"], paths
        first = report.measure(name, ours, *job, **how)
        second = report.measure(f"{name}, MaBoSS", maboss, *job, own["module"], cores=1, repeats=1)
        share = (first.value + second.value) / 2
        error = np.sqrt(2 * share * (1 - share) / paths) + 1 / paths
        require_agreement(name, first.value / error, second.value / error, 4.5)
        speedup = second.warm / first.warm
        report.targets.append(Target(f"{name}: times MaBoSS", speedup, at_least=own["speedup"]))
    return report
