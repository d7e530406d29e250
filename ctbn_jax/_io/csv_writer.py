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
# A spreadsheet may trim a cell, or split it at another separator and run what follows.
_FRAGILE = re.compile(r'[,;|\t"\r\n]|^\s|\s$')


def as_text(name: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula.

    >>> [as_text(name) for name in ("=1+1", "-1", "no")]
    ["'=1+1", '-1', 'no']
    """
    return f"'{name}" if name.startswith(_FORMULA_SIGNS) and not _NUMBER.fullmatch(name) else name


def csv_rows(file: PathLike, rows: Iterable[Iterable[Any]], texts: Iterable[str]) -> bytes:
    """Some lines of `file`. `texts` are their text cells: if one needs quotes, all get them."""
    lines: list[str] = []
    target: Any = SimpleNamespace(write=lines.append)
    csv.writer(
        target,
        delimiter="\t" if Path(file).suffix.lower() == ".tsv" else ",",
        lineterminator="",  # the writer is faster with none to look for in each cell
        quoting=csv.QUOTE_NONNUMERIC if any(map(_FRAGILE.search, texts)) else csv.QUOTE_MINIMAL,
    ).writerows(rows)
    return "\n".join([*lines, ""]).encode()
