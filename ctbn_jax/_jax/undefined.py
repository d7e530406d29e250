"""NaN for the derivatives that do not exist, and only for those.

A product with NaN would also spoil every derivative that meets it with a weight of zero. So these
rules look at the tangent or cotangent. `custom_linear_solve` carries them: it takes one rule for
each mode, and keeps both inside loops.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float


def with_rules(tree: Any, forward: Callable[[Any], Any], backward: Callable[[Any], Any]) -> Any:
    """`forward(tree)`. Tangents pass through `forward` too, and cotangents through `backward`."""
    return lax.custom_linear_solve(
        lambda x: x, tree, lambda _, x: forward(x), lambda _, x: backward(x)
    )


def no_derivative(
    source: Float[Array, "*#shape"], where: Bool[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Zeros, to add to a result. Those at `where` have a derivative of NaN in `source`."""

    def rule(change: Array) -> Array:
        return jnp.where(where & (change != 0), jnp.nan, jnp.zeros_like(change))

    return with_rules(jnp.broadcast_to(source - lax.stop_gradient(source), where.shape), rule, rule)


def unknown_derivatives(
    values: Float[Array, "*row entry"], where: Bool[Array, " entry"]
) -> Float[Array, "*row entry"]:
    """Mark the zeros at which a result has no derivative, so that it gives NaN and not a false 0.

    Args:
        values: Numbers, which must be 0 at `where`.
        where: The entries to mark.

    Returns:
        The same values. Whatever depends on any of them has a derivative of NaN at `where`.
    """
    return with_rules(
        values,
        lambda change: jnp.where(jnp.any(where & (change != 0)), jnp.nan, change),
        lambda change: jnp.where(where, jnp.nan, change),
    )


def scaled(
    values: Float[Array, "*#shape"], factor: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """The product, with each side `beside` the other."""
    return beside(values, factor) * beside(factor, values)


@jax.custom_jvp
def beside(
    values: Float[Array, "*#shape"], factor: Float[Array, "*#shape"]
) -> Float[Array, "*shape"]:
    """`factor`, to scale `values` by. It cannot move a zero, so a zero's NaN does not reach it."""
    return jnp.broadcast_arrays(values, factor)[1]


@beside.defjvp
def _beside_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    zero, change = jnp.broadcast_arrays(primals[0] == 0, tangents[1])
    change = with_rules(change, lambda x: x, lambda x: jnp.where(zero & jnp.isnan(x), 0, x))
    return beside(*primals), change
