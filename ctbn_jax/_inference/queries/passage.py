"""When a network first reaches a set of states (paper §4.1), and in what state it does (§7)."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..._data.condition import AnyCondition, Condition, read_condition
from ..._data.evidence import AnyEvidence
from ..._jax.arrays import concrete, to_host
from ..._jax.backend import follows_device
from ..._model.network import Network
from ..._model.phase_type import PhaseType, arrival_states, first_passage, passage_through_changes
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..answer import Answer
from ..exact.method import EXACT, Exact
from ..method import AbstractMethod, as_method
from .filtered_start import FilteredStart, asked_names, filtered_start, structure_of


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


def exact_passage(
    net: Network | Schedule, condition: Condition, evidence: AnyEvidence, after: Any, method: Exact
) -> PhaseType:
    names = names_of(condition.variables)
    return wait_for(condition, filtered_start(net, names, evidence, method, after))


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


def wait_for(condition: Condition, start: FilteredStart) -> PhaseType:
    target = condition.over(start.space, flat=False)
    space, schedule = start.space, start.schedule
    changes: Any = (
        to_host(schedule.changes) - to_host(start.time) if len(schedule.changes) else np.zeros(0)
    )
    if (known := concrete(changes)) is not None and not (known > 0).any():
        return first_passage(start.jumps, start.distribution, target, start.engine)
    forcing = space.forcing(schedule.forced, to_host(schedule.targets)) if schedule.forced else None
    phases = [*map(space.jumps, schedule.networks)]
    return passage_through_changes(
        phases, changes, forcing, start.distribution, target, start.engine
    )
