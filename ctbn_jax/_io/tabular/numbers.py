"""Numbers with a decimal point or a decimal comma, and perhaps with their thousands marked."""

import math
import re

import numpy as np
from jaxtyping import Float

from ..._errors import quoted
from .grid import Grid, is_missing, tidy

_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} '’]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# Full-width forms, as East Asian keyboards type them, and the typographer's minus.
_NARROW = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {0x2212: ord("-")}
_PLAIN = {
    ".": str.maketrans("", "", ", '’"),
    ",": str.maketrans(",", ".", ". '’"),
}


def parse_number(text: str, mark: str) -> float:
    """The number, given its decimal mark, or NaN."""
    text = tidy(text).translate(_NARROW).removeprefix("'")
    number = float(text.translate(_PLAIN[mark])) if _PATTERNS[mark].fullmatch(text) else math.nan
    return number if math.isfinite(number) else math.nan


def read_numbers(
    grid: Grid, index: int, decimal: str | None
) -> tuple[Float[np.ndarray, " row"], int | None]:
    """A column's numbers, with NaN elsewhere, and the first row that is not blank or a number."""
    column = grid.column(index)
    numbers = column.numbers
    if numbers is not None and not _may_mark_thousands(grid, numbers, decimal):
        return numbers, None
    coded = column.coded
    point, comma = (np.array([parse_number(text, m) for text in coded.texts]) for m in ".,")
    only_point, only_comma = np.isnan(comma) & ~np.isnan(point), np.isnan(point) & ~np.isnan(comma)
    if decimal is None and only_point.any() != only_comma.any():
        decimal = "." if only_point.any() else ","
    if decimal is not None:
        values = point if decimal == "." else comma
    else:
        values = np.where(only_comma, comma, point)
        for code in np.flatnonzero(np.abs(point - comma) > 0).tolist():
            text = coded.texts[code]
            # Semicolons are what a spreadsheet separates with where the comma is the decimal mark.
            usual = "," if grid.separator == ";" else "."
            if usual not in text or only_comma.any():
                raise grid.error(
                    coded.first_row(code),
                    f"{quoted(text)} in the column {quoted(grid.names[index])} could be "
                    f"{point[code]:g} or {comma[code]:g}; say which with "
                    "`decimal='.'` or `decimal=','`",
                )
            values[code] = point[code] if usual == "." else comma[code]
    unread = [
        code for code in np.flatnonzero(np.isnan(values)) if not is_missing(coded.texts[code])
    ]
    first = int(np.argmax(np.isin(coded.codes, unread))) if unread else None
    return values[coded.codes], first


def _may_mark_thousands(
    grid: Grid, numbers: Float[np.ndarray, " row"], decimal: str | None
) -> bool:
    """Could `1.250` be a thousand and a quarter here?"""
    if grid.separator is None or not (decimal == "," or (decimal, grid.separator) == (None, ";")):
        return False
    return decimal == "," or bool((np.round(numbers, 3) == numbers).all())
