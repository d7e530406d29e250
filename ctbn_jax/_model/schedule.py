"""A network whose rates change at given times."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import all_concrete, as_times, concrete, namespace, to_device
from .._text import counted
from .cim import ArrayOrList, check_shape, unchecked
from .network import Network, check_network, is_valid, rate_leaves, tabled, with_rate_leaves
from .network_summary import differences, has_known_numbers
from .printing import known, listed
from .variable import as_mapping


@final
class Schedule(Printable, eqx.Module):
    """A network whose rates change at given times, and are constant between them.

    Args:
        networks: One for each phase, with the same variables and graph. The first gives the
            initial distribution, and the state carries over at each change.
        changes: The times, in order: `networks[i + 1]` takes over at `changes[i]`.
        forcing: For some variables, a state or None for each change. The variable is put in that
            state at that change.

    Raises:
        CTBNError: If the networks do not match, or the changes are out of order or miscounted.
    """

    networks: tuple[Network, ...]
    """The network of each phase."""
    changes: Float[Array, " change"]
    """The time at which each network after the first takes over."""
    forced: tuple[int, ...] = eqx.field(static=True, default=())
    """The positions of the variables that some change puts in a state."""
    targets: tuple[Float[Array, "change state"], ...] = ()
    """For each of those, 1 at the state that a change puts it in, or a row of zeros."""

    def __init__(
        self,
        networks: Sequence[Network],
        changes: ArrayOrList,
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

    def _summary(self) -> Summary:
        structure, count = self.networks[0].structure, len(self.networks) - 1
        title = f"Schedule of {counted(len(structure.names), 'variables')}"
        title += f", with {counted(count, 'changes')}"
        pairs = zip(structure.select(self.forced), self.targets, strict=True)
        forcing = {variable: known(own, (count, variable.size)) for variable, own in pairs}
        changes, shown = known(self.changes, (count,)), self.networks[:MOST_ROWS]
        if changes is None or any(own is None for own in forcing.values()):
            return Summary(title)
        if not all(map(has_known_numbers, shown)):
            return Summary(title)
        rows: list[list[Any]] = [[0.0, "", ""]]
        for index, (before, after) in enumerate(itertools.pairwise(shown)):
            put = [
                f"{variable.name}={variable.states[own[index].argmax()]}"
                for variable, own in forcing.items()
                if own is not None and own[index].any()
            ]
            changed = differences(before, after)
            rows.append([changes[index], listed(changed, len(changed), 3), listed(put, len(put))])
        header = ["from time", "rates that change", "put in a state"][: 2 + bool(forcing)]
        return Summary(title, header, [row[: len(header)] for row in rows], count + 1)

    def _check(self) -> None:
        for net in self.networks:
            check_network(net)
        if len({(net.structure.variables, net.structure.parents) for net in self.networks}) != 1:
            raise CTBNError("a schedule needs networks with the same variables, states and parents")
        if len({(_dynamics(net), net.structure.derived) for net in self.networks}) > 1:
            raise CTBNError("a schedule needs networks with the same rules and derived variables")
        check_shape(self.changes, (len(self.networks) - 1,), "the times of changes")
        if (times := concrete(self.changes)) is not None and (np.diff(times) < 0).any():
            raise CTBNError(f"the times of changes must be in order, not {times.tolist()}")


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
    for values in (own for own in map(concrete, times) if own is not None):
        if (latest := values.max(initial=0)) > horizon * (1 + 1e-6):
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
