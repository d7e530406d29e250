"""The exponential of a dense generator, accurate in every entry, at any stiffness.

A Taylor series of the shifted generator has no negative term, and neither has squaring, so
nothing cancels (Xue and Ye 2013). Each row is held as a distribution and the log of its mass:
renormalising stops rounding from compounding, and the log stops a long interval from underflowing.
"""

import dataclasses
import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import matmul
from ..._jax.loops import batch_max, repeat
from ..generator import Generator, Vector
from ..underflow import ceiling
from .propagator import AbstractPropagator, Propagated

_DEGREE, _BLOCK = 16, 4
_LEVELS = (8, 8)
MOST_SQUARINGS = math.prod(_LEVELS)
TAYLOR_PRODUCTS = 6
_FEWEST_TO_SPLIT = 128


class Exponential(NamedTuple):
    """exp(Q t)[i, j] = rows[i, j] * exp(log_masses[i] + offset). Each row sums to 1."""

    rows: Float[Array, "state state"]
    log_masses: Float[Array, " state"]
    offset: Float[Array, ""]


def exponential(
    rates: Float[Array, "state state"],
    duration: Float[Array, ""] | float,
    killing: Float[Array, " state"] | None = None,
    *,
    focus: Bool[Array, " state"] | None = None,
    floor: Float[Array, " state"] | None = None,
    parts: int = 1,
    for_scale: bool = False,
) -> tuple[Exponential, Int[Array, ""]]:
    """exp(Q duration) for jump `rates` (zero diagonal) and `killing`, and the squarings needed.

    The result is void if those are more than `MOST_SQUARINGS`, near rate × time = 1e19. Rows in
    `focus` keep small `log_masses`, and so full precision, however much of the process dies.
    With `parts`, the result covers that fraction of the duration, to be applied that many times.

    Derivatives are taken relative to the rows in `focus`, which suits a distribution. But in that
    of the total mass, those rows then get a rounding error that grows with the duration, however
    soon they are left. `for_scale` makes the opposite choice.
    """
    size = len(rates)
    exit_rates = rates.sum(1) + (0 if killing is None else killing)
    fastest = lax.stop_gradient(exit_rates.max())
    # Each piece must hold few jumps, also of a path that hurries through every state.
    pieces = lax.stop_gradient(2 * fastest * duration + (size - 1) / 2 * (duration > 0)) / parts
    squarings = jnp.log2(jnp.clip(jnp.nan_to_num(pieces), 1, 2.0**MOST_SQUARINGS * 2))
    squarings = jnp.ceil(squarings).astype(jnp.int32)
    step = duration / parts * jnp.ldexp(jnp.ones((), rates.dtype), -squarings)
    shifted = rates + jnp.diag(fastest - exit_rates)
    if killing is not None:  # death is one more, absorbing, state
        shifted = jnp.block([[shifted, killing[:, None]], [jnp.zeros((1, size)), fastest]])
    series = _taylor(shifted * step)[:size]
    dead = series[:, size:].sum(1) / series.sum(1)

    def tidy(rows: Array) -> Array:
        rows = rows / rows.sum(1, keepdims=True)
        return rows if floor is None else rows + floor

    def square(half: Exponential) -> Exponential:
        if killing is None:
            return half._replace(rows=tidy(matmul(half.rows, half.rows)))
        weights, largest = _weigh(half.rows, half.log_masses)
        # A mass within rounding of 1 is kept as its distance from 1.
        excess = jnp.sum(half.rows * jnp.expm1(jnp.minimum(half.log_masses, 1)), axis=1)
        near = (jnp.abs(excess) < 0.5) & ~jnp.any((half.rows > 0) & (half.log_masses > 1), axis=1)
        log_masses = half.log_masses + jnp.where(
            near, jnp.log1p(jnp.where(near, excess, 0)), largest + jnp.log(weights.sum(1))
        )
        centre = jnp.max(log_masses, where=focus, initial=-jnp.inf)
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        centre = lax.stop_gradient(centre) if for_scale else centre
        rows = tidy(matmul(weights, half.rows))
        return Exponential(rows, log_masses - centre, 2 * half.offset + centre)

    first = Exponential(tidy(series[:, :size]), jnp.log1p(-dead), jnp.zeros((), rates.dtype))
    return repeat(square, first, squarings, _LEVELS), squarings


def transition_matrix(
    rates: Float[Array, "state state"], duration: Float[Array, ""] | float
) -> Float[Array, "state state"]:
    """exp(Q duration) of a closed process, from its rates; NaN past the range of `exponential`."""
    result, squarings = exponential(rates, duration)
    return result.rows * jnp.where(squarings <= MOST_SQUARINGS, 1, jnp.nan)


@final
class DensePropagator(AbstractPropagator):
    for_scale: bool = eqx.field(static=True, default=False)
    """Whether only `log_scale` and the mass are to be differentiated; see `exponential`."""
    keeps_zeros: bool = eqx.field(static=True, default=False)
    """Whether no derivative opens a zero rate, so that states out of reach can be left out going
    forward. The derivative in a way into them can overflow, and would spoil all the others."""

    def propagate(
        self,
        generator: Generator,
        vector: Vector,
        duration: Float[Array, ""],
        *,
        backward: bool = False,
        focus: Bool[Array, " joint"] | None = None,
        floor: Vector | None = None,
        steps_taken: Int[Array, ""] | int = 0,
    ) -> Propagated:
        size = len(vector)
        # Repeating a product with the vector is cheaper than the last few squarings.
        parts = 1 if size < _FEWEST_TO_SPLIT else size // 8
        rounding = math.sqrt(size) * jnp.finfo(vector.dtype).eps

        def run(generator: Generator, vector: Vector, duration: Array) -> Propagated:
            if self.keeps_zeros and generator.allowed is not None and not backward:
                generator = dataclasses.replace(generator, allowed=generator.closure(vector > 0))
            rates, killing = dense_parts(generator)
            if killing is not None and generator.allowed is not None:
                # If the states outside outlived the others, their weights would overflow.
                killing = jnp.where(generator.allowed, killing, lax.stop_gradient(killing.max()))
            starts = generator.restrict(jnp.ones(size, bool) if focus is None else focus)
            starts = starts if backward else vector > 0
            part, squarings = exponential(
                rates,
                duration,
                killing,
                focus=starts,
                floor=floor,
                parts=parts,
                for_scale=self.for_scale,
            )

            def apply(vector: Vector, _: None) -> tuple[Vector, Array]:
                if backward:
                    vector, scale = _weigh(matmul(part.rows, vector), part.log_masses, starts)
                    return generator.restrict(jnp.minimum(vector, ceiling(vector.dtype))), scale
                vector, scale = _weigh(vector, part.log_masses)
                return matmul(vector, part.rows), scale

            vector, scales = lax.scan(apply, vector, length=parts)
            error = ((TAYLOR_PRODUCTS + squarings + parts) * rounding).astype(vector.dtype)
            log_scale = scales.sum() + parts * part.offset
            return Propagated(vector, log_scale, error, jnp.int32(0), squarings <= MOST_SQUARINGS)

        def stand_still(generator: Generator, vector: Vector, duration: Array) -> Propagated:
            # No time passes, but the first two derivatives in the duration must be right.
            matrix = (generator.jumps.dense() - jnp.diag(generator.exit_rates())) * duration
            matrix = matrix.T if backward else matrix
            first = generator.restrict(matmul(vector, matrix))
            vector = vector + first + generator.restrict(matmul(first, matrix)) / 2
            zero = jnp.zeros((), vector.dtype)
            return Propagated(vector, zero, zero, jnp.int32(0), jnp.array(True))

        def either(*arguments: Any) -> Propagated:
            if size < _FEWEST_TO_SPLIT:
                return run(*arguments)
            return lax.cond(batch_max(arguments[-1] > 0), run, stand_still, *arguments)

        return jax.checkpoint(either)(generator, generator.restrict(vector), duration)


def dense_parts(generator: Generator) -> tuple[Float[Array, "joint joint"], Vector | None]:
    """The rates between the states inside, and the rate of dying, found with no subtraction."""
    rates = generator.jumps.dense()
    if generator.allowed is None:
        return rates, generator.killing
    escaping = jnp.sum(rates, axis=1, where=~generator.allowed)
    killing = escaping if generator.killing is None else escaping + generator.killing
    return rates * (generator.allowed[:, None] & generator.allowed), generator.restrict(killing)


def _taylor(matrix: Float[Array, "state state"]) -> Float[Array, "state state"]:
    """The series to `_DEGREE`, by Paterson and Stockmeyer's rule."""
    powers = [jnp.eye(len(matrix), dtype=matrix.dtype), matrix]
    while len(powers) <= _BLOCK:
        powers.append(matmul(powers[-1], matrix))
    total = powers[_BLOCK] / float(math.factorial(_DEGREE))
    for first in range(_DEGREE - _BLOCK, -1, -_BLOCK):
        total = total + sum(powers[k] / float(math.factorial(first + k)) for k in range(_BLOCK))
        total = matmul(total, powers[_BLOCK]) if first else total
    return total


def _weigh(values: Array, log_weights: Array, focus: Array | None = None) -> tuple[Array, Array]:
    """`values * exp(log_weights)` along the last axis, as a scaled array and its log scale."""
    counted = (values > 0) if focus is None else (values > 0) & focus
    logs = jnp.log(lax.stop_gradient(jnp.where(counted, values, 1))) + lax.stop_gradient(
        log_weights
    )
    largest = jnp.max(logs, axis=-1, where=counted, initial=-jnp.inf)
    largest = jnp.where(jnp.isfinite(largest), largest, 0)
    # Only a value of zero can have a larger weight than this, and 0 × ∞ must be avoided.
    cap = -math.log(jnp.finfo(values.dtype).tiny)
    return values * jnp.exp(jnp.minimum(log_weights - largest[..., None], cap)), largest
