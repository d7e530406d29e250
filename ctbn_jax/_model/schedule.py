"""A network whose rates change at given times."""

from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import CTBNError
from .._numerics.arrays import as_times, concrete
from .cim import check_shape, unchecked
from .network import Network, check_network, is_valid


@final
class Schedule(eqx.Module):
    """Rates that are piecewise constant in time: `networks[i + 1]` takes over at `changes[i]`.

    The networks share their variables and graph. The first gives the initial distribution, and
    the state carries over at each change.
    """

    networks: tuple[Network, ...]
    changes: Float[Array, " change"]

    def __init__(self, networks: Sequence[Network], changes: Any) -> None:
        self.networks = tuple(networks)
        self.changes = as_times(changes, "the times of changes")
        for net in self.networks:
            check_network(net)
        if len({(net.structure.variables, net.structure.parents) for net in self.networks}) != 1:
            raise CTBNError("a schedule needs networks with the same variables, states and parents")
        check_shape(self.changes, (len(self.networks) - 1,), "the times of changes")
        if (known := concrete(self.changes)) is not None and (np.diff(known) < 0).any():
            raise CTBNError(f"the times of changes must be in order, not {known.tolist()}")


def as_schedule(model: Network | Schedule) -> Schedule:
    """Either kind of model as a schedule, checked as far as its values are known."""
    if isinstance(model, Schedule):
        return Schedule(model.networks, model.changes)
    check_network(model)
    return unchecked(Schedule, networks=(model,), changes=as_times([], "the times of changes"))


def network_in_phase(schedule: Schedule, phase: Int[Array, ""]) -> Network:
    """The network in force after `phase` changes, which may be traced."""
    first = schedule.networks[0]
    if len(schedule.networks) == 1:
        return first
    groups = zip(*(net.rate_stacks for net in schedule.networks), strict=True)
    rates = tuple(jnp.stack(group)[phase] for group in groups)
    return eqx.tree_at(lambda net: net.rate_stacks, first, rates)


def is_valid_schedule(schedule: Schedule) -> Bool[Array, ""]:
    in_order = jnp.all(jnp.diff(schedule.changes, prepend=0) >= 0)
    return in_order & jnp.all(jnp.stack([is_valid(net) for net in schedule.networks]))
