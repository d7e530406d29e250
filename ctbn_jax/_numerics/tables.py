"""Small tables over a few variables, spread over a joint state space."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int


def spread(table: Any, axes: Sequence[int], count: int) -> Any:
    """Lay a table out to broadcast over `count` axes, with its axis `i` at `axes[i]`.

    Axes of the table past those named stay at the end.
    """
    named = len(axes)
    order = [int(axis) for axis in np.argsort(axes)]
    shape = [1] * count
    for axis, size in zip(axes, table.shape, strict=False):
        shape[axis] = size
    return table.transpose(*order, *range(named, table.ndim)).reshape(*shape, *table.shape[named:])


def sum_to(table: Any, axes: Sequence[int], count: int) -> Any:
    """Sum the last `count` axes down to `axes`, in that order. Axes before them are kept."""
    front = table.ndim - count
    summed = table.sum(tuple(front + axis for axis in range(count) if axis not in axes))
    return summed.transpose(*range(front), *(front + sorted(axes).index(axis) for axis in axes))


def joint_strides(sizes: Sequence[int] | np.ndarray) -> Int[np.ndarray, " axis"]:
    """How far the number of the joint state moves when each variable goes up one state."""
    return np.cumprod([1, *sizes[:0:-1]], dtype=np.int32)[::-1]


def joint_index(sizes: Sequence[int], axes: Sequence[int]) -> Int[np.ndarray, " joint"]:
    """For each joint state, the number of the joint state of these axes, in the order given."""
    states, strides = np.arange(math.prod(sizes), dtype=np.int32), joint_strides(sizes)
    index = np.zeros_like(states)
    for axis in axes:
        index = index * sizes[axis] + states // strides[axis] % sizes[axis]
    return index
