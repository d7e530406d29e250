"""What ends a subject's follow-up, in the model and in the data."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._jax.arrays import to_device
from ..._model.condition import Condition, Evaluator, Is, among, at_least
from ..._model.flat import flat_rates, rate_cells
from ..._model.network import Network, on_host, tabled, with_fields
from ..._model.rule_book import RuleBook
from ..likelihood.gaps import Gaps


class Death(NamedTuple):
    """One cause."""

    condition: Condition
    rows: Bool[np.ndarray, " row"]
    """Those that show it."""
    state: tuple[int, int] | None
    """The variable and its state, unless it is a terminal condition on several."""


def find_deaths(net: Network, gaps: Gaps) -> list[Death]:
    """Absorbing states after which nobody is followed, and a terminal condition that rows show."""
    structure, terminal = gaps.structure, net.structure.terminal
    shown, deaths = np.transpose([~mask.all(1) for mask in gaps.masks]), []
    for variable, state in _absorbing(net, gaps):
        condition = among(variable, structure.variables[variable], [state])
        rows = gaps.masks[variable][:, state] & (gaps.masks[variable].sum(1) == 1)
        is_followed = (count_before(gaps, rows) > 0) & np.delete(shown, variable, 1).any(1)
        is_terminal = terminal is not None and _implies((variable, state), terminal)
        if is_terminal or (rows.any() and not is_followed.any()):
            deaths.append(Death(condition, rows, (variable, state)))
    if terminal is None:
        return deaths
    rows = gaps.certain[:, list(terminal.members)].all(1)
    rows = rows & Evaluator(functools.cache(gaps.states)).holds(terminal)
    if (
        isinstance(terminal, Is)
        and (mask := gaps.table.masks.get(terminal.variable.name)) is not None
    ):
        rows = rows | ~(mask & ~np.array(terminal.states)).any(1)  # a derived variable's column
    implied = [own for own in deaths if own.state and _implies(own.state, terminal)]
    if not (rows & ~(known := np.any([own.rows for own in implied], 0))).any():
        return deaths
    others = [own for own in deaths if all(own is not other for other in implied)]
    return [*others, Death(terminal, rows | known, None)]


def stopped_at(net: Network, deaths: list[Death]) -> Network:
    """With tables, and no jump after a death, so that only the first cause counts."""
    net = tabled(net)
    if len(deaths) < 2:
        return net
    book = RuleBook((), (), (), at_least(1, [own.condition for own in deaths]))
    structure, nothing = dataclasses.replace(net.structure, rules=book), to_device([], "nothing")
    stopping = with_fields(net, structure=structure, parameter_values=nothing, rule_signs=nothing)
    return tabled(stopping)


def count_before(gaps: Gaps, flags: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """How many of the subject's earlier rows are flagged."""
    earlier, starts = np.cumsum(flags) - flags, gaps.table.starts
    return earlier - np.repeat(earlier[starts[:-1]], np.diff(starts))


def _absorbing(net: Network, gaps: Gaps) -> Iterator[tuple[int, int]]:
    """Those that can be entered, and that a row shows for certain."""
    net = on_host(tabled(net))
    cells, rates = rate_cells(net.structure), flat_rates(net)
    for variable in gaps.observed:
        own = net.structure.variables[variable]
        moves = np.asarray(cells.table(rates, variable)).reshape(-1, own.size, own.size).any(0)
        errors = np.asarray(net.misclassification.get(own.name, np.eye(own.size)))
        for state in np.flatnonzero(moves.any(0) & ~np.any(moves, 1)).tolist():
            is_true = gaps.complete or errors[state, state] == 1 == errors[:, state].sum()
            if is_true or (gaps.entries[:, variable] & gaps.masks[variable][:, state]).any():
                yield variable, state


def _implies(place: tuple[int, int], terminal: Condition) -> bool:
    variable, state = place
    if variable not in terminal.members:
        return False
    table = terminal.table(terminal.variables)
    return bool(table.take(state, list(terminal.members).index(variable)).all())
