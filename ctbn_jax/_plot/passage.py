"""The distribution of a passage time."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._errors import CTBNError
from .._model.phase_type import PhaseType
from .canvas import canvas, colour

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_POINTS = 101
_SHOWN = 0.97  # of the waits that end


def passage(
    wait: PhaseType,
    horizon: float | None = None,
    *,
    title: str = "the target",
    time_unit: str | None = None,
) -> "Figure":
    """Draw the distribution function and the density of a first passage time.

    The mean is marked if it is in view. For a wait that may never end, the probability that it does
    is marked instead.

    Args:
        wait: The passage time, as from `ctbn_jax.passage`.
        horizon: The last time to draw. By default, that by which 97% of the waits that end have
            done so.
        title: What is waited for. It completes "The wait until".
        time_unit: The unit of time, for the axis's label.

    Returns:
        A Matplotlib figure.
    """
    ever, mean = float(wait.probability()), float(wait.mean())
    if horizon is None:
        horizon = float(wait.quantile(_SHOWN * ever)) or 1.0
    if not 0 < horizon < math.inf:
        raise CTBNError(f"the picture's horizon must be positive and finite, not {horizon}")
    times = horizon * np.linspace(0, 1, _POINTS) ** 2  # the curves change fastest early on
    curves = wait._cdf_and_pdf(times)
    with canvas(7, 4.4) as figure:
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        top.plot(times, curves.cdf, color=colour(0))
        top.set(ylabel="probability by then", xlim=(0, horizon))
        top.set_title(textwrap.fill(f"The wait until {title}", 80, max_lines=3), loc="left")
        if mean <= horizon:
            top.axvline(mean, color="0.4", linestyle=":", label=f"mean {mean:.4g}")
        elif math.isinf(mean) and ever <= 10 * curves.cdf[-1]:
            top.axhline(ever, color="0.4", linestyle="--", label=f"ever: {ever:.4g}")
        if top.get_legend_handles_labels()[0]:
            top.legend(loc="lower right")
        top.set_ylim(bottom=0)
        bottom.fill_between(times, curves.pdf, color=colour(0), alpha=0.35, linewidth=0)
        bottom.set(ylabel="density", xlabel=f"wait ({time_unit})" if time_unit else "wait")
        bottom.set_ylim(bottom=0)
    return figure
