"""Observed against expected prevalence."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError, index_of
from .._learning.fit.result import Fit
from .._learning.predict.prevalence import prevalence as prevalence_of
from .._model.variable import as_list
from .._text import percent
from .canvas import canvas, colour, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_COLUMNS = {"time", "variable", "state", "among", "observed", "expected", "low", "high"}
_MOST_IN_A_COLUMN = 3


def prevalence(
    fit: "Fit | DataFrame",
    variables: str | Sequence[str] | None = None,
    *,
    level: float | None = None,
) -> "Figure":
    """Draw the observed and the expected share of subjects in each state, against time.

    Each variable has a panel. Death and survival have panels apart from the shares among the
    living.

    Args:
        fit: A fit, or the frame that `ctbn_jax.prevalence` gave.
        variables: The variables to draw. By default, all that were observed, or all in the frame.
        level: The probability that a band holds its dot, if the model is right. By default, the
            fit's own level. A frame has its bands already, and takes none.

    Returns:
        A Matplotlib figure.
    """
    frame: Any = fit
    if not {*getattr(fit, "columns", ())} >= _COLUMNS:
        frame = prevalence_of(frame, variables, level=level)
    elif level is not None:
        raise CTBNError("a frame has its bands already; give `level` to `prevalence`")
    elif variables:
        names = [*frame["variable"].unique()]
        chosen = [names[index_of(name, names, "a variable")] for name in as_list(variables)]
        frame = frame[frame["variable"].isin(chosen)]
    groups = [*frame.groupby(["variable", "among"], sort=False)]
    columns = 1 + (len(groups) > _MOST_IN_A_COLUMN)
    rows = math.ceil(len(groups) / columns)
    with canvas(3 + 4.5 * columns, 1.3 + 2.2 * rows) as figure:
        panels = figure.subplots(rows, columns, squeeze=False).ravel()
        for panel, ((name, among), group) in zip(panels, groups, strict=False):
            states = [*frame["state"][frame["variable"] == name].unique()]
            _draw(panel, name, group, states)
            panel.set(ylabel="share of the living" if among == "living" else "share of subjects")
        for panel in panels[len(groups) :]:
            panel.remove()
        level = frame.attrs.get("level")
        bands = f"{percent(level)} bands" if level else "bands"
        figure.suptitle(f"observed (dots), expected (lines), and {bands} for the dots", size=11)
        unit = time_label(frame.attrs.get("time_unit"))
        figure.supxlabel(f"{unit} since the first row", size=10)
    return figure


def _draw(panel: Any, name: str, group: Any, states: list[str]) -> None:
    lines = {}
    for state, own in group.dropna(subset="expected").groupby("state", sort=False):
        times, shade = own["time"], colour(states.index(state))
        panel.fill_between(times, own["low"], own["high"], color=shade, alpha=0.18, linewidth=0)
        panel.plot(times, own["observed"], "o", color=shade, markersize=3)
        (lines[state],) = panel.plot(times, own["expected"], color=shade)
    panel.legend(lines.values(), lines, title=name, loc="center left", bbox_to_anchor=(1, 0.5))
    panel.set(ylim=(-0.03, 1.03))
