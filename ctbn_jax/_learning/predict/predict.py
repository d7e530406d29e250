"""For each subject: what its hidden states were, and what comes next."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, final

import numpy as np
from jaxtyping import Float, Shaped

from ..._data.table import Table
from ..._data.tidy import from_arrays, texts
from ..._errors import CTBNError, quoted
from ..._inference.exact.method import EXACT, Exact
from ..._jax.arrays import as_numbers, as_times, is_traced, to_device
from ..._jax.backend import follows_device
from ..._jax.status import Status, raise_on_failure
from ..._model.condition import Derived, Evaluator, derived_variable
from ..._model.network import Network, check_network, tabled
from ..._model.variable import as_list, names_of, require_distinct, sizes_of
from ..fit.result import Fit
from ..likelihood.dataset import Dataset, as_table, check_options, check_periods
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


@final
@dataclasses.dataclass(frozen=True, eq=False)
class Prediction:
    """NumPy arrays, by the name of the variable. Rows and subjects are in the order of `table`."""

    table: Table
    posterior: dict[str, Float[np.ndarray, "row state"]]
    """The true state at each row, given all of the subject's rows."""
    sequence: dict[str, Shaped[np.ndarray, " row"]] | None
    """The names of the states in the jointly most likely sequence over those rows."""
    ahead: Float[np.ndarray, " ahead"]
    forecast: Forecasts
    """The true state at each time `ahead` of the subject's last row."""
    low: Forecasts | None = None
    high: Forecasts | None = None
    """95% limits of the forecast, from the uncertainty of a fit. NaN where it is undetermined."""
    notes: tuple[str, ...] = ()
    """Which numeric covariates the forecast holds still."""

    @property
    def states(self) -> dict[str, tuple[str, ...]]:
        """Those of each variable that is reported."""
        known = {variable.name: variable for variable in self.table.variables}
        return {name: (known.get(name) or derived_variable(name)).states for name in self.posterior}

    def columns(self) -> dict[str, Shaped[np.ndarray, " line"]]:
        """One table, for `pandas.DataFrame` or `save_table`: each subject's rows and forecast.

        The columns are `id`, `time`, `kind`, `likeliest VAR` and `P(VAR=STATE)`. The `kind` is
        `"row"`, `"forecast"`, or `"low"` and `"high"` for its limits.
        """
        table, sequence = self.table, self.sequence or {}
        parts = {"forecast": self.forecast, "low": self.low, "high": self.high}
        parts = {kind: part for kind, part in parts.items() if part}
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
        """The same in long form: `id`, `time`, `kind`, `variable`, `state` and `probability`.

        The `kind` is `"row"` or `"forecast"`. With limits there are `low` and `high`, which are
        NaN at a row. With a sequence there is `likeliest`, which is true at that sequence's states.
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


@follows_device
def predict(
    model: Network | Fit,
    source: Any,
    *,
    observed: Observed,
    exact_entry: ExactEntries = (),
    true_state: str | None = None,
    row_kind: str | None = None,
    change_at: Any = (),
    ahead: Any = (),
    variables: str | Iterable[str] | None = None,
    sequence: bool = True,
    method: Exact = EXACT,
    **options: Any,
) -> Prediction:
    """The posterior and the most likely sequence of each subject's states, and a forecast.

    `source`, `options` and what the rows mean are as for `Dataset`. The forecast is for the
    times `ahead` of each subject's last row, and has limits if the model is a `Fit`. Periods and
    growing covariates move on, and other covariates keep their last values. `variables` names those
    to report, which may be derived.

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
    if is_traced(net):
        raise CTBNError("predict cannot run under jit, grad or vmap; infer can")
    structure, ahead = net.structure, as_numbers(ahead, "the times ahead").reshape(-1)
    as_times(ahead, "the times ahead")
    meaning = Meaning(observed, exact_entry, None, true_state, row_kind)
    table = as_table(source, net, net.covariates, meaning, options)
    gaps = read_gaps(tabled(net), table, meaning)
    names = dict.fromkeys(structure.named(n).name for n in as_list(variables or structure.names))
    wanted = [structure.derived_by_name.get(name) or structure.positions[name] for name in names]
    if names.keys() & structure.derived_by_name:  # it is read off the joint distribution
        gaps = dataclasses.replace(gaps, carries_all=True)
    if not gaps.hidden(members_of(wanted)):
        log_likelihood(net, Dataset(net, table, observed=observed))  # names an impossible row
    return predict_gaps(model, gaps, ahead, wanted, sequence, method)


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
    structure, hidden, last = (
        gaps.structure,
        gaps.hidden(members_of(wanted)),
        gaps.table.starts[1:] - 1,
    )
    variables = variables_of(structure, wanted)
    for row in last[gaps.patterns[last] < 0] if len(ahead) else ():
        raise CTBNError(f"{gaps.table.place(row)}: a covariate is blank, and a forecast needs it")
    decoder = Decoder(network, gaps, hidden, method, sequence) if hidden else None
    design, carried = (
        to_device(gaps.design, "a covariate"),
        decoder.plan if decoder else Packing(structure, ()),
    )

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
