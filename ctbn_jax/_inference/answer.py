"""The result of inference, whatever the method."""

import abc
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.diagnostics import Diagnostics, jackknife
from .._data.tidy import batch_columns, from_arrays, require_untraced, texts
from .._errors import CTBNError, index_of
from .._jax.arrays import concrete, divide, from_host, is_traced, namespace, sum_by, to_host
from .._jax.backend import follows_device
from .._jax.kernels import kernel, quickly
from .._jax.memory import format_count, require_memory_on_both
from .._jax.status import Status, raise_on_failure
from .._jax.strictness import lenient
from .._jax.tables import joint_index, joint_strides, spread, sum_to
from .._model.cim import unchecked
from .._model.condition import Condition, Derived, Evaluator, derived_variable
from .._model.state_space import AbstractSpace, Listed
from .._model.variable import States, Variable, as_list, names_of, require_distinct, sizes_of
from .query import Query

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_ON_HOST = 2**16


class AbstractBelief(eqx.Module):
    """A method's own representation of the distribution at each query time."""

    @abc.abstractmethod
    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        """The joint distribution of distinct variables, all among those of the query."""

    def _with_derived(self, others: Sequence[Variable], derived: Sequence[Derived]) -> Any:
        """A belief about these derived variables, and `others`."""
        needed = tuple(
            dict.fromkeys([*others, *(v for d in derived for v in d.definition.variables)])
        )
        table, size = self.table(needed), math.prod(sizes_of(needed))
        what = f"a condition on {format_count(size)} joint states"
        require_memory_on_both(8 * size * (2 + len(others) + len(derived)), what)
        columns = [joint_index(sizes_of(needed), [needed.index(v)]) for v in others]
        columns += [own.definition.mask(needed) for own in derived]
        variables = (*others, *(own.variable for own in derived))
        return ListedTable(variables, np.stack(columns, 1, dtype=np.int32), table.reshape(-1, size))  # pyright: ignore[reportArgumentType]


def with_derived_states(belief: Any, derived: Sequence[Derived]) -> Any:
    """For a belief that has `states`, with a last axis over its `variables`."""
    states, places = to_host(belief.states), {v: i for i, v in enumerate(belief.variables)}
    members = {index: v for own in derived for index, v in own.definition.members.items()}
    at = Evaluator(lambda index: states[..., places[members[index]]])
    more = [at.holds(own.definition)[..., None].astype(states.dtype) for own in derived]
    return dataclasses.replace(
        belief,
        variables=(*belief.variables, *(own.variable for own in derived)),
        states=namespace(states).concatenate([states, *more], -1),
    )


class AbstractSampledBelief(AbstractBelief):
    """A belief estimated from independent groups of samples."""

    resolution: eqx.AbstractVar[Float[Array, " time"]]
    """The probability that one effective sample stands for."""

    @abc.abstractmethod
    def replicates(
        self, variables: tuple[Variable, ...]
    ) -> Float[Array, "group time *states"] | None:
        """The table with each group left out in turn; None if each sample is independent."""


@final
class JointTable(AbstractBelief):
    variables: tuple[Variable, ...] = eqx.field(static=True)
    probabilities: Float[Array, "time joint"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        axes = tuple(map(self.variables.index, variables))
        return _sum_to(self.probabilities, axes, sizes_of(self.variables))


_sum_to = jax.jit(sum_to, static_argnums=(1, 2))


@final
class ListedTable(AbstractBelief):
    """The probabilities of a list of joint states. All others have none."""

    variables: tuple[Variable, ...] = eqx.field(static=True)
    states: Int[Array, "joint variable"]
    probabilities: Float[Array, "time joint"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        (states, probabilities), sizes = (
            to_host((self.states, self.probabilities)),
            sizes_of(variables),
        )
        size, times = math.prod(sizes), len(probabilities)
        what = f"a joint distribution over {format_count(size)} states"
        require_memory_on_both(24 * size * times, what, "ask about fewer variables at once")
        own = states[:, np.array([*map(self.variables.index, variables)], int)]
        groups = (own * joint_strides(sizes)[: len(sizes)]).sum(1)
        if is_traced((groups, probabilities)):
            with quickly(probabilities.size <= _MOST_ON_HOST):
                return _traced_sums(probabilities, groups, sizes)
        return from_host(sum_by(probabilities, groups, size).reshape(times, *sizes))

    def _with_derived(self, others: Sequence[Variable], derived: Sequence[Derived]) -> Any:
        return with_derived_states(self, derived)


@kernel(static_argnums=2)
def _traced_sums(probabilities: Array, groups: Array, sizes: tuple[int, ...]) -> Array:
    # A derivative that is NaN must also reach the states that are not listed.
    table = sum_by(probabilities, groups, math.prod(sizes)) + 0 * probabilities.sum(1)[:, None]
    return table.reshape(len(table), *sizes)


def belief_over(
    space: AbstractSpace, table: Float[Any, "time joint"], variables: tuple[Variable, ...]
) -> AbstractBelief:
    """From a table over a list of states, or else over the product of `variables`."""
    if not isinstance(space, Listed):
        return JointTable(variables, table)
    states = np.array([space.states_of(variable) for variable in variables], np.int32)
    states = states.reshape(len(variables), space.size).T
    return ListedTable(variables, from_host(states), from_host(table))


class _ByName(dict[str, Variable]):
    """A look-up table that can be a static field. It is never changed."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return len(self)


@final
class Answer(eqx.Module):
    """The distribution of the query's variables at its times, given the evidence.

    Every result has the shape of `times` in front, so one time given as a number adds no axis.
    A method builds an answer from the joint table `[time, *states]` of `query.variables`, or from
    an `AbstractBelief` where that table would be too large.
    """

    times: Float[Array, "*time"]
    variables: tuple[Variable, ...] = eqx.field(static=True)
    belief: AbstractBelief
    log_evidence: Float[Array, ""] | None
    """The log-probability of all the evidence (a density, if it has transitions), if known."""
    approximate: bool = eqx.field(static=True)
    error_bound: Float[Array, ""] | None
    """A bound on the relative error of every probability, and of the evidence's, if known."""
    status: Int[Array, ""]
    """A `Status`. Where it is not `OK`, the results are NaN."""
    culprit: Int[Array, ""]
    """The number of the first observation that cannot hold, or -1."""
    diagnostics: Diagnostics | None
    """How far a sampled answer can be trusted."""
    _log_evidence_error: Float[Array, ""] | None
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
        status: Any = Status.OK,
        culprit: Any = -1,
        diagnostics: Diagnostics | None = None,
        log_evidence_error: Float[Array, ""] | None = None,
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
        self.status, self.culprit = _as_code(status), _as_code(culprit)
        self.diagnostics, self._log_evidence_error = diagnostics, log_evidence_error

    @property
    def stderr(self) -> "StandardErrors | None":
        """For a sampled answer: `answer.stderr.marginal("Pain")` is the standard error of
        `answer.marginal("Pain")`, and so for `joint`, `prob` and `log_evidence`."""
        return StandardErrors(self) if isinstance(self.belief, AbstractSampledBelief) else None

    def marginal(self, name: str) -> Float[Array, "*time state"]:
        """The probability of each state of one variable."""
        return self.joint(name)

    def joint(
        self, *names: str, given: Mapping[str, States] | None = None
    ) -> Float[Array, "*time states"]:
        """The joint distribution, with one axis for each name, in the order given.

        `given` conditions on the states of variables at the same time.
        """
        table, total = self._conditional(names, given)
        if (known := concrete(total)) is not None and (known == 0).any():
            times = concrete(self.times)
            when = "" if times is None else f" at time {times[known == 0][0]:g}"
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

        `prob(Pain="yes", given={"Drowsy": "no"})`. A name that cannot be a keyword goes in a
        mapping: `prob({"Blood pressure": ["high", "very high"]})`.
        """
        event = self._masks({**(states or {}), **named})
        return from_host(_chance(_if_small(self.joint(*names_of(event), given=given)), event))

    def to_frame(self, variables: str | Iterable[str] | None = None) -> "DataFrame":
        """The marginals: `time`, `variable`, `state`, `probability`, and `stderr` if sampled.

        An answer from `vmap` has a `batch` column in front. If any of it failed, that is raised.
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
        for _ in range(jnp.ndim(self.status)):  # an answer that came out of `vmap`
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
class StandardErrors(eqx.Module):
    """The standard errors of an answer's figures, by a jackknife over its groups of samples.

    One effective sample's worth of probability is added in quadrature, so that an event that was
    never sampled is not reported as certain not to happen.
    """

    _answer: Answer

    @property
    def log_evidence(self) -> Float[Array, ""] | None:
        return self._answer._log_evidence_error

    def marginal(self, name: str) -> Float[Array, "*time state"]:
        return self.joint(name)

    def joint(
        self, *names: str, given: Mapping[str, States] | None = None
    ) -> Float[Array, "*time states"]:
        return self._error(lambda table: table, names, given)

    def prob(
        self,
        states: Mapping[str, States] | None = None,
        /,
        *,
        given: Mapping[str, States] | None = None,
        **named: States,
    ) -> Float[Array, "*time"]:
        event = self._answer._masks({**(states or {}), **named})
        return self._error(lambda table: _chance(table, event), names_of(event), given)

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


def _as_code(value: Any) -> Int[Array, ""]:
    return from_host(namespace(value).asarray(value, np.int32))


def _in_front(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def _if_small(table: Array) -> Any:
    """On the host, a small table is sliced and summed with nothing to compile."""
    return to_host(table) if table.size <= _MOST_ON_HOST else table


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
