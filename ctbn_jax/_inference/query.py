"""A question in the form that every method receives."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._data.evidence import BoundEvidence
from .._data.timeline import Timeline, build_timeline, is_valid_timeline
from .._model.network import Network
from .._model.schedule import Schedule, is_valid_schedule
from .._model.structure import reachable
from .._model.variable import Variable


@final
class Query(eqx.Module):
    """What `infer` hands to a method. A plain network is a schedule with no changes."""

    schedule: Schedule
    times: Float[Array, " time"]
    evidence: BoundEvidence
    variables: tuple[Variable, ...] = eqx.field(static=True)
    """Those that may be asked about, in the network's order."""
    filtered: bool = eqx.field(static=True)

    @property
    def network(self) -> Network:
        """The network at time 0."""
        return self.schedule.networks[0]


def relevant(query: Query) -> tuple[int, ...]:
    """The positions of the asked and observed variables and their ancestors. No others matter."""
    structure = query.network.structure
    named = (*query.variables, *query.evidence.observed)
    return reachable(structure.parents, (structure.positions[variable.name] for variable in named))


def timeline_of(query: Query) -> tuple[Timeline, Bool[Array, ""]]:
    """For kernels: the query's timeline, and whether all of its numbers are valid."""
    # A change after the last event would only add work, so it is brought forward to that event.
    evidence = query.evidence
    events = (
        query.times,
        evidence.points.times,
        evidence.intervals.ends,
        evidence.transitions.times,
    )
    horizon, changes = jnp.max(jnp.concatenate(events)), query.schedule.changes
    timeline = build_timeline(evidence, query.times, jnp.where(changes > horizon, horizon, changes))
    return timeline, is_valid_schedule(query.schedule) & is_valid_timeline(timeline, evidence)
