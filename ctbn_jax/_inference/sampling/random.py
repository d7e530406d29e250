"""Random choices, and sums of weights that are held as logarithms."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.arrays import divide
from ..._jax.random import logarithm


def log(value: Float[Array, "..."]) -> Float[Array, "..."]:
    """Of a number that is not negative."""
    if value.dtype != jnp.float64:
        return jnp.log(value)
    return jnp.where(value > 0, logarithm(value), -jnp.inf)


def pick(weights: Float[Array, "*batch option"], luck: Float[Array, ""]) -> Int[Array, "*batch"]:
    """A position in proportion to its weight, for `luck` in (0, 1]. A weight of 0 is not taken."""
    passed = jnp.where(weights > 0, jnp.cumsum(weights, -1), 0)
    reached = passed >= luck * passed.max(-1, keepdims=True)
    options = jnp.arange(weights.shape[-1], dtype=jnp.int32)
    return jnp.min(jnp.where(reached, options, options[-1]), -1)


def tilt(
    rows: Float[Array, "*batch row column"], logs: Float[Array, "*batch column"]
) -> tuple[Float[Array, "*batch row column"], Float[Array, "*batch row"]]:
    """`rows * exp(logs)` as a distribution in each row, and the log of each row's sum."""
    logs = jnp.where(rows > 0, logs[..., None, :], -jnp.inf)
    largest = peak(logs)
    weights = rows * jnp.exp(logs - largest)
    totals = weights.sum(-1, keepdims=True)
    return divide(weights, totals), (log(totals) + largest)[..., 0]


def peak(logs: Float[Array, "*batch option"]) -> Float[Array, "*batch 1"]:
    """The largest along the last axis, or 0 if all are -∞: a number that is safe to subtract."""
    largest = logs.max(-1, keepdims=True)
    return jnp.where(largest > -jnp.inf, largest, 0)


def quantile(weights: Float[Array, " option"], luck: Float[Array, " draw"]) -> Int[Array, " draw"]:
    """`pick` for many draws from one long list of weights."""
    passed = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    found = jnp.searchsorted(passed, jnp.minimum(luck, 1) * passed[-1])
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


def systematic(weights: Float[Array, " option"], count: int, luck: Array) -> Int[Array, " count"]:
    """Positions in order, each about `count` × its share of the weight times."""
    return quantile(weights, (jnp.arange(count) + luck) / count)
