"""Event logs, with one row per change, and pyAgrum's trajectory files, which look like them."""

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import CTBNError, index_of, quoted
from ..._model.variable import Variable, names_of
from .grid import Grid, folded_name, is_header, is_missing, warn
from .rows import Arrangement, Masks, require_capacity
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


def read_log(
    log: "EventLog",
    known: tuple[Variable, ...] | None,
    chosen: list[str] | None,
    layout: str | None,
    carry: bool,
) -> Masks:
    given = {variable.name: variable for variable in known or ()}
    masks = {}
    for name in chosen or log.names:
        require_capacity(len(log.rows.order) * len(log.names) * getattr(given.get(name), "size", 2))
        variable, mask = log.read(
            name, given.get(name), states_left=layout == "pyagrum", carry=carry
        )
        masks[variable] = mask
    if layout is None and carry:
        log.warn_if_states_left()
    return masks


class EventLog:
    """The rows of a log, shared out among the variables that they name."""

    def __init__(
        self, rows: Arrangement, variable: int, state: int, known: tuple[Variable, ...] | None
    ) -> None:
        self.rows, grid = rows, rows.grid
        cells, self.states = grid.column(variable).coded, grid.column(state).coded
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
        self.owners = np.array(owners)[cells.codes][rows.order]
        stated = np.array([not is_missing(text) for text in self.states.texts])[self.states.codes]
        for row in rows.order[(self.owners < 0) & stated[rows.order]][:1]:
            raise grid.error(row, "this row has a state, and no variable")
        self._lags: list[bool] = []

    def read(
        self, name: str, variable: Variable | None, *, states_left: bool, carry: bool
    ) -> tuple[Variable, Bool[np.ndarray, "merged state"]]:
        """A variable, found from its rows if it is not given, and its mask on each merged row."""
        rows = self.rows
        places = np.flatnonzero(self.owners == index_of(name, self.names, "a variable of the log"))
        own = rows.order[places]
        cells, grid = self.states.take(own), rows.grid.take(own)
        if variable is None:
            variable, readings = discover(name, cells, grid)
        else:
            readings = read_states(variable, cells, grid)
        entered = self._entered(name, own, readings) if states_left else readings.codes
        self._note_lags(own, readings.codes)
        codes = np.full(len(rows.order), len(readings.masks))
        codes[own] = entered
        unobserved = np.ones((1, variable.size), bool)
        masks = rows.masks(variable, Readings(codes, np.concatenate([readings.masks, unobserved])))
        if not carry:
            return variable, masks
        is_source = np.diff(rows.firsts(rows.subjects), prepend=-1) != 0
        is_source[rows.merged(places)] = True
        return variable, masks.take(np.flatnonzero(is_source)[np.cumsum(is_source) - 1], axis=0)

    def warn_if_states_left(self) -> None:
        if len(self._lags) >= 5 and all(self._lags):
            warn(
                f"{self.rows.grid.source}: each variable's first change repeats its initial "
                "state; if the rows name the state left, as pyAgrum's do, use "
                "`layout='pyagrum'`"
            )

    def _note_lags(self, own: Int[np.ndarray, " own"], codes: Int[np.ndarray, " own"]) -> None:
        firsts = np.flatnonzero(np.diff(self.rows.subjects[own], prepend=-1))
        firsts = firsts[np.diff(firsts, append=len(own)) > 2]
        self._lags += (codes[firsts] == codes[firsts + 1]).tolist()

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
            raise rows.grid.error(
                row,
                f"{name} leaves a state that it did not start in, so these rows do not name the "
                "state left, as pyAgrum's do; if they name the state entered, use "
                "`layout='events'`",
            )
        ends = np.full(len(rows.names), -np.inf)
        np.maximum.at(ends, rows.subjects, rows.times)
        for row in own[is_last & (rows.times[own] < ends[subjects])][:1]:
            raise rows.grid.error(
                row, f"{name} has no row at the end of its path, so the state it enters is unknown"
            )
        return entered
