"""Sample paths, as bands of colour."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.paths import Paths, fetch
from .._errors import CTBNError, index_of
from .._model.variable import as_list, names_of
from .canvas import canvas, colour, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_VARIABLES = 12
_MOST_STAYS = 2000  # in a band; more would be thinner than a pixel
_MOST_IN_LEGEND = 12


def paths(
    paths: Paths,
    variables: str | Sequence[str] | None = None,
    *,
    count: int = 4,
    first_id: int = 0,
    time_unit: str | None = None,
) -> "Figure":
    """Draw sample paths: a panel for each variable, and in it a band of colours for each path.

    Args:
        paths: The paths, as from `simulate`.
        variables: The variables to draw. By default, the first 12.
        count: How many paths to draw, from the first.
        first_id: The label of the first path. The others count up from it.
        time_unit: The unit of time, for the axis's label.

    Returns:
        A Matplotlib figure.
    """
    paths, known = fetch(paths), names_of(paths.variables)
    names = as_list(variables or known[:_MOST_VARIABLES])
    columns = [index_of(name, known, "a variable of the paths") for name in names]
    if count < 1:
        raise CTBNError(f"the number of paths to draw must be at least 1, not {count}")
    count = min(count, len(paths.initial))
    with canvas(8.5, 0.7 + len(columns) * min(max(0.6, 0.17 * count), 3)) as figure:
        panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
        for panel, column in zip(panels, columns, strict=True):
            _draw_variable(panel, paths, column, count)
            ticks = range(0, count, -(-count // 10))
            panel.set_yticks(ticks, [str(first_id + tick) for tick in ticks], fontsize=7)
        panels[-1].set_xlabel(time_label(time_unit))
        figure.supylabel("path", fontsize=10)
        if variables is None and len(known) > _MOST_VARIABLES:
            figure.suptitle(f"the first {_MOST_VARIABLES} of {len(known):,} variables", fontsize=10)
    return figure


def _draw_variable(panel: "Axes", paths: Paths, column: int, count: int) -> None:
    from matplotlib.patches import Patch

    variable, horizon = paths.variables[column], float(paths.horizon) or 1.0
    for path in range(count):
        own = paths.movers[path] == column
        starts = np.append([0], paths.times[path][own])
        states = np.append(paths.initial[path, column], paths.states[path][own])
        if len(starts) > _MOST_STAYS:
            grid = np.linspace(0, horizon, _MOST_STAYS, endpoint=False)
            starts, states = grid, states[np.searchsorted(starts, grid, side="right") - 1]
        stays = list(zip(starts, np.diff(starts, append=horizon), strict=True))
        colours = [colour(state) for state in states]
        panel.broken_barh(stays, (path - 0.42, 0.84), facecolors=colours, linewidth=0)
    shown = variable.states[:_MOST_IN_LEGEND]
    panel.legend(
        [Patch(color=colour(state)) for state in range(len(shown))],
        shown,
        title=variable.name,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        alignment="left",
        ncols=max(3, -(-len(shown) // 2)),
        fontsize=8,
        handlelength=0.9,
        handletextpad=0.4,
        columnspacing=0.9,
        borderpad=0,
    )
    panel.set(xlim=(0, horizon), ylim=(count - 0.5, -0.5))
    panel.tick_params(axis="y", length=0)
    panel.spines["left"].set_visible(False)
