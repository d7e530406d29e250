"""Many small tables at once over a joint state space, in a few kernels however many they are.

A GPU compiles each kernel for a tenth of a second, and the gradient of one table's broadcast is
two or three. So the tables are laid out by one gather, and the joint states are viewed as a matrix
over two halves of the variables, in which a table has a low rank.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arrays import matmul
from .tables import expand, halfway, in_joint_order, joint_index, over_joint, sum_to, unflattened

_MOST_GATHERED = 2**14  # entries of all the tables, since their places are a kernel's constants
_HIGHEST_RANK = 32

Sizes = Sequence[int]


class Factor(NamedTuple):
    axes: Sequence[int]
    table: Float[Any, "*axes"]


def rearranged(
    function: Callable[[Sequence[Any]], Sequence[Any]], tables: Sequence[Array]
) -> Float[Array, " entry"]:
    """The results of a function that only moves and copies entries, laid end to end."""
    count = sum(table.size for table in tables)
    if count > _MOST_GATHERED:
        return lax.optimization_barrier(jnp.concatenate([x.ravel() for x in function(tables)]))
    moved = function(unflattened(np.arange(count, dtype=np.int32), [t.shape for t in tables]))
    flat = jnp.concatenate([table.ravel() for table in tables])
    places = np.concatenate([x.ravel() for x in moved])
    entries = flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.optimization_barrier(entries)


def joint_sum(factors: Sequence[Factor], sizes: Sizes) -> Float[Array, " joint"]:
    first, second, both = _by_half(factors, sizes)
    total = first.sum(0)[:, None] + second.sum(0)
    if narrow := [factor for factor in both if _is_narrow(factor.axes, sizes)]:
        left, right = (x.reshape(-1, x.shape[-1]) for x in _low_rank(narrow, sizes))
        total = total + matmul(left.T, right)
    wide = (factor for factor in both if not _is_narrow(factor.axes, sizes))
    return sum((over_joint(table, axes, sizes) for axes, table in wide), total.reshape(-1))


def joint_product(factors: Sequence[Factor], sizes: Sizes) -> Float[Array, " joint"]:
    first, second, both = _by_half(factors, sizes)
    halves = lax.optimization_barrier((first.prod(0), second.prod(0)))
    tables = (over_joint(table, axes, sizes) for axes, table in both)
    return math.prod(tables, start=jnp.outer(*halves).reshape(-1))


def marginals(
    joint: Float[Array, " joint"], families: Sequence[Sequence[int]], sizes: Sizes
) -> list[Array]:
    """`sum_to` each family."""

    def total(tables: list[Array]) -> Array:
        return joint_sum([*map(Factor, families, tables)], sizes)

    return _transposed(total, families, sizes, joint)


def each_marginal(
    joints: Sequence[Float[Array, " joint"]], families: Sequence[Sequence[int]], sizes: Sizes
) -> list[Array]:
    """`sum_to` each family, from a vector of its own."""
    if not all(_is_narrow(family, sizes) for family in families):
        return [sum_to(*pair, sizes) for pair in zip(joints, families, strict=True)]

    def each(tables: list[Array]) -> Array:
        left, right = _low_rank([*map(Factor, families, tables)], sizes)
        return matmul(left.mT, right).reshape(len(tables), -1)

    return _transposed(each, families, sizes, jnp.stack(joints))


def _transposed(
    function: Callable[..., Array], families: Sequence[Sequence[int]], sizes: Sizes, result: Array
) -> list[Array]:
    zeros = [jnp.zeros([sizes[axis] for axis in family], result.dtype) for family in families]
    return jax.vjp(function, zeros)[1](result)[0]


def _rank(axes: Sequence[int], sizes: Sizes) -> int:
    middle = halfway(sizes)
    return math.prod(sizes[axis] for axis in axes if axis < middle)


def _is_narrow(axes: Sequence[int], sizes: Sizes) -> bool:
    return _rank(axes, sizes) <= _HIGHEST_RANK


def _by_half(
    factors: Sequence[Factor], sizes: Sizes
) -> tuple[Float[Array, "factor first"], Float[Array, "factor second"], list[Factor]]:
    """The factors within each half, over its joint states; and those that span both."""
    middle, groups = halfway(sizes), ([], [], [])
    for factor in factors:
        early = [axis < middle for axis in factor.axes]
        groups[0 if all(early) else 2 if any(early) else 1].append(factor)

    def stacked(group: list[Factor], start: int, own: Sizes) -> Array:
        def each(tables: Sequence[Any]) -> list[Any]:
            pairs = zip(tables, group, strict=True)
            return [over_joint(t, [axis - start for axis in f.axes], own) for t, f in pairs]

        flat = rearranged(each, [factor.table for factor in group]) if group else jnp.zeros(0)
        return flat.reshape(len(group), math.prod(own))

    first, second, both = groups
    return stacked(first, 0, sizes[:middle]), stacked(second, middle, sizes[middle:]), both


def _low_rank(
    factors: Sequence[Factor], sizes: Sizes
) -> tuple[Float[Array, "factor rank first"], Float[Array, "factor rank second"]]:
    """For each setting of a factor's axes in the first half: where it holds, and the values."""
    middle, rank = halfway(sizes), max(_rank(factor.axes, sizes) for factor in factors)
    early = [sorted(axis for axis in factor.axes if axis < middle) for factor in factors]
    settings = np.stack([joint_index(sizes[:middle], axes) for axes in early])

    def values(tables: Sequence[Any]) -> list[Any]:
        found = []
        for table, (axes, _) in zip(tables, factors, strict=True):
            count, late = _rank(axes, sizes), [axis - middle for axis in axes if axis >= middle]
            rows = in_joint_order(table, axes).reshape(count, -1)[np.arange(rank) % count]
            found.append(expand(rows.T, late, sizes[middle:]).T)
        return found

    right = rearranged(values, [factor.table for factor in factors])
    # The barrier keeps the compiler from working out a large constant.
    left = lax.optimization_barrier(jnp.asarray(settings))[:, None] == np.arange(rank)[:, None]
    return left.astype(right.dtype), right.reshape(len(factors), rank, -1)
