"""Random numbers addressed by path, step and slot, so that none depends on how work is batched.

They are those of `jax.random`'s Threefry generator (Salmon et al., 2011). Its rounds are written
out here because JAX compiles them for a CPU as a loop, which is several times slower.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray, UInt32

from .arrays import float_type
from .backend import unfused

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_ONE = np.float64(1).view(np.uint64)


class Words(NamedTuple):
    """64 bits in two halves, since there are no 64-bit integers unless the caller enables them."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]


def stream_key(key: PRNGKeyArray, stream: Any) -> Words:
    """One of any number of independent Threefry keys, from a key of any kind."""
    return Words(*jax.random.bits(jax.random.fold_in(key, stream), (2,), jnp.uint32))


def path_keys(key: PRNGKeyArray, indices: UInt32[Array, " path"], stream: Any) -> Words:
    """`jax.random.fold_in` of each index into a stream's key."""
    return fold_in(stream_key(key, stream), indices)


def fold_in(key: Words, indices: UInt32[Array, " path"]) -> Words:
    return unpack(unfused(draw, key, 0, indices))


def threefry(key: Words, step: Any, slot: Any) -> Words:
    keys = (key.high, key.low, key.high ^ key.low ^ np.uint32(0x1BD11BDA))
    x, y = keys[0] + jnp.asarray(step, jnp.uint32), keys[1] + jnp.asarray(slot, jnp.uint32)
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ (y << rotation | y >> 32 - rotation)
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + np.uint32(group)
    return Words(x, y)


def draw(key: Words, step: Any, slot: Any) -> Complex[Array, "..."]:
    """`threefry`, with both halves in one array, which `unpack` splits.

    XLA would compute two outputs separately, and a 64-bit integer with half as many lanes.
    """
    return lax.complex(
        *(lax.bitcast_convert_type(x, jnp.float32) for x in threefry(key, step, slot))
    )


def unpack(drawn: Complex[Array, "..."]) -> Words:
    return Words(*(lax.bitcast_convert_type(x, jnp.uint32) for x in (drawn.real, drawn.imag)))


def uniform(words: Words) -> Float[Array, "..."]:
    """In (0, 1) in steps of 2⁻⁵². In float32: in (0, 1], with steps that shrink to 2⁻⁶⁴ near 0."""
    if float_type() == np.float32:
        high, low = (half.astype(jnp.float32) for half in words)
        return (high + (low + 0.5) * 2.0**-32) * 2.0**-32
    bits = words.high.astype(jnp.uint64) << 20 | words.low.astype(jnp.uint64) >> 12
    return lax.bitcast_convert_type(bits | _ONE, jnp.float64) - (1 - 2.0**-53)


def exponential(words: Words) -> Float[Array, "..."]:
    """Of mean 1, never 0, and with both tails resolved far below one in a billion."""
    if float_type() == np.float64:
        return -logarithm(uniform(words))
    # A float32 uniform is fine only near 0, so each half of the distribution is drawn from there.
    tail = uniform(words) / 2
    return -jnp.where(words.low & 1, jnp.log(tail), jnp.log1p(-tail))


def logarithm(top: Float[Array, "..."], bottom: Any = 1.0) -> Float[Array, "..."]:
    """Of a ratio of normal float64s. On a CPU, `jnp.log` calls the C library for each number."""
    # top = 2ᵏ m with m / bottom within a factor of 1.5 of 1, and its log is a short series.
    bits, other = (lax.bitcast_convert_type(jnp.float64(x), jnp.int64) for x in (top, bottom))
    k = (bits - other + 2**51) >> 52
    m = lax.bitcast_convert_type(bits - (k << 52), jnp.float64)
    s = (m - bottom) * (1 / (m + bottom))
    square, series = s * s, 2 / 21
    for odd in range(19, 0, -2):
        series = series * square + 2 / odd
    return k.astype(jnp.int32) * np.log(2) + s * series


def slots_to_choose(options: int) -> int:
    """How many random numbers `choose` takes."""
    return options if float_type() == np.float32 else 1


def choose(weights: Float[Array, "option ..."], words: Words) -> Int[Array, "..."]:
    """A position in proportion to its weight. One of weight 0 is taken only if all are 0.

    `words` has a leading axis of `slots_to_choose(len(weights))`.
    """
    if float_type() == np.float32:
        # A running sum would lose a weight below 1e-7 of it. A race between clocks loses none.
        finish = jnp.where(weights > 0, jnp.minimum(exponential(words) / weights, 1e38), jnp.inf)
        return jnp.argmin(finish, 0).astype(jnp.int32)
    mark = uniform(words)[0] * add_in_order(weights)
    first, positions = jnp.zeros(mark.shape, jnp.int32), jnp.arange(len(weights), dtype=np.int32)

    def look(carry: tuple[Array, Array], option: tuple[Array, Array]) -> Any:
        (choice, passed), (position, weight) = carry, option
        return (jnp.where((mark >= passed) & (weight > 0), position, choice), passed + weight), None

    (choice, _), _ = lax.scan(
        look, (first, jnp.zeros_like(weights[0])), (positions, weights), unroll=16
    )
    return choice


def add_in_order(terms: Float[Array, "term ..."]) -> Float[Array, "..."]:
    """A sum over the first axis. The order of `sum`, and so its rounding, depends on the shape."""
    return lax.scan(lambda total, term: (total + term, None), terms[0], terms[1:], unroll=16)[0]
