"""Which states lead where. These go by which rates are positive, never by a computed zero."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.arrays import lookup
from .._jax.tables import over_joint
from .generator import Generator, Jumps
from .moves import fold_moves


class Classes(NamedTuple):
    """The closed classes: the smallest sets of states that the process cannot leave."""

    labels: Int[Array, " joint"]
    """The last state of a closed class that each state leads to: its own, if it is in one."""
    recurrent: Bool[Array, " joint"]

    @property
    def roots(self) -> Bool[Array, " joint"]:
        """One state of each class."""
        return self.labels == jnp.arange(len(self.labels))


def closed_classes(jumps: Jumps) -> Classes:
    # The last state ahead is the same throughout a closed class, and no later than from outside it.
    def negated(values: Array, _: None) -> tuple[Array, None]:
        return -largest_ahead(jumps, values), None

    states = jnp.arange(jumps.size, dtype=jnp.int32)
    labels = lax.scan(negated, states, length=2)[0]
    return Classes(labels, Generator(jumps).closure(labels == states))


def largest_ahead(jumps: Jumps, values: Array) -> Array:
    """For each state, the largest value among the states that it leads to, itself included."""
    jumps = lax.stop_gradient(jumps)

    def look(values: Array, rates: Array, targets: Array) -> Array:
        return jnp.where(rates > 0, jnp.maximum(values, lookup(values, targets)), values)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = carry[0]
        if len(jumps.sizes) == 1:
            values = jnp.where(jumps.rates[0] > 0, values, values[:, None]).max(1)
        else:
            values = fold_moves(look, values, jumps)
        return values, jnp.any(values > carry[0])

    return lax.while_loop(lambda carry: carry[1], sweep, (values, jnp.array(True)))[0]


def stopped(jumps: Jumps, where: Bool[Array, "*deciding"], deciding: Sequence[int]) -> Jumps:
    """The process that stops in some states of the `deciding` variables."""
    families, tables = [], []
    for family, rates in zip(jumps.families, jumps.rates, strict=True):
        wider = (*sorted({*family[:-1], *deciding} - {family[-1]}), family[-1])
        sizes = [jumps.sizes[axis] for axis in wider]
        table, stops = (
            over_joint(part, [wider.index(axis) for axis in axes], sizes)
            for part, axes in ((rates, family), (where, deciding))
        )
        families.append(wider)
        tables.append(jnp.where(stops[:, None], 0, table).reshape(*sizes, -1))
    return Jumps(jumps.sizes, tuple(families), tuple(tables))
