"""What the rows of a table mean: the gaps between them, and what is known at each end."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.complete import warn_of_open_ends
from ..._data.table import Table, take_rows
from ..._errors import CTBNError, ImpossibleEvidenceError, quoted, warn_caller
from ..._jax.arrays import all_concrete, concrete
from ..._jax.memory import require_host_memory
from ..._jax.tables import joint_strides
from ..._model.condition import Condition, Evaluator
from ..._model.covariates import advanced, chosen_step, growth_step, with_growing
from ..._model.flat import rate_ceilings, rate_cells
from ..._model.network import Network, on_host
from ..._model.outcomes import Measurements
from ..._model.structure import Structure
from ..._model.variable import as_list
from .design import design_matrix
from .meaning import COMPLETE, ENTRY, ExactEntries, Meaning
from .measurements import measurements_of, require_true_codes, with_codes
from .pieces import cut_gaps, step_for


class DerivedColumn(NamedTuple):
    definition: Condition
    name: str
    mask: Bool[np.ndarray, "row 2"]
    entries: Bool[np.ndarray, " row"]
    """Where it takes, at the row's own time, a state that it keeps."""


@dataclasses.dataclass(frozen=True, eq=False)
class Gaps:
    """Gap r ends at row r. That of a subject's first row also begins there, and takes no time."""

    structure: Structure
    table: Table
    complete: bool
    entries: Bool[np.ndarray, "row variable"]
    """Where a variable enters its state at the row's own time, from one that is not known."""
    design: Float[np.ndarray, "pattern term"]
    patterns: Int[np.ndarray, " row"]
    """The covariate values in force from each row on."""
    carries_all: bool = False
    """Whether even a variable whose whole path is in the table counts as hidden."""
    derived: tuple[DerivedColumn, ...] = ()
    """Those that say more than the other columns do."""
    weights: Float[np.ndarray, " row"] | None = None
    true: Bool[np.ndarray, " row"] | None = None
    """The panel rows that are not read through misclassification."""
    held: Bool[np.ndarray, " row"] | None = None
    """The panel rows until which the row before held."""
    measured: tuple[int, ...] = ()
    """The variables that are seen through measurements."""
    given: Bool[np.ndarray, " row"] | None = None
    """The rows of the user's table, if others were inserted where the rates change within a gap."""
    values: Float[np.ndarray, "row term"] | None = None
    """Where the rates change with time: the covariates at each row's own time."""

    def take(self, rows: Int[np.ndarray, " kept"]) -> "Gaps":
        """These rows, which must be in order."""
        names = ("entries", "patterns", "weights", "true", "held", "given", "values")
        parts = {name: own[rows] for name in names if (own := getattr(self, name)) is not None}
        derived = tuple(
            c._replace(mask=c.mask[rows], entries=c.entries[rows]) for c in self.derived
        )
        return dataclasses.replace(
            self, table=take_rows(self.table, rows), derived=derived, **parts
        )

    @cached_property
    def as_given(self) -> "Gaps":
        """Without inserted rows. It serves reports, but not a likelihood, which needs those."""
        if self.given is None:
            return self
        return dataclasses.replace(self.take(np.flatnonzero(self.given)), given=None)

    @property
    def sources(self) -> Int[np.ndarray, " row"]:
        """Each row's place in the user's table, or -1 if it was inserted."""
        if self.given is None:
            return np.arange(len(self.table))
        return np.where(self.given, np.cumsum(self.given) - 1, -1)

    @cached_property
    def measurements(self) -> tuple[Measurements, ...]:
        """Of each outcome, on the rows of the user's table."""
        return measurements_of(self.structure, self.as_given.table)

    @property
    def covariates_in_force(self) -> Float[np.ndarray, "gap term"]:
        """Over each gap or, where no subject has a second row, each pattern."""
        patterns = self.patterns[self.opening[~self.first]]
        return self.design[patterns] if len(patterns) else self.design

    @property
    def count(self) -> float:
        """The number of gaps, by the subjects' weights: the size of the sample."""
        closes = ~self.first if self.given is None else ~self.first & self.given
        return float(np.sum(closes * (1 if self.weights is None else self.weights)))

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
        true = False if self.true is None else self.true
        return np.stack([(n == 1) & (v not in misread or true) for v, n in enumerate(counts)]).T

    def states(self, variable: int) -> Int[np.ndarray, " row"]:
        """The first state that each row allows."""
        mask = self.masks[variable]
        return mask.argmax(1).astype(np.min_scalar_type(-mask.shape[1]))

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
        deciding = (member for column in self.derived for member in column.definition.members)
        seen = (*self.observed, *self.known, *wanted, *deciding, *self.measured)
        kept, known = self.structure.ancestors(seen, initial=True), set(self.known)
        return tuple(variable for variable in kept if variable not in known)

    def size(self, variables: Iterable[int]) -> int:
        return math.prod(self.structure.sizes[variable] for variable in variables)

    def jumps(self, variable: int) -> Bool[np.ndarray, " row"]:
        """The rows at whose very time the variable jumps."""
        return self._jumps(self.masks[variable], self.entries[:, variable])

    def derived_jumps(self, column: DerivedColumn) -> Bool[np.ndarray, " row"]:
        return self._jumps(column.mask, column.entries)

    def _jumps(self, mask: Bool[np.ndarray, "row state"], entries: np.ndarray) -> np.ndarray:
        if not self.complete and self.held is None:
            return entries
        changes = ~np.any(mask & mask[self.opening], 1)
        return changes if self.held is None else entries | (changes & self.held)

    def impossible(self, row: int, variables: Iterable[int] | None = None) -> CTBNError:
        if self.given is not None:
            return self.as_given.impossible(int(self.given[:row].sum()), variables)
        before, place = int(self.opening[row]), self.table.place(row)
        listed = [v for v in variables or self.observed if not self.masks[v][row].all()]
        changed = [v for v in listed if not (self.masks[v][row] & self.masks[v][before]).any()]
        texts = [f"{self.structure.names[v]}={self._cell(v, row)}" for v in listed]
        shown = [own for own in self.derived if not own.mask[row].all()]
        cells = ", ".join(texts + [f"{c.name}={'yes' if c.mask[row, 1] else 'no'}" for c in shown])
        if self.first[row]:
            cause = f"the model's initial distribution gives {cells} probability zero"
        elif changed and not shown:
            moves = ", ".join(
                f"{self.structure.names[v]}={self._cell(v, before)}->{self._cell(v, row)}"
                for v in changed
            )
            cause = f"the model makes the transition {moves} impossible"
            is_held = self.complete or (self.held is not None and self.held[row])
            if any(self.jumps(v)[row] for v in changed) and is_held:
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


def read_gaps(net: Network, table: Table, meaning: Meaning) -> Gaps:
    complete, true, kinds = meaning.complete, meaning.true_rows(table), meaning.kinds(table)
    structure = net.structure
    if tuple(table.variables) != structure.variables:
        raise CTBNError("the table was read for other variables or states than this network's")
    table, names = with_codes(structure, table), [*structure.names, *structure.derived_by_name]
    entries = np.zeros((len(table.times), len(names)), bool)
    for name, state in absorbing_states(net, meaning.exact_entry):
        if complete:
            raise CTBNError("exact entry is for panel rows; in complete rows every time is exact")
        if (mask := table.masks.get(name)) is None:
            raise CTBNError(f"exact entry needs a column for {name}")
        there = mask[:, state] & (mask.sum(1) == 1)
        earlier = np.cumsum(there) - there
        earlier -= np.repeat(earlier[table.starts[:-1]], np.diff(table.starts))
        entries[:, names.index(name)] |= there & (earlier == 0) & ~first_rows(table)
    held = None
    if kinds is not None:
        _add_entries(entries, table, names, np.flatnonzero((kinds == ENTRY) & ~entries.any(1)))
        if (kinds == COMPLETE).any():
            held = kinds == COMPLETE
            true = held | np.roll(held, -1) | (False if true is None else true)
    if complete or not structure.misclassified:
        true = None
    gaps = Gaps(structure, table, complete, entries, *design_matrix(structure, table))
    gaps = dataclasses.replace(gaps, weights=meaning.weights(table), true=true, held=held)
    gaps = _with_derived(gaps)
    measured = {*structure.indices(meaning.measured), *(own.variable for own in structure.outcomes)}
    if measured:
        gaps = dataclasses.replace(gaps, measured=tuple(sorted(measured)), carries_all=True)
    if not (gaps.observed or gaps.known or gaps.derived or gaps.measured):
        raise CTBNError(f"{table.source}: no cell shows the state of any variable")
    if complete:
        warn_of_open_ends(table)
    else:
        require_true_codes(net)
        _warn_of_unstated_start(net, gaps)
    return _in_pieces(gaps, net) if structure.growing or structure.changes else gaps


def _in_pieces(gaps: Gaps, net: Network) -> Gaps:
    """Rows are inserted wherever the rates change. Each says only what its gap already did."""
    structure, table, values = gaps.structure, gaps.table, gaps.design[gaps.patterns]
    step, clock, exact = math.inf, np.zeros(len(table)), np.zeros(len(table), bool)
    if structure.growing:
        columns = values[:, [structure.terms.index((name, None)) for name in structure.growing]]
        step = chosen_step(structure) or step_for(
            columns[gaps.patterns >= 0], growth_step(structure, net.log_hazard_ratios)
        )
        structure = dataclasses.replace(structure, covariates=with_growing(structure, (), step))
        exact = np.any([*map(gaps.jumps, gaps.observed), *map(gaps.derived_jumps, gaps.derived)], 0)
        clock, exact = columns[:, 0], np.broadcast_to(exact, len(table))
    width = 3 * values.shape[1] + rate_cells(structure).entries + sum(structure.sizes) // 4
    rows, times, given = cut_gaps(table, structure.changes, clock, step, exact, 64 + 8 * width)
    cut = gaps.take(rows)
    held = None if gaps.held is None else gaps.held[rows + ~given]
    silent = ~given & (not gaps.complete) & (True if held is None else ~held)
    masks = {name: mask | silent[:, None] for name, mask in cut.table.masks.items()}
    lengths = np.where(np.roll(first_rows(cut.table), -1), 0, np.diff(times, append=0))
    values = advanced(structure, values[rows], times, times - table.times[rows])
    middles = advanced(structure, values, times + lengths / 2, lengths / 2)
    for column in (structure.terms.index((name, None)) for name in structure.growing):
        # Without their rounding errors, midpoints recur, and share a pattern.
        unit = 1e-9 * min(step, np.abs(middles[:, column]).max() or step)
        middles[:, column] = np.round(middles[:, column] / unit) * unit
    known, patterns = cut.patterns >= 0, np.full(len(rows), -1)
    design, found = np.unique(middles[known], axis=0, return_inverse=True)
    patterns[known] = found.ravel()
    return dataclasses.replace(
        cut,
        structure=structure,
        table=dataclasses.replace(cut.table, times=times, masks=masks),
        entries=cut.entries & given[:, None],
        design=design,
        patterns=patterns,
        derived=tuple(
            c._replace(mask=masks[c.name], entries=c.entries & given) for c in cut.derived
        ),
        held=held,
        given=given,
        values=values,
    )


def _add_entries(
    entries: Bool[np.ndarray, "row variable"],
    table: Table,
    names: list[str],
    rows: Int[np.ndarray, " some"],
) -> None:
    """The variable that enters a state is the only one on its row, or the only one that changes."""
    masks = [table.masks.get(name, np.ones((len(table), 1), bool)) for name in names]
    shown = np.transpose([~mask[rows].all(1) for mask in masks])
    changed = np.transpose([~(mask[rows] & mask[rows - 1]).any(1) for mask in masks])
    entered = np.where(shown.sum(1, keepdims=True) == 1, shown, changed)
    for row in rows[entered.sum(1) != 1][:1]:
        raise CTBNError(
            f"{table.place(row)}: a row of entry must show one variable, or one that has changed "
            "since the row before; otherwise it is not known which one entered its state"
        )
    entries[rows] = entered


def _with_derived(gaps: Gaps) -> Gaps:
    """A derived column that the others decide is only checked against them."""
    structure, table, columns = gaps.structure, gaps.table, []
    at = Evaluator(functools.cache(gaps.states))
    for place, (variable, definition) in enumerate(structure.derived, len(structure.names)):
        if (mask := table.masks.get(variable.name)) is None or mask.all():
            continue
        is_decided = gaps.certain[:, list(definition.members)].all(1)
        holds = at.holds(definition)
        for row in np.flatnonzero(is_decided & ~np.where(holds, mask[:, 1], mask[:, 0])):
            raise ImpossibleEvidenceError(
                f"{table.place(row)}: {variable.name} is {variable.states[int(holds[row])]} by the "
                "other cells of this row, and its own cell says otherwise"
            )
        if gaps.entries[:, place].any() or not (is_decided | mask.all(1)).all():
            columns.append(DerivedColumn(definition, variable.name, mask, gaps.entries[:, place]))
    return dataclasses.replace(gaps, derived=tuple(columns), carries_all=True) if columns else gaps


def _warn_of_unstated_start(net: Network, gaps: Gaps) -> None:
    """A first row that may be misread does not fix the state, so the default start bears on all."""
    structure = net.structure
    if gaps.true is not None and gaps.true[gaps.first].all():
        return
    for index in sorted({*structure.unstated} & {*structure.misclassified} & {*gaps.observed}):
        start = concrete(on_host(net).initial[name := structure.names[index]].probabilities)
        if start is None or np.ptp(start) == 0:  # else a fit has set it since
            warn_caller(
                f"{quoted(name)} has misclassification and no `initial`, so before its first row "
                "a subject is taken to be equally likely in every state, absorbing ones included; "
                "give the model an `initial`, or fit one"
            )


def absorbing_states(net: Network, entries: ExactEntries) -> list[tuple[str, int]]:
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
        variable = structure.named(name)
        found.append((variable.name, variable.index(state)))
        if (known := all_concrete(net)) is not None and _can_leave(known, *found[-1]):
            raise CTBNError(f"exact entry needs an absorbing state, and {name}={state} can be left")
    return found


def _can_leave(net: Network, name: str, state: int) -> bool:
    structure, cells, rates = net.structure, rate_cells(net.structure), rate_ceilings(net)
    if name in structure.positions:
        return bool(cells.table(rates, structure.positions[name])[..., state, :].any())
    definition = structure.derived_by_name[name].definition
    scope = sorted({v for own in definition.members for v in (own, *structure.parents[own])})
    sizes = [structure.sizes[variable] for variable in scope]
    require_host_memory(16 * len(scope) * math.prod(sizes), f"checking that {name} is absorbing")
    at, strides = Evaluator.over(scope, sizes), joint_strides(sizes)
    inside = at.holds(definition) == state
    for member in definition.members:
        family = tuple(map(at.states, (*structure.table_parents[member], member)))
        rows, targets = np.nonzero(cells.table(rates, member)[family] * inside[:, None])
        if not inside[rows + (targets - family[-1][rows]) * strides[scope.index(member)]].all():
            return True
    return False
