"""Rows as CSV or TSV, in which text stays text."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from .files import PathLike

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# A spreadsheet may split a cell at another separator, and run what follows.
_MARKS = ",;\t\r\n"


def as_text(name: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula.

    >>> [as_text(name) for name in ("=1+1", "-1", "no")]
    ["'=1+1", '-1', 'no']
    """
    return f"'{name}" if name.startswith(_FORMULA_SIGNS) and not _NUMBER.fullmatch(name) else name


def csv_rows(file: PathLike, rows: Iterable[Iterable[Any]], texts: Iterable[str]) -> bytes:
    """Some lines of `file`. `texts` are their text cells."""
    lines: list[str] = []
    target: Any = SimpleNamespace(write=lines.append)
    texts = set(texts)
    delimiter = "\t" if Path(file).suffix.lower() == ".tsv" else ","
    # The writer quotes a cell that holds any part of the line end, which is then cut off again.
    # It quotes the delimiter anyway, and from Python 3.13 refuses it in a line end.
    marks = "".join(mark for mark in _MARKS.replace(delimiter, "") if mark in "".join(texts))
    is_padded = any(text != text.strip() for text in texts)
    csv.writer(
        target,
        delimiter=delimiter,
        lineterminator=marks,
        quoting=csv.QUOTE_NONNUMERIC if is_padded else csv.QUOTE_MINIMAL,
    ).writerows(rows)
    lines = [line.removesuffix(marks) for line in lines] if marks else lines
    return "\n".join([*lines, ""]).encode()
