"""A wait through rates that change: each stage is a wait of its own, cut off at the next change.

A stage starts from the distribution in which the one before ended. What has reached the target by
then counts, for that stage, as a wait of 0.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._ctmc.engine import FEWER, Engine, work_of
from .._ctmc.expm.propagator import AbstractPropagator
from .._ctmc.generator import AbstractJumps, Generator, Vector
from .._ctmc.passage_time import CdfAndPdf
from .._errors import CTBNError
from .._jax.arrays import float_type
from .._jax.kernels import kernel, quickly
from .._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from .._jax.strictness import lenient


class Stage(NamedTuple):
    wait: Any
    """A `PhaseType` with no stages of its own."""
    start: Float[Array, ""]
    end: Float[Array, ""]
    target: Array
    """As the jumps' `stopped` takes it."""


def advance(engine: Engine, jumps: AbstractJumps, vector: Vector, duration: Array) -> Vector:
    work = work_of(jumps, duration, 1)
    propagator = engine.propagator(work, FEWER, reports_error=False)
    with quickly(work.is_small(propagator)):
        vector, status = _advance(propagator, jumps, vector, duration)
    raise_on_failure(status)
    return vector


@kernel()
def _advance(
    propagator: AbstractPropagator, jumps: AbstractJumps, vector: Vector, duration: Array
) -> tuple[Vector, Int[Array, ""]]:
    moved = propagator.propagate(Generator(jumps), vector, duration)
    status = first_failure(
        (~moved.finished, Status.STEP_LIMIT),
        (moved.error > (propagator.absolute_tolerance or jnp.inf), Status.NOT_CONVERGED),
    )
    return nan_on_failure(moved.vector / moved.vector.sum(), status), status


def cdf_and_pdf(stages: Sequence[Stage], times: Float[Array, "*time"]) -> CdfAndPdf:
    found = None
    for wait, start, end, _ in stages:
        own = wait._cdf_and_pdf(jnp.where((times < start) | (times >= end), 0, times - start))
        found = jax.tree.map(lambda x, y, s=start: jnp.where(times < s, x, y), found or own, own)
    assert found is not None
    return found


def quantile(stages: Sequence[Stage], levels: Float[Array, "*level"]) -> Float[Array, "*level"]:
    found, left = jnp.zeros(levels.shape), jnp.ones(levels.shape, bool)
    for stage in stages:
        wait, start, end, _ = stage
        own = left if stage is stages[-1] else left & (levels <= wait.cdf(end - start))
        found = jnp.where(own, start + wait.quantile(jnp.where(own, levels, 0)), found)
        left &= ~own
    return found


@lenient
def moment(stages: Sequence[Stage], order: int) -> Float[Array, ""]:
    """Each stage adds E[(start + R)ᵏ − startᵏ], where R is the time waited within it."""
    limits = np.finfo(float_type())
    if order > (most := int(math.log(limits.tiny) / math.log(limits.eps)) - 2):
        raise CTBNError(f"while rates change, the highest moment in {limits.dtype} is {most}")
    total = jnp.zeros(())
    for stage in stages:
        orders = range(1, order + 1)
        own = [*map(stage.wait.moment, orders)] if stage is stages[-1] else _cut_off(stage, order)
        for j in orders:  # where a lower moment is infinite so is the highest, and 0 × ∞ is avoided
            part = own[j - 1] if j == order else jnp.where(jnp.isinf(own[j - 1]), 0, own[j - 1])
            total += math.comb(order, j) * stage.start ** (order - j) * part
    return total


def _cut_off(stage: Stage, order: int) -> list[Array]:
    """E[min(T, duration)ʲ] for j from 1 to `order`.

    A counter ticks while the wait lasts, so slowly that it reaches j with the probability
    (rate × time)ʲ / j!, to rounding. The exponential is accurate in every entry, however small.
    """
    (jumps, initial, _), engine = stage.wait.chain, stage.wait.engine
    duration, eps = stage.end - stage.start, float(np.finfo(float_type()).eps)
    scale = lax.stop_gradient(jnp.where(duration > 0, duration, 1))
    counting, start = _with_counter(jumps, initial, stage.target, eps / scale, order + 1)
    # The implicit engine's error is absolute.
    engine = engine._replace(name="auto") if engine.name == "implicit" else engine
    counts = advance(engine, counting, start, duration).reshape(-1, order + 1).sum(0)
    return [counts[j] / eps**j * math.factorial(j) * scale**j for j in range(1, order + 1)]


@jax.jit(static_argnums=4)
def _with_counter(
    jumps: AbstractJumps, initial: Vector, target: Array, rate: Array, levels: int
) -> tuple[AbstractJumps, Vector]:
    start = jnp.pad(initial[:, None], ((0, 0), (0, levels - 1))).reshape(-1)
    return jumps.with_counter(levels, rate, target), start
