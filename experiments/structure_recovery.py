"""How many of a network's arcs `learn` finds, and how many it invents, as the data grow."""

import json
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

import ctbn_jax as ctbn
from ctbn_jax._cli.output import print_table
from ctbn_jax._io.files import write_text
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCORES = {"bayesian": "Bayesian score", "bic": "BIC"}


def recover(net: ctbn.Network, settings: dict[str, Any]) -> dict[str, np.ndarray]:
    """For each score, the true and the false arcs found, as [repeat, size, 2]."""
    truth = {(parent.name, name) for name, cim in net.cims.items() for parent in cim.parents}
    sizes, repeats = settings["paths"], settings["repeats"]
    found = {score: np.zeros((repeats, len(sizes), 2), int) for score in SCORES}
    for repeat in tqdm(range(repeats), desc="repeats", delay=3):
        key = jax.random.fold_in(jax.random.key(settings["seed"]), repeat)
        paths = jax.device_get(
            ctbn.simulate(net, key, horizon=float(settings["horizon"]), paths=max(sizes))
        )
        for column, size in enumerate(sizes):
            first = jax.tree.map(lambda x, size=size: x[:size] if np.ndim(x) else x, paths)
            for score in SCORES:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "no time was spent")  # only arcs are counted
                    arcs = set(ctbn.learn(first, score=score).support)  # pyright: ignore
                found[score][repeat, column] = len(arcs & truth), len(arcs - truth)
    return found


def picture(found: dict[str, np.ndarray], arcs: int, settings: dict[str, Any]) -> "Figure":
    sizes = settings["paths"]
    with canvas(7, 3.4) as figure:
        axes = figure.subplots()
        axes.axhline(arcs, color="0.6", linewidth=0.8)
        for index, (score, counts) in enumerate(found.items()):
            for kind, (what, style) in enumerate((("true", "o-"), ("false", "x--"))):
                own = counts[..., kind]
                shade = colour(index)
                label = f"{SCORES[score]}: {what} arcs"
                axes.plot(sizes, own.mean(0), style, color=shade, markersize=4, label=label)
                axes.fill_between(sizes, own.min(0), own.max(0), color=shade, alpha=0.1, lw=0)
        axes.set(xscale="log", xlabel=f"paths of length {settings['horizon']}")
        axes.set_xticks(sizes, list(map(str, sizes)))
        axes.minorticks_off()
        axes.set_ylabel(f"arcs found (mean and range of {settings['repeats']})")
        axes.legend(loc="center right")
    return figure


def main() -> None:
    settings, out = start("structure_recovery", __doc__)
    net = ctbn.load(settings["model"])
    found, arcs = recover(net, settings), sum(len(cim.parents) for cim in net.cims.values())
    header, columns = ["paths"], [settings["paths"]]
    for score, counts in found.items():
        header += [f"{score}: true", "false", "exact graph"]
        columns += [*counts.mean(0).T, (counts == (arcs, 0)).all(-1).mean(0)]
    print_table(header, list(zip(*columns, strict=True)))
    figures = {"settings": settings, **{score: c.tolist() for score, c in found.items()}}
    write_text(out / "structure-recovery.json", json.dumps(figures) + "\n")
    save_figure(picture(found, arcs, settings), out / "structure-recovery.png")


if __name__ == "__main__":
    main()
