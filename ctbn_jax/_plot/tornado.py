"""A tornado chart: the rates that a target depends on most."""

import textwrap
from typing import TYPE_CHECKING, Literal

from .._data.diagnostics import NORMAL_95
from .._errors import index_of
from .._sensitivity.ranking import ORDERS, Sensitivity
from .canvas import canvas, colour

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 100
_AXES = {
    "elasticity": "elasticity: change in % for +1% of the rate",
    "derivative": "derivative in the rate",
}


def tornado(
    found: Sensitivity,
    top: int | None = 15,
    *,
    by: Literal["elasticity", "derivative"] = "elasticity",
) -> "Figure":
    """Draw a tornado chart: a bar for each rate's effect on a target, the largest first.

    A network with parameters has bars for those instead. Simulated bars have 95% intervals.

    Args:
        found: The result of `sensitivity`.
        top: How many bars to draw, or None for all. There are never more than 100.
        by: What a bar measures.

    Returns:
        A Matplotlib figure.
    """
    index_of(by, ORDERS, "an order of the rates")
    kind = "parameters" if found.parameters else "rates"
    errors = {
        effect.name: NORMAL_95 * (getattr(effect, by) or 0)
        for effect in getattr(found.stderr, kind, ())
    }
    effects = [(getattr(own, by), own.name) for own in getattr(found, kind) if getattr(own, by)]
    effects = sorted(effects, key=lambda pair: -abs(pair[0]))[:top][:_MOST_BARS]
    sizes, names = [size for size, _ in effects], [name for _, name in effects]
    undefined = sum(effect.derivative is None for effect in getattr(found, kind))
    half_widths = [errors[name] for name in names] if errors else None
    with canvas(9, 1.4 + 0.28 * max(len(effects), 3)) as figure:
        panel = figure.subplots()
        bars = panel.barh(
            range(len(sizes)), sizes, color=[colour(int(s > 0)) for s in sizes], xerr=half_widths
        )
        panel.bar_label(bars, [f"{size:+.3g}" for size in sizes], padding=3, fontsize=8.5)
        labels = [textwrap.shorten(n.replace("|", " | "), 80, placeholder=" ...") for n in names]
        panel.set_yticks(range(len(names)), labels, fontsize=8.5)
        reach = 1.35 * max((abs(size) + errors.get(name, 0) for size, name in effects), default=1)
        note = f"\n(undefined for {undefined:,} of the {kind})" if undefined else ""
        panel.set(xlim=(-reach, reach), ylim=(len(sizes) - 0.4, -0.6), xlabel=_AXES[by] + note)
        panel.axvline(0, color="0.3", linewidth=0.8)
        panel.spines["left"].set_visible(False)
        panel.tick_params(axis="y", length=0)
        figure.suptitle(textwrap.fill(f"{found.description}: {found.value:.4g}", 95, max_lines=3))
    return figure
