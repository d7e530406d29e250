"""Record what a release promises, by running it. The record is never edited by hand.

With only the release's `ctbn_jax/` in FOLDER, from the root of this project:

    PYTHONPATH=FOLDER:. python -P -m tests.release.record
"""

import contextlib
import io
import json
import os
import shlex
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax import formats
from ctbn_jax._cli.main import COMMANDS, main

from . import surface

DATA = Path(__file__).resolve().parents[1] / "data" / "release"

_PANEL = "fitted.yaml visits.csv --observed panel"
_QUERY = "query example-4.1 Z --at 1,2 --observe Z=z1@1.5"
RUNS = [
    "show fitted.yaml",
    "show drug",
    "convert drug.yaml out.causal-hub.json",
    "convert paths.parquet out.csv",
    _QUERY,
    f"{_QUERY} --method clique-tree",
    f"{_QUERY} --method importance --samples 1024",
    f"{_QUERY} --method gibbs --samples 1024",
    "stationary example-4.1 Z",
    "passage example-4.1 Z=z2 --at 1 --quantiles 0.5 --arrival Y",
    "sensitivity example-4.1 Z=z1@1 --sweep Y=y1->y2 1,2 --spread 0.1 --draws 20",
    "simulate example-4.1 --paths 3 --horizon 1 --out out.csv",
    f"score {_PANEL}",
    f"fit {_PANEL} --initial --draws 2",
    f"predict {_PANEL} --ahead 1 --intervals visits.csv",
    "learn complete.csv --observed complete",
]

_CLINIC = {
    "name": "clinic",
    "time_unit": "year",
    "variables": {
        "grade": {
            "states": ["mild", "moderate", "severe"],
            "initial": [0.6, 0.3, 0.1],
            "intensities": [[0, 0.3, 0], [0.2, 0, 0.3], [0, 0.1, 0]],
            "misclassification": [[0.85, 0.15, 0], [0, 1, 0], [0, 0, 1]],
        }
    },
}


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([*shlex.split(line), "--json"]) == 0, line
    return json.loads(out.getvalue())


def save_visits(net, subjects=40, visits=6):
    paths = ctbn.simulate(net, jax.random.key(1), horizon=visits, paths=subjects)
    states = np.asarray(paths.at(np.arange(float(visits)), "grade"))
    random = np.random.default_rng(1)
    states = np.where((states == 0) & (random.random(states.shape) < 0.15), 1, states)
    names, ages = net.variables["grade"].states, random.integers(-9, 10, subjects)
    rows = [
        f"{i},{time},{names[state]},{ages[i]},{'NS'[i % 2]}\n"
        for (i, time), state in np.ndenumerate(states)
    ]
    Path("visits.csv").write_text("".join(["id,time,grade,age,site\n", *rows]))


def save_files():
    drug, clinic = ctbn.load("drug"), ctbn.from_dict(_CLINIC)
    save_visits(clinic)
    fit = ctbn.fit(
        clinic,
        "visits.csv",
        observed="panel",
        covariates={"age": ["grade=moderate->mild"], "site": ["grade=mild->moderate"]},
        tied=[["grade=mild->moderate", "grade=moderate->severe"]],
        fixed=["grade=severe->moderate"],
    )
    late = ctbn.Initial(
        drug.variables["Drowsy"], [[0.9, 0.1], [1 / 3, 2 / 3]], parents=[drug.variables["Pain"]]
    )
    models = {"drug": drug.replace(initial={"Drowsy": late}), "fitted": fit.network}
    for name, net in models.items():
        for ending in ("yaml", "json"):
            ctbn.save(net, f"{name}.{ending}")
    pair = ctbn.load("example-4.1")
    formats.save_causal_hub(pair, "pair.causal-hub.json")
    paths = ctbn.simulate(drug, jax.random.key(2), horizon=2.0, paths=3)
    for ending in ("csv", "tsv", "parquet"):
        ctbn.save_paths(paths, f"paths.{ending}")
    run("simulate example-4.1 --paths 2 --horizon 12 --seed 3 --out complete.csv")
    return {
        "models": {name: surface.model_content(net) for name, net in models.items()},
        "causal-hub": surface.model_content(formats.load_causal_hub("pair.causal-hub.json")),
        "paths": {name: column.tolist() for name, column in paths.columns().items()},
        "log_likelihood": fit.log_likelihood,
    }


def write(name, record):
    """One line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (DATA / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record():
    jax.config.update("jax_enable_x64", True)
    os.environ["CTBN_CACHE"] = ""
    names = surface.exported()
    write("names.json", {name: surface.describe(item) for name, item in names.items()})
    results = {n: cls for n, cls in sorted(surface.received_types().items()) if n not in names}
    write("results.json", {n: surface.describe(c, constructed=False) for n, c in results.items()})
    write("flags.json", {command: surface.flags(command) for command in COMMANDS})
    (DATA / "files").mkdir(exist_ok=True)
    with contextlib.chdir(DATA / "files"):
        write("contents.json", save_files())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(DATA / "files", ".", dirs_exist_ok=True)
        write("keys.json", {line: sorted(surface.json_keys(run(line))) for line in RUNS})


if __name__ == "__main__":
    record()
