"""Event logs, with one row per change, and pyAgrum's trajectory files, which look like them."""

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import CTBNError, index_of, quoted, warn_caller
from ..._model.variable import Variable, names_of
from .grid import Grid, folded_name, is_header, is_missing
from .rows import Arrangement, require_capacity
from .states import Names, Readings, discover, read_states, usual_spellings

PYAGRUM = ("IdSample", "time", "var", "state")


def log_columns(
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


class EventLog:
    """The rows of a log, shared out among the variables that they name."""

    def __init__(
        self,
        grid: Grid,
        rows: Arrangement,
        variable: int,
        state: int,
        known: tuple[Variable, ...] | None,
    ) -> None:
        self.grid, self.rows, self.given = grid, rows, {v.name: v for v in known or ()}
        cells, self.states = grid.cells(variable), grid.cells(state)
        if known is None:
            spelt = usual_spellings(cells, f"the column {quoted(grid.names[variable])}", grid)
            self.names = tuple(sorted(set(spelt) - {""}))
        else:
            spelt, self.names = cells.texts, names_of(known)
        finder, owners = Names(self.names), []
        for code, text in enumerate(spelt):
            try:
                found = finder.find(text)
                if found is None and not is_missing(text):
                    index_of(text, self.names, "a variable of the model")
            except CTBNError as error:
                raise grid.error(cells.first_row(code), error) from None
            owners.append(-1 if found is None else found)
        self.owners = np.array(owners)[cells.codes]
        for row in np.flatnonzero((self.owners < 0) & ~self.states.each(is_missing))[:1]:
            raise grid.error(row, "this row has a state, and no variable")

    def read(
        self, chosen: list[str] | None, layout: str | None, carry: bool
    ) -> tuple[dict[Variable, Readings], Int[np.ndarray, " row"]]:
        """What the rows say of each variable, and which of these each row is about, or -1."""
        found, lags, order = {}, [], self.rows.order
        owners = np.full(len(order), -1)
        for name in chosen or self.names:
            require_capacity(8 * len(order) * len(self.names))
            own = order[self.owners[order] == index_of(name, self.names, "a variable of the log")]
            cells, grid = self.states.take(own), self.grid.take(own)
            if variable := self.given.get(name):
                readings = read_states(variable, cells, grid)
            else:
                variable, readings = discover(name, cells, grid)
            firsts = np.flatnonzero(np.diff(self.rows.subjects[own], prepend=-1))
            firsts = firsts[np.diff(firsts, append=len(own)) > 2]
            lags += (readings.codes[firsts] == readings.codes[firsts + 1]).tolist()
            codes, owners[own] = np.full(len(order), -1, np.int32), len(found)
            codes[own] = (
                self._entered(name, own, readings) if layout == "pyagrum" else readings.codes
            )
            unobserved = np.ones((1, variable.size), bool)
            found[variable] = Readings(codes, np.concatenate([readings.masks, unobserved]))
        if layout is None and carry and len(lags) >= 5 and all(lags):
            warn_caller(
                f"{self.grid.source}: each variable's first change repeats its initial state; if "
                "the rows name the state left, as pyAgrum's do, use `layout='pyagrum'`"
            )
        return found, owners

    def _entered(
        self, name: str, own: Int[np.ndarray, " own"], readings: Readings
    ) -> Int[np.ndarray, " own"]:
        """pyAgrum names the state left, so the state entered is on the variable's next row."""
        rows, codes = self.rows, readings.codes
        subjects = rows.subjects[own]
        is_first, is_last = np.diff(subjects, prepend=-1) != 0, np.diff(subjects, append=-1) != 0
        entered = np.where(is_last, codes, np.roll(codes, -1))
        differs = (readings.masks[entered] != readings.masks[codes]).any(1)
        for row in own[np.flatnonzero(is_first & differs)[:1] + 1]:
            raise self.grid.error(
                row,
                f"{name} leaves a state that it did not start in, so these rows do not name the "
                "state left, as pyAgrum's do; if they name the state entered, use "
                "`layout='events'`",
            )
        ends = np.full(rows.subjects.max() + 1, -np.inf)
        np.maximum.at(ends, rows.subjects, rows.times)
        for row in own[is_last & (rows.times[own] < ends[subjects])][:1]:
            raise self.grid.error(
                row, f"{name} has no row at the end of its path, so the state it enters is unknown"
            )
        return entered


def carried(
    rows: Arrangement, masks: Bool[np.ndarray, "merged state"], is_own: Bool[np.ndarray, " row"]
) -> Bool[np.ndarray, "merged state"]:
    """In a log of changes, a state holds until its variable's next row."""
    is_source = np.diff(rows.firsts(rows.subjects), prepend=-1) != 0
    is_source[rows.merged(np.flatnonzero(is_own[rows.order]))] = True
    return masks.take(np.flatnonzero(is_source)[np.cumsum(is_source) - 1], axis=0)
