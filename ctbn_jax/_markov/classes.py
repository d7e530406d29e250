"""Which states lead where. These go by which rates are positive, never by a computed zero."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._numerics.factors import rearranged
from .._numerics.generator import Generator, Jumps
from .._numerics.multiplier import MOST_UNROLLED_STATES
from .._numerics.tables import around, expand, in_joint_order, over_joint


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
    sizes, ends = jumps.sizes, np.cumsum([rates.size for rates in jumps.rates])
    possible = rearranged(lambda all: [*map(in_joint_order, all, jumps.families)], jumps.rates) > 0

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        values = carry[0]
        for family, table in zip(jumps.families, jnp.split(possible, ends[:-1]), strict=True):
            here = around(values, family[-1], sizes)
            moves = expand(table.reshape(-1, here.shape[1]), family, sizes).reshape(*here.shape, -1)
            if here.shape[1] > MOST_UNROLLED_STATES:
                ahead = [jnp.where(moves, here.mT[:, None], here[..., None]).max(-1)]
            else:
                targets = range(here.shape[1])
                ahead = [jnp.where(moves[..., t], here[:, t : t + 1], here) for t in targets]
            values = functools.reduce(jnp.maximum, ahead, here).reshape(-1)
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
        tables.append((table * ~stops[:, None]).reshape(*sizes, -1))
    return Jumps(jumps.sizes, tuple(families), tuple(tables))
