"""From a table to a first model: its variables, states and jumps, with crude rates."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypedDict, Unpack, final

import numpy as np
from jaxtyping import Float

from ..._data.table import Table
from ..._data.tidy import from_rows
from ..._display import Printable, Summary
from ..._errors import CTBNError, quoted
from ..._io.table_reader import TableOptions
from ..._model.network import Network, tabled
from ..._model.variable import as_list
from ..._text import counted, format_table, printable
from ..likelihood.dataset import DataSource, check_options
from ..likelihood.design import design_matrix, find_levels
from ..likelihood.gaps import absorbing_states, read_gaps
from ..likelihood.meaning import ExactEntries, Meaning, Observed
from .changes import Changes
from .columns import read_variables
from .jumps import allowed_jumps, terminal_states
from .outline import Jump, Outline

if TYPE_CHECKING:
    from pandas import DataFrame

_UNSEEN = 0.5  # the count that a jump is given if only sets of states call for it

TransitionRow = TypedDict(
    "TransitionRow",
    {"variable": str, "from": str, "to": str, "count": float, "time": float, "rate": float | None},
)


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Draft(Printable):
    """A first model of a table, and the transitions behind it, as `draft` returns it."""

    network: Network
    """The model, with a rule and a named rate for each jump, and no parents."""
    transitions: list[TransitionRow]
    """For each `variable`, `from` and `to`: the `count` of such pairs of visits, the `time` after
    all visits in `from`, and the crude `rate`, which is None if the model has no such jump."""
    left_out: dict[str, str]
    """The columns that were not taken as variables, each with the reason."""

    def _summary(self) -> Summary:
        header = [*TransitionRow.__annotations__]
        rows = [[row[key] for key in header] for row in self.transitions if row["rate"] is not None]
        sizes = (
            f"{counted(len(self.network.variables), 'variables')}, {counted(len(rows), 'jumps')}"
        )
        notes = [f"terminal: {self.network.terminal}"] if self.network.terminal else []
        if self.left_out:
            notes.append(f"left out {counted(len(self.left_out), 'columns')}; see left_out")
        return Summary(f"Draft: {sizes}", header, rows, notes=notes)

    def summary(self) -> str:
        """Each variable's table of transitions, and what was made of it, as text to print."""
        parts = ["transitions between visits, from the state of the row to that of the column"]
        for name, variable in self.network.variables.items():
            own = [row for row in self.transitions if row["variable"] == name]
            rows = itertools.groupby(own, lambda row: row["from"])
            counts = [[state, *(row["count"] for row in cells)] for state, cells in rows]
            parts.append(format_table([name, *variable.states], counts))
            changes = (row for row in own if row["count"] and row["from"] != row["to"])
            if dropped := [f"{r['from']}->{r['to']}" for r in changes if r["rate"] is None]:
                parts[-1] += f"\ntaken as two or more jumps: {printable(', '.join(dropped))}"
        if terminal := self.network.terminal:
            parts.append(f"terminal: {printable(terminal)}, after which nothing is seen to change")
        return "\n\n".join(parts)

    def to_frame(self) -> "DataFrame":
        """The transitions as a pandas frame: `variable`, `from`, `to`, `count`, `time`, `rate`."""
        return from_rows(self.transitions, ("variable", "from", "to"), ("count", "time", "rate"))


def draft(
    source: DataSource,
    *,
    observed: Observed,
    exact_entry: ExactEntries = (),
    weight: str | None = None,
    true_state: str | None = None,
    row_kind: str | None = None,
    covariates: str | Iterable[str] = (),
    variables: str | Iterable[str] | None = None,
    all_jumps: bool = False,
    **options: Unpack[TableOptions],
) -> Draft:
    """Draft a model from a table, to be edited or fitted as it stands. No row is impossible in it.

    A crude rate is the number of changes over the time after visits in that state.

    Args:
        source: The data: `Paths`, a `Table`, or a file, a frame or a dict of columns for
            `read_table`.
        observed: `"panel"` if the rows are snapshots, or `"complete"` if each holds until the next.
        exact_entry: Absorbing states, such as `"state=dead"`, that a panel row records at the very
            time when they were entered.
        weight: A column that says how many times each subject counts.
        true_state: A column with 1 on the rows that are never misclassified.
        row_kind: A column that says what each panel row tells of the gap before it, as for
            `Dataset`.
        covariates: Columns that act on every jump, each with a coefficient of its own that starts
            at 0.
        variables: The columns that are variables. By default, those that hold states which change;
            a warning names the others.
        all_jumps: Whether every change that is seen gets a jump. By default, in a panel, one that
            two commoner changes explain, such as low to high, gets none.
        **options: Keywords of `read_table`, such as `id` and `time`.

    Returns:
        The model, the table of transitions, and the columns that were left out.

    Examples:
        >>> rows = {"id": [1, 1, 1], "time": [0, 2, 6], "Pain": ["no", "yes", "no"]}
        >>> net = draft(rows, observed="panel").network
        >>> {name: float(rate) for name, rate in net.parameters.items()}
        {'Pain_no_to_yes': 0.5, 'Pain_yes_to_no': 0.25}
    """
    check_options(options, draft)
    meaning = Meaning(observed, exact_entry, weight, true_state, row_kind)
    names = as_list(covariates)
    table, left_out = read_variables(source, variables, names, meaning, options)
    outline, transitions = outline_of(table, meaning, names, all_jumps)
    net = outline.network({})
    design_matrix(net.structure, table)  # a blank covariate would stop the fit
    return Draft(net, transitions, left_out)


def outline_of(
    table: Table, meaning: Meaning, covariates: Sequence[str], all_jumps: bool = False
) -> tuple[Outline, list[TransitionRow]]:
    """The draft, and the rows of its table of transitions."""
    still = tabled(Outline(table.variables, {}, {}, {}).network({}))
    gaps = read_gaps(still, table, meaning)
    if not gaps.durations.any():
        raise CTBNError(f"{table.source}: no subject has a second row, so there is no jump to see")
    changes = [Changes(table, variable.name) for variable in table.variables]
    exact = [
        (still.structure.index(name), state)
        for name, state in absorbing_states(still, meaning.exact_entry)
    ]
    for variable, state in exact:
        _require_absorbing(table, variable, state, changes[variable])
    allowed = [allowed_jumps(gaps, index, own, all_jumps) for index, own in enumerate(changes)]
    weights = np.ones(len(table)) if gaps.weights is None else gaps.weights
    rates, rows, initial = {}, [], {}
    for index, (variable, own) in enumerate(zip(table.variables, changes, strict=True)):
        counts = own.totals(weights[own.closing])
        times = own.totals(weights[own.closing] * own.durations).sum(1)
        for source, target in np.ndindex(counts.shape):
            count, time, rate = float(counts[source, target]), float(times[source]), None
            if allowed[index][source, target]:
                rate = (count or _UNSEEN) / (time or float(weights @ gaps.durations) or 1)
                rates[Jump(index, source, target)] = float(f"{rate:.6g}")
            if time or allowed[index][source].any():
                ends = {"from": variable.states[source], "to": variable.states[target]}
                figures = {"count": count if count % 1 else int(count), "time": time, "rate": rate}
                rows.append({"variable": variable.name, **ends, **figures})
        initial[variable.name] = _first_shares(own, weights)
    if not rates:
        raise CTBNError(f"{table.source}: no variable ever changes, so there is no jump to see")
    terminal = [
        {table.variables[variable].name: table.variables[variable].states[state]}
        for variable, state in terminal_states(gaps, changes, allowed, exact)
    ]
    parts = {"initial": initial, "terminal": terminal or None, "time_unit": table.time_unit}
    return Outline(table.variables, rates, levels_of(table, covariates), parts), rows


def levels_of(table: Table, covariates: Sequence[str]) -> dict[str, Sequence[str]]:
    return dict.fromkeys(covariates, ()) | find_levels(table, covariates, {})


def _require_absorbing(table: Table, variable: int, state: int, changes: Changes) -> None:
    left = (changes.states[changes.opening] == state) & ~changes.mask[changes.closing, state]
    for row in changes.closing[left][:1]:
        own = table.variables[variable]
        raise CTBNError(
            f"{table.place(row)}: exact entry needs an absorbing state, and here {own.name} has "
            f"left {quoted(own.states[state])}"
        )


def _first_shares(
    changes: Changes, weights: Float[np.ndarray, " row"]
) -> Float[np.ndarray, " state"] | None:
    """Of each subject's first cell that is not blank, since a zero could rule that cell out."""
    if not len(changes.firsts):
        return None
    cells = changes.mask[changes.firsts]
    shares = np.maximum(weights[changes.firsts], 1e-9 * weights.max()) / cells.sum(1) @ cells
    shares = np.array([float(f"{share:.3g}") for share in shares / shares.sum()])
    shares[shares.argmax()] = round(1 - (shares.sum() - shares.max()), 12)
    return shares
