"""Evidence, query times and changes of rates, sorted into one sequence that a method can scan."""

import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import float_type, is_traced, namespace, to_host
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
    """One segment for each event, in order of time: a span of time, and then an instant.

    For `duration`, the process runs with the rates of `phase`, and dies if an observed variable
    leaves its `allowed` states. Then, at `time`, the observed variable `variable` is weighted by
    `before`; it makes one jump, weighted by its rate, if `jumps`; and it is weighted by `after`.
    A query segment follows all the evidence of its instant, so the state there is the filtered one.

    Events of one instant keep their own segments, of zero duration, so each time has a derivative.
    Variables are positions in `evidence.observed`, and -1 stands for "none".
    """

    time: Float[Array, " segment"]
    """That of the instant, where the span ends."""
    duration: Float[Array, " segment"]
    """The length of the span."""
    phase: Int[Array, " segment"]
    """The position in the schedule of the network that is in force during the span."""
    allowed: Bool[Array, "segment observed state"]
    """The states that intervals leave to each observed variable during the span."""
    variable: Int[Array, " segment"]
    """The observed variable that the instant is about."""
    before: Float[Array, "segment state"]
    """The weight of each of its states before any jump."""
    jumps: Bool[Array, " segment"]
    """Whether it jumps, as the evidence states or as two intervals imply."""
    after: Float[Array, "segment state"]
    """The weight of each of its states afterwards, such as the likelihoods of a reading."""
    observation: Int[Array, " segment"]
    """The observation's number: points, then intervals, then transitions."""
    query: Int[Array, " segment"]
    """The position among the query times."""


def build_timeline(
    evidence: BoundEvidence, queries: Float[Array, " query"], changes: Float[Array, " change"]
) -> Timeline:
    """On the host, where nothing compiles, unless something is traced."""
    inputs = (evidence, queries, changes)
    return _traced_timeline(*inputs) if is_traced(inputs) else _timeline(*to_host(inputs))


def _timeline(evidence: BoundEvidence, queries: Any, changes: Any) -> Timeline:
    xp = namespace(evidence, queries, changes)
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
        weights.append(xp.ones((count, width), bool) if own_weights is None else own_weights)
    order = xp.argsort(xp.concatenate(times), stable=True)
    time, kind, variable, number, weight = (
        xp.concatenate(column)[order] for column in (times, kinds, variables, numbers, weights)
    )
    time = time.astype(weight.dtype)

    # The intervals in force: those begun and not yet ended, counted for each state they exclude.
    owner = variable[:, None] == xp.arange(observed)
    opens = (kind == _Kind.START).astype(xp.int32) - (kind == _Kind.END)
    excludes = opens[:, None, None] * (owner[:, :, None] & (weight == 0)[:, None, :])
    excluded_after = xp.cumsum(excludes, axis=0)
    allowed = excluded_after == excludes

    def own(masks: Bool[Array, "segment observed state"]) -> Bool[Array, "segment state"]:
        return xp.all(masks | ~owner[:, :, None], axis=1)

    jumps, before = xp.zeros(len(time), bool), xp.ones_like(weight)
    if intervals.variables or transitions.variables:
        sources = xp.concatenate([transitions.sources > 0, xp.ones((1, width), bool)])
        sources = sources[xp.where(kind == _Kind.TRANSITION, number - first_transition, -1)]
        real = xp.asarray(_real_states(evidence))[variable]
        jumps, sources = _find_jumps(time, kind, variable, weight > 0, sources, own(allowed) & real)
        before = xp.where(jumps[:, None], sources, before)
    return Timeline(
        time=time,
        duration=xp.diff(time, prepend=xp.zeros(1, time.dtype)),
        phase=xp.cumsum(kind == _Kind.CHANGE) - (kind == _Kind.CHANGE),
        allowed=allowed,
        variable=variable,
        before=before,
        jumps=jumps,
        after=xp.where((kind == _Kind.END)[:, None], 1, weight) * own(excluded_after == 0),
        observation=xp.where(variable >= 0, number, -1),
        query=xp.where(kind == _Kind.QUERY, number, -1),
    )


_traced_timeline = jax.jit(_timeline)


def _real_states(evidence: BoundEvidence) -> Bool[np.ndarray, "observed state"]:
    sizes = np.array([variable.size for variable in evidence.observed])
    return np.arange(evidence.points.likelihoods.shape[-1]) < sizes[:, None]


def _find_jumps(
    time: Float[Array, " segment"],
    kind: Int[Array, " segment"],
    variable: Int[Array, " segment"],
    possible: Bool[Array, "segment state"],
    sources: Bool[Array, "segment state"],
    allowed: Bool[Array, "segment state"],
) -> tuple[Bool[Array, " segment"], Bool[Array, "segment state"]]:
    """The one segment of each stated or implied transition, and the states that it leaves."""
    xp, count = namespace(time, possible), len(time)
    segment = xp.arange(count)
    # A group is the segments of one variable at one instant.
    order = xp.lexsort((variable, time))
    fresh = (xp.diff(time[order], prepend=0) != 0) | (xp.diff(variable[order], prepend=0) != 0)
    group = xp.cumsum(fresh & (segment > 0))[xp.argsort(order)]

    def largest(values: Any) -> Any:
        if xp is jnp:
            return jax.ops.segment_max(values, group, count)[group]
        found = np.full_like(values, -count)
        np.maximum.at(found, group, values)
        return found[group]

    def in_all(masks: Bool[Array, "segment state"], among: Bool[Array, " segment"]) -> Array:
        misses = (~masks & among[:, None]).astype(xp.int32)
        return largest(misses) == 0

    def last(among: Bool[Array, " segment"]) -> Int[Array, " segment"]:
        return largest(xp.where(among, segment, -1))

    ends, stated = kind == _Kind.END, kind == _Kind.TRANSITION
    begins = (kind == _Kind.START) | (kind == _Kind.POINT)
    leaving, entering = in_all(allowed, ends), in_all(possible, begins)
    disjoint = ~xp.any(leaving & entering, axis=1) & xp.any(entering, axis=1)
    first_stated = -largest(xp.where(stated, -segment, -count))
    implied = (segment == last(ends)) & disjoint & (last(stated) < 0)
    return implied | (segment == first_stated), in_all(sources, stated)


def simultaneous_jumps(timeline: Timeline) -> Int[Array, " 2"]:
    """The observations of the first two variables that jump at one instant, or -1 twice."""
    xp = namespace(timeline)
    jumped = xp.where(timeline.jumps, xp.arange(len(timeline.time)), -1)
    previous = xp.append(-1, (jax.lax.cummax if xp is jnp else np.maximum.accumulate)(jumped)[:-1])
    clash = timeline.jumps & (previous >= 0) & (timeline.time[previous] == timeline.time)
    second = xp.argmax(clash)
    return xp.where(clash.any(), timeline.observation[xp.stack([previous[second], second])], -1)


def is_valid_timeline(timeline: Timeline, evidence: BoundEvidence) -> Bool[Array, ""]:
    """For kernels: traced times and weights have not been checked at the boundary."""
    xp = namespace(timeline, evidence)
    numbers = xp.concatenate([timeline.time, evidence.points.likelihoods.ravel()])
    return (
        xp.all(xp.isfinite(numbers) & (numbers >= 0))
        & xp.all(evidence.intervals.starts <= evidence.intervals.ends)
        & xp.all(evidence.transitions.times > 0)
        & (simultaneous_jumps(timeline)[0] < 0)
    )


IDLE = Timeline(0, 0, -1, True, -1, 1, False, 1, -1, -1)  # pyright: ignore[reportArgumentType]
"""A segment that takes no time and does nothing."""


def padded(timeline: Timeline, segments: int, observed: int, width: int) -> Timeline:
    """With idle segments at the end, and room for more variables and states."""
    xp = namespace(timeline)

    def pad(column: Any, idle: Any) -> Any:
        shape = {1: (segments,), 2: (segments, width), 3: (segments, observed, width)}[column.ndim]
        column = column.astype({"i": np.int32, "f": float_type(), "b": bool}[column.dtype.kind])
        if column.ndim == 2:  # a spare state must not outweigh the real ones
            column = xp.pad(column, ((0, 0), (0, width - column.shape[1])))
        spare = [(0, new - old) for new, old in zip(shape, column.shape, strict=True)]
        return xp.pad(column, spare, constant_values=idle)

    return jax.tree.map(pad, timeline, IDLE)
