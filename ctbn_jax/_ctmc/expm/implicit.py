"""exp(Q t) applied to a vector, matrix-free, at a cost that hardly depends on the fastest rate.

The resolvent W = (I − Q t / c)⁻¹ maps every decay rate, however fast, into [0, 1], where
exp(Q t) = exp(c (1 − 1 / W)) is smooth. So a short Chebyshev series in W gives the exponential
(van den Eshof and Hochbruck 2006), for one linear solve a term.

The error is absolute, and an estimate: the solves' residuals, and the size of the last terms.
"""

import functools
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.derivatives import push_forward, with_derivatives
from ..generator import AbstractJumps, Generator, Vector
from ..krylov import bicgstab
from .propagator import AbstractPropagator, Propagated

TERMS = 32
_SHIFT = 0.7 * TERMS  # near the best for this many terms, which then leave about 1e-12
_GOAL, _LOOSEST = 1e-12, 1e-3  # a late term weighs little, so its solve may be rough
_ROUNDS, _ROUND_STEPS = 6, 5_000
_WORST_DERIVATIVE = 1e-7


@final
class ImplicitPropagator(AbstractPropagator):
    pieces: int = eqx.field(static=True)
    """Modes that oscillate for long need the time cut into several."""
    tolerance: float = eqx.field(static=True)

    @property
    def absolute_tolerance(self) -> float:
        return self.tolerance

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
        step = duration / (_SHIFT * self.pieces)
        jumps = (generator.jumps.transpose() if backward else generator.jumps).map(
            lambda r: r * step
        )
        system = (jumps, 1 + generator.exit_rates() * step, generator.allowed)
        coefficients, weights = (jnp.asarray(part, vector.dtype) for part in _series())

        def add_term(carry: Any, inputs: Any) -> Any:
            (before, term, total), (first, coefficient, weight) = carry, inputs
            solved, residual = _solve(backward, system, term, jnp.minimum(_GOAL / weight, _LOOSEST))
            following = jnp.where(first, 1, 2) * (2 * solved - term) - before
            size = jnp.abs(coefficient) * _norm(following, backward)
            return (term, following, total + coefficient * following), (weight * residual, size)

        def piece(vector: Vector, _: Any) -> tuple[Vector, Array]:
            start = (jnp.zeros_like(vector), vector, coefficients[0] * vector)
            (_, _, total), (residuals, sizes) = lax.scan(
                add_term, start, (jnp.arange(TERMS) == 0, coefficients[1:], weights)
            )
            return total, residuals.sum() + sizes[-4:].sum()

        vector, errors = lax.scan(piece, generator.restrict(vector), length=self.pieces)
        # Raise what rounding left below zero, but keep its derivative.
        vector = (
            vector - lax.stop_gradient(jnp.minimum(vector, 0)) + (0 if floor is None else floor)
        )
        zero = jnp.zeros((), vector.dtype)
        return Propagated(
            vector, zero, lax.stop_gradient(errors.sum()), jnp.int32(0), jnp.array(True)
        )


@functools.cache
def _series() -> tuple[np.ndarray, np.ndarray]:
    """The coefficients in 2 W − 1, and how much an error in each solve can move the sum."""

    def decay(z: Any) -> Any:
        return np.exp(-_SHIFT * (1 - z) / (1 + z))

    coefficients = np.polynomial.chebyshev.chebinterpolate(decay, 4 * TERMS)[: TERMS + 1]
    reach = np.maximum(np.arange(TERMS + 1) - np.arange(TERMS)[:, None], 0)
    return coefficients, 4 * reach @ np.abs(coefficients)


def _norm(vector: Vector, backward: bool) -> Float[Array, ""]:
    """The norm in which W cannot enlarge a vector, so that a residual bounds its error."""
    size = jnp.abs(lax.stop_gradient(vector))
    return size.max() if backward else size.sum()


_System = tuple[AbstractJumps, Vector, Bool[Array, " joint"] | None]


def _iterate(backward: bool, system: _System, right: Vector, goal: Array) -> tuple[Vector, Array]:
    """x (diagonal − jumps) = right, and the norm of its residual."""
    jumps, diagonal, allowed = system
    multiply, restrict = jumps.matvec(), Generator(jumps, None, allowed).restrict
    each = jnp.full_like(right, goal if backward else goal / len(right))
    rounding = 4 * float(jnp.finfo(right.dtype).eps)

    def apply(scaled: Vector) -> Vector:
        return scaled - restrict(multiply(scaled / diagonal))

    def refine(carry: Any) -> Any:
        scaled, residual, _, rounds = carry
        scaled = scaled + bicgstab(apply, residual, each, rounding, jnp.int32(_ROUND_STEPS))[0]
        residual = right - apply(scaled)
        done = _norm(residual, backward) <= goal + 4 * rounding * _norm(scaled, backward)
        return scaled, residual, done, rounds + 1

    start = (jnp.zeros_like(right), right, jnp.array(False), 0)
    scaled, residual, _, _ = lax.while_loop(lambda c: ~c[2] & (c[3] < _ROUNDS), refine, start)
    return scaled / diagonal, _norm(residual, backward)


def _forward(backward: bool, system: _System, right: Vector, goal: Array) -> Any:
    solution, residual = _iterate(backward, system, right, goal)
    return (solution, residual), solution


def _checked(backward: bool, system: _System, right: Vector) -> Vector:
    """A solve for a derivative, whose scale is not known; NaN if it fails."""
    right = Generator(system[0], None, system[2]).restrict(right)
    size = _norm(right, backward)
    solution, residual = _solve(backward, system, right, _GOAL * size)
    return solution * jnp.where(residual <= _WORST_DERIVATIVE * size, 1, jnp.nan)


def _tangent(backward: bool, inputs: Any, solution: Vector, tangents: Any) -> tuple[Vector, None]:
    def residual(moving: tuple[_System, Vector]) -> Vector:
        (jumps, diagonal, _), right = moving
        return right + jumps.matvec()(solution, -diagonal)

    return _checked(backward, inputs[0], push_forward(residual, inputs[:2], tangents[:2])), None


def _adjoint(
    backward: bool, inputs: Any, solution: Vector, cotangents: Any
) -> tuple[Any, Vector, None]:
    jumps, diagonal, allowed = inputs[0]
    adjoint = _checked(not backward, (jumps.transpose(), diagonal, allowed), cotangents[0])
    multiply = jumps.matvec()
    rates, own = multiply.collect(multiply.add_flows(multiply.no_flows(), solution, adjoint))
    return (eqx.filter(jumps.like(rates), eqx.is_inexact_array), -own, None), adjoint, None


# The iteration stops when its value has converged, so it is never differentiated itself.
_solve = with_derivatives(
    _iterate,
    _adjoint,
    _tangent,
    forward=_forward,
    refresh=lambda backward, inputs, _: _solve(backward, *inputs)[0],
)
