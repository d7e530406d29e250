"""A table and the meaning of its rows, as arrays that the likelihood can take."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Unpack, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._ctmc.engine import MOST_DENSE_IN_LANES
from ..._data.paths import Paths, fetch, paths_table, require_variables
from ..._data.table import Table
from ..._display import MOST_ROWS, Printable, Summary
from ..._errors import CTBNError, TooLargeError, index_of, quoted, warn_caller
from ..._io.table_reader import TableOptionsWithVariables, TableSource, read_table
from ..._jax.arrays import all_concrete, concrete, to_device
from ..._jax.backend import follows_device
from ..._jax.devices import all_devices
from ..._model.cim import unchecked
from ..._model.covariates import PERIOD, new_periods
from ..._model.flat import rate_cells
from ..._model.network import Network, check_network, tabled
from ..._model.outcomes import Measurements
from ..._model.solving import for_solving
from ..._model.state_list import Support
from ..._model.state_space import Listed
from ..._model.structure import Structure
from ..._model.variable import as_list
from ..._text import counted
from .gaps import Gaps, read_gaps
from .meaning import ExactEntries, Meaning, Observed
from .origin import Origin, SourceRows
from .packing import Packing, Steps, lane_limit, listed_states, pack, require_capacity
from .statistics import Totals, count_totals, known_paths
from .subjects import Owners, kept_apart, owners_of, taken

DataSource = Paths | Table | TableSource
"""Simulated paths, a table, or anything that `read_table` reads."""


@final
class Dataset(Printable, eqx.Module):
    """Data bound to a network's variables, for `log_likelihood`. It passes through `jax.jit`.

    It serves any network with the same variables, parents, rules and covariates, whatever its
    numbers.

    Args:
        net: The network. Its covariates are read from the columns of their names.
        source: The data: `Paths`, a `Table`, or a file, a frame or a dict of columns for
            `read_table`.
        observed: `"panel"` if the rows are snapshots, or `"complete"` if each holds until the next.
        exact_entry: Absorbing states, such as `"state=dead"`, that a panel row records at the very
            time when they were entered.
        initial: Whether each subject's first row counts in the likelihood. By default, the
            likelihood is conditional on it.
        weight: A column that says how many times each subject counts.
        true_state: A column with 1 on the rows that are never misclassified.
        row_kind: A column that says what each panel row tells of the gap before it: `"panel"` or 1,
            nothing; `"complete"` or 2, that the row before held until this one; `"entry"` or 3,
            that its state was entered at that instant.
        measured: Variables that are seen through the `emissions` of `log_likelihood`.
        per_subject: Whether to keep subjects apart. `log_likelihood` then gives a number for each,
            and takes multipliers or a network for each.
        change_at: Times at which the rates change. Periods and growing covariates are the network's
            own, so these are only checked against it.
        **options: Keywords of `read_table`, such as `id` and `time`.
    """

    origin: Origin
    key: tuple[Any, ...] = eqx.field(static=True)
    counts_first: bool = eqx.field(static=True)
    shows_all: bool = eqx.field(static=True)
    """Whether the table holds the whole path of every variable."""
    plan: Packing | None = eqx.field(static=True)
    design: Float[Array, "pattern term"]
    steps: Steps | None
    totals: Totals | None
    """In place of the steps, where nothing is hidden."""
    owners: Owners | None
    """Where subjects are kept apart."""
    measured: tuple[tuple[str, int], ...] = eqx.field(static=True)
    """The variables that need `emissions`, each with the number of the table's rows."""
    measurements: tuple[Measurements, ...]

    @follows_device
    def __init__(
        self,
        net: Network,
        source: DataSource,
        *,
        observed: Observed,
        exact_entry: ExactEntries = (),
        initial: bool = False,
        weight: str | None = None,
        true_state: str | None = None,
        row_kind: str | None = None,
        measured: str | Iterable[str] = (),
        per_subject: bool = False,
        change_at: Float[ArrayLike, " change"] | Sequence[float] = (),
        **options: Unpack[TableOptionsWithVariables],
    ) -> None:
        check_network(net)
        check_options(options, Dataset.__init__)
        check_periods(net, change_at)
        meaning = Meaning(
            observed, exact_entry, weight, true_state, row_kind, measured := as_list(measured)
        )
        table = as_table(source, net, net.covariates, meaning, options)
        net = for_solving(net) if observed == "complete" else tabled(net)
        gaps = read_gaps(net, table, meaning)
        if net.structure.rules and gaps.hidden():
            gaps = read_gaps(net := tabled(net), table, meaning)
        gaps = kept_apart(gaps) if per_subject else gaps
        self.measured = tuple(
            (net.structure.names[v], len(table)) for v in net.structure.indices(measured)
        )
        self.measurements = jax.tree.map(lambda x: to_device(x, "an outcome"), gaps.measurements)
        self.key, self.counts_first = binding_key(net.structure), bool(initial)
        self.shows_all = len(gaps.known) == len(net.variables)
        self.design = to_device(gaps.design, "a covariate")
        if not (hidden := gaps.hidden()):
            totals, *first_uses = count_totals(gaps, per_subject)
            self.origin = Origin(SourceRows(gaps, tuple(first_uses)))
            self.plan = self.steps = None
            sums: Any = (to_device(part, "a total of the data") for part in totals[:3])
            self.totals = Totals._make([*sums, totals.visited])
            self.owners = owners_of(gaps, None) if per_subject else None
            return
        try:  # all the states serve any network, and every derivative
            plan, steps = packed(gaps, hidden, counts_first=bool(initial))
        except TooLargeError:
            if not (listed := listed_states(gaps, hidden, net)):
                raise
            plan, steps = packed(gaps, hidden, listed=listed, counts_first=bool(initial))
        self.origin = Origin(SourceRows(gaps))
        self.plan, self.steps, self.totals = plan, steps, None
        self.owners = owners_of(gaps, steps) if per_subject else None

    def take(self, subjects: Int[ArrayLike, " batch"] | Sequence[int]) -> "Dataset":
        """Take a minibatch of subjects from a dataset that was made with `per_subject=True`.

        It works under `jit`, and batches of one size share one compiled kernel.

        Args:
            subjects: Their positions among the table's subjects, from 0.

        Returns:
            A dataset of those subjects, in that order.
        """
        if self.owners is None:
            raise CTBNError("to take a batch, make the Dataset with `per_subject=True`")
        chosen, count = jnp.asarray(subjects), len(self.owners.patterns)
        if chosen.ndim != 1 or not len(chosen) or not jnp.issubdtype(chosen.dtype, jnp.integer):
            raise CTBNError("a batch is a list of whole numbers, the places of its subjects")
        if (known := concrete(chosen)) is not None and not 0 <= known.min() <= known.max() < count:
            raise CTBNError(f"the subjects of a batch are numbered from 0 to {count - 1:,}")
        sums = self.totals and tuple(self.totals[:3])
        owners, design, steps, sums = taken(self.owners, self.design, self.steps, sums, chosen)
        totals = self.totals and sums and Totals._make([*sums, self.totals.visited])
        return _with(
            self, origin=Origin.unknown(), owners=owners, design=design, steps=steps, totals=totals
        )

    def _summary(self) -> Summary:
        if (rows := getattr(self.origin, "rows", None)) is None:
            return Summary("Dataset: a batch, or traced")
        gaps = rows.gaps.as_given
        table, kind = gaps.table, "complete paths" if gaps.complete else "a panel"
        sizes = f"{counted(len(table.subjects), 'subjects')}, {counted(len(table), 'rows')}"
        measured = {gaps.structure.names[index] for index in gaps.measured}

        def note(name: str) -> str:
            return "seen through measurements" * (name in measured)

        shown = [
            [own.name, own.size, int((~table.masks[own.name].all(1)).sum()), note(own.name)]
            for own in table.variables[:MOST_ROWS]
        ]
        header, names = ["variable", "states", "rows observed", ""], gaps.structure.covariates
        notes = [f"covariates: {', '.join(own.name for own in names)}"] if names else []
        return Summary(f"Dataset: {kind}, {sizes}", header, shown, len(table.variables), notes)


def _with(data: Dataset, **changed: Any) -> Dataset:
    fields = {field.name: getattr(data, field.name) for field in dataclasses.fields(data)}
    return unchecked(Dataset, **fields | changed)


def bound_to(data: Dataset, net: Network) -> Network:
    """The network in the form that the data were counted for."""
    is_wide = data.totals is not None and data.totals.visited is not None
    net = for_solving(net) if is_wide else tabled(net)
    if data.key != binding_key(net.structure):
        raise CTBNError("this Dataset was made for other variables, parents, rules or covariates")
    return net


def pruned(data: Dataset, net: Network) -> Dataset:
    """The same data, carried over only the states that `net` can reach, if those are few."""
    if data.plan is None or data.origin.rows is None or all_concrete(net) is None:
        return data
    gaps = data.origin.gaps
    hidden = gaps.hidden()
    listed = listed_states(gaps, hidden, tabled(net))
    if (listed and listed[1]) == data.plan.support:
        return data
    plan, steps = packed(gaps, hidden, listed=listed, counts_first=data.counts_first)
    return _with(data, plan=plan, steps=steps)


def packed(
    gaps: Gaps,
    hidden: tuple[int, ...],
    *,
    listed: tuple[Listed, Support] | None = None,
    rows: int = 1,
    held: int = 1,
    **options: bool,
) -> tuple[Packing, Steps]:
    """The gaps in lanes, with capacity for `rows` distributions in each and `held` for each gap."""
    size, varied = listed[0].size if listed else gaps.size(hidden), len(gaps.design) > 1
    cells = rate_cells(gaps.structure).entries if varied else 0
    require_capacity(gaps, hidden, size, 2 * held * size + 6 * cells, rows)
    if gaps.known:
        known_paths(gaps)
        if listed:
            gaps, hidden = dataclasses.replace(gaps, carries_all=True), listed[0].kept
    own_matrix = (varied or gaps.complete or gaps.held is not None) and size <= MOST_DENSE_IN_LANES
    lanes = lane_limit(size * (size if own_matrix else max(rows, min(size // 16, 8))))
    plan, steps = pack(gaps, hidden, lanes=lanes, shards=len(all_devices()), **options)
    if listed:
        plan = dataclasses.replace(plan, listed=listed[0], support=listed[1])
    return plan, jax.device_put(steps)


def check_options(options: Iterable[str], caller: Callable[..., Any]) -> None:
    """What `caller` does not take itself goes to `read_table`, and so would a misspelt keyword."""
    known = {
        name: None
        for function in (caller, read_table)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and not name.startswith("_")
    }
    if "covariates" not in inspect.signature(caller).parameters:
        del known["covariates"]  # the network names them
    for option in options:
        index_of(option, list(known), f"an argument of {caller.__qualname__.partition('.')[0]}")


def check_periods(net: Network, change_at: Any) -> None:
    """Outside a fit, times of change can only confirm the model's own."""
    if new_periods(net.structure, change_at):
        warn_caller(
            "the model holds no hazard ratios for the periods of `change_at`, so its rates are the "
            "same in all of them; fit it with those times first"
        )


def as_table(
    source: DataSource,
    net: Network,
    covariates: Iterable[str],
    meaning: Meaning,
    options: Mapping[str, Any],
) -> Table:
    if isinstance(source, Paths):
        if meaning.observed == "panel":  # the times of such rows would depend on the states
            raise CTBNError('paths have a row at every jump, so they need observed="complete"')
        require_variables(source, net)
        source = paths_table(fetch(source))
    if not isinstance(source, Table):
        columns = [name for name in covariates if not (name == PERIOD and net.change_at)]
        columns += meaning.columns
        return read_table(source, net, covariates=columns, observed=meaning.observed, **options)
    for option in options:
        raise CTBNError(f"{quoted(option)} is an option of read_table, and this table is read")
    return source


def binding_key(structure: Structure) -> tuple[Any, ...]:
    """All of a network that a dataset's arrays depend on."""
    rules = structure.rules and structure.rules.dynamics
    graphs = (structure.parents, structure.initial_parents)
    return (
        structure.variables,
        *graphs,
        structure.misclassified,
        structure.terms,
        tuple((own.reference, own.grows, own.changes) for own in structure.covariates),
        structure.derived,
        tuple(own._replace(fixed=False) for own in structure.outcomes),
        rules,
    )
