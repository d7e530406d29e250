"""What a user says that the rows mean, and the columns that say it for each row."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Table, is_blank
from ..._errors import CTBNError, index_of, quoted
from .design import column_of, numbers_in

Observed = Literal["panel", "complete"]
ExactEntries = str | Iterable[str] | Mapping[str, str | Iterable[str]]
"""`"state=dead"`, several of those, or `{"state": "dead"}`."""

PANEL, COMPLETE, ENTRY = range(3)
_KINDS = {
    "panel": PANEL,
    "1": PANEL,
    "complete": COMPLETE,
    "2": COMPLETE,
    "entry": ENTRY,
    "3": ENTRY,
}
_FLAGS = {"0": 0, "1": 1, "false": 0, "true": 1, "no": 0, "yes": 1}


class Meaning(NamedTuple):
    """`weight`, `true_state` and `row_kind` are names of columns."""

    observed: Observed
    exact_entry: ExactEntries = ()
    weight: str | None = None
    true_state: str | None = None
    row_kind: str | None = None
    measured: str | Iterable[str] = ()

    @property
    def complete(self) -> bool:
        return bool(index_of(self.observed, ("panel", "complete"), "a meaning of the rows"))

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.weight, self.true_state, self.row_kind) if name is not None]

    def weights(self, table: Table) -> Float[np.ndarray, " row"] | None:
        if self.weight is None:
            return None
        what = f"the weight {quoted(self.weight)}"
        for row in np.flatnonzero(is_blank(column_of(table, self.weight)))[:1]:
            raise CTBNError(f"{table.place(row)}: {what} is blank")
        weights = numbers_in(table, self.weight, np.arange(len(table)), what)
        firsts = np.repeat(weights[table.starts[:-1]], np.diff(table.starts))
        for row in np.flatnonzero(weights < 0)[:1]:
            raise CTBNError(f"{table.place(row)}: {what} is negative")
        for row in np.flatnonzero(weights != firsts)[:1]:
            both = f"{weights[row]:.15g}, and {firsts[row]:.15g} on the subject's first row"
            raise CTBNError(f"{table.place(row)}: {what} is {both}")
        if not weights.any():
            raise CTBNError(f"{table.source}: {what} is 0 on every row")
        return weights

    def true_rows(self, table: Table) -> Bool[np.ndarray, " row"] | None:
        if self.true_state is None:
            return None
        return _choices(table, self.true_state, _FLAGS, "0 or 1") == 1

    def kinds(self, table: Table) -> Int[np.ndarray, " row"] | None:
        """A subject's first row closes no gap, so it is of no kind, and may be blank."""
        if self.row_kind is None:
            return None
        if self.complete:
            raise CTBNError("`row_kind` is for `observed='panel'`; complete rows are of one kind")
        allowed = "panel, complete or entry (1, 2 or 3)"
        kinds = _choices(table, self.row_kind, _KINDS, allowed)
        kinds[table.starts[:-1]] = PANEL
        for row in np.flatnonzero(kinds < 0)[:1]:
            raise CTBNError(f"{table.place(row)}: {quoted(self.row_kind)} is blank, not {allowed}")
        return kinds


def _choices(
    table: Table, name: str, known: dict[str, int], allowed: str
) -> Int[np.ndarray, " row"]:
    """What each cell stands for, or -1 for a blank."""
    values, firsts, codes = np.unique(column_of(table, name), True, True)
    found = []
    for value, row, blank in zip(values.tolist(), firsts, is_blank(values), strict=True):
        text = f"{value:g}" if isinstance(value, float) else value
        if not blank and text.casefold() not in known:
            raise CTBNError(f"{table.place(row)}: {quoted(name)} is {quoted(text)}, not {allowed}")
        found.append(-1 if blank else known[text.casefold()])
    return np.array(found)[codes]
