"""The joint process of the variables that a query depends on, and what evidence does to it."""

import abc
import math
from typing import NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.generator import AbstractJumps, Generator, Jumps, Vector
from ..._ctmc.listed import ListedJumps
from ..._ctmc.matvec import RowView
from ..._data.timeline import Timeline, padded
from ..._jax.arrays import all_concrete, divide, lookup, namespace, to_host
from ..._jax.backend import placed_like, unfused
from ..._jax.loops import padded_length
from ..._jax.tables import around, over_joint, sum_to
from ..._model.condition import Evaluator
from ..._model.schedule import network_in_phase
from ..._model.state_space import Listed, Product
from ..._model.variable import sizes_of
from ..query import Query, observed_derived, relevant, timeline_of

_FEWEST_OBSERVED, _NARROWEST = 16, 8


class Tilt(NamedTuple):
    """Up to the time `until`, the process also dies, and each jump is weighted by 1 + `weights`.

    The derivatives of the log-evidence in these are expected times and counts.
    """

    killing: Vector
    weights: Float[Array, " entry"]
    until: Float[Array, ""]


class AbstractProcess(eqx.Module):
    """All that the forward-backward algorithm needs. Most methods take one segment."""

    tilt: Tilt | None = eqx.field(default=None, kw_only=True)

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    @abc.abstractmethod
    def table_shape(self) -> tuple[int, int]:
        """The number of query times, and of the entries that `reduce` gives."""

    @property
    @abc.abstractmethod
    def smooths(self) -> bool | Bool[Array, ""]: ...

    @abc.abstractmethod
    def padded_timeline(self) -> tuple[Timeline, Bool[Array, ""], Int[Array, ""] | None]:
        """The timeline, whether all numbers are valid, and its length if it is padded."""

    @abc.abstractmethod
    def initial(self, *, support: bool = False) -> Vector: ...

    @abc.abstractmethod
    def reduce(self, vector: Vector) -> Float[Array, " asked"]: ...

    @abc.abstractmethod
    def plain_jumps(self, phase: Int[Array, ""]) -> AbstractJumps: ...

    @abc.abstractmethod
    def _allowed(self, segment: Timeline) -> Bool[Array, " joint"] | None: ...

    @abc.abstractmethod
    def _force(self, segment: Timeline, vector: Vector, backward: bool) -> Vector:
        """At a change of the schedule, put variables in their states."""

    @abc.abstractmethod
    def _weights(self, segment: Timeline, weights: Float[Array, " state"]) -> Vector | None:
        """Those of the segment's variable in each joint state; None if nothing is ever observed."""

    @abc.abstractmethod
    def _seen_jumps(self, segment: Timeline) -> AbstractJumps | None:
        """Those of the variable that is seen to jump; None if none ever is."""

    def jumps(self, segment: Timeline) -> AbstractJumps:
        plain = self.plain_jumps(segment.phase)
        return plain if self.tilt is None else plain.map(lambda x: x + self._extra(segment).entries)

    def generator(self, segment: Timeline) -> Generator:
        killing = None
        if self.tilt is not None:  # the weights leave the diagonal as it is
            counted = segment.time <= self.tilt.until
            killing = self.tilt.killing * counted - self._extra(segment).exit_rates()
        return Generator(self.jumps(segment), killing, self._allowed(segment))

    def is_closed(self, segment: Timeline) -> Bool[Array, ""]:
        """Whether no probability can be lost over the segment's duration."""
        return jnp.all(segment.allowed) & (self.tilt is None)

    def observe(
        self, segment: Timeline, vector: Vector, *, backward: bool = False, support: bool = False
    ) -> tuple[Vector, Float[Array, ""]]:
        """Apply the segment's instant, scaled never to add mass; and the log of that scale.

        With `support`, every positive weight and rate counts as 1.
        """
        vector = self._force(segment, vector, backward)
        largest = lax.stop_gradient(segment.after.max())
        after = self._weights(
            segment, jnp.sign(segment.after) if support else divide(segment.after, largest)
        )
        if after is None:
            return vector, jnp.zeros(())
        if (jumps := self._seen_jumps(segment)) is None:
            return vector * after, jnp.log(largest)
        fastest = lax.stop_gradient(jumps.exit_rates().max())
        jumps = jumps.map(jnp.sign if support else lambda rates: divide(rates, fastest))
        before = self._weights(segment, segment.before)
        assert before is not None
        first, last = (after, before) if backward else (before, after)
        multiply = (jumps.transpose() if backward else jumps).matvec()
        vector = last * jnp.where(segment.jumps, multiply(first * vector), first * vector)
        return vector, jnp.log(largest) + jnp.log(jnp.where(segment.jumps, fastest, 1))

    def possible_states(
        self, segment: Timeline, before: Bool[Array, " joint"]
    ) -> tuple[Bool[Array, " joint"], Bool[Array, " joint"]]:
        """Just before the segment's instant, and after it."""
        during = jnp.where(segment.duration > 0, self.generator(segment).closure(before), before)
        return during, self.observe(segment, during.astype(float), support=True)[0] > 0

    def _extra(self, segment: Timeline) -> AbstractJumps:
        assert self.tilt is not None
        weights = self.tilt.weights * (segment.time <= self.tilt.until)
        return self.plain_jumps(segment.phase).map(lambda rates: rates * weights)


def _is_due(segment: Timeline, changes: Float[Array, " change"]) -> Bool[Array, ""]:
    """A change after the last event has a segment at that event, but has not happened."""
    is_change = (segment.variable < 0) & (segment.query < 0) & (segment.phase >= 0)
    return is_change & (changes[segment.phase] <= segment.time)


@final
class JointProcess(AbstractProcess):
    """Over the full product. The graph and the observed variables are compiled into the kernel."""

    query: Query

    @property
    def space(self) -> Product:
        return Product(self.query.network.structure, relevant(self.query))

    @property
    def kept(self) -> tuple[int, ...]:
        return relevant(self.query)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.space.sizes

    @property
    def size(self) -> int:
        return self.space.size

    @property
    def table_shape(self) -> tuple[int, int]:
        return len(self.query.times), math.prod(sizes_of(self.query.variables))

    @property
    def smooths(self) -> bool:
        return bool(self.query.evidence.observed) and not self.query.filtered

    def padded_timeline(self) -> tuple[Timeline, Bool[Array, ""], None]:
        return *timeline_of(self.query), None

    def initial(self, *, support: bool = False) -> Vector:
        return self.space.initial(self.query.network, support=support)

    def reduce(self, vector: Vector) -> Float[Array, " asked"]:
        """Sum out all but the variables that may be asked about."""
        positions = self.query.network.structure.positions
        axes = [self.kept.index(positions[variable.name]) for variable in self.query.variables]
        return sum_to(vector, axes, self.sizes).reshape(-1)

    def plain_jumps(self, phase: Int[Array, ""]) -> Jumps:
        return self.space.jumps(network_in_phase(self.query.schedule, phase))

    def _allowed(self, segment: Timeline) -> Bool[Array, " joint"] | None:
        confined = sorted(set(self.query.evidence.intervals.variables))
        return self._product({v: segment.allowed[v] for v in confined}) if confined else None

    def _seen_jumps(self, segment: Timeline) -> Jumps | None:
        evidence = self.query.evidence
        observed = set(evidence.intervals.variables + evidence.transitions.variables)
        if not (movers := sorted({axis for own in observed for axis in self._axes(own)})):
            return None
        everyone = self.jumps(segment)
        assert isinstance(everyone, Jumps)
        moves = np.array([np.isin(movers, self._axes(v)) for v in range(len(evidence.observed))])
        moves = segment.jumps & jnp.asarray(moves)[segment.variable]
        seen = (everyone.rates[axis] * moves[place] for place, axis in enumerate(movers))
        return Jumps(self.sizes, tuple(everyone.families[axis] for axis in movers), tuple(seen))

    def _force(self, segment: Timeline, vector: Vector, backward: bool) -> Vector:
        schedule = self.query.schedule
        for variable, targets in zip(
            schedule.forced, lax.stop_gradient(schedule.targets), strict=True
        ):
            if variable not in self.kept:
                continue
            due = _is_due(segment, schedule.changes) & (targets[segment.phase].sum() > 0)
            table = around(vector, self.kept.index(variable), self.sizes)
            target = targets[segment.phase][:, None]
            forced = (
                (table * target).sum(1, keepdims=True)
                if backward
                else table.sum(1, keepdims=True) * target
            )
            vector = jnp.where(due, forced, table).reshape(-1)
        return vector

    def _axes(self, observed: int) -> list[int]:
        """An observed variable's own axis or, if it is derived, those that decide it."""
        name = self.query.evidence.observed[observed].name
        return [*map(self.kept.index, self.query.network.structure.members(name))]

    def _weights(self, segment: Timeline, weights: Float[Array, " state"]) -> Vector | None:
        if not (count := len(self.query.evidence.observed)):
            return None
        return self._product(
            {v: jnp.where(segment.variable == v, weights, 1) for v in range(count)}
        )

    def _product(self, factors: dict[int, Array]) -> Array:
        """Factors on the observed variables, multiplied out over the joint states."""
        sizes, slow = self.sizes, RowView(self.sizes).slow
        # An outer product of two halves vectorises, and one with an axis for each would not.
        parts = sizes[:slow], sizes[slow:]
        halves = [jnp.ones(math.prod(part), bool) for part in parts]
        derived = {v: own for v, own in observed_derived(self.query).items() if v in factors}
        for observed, factor in ((v, own) for v, own in factors.items() if v not in derived):
            (axis,) = self._axes(observed)
            half, place = (0, axis) if axis < slow else (1, axis - slow)
            halves[half] = halves[half] * over_joint(factor[: sizes[axis]], [place], parts[half])
        product = unfused(jnp.outer, *halves).reshape(-1)
        for observed, definition in derived.items():
            holds = Evaluator.over(self.kept, sizes, jnp).holds(definition)
            product = product * jnp.where(holds, factors[observed][1], factors[observed][0])
        return product


@final
class ListedProcess(AbstractProcess):
    """Over a list of states. It holds only padded arrays, so many questions share one kernel."""

    timeline: Timeline
    valid: Bool[Array, ""]
    count: Int[Array, ""] | None
    is_smoothed: Bool[Array, ""] | None
    rows: int = eqx.field(static=True)
    rates: Float[Array, "phase entry"]
    graph: ListedJumps
    start: Vector
    possible: Bool[Array, " joint"]
    """Where `start` is positive, even if it underflows."""
    states: Int[Array, "observed joint"] | None
    real: Bool[Array, " joint"] | None
    """The states that are not padding, if any interval confines the process."""
    movers: Int[Array, " entry"] | None
    """The observed variable that each entry moves, if any is seen to jump."""
    derived: Bool[Array, " observed"] | None
    """With `movers`: which are derived, so that any entry may move them."""
    forcing: tuple[Float[Array, " change"], Int[Array, "change joint"]] | None

    @property
    def size(self) -> int:
        return self.graph.size

    @property
    def table_shape(self) -> tuple[int, int]:
        return self.rows, self.size

    @property
    def smooths(self) -> bool | Bool[Array, ""]:
        return False if self.is_smoothed is None else self.is_smoothed

    def padded_timeline(self) -> tuple[Timeline, Bool[Array, ""], Int[Array, ""] | None]:
        return self.timeline, self.valid, self.count

    def initial(self, *, support: bool = False) -> Vector:
        return self.possible.astype(self.start.dtype) if support else self.start

    def reduce(self, vector: Vector) -> Vector:
        return vector

    def plain_jumps(self, phase: Int[Array, ""]) -> ListedJumps:
        return self.graph.like(self.rates[0 if len(self.rates) == 1 else phase])

    def _allowed(self, segment: Timeline) -> Bool[Array, " joint"] | None:
        if self.real is None or self.states is None:
            return None
        each = lookup(segment.allowed, (jnp.arange(len(self.states))[:, None], self.states))
        return self.real & each.all(0)

    def _force(self, segment: Timeline, vector: Vector, backward: bool) -> Vector:
        if self.forcing is None:
            return vector
        ends = self.forcing[1][segment.phase]
        forced = vector[ends] if backward else jnp.zeros_like(vector).at[ends].add(vector)
        return jnp.where(_is_due(segment, self.forcing[0]), forced, vector)

    def _weights(self, segment: Timeline, weights: Float[Array, " state"]) -> Vector | None:
        if self.states is None:
            return None
        return jnp.where(segment.variable < 0, 1, lookup(weights, self.states[segment.variable]))

    def _seen_jumps(self, segment: Timeline) -> AbstractJumps | None:
        if self.movers is None or self.derived is None:
            return None
        moves = (self.movers == segment.variable) | self.derived[segment.variable]
        return self.jumps(segment).map(lambda rates: rates * (segment.jumps & moves))


def listed_process(
    query: Query, space: Listed, segments: int, *, skips: bool, general: bool
) -> ListedProcess:
    """With `segments` in all. One that `skips` the spare ones has no reverse-mode derivative.

    A `general` one is ready for every kind of evidence, whatever this query has.
    """
    given, query = query.network, to_host(query)
    schedule, evidence = query.schedule, query.evidence
    timeline, valid = timeline_of(query)
    observed, width = timeline.allowed.shape[1:]
    if general:
        observed, width = (
            padded_length(observed, _FEWEST_OBSERVED),
            padded_length(width, _NARROWEST),
        )
    confined = general or bool(evidence.intervals.variables)
    states = np.zeros((observed, space.size), np.int32)
    place = np.full(len(space.structure.variables) + 1, -1, np.int32)
    for number, variable in enumerate(evidence.observed):
        states[number] = space.states_of(variable)
        if variable.name in space.structure.positions:
            place[space.structure.positions[variable.name]] = number
    moves = confined or evidence.transitions.variables
    phases = [space.jumps(net) for net in schedule.networks]
    smoothed = bool(evidence.observed) and not query.filtered
    fields = {
        "timeline": padded(timeline, segments, observed, width),
        "valid": valid,
        "count": np.int32(len(timeline.time)) if skips else None,
        "is_smoothed": np.bool_(smoothed) if smoothed or (general and skips) else None,
        "rows": segments if general else min(padded_length(len(query.times), 1), segments),
        "rates": namespace(phases).stack([jumps.entries for jumps in phases]),
        "graph": phases[0].like(None),
        "start": placed_like(space.initial(query.network), given),
        "possible": space.initial(query.network, support=True) > 0,
        "states": states if observed else None,
        "real": np.arange(space.size) < space.count if confined else None,
        "movers": place[space.movers()] if moves else None,
        "derived": np.isin(np.arange(observed), list(observed_derived(query))) if moves else None,
        "forcing": (
            schedule.changes,
            space.forcing(schedule.forced, all_concrete(schedule.targets)),
        )
        if schedule.forced
        else None,
    }
    return ListedProcess(**fields)
