"""Small tables over a few variables, spread over a joint state space and summed back from it.

XLA's GPU compiler tries every tiling of a kernel that sums or transposes, and their number is
exponential in its axes. So a kernel keeps the joint states along one axis, and these functions
view that as at most three: the variables before some neighbouring ones, those, and the rest.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from .arrays import is_traced

_MOST_TRANSPOSED_AXES = 5


def spread(table: np.ndarray, axes: Sequence[int], count: int) -> np.ndarray:
    """On the host: lay a table out to broadcast over `count` axes, with axis `i` at `axes[i]`."""
    shape = [1] * count
    for axis, size in zip(axes, table.shape, strict=True):
        shape[axis] = size
    return table.transpose(*np.argsort(axes)).reshape(shape)


def over_joint(table: Any, axes: Sequence[int], sizes: Sequence[int]) -> Any:
    """A table's value at each joint state, as `[joint, *rest]`. Its axis `i` is for `axes[i]`.

    Axes of the table past those named stay at the end.
    """
    return expand(in_joint_order(table, axes), axes, sizes)


def in_joint_order(table: Any, axes: Sequence[int]) -> Any:
    """The named axes as one, ordered as in the joint state, and computed apart from their use."""
    shape, rest = table.shape[: len(axes)], table.shape[len(axes) :]
    flat = reorder(table.reshape(math.prod(shape), *rest), shape, np.argsort(axes).tolist())
    # A sum or transpose that made the table would bring the search for tilings to the large kernel.
    return lax.optimization_barrier(flat) if is_traced(flat) else flat


def expand(flat: Any, axes: Collection[int], sizes: Sequence[int]) -> Any:
    """The first axis, which is over the joint states of `axes`, widened to those of all."""
    xp, rest = np if isinstance(flat, np.ndarray) else jnp, flat.shape[1:]
    for before, size, after in reversed(_gaps(axes, sizes)):
        view = flat.reshape(before, 1, after, *rest)
        flat = xp.broadcast_to(view, (before, size, after, *rest)).reshape(-1, *rest)
    return flat


def sum_to(joint: Any, axes: Sequence[int], sizes: Sequence[int]) -> Any:
    """The last axis, over all joint states, summed to one for each of `axes`, in that order."""
    front = joint.shape[:-1]
    for before, size, after in _gaps(axes, sizes):
        joint = joint.reshape(*front, before, size, after).sum(-2)
    kept = sorted(axes)
    shape = [sizes[axis] for axis in kept]
    order = [kept.index(axis) for axis in axes]
    flat = reorder(joint.reshape(*front, math.prod(shape)), shape, order, len(front))
    return flat.reshape((*front, *(sizes[axis] for axis in axes)))


def around(joint: Any, axis: int, sizes: Sequence[int]) -> Any:
    """The first axis as three: the variables before this one, its own states, and those after."""
    return joint.reshape(math.prod(sizes[:axis]), sizes[axis], -1, *joint.shape[1:])


def merged(axes: Collection[int], sizes: Sequence[int]) -> list[tuple[int, bool]]:
    """The joint states of each run of neighbours among `axes` or outside them, and which it is."""
    runs = itertools.groupby(range(len(sizes)), lambda axis: axis in axes)
    return [(math.prod(sizes[axis] for axis in run), inside) for inside, run in runs]


def halfway(sizes: Sequence[int]) -> int:
    """How many variables come first, when the joint states are viewed as a near-square matrix."""
    return min(range(len(sizes) + 1), key=lambda n: math.prod(sizes[:n]) + math.prod(sizes[n:]))


def reorder(flat: Any, sizes: Sequence[int], order: Sequence[int], at: int = 0) -> Any:
    """The axis `at`, over joint states, with its variables put in this order, as by `transpose`."""
    steps = itertools.groupby(enumerate(order), lambda pair: pair[1] - pair[0])
    runs = [[axis for _, axis in run] for _, run in steps]
    if len(runs) <= 1:
        return flat
    lengths = [math.prod(sizes[axis] for axis in run) for run in sorted(runs)]
    order = [sorted(runs).index(run) for run in runs]
    if len(runs) > _MOST_TRANSPOSED_AXES and not isinstance(flat, np.ndarray):
        states = jnp.arange(flat.shape[at], dtype=jnp.int32)
        sources = joint_index([lengths[axis] for axis in order], np.argsort(order).tolist(), states)
        return jnp.take(flat, sources, at, mode="clip", unique_indices=True)
    view = flat.reshape(*flat.shape[:at], *lengths, *flat.shape[at + 1 :])
    moved = (*range(at), *(at + axis for axis in order), *range(at + len(runs), view.ndim))
    return view.transpose(moved).reshape(flat.shape)


def unflattened(flat: Any, shapes: Sequence[Sequence[int]]) -> list[Any]:
    """The tables that lie end to end along the last axis."""
    edges = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = zip((flat[..., start:end] for start, end in edges), shapes, strict=True)
    return [part.reshape((*flat.shape[:-1], *shape)) for part, shape in parts]


def joint_strides(sizes: Sequence[int] | np.ndarray) -> Int[np.ndarray, " axis"]:
    """How far the number of the joint state moves when each variable goes up one state."""
    return np.cumprod([1, *sizes[:0:-1]], dtype=np.int32)[::-1]


def joint_index(
    sizes: Sequence[int], axes: Sequence[int], states: Any = None
) -> Int[np.ndarray, " joint"]:
    """For each joint state, the number of the joint state of these axes, in the order given."""
    states = np.arange(math.prod(sizes), dtype=np.int32) if states is None else states
    index, strides = 0 * states, joint_strides(sizes)
    for axis in axes:
        index = index * sizes[axis] + states // strides[axis] % sizes[axis]
    return index


def _gaps(axes: Collection[int], sizes: Sequence[int]) -> list[tuple[int, int, int]]:
    """Each run of variables outside `axes`, longest first, as the view in which to sum it out."""
    lengths = merged(axes, sizes)
    left, views = [length for length, _ in lengths], []
    for place in sorted(range(len(left)), key=lambda place: -lengths[place][0]):
        if not lengths[place][1]:
            views.append((math.prod(left[:place]), left[place], math.prod(left[place + 1 :])))
            left[place] = 1
    return views


def members_by_group(groups: Int[np.ndarray, " member"], count: int) -> Int[np.ndarray, "group n"]:
    """On the host: the members of each group, and then -1."""
    order = np.argsort(groups, kind="stable")
    places = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    table = np.full((count, places.max(initial=0) + 1), -1, np.int32)
    table[groups[order], places] = order
    return table
