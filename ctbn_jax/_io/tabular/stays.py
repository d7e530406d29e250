"""A row for each stay, with its start and its stop, as R's survival and mstate have them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import CTBNError, quoted, warn_caller
from ..._model.variable import Variable
from .grid import Coded, Grid, code_texts, is_header, is_missing, stacked, tidy, where
from .rows import two_places
from .states import Names, loosely

BOUNDS = (("tstart", "tstop"), ("start", "stop"), ("entry", "exit"))
_STATES = ("from", "istate", "cstate", "state")
_EVENTS = ("to", "event")
_CENSORED = ("censor", "censored", "censoring", "(censor)", "cens", "none")
_HAPPENED = {0: False, 1: True, "false": False, "true": True, "no": False, "yes": True}
_FLAGS = ("status", "delta", "event", "cens", "censor", "censored")

Events = dict[int, tuple[Bool[np.ndarray, " stay"], Coded]]
"""For each column of states, the stays that its jump ends and the states entered."""


def stay_columns(
    grid: Grid, layout: str | None, time: str, stop: str | None, event: str | None
) -> list[int] | None:
    """The columns of starts and of stops, if the table has a row for each stay."""
    pair = next((pair for pair in BOUNDS if is_header(grid.names, [pair])), BOUNDS[0])
    if layout is None and stop is None and is_header(grid.names, [pair]):
        # mstate and tmerge have a column `time` too, with the length of a stay or of follow-up.
        signs = (pair == BOUNDS[0], grid.first_of(*_EVENTS) is not None)
        if event is not None or (time == "time" and (all(signs) or grid.find(time) is None)):
            layout = "stays"
        elif any(signs):
            warn_caller(
                f"{grid.source}: the columns {pair[0]!r} and {pair[1]!r} suggest stays, but each "
                f"row is read as the states at its {quoted(time)}; say which with "
                "`layout='stays'` or `layout='wide'`"
            )
    if layout != "stays" and stop is None:
        return None
    is_named = time != "time" or (grid.find(pair[0]) is None and grid.find(time) is not None)
    return [
        grid.require(time if is_named else pair[0], " (`time=` names the column of starts)"),
        grid.require(stop or pair[1], " (`stop=` names the column of stops)"),
    ]


class Changes(NamedTuple):
    """The stays as rows of a complete path: one at each start, and one at each stop that tells."""

    grid: Grid
    subjects: Int[np.ndarray, " row"]
    names: list[str]
    times: Float[np.ndarray, " row"]
    variables: list[str]
    used: set[int | None]


def read_stays(
    grid: Grid,
    bounds: list[int],
    times: Float[np.ndarray, "2 stay"],
    subjects: Int[np.ndarray, " stay"],
    names: list[str],
    wanted: list[Variable] | list[str] | None,
    covariates: list[int],
    event: str | None,
    censored: str | None,
) -> Changes:
    order = np.lexsort((times[1], times[0], subjects))
    grid, (starts, stops), subjects = grid.take(order), times[:, order], subjects[order]
    for row in np.flatnonzero(stops < starts)[:1]:
        raise grid.error(row, "this stay stops before it starts")
    columns = _state_columns(grid, wanted)
    events, happened, used = _events(grid, columns, event, censored)
    # mstate repeats a stay for each jump that could have ended it.
    keys = np.stack([subjects, starts, stops, *(grid.cells(index).codes for index in columns)])
    is_new = np.append(True, (keys[:, 1:] != keys[:, :-1]).any(0))
    heads, stay = np.flatnonzero(is_new), np.cumsum(is_new) - 1
    _check_repeats(grid, ~is_new & (starts < stops), stay, events, covariates)
    goes_on = np.append(np.diff(subjects[heads]) == 0, False)
    # A stop and the next start that were computed apart may differ by rounding.
    gap = np.roll(starts[heads], -1) - stops[heads]
    gap[np.abs(gap) <= 1e-14 * np.abs(stops[heads])] = 0
    for at in np.flatnonzero(goes_on & (gap < 0))[:1]:
        first, second = heads[at : at + 2]
        place = two_places(grid, first, second, names[subjects[first]])
        raise CTBNError(f"{place}: the two stays overlap")
    is_followed = (goes_on & (gap == 0))[stay]
    stops = np.where(is_followed, np.roll(starts[heads], -1)[stay], stops)
    closes = happened | (is_new & ~np.logical_or.reduceat(happened, heads)[stay] & ~is_followed)
    rows = np.append(np.arange(len(starts)), np.flatnonzero(closes))
    sequence = np.argsort(stay[rows], kind="stable")

    def column(opening: Coded, closing: Coded) -> Coded:
        return stacked([opening, closing.take(np.flatnonzero(closes))]).take(sequence)

    changed = {bounds[0]: (grid.names[bounds[0]], column(*map(grid.cells, bounds)))}
    for index in {*columns, *covariates}:
        held = where(is_followed, Coded(np.zeros(len(starts), int), [""]), grid.cells(index))
        closing = where(events[index][0], events[index][1], held) if index in events else held
        name = _name(columns[index]) if index in columns else grid.names[index]
        changed[index] = (name, column(grid.cells(index), closing))
    paths, names = _spells(grid, heads, subjects, names, goes_on & (gap > 0))
    return Changes(
        grid.take(rows[sequence]).with_columns(changed),
        paths[stay][rows[sequence]],
        names,
        np.append(starts, stops[closes])[sequence],
        list(map(_name, columns.values())),
        used,
    )


def _check_repeats(
    grid: Grid,
    is_repeat: Bool[np.ndarray, " row"],
    stay: Int[np.ndarray, " row"],
    events: Events,
    covariates: list[int],
) -> None:
    """One stay has one end and one value of a covariate, which `same_time` must not choose."""
    for happened, entered in events.values():
        rows = np.flatnonzero(happened)
        differs = (np.diff(stay[rows]) == 0) & (np.diff(entered.codes[rows]) != 0)
        for row in rows[1:][differs & is_repeat[rows[1:]]][:1]:
            raise grid.error(
                row,
                "this stay ends in another state on an earlier row; with a row for each jump at "
                "risk, the column `to` needs a column `status` that is 1 where the jump happened",
            )
    for index in covariates:
        for row in np.flatnonzero(is_repeat & (np.diff(grid.cells(index).codes, prepend=0) != 0)):
            raise grid.error(
                row,
                f"{quoted(grid.names[index])} differs among the rows of one stay; a covariate "
                "belongs to the stay, not to one of its jumps",
            )


def _name(variable: Variable | str) -> str:
    return variable if isinstance(variable, str) else variable.name


def _state_columns(
    grid: Grid, wanted: list[Variable] | list[str] | None
) -> dict[int, Variable | str]:
    """The variable of each column of states. One that has no column may take `from` or the like."""
    found = [(grid.find(_name(variable)), variable) for variable in wanted or ["state"]]
    columns = {index: variable for index, variable in found if index is not None}
    spare, usual = [v for index, v in found if index is None], grid.first_of(*_STATES)
    if usual is not None and len(found) == 1 and (not columns or _name(found[0][1]) == "state"):
        return {usual: found[0][1]}
    if usual is not None and usual not in columns and len(spare) == 1:
        columns[usual] = spare[0]
    if not columns:
        raise CTBNError(
            f"{grid.source}: no column says whose state a stay is in; name one after a variable, "
            f"or have one of {', '.join(_STATES)} and give its variable with `variables=`"
        )
    return columns


def _events(
    grid: Grid, columns: dict[int, Variable | str], event: str | None, censored: str | None
) -> tuple[Events, Bool[np.ndarray, " stay"], set[int | None]]:
    """The events, the stays that any of them ends, and the columns that said so."""
    index = grid.first_of(*_EVENTS) if event is None else grid.require(event)
    if index is None:
        warn_caller(
            f"{grid.source}: no column gives the state that each stay ended in, so a subject's "
            "last stay counts as censored; `event=` names that column"
        )
        return {}, np.zeros(len(grid.lines), bool), set()
    cells, status = grid.cells(index), grid.find("status") if index == grid.find("to") else None
    states = {
        at: Names(tuple(set(map(tidy, grid.cells(at).texts))) if isinstance(v, str) else v.states)
        for at, v in columns.items()
    }
    holders = [[at for at in columns if states[at].find(t) is not None] for t in cells.texts]
    if status is not None:
        answers = grid.cells(status).each(lambda text: _HAPPENED.get(loosely(text)))  # pyright: ignore
        for row in np.flatnonzero([answer is None for answer in answers])[:1]:
            raise grid.error(row, f"a status is 0 or 1, not {quoted(grid.text(status, row))}")
        happened = answers.astype(bool)
    else:
        happened = ~_censored(grid, index, list(map(bool, holders)), censored)
    owners, entered = [], []
    for code, text in enumerate(cells.texts):
        name, _, state = text.partition("=")
        named = [at for at, v in columns.items() if state and tidy(name) == _name(v)]
        own = holders[code] or named or list(columns)
        if len(own) > 1 and happened[cells.codes == code].any():
            cause = f"the event {quoted(text)} is not the state of just one variable"
            raise grid.error(cells.first_row(code), f"{cause}; write it as variable=state")
        owners.append(own[0])
        entered.append(state if named and not holders[code] else text)
    targets, owner = code_texts(entered).take(cells.codes), np.array(owners)[cells.codes]
    events = {at: (happened & (owner == at), targets) for at in columns}
    if status is None and censored is None:
        _warn_of_codes(grid, index, events, happened)
    return events, happened, {index, status}


def _warn_of_codes(
    grid: Grid, index: int, events: Events, happened: Bool[np.ndarray, " stay"]
) -> None:
    """Signs that the column of events does not mean what it is read as."""
    name = quoted(grid.names[index])
    if happened.all():
        flags = (grid.find(flag, [index]) for flag in _FLAGS)
        for flag in [at for at in flags if at is not None][:1]:
            warn_caller(
                f"{grid.source}: every stay is read as ending in its {name}, whatever "
                f"{quoted(grid.names[flag])} says; if some were censored, leave their {name} blank"
            )
        return
    for at, (ends, entered) in events.items():
        for row in np.flatnonzero(ends & (entered.each(tidy) == grid.cells(at).each(tidy)))[:1]:
            warn_caller(
                f"{grid.place(row)}: the event {quoted(grid.text(index, row))} is the state of "
                f"the stay that it ends, so it is no jump; {name} must name the state entered"
            )


def _censored(
    grid: Grid, index: int, is_state: list[bool], given: str | None
) -> Bool[np.ndarray, " stay"]:
    """Which stays ended with no jump. By convention their event is 0, unless that is a state."""
    cells = grid.cells(index)
    keys: list[object] = list(map(loosely, cells.texts))
    marks = _CENSORED if given is None else (loosely(str(given)),)
    flags = [
        (key in marks and (given is not None or not state)) or (is_missing(text) and not state)
        for text, key, state in zip(cells.texts, keys, is_state, strict=True)
    ]
    if given is None and not any(flags):
        if 0 in keys and is_state[keys.index(0)]:
            raise grid.error(
                cells.first_row(keys.index(0)),
                "the event 0 could be the state 0, or no event; give the mark of a stay that ended "
                "with no jump, as in `censored='0'` or `censored='none'`",
            )
        if set(keys) <= {0, 1} or set(keys) <= {"false", "true"}:
            raise CTBNError(
                f"{grid.source}: the column {quoted(grid.names[index])} must name the state "
                "entered, and seems to say only whether a stay ended; if 1 is that state, give "
                "`censored='0'`"
            )
        flags = [key == 0 for key in keys]
    return np.array(flags)[cells.codes]


def _spells(
    grid: Grid,
    heads: Int[np.ndarray, " stay"],
    subjects: Int[np.ndarray, " row"],
    names: list[str],
    before_gap: Bool[np.ndarray, " stay"],
) -> tuple[Int[np.ndarray, " stay"], list[str]]:
    """Each stay's path, and the paths' names. After a gap, a subject begins another.

    Only those who come back have a later stay, so to bridge the gap would count it as survived.
    """
    owners = subjects[heads]
    begins = np.append(True, (np.diff(owners) != 0) | before_gap[:-1])
    firsts = owners[begins]
    spells = (np.arange(len(firsts)) - np.searchsorted(firsts, firsts) + 1).tolist()
    names = [names[k] + f" ({n})" * (n > 1) for k, n in zip(firsts.tolist(), spells, strict=True)]
    paths = np.cumsum(begins) - 1
    if before_gap.any():
        at = int(before_gap.argmax()) + 1
        warn_caller(
            f"{grid.place(heads[at])}: the time since the stay before is not observed, so the path "
            f"{quoted(names[paths[at]])} begins here ({before_gap.sum():,} such in all)"
        )
    return paths, names
