"""Putting rows in order, and making one row of those that share a subject and a time."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ..._data.table import describe_subject, is_blank
from ..._errors import CTBNError, quoted, warn_caller
from ..._model.variable import Variable
from ..._text import printable
from .grid import Grid, tidy
from .states import Readings

Covariates = dict[str, Shaped[np.ndarray, " row"]]


@dataclasses.dataclass(frozen=True)
class Arrangement:
    """How a grid's rows map to a table's."""

    subjects: Int[np.ndarray, " row"]
    times: Float[np.ndarray, " row"]
    order: Int[np.ndarray, " place"]
    """The grid's rows that are used, by subject and then time."""
    in_order: bool
    """Whether the grid is just that already, so that nothing need be copied."""
    heads: Int[np.ndarray, " merged"] | None
    """Where in `order` each of the table's rows begins, if any rows merge."""

    def firsts(self, values: Shaped[np.ndarray, " row"]) -> Shaped[np.ndarray, " merged"]:
        """The values of the grid's rows that begin the table's."""
        values = values if self.in_order else values[self.order]
        return values if self.heads is None else values[self.heads]

    def merged(self, places: Int[np.ndarray, " some"]) -> Int[np.ndarray, " some"]:
        """The table's rows for some places in `order`."""
        return places if self.heads is None else np.searchsorted(self.heads, places, "right") - 1

    def masks(self, readings: Readings) -> Bool[np.ndarray, "merged state"]:
        """What all the rows of one subject and time allow."""
        masks = readings.masks.take(readings.codes[... if self.in_order else self.order], axis=0)
        return masks if self.heads is None else np.logical_and.reduceat(masks, self.heads)

    def covariate(self, values: Shaped[np.ndarray, " row"], keep: str | None) -> np.ndarray:
        """The first or the last value that the rows of one subject and time give."""
        merged = self.firsts(values)
        if self.heads is not None:
            given = np.flatnonzero(~is_blank(values[self.order]))[:: 1 if keep == "first" else -1]
            rows, chosen = np.unique(self.merged(given), return_index=True)
            merged[rows] = values[self.order[given[chosen]]]
        return merged

    def settled(
        self,
        readings: dict[Variable, Readings],
        covariates: Covariates,
        owners: Int[np.ndarray, " row"] | None,
        keep: str | None,
        grid: Grid,
        time_column: int,
        names: list[str],
    ) -> "Arrangement":
        """With only the first or the last of rows that share a subject and a time, and disagree.

        In a log, `owners` is each row's place in `readings`, and only one variable's rows compete.
        """
        if self.heads is None:
            return self
        clashes: list[Any] = [~self.masks(own).any(1) for own in readings.values()]
        groups = self.merged(np.arange(len(self.order)))
        for values in covariates.values():
            differs = self.covariate(values, "first")[groups] != values[self.order]
            differs &= ~is_blank(values[self.order])
            clashes.append(np.logical_or.reduceat(differs, self.heads))
        if not (anywhere := np.any(clashes, 0)).any():
            return self
        if keep is None:
            group = int(anywhere.argmax())
            columns, count = [*readings.items(), *covariates.items()], int(anywhere.sum())
            column = columns[np.argmax([clash[group] for clash in clashes])]
            first, second, cause = _disagreement(self.order[groups == group], *column)
            raise CTBNError(
                f"{two_places(grid, first, second, names[self.subjects[first]])}: {cause} at time "
                f"{printable(tidy(grid.text(time_column, first)))} "
                f"({count:,} conflict{'s' * (count > 1)} in all); "
                "keep one row of each with `same_time='first'` or `same_time='last'`"
            )
        used = np.ones(len(self.order), bool)
        for owner, clash in enumerate([anywhere] if owners is None else clashes[: len(readings)]):
            rivals = clash[groups] & (owners is None or owners[self.order] == owner)
            places = np.flatnonzero(rivals)[:: 1 if keep == "first" else -1]
            used[np.delete(places, np.unique(groups[places], return_index=True)[1])] = False
        heads = np.flatnonzero(np.diff(groups[used], prepend=-1))
        heads = heads if len(heads) < used.sum() else None
        return dataclasses.replace(self, order=self.order[used], in_order=False, heads=heads)

    def warn_of_merges(self, grid: Grid) -> None:
        if self.heads is not None:
            repeats = np.delete(self.order, self.heads)
            warn_caller(
                f"{grid.place(repeats.min())}: it has the subject and time of an earlier "
                f"{grid.line_word}, and the two are read as one ({len(repeats):,} merged in all)"
            )


def _disagreement(
    rows: Int[np.ndarray, " tied"], key: Variable | str, column: Readings | np.ndarray
) -> tuple[int, int, str]:
    """Two of these rows that disagree in a column, and what they say."""
    if isinstance(key, Variable) and isinstance(column, Readings):
        masks = column.masks[column.codes[rows]]
        second = int(np.argmin(np.logical_and.accumulate(masks).any(1)))
        first = int(np.argmin((masks[:second] & masks[second]).sum(1)))
        values, key = ["|".join(np.array(key.states)[mask]) for mask in masks], key.name
    else:
        rows = rows[~is_blank(np.asarray(column)[rows])]
        values = np.asarray(column)[rows]
        first, second = 0, int(np.argmax(values != values[0]))
    both = f"{key} is both {quoted(values[first])} and {quoted(values[second])}"
    return rows[first], rows[second], both


def two_places(grid: Grid, first: int, second: int, subject: str) -> str:
    lines = dict.fromkeys(f"{grid.line_word} {grid.lines[row]}" for row in (first, second))
    return f"{grid.source}, {' and '.join(lines)} ({describe_subject(subject)})"


def arrange(subjects: Int[np.ndarray, " row"], times: Float[np.ndarray, " row"]) -> Arrangement:
    order = np.arange(len(times), dtype=np.int32)
    same = subjects[1:] == subjects[:-1]
    in_order = not ((subjects[1:] < subjects[:-1]) | (same & (times[1:] < times[:-1]))).any()
    clock = times
    if not in_order:
        order = np.lexsort((times, subjects))
        same, clock = np.diff(subjects[order]) == 0, times[order]
    tied = same & (clock[1:] == clock[:-1])
    heads = np.flatnonzero(np.append(True, ~tied)) if tied.any() else None
    return Arrangement(subjects, times, order, in_order, heads)


def require_capacity(needed: int) -> None:
    if needed > 2**26:  # a small table need not wait for JAX to start
        from ..._jax.memory import require_host_memory

        require_host_memory(2 * needed, "the table")
