"""The distribution function of a passage time, and its inverse."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.kernels import kernel
from .._jax.loops import scan_first
from .._jax.status import Status, first_failure, nan_on_failure
from .expm.propagator import AbstractPropagator
from .generator import AbstractJumps, Generator, Vector
from .linear import rate_into
from .long_run import is_usable

_MOST_ITERATIONS = 200


class AbsorbingChain(NamedTuple):
    """A process that stops where `target` is 1."""

    jumps: AbstractJumps
    initial: Vector
    target: Vector


class CdfAndPdf(NamedTuple):
    """The first two are summed apart, so each is accurate even where it is tiny."""

    cdf: Float[Array, "*time"]
    survival: Float[Array, "*time"]
    pdf: Float[Array, "*time"]


@kernel()
def cdf_and_pdf(
    propagator: AbstractPropagator,
    chain: AbsorbingChain,
    times: Float[Array, "*time"],
    count: Int[Array, ""] | None = None,
) -> tuple[CdfAndPdf, Int[Array, ""]]:
    """With a `count`, the times after that many are copies of the latest, and are not answered."""
    flat = times.reshape(-1)
    valid = is_usable(chain.jumps, chain.initial) & jnp.all(jnp.isfinite(flat) & (flat >= 0))
    order, arriving = jnp.argsort(flat), rate_into(chain.jumps, chain.target)

    def step(carry: Any, duration: Array) -> tuple[Any, tuple[CdfAndPdf, Array, Array]]:
        vector, steps = carry
        moved = propagator.propagate(Generator(chain.jumps), vector, duration, steps_taken=steps)
        vector = moved.vector / moved.vector.sum()
        density = jnp.sum(vector * arriving)
        point = CdfAndPdf(share(vector, chain.target), share(vector, 1 - chain.target), density)
        return (vector, steps + moved.steps), (point, moved.finished, moved.error)

    durations = jnp.where(valid, jnp.diff(flat[order], prepend=0), 0)
    points, finished, errors = scan_first(step, (chain.initial, jnp.int32(0)), durations, count)[1]
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~finished.all(), Status.STEP_LIMIT),
        (~(errors.sum() <= (propagator.absolute_tolerance or jnp.inf)), Status.NOT_CONVERGED),
    )
    points = jax.tree.map(lambda x: x[jnp.argsort(order)].reshape(times.shape), points)
    return nan_on_failure(points, status), status


@kernel()
def quantiles(
    propagator: AbstractPropagator,
    chain: AbsorbingChain,
    levels: Float[Array, "*level"],
    ever: Float[Array, ""],
    scale: Float[Array, ""],
) -> tuple[Float[Array, "*level"], Int[Array, ""]]:
    """`ever` is the limit of the distribution function, and `scale` a typical time."""
    ever, scale = lax.stop_gradient((ever, scale))
    at_once = jnp.sum(chain.initial * chain.target)

    def one(level: Array) -> tuple[Array, Array]:
        between = (level > at_once) & (level < ever)
        guess = -scale * jnp.log1p(-level / ever)
        search = lax.stop_gradient((chain, level, jnp.where(between, guess, 0)))
        time, status = _root(propagator, *search)
        time = _follow(propagator, chain, level, time)
        never = (level > at_once) & (level >= ever)
        valid = (level >= 0) & (level <= 1) & is_usable(chain.jumps, chain.initial)
        status = first_failure((~valid, Status.INVALID_INPUT), (True, status))
        return nan_on_failure(or_infinite(time, never), status), status

    times, statuses = lax.map(one, levels.reshape(-1))
    return times.reshape(levels.shape), statuses.max(initial=0)


@kernel()
def share(distribution: Array, event: Any) -> Float[Array, ""]:
    """A probability. One near 1 is taken from its complement, so that its gradient keeps digits."""
    allowed, outside = jnp.sum(distribution * event), jnp.sum(distribution * (1 - event))
    return jnp.where(allowed < outside, allowed, 1 - outside)


def or_infinite(value: Array, infinite: Array) -> Array:
    """A product, unlike `where`, does not pass off the derivative of infinity as zero."""
    return (value + infinite) * jnp.where(infinite, jnp.inf, 1)


def _shortfall(point: CdfAndPdf, level: Array) -> Array:
    return jnp.where(level < 0.5, level - point.cdf, point.survival - (1 - level))


def _root(
    propagator: AbstractPropagator, chain: AbsorbingChain, level: Array, guess: Array
) -> tuple[Array, Array]:
    """Newton's method within a bracket, and its status. A guess of 0 is final."""
    precision = jnp.finfo(guess.dtype).eps ** (2 / 3)

    def step(carry: Any) -> Any:
        time, low, high, count, _, _ = carry
        point, status = cdf_and_pdf(propagator, chain, time)
        early = _shortfall(point, level) > 0
        low, high = jnp.where(early, time, low), jnp.where(early, high, time)
        # The lower tail is near a power of the time, and the upper one near an exponential.
        newton = jnp.where(
            level < 0.5,
            time * (level / point.cdf) ** (point.cdf / (time * point.pdf)),
            time + jnp.log(point.survival / (1 - level)) * point.survival / point.pdf,
        )
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / 16)
        settled = jnp.abs(newton - time) <= precision * time
        trusted = (newton > low) & (newton < jnp.minimum(high, 16 * time)) & (count % 8 < 7)
        following = jnp.where(trusted | settled, newton, jnp.minimum(middle, 16 * time))
        going = ~settled & (high - low > precision * low) & (status == Status.OK)
        return following, low, high, count + 1, status, going

    start = (
        guess,
        jnp.zeros_like(guess),
        jnp.full_like(guess, jnp.inf),
        0,
        jnp.int32(0),
        guess > 0,
    )
    time, *_, status, going = lax.while_loop(
        lambda carry: carry[-1] & (carry[3] < _MOST_ITERATIONS), step, start
    )
    return time, jnp.where(going, Status.NOT_CONVERGED, status).astype(jnp.int32)


def _follow(
    propagator: AbstractPropagator, chain: AbsorbingChain, level: Array, time: Array
) -> Array:
    """The same root, with its first three derivatives: each Newton step doubles those it has."""

    def step(moving: Array, _: None) -> tuple[Array, None]:
        point = cdf_and_pdf(propagator, chain, moving)[0]
        change = (
            _shortfall(point, level) * (time > 0) / jnp.where(point.pdf * time > 0, point.pdf, 1)
        )
        return moving + (change - lax.stop_gradient(change)), None

    return lax.scan(step, time, length=2)[0]
