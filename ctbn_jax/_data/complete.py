"""A table read as complete paths: each row holds until the next, and the last row ends the path."""

import dataclasses
import math
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from .._errors import CTBNError, CTBNWarning
from .._model.variable import sizes_of
from .table import Table


@dataclasses.dataclass(frozen=True)
class KnownGaps:
    """The stretches between a subject's consecutive rows. Variables go by their positions."""

    rows: Int[np.ndarray, " gap"]
    """The row that opens each gap; the next row closes it."""
    durations: Float[np.ndarray, " gap"]
    before: Int[np.ndarray, "variable gap"]
    """The states throughout the gap."""
    after: Int[np.ndarray, "variable gap"]
    """The states on the row that closes it."""
    sizes: tuple[int, ...]

    def cells(self, family: Sequence[int]) -> Int[np.ndarray, " gap"]:
        """The joint state of these variables in each gap, in row-major order."""
        cells = np.zeros(len(self.rows), np.int64)
        for variable in family:
            cells = cells * self.sizes[variable] + self.before[variable]
        return cells

    def jumps(self, variable: int) -> Int[np.ndarray, " jump"]:
        """The gaps that end with a change of this variable."""
        return np.flatnonzero(self.before[variable] != self.after[variable])

    def tally(
        self, variable: int, parents: Sequence[int]
    ) -> tuple[Float[np.ndarray, "*parents state"], Float[np.ndarray, "*parents state state"]]:
        """The time in each state and the count of each transition, given these parents."""
        shape = tuple(self.sizes[member] for member in (*parents, variable))
        cells, jumps, size = self.cells((*parents, variable)), self.jumps(variable), shape[-1]
        time = np.bincount(cells, self.durations, math.prod(shape))
        transitions = cells[jumps] * size + self.after[variable][jumps]
        counts = np.bincount(transitions, minlength=len(time) * size)
        return time.astype(float).reshape(shape), counts.astype(float).reshape(*shape, size)


def _only_states(table: Table) -> Int[np.ndarray, "variable row"]:
    """The one state of every cell. A blank or a set of states is an error."""
    largest = max(sizes_of(table.variables))
    states = np.zeros((len(table.variables), len(table)), np.min_scalar_type(-largest))
    for index, variable in enumerate(table.variables):
        mask = table.masks[variable.name]
        if np.count_nonzero(mask) != len(table):
            row = int(np.argmax(mask.sum(1) != 1))
            cause = "is not observed" if mask[row].all() else "has a set of states"
            raise CTBNError(
                f"{table.place(row)}: {variable.name} {cause}, and a complete path needs one "
                "state for every variable on every row"
            )
        states[index] = np.flatnonzero(mask) % variable.size
    return states


def complete_gaps(table: Table) -> KnownGaps:
    states = _only_states(table)
    rows = np.delete(np.arange(len(table)), table.starts[1:] - 1)
    durations = table.times[rows + 1] - table.times[rows]
    before, after = states.take(rows, axis=1), states.take(rows + 1, axis=1)
    gaps = KnownGaps(rows, durations, before, after, sizes_of(table.variables))
    if len(crowded := rows[(before != after).sum(0) > 1]):
        warnings.warn(
            f"{table.place(crowded[0] + 1)}: more than one variable changes on "
            f"{len(crowded):,} row{'s, of which this is the first' * (len(crowded) > 1)}; each "
            "change is counted against the states before its row",
            CTBNWarning,
            stacklevel=3,
        )
    return gaps
