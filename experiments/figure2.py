"""Figure 2 of the paper: the clique tree against exact inference on the drug network."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start

METHODS = ("linear", "subsystem", "occupancy")


class Scenario:
    """The drug network, filtered, with some observations."""

    def __init__(self, observations: Sequence[str], horizon: float, count: int) -> None:
        self.net, self.evidence = ctbn.load("drug"), ctbn.Evidence.parse(observations)
        self.horizon, self.times = horizon, np.arange(count + 1) * horizon / count
        self.exact = self.infer(ctbn.Exact())

    def infer(self, method: ctbn.AbstractMethod) -> ctbn.Answer:
        return ctbn.infer(self.net, self.times, self.evidence, filtered=True, method=method)

    def pain(self, method: str, **settings: Any) -> np.ndarray:
        return np.asarray(
            self.infer(ctbn.CliqueTree(method, check=False, **settings)).prob(Pain="yes")
        )

    def divergence(self, method: str, segments: int) -> float:
        """KL(exact ‖ tree) over all joint states, averaged over the times after 0."""
        tree = self.infer(ctbn.CliqueTree(method, every=self.horizon / segments, check=False))
        exact, ours = (np.asarray(a.joint(*self.net.variables))[1:] for a in (self.exact, tree))
        return float(scipy.special.rel_entr(exact, ours).sum() / len(exact))


def draw(axes: Any, name: str, scenario: Scenario, settings: dict[str, Any]) -> dict[str, Any]:
    """One row of the figure. Returns its divergences."""
    once, repeated, error = axes
    paper, times, t_star = settings["paper"], scenario.times, settings["t_star"]
    late = f"subsystem, t* = {t_star}"
    colours = {"exact": "black"} | {m: colour(i) for i, m in enumerate((*METHODS, late))}
    exact = np.asarray(scenario.exact.prob(Pain="yes"))
    curves = {"exact": exact} | {method: scenario.pain(method) for method in METHODS}
    curves[late] = scenario.pain("subsystem", t_star=t_star)
    for label, curve in curves.items():
        once.plot(times, curve, color=colours[label], label=label)
    for label, values in paper["pain"].get(name, {}).items():
        once.plot(values, "o", color=colours.get(label), fillstyle="none")

    repeated.plot(times, exact, color="black", label="exact")
    divergences = {}
    for method in METHODS:
        for every, style in zip(settings["spacings"], ("--", "-"), strict=True):
            curve, label = scenario.pain(method, every=every), f"{method}, every {every} h"
            repeated.plot(times, curve, style, color=colours[method], label=label, linewidth=1.1)
        divergences[method] = {n: scenario.divergence(method, n) for n in settings["segments"]}
        error.loglog(
            *zip(*divergences[method].items(), strict=True), color=colours[method], label=method
        )
    for method, values in paper["divergence"].get(name, {}).items():
        error.plot(*zip(*values.items(), strict=True), "o", color=colours[method], fillstyle="none")
    error.plot([], "o", color="black", fillstyle="none", label="the paper's values")

    for panel, title in ((once, "(a) no recalculation"), (repeated, "(b) with recalculation")):
        panel.set(title=f"{title}, {name}", xlabel="time (hour)", ylabel="P(pain)", ylim=(0, 1))
    error.set(title=f"(c) error, {name}", xlabel="segments", ylabel="mean KL divergence")
    error.set_ylim(0.004, 0.2)
    for panel in axes:
        layout = {"loc": "upper right"} if panel is error else {"loc": "lower left", "ncols": 2}
        panel.legend(fontsize=8, **layout)
    return divergences


def main() -> None:
    settings, out = start("figure2", __doc__)
    results = {}
    with canvas(13, 7) as figure:
        rows = figure.subplots(len(settings["scenarios"]), 3, squeeze=False)
        for axes, (name, observations) in zip(rows, settings["scenarios"].items(), strict=True):
            scenario = Scenario(observations, settings["horizon"], settings["times"])
            results[name] = found = draw(axes, name, scenario, settings)
            print(f"\nmean KL divergence, {name}\n")
            table = [[n, *(round(found[m][n], 5) for m in METHODS)] for n in settings["segments"]]
            print_table(["segments", *METHODS], table)
        figure.supxlabel(
            "Circles are read off the paper's figure. It does not print most of its rates, "
            "so the curves agree in shape and size only.",
            fontsize=9,
        )
    save_figure(figure, out / "figure2.png")
    write_text(out / "figure2.json", json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
