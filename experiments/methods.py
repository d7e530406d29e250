"""Error against time for exact inference, the clique tree, mean field and both samplers."""

import json
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.networks import grid, ring
from experiments.settings import start
from experiments.spin_evidence import spin_observations

Settings = dict[str, Any]
_LOWEST_DRAWN = 1e-4
_OUT_OF_REACH = 1e-9


def question(settings: Settings, name: str) -> tuple[ctbn.Network, list[float], ctbn.Evidence]:
    own = settings["networks"][name]
    if "shape" not in own:
        return ctbn.load(name), own["times"], ctbn.Evidence.parse(own["observe"])
    net = ctbn.from_dict({"ring": ring, "grid": grid}[name](*own["shape"]))
    count = math.prod(own["shape"])
    seen = spin_observations(count, settings["observed_each"], settings["observed_at"])
    return net, own["times"], ctbn.Evidence.parse(seen)


def contenders(settings: Settings) -> Iterator[tuple[str, str, ctbn.AbstractMethod]]:
    yield "Exact", "", ctbn.Exact()
    for every in settings["recalculate_every"]:
        yield "CliqueTree", f"every={every}", ctbn.CliqueTree(every=every, check=False)
    yield "MeanField", "", ctbn.MeanField()
    for kind in (ctbn.Importance, ctbn.Gibbs):
        own = settings[kind.__name__.lower()]
        for rounds in settings["rounds"]:
            # A precision that is never reached runs to `max_samples` on one compiled kernel.
            samples = rounds * own["samples"]
            method = kind(**own, precision=_OUT_OF_REACH, max_samples=samples)
            yield kind.__name__, f"{samples:,} samples", method


def marginals(asked: tuple[Any, ...], method: ctbn.AbstractMethod, seed: int) -> np.ndarray:
    answer = ctbn.infer(*asked, method=method, key=jax.random.key(seed))
    return np.concatenate([np.ravel(answer.marginal(name)) for name in asked[0].variables])


def measure(settings: Settings, name: str) -> list[list[Any]]:
    """The first call compiles and the second is timed. The error is over both."""
    asked, rows = question(settings, name), []
    truth = marginals(asked, ctbn.Exact(), 0)
    for label, setting, method in contenders(settings):
        first, began = marginals(asked, method, 0), time.perf_counter()
        second = marginals(asked, method, 1)
        seconds = time.perf_counter() - began
        error = float(np.sqrt(np.mean(([first, second] - truth) ** 2)))
        rows.append([label, setting, seconds, error])
    return rows


def draw(settings: Settings, results: dict[str, list[list[Any]]]) -> Any:
    with canvas(9.5, 3.5) as figure:
        panels = figure.subplots(1, len(results), sharex=True, sharey=True, squeeze=False)[0]
        for panel, (name, rows) in zip(panels, results.items(), strict=True):
            for number, label in enumerate(dict.fromkeys(own for own, *_ in contenders(settings))):
                seconds, errors = np.transpose([row[2:] for row in rows if row[0] == label])
                marker = "vs^oD"[number]
                errors = np.maximum(errors, _LOWEST_DRAWN)
                panel.loglog(seconds, errors, marker=marker, color=colour(number), label=label)
            panel.set(title=settings["networks"][name]["title"], xlabel="seconds, once compiled")

        panels[0].set_ylabel(f"r.m.s. error (drawn at {_LOWEST_DRAWN:g} if less)")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def main() -> None:
    settings, out = start("methods", __doc__)
    warnings.simplefilter("ignore", ctbn.CTBNWarning)
    results = {}
    for name in settings["networks"]:
        results[name] = measure(settings, name)
        print(f"\n{name}\n")
        print_table(["method", "setting", "seconds", "r.m.s. error"], results[name])
        write_text(out / "methods.json", json.dumps(results, indent=1) + "\n")
    save_figure(draw(settings, results), out / "methods.png")


if __name__ == "__main__":
    main()
