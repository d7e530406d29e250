"""Numbers: which of the point and the comma is a column's decimal mark."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..._errors import quoted
from .grid import Grid, is_missing, tidy

# pandas would drop a mark of thousands wherever it stood, and so read 1,5 as 15.
_GROUPED = re.compile(r"^[-+]?[1-9]\d{0,2}([, '’]\d{3})+(?!\d)")
_SWAP = str.maketrans(".,", ",.")


def parse_numbers(texts: Iterable[str], mark: str) -> Float[np.ndarray, " text"]:
    """The numbers, given their decimal mark, and NaN for other texts."""

    def plain(text: str) -> str:
        if not text.isascii():
            text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
            text = "".join(str(unicodedata.decimal(letter, letter)) for letter in text)
        text = tidy(text).removeprefix("'").translate(_SWAP if mark == "," else {})
        return _GROUPED.sub(lambda whole: re.sub("[, '’]", "", whole[0]), text)

    cells = np.fromiter((t if t.isdecimal() and t.isascii() else plain(t) for t in texts), object)
    numbers: Any = pd.to_numeric(cells, errors="coerce")
    return np.where(np.isfinite(numbers := numbers.astype(float)), numbers, np.nan)


def read_numbers(
    grid: Grid, index: int, decimal: str | None
) -> tuple[Float[np.ndarray, " row"], int | None]:
    """A column's numbers, with NaN elsewhere, and the first row that is not blank or a number."""
    # Semicolons are what a spreadsheet separates with where the comma is the decimal mark.
    usual = decimal or ("," if grid.separator == ";" else ".")
    typed = grid.typed(index)
    if typed is not None and typed.dtype.kind in "iuf":
        # Between semicolons 1.250 may be a thousand and a quarter, but 1.2505 may not.
        is_point = usual == "." or (not decimal and (np.round(typed, 3) != typed).any())
        if grid.separator is None or is_point or typed.dtype.kind != "f":
            return typed.astype(float), None
    cells = grid.cells(index)
    point, comma = (parse_numbers(cells.texts, mark) for mark in ".,")
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if decimal is None and only_point.any() != only_comma.any():
        decimal = "." if only_point.any() else ","
    values = point if (decimal or usual) == "." else comma
    if decimal is None:
        values = np.where(only_comma, comma, np.where(only_point, point, values))
        for code in np.flatnonzero(np.abs(point - comma) > 0):
            if usual not in (text := cells.texts[code]) or only_comma.any():
                raise grid.error(
                    cells.first_row(code),
                    f"{quoted(text)} in the column {quoted(grid.names[index])} could be "
                    f"{point[code]:g} or {comma[code]:g}; say which with "
                    "`decimal='.'` or `decimal=','`",
                )
    unread = (c for c in np.flatnonzero(np.isnan(values)) if not is_missing(cells.texts[c]))
    return values[cells.codes], next(map(cells.first_row, unread), None)
