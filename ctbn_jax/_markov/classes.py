"""Which states lead where. These go by which rates are positive, never by a computed zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._numerics.generator import Generator, Jumps
from .._numerics.tables import spread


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
    count, values = len(jumps.sizes), values.reshape(jumps.sizes)
    moves = [
        (family[-1], spread(rates > 0, family, count))
        for family, rates in zip(jumps.families, jumps.rates, strict=True)
    ]

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = carry[0]
        for axis, possible in moves:
            ahead = jnp.swapaxes(values[..., None], axis, -1)
            values = jnp.where(possible, jnp.maximum(ahead, values[..., None]), values[..., None])
            values = values.max(-1)
        return values, jnp.any(values > carry[0])

    return lax.while_loop(lambda carry: carry[1], sweep, (values, jnp.array(True)))[0].reshape(-1)


def stopped(jumps: Jumps, where: Bool[Array, "*sizes"]) -> Jumps:
    """The process that stops in some states. `where` has one axis, or length 1, per variable."""
    count = len(jumps.sizes)
    deciding = {axis for axis in range(count) if where.shape[axis] > 1}
    families, tables = [], []
    for family, rates in zip(jumps.families, jumps.rates, strict=True):
        wider = (*sorted({*family[:-1], *deciding} - {family[-1]}), family[-1])
        table = spread(rates, family, count) * ~where[..., None]
        table = table.transpose(
            *(axis for axis in range(count) if axis not in wider), *wider, count
        )
        families.append(wider)
        tables.append(table.reshape(*(jumps.sizes[axis] for axis in wider), -1))
    return Jumps(jumps.sizes, tuple(families), tuple(tables))
