"""Evidence, as text and as arrays."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError, error_context, find, quoted
from .._jax.arrays import concrete, float_type, is_traced, namespace, to_device
from .._model.cim import ArrayOrList
from .._model.network import Network
from .._model.printing import describe_weights, known
from .._model.schedule import Schedule
from .._model.structure import Structure
from .._model.variable import Variable, as_list, as_mapping, names_of, require_distinct
from .._text import counted, number
from .evidence_arrays import Column, interval_columns, point_columns, transition_columns
from .observation import Observation, Reading


@final
class Points(eqx.Module):
    """The point observations of a `BoundEvidence`: readings at an instant.

    Args:
        variables: Each reading's variable.
        times: Each reading's time.
        likelihoods: Each reading's likelihood in each state.
    """

    variables: tuple[int, ...] = eqx.field(static=True)
    """Each reading's variable, as a position in `observed`."""
    times: Float[Array, " point"]
    """Each reading's time."""
    likelihoods: Float[Array, "point state"]
    """The likelihood in each state, which is 0 or 1 without noise."""


@final
class Intervals(eqx.Module):
    """The intervals of a `BoundEvidence`: the state stays in a set throughout [start, end).

    Args:
        variables: Each interval's variable.
        starts: When each begins.
        ends: When each ends.
        masks: Each one's set of states.
    """

    variables: tuple[int, ...] = eqx.field(static=True)
    """Each interval's variable, as a position in `observed`."""
    starts: Float[Array, " interval"]
    """When each begins."""
    ends: Float[Array, " interval"]
    """When each ends. One that ends where it starts says nothing."""
    masks: Float[Array, "interval state"]
    """1 at the states that the variable stays among, and 0 elsewhere."""


@final
class Transitions(eqx.Module):
    """The observed jumps of a `BoundEvidence`, each from one set of states to another.

    Args:
        variables: Each jump's variable.
        times: Each jump's time.
        sources: The states that each may leave.
        targets: The states that each may enter.
    """

    variables: tuple[int, ...] = eqx.field(static=True)
    """Each jump's variable, as a position in `observed`."""
    times: Float[Array, " transition"]
    """Each jump's time, which is after 0."""
    sources: Float[Array, "transition state"]
    """1 at the states that it may leave, and 0 elsewhere."""
    targets: Float[Array, "transition state"]
    """1 at the states that it may enter, and 0 elsewhere."""


@final
class BoundEvidence(Printable, eqx.Module):
    """Evidence as arrays, to batch with `vmap` or differentiate in its times and likelihoods.

    Make it with `BoundEvidence.from_arrays` or `Evidence.bind`. Each kind of observation is sorted
    by variable, and otherwise keeps its order. Its state axis is padded with zeros to the widest
    observed variable. Only the number of observations of each kind on each variable causes
    compilation.

    Args:
        observed: The observed variables.
        points: The readings at an instant.
        intervals: The stays in a set of states.
        transitions: The observed jumps.
    """

    observed: tuple[Variable, ...] = eqx.field(static=True)
    """The observed variables, in the network's order."""
    points: Points
    """The readings at an instant."""
    intervals: Intervals
    """The stays in a set of states."""
    transitions: Transitions
    """The observed jumps."""

    @classmethod
    def from_arrays(
        cls,
        net: Network | Schedule,
        points: Mapping[str, tuple[ArrayOrList, ArrayOrList]] | None = None,
        *,
        intervals: Mapping[str, tuple[ArrayOrList, ArrayOrList, ArrayOrList]] | None = None,
        transitions: Mapping[str, tuple[ArrayOrList, ArrayOrList, ArrayOrList]] | None = None,
    ) -> "BoundEvidence":
        """Build evidence from arrays of times and states, which may be traced.

        States come in one of two forms. With the shape of the times, or as one number for all
        times, they are positions among the variable's states. With one more axis, they are rows
        with an entry for each state: likelihoods for a point, and otherwise 1 for each state of a
        set and 0 for the rest.

        A point or an interval is missing if its position is -1 or NaN, or its whole row is NaN.
        It then says nothing, and its time is ignored. A transition cannot be missing.

        Args:
            net: The model whose variables are named. They may be derived.
            points: For each variable seen at some instants, `(times, states)`.
            intervals: For each variable seen to stay in a state or a set of states throughout
                [start, end), `(starts, ends, states)`.
            transitions: For each variable seen to jump, `(times, sources, targets)`.

        Returns:
            Evidence for `infer` and the other queries. If traced numbers are not valid, a query
                on it has the status `INVALID_INPUT`.

        Raises:
            CTBNError: If a name or a shape is wrong, or a number whose value is known.

        Examples:
            >>> import ctbn_jax as ctbn
            >>> net = ctbn.load("drug")
            >>> seen = BoundEvidence.from_arrays(net, {"Hungry": (1.0, 0), "Drowsy": (3.0, 1)})
            >>> round(float(ctbn.infer(net, 2.0, seen, variables="Pain").prob(Pain="yes")), 4)
            0.3501
        """
        return _from_arrays(_first_network(net).structure, points, intervals, transitions)

    def _summary(self) -> Summary:
        points, intervals, jumps = self.points, self.intervals, self.transitions
        kinds = [
            ("point", points.variables, [points.times], [points.likelihoods]),
            (
                "interval",
                intervals.variables,
                [intervals.starts, intervals.ends],
                [intervals.masks],
            ),
            ("transition", jumps.variables, [jumps.times], [jumps.sources, jumps.targets]),
        ]
        counts = [counted(len(owners), f"{noun}s") for noun, owners, _, _ in kinds if owners]
        title, rows = f"Evidence: {', '.join(counts) or 'none'}", []
        for noun, owners, times, weights in kinds:
            numbers: Any = [known(own, (len(owners),)) for own in times] + [*map(known, weights)]
            if any(own is None for own in numbers):
                return Summary(title)
            times, weights = numbers[: len(times)], numbers[len(times) :]
            if any(own.shape[:-1] != (len(owners),) for own in weights):
                return Summary(title)
            for row in np.argsort(times[0], stable=True)[:MOST_ROWS]:
                variable = self.observed[owners[row]]
                when = "..".join(number(own[row]) for own in times)
                states = " -> ".join(describe_weights(variable, own[row]) for own in weights)
                rows.append((times[0][row], [when, variable.name, noun, states]))
        return Summary(
            title,
            ["time", "variable", "kind", "states"],
            [cells for _, cells in sorted(rows, key=lambda row: row[0])],
            sum(len(owners) for _, owners, _, _ in kinds),
        )


@final
@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Evidence:
    """Observations of one path, in any order. `Evidence.parse` reads them from text.

    For times and states that are already arrays, see `BoundEvidence.from_arrays`.

    Args:
        observations: The parsed observations.

    Examples:
        >>> Evidence.parse("Hungry=no@1", "Uptake=yes@0..2", "Drowsy=no->yes@2.25")
        Evidence.parse('Hungry=no@1', 'Uptake=yes@0..2', 'Drowsy=no->yes@2.25')
    """

    observations: tuple[Observation, ...] = ()
    """The observations, in the order given."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "observations", tuple(as_list(self.observations)))
        for seen in self.observations:
            if not isinstance(seen, Observation):
                raise _not_text(seen)

    @classmethod
    def parse(cls, *texts: str | Iterable[str]) -> "Evidence":
        """Read observations from their text. Names are checked when they meet a network.

        Args:
            *texts: Observations, or lists of them: a point `Hungry=no@1`, a noisy reading
                `Pain=no:0.2,yes:0.9@2`, an interval `Uptake=yes@0..2`, or a transition
                `Drowsy=no->yes@2.25`. Commas make a set of states.

        Returns:
            The evidence.

        Raises:
            CTBNError: If a text is malformed, or its time is negative or not finite.
        """
        observations = []
        for text in (t for item in texts for t in as_list(item)):
            if not isinstance(text, str):
                raise _not_text(text)
            with error_context(f"observation {quoted(text)}"):
                observations.append(Observation.parse(text))
        return cls(tuple(observations))

    def bind(self, net: Network | Schedule) -> BoundEvidence:
        """Turn this evidence into arrays of times and masks.

        Args:
            net: The model whose variables and states are named.

        Returns:
            The same evidence, in a form that can be batched and differentiated.

        Raises:
            CTBNError: If the model lacks a variable or a state.
        """
        return bind_with_labels(self, _first_network(net))[0]

    def __repr__(self) -> str:
        return f"Evidence.parse({', '.join(repr(seen.text) for seen in self.observations)})"


AnyEvidence = Evidence | BoundEvidence | None


def _not_text(given: object) -> CTBNError:
    return CTBNError(
        f'evidence is made from text, as in Evidence.parse("Hungry=no@1"), not from {quoted(given)}'
    )


def _first_network(model: Network | Schedule) -> Network:
    if not isinstance(model, Network | Schedule):
        raise CTBNError(f"expected a Network or a Schedule, not {quoted(model)}")
    return model.networks[0] if isinstance(model, Schedule) else model


def _from_arrays(
    structure: Structure, points: object, intervals: object, transitions: object
) -> BoundEvidence:
    def read(given: object, what: str, columns: Callable[..., Any]) -> dict[Variable, Any]:
        given = as_mapping(given, f"`{what}`", "variables to tuples of arrays")
        variables, found = [*map(structure.named, given)], {}
        require_distinct(names_of(variables), f"the {what}")
        for variable, arrays in zip(variables, given.values(), strict=True):
            with error_context(f"the {what} of {variable.name}"):
                found[variable] = columns(variable, arrays)
        return {variable: own for variable, own in found.items() if len(own[0])}

    def jumps(variable: Variable, given: object) -> tuple[Column, ...]:
        return transition_columns(variable, given, variable.name in structure.derived_by_name)

    kinds = (
        read(points, "points", point_columns),
        read(intervals, "intervals", interval_columns),
        read(transitions, "transitions", jumps),
    )
    everyone = (*structure.variables, *(own.variable for own in structure.derived))
    observed = tuple(variable for variable in everyone if any(variable in kind for kind in kinds))
    width = max((variable.size for variable in observed), default=1)
    columns = (column for kind in kinds for own in kind.values() for column in own)
    times = [column for column in columns if column.ndim == 1 and not is_traced(column)]
    _check_times_stay_apart(np.concatenate([[], *times]))

    def fields(kind: dict[Variable, Any], time_columns: int, state_columns: int) -> list[Any]:
        parts = {place: kind[v] for place, v in enumerate(observed) if v in kind}
        found: list[Any] = [
            tuple(place for place, own in parts.items() for _ in range(len(own[0])))
        ]
        for column in range(time_columns + state_columns):
            own = [part[column] for part in parts.values()]
            if column < time_columns:
                empty, what = np.zeros(0), "the times of the evidence"
            else:
                own = [namespace(x).pad(x, ((0, 0), (0, width - x.shape[1]))) for x in own]
                empty, what = np.zeros((0, width)), "the likelihoods of the evidence"
            found.append(to_device(namespace(own).concatenate(own or [empty]), what))
        return found

    return BoundEvidence(
        observed,
        Points(*fields(kinds[0], 1, 1)),
        Intervals(*fields(kinds[1], 2, 1)),
        Transitions(*fields(kinds[2], 1, 2)),
    )


def bind_with_labels(evidence: AnyEvidence, net: Network) -> tuple[BoundEvidence, list[str] | None]:
    """Evidence in any form as arrays and, if it came as text, the text of each observation.

    Observations are numbered through the points, then the intervals, then the transitions.
    """
    if isinstance(evidence, BoundEvidence):
        _check_bound(evidence, net)
        return evidence, None
    if not isinstance(evidence, Evidence | None):
        raise CTBNError(
            "evidence must come from Evidence.parse or BoundEvidence.from_arrays, "
            f"not {quoted(evidence)}"
        )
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
    values = [t for t in times if t is not None]
    when = f" at time {np.concatenate(values)[number]:g}" if len(values) == len(times) else ""
    return f"the {kind} of {evidence.observed[variable].name}{when}"


def _check_bound(evidence: BoundEvidence, net: Network) -> None:
    if evidence.points.times.ndim != 1:
        raise CTBNError("this is a batch of evidence; map over it with jax.vmap")
    for variable in evidence.observed:
        if net.structure.named(variable.name) != variable:
            raise CTBNError(f"the evidence was bound to other states of {variable.name}")


def _check_times_stay_apart(times: Sequence[float] | np.ndarray) -> None:
    """Rounding two times into one would change what the evidence says."""
    distinct = np.unique(times)
    with np.errstate(over="ignore"):
        rounded = distinct.astype(float_type())
    for first in np.flatnonzero(rounded[1:] == rounded[:-1]):
        raise CTBNError(
            f"the observation times {distinct[first]} and {distinct[first + 1]} cannot be told "
            f"apart in {float_type()}; enable float64 with jax_enable_x64"
        )
