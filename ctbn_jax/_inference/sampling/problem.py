"""A query as flat tables, so that a sampler's code does not grow with the number of variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import lookup, without_derivative
from ..._model.flat import Cells, flat_rates, initial_cells, rate_cells
from ..._model.initial import normalised
from ..._model.stacked import flatten
from ..._model.structure import Structure, reachable
from ..query import Query, forced_states, relevant, timeline_of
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
    """The variables that must be sampled for a query. Samplers number them from 0, in order."""

    def __init__(self, query: Query) -> None:
        self.structure: Structure = query.network.structure
        structure = self.structure
        links = [a + b for a, b in zip(structure.parents, structure.initial_parents, strict=True)]
        self.kept = reachable(links, relevant(query) or (0,))
        self.places = {structure.names[variable]: place for place, variable in enumerate(self.kept)}
        self.asked = np.array([self.places[v.name] for v in query.variables], np.int32)
        self.observed = np.array([self.places[v.name] for v in query.evidence.observed], np.int32)
        self.sizes = np.array([structure.sizes[variable] for variable in self.kept], np.int32)
        self.width = int(self.sizes.max())
        self.state_type = np.dtype(np.int8 if self.width <= 128 else np.int32)
        evidence = query.evidence
        self.has_jumps = bool(evidence.intervals.variables or evidence.transitions.variables)
        self.has_forcing = not set(query.schedule.forced).isdisjoint(self.kept)
        self.cells = rate_cells(structure)
        self.rates = self._addresses(self.cells)
        self.initial = self._addresses(initial_cells(structure))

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


def flat_problem(query: Query, scope: Scope) -> Problem:
    query = without_derivative(
        query,
        "a sampled result has no derivative; use Exact(), or jax.lax.stop_gradient on the input",
    )

    def pad(table: Array, fill: Any = 0) -> Array:
        table = table[..., : scope.width]
        padding = [(0, 0)] * (table.ndim - 1) + [(0, scope.width - table.shape[-1])]
        return jnp.pad(table, padding, constant_values=fill)

    phases = map(flat_rates, query.schedule.networks)
    rates = jnp.stack([scope.cells.by_cell(own, scope.width) for own in phases])
    timeline, valid = timeline_of(query)
    about = timeline.variable[:, None] >= 0
    segments = Segments(
        timeline.time,
        jnp.where(valid, timeline.duration, 0),
        timeline.phase,
        pad(jnp.pad(timeline.allowed, [(0, 0), (0, 1), (0, 0)], constant_values=True), True),
        jnp.asarray(np.append(scope.observed, -1), jnp.int32)[timeline.variable],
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
    return Problem(rates, rates.sum(-1), initial, segments, valid, query.times.max())


def _jumps_before_forcing(segments: Segments) -> Segments:
    """Tracks order jumps by time alone, so one observed at a forcing is put a rounding earlier."""

    def ahead(marked: Bool[Array, " segment"]) -> Bool[Array, " segment"]:
        """Whether this segment, or a later one of its instant, is marked."""
        return lax.cummin(jnp.where(marked, segments.time, jnp.inf), reverse=True) == segments.time

    early = ahead(segments.jumps & ahead(segments.forces))
    return segments._replace(time=jnp.where(early, jnp.nextafter(segments.time, 0), segments.time))


def allowed_rows(scope: Scope) -> Int[np.ndarray, " variable+1"]:
    """The row of `segments.allowed` for each variable, and for a spare one. The last allows all."""
    places = np.full(len(scope.kept) + 1, len(scope.observed), np.int32)
    places[scope.observed] = np.arange(len(scope.observed))
    return places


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
