"""x (−U) = b, matrix-free, with a bound on the relative error of every entry.

In terms of the expected visits v to each state, the system is v = b + v P, with P the embedded
chain. Rounds of BiCGStab solve for the relative correction to v, so that a rare state converges as
well as a common one, and Jacobi steps between the rounds keep v positive.

A small residual does not make a small error on a stiff chain. But (I − P)⁻¹ has no negative entry,
so a residual of at most δ v makes an error of at most δ z, where z = v (I − P)⁻¹. A second, rough
solve bounds z from above, and its own residual shows that it does.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import divide
from .._jax.loops import anywhere
from .generator import Generator, Vector
from .underflow import smallest_trusted

_FIRST_ROUND = 128  # products; each round may take twice as many as the one before
_ROUGH = 0.25  # the residual of the second solve, as a share of its right-hand side
_NEARLY = 0.9  # of that residual is aimed at, since rounding is far below it
_STALLED = 16  # within this many roundings, a round that gains nothing is the last

Operator = Callable[[Vector], Vector]


class EmbeddedStep:
    """v -> v P, or P v, among the states inside. Make it outside a loop, from a fixed chain."""

    def __init__(self, chain: Generator, backward: bool = False) -> None:
        (jumps, moving), exit_rates = chain.jumps.unstopped(), chain.jumps.fixed_exit_rates()
        exit_rates = chain.restrict(exit_rates + (0 if chain.killing is None else chain.killing))
        self.exit_rates = jnp.where(exit_rates > 0, exit_rates, 1)
        """The rates of leaving, with 1 in place of 0."""
        self.backward, self.restrict = backward, chain.restrict
        self.multiply = (jumps.transpose() if backward else jumps).matvec()
        # Dividing by infinity takes away the jumps of the states that are stopped.
        self.leaving = jnp.where(moving, self.exit_rates, jnp.inf)
        self.holding = self.restrict(1 / self.leaving)

    def __call__(self, vector: Vector) -> Vector:
        return self._finish(self.multiply(self._start(vector)))

    def twice(self, scale: Vector) -> Operator:
        """Two steps, in units of `scale`, with no pass over the vector between their products."""
        start = self._start(scale)

        def steps(vector: Vector) -> Vector:
            once = self.multiply(vector * start, None, self.holding)
            return self._finish(self.multiply(once)) / scale

        return steps

    def _start(self, vector: Vector) -> Vector:
        return vector if self.backward else vector / self.leaving

    def _finish(self, vector: Vector) -> Vector:
        return self.restrict(vector / self.leaving if self.backward else vector)


def bounded_solve(
    follow: EmbeddedStep, source: Vector, terms: int, max_steps: int
) -> tuple[Vector, Float[Array, ""]]:
    """v = source + follow(v) for source ≥ 0, and the bound, which is infinite if none was found.

    `follow` adds up about `terms` products for each entry.
    """
    rounding = (2 + math.sqrt(terms)) * float(jnp.finfo(source.dtype).eps)
    floor, most = smallest_trusted(source.dtype), source.max()

    def solve(source: Vector, slack: Array) -> tuple[Vector, tuple[Vector, Array]]:
        visits, residual = _refine(follow, source, slack, rounding, max_steps)
        measure = jnp.where(slack > 0, source, visits) + floor
        return visits, (visits, jnp.max((jnp.abs(residual) + rounding * visits) / measure))

    def both(source: Vector) -> tuple[Vector, Float[Array, ""]]:
        slacks = jnp.array([0, _ROUGH], source.dtype)
        (visits, spread), (residual, roughness) = lax.scan(solve, divide(source, most), slacks)[1]
        bound = residual * jnp.max(spread / (visits + floor)) / (1 - roughness)
        return visits * most, jnp.where(roughness < 1, bound, jnp.inf)

    return lax.cond(anywhere(source != 0), both, lambda zeros: (zeros, most), source)


def _refine(
    follow: EmbeddedStep, source: Vector, slack: Array, rounding: float, max_steps: int
) -> tuple[Vector, Vector]:
    """The solution, and its residual: `slack` × the source, or as small as rounding allows."""
    floor = smallest_trusted(source.dtype)

    def allowed(visits: Vector) -> Vector:
        return jnp.maximum(rounding * (visits + floor), slack * source)

    def smooth(visits: Vector, least: Array, most: Array) -> tuple[Vector, Vector, Array]:
        """Jacobi steps, which go on while they reach new states."""

        def step(carry: Any) -> Any:
            return carry[1], source + follow(carry[1]), carry[2] + 1

        def unfinished(carry: Any) -> Array:
            old, new, count = carry
            return (count < least) | jnp.any((old == 0) & (new > 0)) & (count < most)

        visits, following, count = lax.while_loop(unfinished, step, (visits, visits, jnp.int32(0)))
        return visits, following - visits, count

    def one_round(carry: Any) -> Any:
        visits, residual, excess, steps, length, _ = carry
        length = jnp.minimum(length, max_steps - steps)
        scale = visits + floor
        twice = follow.twice(scale)
        # I − P² = (I − P)(I + P) takes about half the iterations, and so half of their overhead.
        half, turns = bicgstab(
            lambda d: d - twice(d),
            residual / scale,
            jnp.maximum(allowed(visits) / 4, _NEARLY * slack * source) / scale,
            rounding / 4,
            length // 2,
        )
        half, products = half * scale, 2 * turns
        moved = visits + (half + follow(half))
        visits = jnp.where(moved > 0, moved, visits / 16)
        # Where the round ran out, Jacobi's steps are slow but sure.
        least = jnp.where(products >= length, length // 4, 0) + 4
        visits, residual, count = smooth(visits, least, max_steps - steps)
        now = jnp.max(jnp.abs(residual) / allowed(visits))
        is_noise = jnp.all(jnp.abs(residual) <= _STALLED * rounding * (visits + floor))
        going = (now > 1) & ~(is_noise & (now >= excess / 2))
        steps = steps + products + count
        return visits, residual, now, steps, 2 * length, going & (steps < max_steps)

    # The first round has no residual to work on, so it only takes the Jacobi steps.
    nothing, excess = jnp.zeros_like(source), jnp.full((), jnp.inf, source.dtype)
    start = (source, nothing, excess, jnp.int32(0), jnp.int32(_FIRST_ROUND), jnp.any(source > 0))
    return lax.while_loop(lambda carry: carry[-1], one_round, start)[:2]


def _scattered(count: int, seed: Int[Array, ""]) -> Float[Array, " count"]:
    """Numbers from 0 to 1 with no simple pattern. A sine would cost five products."""
    bits = lax.iota(jnp.uint32, count) + seed.astype(jnp.uint32)
    for _ in range(2):
        bits = (bits ^ bits >> 15) * jnp.uint32(0x9E3779B1)
    return (bits >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


def bicgstab(
    apply: Operator, right: Vector, goal: Vector, rounding: float, limit: Int[Array, ""]
) -> tuple[Vector, Int[Array, ""]]:
    """Van der Vorst's iteration: its best solution, and the products that it took."""
    # The residual, the usual choice, is sparse here, and the iteration would break down on it.
    shadow = _scattered(len(right), limit).astype(right.dtype) + 0.5

    def dot(first: Vector, second: Vector) -> Array:
        return jnp.sum(first * second)

    def is_met(solution: Vector, residual: Vector) -> Bool[Array, ""]:
        return jnp.all(jnp.abs(residual) <= jnp.maximum(goal, rounding * jnp.abs(solution)))

    def step(carry: Any) -> Any:
        solution, residual, direction, overlap, best, least, _, count = carry
        image = apply(direction)
        alpha = divide(overlap, dot(shadow, image))
        halfway = residual - alpha * image
        turned = apply(halfway)
        along, length = dot(turned, halfway), dot(turned, turned)
        # Sleijpen and van der Vorst's safeguard: a step near zero would stall the next ones.
        omega = jnp.maximum(jnp.abs(along), 0.7 * jnp.sqrt(length) * jnp.linalg.norm(halfway))
        omega = divide(jnp.where(along < 0, -omega, omega), length)
        solution = solution + alpha * direction + omega * halfway
        residual = halfway - omega * turned
        following = dot(shadow, residual)
        direction = residual + following / overlap * alpha / omega * (direction - omega * image)
        met = is_met(solution, residual)
        size = jnp.where(met, 0, dot(residual, residual))
        going = ~met & ~jnp.isnan(size)
        best, least = jnp.where(size < least, solution, best), jnp.fmin(size, least)
        return solution, residual, direction, following, best, least, going, count + 2

    zero = jnp.zeros_like(right)
    start = (zero, right, right, dot(shadow, right), zero, dot(right, right), ~is_met(zero, right))
    end = lax.while_loop(lambda c: c[-2] & (c[-1] < limit), step, (*start, jnp.int32(0)))
    return end[4], end[-1]
