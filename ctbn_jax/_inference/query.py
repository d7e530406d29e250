"""A question in the form that every method receives."""

import dataclasses
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.evidence import BoundEvidence, event_times
from .._data.timeline import Timeline, build_timeline, is_valid_timeline
from .._jax.arrays import namespace, to_host
from .._model.condition import Condition, Derived
from .._model.network import Network, rate_leaves
from .._model.schedule import Schedule, is_valid_schedule
from .._model.solving import solvable
from .._model.variable import Variable, names_of


@final
class Query(eqx.Module):
    """What `infer` hands to a method. A plain network is a schedule with no changes."""

    schedule: Schedule
    """The model. Rules are written out as tables, unless the network is wide."""
    times: Float[Array, " time"]
    """The query times, on one axis, in the user's order."""
    evidence: BoundEvidence
    """The observations, as arrays."""
    variables: tuple[Variable, ...] = eqx.field(static=True)
    """Those that may be asked about, in the network's order."""
    filtered: bool = eqx.field(static=True)
    """Whether each time sees only the evidence up to it."""
    _derived: tuple[Derived, ...] = eqx.field(static=True, default=())
    """Derived variables that may be asked about. Those that decide them are in `variables`."""

    @property
    def network(self) -> Network:
        """The network at time 0."""
        return self.schedule.networks[0]


def relevant(query: Query) -> tuple[int, ...]:
    """The positions of the asked and observed variables and their ancestors. No others matter."""
    structure = query.network.structure
    named = (*query.variables, *query.evidence.observed)
    return structure.ancestors(structure.members(names_of(named)))


def observed_derived(query: Query) -> dict[int, Condition]:
    """The definitions of the observed variables that are derived, by their places among those."""
    derived, names = query.network.structure.derived_by_name, names_of(query.evidence.observed)
    return {place: derived[name].definition for place, name in enumerate(names) if name in derived}


def with_tables(query: Query) -> Query:
    """For a method that cannot take a wide network's rules."""
    return dataclasses.replace(query, schedule=solvable(query.schedule, tables=True))


def openable(query: Query) -> list[Array]:
    """The arrays whose zeros rule states out: rates, initial probabilities and likelihoods."""
    numbers = (
        [rate_leaves(net)[:2] for net in query.schedule.networks],
        query.network.initial_stacks,
    )
    return [*jax.tree.leaves(numbers), query.evidence.points.likelihoods]


def timeline_of(query: Query) -> tuple[Timeline, Bool[Array, ""]]:
    """The query's timeline, and whether all of its numbers are valid."""
    # A change after the last event would only add work, so it is brought forward to that event.
    evidence, times, changes = to_host((query.evidence, query.times, query.schedule.changes))
    xp = namespace(evidence, times, changes)
    horizon = xp.concatenate([times, *event_times(evidence)]).max()
    timeline = build_timeline(evidence, times, xp.where(changes > horizon, horizon, changes))
    if query.schedule.forced:
        timeline = _without_forced_jumps(timeline, query)
    timeline = with_shared_jumps(timeline, query)
    return timeline, is_valid_schedule(query.schedule) & is_valid_timeline(timeline, evidence)


def with_shared_jumps(timeline: Timeline, query: Query) -> Timeline:
    """Where a derived variable must have changed, any other jump of that instant is the cause."""
    if not (derived := list(observed_derived(query))):
        return timeline
    xp, evidence = namespace(timeline), query.evidence
    implied = timeline.observation < len(evidence.points.times) + len(evidence.intervals.ends)
    spare = timeline.jumps & implied & xp.isin(timeline.variable, xp.array(derived))
    # Each instant's count of jumps, from running totals at its first and last segments.
    first, end = (xp.searchsorted(timeline.time, timeline.time, side) for side in ("left", "right"))
    others, earlier = (xp.append(0, xp.cumsum(x)) for x in (timeline.jumps & ~spare, spare))
    explained = (others[end] > others[first]) | (earlier[:-1] > earlier[first])
    return eqx.tree_at(lambda own: own.jumps, timeline, timeline.jumps & ~(spare & explained))


def _without_forced_jumps(timeline: Timeline, query: Query) -> Timeline:
    """A change of state that the schedule explains implies no jump of the process's own."""
    schedule, evidence, jumps = to_host(query.schedule), query.evidence, timeline.jumps
    implied = timeline.observation < len(evidence.points.times) + len(evidence.intervals.ends)
    members = [query.network.structure.members(variable.name) for variable in evidence.observed]
    for variable, targets in zip(schedule.forced, schedule.targets, strict=True):
        for place in (place for place, own in enumerate(members) if variable in own):
            forced = namespace(timeline, schedule.targets).any(
                (timeline.time[:, None] == schedule.changes) & (targets.sum(1) > 0), axis=1
            )
            jumps = jumps & ~(implied & forced & (timeline.variable == place))
    return eqx.tree_at(lambda timeline: timeline.jumps, timeline, jumps)


def forced_states(query: Query, timeline: Timeline) -> Int[Array, "segment variable"]:
    """The state that each segment's instant puts each of the network's variables in, or -1."""
    schedule = query.schedule
    changes, order = schedule.changes, np.arange(len(schedule.changes))
    # Nothing is seen between two changes at one time, so only the later one's target counts.
    follows = (changes[:, None] == changes) & (order[:, None] < order)
    states = jnp.full((len(changes) + 1, len(query.network.structure.sizes)), -1, jnp.int32)
    for variable, targets in zip(schedule.forced, schedule.targets, strict=True):
        acts = jnp.any(targets > 0, 1)
        acts &= ~jnp.any(follows & acts, 1)
        own = jnp.where(acts, jnp.argmax(targets, 1), -1).astype(jnp.int32)
        states = states.at[:-1, variable].set(own)
    # A change after the last event has a segment at that event, but has not happened.
    due = jnp.append(changes, jnp.inf)[timeline.phase] <= timeline.time
    due &= (timeline.variable < 0) & (timeline.query < 0)
    return jnp.where(due[:, None], states[timeline.phase], -1)
