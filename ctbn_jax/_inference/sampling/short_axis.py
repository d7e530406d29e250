"""Operations on a short first axis, for arrays whose last axes are independent lanes.

Written out term by term, they fuse with their neighbours into one vectorised loop. As reductions
or gathers, each would be a loop of its own.
"""

import functools
import itertools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .random import pick

_MOST_UNROLLED = 8


def total(values: Any, axis: int = 0) -> Array:
    values = jnp.moveaxis(values, axis, 0)
    if 0 < len(values) <= _MOST_UNROLLED:
        return functools.reduce(operator.add, values)
    return values.sum(0, values.dtype)


def largest(values: Array) -> Array:
    return functools.reduce(jnp.maximum, values) if len(values) <= _MOST_UNROLLED else values.max(0)


def positions(values: Array) -> Int[np.ndarray, "option ..."]:
    return np.arange(len(values), dtype=np.int32).reshape(-1, *[1] * (values.ndim - 1))


def take(values: Any, position: Int[Any, "*lane"]) -> Array:
    """Each lane's own row, or 0 where there is no such row."""
    return total(jnp.where(positions(values) == position, values, 0))


def choose(weights: Float[Array, "option *lane"], luck: Array) -> Int[Array, "*lane"]:
    """A position in proportion to its weight, for `luck` in (0, 1]. A weight of 0 is not taken."""
    if len(weights) > _MOST_UNROLLED:
        return pick(jnp.moveaxis(weights, 0, -1), luck[..., None])
    passed = list(itertools.accumulate(weights))
    choice = jnp.zeros(weights.shape[1:], jnp.int32)
    for position in range(1, len(weights)):
        reached = (luck * passed[-1] > passed[position - 1]) & (weights[position] > 0)
        choice = jnp.where(reached, position, choice)
    return choice
