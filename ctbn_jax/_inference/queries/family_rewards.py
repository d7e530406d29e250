"""Expected rewards from a method that gives statistics only for each variable and its parents."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._data.evidence import AnyEvidence
from ..._jax.memory import format_count, require_memory_on_both
from ..._model.cim import CIM
from ..._model.condition import Condition
from ..._model.network import annotated, warn_if_unset
from ..._model.schedule import Schedule, with_networks
from ..._model.variable import Variable, sizes_of
from ..method import AbstractMethod, vetted_statistics
from .expected import horizon_query


def from_statistics(
    schedule: Schedule,
    states: Sequence[tuple[Condition, Array]],
    jumps: Sequence[tuple[str, np.ndarray, Array]],
    horizon: Any,
    evidence: AnyEvidence,
    method: AbstractMethod,
    key: PRNGKeyArray | None,
) -> Float[Array, ""]:
    """A condition may span several families, so each gets a child that never moves to time it."""
    first, timers = schedule.networks[0], {}
    for number, (condition, _) in enumerate(states):
        name, sizes = f"reward {number}", sizes_of(condition.variables)
        while name in first.variables or name in first.derived:
            name += "'"
        what = f"a reward on {format_count(math.prod(sizes))} joint states"
        require_memory_on_both(64 * math.prod(sizes), what)
        timers[name] = CIM(
            Variable(name, ["on", "off"]), np.zeros((*sizes, 2, 2)), condition.variables
        )
    start = dict.fromkeys(timers, "on")
    plain = (annotated(net, None, covariates=(), effects=()) for net in schedule.networks)
    networks = [net.replace(*timers.values()).replace(initial=start) for net in plain]
    warn_if_unset(*schedule.networks)
    asked = (*timers, *(name for name, _, _ in jumps))
    query, labels = horizon_query(with_networks(schedule, networks), horizon, evidence, asked)
    found = vetted_statistics(method, query, key, labels)
    terms = [
        (found.time[name][..., 0], condition.table(condition.variables), amount)
        for name, (condition, amount) in zip(timers, states, strict=True)
    ]
    terms += [(found.counts[name], mask, amount) for name, mask, amount in jumps]
    return jnp.stack([amount * jnp.sum(table * mask) for table, mask, amount in terms]).sum()
