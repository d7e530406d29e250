"""Operations on a short first axis, for arrays whose last axes are independent lanes.

Written out term by term, they fuse with their neighbours into one vectorised loop. As reductions
or gathers, each would be a loop of its own.
"""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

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
