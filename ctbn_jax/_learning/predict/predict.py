"""For each subject: what its hidden states were, and what comes next."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Unpack, final

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from ..._data.table import Table
from ..._data.tidy import from_arrays, texts
from ..._display import MOST_ROWS, Printable, Summary
from ..._errors import CTBNError, quoted
from ..._inference.exact.method import EXACT, Exact
from ..._io.table_reader import TableOptions
from ..._jax.arrays import as_numbers, as_times, is_traced, to_device
from ..._jax.backend import follows_device
from ..._jax.status import Status, raise_on_failure
from ..._model.condition import Derived, Evaluator, derived_variable
from ..._model.network import Network, check_network, tabled
from ..._model.variable import as_list, names_of, require_distinct, sizes_of
from ..._text import counted
from ..fit.result import Fit
from ..likelihood.dataset import Dataset, DataSource, as_table, check_options, check_periods
from ..likelihood.gaps import Gaps, read_gaps
from ..likelihood.inputs import numbers_of
from ..likelihood.log_likelihood import log_likelihood
from ..likelihood.meaning import ExactEntries, Meaning, Observed
from ..likelihood.packing import Packing
from .decode import Decoder
from .forecast import forecast, members_of, variables_of

if TYPE_CHECKING:
    from pandas import DataFrame

Forecasts = dict[str, Float[np.ndarray, "subject ahead state"]]
_MOST_COLUMNS = 6  # of probabilities, when a prediction prints


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction(Printable):
    """Each subject's hidden states and forecast, as `predict` returns them.

    The results are NumPy arrays, by the name of the variable. Rows and subjects are in the order of
    `table`.
    """

    table: Table
    """The data."""
    posterior: dict[str, Float[np.ndarray, "row state"]]
    """The probability of each true state at each row, given all of the subject's rows."""
    sequence: dict[str, Shaped[np.ndarray, " row"]] | None
    """The names of the states in the jointly most likely sequence over those rows, if asked for."""
    ahead: Float[np.ndarray, " ahead"]
    """The times of the forecast, counted from each subject's last row."""
    forecast: Forecasts
    """The probability of each true state at each of those times."""
    low: Forecasts | None = None
    """The forecast's lower limits, from the uncertainty of a fit: NaN where it is undetermined, and
    None without a fit or a forecast."""
    high: Forecasts | None = None
    """The upper limits, likewise."""
    notes: tuple[str, ...] = ()
    """A sentence on each numeric covariate that the forecast holds at its last value."""

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        """The names of each reported variable's states, in the order of the arrays' last axis."""
        known = {variable.name: variable for variable in self.table.variables}
        return {name: (known.get(name) or derived_variable(name)).states for name in self.posterior}

    def columns(self) -> dict[str, Shaped[np.ndarray, " line"]]:
        """The prediction as one wide table, for `pandas.DataFrame` or `save_table`.

        Returns:
            The columns `id`, `time`, `kind`, `likeliest VAR` and `P(VAR=STATE)`, with each
            subject's rows and then its forecast. The `kind` is `"row"`, `"forecast"`, or `"low"`
            and `"high"` for its limits.
        """
        table, sequence, parts = self.table, self.sequence or {}, self._parts()
        subjects = np.arange(len(table.subjects))
        shape = (len(subjects), len(self.ahead), len(parts))

        def joined(at_rows: Any, ahead: Any) -> np.ndarray:
            return np.append(np.broadcast_to(at_rows, len(table)), np.broadcast_to(ahead, shape))

        owners = joined(np.repeat(subjects, np.diff(table.starts)), subjects[:, None, None])
        later = table.times[table.starts[1:] - 1, None] + self.ahead
        found = [
            ("id", np.array(list(table.subjects), object)[owners]),
            ("time", joined(table.times, later[..., None])),
            ("kind", joined("row", list(parts))),
            *((f"likeliest {name}", joined(states, "")) for name, states in sequence.items()),
        ]
        states = self.states
        for name, posterior in self.posterior.items():
            ahead = np.stack([part[name] for part in parts.values()], -1)
            for index, state in enumerate(states[name]):
                found.append(
                    (f"P({name}={state})", joined(posterior[:, index], ahead[:, :, index]))
                )
        require_distinct([name for name, _ in found], "the columns of the prediction")
        order = np.argsort(owners, kind="stable")
        return {name: column[order] for name, column in found}

    def to_frame(self) -> "DataFrame":
        """The prediction as a pandas frame in long form.

        Returns:
            A frame with `id`, `time`, `kind`, `variable`, `state` and `probability`. The `kind` is
            `"row"` or `"forecast"`. With limits there are `low` and `high`, which are NaN at a row.
            With a sequence there is `likeliest`, which is true at that sequence's states.
        """
        wide = self.columns()
        kinds = wide["kind"]
        kept = np.isin(kinds, ("row", "forecast"))
        front = {key: wide[key][kept, None] for key in ("id", "time", "kind")}

        def part(name: str, states: tuple[str, ...]) -> dict[str, Any]:
            table = np.stack([wide[f"P({name}={state})"] for state in states], 1)
            own = {"variable": texts([name]), "state": texts(states), "probability": table[kept]}
            for limit in ("low", "high") if self.low else ():
                own[limit] = np.full_like(table[kept], np.nan)
                own[limit][kinds[kept] == "forecast"] = table[kinds == limit]
            if self.sequence:
                own["likeliest"] = wide[f"likeliest {name}"][kept, None] == texts(states)
            return front | own

        return from_arrays(part(name, states) for name, states in self.states.items())

    def _parts(self) -> dict[str, Forecasts]:
        parts = {"forecast": self.forecast, "low": self.low, "high": self.high}
        return {kind: part for kind, part in parts.items() if part}

    def _summary(self) -> Summary:
        """The first lines of `columns`, without making the others."""
        table, parts, states = self.table, self._parts(), self.states
        cells = [(name, index) for name, own in states.items() for index in range(len(own))]
        shown, more = cells[:_MOST_COLUMNS], len(cells) - _MOST_COLUMNS

        def lines() -> Iterator[list[Any]]:
            for place, subject in enumerate(table.subjects):
                rows = range(*table.starts[place : place + 2])
                for row in rows:
                    found = (self.posterior[name][row, state] for name, state in shown)
                    yield [subject, table.times[row], "row", *found]
                for (step, wait), kind in itertools.product(enumerate(self.ahead), parts):
                    found = (parts[kind][name][place, step, state] for name, state in shown)
                    yield [subject, table.times[rows[-1]] + wait, kind, *found]

        subjects = len(table.subjects)
        return Summary(
            f"Prediction: {counted(subjects, 'subjects')}, {counted(len(table), 'rows')}",
            ["id", "time", "kind", *(f"P({name}={states[name][index]})" for name, index in shown)],
            [*itertools.islice(lines(), MOST_ROWS)],
            len(table) + subjects * len(self.ahead) * len(parts),
            [f"to_frame() has {counted(more, 'more states')}"] * (more > 0) + [*self.notes],
        )


@follows_device
def predict(
    model: Network | Fit,
    source: DataSource,
    *,
    observed: Observed,
    exact_entry: ExactEntries = (),
    true_state: str | None = None,
    row_kind: str | None = None,
    change_at: Float[ArrayLike, " change"] | Sequence[float] = (),
    ahead: Float[ArrayLike, "*ahead"] | Sequence[float] = (),
    variables: str | Iterable[str] | None = None,
    sequence: bool = True,
    method: Exact = EXACT,
    level: float | None = None,
    **options: Unpack[TableOptions],
) -> Prediction:
    """Infer each subject's true states at its rows, and forecast them.

    In a forecast, periods and growing covariates move on, and other covariates keep their last
    values. It cannot run under `jit`, `grad` or `vmap`.

    Args:
        model: A network, or a `Fit`, whose uncertainty gives the forecast limits.
        source: The data: `Paths`, a `Table`, or a file, a frame or a dict of columns for
            `read_table`.
        observed: `"panel"` if the rows are snapshots, or `"complete"` if each holds until the next.
        exact_entry: Absorbing states, such as `"state=dead"`, that a panel row records at the very
            time when they were entered.
        true_state: A column with 1 on the rows that are never misclassified.
        row_kind: A column that says what each panel row tells of the gap before it, as for
            `Dataset`.
        change_at: Times at which the rates change. The periods are the network's own, so these are
            only checked against it.
        ahead: The times to forecast, counted from each subject's last row.
        variables: The variables to report, which may be derived. By default, all of the network's.
        sequence: Whether to find the jointly most likely sequence of states, by Viterbi's
            algorithm.
        method: The settings of exact inference.
        level: The confidence level of the limits, for a `Fit`. By default, its own.
        **options: Keywords of `read_table`, such as `id` and `time`.

    Returns:
        The posterior at each row, the most likely sequence, and the forecast.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> rows = {"id": [1, 1, 1], "time": [0, 1, 2], "Barometer": ["falling", "", "steady"]}
        >>> result = predict(ctbn.load("barometer"), rows, observed="panel", ahead=[6.0])
        >>> result.posterior["Barometer"].shape, result.forecast["Barometer"].shape
        ((3, 3), (1, 1, 3))
    """
    net = model.network if isinstance(model, Fit) else model
    check_network(net)
    check_options(options, predict)
    check_periods(net, change_at)
    if level is not None:
        if not isinstance(model, Fit):
            raise CTBNError("`level` needs a Fit as the model; `load_fit` reads one from a file")
        model = model.at_level(level)
    if is_traced(net):
        raise CTBNError("predict cannot run under jit, grad or vmap; infer can")
    structure, waits = net.structure, as_numbers(ahead, "the times ahead").reshape(-1)
    as_times(waits, "the times ahead")
    meaning = Meaning(observed, exact_entry, None, true_state, row_kind)
    table = as_table(source, net, net.covariates, meaning, options)
    gaps = read_gaps(tabled(net), table, meaning)
    names = dict.fromkeys(structure.named(n).name for n in as_list(variables or structure.names))
    wanted = [structure.derived_by_name.get(name) or structure.positions[name] for name in names]
    if names.keys() & structure.derived_by_name:  # it is read off the joint distribution
        gaps = dataclasses.replace(gaps, carries_all=True)
    if not gaps.hidden(members_of(wanted)):
        log_likelihood(net, Dataset(net, table, observed=observed))  # names an impossible row
    return predict_gaps(model, gaps, waits, wanted, sequence, method)


def predict_gaps(
    model: Network | Fit,
    gaps: Gaps,
    ahead: Any,
    wanted: Sequence[int | Derived],
    sequence: bool,
    method: Exact,
) -> Prediction:
    network = tabled(model.network if isinstance(model, Fit) else model)
    if gaps.structure.rules:
        gaps = dataclasses.replace(gaps, structure=network.structure)
    structure, hidden = gaps.structure, gaps.hidden(members_of(wanted))
    last = gaps.table.starts[1:] - 1
    variables = variables_of(structure, wanted)
    for row in last[gaps.patterns[last] < 0] if len(ahead) else ():
        raise CTBNError(f"{gaps.table.place(row)}: a covariate is blank, and a forecast needs it")
    decoder = Decoder(network, gaps, hidden, method, sequence) if hidden else None
    design = to_device(gaps.design, "a covariate")
    carried = decoder.plan if decoder else Packing(structure, ())

    def solve(net: Network) -> tuple[Any, Any, list[Any]]:
        numbers, valid = numbers_of(net, design)
        raise_on_failure(Status.OK if valid else Status.INVALID_INPUT)
        numbers = numbers.with_measurements(structure, gaps.measurements)
        joint = decoder.posterior(numbers) if decoder else np.ones((len(gaps.first), 1))
        if not len(ahead):
            return numbers, joint, [np.zeros((len(last), 0, v.size)) for v in variables]
        start = (gaps, carried, joint[last], net, np.asarray(numbers.rates))
        return numbers, joint, forecast(*start, ahead, wanted, method)

    def named(arrays: Iterable[Any]) -> dict[str, Any]:
        return dict(zip(names_of(variables), arrays, strict=True))

    numbers, joint, forecasts = solve(network)
    posterior = named(
        carried.marginal(joint, v)
        if isinstance(v, Derived) or v in carried.hidden
        else gaps.masks[v].astype(float)
        for v in wanted
    )
    likeliest = None
    if sequence:
        states = carried.states(decoder.sequence(numbers)) if decoder else ()
        found = {v: gaps.masks[v].argmax(1) for v in members_of(wanted)} | dict(
            zip(carried.hidden, states, strict=True)
        )
        at = Evaluator(found.__getitem__)
        chosen = (
            1 * at.holds(v.definition) if isinstance(v, Derived) else found[v] for v in wanted
        )
        likeliest = named(np.array(v.states)[own] for v, own in zip(variables, chosen, strict=True))
    limits = []
    if isinstance(model, Fit) and len(ahead):
        interval = model.interval(lambda net: np.concatenate(solve(net)[2], -1), "logit")
        cuts = np.cumsum(sizes_of(variables))[:-1]
        limits = [named(np.split(limit, cuts, -1)) for limit in interval[1:]]
    if gaps.given is not None:
        posterior = {name: own[gaps.given] for name, own in posterior.items()}
        likeliest = likeliest and {name: own[gaps.given] for name, own in likeliest.items()}
    notes = tuple(
        f"the forecast holds {quoted(own.name)} still at its last value"
        for own in structure.covariates
        if len(ahead) and not (own.levels or own.grows)
    )
    found = (gaps.as_given.table, posterior, likeliest, ahead, named(forecasts))
    return Prediction(*found, *limits, notes=notes)
