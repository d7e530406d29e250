"""Users' text in CSV files, written so that a spreadsheet does not run it as a formula."""

import re

_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would run it.

    >>> [as_text(name) for name in ("=1+1", "-1", "no")]
    ["'=1+1", '-1', 'no']
    """
    runs = name.startswith(_FORMULA_SIGNS) and not _NUMBER.fullmatch(name)
    return f"'{name}" if runs else name


def csv_cell(name: str) -> str:
    """The name as it stands between two commas: kept as text, and quoted where it must be."""
    text = as_text(name)
    # Other separators are quoted too: a spreadsheet may split there and run what follows.
    if text != text.strip() or any(sign in text for sign in ',;\t"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text
