"""Loading a million clean rows, checked and ready to fit, against `pandas.read_csv`."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import ctbn_jax as ctbn
from experiments.benchmarks.harness import Report, Target, require_agreement


def run(settings: dict[str, Any], out: Path) -> Report:
    report, how = Report(), {"cores": settings["cores"], "repeats": settings["repeats"]}
    for name, shape in settings["files"].items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.csv")
            _write(path, settings["rows"], shape, np.random.default_rng(settings["seed"]))
            _check(name, path, shape)
            theirs = report.measure(f"{name}: pandas.read_csv", _pandas, path, **how)
            ours = report.measure(f"{name}: read_table", _ours, path, shape, **how)
        ratio = ours.warm / theirs.warm
        report.targets.append(Target(f"{name}: time / pandas", ratio, at_most=settings["at_most"]))
    return report


def _write(path: Path, rows: int, shape: dict[str, Any], random: np.random.Generator) -> None:
    """Times have all their digits, as `ctbn simulate` writes them."""
    each, states = shape["rows_per_subject"], np.array(shape["states"], object)
    gaps = random.exponential(size=(-(-rows // each), each)) * (np.arange(each) > 0)
    columns = {
        "id": [shape["id"].format(row // each) for row in range(rows)],
        "time": map(repr, gaps.cumsum(1).ravel()[:rows].tolist()),
        **{f"X{k}": random.choice(states, rows) for k in range(shape["variables"])},
    }
    lines = map(",".join, (columns, *zip(*columns.values(), strict=True)))
    path.write_text("\n".join(lines) + "\n")


def _model(shape: dict[str, Any]) -> ctbn.Network:
    variables = [ctbn.Variable(f"X{k}", shape["states"]) for k in range(shape["variables"])]
    return ctbn.Network([ctbn.CIM(v, 1 - np.eye(v.size)) for v in variables])


def _check(name: str, path: Path, shape: dict[str, Any]) -> None:
    import pandas

    table = ctbn.read_table(path, _model(shape))
    frame = pandas.read_csv(path, dtype=str)
    require_agreement(name, table.times, list(map(float, frame["time"])), 0)
    subjects = np.repeat(np.arange(len(table.subjects)), np.diff(table.starts))
    require_agreement(name, subjects, frame["id"].factorize()[0], 0)
    for variable in table.variables:
        states = pandas.Categorical(frame[variable.name], variable.states).codes
        require_agreement(name, table.masks[variable.name].argmax(1), states, 0)


def _pandas(path: Path) -> Callable[[], int]:
    import pandas

    return lambda: len(pandas.read_csv(path))


def _ours(path: Path, shape: dict[str, Any]) -> Callable[[], int]:
    net = _model(shape)
    return lambda: len(ctbn.read_table(path, net))
