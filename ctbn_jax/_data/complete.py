"""A table read as complete paths: each row holds until the next, and the last row ends the path."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from .._errors import CTBNError, warn_caller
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
    weights: Float[np.ndarray, " gap"] | None = None

    def settings(self, variables: Sequence[int]) -> Int[np.ndarray, " gap"]:
        """The joint state of these variables in each gap, in row-major order."""
        settings = np.zeros(len(self.rows), np.int64)
        for variable in variables:
            settings = settings * self.sizes[variable] + self.before[variable]
        return settings

    def jumps(self, variable: int) -> Int[np.ndarray, " jump"]:
        """The gaps that end with a change of this variable."""
        return np.flatnonzero(self.before[variable] != self.after[variable])

    def statistics(
        self, variable: int, parents: Sequence[int], groups: Any = 0, count: int = 1
    ) -> tuple[Float[np.ndarray, "*parents state"], Float[np.ndarray, "*parents state state"]]:
        """The time in each state and the count of each transition, given these parents.

        With each gap in one of `count` groups, the first axis is longer by that factor.
        """
        shape, size = [self.sizes[parent] for parent in parents], self.sizes[variable]
        own = self.before[variable].astype(np.int64)
        cells = (own * count + groups) * math.prod(shape) + self.settings(parents)
        jumps = self.jumps(variable)
        kinds = own[jumps] * size + self.after[variable][jumps]
        stays = Stays(self.durations, jumps, kinds, None, size, size**2)
        if (weights := self.weights) is not None:
            stays = stays._replace(durations=self.durations * weights, repeats=weights[jumps])
        time, counts = stays.totals(cells, count * math.prod(shape))
        shape = [-1, *shape[1:]] if shape or count > 1 else []
        return time.T.reshape(*shape, size), counts.T.reshape(*shape, size, size)


class Stays(NamedTuple):
    """One variable's stays and jumps: the counter of sufficient statistics on the host."""

    durations: Float[np.ndarray, " stay"]
    ended: Int[np.ndarray, " jump"]
    """The stay that each jump ends."""
    kinds: Int[np.ndarray, " jump"]
    repeats: Real[np.ndarray, " jump"] | None
    states: int
    num_kinds: int

    def totals(
        self, cells: Int[np.ndarray, " stay"], settings: int
    ) -> tuple[Float[np.ndarray, "state setting"], Float[np.ndarray, "kind setting"]]:
        """`cells` is each stay's place in `[state, setting]`."""
        places = self.kinds * settings + cells[self.ended] % settings
        time = np.bincount(cells, self.durations, self.states * settings).astype(float)
        counts = np.bincount(places, self.repeats, self.num_kinds * settings).astype(float)
        return time.reshape(-1, settings), counts.reshape(-1, settings)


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
    warn_of_crowded_rows(table, rows[(before != after).sum(0) > 1] + 1)
    return gaps


def warn_of_crowded_rows(table: Table, rows: Int[np.ndarray, " row"]) -> None:
    if len(rows):
        warn_caller(
            f"{table.place(rows[0])}: more than one variable changes on "
            f"{len(rows):,} row{'s, of which this is the first' * (len(rows) > 1)}; each "
            "change is counted against the states before its row"
        )


def warn_of_open_ends(table: Table) -> None:
    """Where every path ends with a change, the table lists only changes, and lacks last stays."""
    if table._closed:
        return
    lasts = table.starts[1:] - 1
    followed = lasts[np.diff(table.starts) > 1]
    masks = [mask for mask in table.masks.values() if not mask.all()]
    if not masks or np.all([(m[followed] & m[followed - 1]).any(1) for m in masks], 0).any():
        return
    # Nothing is lost after death, where no row follows, or once no variable is seen to move on.
    opens = np.delete(np.arange(len(table)), lasts)
    is_final, is_stuck = np.zeros(len(lasts), bool), np.ones(len(lasts), bool)
    for mask in masks:
        before = mask[opens] & ~mask[opens].all(1, keepdims=True)
        is_final |= ~(mask[lasts] & before.any(0)).any(1)
        is_stuck &= ~(mask[lasts] & before[~(before & mask[opens + 1]).any(1)].any(0)).any(1)
    if lost := np.count_nonzero(~is_final & ~is_stuck):
        warn_caller(
            f"{table.source}: no subject has a closing row, which repeats its state when "
            f"observation ends. So the last stays are lost ({lost:,} of them), and rates come out "
            "too high; `end=` says until when subjects were watched"
        )
