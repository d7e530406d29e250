"""A repairable system: its availability, its mean time to failure, and which part to improve."""

from pathlib import Path
from typing import Any

import ctbn_jax as ctbn
from ctbn_jax._plot.canvas import canvas, colour, save_figure
from experiments.settings import start

PUMPS = ("PumpA", "PumpB", "PumpC")
MOVES = {"failure": ("up", "down"), "repair": ("down", "up")}


def by_part(found: Any) -> dict[tuple[str, str], float]:
    """The elasticity in each part's failure rate and repair rate, whatever the others are doing."""
    totals = {(effect.variable, move): 0.0 for effect in found.rates for move in MOVES}
    for effect in found.rates:
        move = "failure" if (effect.source, effect.destination) == MOVES["failure"] else "repair"
        totals[effect.variable, move] += effect.elasticity
    return dict(sorted(totals.items(), key=lambda item: (-round(abs(item[1]), 9), item[0])))


def equal_pumps(net: ctbn.Network, failure: float, repair: float) -> ctbn.Network:
    """Power never fails and the pumps are alike, so the number down is a birth-death chain."""
    return ctbn.what_if(
        net,
        hold={"Mains": "up", "Backup": "up"},
        rates={f"{pump}=up->down": failure for pump in PUMPS},
        scale={f"{p}=down->up": repair / float(net.cims[p].rates[..., 1, 0].max()) for p in PUMPS},
    )


def two_of_three(failure: float, repair: float) -> tuple[float, float]:
    """The unavailability and the mean time to failure of that chain, with one crew."""
    load = failure / repair
    weights = (1, 3 * load, 6 * load**2, 6 * load**3)
    return sum(weights[2:]) / sum(weights), (5 * failure + repair) / (6 * failure**2)


def run(settings: dict[str, Any], out: Path) -> dict[str, Any]:
    net, down = ctbn.load(settings["model"]), settings["down"]
    targets = {
        "unavailability": ctbn.Target.long_run(down),
        "mean time to failure": ctbn.Target.mean_passage(down),
    }
    found = {name: ctbn.sensitivity(net, target) for name, target in targets.items()}
    results: dict[str, Any] = {name: result.value for name, result in found.items()}
    results["failure within the mission"] = float(ctbn.passage(net, down).cdf(settings["mission"]))
    case = settings["closed_form"]
    simple = equal_pumps(net, case["failure"], case["repair"])
    pairs = zip(targets.values(), two_of_three(case["failure"], case["repair"]), strict=True)
    error = max(abs(float(target(simple)) / exact - 1) for target, exact in pairs)
    if not error <= case["tolerance"]:
        raise SystemExit(f"the closed form is missed by a relative {error:.3g}")
    results["relative error against the closed form"] = error
    elasticities = by_part(found["mean time to failure"])
    draw(elasticities, out / "repairable.png")
    return results | {f"elasticity, {part} {move}": e for (part, move), e in elasticities.items()}


def draw(elasticities: dict[tuple[str, str], float], path: Path) -> None:
    sizes = list(elasticities.values())
    with canvas(6.5, 3.6) as figure:
        panel = figure.subplots()
        labels = [f"{part}: {move} rate" for part, move in elasticities]
        bars = panel.barh(labels, sizes, color=[colour(int(size > 0)) for size in sizes])
        panel.bar_label(bars, [f"{size:+.2f}" for size in sizes], padding=3, fontsize=8.5)
        panel.axvline(0, color="0.3", linewidth=0.8)
        panel.invert_yaxis()
        panel.margins(x=0.12)
        panel.set_xlabel("change in the mean time to failure, in % for +1% of the rate")
    save_figure(figure, path)


if __name__ == "__main__":
    for label, value in run(*start("repairable", __doc__)).items():
        print(f"{label}: {value:.6g}")
