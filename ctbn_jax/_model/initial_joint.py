"""The initial distribution of some variables, with the others summed out one at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.arrays import float_type
from .._numerics.memory import format_count, require_memory
from .._numerics.tables import spread
from .initial import normalised
from .network import Network
from .structure import reachable


class _Factor(NamedTuple):
    scope: tuple[int, ...]
    table: Float[Array, "*scope"]


def initial_joint(
    net: Network, kept: Sequence[int], *, support: bool = False
) -> Float[Array, "*kept"]:
    """P(kept variables at time 0), with one axis for each, in the order given.

    With `support`, it is 1 where that probability is positive and 0 elsewhere, found without
    the products that could underflow.
    """
    structure = net.structure
    needed = reachable(structure.initial_parents, kept)
    factors = []
    for index in needed:
        table = normalised(structure.initial_layout.take(net.initial_stacks, index))
        scope = (*structure.initial_parents[index], index)
        factors.append(_Factor(scope, jnp.sign(table) if support else table))

    def neighbours(variable: int) -> list[int]:
        return sorted({v for factor in factors if variable in factor.scope for v in factor.scope})

    def size(scope: Sequence[int]) -> int:
        return math.prod(structure.sizes[variable] for variable in scope)

    def product(parts: Sequence[_Factor], scope: Sequence[int]) -> Float[Array, "*scope"]:
        what = f"an initial distribution over {format_count(size(scope))} states"
        require_memory(2 * size(scope) * float_type().itemsize, what)
        table = jnp.ones([1] * len(scope))
        for part in parts:
            table = table * spread(part.table, [scope.index(v) for v in part.scope], len(scope))
        return table

    costs = {variable: size(neighbours(variable)) for variable in needed if variable not in kept}
    while costs:
        variable = min(costs, key=costs.__getitem__)
        del costs[variable]
        scope = neighbours(variable)
        table = product([f for f in factors if variable in f.scope], scope).sum(
            scope.index(variable)
        )
        rest = tuple(v for v in scope if v != variable)
        factors = [f for f in factors if variable not in f.scope]
        factors.append(_Factor(rest, jnp.sign(table) if support else table))
        costs.update({v: size(neighbours(v)) for v in rest if v in costs})
    return product(factors, list(kept))
