"""A Boolean network of 30 nodes: each node knocked out in turn, and every rate ranked."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import ctbn_jax as ctbn
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import ROOT, start

Row = tuple[str, float, float]
"""A name, a figure and its standard error."""


def cell(settings: dict[str, Any]) -> ctbn.Network:
    net = ctbn.load(ROOT / "configs" / settings["model"])
    return net.replace(initial=dict.fromkeys(net.variables, "0") | settings["start"])


def run(settings: dict[str, Any], out: Path) -> tuple[Row, list[Row], list[Row]]:
    """The target as it is and under the strongest knock-outs, and the largest elasticities."""
    net, key, top = cell(settings), jax.random.key(settings["seed"]), settings["top"]
    holds = [{name: "0"} for name in net.variables]
    found = ctbn.screen(net, settings["target"], holds, samples=settings["paths"], key=key)
    assert found.stderr is not None
    plain, *knocked = zip(["none", *net.variables], found.values, found.stderr, strict=True)
    knocked = sorted(knocked, key=lambda row: -abs(row[1] - plain[1]))[:top]
    ranked = ctbn.sensitivity(net, settings["target"], samples=settings["ranking_paths"], key=key)
    assert ranked.stderr is not None
    pairs = zip(ranked.parameters[:top], ranked.stderr.parameters, strict=False)
    rates = [(own.name, own.elasticity or 0, error.elasticity or 0) for own, error in pairs]
    with canvas(10, 3.8) as figure:
        panels = figure.subplots(1, 2)
        for panel, rows, base in zip(panels, (knocked, rates), (plain[1], 0), strict=True):
            names, sizes, errors = map(np.array, zip(*rows, strict=True))
            colours = [colour(int(size > base)) for size in sizes]
            panel.barh(names, sizes - base, left=base, xerr=1.96 * errors, color=colours)
            panel.axvline(base, color="0.3", linewidth=0.8)
            panel.invert_yaxis()
        panels[0].set(xlabel=found.description, title="Knocked out")
        panels[1].set(xlabel="change in % for +1% of the rate", title="Rates")
    save_figure(figure, out / "knock_outs.png")
    return plain, knocked, rates


if __name__ == "__main__":
    plain, knocked, rates = run(*start("knock_outs", __doc__))
    for name, value, error in (plain, *knocked, *rates):
        print(f"{name}: {value:.4f} ± {error:.4f}")
