"""How the clique tree's compile time and warm time grow with the length of a chain."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks.harness import Report, Target, require_agreement
from experiments.networks import chain


def observations(count: int, settings: dict[str, Any]) -> list[tuple[int, float]]:
    """Which spins are seen down, and when: evenly spread along the chain and in time."""
    seen = settings["observations"]
    times = (np.arange(seen) + 0.5) / seen * max(settings["times"])
    return list(zip(np.linspace(0, count - 1, seen).astype(int), times, strict=True))


def all_marginals(
    count: int, times: list[float], seen: list[tuple[int, float]], every: float | None
) -> Callable[[], Any]:
    """With no spacing, by exact inference."""
    net = ctbn.from_dict(chain(count))
    evidence = ctbn.Evidence.parse(f"X{i}=down@{time}" for i, time in seen if i < count)
    method = ctbn.Exact() if every is None else ctbn.CliqueTree(every=every, check=False)

    def work() -> Any:
        answer = ctbn.infer(net, times, evidence, method=method)
        return [answer.marginal(name) for name in net.variables]

    return work


def run(settings: dict[str, Any], out: Path) -> Report:
    report, times, checked = Report(), settings["times"], settings["checked"]
    for count in settings["variables"]:
        name, seen = f"clique tree, {count:,} variables", observations(count, settings)
        measured = report.measure(
            name,
            all_marginals,
            *(count, times, seen, settings["every"]),
            cores=settings["cores"],
            repeats=settings["repeats"],
        )
        # In this short time, observations far down the chain say next to nothing about its head.
        exact = all_marginals(checked["variables"], times, seen, None)()
        require_agreement(name, measured.value[: len(exact)], exact, checked["tolerance"])
    (short, long), limits = report.measurements.values(), settings["targets"]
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
