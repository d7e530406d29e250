"""Exact draws of a passage time, at a cost that does not depend on how many jumps it takes.

The time is a Gamma(N) variate over λ, where N counts the steps of the chain P = I + Q / λ. N is
drawn one binary digit at a time, from the highest, with the powers P, P², P⁴, …
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.arrays import matmul
from .._jax.random import categorical, uniform
from .linear import as_matrix
from .passage_time import AbsorbingChain

DIGITS = 96
_BATCH_ENTRIES = 2**20


@jax.jit(static_argnums=2)
def draw_times(chain: AbsorbingChain, key: PRNGKeyArray, count: int) -> Float[Array, " draw"]:
    """Infinity for each draw that has not arrived after 2 ** `DIGITS` steps."""
    rates, initial, target = lax.stop_gradient(
        (as_matrix(chain.jumps), chain.initial, chain.target)
    )
    exit_rates = rates.sum(1)
    pace = jnp.where(exit_rates.max() > 0, 2 * exit_rates.max(), 1)

    def square(power: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        twice = matmul(power, power)
        return twice / twice.sum(1, keepdims=True), (power * (1 - target), matmul(power, target))

    first = rates / pace + jnp.diag(1 - exit_rates / pace)
    last, (waiting, arrived) = lax.scan(square, first, length=DIGITS)

    def draw(key: PRNGKeyArray) -> Array:
        digits_key, start_key, gamma_key = jax.random.split(key, 3)
        start, variate = uniform(start_key, (2,))
        origin = categorical(initial, start[None])

        def digit(carry: Any, inputs: Any) -> tuple[Any, None]:
            (state, steps), (waiting, arrived, uniforms) = carry, inputs
            later = waiting[state] * arrived
            is_late = uniforms[0] * (later.sum() + arrived[state]) < later.sum()
            return (
                jnp.where(is_late, categorical(later, uniforms[1:]), state),
                2 * steps + is_late,
            ), None

        inputs = (waiting, arrived, uniform(digits_key, (DIGITS, 2)))
        steps = lax.scan(digit, (origin, jnp.zeros(())), inputs, reverse=True)[0][1]
        time = jax.random.gamma(gamma_key, steps + 1) / pace
        never = variate < jnp.sum(last[origin] * (1 - target))
        return jnp.where(target[origin] > 0, 0, jnp.where(never, jnp.inf, time))

    batch = max(_BATCH_ENTRIES // (len(rates) + DIGITS), 1)
    return lax.map(draw, jax.random.split(key, count), batch_size=batch)
