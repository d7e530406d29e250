"""How the clique tree's compile time and warm time grow with the length of a chain."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ctbn_jax as ctbn

from ..networks import chain
from .harness import Report, Target, require_agreement


def all_marginals(count: int, settings: dict[str, Any], exact: bool = False) -> Callable[[], Any]:
    net, seen = ctbn.from_dict(chain(count)), settings["observations"]
    positions = np.linspace(0, count - 1, seen).astype(int)
    times = (np.arange(seen) + 0.5) / seen * max(settings["times"])
    evidence = ctbn.Evidence.parse(f"X{i}=down@{t}" for i, t in zip(positions, times, strict=True))
    method = ctbn.Exact() if exact else ctbn.CliqueTree(every=settings["every"])

    def work() -> Any:
        answer = ctbn.infer(net, settings["times"], evidence, method=method)
        return [answer.marginal(name) for name in net.variables]

    return work


def run(settings: dict[str, Any], out: Path) -> Report:
    report, cores, checked = Report(), settings["cores"], settings["checked"]
    small = checked["variables"]
    tree, exact = (
        report.measure(
            f"{name}, {small} variables", all_marginals, small, settings, exact, cores=cores
        )
        for name, exact in (("clique tree", False), ("exact", True))
    )
    require_agreement("the clique tree", tree.value, exact.value, checked["tolerance"])
    short, long = (
        report.measure(
            f"clique tree, {count:,} variables",
            all_marginals,
            count,
            settings,
            cores=cores,
            repeats=settings["repeats"],
        )
        for count in settings["variables"]
    )
    limits = settings["targets"]
    report.targets += [
        Target("cold start, shorter chain (s)", short.first, at_most=limits["cold_seconds"]),
        Target("warm time, longer ÷ shorter", long.warm / short.warm, at_most=limits["warm_ratio"]),
        Target(
            "compile time, longer ÷ shorter",
            long.compile / short.compile,
            at_most=limits["compile_ratio"],
        ),
    ]
    return report
