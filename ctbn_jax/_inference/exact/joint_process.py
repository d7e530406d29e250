"""The joint process of the variables that a query depends on, and what evidence does to it."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._ctmc.generator import Generator, Jumps, Vector
from ..._ctmc.matvec import Rows
from ..._data.timeline import Timeline
from ..._jax.arrays import divide
from ..._jax.backend import unfused
from ..._jax.tables import around, over_joint, sum_to
from ..._model.initial_joint import initial_joint
from ..._model.operator import joint_jumps
from ..._model.schedule import network_in_phase
from ..query import Query, relevant


class JointProcess(eqx.Module):
    """Its methods take one slot of a timeline.

    `killing` adds a rate of dying in each joint state of the relevant variables. The derivative
    of the log-evidence in it is minus the expected time in that state.
    """

    query: Query
    killing: Vector | None = None

    @property
    def kept(self) -> tuple[int, ...]:
        return relevant(self.query)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.query.network.structure.sizes[variable] for variable in self.kept)

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    def initial(self, *, support: bool = False) -> Vector:
        return initial_joint(self.query.network, self.kept, support=support)

    def jumps(self, slot: Timeline) -> Jumps:
        return joint_jumps(network_in_phase(self.query.schedule, slot.phase), self.kept)

    def generator(self, slot: Timeline) -> Generator:
        confined = sorted(set(self.query.evidence.intervals.variables))
        inside = self._product({v: slot.allowed[v] for v in confined}) if confined else None
        return Generator(self.jumps(slot), self.killing, inside)

    def is_closed(self, slot: Timeline) -> Bool[Array, ""]:
        """Whether no probability can be lost over the slot's duration."""
        return jnp.all(slot.allowed) & (self.killing is None)

    def observe(
        self, slot: Timeline, vector: Vector, *, backward: bool = False, support: bool = False
    ) -> tuple[Vector, Float[Array, ""]]:
        """Apply the slot's instant, scaled never to add mass; and the log of that scale.

        With `support`, every positive weight and rate counts as 1.
        """
        evidence, vector = self.query.evidence, self._force(slot, vector, backward)
        if not evidence.observed:
            return vector, jnp.zeros(())
        largest = lax.stop_gradient(slot.after.max())
        after = self._weights(
            slot, jnp.sign(slot.after) if support else divide(slot.after, largest)
        )
        movers = {
            self._axis(v) for v in evidence.intervals.variables + evidence.transitions.variables
        }
        if not movers:
            return vector * after, jnp.log(largest)

        everyone = self.jumps(slot)
        axes = jnp.array([self._axis(v) for v in range(len(evidence.observed))])
        jumps = Jumps(
            self.sizes,
            tuple(everyone.families[axis] for axis in sorted(movers)),
            tuple(
                everyone.rates[axis] * (slot.jumps & (axes[slot.variable] == axis))
                for axis in sorted(movers)
            ),
        )
        fastest = lax.stop_gradient(jnp.stack([rates.sum(-1).max() for rates in jumps.rates]).max())
        jumps = jumps.map(jnp.sign if support else lambda rates: divide(rates, fastest))
        before = self._weights(slot, slot.before)
        first, last = (after, before) if backward else (before, after)
        multiply = (jumps.transpose() if backward else jumps).matvec()
        vector = last * jnp.where(slot.jumps, multiply(first * vector), first * vector)
        return vector, jnp.log(largest) + jnp.log(jnp.where(slot.jumps, fastest, 1))

    def reduce(self, vector: Vector) -> Float[Array, " asked"]:
        """Sum out all but the variables that may be asked about."""
        positions = self.query.network.structure.positions
        axes = [self.kept.index(positions[variable.name]) for variable in self.query.variables]
        return sum_to(vector, axes, self.sizes).reshape(-1)

    def _force(self, slot: Timeline, vector: Vector, backward: bool) -> Vector:
        """At a change of the schedule, put variables in their states."""
        schedule = self.query.schedule
        for variable, targets in zip(
            schedule.forced, lax.stop_gradient(schedule.targets), strict=True
        ):
            if variable not in self.kept:
                continue
            is_change = (slot.variable < 0) & (slot.query < 0) & (slot.phase >= 0)
            # A change after the last event has a slot at that event, but has not happened.
            due = (
                is_change
                & (schedule.changes[slot.phase] <= slot.time)
                & (targets[slot.phase].sum() > 0)
            )
            table = around(vector, self.kept.index(variable), self.sizes)
            target = targets[slot.phase][:, None]
            forced = (
                (table * target).sum(1, keepdims=True)
                if backward
                else table.sum(1, keepdims=True) * target
            )
            vector = jnp.where(due, forced, table).reshape(-1)
        return vector

    def _axis(self, observed: int) -> int:
        name = self.query.evidence.observed[observed].name
        return self.kept.index(self.query.network.structure.positions[name])

    def _weights(self, slot: Timeline, weights: Float[Array, " state"]) -> Vector:
        count = len(self.query.evidence.observed)
        return self._product({v: jnp.where(slot.variable == v, weights, 1) for v in range(count)})

    def _product(self, factors: dict[int, Array]) -> Array:
        """Factors on the observed variables, multiplied out over the joint states."""
        sizes, slow = self.sizes, Rows(self.sizes).slow
        # An outer product of two halves vectorises, and one with an axis for each would not.
        parts = sizes[:slow], sizes[slow:]
        halves = [jnp.ones(math.prod(part), bool) for part in parts]
        for observed, factor in factors.items():
            axis = self._axis(observed)
            half, place = (0, axis) if axis < slow else (1, axis - slow)
            halves[half] = halves[half] * over_joint(factor[: sizes[axis]], [place], parts[half])
        return unfused(jnp.outer, *halves).reshape(-1)
