"""The network's graph."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._errors import CTBNError
from .._model.diagram import diagram
from .._model.network import Network, check_network
from .._text import printable
from .canvas import canvas, colour
from .graph_layout import layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VARIABLES = 300
MAX_ARCS = 2000

# Lengths are in inches, until the whole is scaled down to fit the largest page.
_GAP, _MARGIN, _PAD, _LARGEST = 0.42, 0.2, 0.07, 24.0
_KEY_WIDTH, _KEY_HEIGHT = 1.2, 0.35
_RULES = ("when", "per", "ratio")
_FONT_POINTS = 11
_BENDS = (0.0, 0.15, -0.15, 0.3, -0.3, 0.5, -0.5)
_TWO_WAY_BENDS = (0.18, 0.3, 0.45, 0.1)  # all to one side, so that the reverse arc takes the other


def graph(net: Network) -> "Figure":
    """Draw a network's graph: a box for each variable, and an arrow to it from each parent.

    Two-way arcs bow apart, and the colour of a rule's arrow shows how the parent acts. Derived
    variables and the terminal condition have dashed boxes.

    Args:
        net: The network.

    Returns:
        A Matplotlib figure.

    Raises:
        CTBNError: Above 300 variables or 2,000 arcs. `formats.to_dot` takes a graph of any size.
    """
    check_network(net)
    names, roles = diagram(net.structure)
    arcs = list(roles)
    if len(names) > MAX_VARIABLES or len(arcs) > MAX_ARCS:
        raise CTBNError(
            f"a graph is drawn up to {MAX_VARIABLES} variables and {MAX_ARCS:,} arcs; for a larger "
            "one, write a file for Graphviz with `formats.to_dot`"
        )
    labels = [textwrap.fill(printable(n), 20, max_lines=4, placeholder="…") for n in names]
    with canvas(1, 1) as figure:
        from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

        figure.set_layout_engine("none")
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_axis_off()
        texts = [axes.text(0, 0, s, ha="center", va="center", size=_FONT_POINTS) for s in labels]
        boxes = np.array([text.get_window_extent().size for text in texts]) / figure.dpi
        boxes += _PAD * np.array([3, 2])
        gap = _GAP * max(1, len(arcs) / len(labels) / 2)  # a dense graph needs space for its arcs
        centres = layout(np.array(arcs, int).reshape(-1, 2), boxes, gap)
        pairs = set(arcs)
        routes = [_route(arc, arc[::-1] in pairs, centres, boxes) for arc in arcs]
        drawn = np.concatenate([centres - boxes / 2, centres + boxes / 2, *(c for _, c in routes)])
        low, high = drawn.min(0) - _MARGIN, drawn.max(0) + _MARGIN
        shown = dict.fromkeys(own[0] for own in roles.values())
        if has_key := bool(shown.keys() - {"table"}):
            low[1] -= _KEY_HEIGHT * max(1, (high - low).max() / _LARGEST)
            spare = max(_KEY_WIDTH * len(shown) - (high - low)[0], 0) / 2
            low[0], high[0] = low[0] - spare, high[0] + spare
        scale = min(1.0, _LARGEST / (high - low).max())
        figure.set_size_inches(*((high - low) * scale))
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        patches = []
        for text, centre, box in zip(texts, centres, boxes, strict=True):
            text.set(position=centre, size=_FONT_POINTS * scale)
            corner = tuple(centre - box / 2)
            patch = FancyBboxPatch(corner, box[0], box[1], "round,pad=0.02,rounding_size=0.09")
            patch.set(facecolor="#EAF3FA", edgecolor=colour(0), linewidth=1.2 * scale, zorder=2)
            if len(patches) >= len(net.variables):
                patch.set(facecolor="white", linestyle="--")
            patches.append(axes.add_patch(patch))
        for (parent, child), (bend, _) in zip(arcs, routes, strict=True):
            arrow = FancyArrowPatch(
                tuple(centres[parent]),
                tuple(centres[child]),
                arrowstyle="-|>",
                connectionstyle=f"arc3,rad={bend}",
                patchA=patches[parent],
                patchB=patches[child],
                shrinkA=1.5 * scale,
                shrinkB=1.5 * scale,
                mutation_scale=14 * scale,
                linewidth=1.2 * scale,
                **_look(roles[parent, child][0]),
            )
            axes.add_patch(arrow)
        if has_key:
            lines = [axes.plot([], [], **_look(role))[0] for role in shown]
            figure.legend(lines, shown, loc="lower center", ncols=len(shown), frameon=False)
    return figure


def _look(role: str) -> dict[str, Any]:
    if role in _RULES:
        return {"color": colour(_RULES.index(role))}
    return {"color": "0.25" if role == "table" else "0.65"}


def _route(
    arc: tuple[int, int],
    two_way: bool,
    centres: Float[np.ndarray, "node 2"],
    boxes: Float[np.ndarray, "node 2"],
) -> tuple[float, Float[np.ndarray, "point 2"]]:
    """The least bend that keeps an arc clear of other boxes, and points along it."""
    start, end = centres[list(arc)]
    along, others = np.linspace(0, 1, 41)[:, None], np.delete(np.arange(len(centres)), arc)
    sideways = np.array([end[1] - start[1], start[0] - end[0]])
    options = []
    for bend in _TWO_WAY_BENDS if two_way else _BENDS:
        curve = start + along * (end - start) + 2 * along * (1 - along) * bend * sideways
        inside = np.abs(curve[:, None] - centres[others]) < boxes[others] / 2 + _PAD
        options.append((np.count_nonzero(inside.all(-1)), bend, curve))
        if not options[-1][0]:
            break
    return min(options, key=lambda option: option[0])[1:]
