"""Marginals over time, with the evidence marked."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.diagnostics import NORMAL_95
from .._data.evidence import Evidence
from .._inference.answer import Answer
from .._model.variable import as_list, names_of
from .canvas import canvas, colour, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 25
_MOST_LABELS = 12


def marginals(
    answer: Answer,
    variables: str | Sequence[str] | None = None,
    evidence: Evidence | None = None,
    *,
    time_unit: str | None = None,
) -> "Figure":
    """Draw the probability of each state against time, in one panel for each variable.

    Args:
        answer: An answer at some times, as from `infer`. A sampled one gets a band of 1.96 standard
            errors on each side.
        variables: The variables to draw. By default, all of the answer's.
        evidence: Observations to mark on the time axis.
        time_unit: The unit of time, for the axis's label.

    Returns:
        A Matplotlib figure.
    """
    names = as_list(variables or names_of(answer.variables))
    times = np.asarray(answer.times).reshape(-1)
    order = np.argsort(times)
    label = "probability" if answer.stderr is None else "probability (95% band)"
    with canvas(7.5, 0.9 + 2 * len(names)) as figure:
        panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for panel, name in zip(panels, names, strict=True):
            curves = np.asarray(answer.marginal(name)).reshape(len(times), -1)[order].T
            dots = "o" if len(times) <= _MOST_DOTS else ""
            lines = [
                panel.plot(times[order], curve, color=colour(state), marker=dots, markersize=3.5)[0]
                for state, curve in enumerate(curves)
            ]
            if answer.stderr is not None:
                errors = np.asarray(answer.stderr.marginal(name)).reshape(len(times), -1)[order].T
                _shade(panel, times[order], curves, errors)
            states = answer.variables[names_of(answer.variables).index(name)].states
            panel.legend(
                lines,
                states,
                title=name,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                alignment="left",
            )
            panel.set(ylim=(-0.03, 1.03), ylabel=label)
            _mark(panel, evidence or Evidence(), labelled=panel is panels[0])
        panels[-1].set_xlabel(time_label(time_unit))
    return figure


def _shade(panel: "Axes", times: np.ndarray, curves: np.ndarray, errors: np.ndarray) -> None:
    for state, (curve, error) in enumerate(zip(curves, errors, strict=True)):
        low, high = (np.clip(curve + side * NORMAL_95 * error, 0, 1) for side in (-1, 1))
        if times[0] == times[-1]:
            panel.vlines(times, low, high, color=colour(state), alpha=0.25, linewidth=8)
        else:
            panel.fill_between(times, low, high, color=colour(state), alpha=0.25, linewidth=0)


def _mark(panel: "Axes", evidence: Evidence, labelled: bool) -> None:
    observations = sorted(evidence.observations, key=lambda seen: seen.time)
    for place, seen in enumerate(observations):
        if seen.end is None:
            panel.axvline(seen.time, color="0.5", linestyle=":", linewidth=1)
        else:
            panel.axvspan(seen.time, seen.end, color="0.5", alpha=0.12, linewidth=0)
        if labelled and len(observations) <= _MOST_LABELS:
            panel.annotate(
                f"{seen.variable}={seen.states}",
                ((seen.time + (seen.end or seen.time)) / 2, 1),
                xycoords=("data", "axes fraction"),
                xytext=(0, 3 + 11 * (place % 3 if len(observations) > 2 else 0)),
                textcoords="offset points",
                ha="center",
                fontsize=8.5,
                color="0.25",
            )
