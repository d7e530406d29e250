"""A query as flat tables, so that a sampler's code does not grow with the number of variables."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.counting import Counter
from ..._jax.arrays import lookup, without_derivative
from ..._model.circuit import Conditions, RuleNumbers, circuit_of, column
from ..._model.flat import Cells, initial_cells, rate_cells, stored_rates
from ..._model.initial import normalised
from ..._model.stacked import flatten
from ..._model.structure import Structure
from ..query import Query, forced_states, observed_derived, relevant, timeline_of
from .short_axis import total


class Addresses(NamedTuple):
    """Where the cells of the sampled variables lie. A family is a variable, then its parents."""

    offsets: Int[np.ndarray, " variable"]
    families: Int[np.ndarray, "variable member"]
    strides: Int[np.ndarray, "variable member"]

    def locate(self, state: Int[Array, " variable"]) -> Int[Array, " variable"]:
        return total(lookup(state, self.families) * self.strides, -1) + self.offsets

    def family(self, variable: int) -> dict[int, int]:
        """The stride of each member."""
        pairs = zip(self.families[variable].tolist(), self.strides[variable].tolist(), strict=True)
        return {member: stride for member, stride in pairs if stride}


class Scope:
    """The variables that must be sampled for a query. Samplers number them from 0, in order.

    After them come the derived variables that are observed, and then a `spare` number.
    """

    def __init__(self, query: Query) -> None:
        self.structure: Structure = query.network.structure
        structure, derived = self.structure, observed_derived(query)
        self.kept = structure.ancestors(relevant(query) or (0,), initial=True)
        self.places = {structure.names[variable]: place for place, variable in enumerate(self.kept)}
        self.derived = dict(enumerate(derived.values(), len(self.kept)))
        self.spare = len(self.kept) + len(derived)
        names = (query.evidence.observed[place].name for place in derived)
        self.places |= dict(zip(names, self.derived, strict=True))
        self.asked = np.array([self.places[v.name] for v in query.variables], np.int32)
        self.observed = np.array([self.places[v.name] for v in query.evidence.observed], np.int32)
        self.sizes = np.array([structure.sizes[variable] for variable in self.kept], np.int32)
        self.width = max(int(self.sizes.max()), 2 * bool(derived))
        self.state_type = np.dtype(np.int8 if self.width <= 128 else np.int32)
        evidence = query.evidence
        self.has_jumps = bool(evidence.intervals.variables or evidence.transitions.variables)
        self.has_forcing = not set(query.schedule.forced).isdisjoint(self.kept)
        self.cells = rate_cells(structure)
        self.rates = self._addresses(self.cells)
        self.initial = self._addresses(initial_cells(structure))
        self.circuit = circuit_of(structure, self.kept) if structure.rules else None

    def family(self, place: int) -> list[int]:
        """A variable and all that its rates depend on; for a derived one, all that decide it."""
        if place in self.derived:
            members = self.derived[place].members
        elif self.circuit is None:
            return list(self.rates.family(place))
        else:
            members = (self.kept[place], *self.structure.all_parents(self.kept[place]))
        return [self.places[self.structure.names[member]] for member in members]

    def derived_states(self, states: Int[Array, "variable *lane"]) -> Int[Array, "derived *lane"]:
        conditions = Conditions(self.structure, self.kept, list(self.derived.values()))
        return conditions(states).astype(states.dtype)

    def state_of(self, state: Int[Array, " variable"], place: Array) -> Int[Array, ""]:
        """Of a variable that may be derived."""
        return (jnp.append(state, self.derived_states(state)) if self.derived else state)[place]

    def blank_counter(self) -> Counter:
        book = self.structure.rules
        return Counter.empty(self.cells, rules=len(book.rules) if book else 0)

    def _addresses(self, cells: Cells) -> Addresses:
        kept = list(self.kept)
        strides = cells.strides[kept]
        families = np.where(strides > 0, np.searchsorted(kept, cells.families[kept]), 0)
        used = strides.any(0)
        return Addresses(cells.offsets[kept], families[:, used].astype(np.int32), strides[:, used])


class Segments(NamedTuple):
    """A `Timeline` whose variables are the scope's, and whose states are padded to its width."""

    time: Float[Array, "*segment"]
    duration: Float[Array, "*segment"]
    phase: Int[Array, "*segment"]
    allowed: Bool[Array, "*segment observed+1 state"]
    variable: Int[Array, "*segment"]
    before: Float[Array, "*segment state"]
    jumps: Bool[Array, "*segment"]
    after: Float[Array, "*segment state"]
    observation: Int[Array, "*segment"]
    query: Int[Array, "*segment"]
    forced: Int[Array, "*segment variable"] | None
    """The state that the instant puts each variable in, or -1. None if no segment does that."""

    def after_forcing(self, state: Int[Array, "*lane variable"]) -> Int[Array, "*lane variable"]:
        return state if self.forced is None else jnp.where(self.forced < 0, state, self.forced)

    @property
    def forces(self) -> Bool[Array, "*segment"]:
        return jnp.zeros_like(self.jumps) if self.forced is None else (self.forced >= 0).any(-1)


class Problem(NamedTuple):
    """Every state axis is padded to the scope's width."""

    rates: Float[Array, "phase cell state"]
    exit_rates: Float[Array, "phase cell"]
    initial: Float[Array, " initial_cell"]
    segments: Segments
    valid: Bool[Array, ""]
    horizon: Float[Array, ""]
    """The last query time. Statistics are counted up to it, though the evidence may go on."""
    rules: RuleNumbers | None
    """Of a wide network. They add to `rates`, which are then only those of the stored tables."""

    def rates_at(
        self, scope: Scope, phase: Int[Array, "*#lane"], states: Int[Array, "variable *lane"]
    ) -> Float[Array, "variable state *lane"]:
        """`phase` is one number, or has as many axes as the lanes."""
        lanes, addresses = states.ndim - 1, scope.rates
        if not lanes:
            rates = lookup(self.rates[phase], addresses.locate(states))
        else:
            strides = addresses.strides.reshape(*addresses.strides.shape, *[1] * lanes)
            cells = total(lookup(states, addresses.families) * strides, 1)
            cells += column(addresses.offsets, states)
            rates = jnp.moveaxis(lookup(self.rates, (phase, cells)), -1, 1)
        if scope.circuit is None or self.rules is None:
            return rates
        numbers = jax.tree.map(lambda x: jnp.moveaxis(x[phase], -1, 0), self.rules)
        reading = scope.circuit.read(states)
        more = scope.circuit.rule_rates(numbers, reading)
        return jnp.where(reading.moving, rates, 0) + scope.circuit.by_jump(more, *rates.shape[:2])


def flat_problem(query: Query, scope: Scope) -> Problem:
    query = without_derivative(
        query,
        "a sampled result has no derivative; use Exact(), or jax.lax.stop_gradient on the input",
    )

    def pad(table: Array, fill: Any = 0) -> Array:
        table = table[..., : scope.width]
        padding = [(0, 0)] * (table.ndim - 1) + [(0, scope.width - table.shape[-1])]
        return jnp.pad(table, padding, constant_values=fill)

    phases = map(stored_rates, query.schedule.networks)
    rates = jnp.stack([scope.cells.by_cell(own, scope.width) for own in phases])
    timeline, valid = timeline_of(query)
    about = timeline.variable[:, None] >= 0
    segments = Segments(
        timeline.time,
        jnp.where(valid, timeline.duration, 0),
        timeline.phase,
        pad(jnp.pad(timeline.allowed, [(0, 0), (0, 1), (0, 0)], constant_values=True), True),
        jnp.asarray(np.append(scope.observed, [-1]), jnp.int32)[timeline.variable],
        jnp.where(about, pad(timeline.before), 1),
        timeline.jumps,
        jnp.where(about, pad(timeline.after), 1),
        timeline.observation,
        timeline.query,
        forced_states(query, timeline)[:, np.array(scope.kept)] if scope.has_forcing else None,
    )
    if scope.has_forcing and scope.has_jumps:
        segments = _jumps_before_forcing(segments)
    rates = jnp.where(valid, rates, 0)
    initial = flatten([normalised(stack) for stack in query.network.initial_stacks])
    rules = None
    if scope.circuit is not None:
        numbers = map(scope.circuit.numbers_of, query.schedule.networks)
        rules = jax.tree.map(lambda *own: jnp.where(valid, jnp.stack(own), 0), *numbers)
    return Problem(rates, rates.sum(-1), initial, segments, valid, query.times.max(), rules)


def _jumps_before_forcing(segments: Segments) -> Segments:
    """Tracks order jumps by time alone, so one observed at a forcing is put a rounding earlier."""

    def ahead(marked: Bool[Array, " segment"]) -> Bool[Array, " segment"]:
        """Whether this segment, or a later one of its instant, is marked."""
        return lax.cummin(jnp.where(marked, segments.time, jnp.inf), reverse=True) == segments.time

    early = ahead(segments.jumps & ahead(segments.forces))
    return segments._replace(time=jnp.where(early, jnp.nextafter(segments.time, 0), segments.time))


def allowed_rows(scope: Scope) -> Int[np.ndarray, " variable+1"]:
    """The row of `segments.allowed` for each variable, and for a spare one. The last allows all."""
    places = np.full(scope.spare + 1, len(scope.observed), np.int32)
    places[scope.observed] = np.arange(len(scope.observed))
    return places


def derived_allowed(
    scope: Scope, allowed: Bool[Array, "observed+1 state"], state: Int[Array, " variable"]
) -> Bool[Array, ""]:
    """Whether the intervals in force allow the derived variables' states."""
    return allowed[allowed_rows(scope)[list(scope.derived)], scope.derived_states(state)].all()


def ends_of(scope: Scope, state: Int[Array, " variable"]) -> Int[Array, "variable state variable"]:
    """Where each jump leads."""
    targets = np.minimum(np.arange(scope.width), scope.sizes[:, None] - 1).astype(np.int32)
    return jnp.where(np.eye(len(state), dtype=bool)[:, None], targets[..., None], state)


def seen_moves(scope: Scope, segment: Segments, state: Array) -> Bool[Array, "variable state"]:
    """The jumps that would be seen as the segment's, whose variable may be derived."""
    find = functools.partial(scope.state_of, place=jnp.maximum(segment.variable, 0))
    seen = jax.vmap(jax.vmap(find))(ends_of(scope, state))
    return (seen != find(state)) & (segment.after[seen] > 0)


def until(problem: Problem, last: Int[Array, ""]) -> Problem:
    """The problem that ends with the segment `last`. Later segments take no time and do nothing."""
    numbers = jnp.arange(len(problem.segments.time))
    segments = jax.tree.map(lambda column: column[jnp.minimum(numbers, last)], problem.segments)
    late = numbers > last
    return problem._replace(
        segments=segments._replace(
            duration=jnp.where(late, 0, segments.duration),
            variable=jnp.where(late, -1, segments.variable),
            jumps=segments.jumps & ~late,
            query=jnp.where(late, -1, segments.query),
            forced=None
            if segments.forced is None
            else jnp.where(late[:, None], -1, segments.forced),
        )
    )
