"""Observed against fitted prevalence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from .._learning.fit.result import Fit
from .._learning.predict.prevalence import prevalences
from .._model.variable import as_list
from .canvas import canvas, colour, time_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def prevalence(fit: Fit, variables: str | Sequence[str] | None = None) -> "Figure":
    """The share of subjects in each state, in one panel for each observed variable."""
    found = prevalences(fit, as_list(variables or ()))
    with canvas(7.5, 1.3 + 2.2 * len(found)) as figure:
        panels = figure.subplots(len(found), sharex=True, squeeze=False)[:, 0]
        for panel, (variable, times, observed, fitted) in zip(panels, found, strict=True):
            lines = []
            for state in range(variable.size):
                panel.plot(times, observed[:, state], "o", color=colour(state), markersize=3)
                lines += panel.plot(times, fitted[:, state], color=colour(state))
            panel.legend(
                lines,
                variable.states,
                title=variable.name,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
            )
            panel.set(ylim=(-0.03, 1.03), ylabel="share of subjects")
        panels[0].set_title("observed (dots) and fitted (lines)", loc="left")
        panels[-1].set_xlabel(f"{time_label(fit.network.time_unit)} since the first row")
    return figure
