"""Putting rows in order, and making one row of those that share a subject and a time."""

import dataclasses
from typing import NoReturn

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._data.table import describe_subject
from ..._errors import CTBNError, quoted
from ..._model.variable import Variable
from .grid import Grid
from .states import Readings

Masks = dict[Variable, Bool[np.ndarray, "row state"]]


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """How a grid's rows map to a table's."""

    grid: Grid
    names: list[str]
    subjects: Int[np.ndarray, " row"]
    times: Float[np.ndarray, " row"]
    order: Int[np.ndarray, " row"]
    """The grid's rows, by subject and then time."""
    heads: Int[np.ndarray, " merged"]
    """Where in `order` each of the table's rows begins."""

    @property
    def merges(self) -> bool:
        return len(self.heads) < len(self.order)

    def masks(self, variable: Variable, readings: Readings) -> Bool[np.ndarray, "merged state"]:
        """What all the rows of one subject and time allow."""
        masks = readings.masks.take(readings.codes[self.order], axis=0)
        if not self.merges:
            return masks
        merged = np.logical_and.reduceat(masks, self.heads)
        for head in self.heads[~merged.any(1)][:1]:
            second = head + int(np.argmin(np.logical_and.accumulate(masks[head:]).any(1)))
            first = head + int(np.argmin((masks[head:second] & masks[second]).sum(1)))
            values = ("|".join(np.array(variable.states)[masks[at]]) for at in (first, second))
            self._conflict(first, second, variable.name, *values)
        return merged

    def covariate(self, name: str, values: Shaped[np.ndarray, " row"]) -> np.ndarray:
        values = values[self.order]
        if not self.merges:
            return values
        given = np.flatnonzero(~np.isnan(values) if values.dtype.kind == "f" else values != "")
        rows = np.searchsorted(self.heads, given, side="right") - 1
        clashes = (rows[1:] == rows[:-1]) & (values[given[1:]] != values[given[:-1]])
        for at in np.flatnonzero(clashes)[:1]:
            self._conflict(given[at], given[at + 1], name, *values[given[at : at + 2]])
        merged = values[self.heads]
        merged[rows] = values[given]
        return merged

    def _conflict(self, first: int, second: int, name: str, *values: object) -> NoReturn:
        grid, row = self.grid, self.order[first]
        one, other = (f"{grid.line_word} {grid.lines[self.order[at]]}" for at in (first, second))
        raise CTBNError(
            f"{grid.source}, {one} and {other} "
            f"({describe_subject(self.names[self.subjects[row]])}): {name} is both "
            f"{' and '.join(map(quoted, values))} at time {self.times[row]:.15g}"
        )


def arrange(
    grid: Grid,
    names: list[str],
    subjects: Int[np.ndarray, " row"],
    times: Float[np.ndarray, " row"],
) -> Arrangement:
    order = np.argsort(subjects, kind="stable")  # nearly free where subjects come in runs
    same, steps = np.diff(subjects[order]) == 0, np.diff(times[order])
    if (same & (steps < 0)).any():
        order = np.lexsort((times, subjects))
        steps = np.diff(times[order])
    heads = np.flatnonzero(np.concatenate([[True], ~same | (steps != 0)]))
    return Arrangement(grid, names, subjects, times, order, heads)


def require_room(mask_bytes: int) -> None:
    if mask_bytes > 2**26:  # a small table need not wait for JAX to start
        from ..._numerics.memory import require_memory

        require_memory(2 * mask_bytes, "the table")
