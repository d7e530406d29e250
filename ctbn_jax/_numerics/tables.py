"""Small tables over a few variables, spread over a joint state space."""

from collections.abc import Sequence
from typing import Any

import numpy as np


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
