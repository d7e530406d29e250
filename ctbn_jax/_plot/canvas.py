"""What all pictures share: Matplotlib as an extra, one look, and users' text kept as text."""

import contextlib
import importlib.util
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError
from .._io.files import PathLike, atomic_path, check_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#555555")
_FORMATS = (".png", ".svg", ".pdf")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_STYLE: Any = {
    "text.parse_math": False,  # a name with $ in it is not a formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 10,
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def check_target(path: PathLike | None) -> None:
    """Refuse a picture that could not be written, before the work that it would show."""
    if path is None:
        return
    _require_matplotlib()
    if Path(path).suffix.lower() not in _FORMATS:
        raise CTBNError(f"{path}: a picture's name must end in {', '.join(_FORMATS)}")
    check_writable(path)


@contextlib.contextmanager
def canvas(width: float, height: float) -> Iterator["Figure"]:
    """A figure, in inches, to draw on inside the block. It leaves pyplot's state alone."""
    _require_matplotlib()
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter

    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        # A logarithmic axis labels its ticks with formulas, which the style turns off.
        for axis in (axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)):
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("")


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure to a file, whole or not at all, with names kept as plain text.

    Args:
        figure: A Matplotlib figure, as the other functions here return.
        path: The `.png`, `.svg` or `.pdf` file to write.
    """
    check_target(path)
    import matplotlib

    with matplotlib.rc_context(_STYLE), atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)
        if draft.suffix.lower() == ".svg":  # a name may hold characters that XML forbids
            draft.write_text(_NOT_XML.sub("\ufffd", draft.read_text("utf-8")), "utf-8")


def time_label(unit: str | None) -> str:
    return f"time ({unit})" if unit else "time"


def _require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise CTBNError('pictures need Matplotlib: in the clone, run pip install ".[plot]"')
