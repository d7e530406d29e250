"""From a file or a frame, as people save them, to a `Table`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from .._data.table import Table
from .._errors import CTBNError, index_of, quoted
from .._model.variable import as_list, names_of
from .tabular.dates import ORDERS
from .tabular.events import PYAGRUM, EventLog, log_columns, read_log
from .tabular.grid import is_header
from .tabular.rows import arrange
from .tabular.sources import data_rows, open_source
from .tabular.subjects import read_covariate, read_subjects
from .tabular.times import read_times
from .tabular.wide import read_wide

if TYPE_CHECKING:
    from .._model.network import Network

LAYOUTS = ("wide", "events", "pyagrum")


def read_table(
    source: Any,
    net: "Network | None" = None,
    *,
    id: str | None = "id",
    time: str = "time",
    covariates: str | Sequence[str] = (),
    variables: str | Sequence[str] | None = None,
    layout: Literal["wide", "events", "pyagrum"] | None = None,
    time_unit: str | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    observed: str | None = None,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file, a pandas or Polars frame, or a dict of columns.

    A table has one row per subject and time, and a column per variable. A blank cell is not
    observed, and `a|b` is one of these states. An event log has the columns `variable` and `state`
    instead; each state holds until that variable's next row, unless `observed` is `"panel"`.

    `net` gives the variables, their states and the unit of time. Without it they are found from
    the data. `variables` names the only ones to read, and `id=None` says that there is one subject.
    `time_unit` is the unit of times that are plain numbers. The other options settle what a file
    leaves open; an error says when one is needed.

    >>> table = read_table({"id": [7, 7], "time": [1.5, 0], "Pain": ["no", "yes"]})
    >>> table.times.tolist(), table.masks["Pain"].tolist()
    ([0.0, 1.5], [[False, True], [True, False]])
    """
    for value, choices, what in (
        (layout, LAYOUTS, "a layout"),
        (date_order, ORDERS, "an order of dates"),
        (decimal, (".", ","), "a decimal mark"),
    ):
        if value is not None:
            index_of(value, choices, what)
    if net is not None and not hasattr(net, "variables"):
        raise CTBNError(f"expected a Network, not {quoted(net)}; `load` reads one from a file")
    own = None if net is None else tuple(net.variables.values())
    derived = [] if net is None else [variable for variable, _ in net.structure.derived]
    known = own and (*own, *derived)
    wanted = [name for name in (id, time) if name is not None]
    grid = open_source(source, [wanted, PYAGRUM], separator, sheet)
    if layout is None and is_header(grid.names, [PYAGRUM]):
        layout = "pyagrum"
    if id == "id" and grid.find(id) is None and grid.find(PYAGRUM[0]) is not None:
        id = PYAGRUM[0]
    id_column = None if id is None else grid.require(id, " (`id=` names the subjects' column)")
    time_column = grid.require(time, " (`time=` names the times' column)")
    grid = data_rows(grid, time_column)
    subjects, names = read_subjects(grid, id_column)
    times, time_unit = read_times(
        grid,
        time_column,
        subjects,
        model_unit=None if net is None else net.time_unit,
        default_unit="day" if net is None else None,
        table_unit=time_unit,
        decimal=decimal,
        date_order=date_order,
    )
    rows = arrange(grid, names, subjects, times)
    extras = {name: grid.require(name) for name in _listed(covariates)}
    chosen = None if variables is None else _listed(variables)
    if known is not None and chosen is not None:
        chosen = [
            known[index_of(n, names_of(known), "a variable of the model")].name for n in chosen
        ]
    if (log := log_columns(grid, layout, known)) is None:
        masks = read_wide(rows, known, chosen, {id_column, time_column}, set(extras.values()))
    else:
        carry = layout == "pyagrum" or observed != "panel"
        masks = read_log(EventLog(rows, *log, known), known, chosen, layout, carry)
    if not masks:
        raise CTBNError(f"{grid.source}: there is no variable, only ids and times")
    used = {id_column, time_column, *extras.values()}
    used |= set(log or (grid.find(variable.name, {id_column, time_column}) for variable in masks))
    subjects = rows.firsts(subjects)
    return Table(
        variables=own or tuple(masks),
        subjects=tuple(names),
        starts=np.flatnonzero(np.concatenate([[True], subjects[1:] != subjects[:-1], [True]])),
        times=rows.firsts(times),
        masks={
            v.name: masks[v] if v in masks else np.broadcast_to(True, (len(subjects), v.size))
            for v in known or masks
            if v in masks or v not in derived
        },
        covariates={
            n: rows.covariate(n, read_covariate(grid, i, decimal)) for n, i in extras.items()
        },
        lines=rows.firsts(grid.lines),
        source=grid.source,
        time_unit=time_unit,
        line_word=grid.line_word,
        unread=tuple(name for index, name in enumerate(grid.names) if name and index not in used),
    )


def _listed(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys(as_list(names)))
