"""Small questions from cold, with no cache, in units of a bare start of JAX."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks.harness import Report, Target
from experiments.benchmarks.startup import BARE, process

seen = ctbn.Evidence.parse


def twelve_questions() -> Callable[[], Any]:
    net, key = ctbn.load("drug"), jax.random.key(0)
    two, grid = seen("Hungry=no@1", "Drowsy=yes@3"), np.linspace(0, 6, 50)
    return lambda: [
        ctbn.infer(net, 3.0).marginal("Pain"),
        ctbn.infer(net, [1.0, 2.0, 6.0], two).marginal("Pain"),
        ctbn.infer(net, [1.0, 2.0, 6.0, 7.0], two).marginal("Pain"),
        ctbn.infer(net, [1.0, 4.0], seen("Pain=no@2"), variables="Drowsy").marginal("Drowsy"),
        ctbn.infer(net, grid, seen("Uptake=yes@0..2"), filtered=True).prob(Pain="yes"),
        ctbn.stationary(net).marginal("Pain"),
        ctbn.passage(net, "Pain=no").mean(),
        ctbn.passage(net, "Pain=no").cdf([1.0, 2.0]),
        ctbn.sensitivity(net, "Pain=yes@3").value,
        ctbn.expected_statistics(net, 6.0, seen("Drowsy=yes@3")).time["Pain"],
        ctbn.simulate(net, key, horizon=6.0, paths=10).num_events,
        ctbn.simulate(net, key, horizon=6.0, paths=20).num_events,
    ]


def another_model(model: str, further: bool) -> Callable[[], Any]:
    ctbn.infer(ctbn.load("drug"), 3.0).marginal("Pain")
    net = ctbn.load(model)
    first, *_, last = net.variables.values()

    def first_query() -> Any:
        return ctbn.infer(net, 1.0).marginal(last.name)

    if not further:
        return first_query
    first_query()
    evidence = seen(f"{last.name}={last.states[-1]}@2")
    return lambda: ctbn.infer(net, [0.5, 1.0, 3.0], evidence).marginal(first.name)


def run(settings: dict[str, Any], out: Path) -> Report:
    report, model = Report(), settings["other_model"]

    def seconds(name: str, *work: Any) -> float:
        runs = range(settings["processes"])
        found = [report.measure(name, *work, cores=settings["cores"], repeats=0) for _ in runs]
        report.measurements[name] = min(found, key=lambda measured: measured.first)
        return report.measurements[name].first

    start = seconds("a bare start", process, ["-c", BARE], "")
    command = ["-m", "ctbn_jax", *settings["command"].split()]
    for name, most, *work in (
        ("twelve questions", 4, twelve_questions),
        ("the first query on another model", 0.6, another_model, model, False),
        ("a further query on it", 0.15, another_model, model, True),
        ("the README's query as a process", 1.6, process, command, ""),
    ):
        report.targets.append(Target(f"{name}: starts", seconds(name, *work) / start, at_most=most))
    return report
