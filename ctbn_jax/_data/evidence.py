"""Evidence, as text and as arrays."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._errors import CTBNError, error_context, find, quoted
from .._jax.arrays import concrete, float_type, to_device
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.variable import Variable, as_list
from .observation import Observation, Reading


@final
class Points(eqx.Module):
    """Readings at an instant: the likelihood of each state, which is 0 or 1 without noise."""

    variables: tuple[int, ...] = eqx.field(static=True)
    times: Float[Array, " point"]
    likelihoods: Float[Array, "point state"]


@final
class Intervals(eqx.Module):
    """The state stays where the mask is 1 throughout [start, end). An empty one says nothing."""

    variables: tuple[int, ...] = eqx.field(static=True)
    starts: Float[Array, " interval"]
    ends: Float[Array, " interval"]
    masks: Float[Array, "interval state"]


@final
class Transitions(eqx.Module):
    """A jump from a state where `sources` is 1 to one where `targets` is 1."""

    variables: tuple[int, ...] = eqx.field(static=True)
    times: Float[Array, " transition"]
    sources: Float[Array, "transition state"]
    targets: Float[Array, "transition state"]


@final
class BoundEvidence(eqx.Module):
    """Evidence as arrays, to batch with `vmap` or differentiate in its times.

    Each kind of observation is sorted by variable, and otherwise keeps its order. Its `variables`
    are positions in `observed`, and its state axis is padded with zeros to the widest of them.
    Only the number of observations of each kind on each variable causes compilation.
    """

    observed: tuple[Variable, ...] = eqx.field(static=True)
    points: Points
    intervals: Intervals
    transitions: Transitions


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Evidence:
    """Observations of a path, in any order.

    >>> Evidence.parse("Hungry=no@1", "Uptake=yes@0..2", "Drowsy=no->yes@2.25")
    Evidence.parse('Hungry=no@1', 'Uptake=yes@0..2', 'Drowsy=no->yes@2.25')
    """

    observations: tuple[Observation, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "observations", tuple(as_list(self.observations)))
        for seen in self.observations:
            if not isinstance(seen, Observation):
                raise _not_text(seen)

    @classmethod
    def parse(cls, *texts: str | Iterable[str]) -> "Evidence":
        """Read observations from their text. Names are checked when they meet a network."""
        observations = []
        for text in (t for item in texts for t in as_list(item)):
            if not isinstance(text, str):
                raise _not_text(text)
            with error_context(f"observation {quoted(text)}"):
                observations.append(Observation.parse(text))
        return cls(tuple(observations))

    def bind(self, net: Network | Schedule) -> BoundEvidence:
        """This evidence as arrays of times and masks."""
        return bind_with_labels(self, net.networks[0] if isinstance(net, Schedule) else net)[0]

    def __repr__(self) -> str:
        return f"Evidence.parse({', '.join(repr(seen.text) for seen in self.observations)})"


AnyEvidence = Evidence | BoundEvidence | None


def _not_text(given: object) -> CTBNError:
    return CTBNError(
        f'evidence is made from text, as in Evidence.parse("Hungry=no@1"), not from {quoted(given)}'
    )


def bind_with_labels(evidence: AnyEvidence, net: Network) -> tuple[BoundEvidence, list[str] | None]:
    """Evidence in any form as arrays and, if it came as text, the text of each observation.

    Observations are numbered through the points, then the intervals, then the transitions.
    """
    if isinstance(evidence, BoundEvidence):
        _check_bound(evidence, net)
        return evidence, None
    if not isinstance(evidence, Evidence | None):
        raise CTBNError(f"evidence must come from Evidence.parse, not {quoted(evidence)}")
    structure = net.structure
    known = (*structure.variables, *(own.variable for own in structure.derived))
    places = {variable.name: place for place, variable in enumerate(known)}
    rows: list[tuple[int, Observation, Reading]] = []
    for seen in evidence.observations if evidence else ():
        with error_context(f"observation {quoted(seen.text)}"):
            exact = seen.variable in places or find(seen.variable, list(places)) is not None
            variable = structure.named(seen.variable if exact else seen.variable.strip())
            reading = seen.read(variable)
            if variable.name in structure.derived_by_name and reading.sources is not None:
                reading = _one_way(reading)
            rows.append((places[variable.name], seen, reading))
    _check_times_stay_apart([t for _, s, _ in rows for t in (s.time, s.end) if t is not None])
    rows.sort(key=lambda row: row[0])
    observed = {index: place for place, index in enumerate(dict.fromkeys(row[0] for row in rows))}
    width = max((known[index].size for index in observed), default=1)

    def owners(kind: Sequence[Any]) -> tuple[int, ...]:
        return tuple(observed[index] for index, _, _ in kind)

    def times(values: Iterable[float | None]) -> Float[Array, " row"]:
        return to_device(list(values), "the times of the evidence")

    def padded(values: Sequence[Any]) -> Float[Array, "row state"]:
        table = np.zeros((len(values), width))
        for row, value in zip(table, values, strict=True):
            row[: len(value)] = value
        return to_device(table, "the likelihoods of the evidence")

    points = [row for row in rows if row[1].end is None and row[2].sources is None]
    intervals = [row for row in rows if row[1].end is not None]
    transitions = [row for row in rows if row[2].sources is not None]
    bound = BoundEvidence(
        tuple(known[index] for index in observed),
        Points(
            owners(points),
            times(seen.time for _, seen, _ in points),
            padded([reading.weights for *_, reading in points]),
        ),
        Intervals(
            owners(intervals),
            times(seen.time for _, seen, _ in intervals),
            times(seen.end for _, seen, _ in intervals),
            padded([reading.weights for *_, reading in intervals]),
        ),
        Transitions(
            owners(transitions),
            times(seen.time for _, seen, _ in transitions),
            padded([reading.sources for *_, reading in transitions]),
            padded([reading.weights for *_, reading in transitions]),
        ),
    )
    return bound, [seen.text for _, seen, _ in points + intervals + transitions]


def _one_way(jump: Reading) -> Reading:
    """Any variable may make a derived one's jump, so only its two ends can say that it moved."""
    assert jump.sources is not None
    if jump.sources.all() and jump.weights.all():
        raise CTBNError("the jump of a derived variable must be no->yes or yes->no")
    sources = jump.weights == 0 if jump.sources.all() else jump.sources
    return Reading(1.0 * ~sources, sources)


def event_times(evidence: BoundEvidence) -> tuple[Float[Array, " event"], ...]:
    intervals = evidence.intervals
    return evidence.points.times, intervals.starts, intervals.ends, evidence.transitions.times


def describe_observation(evidence: BoundEvidence, number: int, labels: Sequence[str] | None) -> str:
    """An observation as the user wrote it or, if it came as arrays, by its variable and time."""
    if labels is not None:
        return quoted(labels[number])
    points, intervals, transitions = evidence.points, evidence.intervals, evidence.transitions
    kinds = (("reading", points), ("interval", intervals), ("transition", transitions))
    kind, variable = [(name, v) for name, part in kinds for v in part.variables][number]
    times = [concrete(t) for t in (points.times, intervals.starts, transitions.times)]
    known = [t for t in times if t is not None]
    when = f" at time {np.concatenate(known)[number]:g}" if len(known) == len(times) else ""
    return f"the {kind} of {evidence.observed[variable].name}{when}"


def _check_bound(evidence: BoundEvidence, net: Network) -> None:
    if evidence.points.times.ndim != 1:
        raise CTBNError("this is a batch of evidence; map over it with jax.vmap")
    for variable in evidence.observed:
        if net.structure.named(variable.name) != variable:
            raise CTBNError(f"the evidence was bound to other states of {variable.name}")


def _check_times_stay_apart(times: Sequence[float]) -> None:
    """Rounding two times into one would change what the evidence says."""
    distinct = np.unique(times)
    with np.errstate(over="ignore"):
        rounded = distinct.astype(float_type())
    for first in np.flatnonzero(rounded[1:] == rounded[:-1]):
        raise CTBNError(
            f"the observation times {distinct[first]} and {distinct[first + 1]} cannot be told "
            f"apart in {float_type()}; enable float64 with jax_enable_x64"
        )
