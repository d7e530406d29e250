"""The long run (paper §4.2), and when and in what state a set is first reached (§4.1, §7)."""

from collections.abc import Iterable
from typing import Any

from ..._data.evidence import AnyEvidence
from ..._jax.backend import follows_device
from ..._model.condition_reader import AnyCondition, read_condition
from ..._model.network import Network
from ..._model.phase_type import PhaseType, arrival_states
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..answer import Answer
from ..exact.all_time import wait_for
from ..exact.filtered_start import asked_names, filtered_start, structure_of
from ..exact.method import EXACT, Exact
from ..method import AbstractMethod, as_method


@follows_device
def passage(
    net: Network | Schedule,
    target: AnyCondition,
    evidence: AnyEvidence = None,
    *,
    after: Any = None,
    method: AbstractMethod = EXACT,
) -> PhaseType:
    """The distribution of the wait until `target` first holds.

    `target` is text such as `"Pain=no & Drowsy=no"`, a mapping from variables to states, or a list
    of alternatives. The wait starts at the time `after`, by default that of the last observation,
    or 0. It is 0 if the target holds then, and infinite on paths that never reach it. The
    wait follows the changes of a `Schedule`.

    >>> import ctbn_jax as ctbn
    >>> wait = passage(ctbn.load("barometer"), "Barometer=falling")
    >>> round(float(wait.cdf(5.0)), 4), round(float(wait.mean()), 4)
    (0.1584, 25.4545)
    """
    condition = read_condition(structure_of(net), target)
    return as_method(method).passage(net, condition, evidence, after)


@follows_device
def arrival(
    net: Network | Schedule,
    target: AnyCondition,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    after: Any = None,
    method: Exact = EXACT,
) -> Answer:
    """The distribution of `variables` at the moment when `target` first holds, given that it does.

    The arguments are those of `passage`. The answer has no time axis, and its `times` is the start
    of the wait.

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
    """The limit of the network's distribution as time grows, as an answer with no time axis.

    The initial distribution and the evidence matter only where the process can end in more than
    one closed class of states. `variables` names those that will be asked about, so that the rest
    can be pruned. `error_bound` bounds the relative error of every probability.

    >>> import ctbn_jax as ctbn
    >>> round(float(stationary(ctbn.load("example-4.1")).prob(Z="z1")), 4)
    0.715
    """
    return as_method(method).long_run(net, evidence, asked_names(structure_of(net), variables))
