"""Evidence, query times and changes of rates, sorted into one sequence that a method can scan."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .evidence import BoundEvidence


class _Kind(enum.IntEnum):
    """In the order in which events of one instant apply. Paths are right-continuous."""

    END = 0
    TRANSITION = 1
    CHANGE = 2
    START = 3
    POINT = 4
    QUERY = 5


class Timeline(eqx.Module):
    """One slot for each event, in order of time. A slot is a stretch of time and then an instant.

    For `duration`, the process runs with the rates of `phase`, and dies if an observed variable
    leaves its `allowed` states. Then, at `time`, the observed variable `variable` is weighted by
    `before`; it makes one jump, weighted by its rate, if `jumps`; and it is weighted by `after`.
    A query slot follows all the evidence of its instant, so the state there is the filtered one.

    Events of one instant keep their own slots, of zero duration, so each time has a derivative.
    Variables are positions in `evidence.observed`, and -1 stands for "none".
    """

    time: Float[Array, " slot"]
    duration: Float[Array, " slot"]
    phase: Int[Array, " slot"]
    allowed: Bool[Array, "slot observed state"]
    variable: Int[Array, " slot"]
    before: Float[Array, "slot state"]
    jumps: Bool[Array, " slot"]
    after: Float[Array, "slot state"]
    observation: Int[Array, " slot"]
    """The observation's number: points, then intervals, then transitions."""
    query: Int[Array, " slot"]
    """The position among the query times."""


@jax.jit
def build_timeline(
    evidence: BoundEvidence, queries: Float[Array, " query"], changes: Float[Array, " change"]
) -> Timeline:
    points, intervals, transitions = evidence.points, evidence.intervals, evidence.transitions
    width, observed = points.likelihoods.shape[-1], len(evidence.observed)
    first_interval = len(points.variables)
    first_transition = first_interval + len(intervals.variables)
    # An empty interval pads a batch, so it must neither restrict nor imply anything.
    masks = (intervals.masks > 0) | (intervals.ends <= intervals.starts)[:, None]
    parts = [
        (_Kind.END, intervals.ends, intervals.variables, first_interval, masks),
        (
            _Kind.TRANSITION,
            transitions.times,
            transitions.variables,
            first_transition,
            transitions.targets > 0,
        ),
        (_Kind.CHANGE, changes, None, 0, None),
        (_Kind.START, intervals.starts, intervals.variables, first_interval, masks),
        (_Kind.POINT, points.times, points.variables, 0, points.likelihoods),
        (_Kind.QUERY, queries, None, 0, None),
    ]
    times, kinds, variables, numbers, weights = [], [], [], [], []
    for kind, own_times, owners, first, own_weights in parts:
        count = len(own_times)
        times.append(own_times)
        kinds.append(np.full(count, kind, np.int32))
        variables.append(
            np.full(count, -1, np.int32) if owners is None else np.array(owners, np.int32)
        )
        numbers.append(first + np.arange(count, dtype=np.int32))
        weights.append(jnp.ones((count, width), bool) if own_weights is None else own_weights)
    order = jnp.argsort(jnp.concatenate(times), stable=True)
    time, kind, variable, number, weight = (
        jnp.concatenate(column)[order] for column in (times, kinds, variables, numbers, weights)
    )
    time = time.astype(weight.dtype)

    # The intervals in force: those begun and not yet ended, counted for each state they exclude.
    owner = variable[:, None] == jnp.arange(observed)
    opens = (kind == _Kind.START).astype(jnp.int32) - (kind == _Kind.END)
    excludes = opens[:, None, None] * (owner[:, :, None] & (weight == 0)[:, None, :])
    excluded_after = jnp.cumsum(excludes, axis=0)
    allowed = excluded_after == excludes

    def own(masks: Bool[Array, "slot observed state"]) -> Bool[Array, "slot state"]:
        return jnp.all(masks | ~owner[:, :, None], axis=1)

    jumps, before = jnp.zeros(len(time), bool), jnp.ones_like(weight)
    if intervals.variables or transitions.variables:
        sources = jnp.concatenate([transitions.sources > 0, jnp.ones((1, width), bool)])
        sources = sources[jnp.where(kind == _Kind.TRANSITION, number - first_transition, -1)]
        real = _real_states(evidence)[variable]
        jumps, sources = _find_jumps(time, kind, variable, weight > 0, sources, own(allowed) & real)
        before = jnp.where(jumps[:, None], sources, before)
    return Timeline(
        time=time,
        duration=jnp.diff(time, prepend=0),
        phase=jnp.cumsum(kind == _Kind.CHANGE) - (kind == _Kind.CHANGE),
        allowed=allowed,
        variable=variable,
        before=before,
        jumps=jumps,
        after=jnp.where((kind == _Kind.END)[:, None], 1, weight) * own(excluded_after == 0),
        observation=jnp.where(variable >= 0, number, -1),
        query=jnp.where(kind == _Kind.QUERY, number, -1),
    )


def _real_states(evidence: BoundEvidence) -> Bool[Array, "observed state"]:
    sizes = np.array([variable.size for variable in evidence.observed])
    return jnp.asarray(np.arange(evidence.points.likelihoods.shape[-1]) < sizes[:, None])


def _find_jumps(
    time: Float[Array, " slot"],
    kind: Int[Array, " slot"],
    variable: Int[Array, " slot"],
    possible: Bool[Array, "slot state"],
    sources: Bool[Array, "slot state"],
    allowed: Bool[Array, "slot state"],
) -> tuple[Bool[Array, " slot"], Bool[Array, "slot state"]]:
    """The one slot at which each stated or implied transition happens, and the states it leaves."""
    count = len(time)
    slot = jnp.arange(count)
    # A group is the slots of one variable at one instant.
    order = jnp.lexsort((variable, time))
    fresh = (jnp.diff(time[order], prepend=0) != 0) | (jnp.diff(variable[order], prepend=0) != 0)
    group = (
        jnp.zeros(count, jnp.int32)
        .at[order]
        .set(jnp.cumsum(fresh.at[0].set(False), dtype=jnp.int32))
    )

    def in_all(masks: Bool[Array, "slot state"], among: Bool[Array, " slot"]) -> Array:
        misses = (~masks & among[:, None]).astype(jnp.int32)
        return jax.ops.segment_sum(misses, group, count)[group] == 0

    def last(among: Bool[Array, " slot"]) -> Int[Array, " slot"]:
        return jax.ops.segment_max(jnp.where(among, slot, -1), group, count)[group]

    ends, stated = kind == _Kind.END, kind == _Kind.TRANSITION
    begins = (kind == _Kind.START) | (kind == _Kind.POINT)
    leaving, entering = in_all(allowed, ends), in_all(possible, begins)
    disjoint = ~jnp.any(leaving & entering, axis=1) & jnp.any(entering, axis=1)
    first_stated = -jax.ops.segment_max(jnp.where(stated, -slot, -count), group, count)[group]
    implied = (slot == last(ends)) & disjoint & (last(stated) < 0)
    return implied | (slot == first_stated), in_all(sources, stated)


def simultaneous_jumps(timeline: Timeline) -> Int[Array, " 2"]:
    """The observations of the first two variables that jump at one instant, or -1 twice."""
    slot = jnp.arange(len(timeline.time))
    latest = jax.lax.cummax(jnp.where(timeline.jumps, slot, -1))
    previous = jnp.roll(latest, 1).at[0].set(-1)
    clash = timeline.jumps & (previous >= 0) & (timeline.time[previous] == timeline.time)
    second = jnp.argmax(clash)
    return jnp.where(clash.any(), timeline.observation[jnp.stack([previous[second], second])], -1)


def is_valid_timeline(timeline: Timeline, evidence: BoundEvidence) -> Bool[Array, ""]:
    """For kernels: traced times and weights have not been checked at the boundary."""
    numbers = jnp.concatenate([timeline.time, evidence.points.likelihoods.ravel()])
    return (
        jnp.all(jnp.isfinite(numbers) & (numbers >= 0))
        & jnp.all(evidence.intervals.starts <= evidence.intervals.ends)
        & jnp.all(evidence.transitions.times > 0)
        & (simultaneous_jumps(timeline)[0] < 0)
    )
