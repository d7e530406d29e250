"""Simulate the visits of the tutorial's study, which are kept as docs/data/clinic.csv."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from experiments.settings import start


def run(settings: dict[str, Any], out: Path) -> None:
    """Visits are about a year apart, whatever the state. A death has its own date."""
    net, years = ctbn.from_dict(settings["model"]), settings["years"]
    random, rows = np.random.default_rng(settings["seed"]), []
    keys = jax.random.split(jax.random.key(settings["seed"]), settings["subjects"])
    signs = [variable for name, variable in net.variables.items() if name != "death"]
    for subject, key in enumerate(keys, 1):
        covariates = {"age": round(random.normal(60, 9)), "treated": int(random.integers(2))}
        own = net.with_covariates(covariates)
        path = jax.device_get(ctbn.simulate(own, key, horizon=years, paths=1))
        leaves = random.uniform(years / 2, years)
        times = np.append([0], np.round(np.cumsum(random.uniform(0.7, 1.3, 2 * years)), 3))
        times = times[times < leaves]
        has_died = bool(path.at(times[-1], "death")[0])
        death = round(float(path.times[0, path.num_events[0] - 1]), 3) if has_died else np.inf
        times = times[times < death]
        for time, states in zip(times, np.asarray(path.at(times))[0], strict=True):
            is_seen = (random.random(len(signs)) > settings["missing"]) | (time == 0)
            cells = [
                v.states[s] * bool(seen) for v, s, seen in zip(signs, states, is_seen, strict=False)
            ]
            rows.append([subject, time, *cells, "alive", *covariates.values()])
        if has_died:
            rows.append([subject, death, *[""] * len(signs), "dead", *covariates.values()])
    names = ["id", "time", *net.variables, *net.covariates]
    ctbn.save_table(dict(zip(names, zip(*rows, strict=True), strict=True)), out / "clinic.csv")


if __name__ == "__main__":
    run(*start("clinic", __doc__))
