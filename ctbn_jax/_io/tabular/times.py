"""The time column: numbers, dates or durations, in the model's unit."""

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..._errors import CTBNError, quoted
from .dates import is_instant, read_instants
from .grid import Grid, is_missing, warn
from .numbers import read_numbers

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


def read_times(
    grid: Grid,
    index: int,
    subjects: Int[np.ndarray, " row"],
    *,
    model_unit: str | None,
    table_unit: str | None,
    default_unit: str | None,
    decimal: str | None,
    date_order: str | None,
) -> tuple[Float[np.ndarray, " row"], str | None]:
    """The times and their unit. Dates count from each subject's first."""
    values = _read_cells(grid, index, decimal, date_order)
    unit = model_unit or table_unit
    if values.dtype.kind == "f":
        if unit and not table_unit and _may_be_serial_dates(values, unit):
            warn(
                f"{grid.source}: the times are read in the unit {quoted(unit)}, but look like a "
                "spreadsheet's numbers for dates; if they are, give `time_unit='day'`"
            )
        if table_unit and unit and unit != table_unit:
            values = values * (_seconds(table_unit, grid) / _seconds(unit, grid))
        return values, unit
    if (unit := unit or default_unit) is None:
        raise CTBNError(
            f"{grid.source}: the column {quoted(grid.names[index])} holds dates or durations, and "
            "the model has no time_unit to convert them to; add one, or give `time_unit=`"
        )
    ticks = values.astype(f"{values.dtype.kind}8[us]").astype(np.int64)
    if values.dtype.kind == "M":
        first = np.full(int(subjects.max()) + 1, ticks.max())
        np.minimum.at(first, subjects, ticks)
        ticks = ticks - first[subjects]
    return ticks / (_seconds(unit, grid) * 1e6), unit


def _may_be_serial_dates(times: Float[np.ndarray, " row"], unit: str) -> bool:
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


def _read_cells(
    grid: Grid, index: int, decimal: str | None, date_order: str | None
) -> Shaped[np.ndarray, " row"]:
    column, name = grid.column(index), quoted(grid.names[index])
    if column.instants is not None:
        return column.instants

    def blame(row: int, cause: str) -> CTBNError:
        if is_missing(text := column.cell(row)):
            return grid.error(row, f"the column {name} has no time")
        return grid.error(row, f"{quoted(text)} in the column {name} {cause}")

    if column.numbers is None and is_instant(column.cell(0)):
        codes, texts = column.coded
        rows = np.sort(np.unique(codes, return_index=True)[1])  # so the first fault is named
        instants = read_instants(
            [texts[code] for code in codes[rows].tolist()],
            date_order,
            lambda at, cause: blame(rows[at], cause),
        )
        return instants[np.argsort(codes[rows])][codes]
    numbers, _ = read_numbers(grid, index, decimal)
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        cause = "is not a number, as the times above it are" if row else "is not a number or a date"
        raise blame(row, cause)
    if max(numbers.max(), -numbers.min()) > _LARGEST:
        raise blame(int(np.argmax(np.abs(numbers))), "is too large to be a time")
    if (dates := _compact_dates(numbers)) is None:
        return numbers
    warn(f"{grid.source}: the column {name} is read as dates written YYYYMMDD")
    return dates


def _compact_dates(numbers: Float[np.ndarray, " row"]) -> Shaped[np.ndarray, " row"] | None:
    """Dates, if every number is one such as 20240131. Their differences would be no times."""
    if numbers.min() < 1900_01_01 or numbers.max() > 2100_12_31 or (numbers % 1).any():
        return None
    distinct, codes = np.unique(numbers.astype(int), return_inverse=True)
    texts = [f"{n // 10_000}-{n // 100 % 100:02}-{n % 100:02}" for n in distinct]
    try:
        return np.array(texts, "M8[D]")[codes]
    except ValueError:
        return None
