"""Who is followed, and until when: the end of observation, and subjects with blank covariates."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ..._data.table import Table, is_blank, take_rows
from ..._errors import CTBNError, quoted, warn_caller
from .frames import as_text
from .grid import Coded, Grid, is_missing, where
from .rows import two_places
from .states import loosely
from .times import GIVEN_END


def with_ends(
    grid: Grid,
    end: object,
    decimal: str | None,
    time_column: int,
    subjects: Int[np.ndarray, " row"],
    names: list[str],
) -> tuple[Grid, int]:
    """The grid with a column that has each subject's end on all of its rows, and that column."""
    if isinstance(end, float | np.floating):  # with four decimals, no mark is one of thousands
        end = np.format_float_positional(end, min_digits=4).replace(".", decimal or ".")
    elif isinstance(end, str) and (index := grid.find(end)) is not None:
        return _with_own_ends(grid, index, time_column, subjects, names), index
    cells = Coded(np.zeros(len(subjects), int), [as_text(end)])
    return grid.with_columns({len(grid.names): (GIVEN_END, cells)}), len(grid.names)


def _with_own_ends(
    grid: Grid, index: int, time_column: int, subjects: Int[np.ndarray, " row"], names: list[str]
) -> Grid:
    given = np.flatnonzero(~grid.cells(index).each(is_missing))
    sources = np.full(len(names), -1)
    sources[subjects[given]] = given
    ends = grid.cells(index).each(loosely)
    for row in given[ends[given] != ends[sources[subjects[given]]]][:1]:
        other = int(sources[subjects[row]])
        both = " and ".join(quoted(grid.text(index, at)) for at in (row, other))
        place = two_places(grid, row, other, names[subjects[row]])
        raise CTBNError(f"{place}: the end of observation is both {both}")
    unstated = sources[subjects] < 0
    for row in np.flatnonzero(unstated)[:1]:
        warn_caller(
            f"{grid.place(row)}: this subject has no {quoted(grid.names[index])}, so its path ends "
            f"at its last row ({np.count_nonzero(sources < 0):,} such in all)"
        )
    filled = where(unstated, grid.cells(time_column), grid.cells(index).take(sources[subjects]))
    return grid.with_columns({index: (grid.names[index], filled)})


def closed_at(table: Table, ends: Float[np.ndarray, " row"], outcomes: list[str]) -> Table:
    """With a row that repeats each subject's last one at its end, but measures nothing."""
    for row in np.flatnonzero(table.times > ends)[:1]:
        raise CTBNError(f"{table.place(row)}: this row comes after the end of observation")
    lasts = table.starts[1:] - 1
    open_ended = lasts[table.times[lasts] < ends[lasts]]
    rows = np.insert(np.arange(len(table)), open_ended + 1, open_ended)
    times = np.insert(table.times, open_ended + 1, ends[open_ended])
    table = dataclasses.replace(take_rows(table, rows), times=times)
    for values in map(table.covariates.__getitem__, outcomes):
        values[np.diff(rows, prepend=-1) == 0] = np.nan if values.dtype.kind == "f" else ""
    return table


def without_blank_covariates(table: Table, names: list[str]) -> Table:
    """A subject's last row opens no gap, so a blank there does no harm unless it is alone."""
    needed, lengths = np.ones(len(table), bool), np.diff(table.starts)
    needed[table.starts[1:][lengths > 1] - 1] = False
    blanks = {name: is_blank(table.covariates[name]) & needed for name in names}
    if not (faulty := [quoted(name) for name, blank in blanks.items() if blank.any()]):
        return table
    left_out = np.logical_or.reduceat(np.any(list(blanks.values()), 0), table.starts[:-1])
    count = f"{left_out.sum():,} of {len(left_out):,} subjects"
    if left_out.all():
        raise CTBNError(f"{table.source}: every subject has a blank in {' or '.join(faulty)}")
    warn_caller(f"{table.source}: {count} left out, for a blank in {' or '.join(faulty)}")
    return take_rows(table, np.flatnonzero(~np.repeat(left_out, lengths)))
