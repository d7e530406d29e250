"""Columns of times: numbers, dates or durations, in the model's unit."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from ..._errors import CTBNError, quoted, warn_caller
from .dates import read_instants
from .grid import Grid, is_missing, stacked
from .numbers import parse_numbers, read_numbers

GIVEN_END = "`end`"
"""The name of the column that stands for one end of follow-up for all."""

_LARGEST = 1e200  # sums of gaps must stay finite
_DAY = 86_400.0
_SECONDS = {
    name: seconds
    for names, seconds in {
        "millisecond ms": 1e-3,
        "second sec s": 1.0,
        "minute min": 60.0,
        "hour hr h": 3600.0,
        "day d": _DAY,
        "week wk": 7 * _DAY,
        "month mo": 365.25 / 12 * _DAY,
        "year yr y": 365.25 * _DAY,
    }.items()
    for name in names.split()
}


@dataclasses.dataclass(frozen=True)
class Clock:
    """How times are written, and the unit that they are wanted in."""

    model_unit: str | None
    table_unit: str | None
    default_unit: str | None
    decimal: str | None
    date_order: str | None

    def read(
        self, grid: Grid, columns: Sequence[int], subjects: Int[np.ndarray, " row"]
    ) -> tuple[Float[np.ndarray, "column row"], str | None]:
        """The times and their unit. Dates count from each subject's first in the first column."""
        values = self._values(grid, columns).reshape(len(columns), -1)
        unit = self.model_unit or self.table_unit
        if values.dtype.kind == "f":
            if unit and not self.table_unit and _may_be_serial_dates(values, unit):
                warn_caller(
                    f"{grid.source}: the times are read in the unit {quoted(unit)}, but look like "
                    "a spreadsheet's numbers for dates; if they are, give `time_unit='day'`"
                )
            if self.table_unit and unit and unit != self.table_unit:
                values = values * (_seconds(self.table_unit, grid) / _seconds(unit, grid))
            return values, unit
        if (unit := unit or self.default_unit) is None:
            raise CTBNError(
                f"{grid.source}: the column {quoted(grid.names[columns[0]])} holds dates or "
                "durations, and the model has no time_unit to convert them to; add one, or give "
                "`time_unit=`"
            )
        ticks = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
        if values.dtype.kind == "M":
            first = np.full(int(subjects.max()) + 1, ticks.max())
            np.minimum.at(first, subjects, ticks[0])
            ticks = ticks - first[subjects]
        return ticks / (_seconds(unit, grid) * 1e6), unit

    def _values(self, grid: Grid, columns: Sequence[int]) -> Shaped[np.ndarray, " cell"]:
        """The columns, one under another, since together they settle the order of dates."""

        def blame(cell: int | np.integer, cause: str) -> CTBNError:
            position, row = divmod(int(cell), len(grid.lines))
            text, name = grid.text(columns[position], row), grid.names[columns[position]]
            if name == GIVEN_END:
                return CTBNError(f"{grid.source}: {name} {quoted(text)} is no column, and {cause}")
            if is_missing(text):
                return grid.error(row, f"the column {quoted(name)} has no time")
            return grid.error(row, f"{quoted(text)} in the column {quoted(name)} {cause}")

        typed = grid.typed(columns[0])
        if typed is not None and typed.dtype.kind in "Mm" and len(columns) == 1:
            return typed
        first = "0" if typed is not None and typed.dtype.kind in "iuf" else grid.text(columns[0], 0)
        if all(np.isnan(parse_numbers([first], mark)) for mark in ".,"):
            cells = stacked([grid.cells(index) for index in columns])
            instants = read_instants(
                cells.texts, self.date_order, lambda at, cause: blame(cells.first_row(at), cause)
            )[cells.codes]
            if instants.dtype.kind == "M" and len(columns) > 1:
                for cell in np.flatnonzero(instants >= np.datetime64("9999-01-01"))[:1]:
                    raise blame(cell, "stands for no end; write the date when observation ended")
            return instants
        numbers = np.concatenate([read_numbers(grid, index, self.decimal)[0] for index in columns])
        low, high = numbers.min(), numbers.max()
        if np.isnan(low):
            raise blame(np.isnan(numbers).argmax(), "is not a number, as the other times are")
        if max(high, -low) > _LARGEST:
            raise blame(np.abs(numbers).argmax(), "is too large to be a time")
        own = slice(len(grid.lines))  # the first column decides for its stops or its ends
        if low < 1900_01_01 or numbers[own].max() > 2100_12_31 or (numbers % 1).any():
            return numbers
        digits = np.where(numbers > 2100_12_31, 0, numbers).astype(int).astype(str)
        dates = pd.to_datetime(digits, "coerce", format="%Y%m%d").to_numpy()
        if np.isnat(dates[own]).any():
            return numbers
        for cell in np.flatnonzero(np.isnat(dates))[:1]:
            raise blame(cell, "is not a date written YYYYMMDD, as the other times are")
        name = quoted(grid.names[columns[0]])
        warn_caller(f"{grid.source}: the column {name} is read as dates written YYYYMMDD")
        return dates


def _may_be_serial_dates(times: Float[np.ndarray, "column row"], unit: str) -> bool:
    """Spreadsheets count days from 1900; these bounds are the years 1970 and 2050."""
    is_days = unit.strip().casefold() in ("d", "day", "days")
    return not is_days and bool(times.min() >= 25_569 and times.max() <= 54_789)


def _seconds(unit: str, grid: Grid) -> float:
    name = unit.strip().casefold()
    if seconds := _SECONDS.get(name) or _SECONDS.get(name.removesuffix("s")):
        return seconds
    raise CTBNError(
        f"{grid.source}: times cannot be converted with the time unit {quoted(unit)}; use "
        "millisecond, second, minute, hour, day, week, month or year"
    )
