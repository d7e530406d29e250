"""The initial distribution of some variables, with the others summed out one at a time."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import float_type, is_traced
from .._jax.factors import Factor, joint_product
from .._jax.memory import format_count, require_memory
from .._jax.strictness import lenient
from .._jax.tables import sum_to
from .initial import normalised
from .network import Network
from .structure import reachable


@lenient
def initial_joint(
    net: Network, kept: Sequence[int], *, support: bool = False
) -> Float[Array, " joint"]:
    """P(kept variables at time 0), over their joint states, in the order given.

    With `support`, it is 1 where that probability is positive and 0 elsewhere, found without
    the products that could underflow.
    """
    structure = net.structure
    needed = reachable(structure.initial_parents, kept)
    # A GPU's compiler takes a normalisation for a softmax, and would fuse all that follows with it.
    stacks, factors = lax.optimization_barrier([*map(normalised, net.initial_stacks)]), []
    for index in needed:
        table = structure.initial_layout.take(stacks, index)
        scope = (*structure.initial_parents[index], index)
        factors.append(Factor(scope, jnp.sign(table) if support else table))

    def neighbours(variable: int) -> list[int]:
        return sorted({v for factor in factors if variable in factor.axes for v in factor.axes})

    def size(scope: Sequence[int]) -> int:
        return math.prod(structure.sizes[variable] for variable in scope)

    def product(parts: Sequence[Factor], scope: Sequence[int]) -> Float[Array, " joint"]:
        what = f"an initial distribution over {format_count(size(scope))} states"
        require_memory(2 * size(scope) * float_type().itemsize, what)
        placed = [Factor([*map(scope.index, part.axes)], part.table) for part in parts]
        return joint_product(placed, [structure.sizes[variable] for variable in scope])

    costs = {variable: size(neighbours(variable)) for variable in needed if variable not in kept}
    while costs:
        variable = min(costs, key=costs.__getitem__)
        del costs[variable]
        scope = neighbours(variable)
        rest = tuple(v for v in scope if v != variable)
        joint = product([f for f in factors if variable in f.axes], scope)
        table = sum_to(joint, [*map(scope.index, rest)], [structure.sizes[v] for v in scope])
        factors = [f for f in factors if variable not in f.axes]
        factors.append(Factor(rest, jnp.sign(table) if support else table))
        costs.update({v: size(neighbours(v)) for v in rest if v in costs})
    joint, residual = product(factors, list(kept)), None if support else initial_residual(net, kept)
    return joint if residual is None else joint + residual


def initial_residual(net: Network, kept: Sequence[int]) -> Float[Array, " joint"] | None:
    """Zeros that complete the derivative of `initial_joint` at states of probability zero."""
    if (residual := net._initial_residual) is None or not is_traced(residual):
        return None
    return sum_to(residual - lax.stop_gradient(residual), kept, net.structure.sizes).reshape(-1)
