"""One variable's changes from each row that shows it to the next."""

import dataclasses
import itertools
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Table
from ..._model.rules import is_number
from ..._model.variable import Variable

_MOST_ORDERED = 7
_BASELINES = ("no", "none", "false", "absent", "negative", "normal", "off")


class Changes:
    """A pair is two rows of one subject that show the variable, with only blanks between them."""

    def __init__(self, table: Table, name: str) -> None:
        self.mask: Bool[np.ndarray, "row state"] = table.masks[name]
        self.size, allowed = self.mask.shape[1], self.mask.sum(1)
        self.states: Int[np.ndarray, " row"] = np.where(allowed == 1, self.mask.argmax(1), -1)
        """-1 for a blank or a set."""
        self.shown: Bool[np.ndarray, " row"] = allowed < max(self.size, 2)
        rows = np.flatnonzero(self.shown)
        follows = np.diff(np.searchsorted(table.starts, rows, "right"), prepend=0) == 0
        self.firsts: Int[np.ndarray, " subject"] = rows[~follows]
        self.opening: Int[np.ndarray, " pair"] = rows[:-1][follows[1:]]
        self.closing: Int[np.ndarray, " pair"] = rows[follows]
        self.durations = table.times[self.closing] - table.times[self.opening]
        self.moved = (self.mask[self.opening] != self.mask[self.closing]).any(1)
        """Whether the two cells of a pair differ."""

    def totals(self, values: Float[np.ndarray, " pair"] | None) -> Float[np.ndarray, "from to"]:
        """Over the pairs that show one state at each end. With None, it counts them."""
        before, after = self.states[self.opening], self.states[self.closing]
        known = (before >= 0) & (after >= 0)
        cells, values = (
            (before * self.size + after)[known],
            values if values is None else values[known],
        )
        return np.bincount(cells, values, self.size**2).reshape(self.size, -1).astype(float)


def in_order(table: Table) -> Table:
    """With the states of each variable as `low, mid, high`, and not as the alphabet has them."""
    orders = {v: _order(v, Changes(table, v.name)) for v in table.variables}
    return dataclasses.replace(
        table,
        variables=tuple(Variable(v.name, [v.states[s] for s in o]) for v, o in orders.items()),
        masks={v.name: table.masks[v.name].take(order, 1) for v, order in orders.items()},
    )


def _order(variable: Variable, changes: Changes) -> list[int]:
    """Changes are as short as they can be, subjects start near the front, and absorbing is last."""
    if variable.size > _MOST_ORDERED or any(map(is_number, variable.states)):
        return list(range(variable.size))
    moves = changes.totals(None) * (1 - np.eye(variable.size))
    starts, is_left = changes.mask[changes.firsts].sum(0), moves.any(1)
    is_baseline = np.array([state.casefold() in _BASELINES for state in variable.states])

    def cost(order: tuple[int, ...]) -> tuple[Any, ...]:
        places, among = np.arange(len(order)), list(order)
        length = np.sum(moves[np.ix_(among, among)] * np.abs(places[:, None] - places))
        return length, places @ is_baseline[among], places @ starts[among]

    best = min(itertools.permutations(np.flatnonzero(is_left).tolist()), key=cost)
    return [*best, *np.flatnonzero(~is_left).tolist()]
