"""A query as flat tables, so that a sampler's code does not grow with the number of variables."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._data.timeline import Timeline
from ..._jax.arrays import lookup, without_derivative
from ..._model.cim import off_diagonal
from ..._model.flat import Cells, initial_cells, rate_cells
from ..._model.initial import normalised
from ..._model.stacked import flatten
from ..._model.structure import Structure, reachable
from ..query import Query, relevant, timeline_of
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
        self.rates = self._addresses(rate_cells(structure))
        self.initial = self._addresses(initial_cells(structure))

    def _addresses(self, cells: Cells) -> Addresses:
        kept = list(self.kept)
        strides = cells.strides[kept]
        families = np.where(strides > 0, np.searchsorted(kept, cells.families[kept]), 0)
        used = strides.any(0)
        return Addresses(cells.offsets[kept], families[:, used].astype(np.int32), strides[:, used])


class Problem(NamedTuple):
    """Every state axis is padded to the scope's width, and the slots' variables are the scope's."""

    rates: Float[Array, "phase cell state"]
    leaving: Float[Array, "phase cell"]
    initial: Float[Array, " initial_cell"]
    slots: Timeline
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

    rates = jnp.stack(
        [
            jnp.concatenate(
                [pad(off_diagonal(stack).reshape(-1, stack.shape[-1])) for stack in net.rate_stacks]
            )
            for net in query.schedule.networks
        ]
    )
    slots, valid = timeline_of(query)
    about = slots.variable[:, None] >= 0
    slots = eqx.tree_at(
        lambda slots: (slots.duration, slots.variable, slots.allowed, slots.before, slots.after),
        slots,
        (
            jnp.where(valid, slots.duration, 0),
            jnp.asarray(np.append(scope.observed, -1), jnp.int32)[slots.variable],
            pad(jnp.pad(slots.allowed, [(0, 0), (0, 1), (0, 0)], constant_values=True), True),
            jnp.where(about, pad(slots.before), 1),
            jnp.where(about, pad(slots.after), 1),
        ),
    )
    rates = jnp.where(valid, rates, 0)
    initial = flatten([normalised(stack) for stack in query.network.initial_stacks])
    return Problem(rates, rates.sum(-1), initial, slots, valid, query.times.max())


def allowed_rows(scope: Scope) -> Int[np.ndarray, " variable+1"]:
    """The row of `slots.allowed` for each variable, and for a spare one. The last allows all."""
    places = np.full(len(scope.kept) + 1, len(scope.observed), np.int32)
    places[scope.observed] = np.arange(len(scope.observed))
    return places


def until(problem: Problem, last: Int[Array, ""]) -> Problem:
    """The problem that ends with the slot `last`. Later slots take no time and do nothing."""
    numbers = jnp.arange(len(problem.slots.time))
    slots = jax.tree.map(lambda column: column[jnp.minimum(numbers, last)], problem.slots)
    late = numbers > last
    return problem._replace(
        slots=eqx.tree_at(
            lambda slots: (slots.duration, slots.variable, slots.jumps, slots.query),
            slots,
            (
                jnp.where(late, 0, slots.duration),
                jnp.where(late, -1, slots.variable),
                slots.jumps & ~late,
                jnp.where(late, -1, slots.query),
            ),
        )
    )
