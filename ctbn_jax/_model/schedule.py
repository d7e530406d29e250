"""A network whose rates change at given times."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._errors import CTBNError
from .._jax.arrays import all_concrete, as_times, concrete, namespace, to_device
from .cim import check_shape, unchecked
from .network import Network, check_network, is_valid, rate_leaves, tabled, with_rate_leaves
from .variable import as_mapping


@final
class Schedule(eqx.Module):
    """Rates that are piecewise constant in time: `networks[i + 1]` takes over at `changes[i]`.

    The networks share their variables and graph. The first gives the initial distribution, and
    the state carries over at each change, except where `forcing` says otherwise: it maps a
    variable's name to a state, or None, for each change, and the variable is put in that state.
    """

    networks: tuple[Network, ...]
    changes: Float[Array, " change"]
    forced: tuple[int, ...] = eqx.field(static=True, default=())
    """The positions of the variables that some change puts in a state."""
    targets: tuple[Float[Array, "change state"], ...] = ()
    """For each of those, 1 at the state that a change puts it in, or a row of zeros."""

    def __init__(
        self,
        networks: Sequence[Network],
        changes: Any,
        forcing: Mapping[str, Sequence[str | None]] | None = None,
    ) -> None:
        self.networks = tuple(networks)
        self.changes = as_times(changes, "the times of changes")
        for net in self.networks:
            check_network(net)
        if len({_dynamics(net) for net in self.networks}) > 1:  # only tables can then be swapped
            self.networks = tuple(map(tabled, self.networks))
        self._check()
        structure, targets = self.networks[0].structure, {}
        for name, states in as_mapping(forcing, "`forcing`", "variables to states").items():
            if isinstance(states, str) or len(states) != len(self.changes):
                raise CTBNError(f"the forcing of {name} needs a state, or None, for each change")
            variable = structure.variables[structure.index(name)]
            rows = [variable.mask([] if state is None else str(state)) for state in states]
            targets[structure.index(name)] = to_device(np.reshape(rows, (-1, variable.size)), name)
        self.forced = tuple(sorted(targets)) if len(self.changes) else ()
        self.targets = tuple(targets[index] for index in self.forced)

    def _check(self) -> None:
        for net in self.networks:
            check_network(net)
        if len({(net.structure.variables, net.structure.parents) for net in self.networks}) != 1:
            raise CTBNError("a schedule needs networks with the same variables, states and parents")
        if len({(_dynamics(net), net.structure.derived) for net in self.networks}) > 1:
            raise CTBNError("a schedule needs networks with the same rules and derived variables")
        check_shape(self.changes, (len(self.networks) - 1,), "the times of changes")
        if (known := concrete(self.changes)) is not None and (np.diff(known) < 0).any():
            raise CTBNError(f"the times of changes must be in order, not {known.tolist()}")


def _dynamics(net: Network) -> Any:
    return net.structure.rules and net.structure.rules.dynamics


def as_schedule(model: Network | Schedule) -> Schedule:
    """Either kind of model as a schedule, checked as far as its values are known."""
    if isinstance(model, Schedule):
        as_times(model.changes, "the times of changes")
        model._check()
        return model
    check_network(model)
    changes = as_times([], "the times of changes")
    return unchecked(Schedule, networks=(model,), changes=changes, forced=(), targets=())


def require_within(schedule: Schedule, *times: Any) -> None:
    """Past its horizon, a schedule would hold a growing covariate still in silence."""
    if (horizon := schedule.networks[0].structure.horizon) is None:
        return
    for known in (own for own in map(concrete, times) if own is not None):
        if (latest := known.max(initial=0)) > horizon * (1 + 1e-6):
            raise CTBNError(
                f"this schedule lets its covariates grow until time {horizon:g}, and the question "
                f"goes on to {latest:g}; add that to the `times` of `over_time`"
            )


def with_networks(schedule: Schedule, networks: Sequence[Network]) -> Schedule:
    """The same changes and forcing, between other networks."""
    return eqx.tree_at(lambda schedule: schedule.networks, schedule, tuple(networks))


def network_in_phase(schedule: Schedule, phase: Int[Array, ""]) -> Network:
    """The network in force after `phase` changes, which may be traced."""
    first = schedule.networks[0]
    if len(schedule.networks) == 1:
        return first
    phases = map(rate_leaves, schedule.networks)
    return with_rate_leaves(first, jax.tree.map(lambda *own: jnp.stack(own)[phase], *phases))


def is_valid_schedule(schedule: Schedule) -> Bool[Array, ""]:
    schedule = all_concrete(schedule) or schedule
    xp = namespace(schedule)
    in_order = xp.all(xp.diff(schedule.changes, prepend=0) >= 0)
    return in_order & xp.all(xp.stack([is_valid(net) for net in schedule.networks]))
