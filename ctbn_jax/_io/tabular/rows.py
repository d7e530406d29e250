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
    in_order: bool
    """Whether the grid has that order already, so that nothing need be copied."""
    heads: Int[np.ndarray, " merged"] | None
    """Where in `order` each of the table's rows begins, if any rows merge."""

    def firsts(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " merged"]:
        """The values of the grid's rows that begin the table's."""
        values = values if self.in_order else values[self.order]
        return values if self.heads is None else values[self.heads]

    def merged(self, places: Int[np.ndarray, " some"]) -> Int[np.ndarray, " some"]:
        """The table's rows for some places in `order`."""
        return places if self.heads is None else np.searchsorted(self.heads, places, "right") - 1

    def masks(self, variable: Variable, readings: Readings) -> Bool[np.ndarray, "merged state"]:
        """What all the rows of one subject and time allow."""
        codes = readings.codes if self.in_order else readings.codes[self.order]
        masks = readings.masks.take(codes, axis=0)
        if self.heads is None:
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
        if self.heads is None:
            return values
        given = np.flatnonzero(~np.isnan(values) if values.dtype.kind == "f" else values != "")
        rows = self.merged(given)
        clashes = (rows[1:] == rows[:-1]) & (values[given[1:]] != values[given[:-1]])
        for at in np.flatnonzero(clashes)[:1]:
            first, second = given[at : at + 2].tolist()
            self._conflict(first, second, name, values[first], values[second])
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
    def ties(order: np.ndarray | slice) -> np.ndarray | None:
        """Which rows have the subject and time of the row before, if all are in order."""
        ids, clock = subjects[order], times[order]
        same = ids[1:] == ids[:-1]
        is_sorted = not ((ids[1:] < ids[:-1]) | (same & (clock[1:] < clock[:-1]))).any()
        return same & (clock[1:] == clock[:-1]) if is_sorted else None

    order = np.arange(len(times), dtype=np.int32)
    in_order = (tied := ties(slice(None))) is not None
    if tied is None:
        tied = ties(order := np.argsort(subjects, kind="stable"))  # quick on runs of subjects
    if tied is None:
        order = np.argsort(times, kind="stable")
        tied = ties(order := order[np.argsort(subjects[order], kind="stable")])
    assert tied is not None
    heads = np.flatnonzero(np.append(True, ~tied)) if tied.any() else None
    return Arrangement(grid, names, subjects, times, order, in_order, heads)


def require_capacity(needed: int) -> None:
    if needed > 2**26:  # a small table need not wait for JAX to start
        from ..._jax.memory import require_memory

        require_memory(2 * needed, "the table")
