"""Sums of weights that are held as logarithms."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import divide


def tilt(
    rows: Float[Array, "*batch row column"], logs: Float[Array, "*batch column"]
) -> tuple[Float[Array, "*batch row column"], Float[Array, "*batch row"]]:
    """`rows * exp(logs)` as a distribution in each row, and the log of each row's sum."""
    logs = jnp.where(rows > 0, logs[..., None, :], -jnp.inf)
    largest = peak(logs)
    weights = rows * jnp.exp(logs - largest)
    totals = weights.sum(-1, keepdims=True)
    return divide(weights, totals), (jnp.log(totals) + largest)[..., 0]


def peak(logs: Float[Array, "*batch option"]) -> Float[Array, "*batch 1"]:
    """The largest along the last axis, or 0 if all are -∞: a number that is safe to subtract."""
    largest = logs.max(-1, keepdims=True)
    return jnp.where(largest > -jnp.inf, largest, 0)
