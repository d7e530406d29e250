"""Rough exponentials of many small generators: one Euler step, squared again and again.

They steer a sampler, whose weights correct for their error, so they need only stay positive.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import matmul
from ..._jax.log_weights import peak, tilt

Logs = Float[Array, "*batch cluster joint"]


class Transition(NamedTuple):
    """A matrix whose row i is `rows[i] * exp(log_masses[i])`, up to a factor for each cluster."""

    rows: Float[Array, "cluster joint joint"]
    log_masses: Logs

    def back(self, logs: Logs) -> Logs:
        return centred(tilt(self.rows, logs)[1] + self.log_masses)

    def squared(self) -> "Transition":
        weights, gained = tilt(self.rows, self.log_masses)
        # Subtracting what should be log 1 keeps rounding from doubling with every squaring.
        gained = gained - jnp.log(jnp.maximum(self.rows.sum(-1), 0.5))
        return Transition(matmul(weights, self.rows), centred(self.log_masses + gained))


def euler_step(
    steps: Float[Array, "cluster joint joint"],
    allowed: Bool[Array, "cluster joint"],
    instant: Bool[Array, ""],
) -> Transition:
    """From rates × a short time. The process dies outside, unless no time passes."""
    rows = steps * (allowed[:, :, None] & allowed[:, None, :])
    rows = rows + jnp.eye(steps.shape[-1]) * jnp.maximum(1 - steps.sum(-1), 0.5)[..., None]
    lost = jnp.minimum(jnp.sum(steps, -1, where=~allowed[:, None, :]), 0.5)
    log_masses = jnp.where(allowed | instant, jnp.log1p(-lost), -jnp.inf)
    return Transition(rows / rows.sum(-1, keepdims=True), log_masses)


def centred(logs: Logs) -> Logs:
    return logs - peak(logs)
