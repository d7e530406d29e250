"""Draws from `jax.random` for arrays of keys, with small chances resolved in float32 too.

A result has the axes of `shape` first and then those of the keys, which are independent lanes.
A key holds a path's index and step, so no number depends on how the work is batched.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from .arrays import float_type
from .backend import unfused

# JAX compiles `threefry2x32` for a CPU as a loop, which is slow to compile and to run. In JAX 0.10,
# Philox does not compile for several devices.
GENERATOR = "threefry4x32"
MOST_UNROLLED = 12


def seed_of(key: PRNGKeyArray) -> UInt32[Array, " 2"]:
    """The two words of a key of any kind that `lane_keys` depends on."""
    words = jax.random.key_data(key)
    return words if len(words) == 2 else jax.random.bits(key, (2,), np.uint32)


def lane_keys(key: PRNGKeyArray, indices: Int[Any, "*lane"], steps: Any = 0) -> PRNGKeyArray:
    """For each index, a key of four words: two from a key of any kind, the index, and a step.

    Distinct keys give independent streams, however alike they are (Salmon et al., 2011).
    """
    words = jnp.broadcast_arrays(
        *seed_of(key), *(jnp.asarray(x, np.uint32) for x in (indices, steps))
    )
    return jax.random.wrap_key_data(jnp.stack(words, -1), impl=GENERATOR)


def at_step(keys: PRNGKeyArray, steps: Any) -> PRNGKeyArray:
    """`lane_keys` with another step. On a CPU, `jax.random.fold_in` of these keys is very slow."""
    steps = jnp.asarray(steps, np.uint32)[..., None]
    words = jnp.where(np.arange(4) == 3, steps, jax.random.key_data(keys))
    return jax.random.wrap_key_data(words, impl=GENERATOR)


def uniform(keys: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """In (0, 1) in steps of 2⁻⁵². In float32: in (0, 1], with steps that shrink to 2⁻⁶⁴ near 0."""

    def draw(key: PRNGKeyArray) -> Array:
        if float_type() == np.float64:
            return jax.random.uniform(key, shape, np.float64) + 2.0**-53
        # `jax.random.uniform` has 23 bits, which would round every chance below 1e-7.
        high, low = jax.random.bits(key, (2, *shape), np.uint32).astype(np.float32)
        return (high + (low + 0.5) * 2.0**-32) * 2.0**-32

    for _ in keys.shape:
        draw = jax.vmap(draw, -1, -1)
    return draw(keys)


def uniform_block(keys: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`uniform`, in a loop of its own that writes each row of lanes in one piece."""
    return unfused(lambda keys: uniform(keys, shape).ravel(), keys).reshape(*shape, *keys.shape)


class Streams(NamedTuple):
    """The random numbers of some lanes."""

    key: PRNGKeyArray
    indices: UInt32[Array, " lane"]

    def uniform(self, steps: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
        """As `uniform_block`, but faster, since the keys are never stored."""
        lanes = jnp.broadcast_shapes(jnp.shape(steps), self.indices.shape)

        def draw(own: Streams, steps: Array) -> Array:
            return uniform(lane_keys(*own, steps), shape).ravel()

        return unfused(draw, self, steps).reshape(*shape, *lanes)


def uniforms_for_wait() -> int:
    return 1 if float_type() == np.float64 else 2


def exponential(uniforms: Float[Array, "variate *lane"]) -> Float[Array, "*lane"]:
    """Of mean 1 and never 0, with both tails resolved. It takes `uniforms_for_wait()` variates."""
    if uniforms.dtype == np.float64:
        return -jnp.log(uniforms[0])
    # A float32 uniform is fine only near 0, so each half of the distribution is drawn from there.
    tail = uniforms[0] / 2
    return -jnp.where(uniforms[1] < 0.5, jnp.log(tail), jnp.log1p(-tail))


def uniforms_for_choice(options: int) -> int:
    """How many variates `categorical` needs to resolve a chance of 1e-12."""
    return 1 if float_type() == np.float64 else options


def categorical(
    weights: Float[Array, "option *lane"],
    uniforms: Float[Array, "#option *lane"],
    most_unrolled: int = MOST_UNROLLED,
) -> Int[Array, "*lane"]:
    """A position in proportion to its weight. One of weight 0 is taken only if all are 0.

    With one variate it inverts the running sum, which loses a weight that rounding cannot add to
    it. With one for each option it runs a race between exponential clocks, which loses none.
    """
    if len(uniforms) > 1:
        finish = jnp.minimum(-jnp.log1p(-uniforms) / weights, 1e38)
        return jnp.argmin(jnp.where(weights > 0, finish, jnp.inf), 0).astype(jnp.int32)
    if len(weights) > most_unrolled:
        sums = jnp.where(weights > 0, jnp.cumsum(weights, 0), 0)
        return jnp.argmax(sums >= uniforms[0] * sums.max(0), 0).astype(jnp.int32)
    sums = list(itertools.accumulate(weights))
    mark = uniforms[0] * sums[-1]
    choice = jnp.zeros(mark.shape, jnp.int32)
    for option in range(1, len(weights)):
        choice = jnp.where((mark > sums[option - 1]) & (weights[option] > 0), option, choice)
    return choice


def quantile(
    weights: Float[Array, " option"], uniforms: Float[Array, " draw"]
) -> Int[Array, " draw"]:
    """Positions at these shares of the total, by bisection: many draws from one long list."""
    sums = lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    found = jnp.searchsorted(sums, jnp.minimum(uniforms, 1) * sums[-1])
    return jnp.minimum(found, len(weights) - 1).astype(jnp.int32)


def systematic(
    weights: Float[Array, " option"], count: int, offset: Float[Array, ""]
) -> Int[Array, " count"]:
    """Positions in order, each about `count` × its share of the weight times."""
    return quantile(weights, (jnp.arange(count) + offset) / count)
