"""The id column, and the covariates."""

import re
import string

import numpy as np
from jaxtyping import Int, Shaped

from ..._errors import quoted, warn_caller
from .grid import Coded, Grid, code_texts, tidy
from .numbers import read_numbers
from .rows import require_capacity
from .states import plain, usual_spellings

_WHOLE = re.compile(r"-?\d+(?=[.,]0+$)")
_NO_ID = {"", "NA", "N/A", "#N/A", "<NA>", "nan", "NaN", "NULL", "null", "None"}
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_MOST_NUMBERED_LEVELS = 4
_DIGITS = string.digits.encode()
_TIDY = (string.ascii_letters + string.digits + "-_/\0").encode()


def read_subjects(grid: Grid, index: int | None) -> tuple[Int[np.ndarray, " row"], list[str]]:
    """Each row's subject, among sorted ids, so that the order of the rows plays no part."""
    if index is None:
        return np.zeros(len(grid.lines), np.int32), ["1"]
    codes, names = grid.cells(index)
    # There may be a million ids, so each step here asks about all of them at once.
    if (joined := _joined(names)).translate(None, _TIDY):
        merged = code_texts(list(map(_id, names)))
        codes, names, joined = merged.codes[codes], merged.texts, _joined(merged.texts)
    letters = np.frombuffer(joined, np.uint8)
    starts = np.flatnonzero(letters == 0) + 1
    if len(starts) != len(names):
        code = next(code for code, name in enumerate(names) if "\0" in name)
        raise grid.error(Coded(codes, names).first_row(code), "the id has a zero byte in it")
    lengths = np.diff(starts, append=len(joined) + 1) - 1
    texts = np.fromiter(names, object, len(names))
    if blank := _NO_ID.intersection(texts[lengths <= 4].tolist()):
        row = int(np.argmax(np.isin(codes, list(map(names.index, blank)))))
        raise grid.error(row, f"the column {quoted(grid.names[index])} names no subject")
    if (last := names[codes[-1]]).casefold() in _SUMMARIES:
        warn_caller(
            f"{grid.place(-1)}: {quoted(last)} is read as a subject; delete it if it is a summary"
        )
    words = joined.translate(None, _DIGITS)
    padded = lengths.min() < lengths.max() and (letters[starts[lengths > 1]] == ord("0")).any()
    if padded or words not in (words.lower(), words.upper()):
        _warn_of_lookalikes(grid, Coded(codes, names))
    # Where ids differ only in their numbers, the shorter come first: P9 is before P10.
    sizes = lengths * (words == words[: len(words) // len(names)] * len(names))
    if np.where(sizes[:-1] == sizes[1:], texts[:-1] < texts[1:], sizes[:-1] < sizes[1:]).all():
        return codes.astype(np.int32, copy=False), names
    order = np.argsort(texts, kind="stable")
    order = order[np.argsort(sizes[order], kind="stable")]
    ranks = np.empty(len(names), np.int32)
    ranks[order] = np.arange(len(names))
    return ranks[codes], texts[order].tolist()


def _joined(names: list[str]) -> bytes:
    return b"\0" + "\0".join(names).encode(errors="replace")


def _warn_of_lookalikes(grid: Grid, ids: Coded) -> None:
    keys = [name.lower().lstrip("0") for name in ids.texts]
    if len(set(keys)) < len(keys):
        latest = dict(zip(keys, ids.texts, strict=True))
        code = next(code for code, key in enumerate(keys) if latest[key] != ids.texts[code])
        warn_caller(
            f"{grid.place(ids.first_row(code))}: the ids {quoted(ids.texts[code])} and "
            f"{quoted(latest[keys[code]])} look alike, and are read as two subjects"
        )


def _id(text: str) -> str:
    whole = _WHOLE.match(text := plain(text))
    return whole[0] if whole else text


def read_covariate(grid: Grid, index: int, decimal: str | None) -> Shaped[np.ndarray, " row"]:
    """Numbers, with NaN where blank, or else text."""
    numbers, unread = read_numbers(grid, index, decimal)
    if unread is None:
        return numbers
    cells, name = grid.cells(index), quoted(grid.names[index])
    texts = usual_spellings(cells, f"the column {name}", grid)
    numeric = np.unique(numbers[~np.isnan(numbers)])
    text = quoted(tidy(cells.texts[cells.codes[unread]]))
    # Levels such as 1, 2, 3+ are categories, but one typing slip must not make each age a level.
    if len(numeric) > _MOST_NUMBERED_LEVELS or (numeric % 1).any():
        raise grid.error(unread, f"{text} in the column {name} is not a number, as others are")
    if len(numeric):
        warn_caller(
            f"{grid.place(unread)}: {text} is not a number, so {name} is read as categories"
        )
    require_capacity(4 * max(map(len, texts)) * len(cells.codes))
    return np.array(texts)[cells.codes]
