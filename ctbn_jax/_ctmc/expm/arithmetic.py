"""Sums and products of probabilities, as they are or as their logs, so that one algorithm has a
fast form and one that cannot underflow. Arrays have their lanes last, which vectorises."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import divide, matmul
from ..._jax.derivatives import with_derivatives
from ..._jax.factors import Factor, joint_product, joint_sum

NEVER = -1e30
"""The log of zero. Unlike −∞, it keeps gradients finite."""

_MOST_FUSED, _MOST_FOLDED = 8, 26


def safe_log(value: Array) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), NEVER)


@dataclasses.dataclass(frozen=True)
class Plain:
    def lift(self, value: Any) -> Array:
        return jnp.asarray(value, float)

    def log(self, value: Array) -> Array:
        return safe_log(value)

    def times(self, left: Array, right: Array) -> Array:
        return left * right

    def joint(self, factors: Sequence[Factor], sizes: Sequence[int]) -> Float[Array, " joint"]:
        """The product of some tables of probabilities."""
        return joint_product(factors, sizes)

    def total(self, values: Array, axis: int = 1) -> Array:
        return jnp.expand_dims(_sum(values, axis), axis)

    def exp(self, logs: Array) -> Array:
        return jnp.exp(logs)

    def over(self, top: Array, bottom: Array) -> Array:
        # The gradient of a quotient holds the square of its divisor.
        scale = 1 / lax.stop_gradient(jnp.where(bottom > 0, bottom, 1))
        return divide(top * scale, bottom * scale)

    def tidy(self, rows: Float[Array, "row state lane"]) -> Float[Array, "row state lane"]:
        """Rows that should sum to 1, and now do."""
        return rows * divide(1, self.total(rows))

    def product(
        self, left: Float[Array, "row inner lane"], right: Float[Array, "inner column #lane"]
    ) -> Float[Array, "row column lane"]:
        if right.shape[-1] == 1 and left.shape[-1] > 1:
            # XLA's GPU compiler fails on this product if it fuses a transpose into it.
            return matmul(lax.optimization_barrier(right[..., 0].T), left)
        if len(right) <= _MOST_FUSED:
            return _fused_product(None, left, right)
        return jnp.einsum("ikl,kjl->ijl", left, right, precision=lax.Precision.HIGHEST)


@dataclasses.dataclass(frozen=True)
class Logs(Plain):
    def lift(self, value: Any) -> Array:
        return safe_log(jnp.asarray(value, float))

    def log(self, value: Array) -> Array:
        return value

    def times(self, left: Array, right: Array) -> Array:
        return jnp.maximum(left + right, NEVER)

    def joint(self, factors: Sequence[Factor], sizes: Sequence[int]) -> Float[Array, " joint"]:
        logs = [Factor(axes, self.lift(table)) for axes, table in factors]
        return jnp.maximum(joint_sum(logs, sizes), NEVER)

    def total(self, values: Array, axis: int = 1) -> Array:
        return jnp.expand_dims(_log_sum(values, axis), axis)

    def exp(self, logs: Array) -> Array:
        return jnp.maximum(logs, NEVER)

    def over(self, top: Array, bottom: Array) -> Array:
        return top - jnp.where(bottom > NEVER / 2, bottom, 0)

    def tidy(self, rows: Array) -> Array:
        # A killing rate of 0 has no log, so its derivative must stay on the diagonal.
        return self.over(rows, lax.stop_gradient(self.total(rows)))

    def product(self, left: Array, right: Array) -> Array:
        return _log_sum(self.times(left[:, :, None], right), 1)


def _unrolled(left: Array, right: Array) -> Array:
    """One elementwise loop over the lanes, several times faster than a reduction or a `dot`."""
    terms = [left[:, inner, None] * right[inner] for inner in range(len(right))]
    return sum(terms[1:], terms[0])


def _unrolled_back(
    _: None, factors: tuple[Array, Array], __: None, cotangent: Array
) -> tuple[Array, Array]:
    left, right = (factor.swapaxes(0, 1) for factor in factors)
    return _unrolled(cotangent, right), _unrolled(left, cotangent)


_fused_product = with_derivatives(lambda _, *factors: _unrolled(*factors), _unrolled_back)


def _sum(values: Array, axis: int) -> Array:
    """On a CPU, XLA's reduction over a short leading axis can be twenty times slower than this."""
    if values.shape[axis] > _MOST_FOLDED:
        return values.sum(axis)
    return functools.reduce(jnp.add, jnp.unstack(values, axis=axis))


def _log_sum(logs: Array, axis: int) -> Array:
    largest = lax.stop_gradient(logs).max(axis)
    return largest + jnp.log(_sum(jnp.exp(logs - jnp.expand_dims(largest, axis)), axis))
