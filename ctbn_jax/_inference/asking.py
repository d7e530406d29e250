"""Checking a question, putting it to a method, and raising on its failure."""

from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._data.evidence import (
    AnyEvidence,
    BoundEvidence,
    bind_with_labels,
    describe_observation,
    event_times,
)
from .._data.timeline import build_timeline, simultaneous_jumps
from .._errors import CTBNError
from .._jax.arrays import as_numbers, as_times, concrete, is_traced
from .._jax.status import Status, raise_on_failure
from .._model.network import Network, warn_if_unset
from .._model.schedule import Schedule, require_within
from .._model.solving import solvable
from .._model.variable import as_list
from .answer import Answer
from .method import AbstractMethod, vetted
from .query import Query, with_shared_jumps


def ask(
    method: AbstractMethod,
    net: Network | Schedule,
    times: Any,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
    filtered: bool,
    key: PRNGKeyArray | None = None,
) -> Answer:
    query, labels = prepare_query(net, times, evidence, variables, filtered)
    answer = vetted(method.answer(query, key), method)
    raise_if_failed(answer.status, answer.culprit, query.evidence, labels)
    return eqx.tree_at(lambda answer: answer.times, answer, as_times(times, "the query times"))


def as_query(
    net: Network | Schedule,
    times: Float[ArrayLike, "*time"] | Sequence[float],
    evidence: AnyEvidence = None,
    variables: str | Iterable[str] | None = None,
) -> Query:
    """Check a question, and put it in the form that `infer` hands to a method.

    Args:
        net: The network, or a schedule of networks.
        times: The query times.
        evidence: What was observed.
        variables: The names of the variables that will be asked about. The default is all.

    Returns:
        A query that smooths.
    """
    return prepare_query(net, times, evidence, variables, False)[0]


def prepare_query(
    net: Network | Schedule,
    times: Any,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
    filtered: bool,
) -> tuple[Query, list[str] | None]:
    """Check all that is concrete. Also returns the observations' texts, for `raise_if_failed`."""
    schedule = solvable(net)
    warn_if_unset(*schedule.networks)
    structure = schedule.networks[0].structure
    flat = as_times(as_numbers(times, "the query times").reshape(-1), "the query times")
    if not flat.size:
        raise CTBNError("a query needs at least one time")
    variables = None if variables is None else as_list(variables)
    asked, derived = sorted(structure.members(variables)), structure.derived_among(variables)
    bound, labels = bind_with_labels(evidence, schedule.networks[0])
    if structure.horizon is not None:
        require_within(schedule, flat, *event_times(bound))
    if not asked and not bound.observed:
        raise CTBNError("a query needs a variable to ask about, or evidence")
    query = Query(schedule, flat, bound, structure.select(asked), bool(filtered), derived)
    if (bound.intervals.variables or bound.transitions.variables) and not is_traced(bound):
        nothing: Any = np.zeros(0)
        timeline = with_shared_jumps(build_timeline(bound, nothing, nothing), query)
        clash = simultaneous_jumps(timeline).tolist()
        if clash[0] >= 0:
            first, second = (describe_observation(bound, number, labels) for number in clash)
            raise CTBNError(f"{first} and {second} make two variables jump at one instant")
    return query, labels


def raise_if_failed(
    status: Int[Array, ""],
    culprit: Int[Array, ""],
    evidence: BoundEvidence,
    labels: Sequence[str] | None,
) -> None:
    """Raise the error for a failure whose status is known. Under `jit` it does nothing.

    Args:
        status: A `Status`.
        culprit: The number of the observation that cannot hold, as on the timeline, or -1.
        evidence: The query's evidence.
        labels: The observations as the user wrote them, if the method was given those.
    """
    messages = {}
    if (number := concrete(culprit)) is not None and number >= 0:
        messages[Status.IMPOSSIBLE_EVIDENCE] = (
            f"the evidence is impossible: {describe_observation(evidence, int(number), labels)} "
            "cannot hold, given the model and the observations before it"
        )
    raise_on_failure(status, messages)
