"""The most likely joint states at given times."""

from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._ctmc.engine import Engine
from ..._data.evidence import AnyEvidence
from ..._display import MOST_ROWS, Printable, Summary
from ..._errors import CTBNError, quoted
from ..._jax.arrays import (
    as_times,
    float_type,
    from_host,
    is_staged,
    is_traced,
    namespace,
    to_host,
    without_derivative,
)
from ..._jax.backend import follows_device
from ..._jax.kernels import quickly
from ..._jax.memory import format_count, require_memory
from ..._jax.status import Status, describe_failure, raise_on_failure, readable
from ..._jax.tables import joint_strides
from ..._model.cim import ArrayOrList
from ..._model.network import Network
from ..._model.printing import MOST_COLUMNS, known
from ..._model.schedule import Schedule
from ..._model.state_space import AbstractSpace, Listed, space_for
from ..._model.variable import Variable, as_list, names_of
from ..._text import counted, number
from ..asking import prepare_query, raise_if_failed
from ..exact.plan import count_segments, plan_for
from ..exact.solve import solve
from ..exact.viterbi import MATRICES, viterbi
from ..query import Query, relevant

_DENSE = Engine("dense")
_NO_DERIVATIVE = (
    "most_likely_states has no derivative; pass its arguments through jax.lax.stop_gradient"
)


@final
class MostLikelyStates(Printable, eqx.Module):
    """The jointly most probable states at some times, as `most_likely_states` returns them.

    Args:
        times: The times that were asked about.
        variables: The variables whose states were chosen.
        states: The position of each variable's state at each time.
        log_probability: The posterior log-probability of those states.
    """

    times: Float[Array, "*time"]
    """The times that were asked about, in the shape and order given."""
    variables: tuple[Variable, ...] = eqx.field(static=True)
    """The variables whose states were chosen, in the network's order."""
    states: Int[Array, "*time variable"]
    """The position of each variable's state at each time; -1 after a failure."""
    log_probability: Float[Array, ""]
    """log P(these states at these times | the evidence); NaN after a failure."""
    _status: Int[Array, ""]

    @property
    def status(self) -> Int[Array, ""]:
        """The code of a `Status`, which prints by name. Anything but `OK` is a failure."""
        return readable(self._status)

    def _summary(self) -> Summary:
        title = f"Most likely states of {counted(len(self.variables), 'variables')}"
        status, times = known(self._status, (), "i"), known(self.times)
        if status is None or times is None:
            return Summary(title)
        if status != Status.OK:
            return Summary(f"{title}: {describe_failure(status)}")
        states = known(self.states, (*times.shape, len(self.variables)), "i")
        if states is None or (log_probability := known(self.log_probability, ())) is None:
            return Summary(title)
        times, states = times.ravel(), states.reshape(times.size, -1)[:MOST_COLUMNS].T
        rows = [
            [variable.name, *(variable.states[s] if 0 <= s < variable.size else "-" for s in own)]
            for variable, own in zip(self.variables[:MOST_ROWS], states, strict=False)
        ]
        notes = [f"the first {MOST_COLUMNS} times are shown"] * (len(times) > MOST_COLUMNS)
        return Summary(
            f"{title} at {counted(len(times), 'times')}",
            ["variable", *(f"t={number(time)}" for time in times[:MOST_COLUMNS])],
            rows,
            len(self.variables),
            [*notes, f"log-probability {number(log_probability)}"],
        )


@follows_device
def most_likely_states(
    net: Network | Schedule,
    times: ArrayOrList,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
) -> MostLikelyStates:
    """Find the jointly most probable states at some times, given all the evidence.

    It maximises P(X(t₁) = x₁, …, X(tₙ) = xₙ | evidence) exactly, by Viterbi's algorithm, with all
    that happens between the times summed out. The most probable state at each time on its own can
    differ, and those may not even form a possible sequence. Ties are broken arbitrarily.

    Each gap between times or observations costs a dense matrix exponential, so it suits up to a
    few thousand joint states. It runs under `jit` and `vmap`, and has no derivative.

    Args:
        net: The model.
        times: A number or an array, in any order.
        evidence: Observations of any kind, at any times.
        variables: Those whose states are chosen; by default all. The rest are summed out. They
            must include the observed variables and every ancestor of their own, since only then
            are they a Markov process given the evidence.

    Returns:
        The states, and their posterior log-probability. Under `jit` or `vmap`, a failure sets
            its `status`.

    Raises:
        CTBNError: If `variables` lacks one that it must include, or names a derived variable.
        ImpossibleEvidenceError: If no path agrees with the evidence.
        TooLargeError: If the matrices would not fit in memory.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> light = ctbn.Variable("Light", ["off", "on"])
        >>> net = ctbn.Network([ctbn.CIM(light, [[0, 1], [0, 0]])], {"Light": "off"})
        >>> most_likely_states(net, [0.2, 1.5], ctbn.Evidence.parse("Light=on@2")).states.tolist()
        [[0], [1]]
    """
    variables = None if variables is None else as_list(variables)
    query, labels = prepare_query(net, times, evidence, variables, True)
    if variables is not None:
        query.network.structure.indices(variables)  # refuses a derived variable
    _require_markov(query)
    given = as_times(times, "the query times")
    if is_traced(query):
        query = without_derivative(query, _NO_DERIVATIVE)
    _require_room(query)
    # Where the rates cannot be seen, only the dense engine is safe from stiffness.
    check = solve(query, _DENSE if is_traced(query) or is_staged() else Engine())
    raise_if_failed(check.status, check.culprit, query.evidence, labels)
    plan = plan_for(query, _DENSE)
    with quickly(plan.small):
        joint, log_probability, status = viterbi(plan.process, check._status)
    raise_on_failure(status)
    joint, code = to_host((joint, status))
    states = _states_of(plan.space, joint[: given.size])
    states = namespace(states, code).where(code == Status.OK, states, -1)
    states = from_host(states.reshape(*given.shape, len(query.variables)))
    return MostLikelyStates(given, query.variables, states, log_probability, status)


def _require_markov(query: Query) -> None:
    """Summing out a variable that bears on the others ties their states at all times together."""
    needed = query.network.structure.select(relevant(query))
    if lacking := names_of(variable for variable in needed if variable not in query.variables):
        raise CTBNError(
            f"`variables` must also name {quoted(', '.join(lacking))}: without the observed "
            "variables and all ancestors, the sequence of states is not a Markov chain"
        )


def _require_room(query: Query) -> None:
    size = space_for(query.schedule, relevant(query)).size
    require_memory(
        size * (MATRICES * size + 4 * count_segments(query)) * float_type().itemsize,
        f"finding the most likely of {format_count(size)} joint states",
        "name fewer `variables`, or take each time's most probable state from `infer`",
    )


def _states_of(space: AbstractSpace, joint: Int[Any, " time"]) -> Int[Any, "time variable"]:
    if isinstance(space, Listed):
        return namespace(joint).asarray(space.listing.states, np.int32)[joint]
    sizes = np.array(space.sizes, np.int32)
    return joint[:, None] // joint_strides(sizes)[None] % sizes[None]
