"""A network of five signs and death on 312 patients' visits: fitting it, and learning its graph."""

import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks.harness import Report, Target, require_agreement
from experiments.benchmarks.startup import BARE, process


def run(settings: dict[str, Any], out: Path) -> Report:
    report, folder = Report(), Path(settings["folder"]).resolve()
    if not (folder / "pbc.csv").is_file():
        print(f"study: skipped, since {folder} has no pbc.csv", file=sys.stderr)
        return report
    how, flags = {"cores": settings["cores"], "repeats": 0}, settings["flags"].split()
    model, data = str(folder / "pbc.yaml"), str(folder / "pbc.csv")

    def seconds(name: str, *arguments: str) -> float:
        return report.measure(name, process, ["-m", "ctbn_jax", *arguments], "", **how).first

    start = report.measure("a bare start", process, ["-c", BARE], "", **how | {"repeats": 3}).warm
    with tempfile.TemporaryDirectory() as scratch:
        fitted = Path(scratch, "fitted.yaml")
        fit = seconds("ctbn fit", "fit", model, data, *flags, "--out", str(fitted))
        found = ctbn.load(fitted).parameters
    answers = json.loads((folder / "answers.json").read_text())["parameters"]
    ratios = [float(found[name]) / own["estimate"] for name, own in answers.items()]
    require_agreement("the fit", np.array(ratios), 1, 1e-3)
    adjusted = [f"--covariate={name}" for name in settings["covariates"]]
    learn = seconds("ctbn learn", "learn", data, *flags, *adjusted)
    plain, frail = (
        report.measure(f"a gradient, {name}", _gradient, model, data, own, **how | {"repeats": 3})
        for name, own in (("with covariates", False), ("with a frailty for each subject", True))
    )
    report.targets += [
        Target("ctbn fit: starts", fit / start, at_most=settings["most_starts"]),
        Target("ctbn learn: seconds", learn, at_most=settings["most_seconds_to_learn"]),
        Target(
            "frailty / covariates", frail.warm / plain.warm, at_most=settings["most_for_frailty"]
        ),
    ]
    return report


def _gradient(model: str, table: str, frail: bool) -> Callable[[], Any]:
    net = ctbn.load(model)
    data = ctbn.Dataset(net, table, observed="panel", exact_entry="death=dead", per_subject=frail)
    frailty = np.ones(len(ctbn.read_table(table, net).subjects)) if frail else None

    def total(net: ctbn.Network, frailty: Any, data: ctbn.Dataset) -> jax.Array:
        return ctbn.log_likelihood(net, data, multipliers=frailty).sum()

    gradient = jax.jit(jax.grad(total, (0, 1)))
    return lambda: gradient(net, frailty, data)[0].parameter_values
