"""The result of inference, whatever the method."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._data.diagnostics import Diagnostics, jackknife
from .._data.evidence import event_times
from .._data.tidy import batch_columns, from_arrays, require_untraced, texts
from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import (
    all_concrete,
    concrete,
    divide,
    float_type,
    from_host,
    is_traced,
    namespace,
    to_host,
)
from .._jax.backend import follows_device
from .._jax.status import Status, describe_failure, raise_on_failure, readable
from .._jax.strictness import lenient
from .._jax.tables import spread, sum_to
from .._model.cim import unchecked
from .._model.condition import Condition, Derived, derived_variable
from .._model.network import Network
from .._model.printing import MOST_COLUMNS, known
from .._model.restart import require_restartable, restarted
from .._model.schedule import Schedule
from .._model.variable import States, Variable, as_list, names_of, require_distinct, sizes_of
from .._text import counted, number
from .belief import MOST_ON_HOST, AbstractBelief, AbstractSampledBelief, JointTable
from .query import Query

if TYPE_CHECKING:
    from pandas import DataFrame

Model = TypeVar("Model", Network, Schedule)


class _ByName(dict[str, Variable]):
    """A look-up table that can be a static field. It is never changed."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self)


@final
class Answer(Printable, eqx.Module):
    """The distribution of the query's variables at its times, given the evidence.

    `infer` returns one, and only a method of inference needs to build one. Every result has the
    shape of `times` in front, so one time given as a number adds no axis.

    Args:
        query: The question that is answered.
        belief: The joint table `[time, *states]` of `query.variables`, or an `AbstractBelief`
            where that table would be too large.
        log_evidence: The log-probability of all the evidence, if known.
        approximate: False if the method is exact.
        error_bound: A bound on the relative error of every probability, if known.
        status: A `Status`, which may be traced.
        culprit: The number of the first observation that cannot hold, or -1.
        diagnostics: How far a sampled answer can be trusted.
        log_evidence_error: The standard error of a sampled log-evidence.
        converged: Whether the method's iteration converged, if it has one.
        lower_bound: Whether `log_evidence` is only a lower bound.
    """

    times: Float[Array, "*time"]
    """The times that were asked about, in the shape and order given."""
    variables: tuple[Variable, ...] = eqx.field(static=True)
    """Those that can be asked about, in the network's order, and then any derived ones."""
    belief: AbstractBelief
    """The method's own representation of the distribution."""
    log_evidence: Float[Array, ""] | None
    """The log-probability of all the evidence (a density, if it has transitions), if known."""
    approximate: bool = eqx.field(static=True)
    """False if the method is exact."""
    error_bound: Float[Array, ""] | None
    """A bound on the relative error of every probability, and of the evidence's, if known."""
    _status: Int[Array, ""]
    culprit: Int[Array, ""]
    """The number of the first observation that cannot hold, or -1.

    Observations are numbered through the points, then the intervals, then the transitions."""
    diagnostics: Diagnostics | None
    """How far a sampled answer can be trusted."""
    converged: Bool[Array, ""] | None
    """Whether the method's iteration converged; None for a method that does not iterate."""
    lower_bound: bool = eqx.field(static=True)
    """Whether `log_evidence` is only a lower bound on the log-probability of the evidence."""
    _log_evidence_error: Float[Array, ""] | None
    _smoothed_until: Float[Array, ""]
    """The time of the last observation, which every time has seen; 0 for a filter."""
    _by_name: _ByName = eqx.field(static=True, repr=False)
    _derived: tuple[Derived, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        query: Query,
        belief: AbstractBelief | Float[Array, "time *states"],
        log_evidence: Float[Array, ""] | None = None,
        *,
        approximate: bool = True,
        error_bound: Float[Array, ""] | None = None,
        status: Status | Int[ArrayLike, ""] = Status.OK,
        culprit: Int[ArrayLike, ""] = -1,
        diagnostics: Diagnostics | None = None,
        log_evidence_error: Float[Array, ""] | None = None,
        converged: Bool[Array, ""] | None = None,
        lower_bound: bool = False,
    ) -> None:
        self.times, self._derived = query.times, query._derived
        self.variables = (*query.variables, *(own.variable for own in query._derived))
        self._by_name = _ByName(zip(names_of(self.variables), self.variables, strict=True))
        if not isinstance(belief, AbstractBelief):
            belief = JointTable(query.variables, _flat(belief, query.variables))
        self.belief = belief
        self.log_evidence = log_evidence
        self.approximate = approximate
        self.error_bound = error_bound
        self._status, self.culprit = _as_code(status), _as_code(culprit)
        self.diagnostics, self._log_evidence_error = diagnostics, log_evidence_error
        self.converged, self.lower_bound = converged, bool(lower_bound)
        self._smoothed_until = _smoothed_until(query)

    @property
    def status(self) -> Int[Array, ""]:
        """The code of a `Status`, which prints by name. Unless it is `OK`, the results are NaN."""
        return readable(self._status)

    @property
    def stderr(self) -> "StandardErrors | None":
        """The standard errors of a sampled answer; None for any other.

        `answer.stderr.marginal("Pain")` is the standard error of `answer.marginal("Pain")`, and so
        for `joint`, `prob` and `log_evidence`.
        """
        return StandardErrors(self) if isinstance(self.belief, AbstractSampledBelief) else None

    def marginal(self, name: str) -> Float[Array, "*time state"]:
        """The distribution of one variable.

        Args:
            name: The variable's name.

        Returns:
            The probability of each of its states, at each time.
        """
        return self.joint(name)

    def joint(
        self, *names: str, given: Mapping[str, States] | None = None
    ) -> Float[Array, "*time states"]:
        """The joint distribution of some variables.

        Args:
            *names: The variables' names.
            given: States of variables at the same time, to condition on.

        Returns:
            The probabilities at each time, with one axis for each name, in the order given.

        Raises:
            CTBNError: If the condition has probability zero.
        """
        table, total = self._conditional(names, given)
        if (totals := concrete(total)) is not None and (totals == 0).any():
            times = concrete(self.times)
            when = "" if times is None else f" at time {times[totals == 0][0]:g}"
            fault = "has probability zero" if self.stderr is None else "holds in no sample"
            raise CTBNError(f"the condition {dict(given or {})} {fault}{when}")
        return from_host(table / _in_front(total, table) if given else table)

    def prob(
        self,
        states: Mapping[str, States] | None = None,
        /,
        *,
        given: Mapping[str, States] | None = None,
        **named: States,
    ) -> Float[Array, "*time"]:
        """The probability that each variable is in its state, or in one of its listed states.

        Args:
            states: The event, for names that cannot be keywords, as in
                `prob({"Blood pressure": ["high", "very high"]})`.
            given: States of variables at the same time, to condition on.
            **named: The event as keywords, as in `prob(Pain="yes", given={"Drowsy": "no"})`.

        Returns:
            The probability at each time.

        Raises:
            CTBNError: If the condition has probability zero.
        """
        event = self._masks({**(states or {}), **named})
        return from_host(_chance(_if_small(self.joint(*names_of(event), given=given)), event))

    def restart(self, net: Model) -> Model:
        """Start a model afresh from this answer, for online filtering.

        The answer's latest time becomes time 0, and its joint distribution there becomes the
        initial distribution. Filtering step by step then equals one query with `filtered=True`,
        and the steps' log-evidences add up to that query's if each is given only its own evidence.

        Every restarted model has the same structure, so it can be the carry of `jax.lax.scan`.

        Args:
            net: The model to go on with. The answer must be about all of its variables. A
                schedule's changes are brought forward by the time that has passed.

        Returns:
            That model with the new start. Its initial network is the chain-rule factorisation of
                the joint distribution. If a traced answer failed, or was smoothed by later
                evidence, a query on it has the status `INVALID_INPUT`.

        Raises:
            CTBNError: If the answer lacks a variable, has failed, is a batch, or was smoothed by
                evidence after its latest time.
            TooLargeError: If the joint distribution would not fit in memory.

        Examples:
            >>> import ctbn_jax as ctbn
            >>> net = ctbn.load("drug")
            >>> net = ctbn.infer(net, 1.0, ctbn.Evidence.parse("Hungry=no@1")).restart(net)
            >>> round(float(ctbn.infer(net, 0.0, variables="Hungry").prob(Hungry="no")), 6)
            1.0
        """
        variables = require_restartable(net)
        if jnp.ndim(self._status):
            raise CTBNError("this is a batch of answers; map over it with jax.vmap")
        raise_on_failure(self.status)
        own = self.variables[: len(self.variables) - len(self._derived)]
        if lacking := [v.name for v in variables if v not in own]:
            raise CTBNError(
                "a restart needs the joint distribution of all the model's variables, but the "
                f"answer lacks {quoted(', '.join(lacking))}, or has other states for them; leave "
                "out `variables` in `infer`"
            )
        times = to_host(self.times).reshape(-1)
        looks_ahead = to_host(self._smoothed_until) > times.max()
        if concrete(looks_ahead):
            raise CTBNError(
                "this answer has used evidence after its latest time, which the next step would "
                "count again; pass `filtered=True` to `infer`"
            )
        table = to_host(self.belief.table(variables)).reshape(len(times), -1)
        usable = (to_host(self._status) == Status.OK) & ~looks_ahead
        xp = namespace(times, table, usable)
        joint = xp.asarray(table)[times.argmax()] * xp.where(usable, 1, np.nan)
        return restarted(net, joint.astype(table.dtype), times.max())

    def to_frame(self, variables: str | Iterable[str] | None = None) -> "DataFrame":
        """The marginals, as a pandas data frame.

        Args:
            variables: The names of those to include; by default all.

        Returns:
            The columns `time`, `variable`, `state`, `probability`, and `stderr` if sampled. An
                answer from `vmap` has a `batch` column in front.

        Raises:
            CTBNError: If the answer, or any of a batch, has failed.
        """
        require_untraced(self)
        raise_on_failure(self.status)
        times, batch = np.asarray(self.times), np.shape(self.status)
        front = batch_columns(batch, times.ndim - len(batch) + 1) | {"time": times[..., None]}

        def part(variable: Variable) -> dict[str, Any]:
            labels = {"variable": texts([variable.name]), "state": texts(variable.states)}
            errors = {"stderr": self.stderr.marginal(variable.name)} if self.stderr else {}
            return front | labels | {"probability": self.marginal(variable.name)} | errors

        asked = [*map(self._variable, as_list(variables or ()))] or self.variables
        return from_arrays(map(part, asked))

    def _summary(self) -> Summary:
        kind = "Sampled" if self.stderr else "Approximate" if self.approximate else "Exact"
        return self._summarised(f"{kind} answer", self._cells, self._notes())

    def _summarised(
        self, subject: str, cells: Callable[[Variable], Any], notes: Sequence[str]
    ) -> Summary:
        """A row for each state and a column for each time, from `cells`: `[time][state]`."""
        title = f"{subject} for {counted(len(self.variables), 'variables')}"
        status, times = known(self._status, (), "i"), known(self.times)
        if status is None or times is None or is_traced(self):
            return Summary(title)
        if status != Status.OK:
            return Summary(f"{title}: {describe_failure(status)}")
        times, rows = times.ravel(), []
        try:
            for variable in self.variables:
                if len(rows) < MOST_ROWS:
                    states = zip(variable.states, *cells(variable), strict=True)
                    rows += [[variable.name, *row] for row in itertools.islice(states, MOST_ROWS)]
        except Exception:  # a belief is anyone's code, and `tree.map` may have replaced its arrays
            return Summary(title)
        more = [f"the first {MOST_COLUMNS} times are shown"] * (len(times) > MOST_COLUMNS)
        return Summary(
            f"{title} at {counted(len(times), 'times')}",
            ["variable", "state", *(f"t={number(time)}" for time in times[:MOST_COLUMNS])],
            rows,
            sum(sizes_of(self.variables)),
            [*more, *notes],
        )

    def _cells(self, variable: Variable) -> list[list[Any]]:
        belief = self.belief
        if isinstance(belief, JointTable) and variable in belief.variables:  # compiles nothing
            table, axis = np.asarray(belief.probabilities), belief.variables.index(variable)
            shown = sum_to(table[:MOST_COLUMNS], [axis], sizes_of(belief.variables))
        else:
            shown = _first_times(self.marginal(variable.name))
        if self.stderr is None:
            return shown.tolist()
        pairs = zip(shown, _first_times(self.stderr.marginal(variable.name)), strict=True)
        return [[f"{p:.4f} ± {e:.4f}" for p, e in zip(*pair, strict=True)] for pair in pairs]

    def _notes(self) -> list[str]:
        notes = []
        if (log_evidence := known(self.log_evidence, ())) is not None:
            error = known(self._log_evidence_error, ())
            notes.append(
                f"log-evidence {'at least ' * self.lower_bound}{number(log_evidence)}"
                + ("" if error is None else f" ± {error:.2g}")
                + " (a lower bound)" * self.lower_bound
            )
        if (converged := known(self.converged, (), "b")) is not None:
            notes.append("converged" if converged else "NOT converged")
        with contextlib.suppress(Exception):  # as for the belief
            if self.diagnostics is not None:
                own = to_host(self.diagnostics)
                notes.append(
                    f"{self.diagnostics.samples:,} samples, {own.effective_samples:,.0f} effective"
                    + ("" if own.reliable else "; NOT reliable: see `diagnostics`")
                )
        return notes

    @follows_device
    def _conditional(
        self,
        names: tuple[str, ...],
        given: Mapping[str, States] | None,
        replicates: bool = False,
    ) -> tuple[Array, Any]:
        """P(names, given) and P(given); with `replicates`, after an axis for the groups."""
        variables = tuple(map(self._variable, names))
        require_distinct(names_of(variables), "the variables asked for")
        condition = self._masks(given or {})
        scope = tuple(dict.fromkeys([*variables, *condition]))
        leading = int(replicates)

        def of_one(belief: Any) -> Array:
            if derived := [own for own in self._derived if own.variable in scope]:
                others = [v for v in scope if all(v != own.variable for own in derived)]
                belief = belief._with_derived(others, derived)
            return belief.replicates(scope) if replicates else belief.table(scope)

        tabulate = of_one
        for _ in range(jnp.ndim(self._status)):  # an answer that came out of `vmap`
            tabulate = jax.vmap(tabulate, out_axes=leading)
        table = _if_small(tabulate(self.belief))
        table = table.reshape((*table.shape[:leading], *self.times.shape, *sizes_of(scope)))
        if not condition:
            return table, 1
        table = _flat(table, scope) * _indicator(condition, scope)
        return sum_to(table, range(len(variables)), sizes_of(scope)), table.sum(-1)

    def _variable(self, name: str) -> Variable:
        if isinstance(name, str) and name in self._by_name:
            return self._by_name[name]
        what = "among the variables of this answer (see `variables` in `infer`)"
        return self.variables[index_of(name, names_of(self.variables), what)]

    def _masks(self, states: Mapping[str, States]) -> dict[Variable, np.ndarray]:
        variables = map(self._variable, states)
        return {v: v.mask(chosen) for v, chosen in zip(variables, states.values(), strict=True)}


@final
class StandardErrors(Printable, eqx.Module):
    """The standard errors of an answer's figures, by a jackknife over its groups of samples.

    One effective sample's worth of probability is added in quadrature, so that an event that was
    never sampled is not reported as certain not to happen.
    """

    _answer: Answer

    @property
    def log_evidence(self) -> Float[Array, ""] | None:
        """The standard error of the log-evidence, if the method estimates that."""
        return self._answer._log_evidence_error

    def marginal(self, name: str) -> Float[Array, "*time state"]:
        """The standard errors of `Answer.marginal`.

        Args:
            name: The variable's name.

        Returns:
            One for each of its states, at each time.
        """
        return self.joint(name)

    def joint(
        self, *names: str, given: Mapping[str, States] | None = None
    ) -> Float[Array, "*time states"]:
        """The standard errors of `Answer.joint`.

        Args:
            *names: The variables' names.
            given: States of variables at the same time, to condition on.

        Returns:
            One for each joint state at each time, with one axis for each name.
        """
        return self._error(lambda table: table, names, given)

    def prob(
        self,
        states: Mapping[str, States] | None = None,
        /,
        *,
        given: Mapping[str, States] | None = None,
        **named: States,
    ) -> Float[Array, "*time"]:
        """The standard error of `Answer.prob`.

        Args:
            states: The event, for names that cannot be keywords.
            given: States of variables at the same time, to condition on.
            **named: The event as keywords.

        Returns:
            One for each time.
        """
        event = self._answer._masks({**(states or {}), **named})
        return self._error(lambda table: _chance(table, event), names_of(event), given)

    def _summary(self) -> Summary:
        error = known(self.log_evidence, ())
        return self._answer._summarised(
            "Standard errors",
            lambda variable: _first_times(self.marginal(variable.name)).tolist(),
            [] if error is None else [f"of the log-evidence: {number(error)}"],
        )

    @lenient
    def _error(
        self,
        figure: Callable[[Array], Array],
        names: tuple[str, ...],
        given: Mapping[str, States] | None,
    ) -> Array:
        answer, belief = self._answer, self._answer.belief
        assert isinstance(belief, AbstractSampledBelief)
        floor = belief.resolution.reshape(answer.times.shape)
        if answer.diagnostics is None and belief.replicates(()) is None:
            share = figure(to_host(answer.joint(*names, given=given)))
            floor = _in_front(to_host(floor), share)
            return from_host((abs(share * (1 - share)) * floor + floor**2) ** 0.5)
        tables, totals = answer._conditional(names, given, replicates=True)
        if given:
            tables, floor = divide(tables, _in_front(totals, tables)), floor / answer.prob(given)
        error = jackknife(figure(tables))
        return jnp.minimum(jnp.hypot(error, _in_front(floor, error)), 1)


def with_condition(answer: Answer, condition: Condition) -> tuple[Answer, str]:
    """With one more derived variable, and its name. The answer must be about all that decide it."""
    name = "the condition"
    while name in answer._by_name:
        name += "'"
    own = Derived(derived_variable(name), condition)
    fields = {field.name: getattr(answer, field.name) for field in dataclasses.fields(answer)}
    fields["_derived"] = (*answer._derived, own)
    fields["_by_name"] = _ByName(answer._by_name | {name: own.variable})
    return unchecked(Answer, **fields), name


def _smoothed_until(query: Query) -> Float[Array, ""]:
    times = () if query.filtered or query.evidence is None else event_times(query.evidence)
    times = all_concrete(times) or times
    latest = namespace(times).concatenate([np.zeros(1, float_type()), *times]).max()
    return jax.lax.stop_gradient(latest) if is_traced(latest) else from_host(latest)


def _as_code(value: Any) -> Int[Array, ""]:
    return from_host(namespace(value).asarray(value, np.int32))


def _first_times(marginal: Float[Array, "*time state"]) -> Float[np.ndarray, "time state"]:
    return np.asarray(marginal).reshape(-1, marginal.shape[-1])[:MOST_COLUMNS]


def _in_front(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def _if_small(table: Array) -> Any:
    """On the host, a small table is sliced and summed with nothing to compile."""
    return to_host(table) if table.size <= MOST_ON_HOST else table


def _flat(table: Array, scope: tuple[Variable, ...]) -> Float[Array, "*batch joint"]:
    return table.reshape(*table.shape[: table.ndim - len(scope)], math.prod(sizes_of(scope)))


def _chance(table: Array, event: Mapping[Variable, np.ndarray]) -> Array:
    flat = _flat(table, tuple(event))
    return (flat * np.array(_indicator(event, tuple(event)), ndmin=flat.ndim)).sum(-1)


def _indicator(
    masks: Mapping[Variable, np.ndarray], scope: tuple[Variable, ...]
) -> Bool[np.ndarray, " joint"]:
    indicator = np.ones(sizes_of(scope), bool)
    for variable, mask in masks.items():
        indicator &= spread(mask, [scope.index(variable)], len(scope))
    return indicator.reshape(-1)
