"""The long run (paper §4.2), and when and in what state a set is first reached (§4.1, §7)."""

import math
from collections.abc import Iterable

import equinox as eqx
from jaxtyping import ArrayLike, Float

from ..._data.evidence import AnyEvidence
from ..._jax.arrays import to_device
from ..._jax.backend import follows_device
from ..._jax.status import raise_on_failure
from ..._model.condition_reader import AnyCondition, read_condition
from ..._model.network import Network
from ..._model.phase_type import PhaseType, arrival_states
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..answer import Answer
from ..exact.all_time import wait_for
from ..exact.filtered_start import asked_names, filtered_start, structure_of
from ..exact.method import EXACT, Exact
from ..method import AbstractMethod, as_method, checked, is_ours, vetted


@follows_device
def passage(
    net: Network | Schedule,
    target: AnyCondition,
    evidence: AnyEvidence = None,
    *,
    after: Float[ArrayLike, ""] | None = None,
    method: AbstractMethod = EXACT,
) -> PhaseType:
    """The first passage time: the distribution of the wait until `target` first holds.

    The wait is 0 if the target holds at its start, and infinite on paths that never reach it. It
    follows the changes of a `Schedule`.

    Args:
        net: The network, or a schedule of networks.
        target: A condition: text such as `"Pain=no & Drowsy=no"`, a mapping from variables to
            states, or a list of alternatives.
        evidence: What was observed before the wait.
        after: The time at which the wait starts. The default, and the earliest allowed, is that of
            the last observation, or 0.
        method: `Exact()`, or `CliqueTree()` for a network too large to solve.

    Returns:
        The distribution of the wait, whose times count from its start.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> wait = passage(ctbn.load("barometer"), "Barometer=falling")
        >>> round(float(wait.cdf(5.0)), 4), round(float(wait.mean()), 4)
        (0.1584, 25.4545)
    """
    condition = read_condition(structure_of(net), target)
    wait = as_method(method).passage(net, condition, evidence, after)
    return checked(wait, PhaseType, method, "passage")


@follows_device
def arrival(
    net: Network | Schedule,
    target: AnyCondition,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    after: Float[ArrayLike, ""] | None = None,
    method: Exact = EXACT,
) -> Answer:
    """The distribution of the state at the moment when `target` first holds, given that it does.

    Args:
        net: The network, or a schedule of networks.
        target: A condition: text such as `"Pain=no & Drowsy=no"`, a mapping from variables to
            states, or a list of alternatives.
        evidence: What was observed before the wait.
        variables: The names of the variables that will be asked about, so that the rest can be
            pruned. The default is all.
        after: The time at which the wait starts. The default, and the earliest allowed, is that of
            the last observation, or 0.
        method: The settings of exact inference.

    Returns:
        An answer with no time axis. Its `times` is the start of the wait.

    Raises:
        CTBNError: If the target can never be reached.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> moment = arrival(ctbn.load("example-4.1"), "Z=z2", variables="Y")
        >>> round(float(moment.prob(Y="y2")), 4)
        0.6919
    """
    structure = structure_of(net)
    condition, asked = read_condition(structure, target), asked_names(structure, variables)
    start = filtered_start(net, (*asked, *names_of(condition.variables)), evidence, method, after)
    states, error, status = arrival_states(wait_for(condition, start))
    return start.answer(asked, states, start.time, error, status)


@follows_device
def stationary(
    net: Network | Schedule,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    method: AbstractMethod = EXACT,
) -> Answer:
    """The long-run distribution: the limit of the network's distribution as time grows.

    The initial distribution and the evidence matter only where the process can end in more than one
    closed class of states.

    Args:
        net: The network, or a schedule of networks.
        evidence: What was observed.
        variables: The names of the variables that will be asked about, so that the rest can be
            pruned. The default is all.
        method: `Exact()`, or a method of your own that defines `long_run`.

    Returns:
        An answer with no time axis. Its `error_bound` bounds the relative error of every
        probability.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> round(float(stationary(ctbn.load("example-4.1")).prob(Z="z1")), 4)
        0.715
    """
    answer = as_method(method).long_run(net, evidence, asked_names(structure_of(net), variables))
    if is_ours(method):
        return answer
    answer = vetted(checked(answer, Answer, method, "long_run"), method)
    raise_on_failure(answer.status)
    return eqx.tree_at(lambda own: own.times, answer, to_device(math.inf, "the long run"))
