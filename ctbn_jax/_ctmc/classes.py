"""Which states lead where. These go by which rates are positive, never by a computed zero."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.arrays import lookup
from .._jax.loops import batch_max
from .generator import AbstractJumps, Generator


class Classes(NamedTuple):
    """The closed classes: the smallest sets of states that the process cannot leave."""

    labels: Int[Array, " joint"]
    """The last state of a closed class that each state leads to: its own, if it is in one."""
    recurrent: Bool[Array, " joint"]

    @property
    def roots(self) -> Bool[Array, " joint"]:
        """One state of each class."""
        return self.labels == jnp.arange(len(self.labels))


def closed_classes(jumps: AbstractJumps) -> Classes:
    # The last state ahead is the same throughout a closed class, and no later than from outside it.
    def negated(values: Array, _: None) -> tuple[Array, None]:
        return -largest_ahead(jumps, values), None

    states = jnp.arange(jumps.size, dtype=jnp.int32)
    labels = lax.scan(negated, states, length=2)[0]
    return Classes(labels, Generator(jumps).closure(labels == states))


def recurrent_states(jumps: AbstractJumps) -> Bool[Array, " joint"]:
    """Those of `closed_classes`, found by a few products if every state leads to a dead end."""
    jumps = lax.stop_gradient(jumps)
    if jumps.matrix is not None:
        return closed_classes(jumps).recurrent
    ends = jumps.fixed_exit_rates() == 0
    others = ~Generator(jumps).closure(ends, backward=True).all()
    return lax.cond(batch_max(others), lambda: closed_classes(jumps).recurrent, lambda: ends)


def largest_ahead(jumps: AbstractJumps, values: Array) -> Array:
    """For each state, the largest value among the states that it leads to, itself included."""
    jumps = lax.stop_gradient(jumps)

    def look(values: Array, rates: Array, targets: Array) -> Array:
        return jnp.where(rates > 0, jnp.maximum(values, lookup(values, targets)), values)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = carry[0]
        if jumps.matrix is not None:
            values = jnp.where(jumps.matrix > 0, values, values[:, None]).max(1)
        else:
            values = jumps.fold(look, values)
        return values, jnp.any(values > carry[0])

    return lax.while_loop(lambda carry: carry[1], sweep, (values, jnp.array(True)))[0]
