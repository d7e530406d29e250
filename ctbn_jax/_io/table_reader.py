"""From a file or a frame, as people save them, to a `Table`."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, Protocol, TypedDict, get_args

import numpy as np

from .._data.table import Table
from .._errors import CTBNError, index_of, quoted
from .._model.outcomes import outcome_columns
from .._model.variable import as_list, names_of
from .files import PathLike

if TYPE_CHECKING:
    from .._model.network import Network


class Frame(Protocol):
    """A pandas or Polars frame, or an Arrow table."""

    @property
    def columns(self) -> object: ...


Columns = Mapping[str, Iterable[object]]
"""A list or an array of cells for each column's name."""

TableSource = PathLike | Frame | Columns
"""The path of a file, a data frame, or a dict of columns."""

Layout = Literal["wide", "events", "pyagrum", "stays"]
DateOrder = Literal["dmy", "mdy", "ymd"]
End = float | str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
"""A time, a date, or the name of a column."""


class TableOptions(TypedDict, total=False):
    """The keywords of `read_table` that a function which reads a table passes on."""

    id: str | None
    time: str
    layout: Layout | None
    time_unit: str | None
    date_order: DateOrder | None
    decimal: Literal[".", ","] | None
    separator: str | None
    sheet: str | None
    same_time: Literal["first", "last"] | None
    end: End | None
    stop: str | None
    event: str | None
    censored: str | None
    blank_covariates: Literal["drop"] | None


class TableOptionsWithVariables(TableOptions, total=False):
    """For a function that has no `variables` of its own."""

    variables: str | Sequence[str] | None


def read_table(
    source: TableSource,
    net: "Network | None" = None,
    *,
    id: str | None = "id",
    time: str = "time",
    covariates: str | Sequence[str] = (),
    variables: str | Sequence[str] | None = None,
    layout: Layout | None = None,
    time_unit: str | None = None,
    date_order: DateOrder | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    observed: str | None = None,
    same_time: Literal["first", "last"] | None = None,
    end: End | None = None,
    stop: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    blank_covariates: Literal["drop"] | None = None,
    _skip_measurements: bool = False,
) -> Table:
    """Read a table of data from a file, a data frame or a dict of columns.

    It knows three layouts by their headers:

    - **Wide:** a row for each subject and time, and a column for each variable. A blank cell is not
      observed, and `a|b` is one of these states.
    - **An event log:** the columns `variable` and `state`. Each state holds until that variable's
      next row, unless `observed` is `"panel"`.
    - **Stays:** a row for each stay, with its start (`time`), its `stop`, the state, and the
      `event` that ended it.

    Most options only settle what a file leaves open, and an error says when one is needed.

    Args:
        source: The path of a CSV, TSV, xlsx or Parquet file, a pandas or Polars frame, an Arrow
            table, or a dict of columns. xlsx and Parquet need the `tables` extra.
        net: The network that gives the variables, their states and the unit of time. Without it,
            they are found from the data.
        id: The column of subjects, or None if there is one subject.
        time: The column of times: numbers, durations or dates. Dates count from each subject's
            first row.
        covariates: Columns to keep as covariates.
        variables: The only variables to read. By default, all.
        layout: The layout, if the header would mislead. `"pyagrum"` is that of pyAgrum's
            trajectories.
        time_unit: The unit of times that are plain numbers, such as `"day"`, if it is not the
            network's. If there is no other unit, dates are converted to this one.
        date_order: The order of day, month and year, for dates such as `01/02/03`.
        decimal: The decimal mark, for numbers such as `1,250`.
        separator: What stands between the cells of a text file: one character, `"tab"` or
            `"space"`.
        sheet: The sheet of a workbook, if several hold a table.
        observed: `"panel"` if the rows are snapshots. A row of an event log then shows only its own
            variable, and stays and `end` are refused.
        same_time: Which to keep of a subject's rows that share a time and disagree. By default they
            are an error.
        end: When the observation of complete paths ended: a time, a date, or a column with a value
            for each subject. By default, at each subject's last row.
        stop: For stays, the column of their stop times.
        event: For stays, the column of the state entered at the stop.
        censored: For stays, the value of `event` which means that there was no jump.
        blank_covariates: `"drop"` leaves out the subjects that have a blank covariate, and warns of
            their number.

    Returns:
        The rows, checked, and sorted by subject and time.

    Raises:
        CTBNError: If a cell cannot be read, or could be read in two ways. The message names the
            line.

    Examples:
        >>> table = read_table({"id": [7, 7], "time": [1.5, 0], "Pain": ["no", "yes"]})
        >>> table.times.tolist(), table.masks["Pain"].tolist()
        ([0.0, 1.5], [[False, True], [True, False]])
    """
    # These import pandas, which nothing but a table should wait for.
    from .tabular import events, follow_up, sources, stays
    from .tabular.grid import is_header
    from .tabular.rows import arrange, require_capacity
    from .tabular.subjects import read_covariate, read_subjects
    from .tabular.times import Clock
    from .tabular.wide import read_wide

    for value, choices, what in (
        (layout, get_args(Layout), "a layout"),
        (date_order, get_args(DateOrder), "an order of dates"),
        (decimal, (".", ","), "a decimal mark"),
        (same_time, ("first", "last"), "a choice among rows of one time"),
        (blank_covariates, ("drop",), "a way with blank covariates"),
    ):
        if value is not None:
            index_of(value, choices, what)
    if net is not None and not hasattr(net, "variables"):
        raise CTBNError(f"expected a Network, not {quoted(net)}; `load` reads one from a file")
    if end is not None and observed == "panel":
        raise CTBNError("`end` is for complete paths: a panel says nothing after its last row")
    own = () if net is None else tuple(net.variables.values())
    derived = [] if net is None else [variable for variable, _ in net.structure.derived]
    known = (*own, *derived) or None
    chosen = None if variables is None else _listed(variables)
    if known and chosen:
        chosen = [
            known[index_of(n, names_of(known), "a variable of the model")].name for n in chosen
        ]

    outcomes = () if net is None else net.structure.outcomes
    columns = _listed([*_listed(covariates), *outcome_columns(outcomes)])
    ids = [] if id is None else [id]
    headers = [[*ids, time], events.PYAGRUM, *([*ids, *pair] for pair in stays.BOUNDS)]
    grid = sources.open_source(source, headers, separator, sheet, [time, *columns])
    if layout is None and is_header(grid.names, [events.PYAGRUM]):
        layout = "pyagrum"
    if id == "id" and grid.find(id) is None and grid.find(events.PYAGRUM[0]) is not None:
        id = events.PYAGRUM[0]
    id_column = None if id is None else grid.require(id, " (`id=` names the subjects' column)")
    bounds = stays.stay_columns(grid, layout, time, stop, event)
    if bounds and (observed == "panel" or end is not None):
        raise CTBNError(
            f"{grid.source}: stays are complete paths with ends of their own, so they need "
            "`observed='complete'` and no `end`"
        )
    if bounds and outcomes:
        raise CTBNError(f"{grid.source}: an outcome is measured at one time, and not over a stay")
    if not bounds and (event, censored) != (None, None):
        raise CTBNError(f"{grid.source}: `event` and `censored` are for stays; `stop=` is missing")
    timed = bounds or [grid.require(time, " (`time=` names the times' column)")]
    grid = sources.data_rows(grid, timed[0])
    subjects, names = read_subjects(grid, id_column)
    if end is not None:
        grid, end_column = follow_up.with_ends(grid, end, decimal, timed[0], subjects, names)
        timed = [*timed, end_column]
    units = (None, time_unit, "day") if net is None else (net.time_unit, time_unit, None)
    clock, time_unit = Clock(*units, decimal, date_order).read(grid, timed, subjects)
    extras = {name: grid.require(name) for name in columns}
    times, taken = clock[0], {id_column, *timed}
    if bounds:
        wanted = [v for v in known if chosen is None or v.name in chosen] if known else chosen
        grid, subjects, names, times, chosen, used = stays.read_stays(
            grid, bounds, clock, subjects, names, wanted, [*extras.values()], event, censored
        )
        taken |= used

    needs_one = not (outcomes or (known and chosen == []))
    rows, owners, carry = arrange(subjects, times), None, False
    if log := None if bounds else events.log_columns(grid, layout, known):
        carry = layout == "pyagrum" or observed != "panel"
        observations, owners = events.EventLog(grid, rows, *log, known).read(chosen, layout, carry)
    else:  # a draft skips the columns that are blank or have too many values to be variables
        observations = read_wide(
            grid, known, chosen, taken, set(extras.values()), needs_one, _skip_measurements
        )
    if needs_one and not observations:
        raise CTBNError(f"{grid.source}: there is no variable, only ids and times")
    require_capacity(len(times) * sum(variable.size for variable in observations))
    values = {name: read_covariate(grid, index, decimal) for name, index in extras.items()}

    rows = rows.settled(observations, values, owners, same_time, grid, timed[0], names)
    if not (log or bounds):
        rows.warn_of_merges(grid)
    masks = {variable: rows.masks(seen) for variable, seen in observations.items()}
    if carry:
        masks = {v: events.carried(rows, masks[v], owners == k) for k, v in enumerate(masks)}
    taken |= {*extras.values(), *(log or (grid.find(variable.name, taken) for variable in masks))}
    ids = rows.firsts(subjects)
    table = Table(
        variables=own or tuple(masks),
        subjects=tuple(names),
        starts=np.flatnonzero(np.concatenate([[True], ids[1:] != ids[:-1], [True]])),
        times=rows.firsts(times),
        masks={
            v.name: masks[v] if v in masks else np.broadcast_to(True, (len(ids), v.size))
            for v in known or masks
            if v in masks or v not in derived
        },
        covariates={name: rows.covariate(column, same_time) for name, column in values.items()},
        lines=rows.firsts(grid.lines),
        source=grid.source,
        time_unit=time_unit,
        line_word=grid.line_word,
        unread=tuple(name for index, name in enumerate(grid.names) if name and index not in taken),
        _closed=len(timed) > 1,
    )
    if end is not None:
        table = follow_up.closed_at(table, rows.firsts(clock[1]), [own.column for own in outcomes])
    return (
        follow_up.without_blank_covariates(table, _listed(covariates))
        if blank_covariates
        else table
    )


def _listed(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys(as_list(names)))
