"""From a file or a frame, as people save them, to a `Table`."""

import difflib
import gzip
import io
import os
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from jaxtyping import Bool

from .._data.table import Table
from .._errors import CTBNError, position, quoted
from .._model.variable import Variable, names_of, require_distinct
from .files import read_bytes
from .tabular import grid as limits
from .tabular.dates import ORDERS
from .tabular.delimited import read_delimited
from .tabular.events import PYAGRUM, EventLog
from .tabular.frames import read_frame, read_parquet
from .tabular.grid import Grid, Headers, folded_name, is_header, is_missing, tidy, warn
from .tabular.rows import Arrangement, arrange
from .tabular.states import discover, plain, read_states
from .tabular.subjects import read_covariate, read_subjects
from .tabular.times import read_times
from .tabular.workbook import read_workbook

if TYPE_CHECKING:
    from .._model.network import Network

LAYOUTS = ("wide", "events", "pyagrum")
_Masks = dict[Variable, Bool[np.ndarray, "row state"]]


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
            position(value, choices, what)
    if net is not None and not hasattr(net, "variables"):
        raise CTBNError(f"expected a Network, not {quoted(net)}; `load` reads one from a file")
    known = None if net is None else tuple(net.variables.values())
    wanted = [name for name in (id, time) if name is not None]
    grid = _open(source, [wanted, PYAGRUM], separator, sheet)
    if layout is None and is_header(grid.names, [PYAGRUM]):
        layout = "pyagrum"
    if id == "id" and grid.find(id) is None and grid.find(PYAGRUM[0]) is not None:
        id = PYAGRUM[0]
    id_column = None if id is None else grid.require(id, " (--id names the subjects' column)")
    time_column = grid.require(time, " (--time names the times' column)")
    grid = _data_rows(grid, time_column)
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
            known[position(n, names_of(known), "a variable of the model")].name for n in chosen
        ]
    if (log := _log_columns(grid, layout, known)) is None:
        masks = _read_wide(rows, known, chosen, {id_column, time_column}, set(extras.values()))
    else:
        carry = layout == "pyagrum" or observed != "panel"
        masks = _read_log(EventLog(rows, *log, known), known, chosen, layout, carry)
    if not masks:
        raise CTBNError(f"{grid.source}: there is no variable, only ids and times")
    kept = rows.order[rows.heads]
    return Table(
        variables=known or tuple(masks),
        subjects=tuple(names),
        starts=np.searchsorted(subjects[kept], np.arange(len(names) + 1)),
        times=times[kept],
        masks={
            v.name: masks[v] if v in masks else np.broadcast_to(True, (len(kept), v.size))
            for v in known or masks
        },
        covariates={
            n: rows.covariate(n, read_covariate(grid, i, decimal)) for n, i in extras.items()
        },
        lines=grid.lines[kept],
        source=grid.source,
        time_unit=time_unit,
        line_word=grid.line_word,
    )


def _listed(names: str | Sequence[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _open(source: Any, headers: Headers, separator: str | None, sheet: str | None) -> Grid:
    """A file is known by its content, since its name may mislead."""
    if not isinstance(source, str | os.PathLike):
        return read_frame(source)
    name, content = str(source), read_bytes(source, limits.MAX_BYTES)
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, name)
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, name, headers, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise CTBNError(f"{name}: an old or encrypted Excel file; save it as plain xlsx or as CSV")
    if sheet is not None:
        raise CTBNError(f"{name}: only an xlsx workbook has sheets to choose from")
    if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
        return read_parquet(content, name)
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n\0'):
        raise CTBNError(f"a separator is one character, tab or space, not {quoted(separator)}")
    return read_delimited(content, name, headers, separator)


def _gunzip(content: bytes, name: str) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            if file.seek(limits.MAX_BYTES + 1) > limits.MAX_BYTES:  # counts, and keeps nothing
                raise CTBNError(
                    f"{name}: it expands past the limit of {limits.MAX_BYTES >> 20} MiB"
                )
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise CTBNError(f"{name}: not a readable gzip file: {error}") from None


def _data_rows(grid: Grid, time_column: int) -> Grid:
    """Without blank rows, repeats of the header and, with a warning, notes."""
    times = grid.column(time_column)
    if len(grid.lines) and times.numbers is None and times.instants is None:
        header = folded_name(grid.names[time_column])
        texts = times.coded.texts
        untimed = [not t[:1].isdigit() and folded_name(t) in ("", header) for t in texts]
        suspects, dropped, notes = np.flatnonzero(np.array(untimed)[times.coded.codes]), [], []
        for row in suspects:
            cells = [tidy(grid.column(index).cell(row)) for index in range(len(grid.names))]
            filled = [cell for cell in cells if cell]
            if not filled or list(map(folded_name, cells)) == list(map(folded_name, grid.names)):
                dropped.append(row)
            elif filled == cells[:1] and (filled[0][0] == "#" or " " in filled[0]):
                notes.append(row)
            else:
                break  # a row with no time, which is an error where times are read
        if notes:
            warn(
                f"{grid.place(notes[0])}: {quoted(grid.column(0).cell(notes[0]))} is not data, "
                f"and is left out ({len(notes):,} such {grid.line_word}{'s' * (len(notes) > 1)})"
            )
        if dropped or notes:
            grid = grid.take(np.delete(np.arange(len(grid.lines)), dropped + notes))
    if not len(grid.lines):
        raise CTBNError(f"{grid.source}: there is a header, and no row of data")
    return grid


def _log_columns(
    grid: Grid, layout: str | None, known: tuple[Variable, ...] | None
) -> tuple[int, int] | None:
    """The columns that name the variable and its state, if the table is a log."""
    name = "var" if grid.find("variable") is None and grid.find("var") is not None else "variable"
    if layout is None:
        is_variable = name in map(folded_name, names_of(known or ()))
        layout = (
            "events" if is_header(grid.names, [(name, "state")]) and not is_variable else "wide"
        )
    return None if layout == "wide" else (grid.require(name), grid.require("state"))


def _read_log(
    log: EventLog,
    known: tuple[Variable, ...] | None,
    chosen: list[str] | None,
    layout: str | None,
    carry: bool,
) -> _Masks:
    given = {variable.name: variable for variable in known or ()}
    masks = {}
    for name in chosen or log.names:
        _require_room(len(log.rows.order) * len(log.names) * getattr(given.get(name), "size", 2))
        variable, mask = log.read(
            name, given.get(name), states_left=layout == "pyagrum", carry=carry
        )
        masks[variable] = mask
    if layout is None and carry:
        log.warn_if_states_left()
    return masks


def _read_wide(
    rows: Arrangement,
    known: tuple[Variable, ...] | None,
    chosen: list[str] | None,
    taken: set[int | None],
    covariates: set[int],
) -> _Masks:
    grid = rows.grid
    if known is None:
        others = (i for i in range(len(grid.names)) if i not in taken | covariates)
        columns = (
            [grid.require(n) for n in chosen]
            if chosen
            else [i for i in others if _is_used(grid, i)]
        )
        names = [plain(grid.names[index]) for index in columns]
        require_distinct(names, f"the columns of {grid.source}")
        found = [
            discover(n, grid.column(i).coded, grid) for n, i in zip(names, columns, strict=True)
        ]
    else:
        wanted = [v for v in known if chosen is None or v.name in chosen]
        located = _locate(grid, wanted, taken, covariates)
        found = [(v, read_states(v, grid.column(i).coded, grid)) for v, i in located.items()]
    _require_room(len(rows.order) * sum(variable.size for variable, _ in found))
    masks = {variable: rows.masks(variable, readings) for variable, readings in found}
    if rows.merges:
        repeats = np.delete(rows.order, rows.heads)
        warn(
            f"{grid.place(repeats.min())}: it has the subject and time of an earlier "
            f"{grid.line_word}, and the two are read as one ({len(repeats):,} merged in all)"
        )
    return masks


def _is_used(grid: Grid, index: int) -> bool:
    """A column with no name is a frame's index, or what a separator at the end of a line left."""
    name = tidy(grid.names[index])
    if name and name != "Unnamed: 0":
        return True
    if index and not all(map(is_missing, grid.column(index).coded.texts)):
        warn(f"{grid.source}: column {index + 1} has no name, and is left out")
    return False


def _locate(
    grid: Grid, variables: list[Variable], taken: set[int | None], covariates: set[int]
) -> dict[Variable, int]:
    """The column of each variable that has one. The others are hidden."""
    found = {}
    # Exact names go first, so that the variables x and X do not take each other's columns.
    for variable in sorted(variables, key=lambda v: v.name not in grid.names):
        if (index := grid.find(variable.name, taken)) is not None:
            found[variable], taken = index, taken | {index}
    spare = {folded_name(n): n for i, n in enumerate(grid.names) if i not in taken | covariates}
    if not found:
        raise CTBNError(
            f"{grid.source}: no column is named after a variable of the model "
            f"({quoted(', '.join(names_of(variables)))}); the columns are "
            f"{quoted(', '.join(grid.names))}"
        )
    for variable in variables:
        name = folded_name(variable.name)
        if variable not in found and spare:
            near = difflib.get_close_matches(name, spare, 1, 0.75)
            for column in near or [n for n in spare if n.startswith((f"{name} ", f"{name}("))][:1]:
                warn(
                    f"{grid.source}: {variable.name} has no column, so it is hidden; if the column "
                    f"{quoted(spare[column])} is meant, rename it"
                )
    return found


def _require_room(mask_bytes: int) -> None:
    if mask_bytes > 2**26:  # a small table need not wait for JAX to start
        from .._numerics.memory import require_memory

        require_memory(2 * mask_bytes, "the table")
