"""The id column, and the covariates."""

import re

import numpy as np
from jaxtyping import Int, Shaped

from ..._errors import quoted
from .grid import Grid, tidy, warn
from .numbers import read_numbers
from .states import plain, usual_spellings

_WHOLE = re.compile(r"-?\d+(?=[.,]0+$)")
_SMALL_NUMBERS = re.compile(r"(?:(?:0|[1-9][0-9]{0,17})\n)*+")
_NO_ID = {"", "NA", "N/A", "#N/A", "<NA>", "nan", "NaN", "NULL", "null", "None"}
_DIGITS = re.compile(r"[0-9]+")


def read_subjects(grid: Grid, index: int | None) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Each row's subject, among ids in natural order, so that the order of rows plays no part."""
    if index is None:
        return np.zeros(len(grid.lines), np.intp), ["1"]
    cells = grid.column(index).coded
    joined = "\n".join(cells.texts) + "\n"
    if _SMALL_NUMBERS.fullmatch(joined) and joined.count("\n") == len(cells.texts):
        ids, ranks = np.unique(np.array(cells.texts, np.int64), return_inverse=True)
        return ranks[cells.codes], list(map(str, ids.tolist()))
    names = [text if text.isalnum() and text.isascii() else _id(text) for text in cells.texts]
    if blank := [code for code, name in enumerate(names) if name in _NO_ID]:
        row = int(np.argmax(np.isin(cells.codes, blank)))
        raise grid.error(row, f"the column {quoted(grid.names[index])} names no subject")
    keys = {
        name: _DIGITS.sub(lambda n: n[0].lstrip("0").zfill(24), name.casefold())
        for name in set(names)
    }
    subjects = sorted(sorted(keys), key=keys.__getitem__)
    if len(set(keys.values())) < len(keys):
        at = next(k for k in range(len(keys)) if keys[subjects[k]] == keys[subjects[k + 1]])
        warn(
            f"{grid.place(cells.first_row(names.index(subjects[at + 1])))}: the ids "
            f"{quoted(subjects[at])} and {quoted(subjects[at + 1])} look alike, and are read as "
            "two subjects"
        )
    ranks = {name: rank for rank, name in enumerate(subjects)}
    return np.array([ranks[name] for name in names])[cells.codes], subjects


def _id(text: str) -> str:
    whole = _WHOLE.match(text := plain(text))
    return whole[0] if whole else text


def read_covariate(grid: Grid, index: int, decimal: str | None) -> Shaped[np.ndarray, " row"]:
    """Numbers, with NaN where blank, or else text."""
    numbers, unread = read_numbers(grid, index, decimal)
    if unread is None:
        return numbers
    cells, name = grid.column(index).coded, quoted(grid.names[index])
    texts = usual_spellings(cells, f"the column {name}", grid)
    numeric = len(np.unique(cells.codes[~np.isnan(numbers)]))
    others = sum(map(bool, texts)) - numeric
    # Levels such as 1, 2, 3+ are categories, but one typing slip must not make each age a level.
    if numeric > 4 * others:
        text = quoted(tidy(cells.texts[cells.codes[unread]]))
        raise grid.error(unread, f"{text} in the column {name} is not a number, as the others are")
    if max(map(len, texts)) > 200:
        code = texts.index(max(texts, key=len))
        raise grid.error(cells.first_row(code), f"a level of {name} is over 200 characters long")
    return np.array(texts)[cells.codes]
