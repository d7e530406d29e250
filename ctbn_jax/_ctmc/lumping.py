"""Lumping the states of a process into fewer, by the three approximate marginalizations.

Each state is a pair of a `kept` state and the `rest`, and both are numbered below the number of
states. Every method gives a kept state the mean of the rates of its own states. They differ in the
weights: the distribution at the start, the time spent before leaving, or the time spent in all.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.arrays import divide, matmul
from .._jax.strictness import lenient
from .elimination import occupancy_matrix
from .expm.dense import transition_matrix
from .underflow import negligible

MARGINALIZATIONS = ("linear", "subsystem", "occupancy")

States = Int[Any, " state"]
Weights = Float[Array, " state"]


@jax.custom_jvp
def ratio(top: Array, bottom: Array) -> Array:
    """`divide`, whose derivative does not square the divisor, and so overflow if that is small."""
    return divide(top, bottom)


@ratio.defjvp
@lenient
def _ratio_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    quotient = ratio(*primals)
    return quotient, ratio(tangents[0] - quotient * tangents[1], primals[1])


def lump(values: Float[Array, "state ..."], groups: States) -> Float[Array, "group ..."]:
    """The sum in each group, padded with zeros to the number of states."""
    return jax.ops.segment_sum(values, groups, len(groups))


def conditional(weights: Weights, kept: States, rest: States, total: Any = None) -> Weights:
    """P(rest | kept), and P(rest) where the kept state has probability zero.

    The weights are divided by the probability of their kept state under `total`, if it is given.
    """
    mass = lump(weights if total is None else total, kept)[kept]
    known = mass > negligible(mass.dtype)
    return jnp.where(known, ratio(weights, jnp.where(known, mass, 1)), lump(weights, rest)[rest])


def mean_rates(
    exits: Float[Array, "state exit"], weights: Weights, kept: States, rest: States
) -> Float[Array, "kept exit"]:
    """The linear approximation: Σ rate × P(rest | kept)."""
    return lump(exits * conditional(weights, kept, rest)[:, None], kept)


def distribution_at(rates: Float[Array, "state state"], start: Weights, time: Any) -> Weights:
    return matmul(start, transition_matrix(rates, time))


def time_average(rates: Float[Array, "state state"], start: Weights, duration: Any) -> Weights:
    """The distribution of the process, averaged over [0, duration].

    One more state feeds the process, too slowly to run down, so what it has fed is the average.
    The exponential is accurate in every entry, however small.
    """
    trickle = jnp.finfo(start.dtype).eps
    fed = jnp.pad(jnp.vstack([rates * duration, trickle * start]), ((0, 0), (0, 1)))
    return transition_matrix(fed, 1.0)[-1, :-1] / trickle


def sojourns(
    inner: Float[Array, "state state"], exits: Float[Array, "state exit"]
) -> Float[Array, "state exit+2"]:
    """From each state: the chance of each exit, the mean time until one, and the chance of none.

    A discount far below every rate keeps the time in a trap finite, which gives the rate that
    would open the trap its derivative.
    """
    fastest = lax.stop_gradient(jnp.maximum(inner.max(), exits.max()))
    fastest = jnp.where(fastest > 0, fastest, 1)
    discount = float(jnp.finfo(inner.dtype).tiny) ** 0.4
    times = occupancy_matrix(inner / fastest, exits.sum(1) / fastest + discount)
    chances = matmul(times, exits / fastest)
    trapped = discount * jnp.sum(times, axis=1, where=chances.sum(1) == 0)
    return jnp.column_stack([chances, times.sum(1) / fastest, trapped])


def subsystem_rates(
    stays: Float[Array, "state exit+2"], entrance: Weights, kept: States, rest: States
) -> Float[Array, "kept exit"]:
    """The exit distribution ÷ the mean holding time, from `sojourns`; zero if that is infinite."""
    mean = mean_rates(stays, entrance, kept, rest)
    rates = ratio(mean[:, :-2], mean[:, -2:-1])
    return rates - lax.stop_gradient(rates * (mean[:, -1:] > 0))
