"""From a file or a frame, as people save them, to a `Table`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._data.table import Table
from .._errors import CTBNError, index_of, quoted
from .._model.outcomes import outcome_columns
from .._model.variable import as_list, names_of

if TYPE_CHECKING:
    from .._model.network import Network


def read_table(
    source: Any,
    net: "Network | None" = None,
    *,
    id: str | None = "id",
    time: str = "time",
    covariates: str | Sequence[str] = (),
    variables: str | Sequence[str] | None = None,
    layout: Literal["wide", "events", "pyagrum", "stays"] | None = None,
    time_unit: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    observed: str | None = None,
    same_time: Literal["first", "last"] | None = None,
    end: Any = None,
    stop: str | None = None,
    event: str | None = None,
    censored: str | None = None,
    blank_covariates: Literal["drop"] | None = None,
    skip_measurements: bool = False,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file, a pandas or Polars frame, or a dict of columns.

    A table has one row per subject and time, and a column per variable. A blank cell is not
    observed, and `a|b` is one of these states. An event log has the columns `variable` and `state`
    instead; each state holds until that variable's next row, unless `observed` is `"panel"`.
    A table of stays has a start (`time`), a `stop`, the state, and the `event` that ended the stay:
    the state entered, or `censored`.

    Of rows that share a subject and a time and disagree, `same_time` keeps the first or the last.
    `end` is a time, a date or a column: complete paths were watched until then.
    `blank_covariates="drop"` leaves out the subjects that have one, and warns of their number.

    `net` gives the variables, their states and the unit of time. Without it they are found from
    the data. `variables` names the only ones to read, and `id=None` says that there is one subject.
    `time_unit` is the unit of times that are plain numbers. The other options settle what a file
    leaves open; an error says when one is needed. With `skip_measurements`, a column that is blank
    or has too many values to be a variable is left unread, and is no error.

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
        (layout, ("wide", "events", "pyagrum", "stays"), "a layout"),
        (date_order, ("dmy", "mdy", "ymd"), "an order of dates"),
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
        readings, owners = events.EventLog(grid, rows, *log, known).read(chosen, layout, carry)
    else:
        readings = read_wide(
            grid, known, chosen, taken, set(extras.values()), needs_one, skip_measurements
        )
    if needs_one and not readings:
        raise CTBNError(f"{grid.source}: there is no variable, only ids and times")
    require_capacity(len(times) * sum(variable.size for variable in readings))
    values = {name: read_covariate(grid, index, decimal) for name, index in extras.items()}

    rows = rows.settled(readings, values, owners, same_time, grid, timed[0], names)
    if not (log or bounds):
        rows.warn_of_merges(grid)
    masks = {variable: rows.masks(reading) for variable, reading in readings.items()}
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
