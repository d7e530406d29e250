"""Numbers, names and tables as text for a terminal."""

import unicodedata
from collections.abc import Sequence
from typing import Any


def format_table(header: Sequence[str], rows: Sequence[Sequence[Any]], indent: str = "") -> str:
    """Text is aligned to the left and numbers to the right."""
    cells = [
        [printable(c) if isinstance(c, str) else number(c) for c in row] for row in (header, *rows)
    ]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    is_text = [all(isinstance(row[i], str) for row in rows) for i in range(len(header))]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = [
            c + gap if left else gap + c for c, gap, left in zip(row, gaps, is_text, strict=True)
        ]
        lines.append((indent + "  ".join(padded)).rstrip())
    return "\n".join(lines)


def number(value: Any) -> str:
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{float(value) + 0.0:.6g}"


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def counted(count: float, what: str) -> str:
    """`what` is a plural that ends in s."""
    return f"{count:,.10g} {what[:-1] if count == 1 else what}"


def printable(text: str) -> str:
    """With control characters spelt out: they could drive a terminal, and SVG cannot hold them."""
    hidden = ("Cc", "Cs", "Cn")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in hidden else c for c in text)


def _width(text: str) -> int:
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
