"""A loop over the ways to leave a joint state, for work that is done only a few times.

It is slower than a multiplier, but it compiles once for any number of variables, and JAX can
transpose it. A move takes one variable a fixed number of states on, round a circle.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._jax.arrays import lookup
from .._jax.tables import halfway, joint_index, joint_strides
from .matvec import Family, Vector

Carry = TypeVar("Carry")


def fold_moves(
    step: Callable[[Carry, Vector, Int[Array, " joint"]], Carry],
    start: Carry,
    sizes: tuple[int, ...],
    families: tuple[Family, ...],
    entries: Array,
) -> Carry:
    """`step(carry, rates, targets)` for each move: its rate in each state, and where it leads."""
    middle, moves, offset = halfway(sizes), [], 0
    strides, parts = joint_strides(sizes), (sizes[:middle], sizes[middle:])

    def by_half(terms: Mapping[int, np.ndarray]) -> list[np.ndarray]:
        """A sum with a term for each of some variables, over the states of each half."""
        halves = [np.zeros(math.prod(part), np.int32) for part in parts]
        for axis, term in terms.items():
            late = int(axis >= middle)
            halves[late] += term[joint_index(parts[late], [axis - late * middle])]
        return halves

    for family in families:
        own, shape = family[-1], [sizes[axis] for axis in (*family, family[-1])]
        steps = zip(family, joint_strides(shape)[:-1], strict=True)
        rows = {axis: np.arange(sizes[axis]) * stride for axis, stride in steps}
        for shift in range(1, sizes[own]):
            targets = np.roll(states := np.arange(sizes[own]), -shift)
            first, second = by_half(rows | {own: rows[own] + targets})
            # Looking rates up in two steps keeps each sum in their gradient short, and so accurate.
            settings = np.unique(first + offset, return_inverse=True)
            moves.append((*settings, second, *by_half({own: (targets - states) * strides[own]})))
        offset += math.prod(shape)
    if not moves:
        return start
    most = max(len(move[0]) for move in moves)
    moves = [(np.resize(move[0], most), *move[1:]) for move in moves]

    @jax.checkpoint
    def visit(carry: Carry, move: Any) -> tuple[Carry, None]:
        first, setting, second, first_shift, second_shift = move
        rates = lookup(lookup(entries, first[:, None] + second), setting).reshape(-1)
        targets = lax.iota(np.int32, math.prod(sizes)) + (
            first_shift[:, None] + second_shift
        ).reshape(-1)
        return step(carry, rates, targets), None

    columns = [np.array(column, np.int32) for column in zip(*moves, strict=True)]
    return lax.scan(visit, start, columns)[0]
