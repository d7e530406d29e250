"""What the rows of a table mean: the gaps between them, and what is known at each end."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Table
from ..._errors import CTBNError, ImpossibleEvidenceError, index_of, quoted, warn_caller
from ..._jax.arrays import concrete
from ..._model.network import Network, on_host
from ..._model.structure import Structure, reachable
from ..._model.variable import as_list
from .design import design_matrix

OBSERVED = ("panel", "complete")
ExactEntries = str | Iterable[str] | Mapping[str, str | Iterable[str]]
"""`"state=dead"`, several of those, or `{"state": "dead"}`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Gaps:
    """Gap r ends at row r. That of a subject's first row also begins there, and takes no time."""

    structure: Structure
    table: Table
    complete: bool
    entries: Bool[np.ndarray, "row variable"]
    """Where a variable enters an absorbing state at the row's own time."""
    design: Float[np.ndarray, "pattern term"]
    patterns: Int[np.ndarray, " row"]
    """The covariate values in force from each row on."""
    carries_all: bool = False
    """Whether even a variable whose whole path is in the table counts as hidden."""

    @cached_property
    def masks(self) -> tuple[Bool[np.ndarray, "row state"], ...]:
        return tuple(self.table.masks[name] for name in self.structure.names)

    @cached_property
    def first(self) -> Bool[np.ndarray, " row"]:
        return first_rows(self.table)

    @cached_property
    def opening(self) -> Int[np.ndarray, " row"]:
        return np.arange(len(self.first)) - ~self.first

    @cached_property
    def durations(self) -> Float[np.ndarray, " row"]:
        return self.table.times - self.table.times[self.opening]

    @cached_property
    def certain(self) -> Bool[np.ndarray, "row variable"]:
        """Where a cell shows one true state."""
        misread = () if self.complete else self.structure.misclassified
        counts = (sum(mask.T, np.int32(0)) for mask in self.masks)  # `sum(1)` is slow on short rows
        return np.stack([(n == 1) & (v not in misread) for v, n in enumerate(counts)]).T

    @cached_property
    def observed(self) -> tuple[int, ...]:
        return tuple(variable for variable, mask in enumerate(self.masks) if not mask.all())

    @cached_property
    def known(self) -> tuple[int, ...]:
        """The variables whose whole paths are in the table."""
        whole = self.certain.all(0) & (self.complete and not self.carries_all)
        return tuple(np.flatnonzero(whole).tolist())

    def hidden(self, wanted: Iterable[int] = ()) -> tuple[int, ...]:
        """The other variables that bear on the data, or on those `wanted`."""
        structure = self.structure
        graph = [a + b for a, b in zip(structure.parents, structure.initial_parents, strict=True)]
        kept = reachable(graph, (*self.observed, *self.known, *wanted))
        return tuple(variable for variable in kept if variable not in self.known)

    def size(self, variables: Iterable[int]) -> int:
        return math.prod(self.structure.sizes[variable] for variable in variables)

    def jumps(self, variable: int) -> Bool[np.ndarray, " row"]:
        """The rows at whose very time the variable jumps."""
        mask = self.masks[variable]
        return ~(mask & mask[self.opening]).any(1) if self.complete else self.entries[:, variable]  # pyright: ignore[reportReturnType]

    def impossible(self, row: int, variables: Iterable[int] | None = None) -> CTBNError:
        before, place = int(self.opening[row]), self.table.place(row)
        listed = [v for v in variables or self.observed if not self.masks[v][row].all()]
        changed = [v for v in listed if not (self.masks[v][row] & self.masks[v][before]).any()]
        cells = ", ".join(f"{self.structure.names[v]}={self._cell(v, row)}" for v in listed)
        if self.first[row]:
            cause = f"the model's initial distribution gives {cells} probability zero"
        elif changed:
            moves = ", ".join(
                f"{self.structure.names[v]}={self._cell(v, before)}->{self._cell(v, row)}"
                for v in changed
            )
            cause = f"the model makes the transition {moves} impossible"
            if any(self.jumps(v)[row] for v in changed) and self.complete:
                cause += " in one jump; if the rows are snapshots, they are panel data"
        else:
            cause = f"the model makes {cells} impossible after the subject's earlier rows"
        return ImpossibleEvidenceError(f"{place}: {cause}")

    def _cell(self, variable: int, row: int) -> str:
        states = self.structure.variables[variable].states
        return "|".join(states[state] for state in np.flatnonzero(self.masks[variable][row]))


def first_rows(table: Table) -> Bool[np.ndarray, " row"]:
    first = np.zeros(len(table.times), bool)
    first[table.starts[:-1]] = True
    return first


def read_gaps(net: Network, table: Table, observed: str, exact_entry: ExactEntries) -> Gaps:
    complete = OBSERVED[index_of(observed, OBSERVED, "a meaning of the rows")] == "complete"
    structure = net.structure
    if tuple(table.variables) != structure.variables:
        raise CTBNError("the table was read for other variables or states than this network's")
    entries = np.zeros((len(table.times), len(structure.names)), bool)
    for variable, state in _absorbing_states(net, exact_entry):
        if complete:
            raise CTBNError("exact entry is for panel rows; in complete rows every time is exact")
        mask = table.masks[structure.names[variable]]
        there = mask[:, state] & (mask.sum(1) == 1)
        earlier = np.cumsum(there) - there
        earlier -= np.repeat(earlier[table.starts[:-1]], np.diff(table.starts))
        entries[:, variable] |= there & (earlier == 0) & ~first_rows(table)
    gaps = Gaps(structure, table, complete, entries, *design_matrix(structure, table))
    if not gaps.observed and not gaps.known:
        raise CTBNError(f"{table.source}: no cell shows the state of any variable")
    if not complete:
        _warn_of_unstated_start(net, gaps)
    return gaps


def _warn_of_unstated_start(net: Network, gaps: Gaps) -> None:
    """A first row that may be misread does not fix the state, so the default start bears on all."""
    structure = net.structure
    for index in sorted({*structure.unstated} & {*structure.misclassified} & {*gaps.observed}):
        start = concrete(on_host(net).initial[name := structure.names[index]].probabilities)
        if start is None or np.ptp(start) == 0:  # else a fit has set it since
            warn_caller(
                f"{quoted(name)} has misclassification and no `initial`, so before its first row "
                "a subject is taken to be equally likely in every state, absorbing ones included; "
                "give the model an `initial`, or fit one"
            )


def _absorbing_states(net: Network, entries: ExactEntries) -> list[tuple[int, int]]:
    structure, pairs = net.structure, []
    if isinstance(entries, Mapping):
        pairs = [(name, str(state)) for name, own in entries.items() for state in as_list(own)]
    else:
        for text in as_list(entries):
            name, equals, state = text.partition("=")
            if not equals:
                raise CTBNError(f"an exact entry is VARIABLE=STATE, not {quoted(text)}")
            pairs.append((name, state))
    found = []
    for name, state in pairs:
        index = structure.index(name)
        found.append((index, structure.variables[index].index(state)))
        rates = concrete(on_host(net).cims[name].rates)
        if rates is not None and rates[..., found[-1][1], :].any():
            raise CTBNError(f"exact entry needs an absorbing state, and {name}={state} can be left")
    return found
