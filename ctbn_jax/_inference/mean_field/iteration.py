"""Iterating the mean-field equations to a fixed point, and differentiating that point."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .chains import Posterior, smooth
from .fields import Fields, Problem, all_open, as_chains, first_fields, narrow, update

Vector = Float[Array, " field"]

_FIRST, _LEAST, _MOST = 0.7, 0.02, 2.0  # shares of a full step


class Limits(NamedTuple):
    tolerance: float
    iterations: int


class Relaxation(NamedTuple):
    """All variables move at once, by a share of the way that Aitken's rule adapts. The share stays
    positive, so a saddle of the bound does not attract."""

    point: Vector
    change: Vector
    share: Float[Array, ""]
    turn: Int[Array, ""]
    error: Float[Array, ""]

    @classmethod
    def at(cls, point: Vector) -> "Relaxation":
        share, error = (jnp.array(value, point.dtype) for value in (_FIRST, jnp.inf))
        return cls(point, jnp.zeros_like(point), share, jnp.array(0, jnp.int32), error)

    def moved(self, change: Vector, error: Array) -> "Relaxation":
        bend = change - self.change
        size = bend @ bend
        share = -self.share * (self.change @ bend) / jnp.where(size > 0, size, 1)
        share = jnp.where(share > 0, jnp.clip(share, _LEAST, _MOST), _FIRST)
        return Relaxation(self.point + share * change, change, share, self.turn + 1, error)


class Outcome(NamedTuple):
    fields: Fields
    possible: Fields
    broken: Bool[Array, " variable"]
    converged: Bool[Array, ""]
    unaided: Float[Array, "variable state step+1"]
    """The marginals at the steps' edges, before any variable had heard from another."""


def has_failed(found: Posterior) -> Bool[Array, ""]:
    """No path is left, or its weight is out of range."""
    totals = found.edges.sum(1), found.marginals.sum(1)
    return found.too_stiff | ~jnp.all(jnp.array([(abs(x - 1) < 1e-2).all() for x in totals]))


class _State(NamedTuple):
    relaxation: Relaxation
    possible: Fields
    broken: Bool[Array, " variable"]
    halted: Bool[Array, ""]
    unaided: Float[Array, "variable state step+1"]


def iterate(problem: Problem, limits: Limits, has_zeros: Bool[Array, ""] | None) -> Outcome:
    """`has_zeros` is None where it is known that parents decide no zero."""
    point, unravel = ravel_pytree(first_fields(problem))
    count, width, steps = problem.mesh.allowed.shape
    unbroken, edges = jnp.zeros(count, bool), (problem.chains, width, steps + 1)

    def advance(state: _State) -> _State:
        own, possible = state.relaxation, state.possible
        found = smooth(as_chains(problem, unravel(own.point), possible))
        change = ravel_pytree(update(problem, found)[0])[0] - own.point
        narrower, broken = possible, unbroken
        if has_zeros is not None:
            narrower, broken = jax.lax.cond(
                has_zeros, lambda: narrow(problem, possible, found), lambda: (possible, unbroken)
            )
        pairs = zip(possible, narrower, strict=True)
        is_settled = jnp.array([(old == new).all() for old, new in pairs]).all()
        error = jnp.where(is_settled, (abs(change) / (1 + abs(own.point))).max(), jnp.inf)
        unaided = jnp.where(own.turn == 0, found.edges, state.unaided)
        halted = is_settled & broken.any()
        moved = _State(own.moved(change, error), narrower, broken, halted, unaided)
        # What failed is kept, to find the cause.
        kept = state._replace(broken=unbroken, halted=jnp.array(True))
        return jax.tree.map(functools.partial(jnp.where, has_failed(found)), kept, moved)

    def goes_on(state: _State) -> Array:
        return _is_unfinished(state.relaxation, limits) & ~state.halted

    start = Relaxation.at(point), all_open(problem), unbroken, jnp.array(False)
    last = jax.lax.while_loop(goes_on, advance, _State(*start, jnp.zeros(edges, point.dtype)))
    fields, converged = unravel(last.relaxation.point), last.relaxation.error <= limits.tolerance
    return Outcome(fields, last.possible, last.broken, converged, last.unaided)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fixed_point(limits: Limits, problem: Problem, possible: Fields, fields: Fields) -> Fields:
    """The same fields, with the derivative that the implicit function theorem gives them."""
    return fields


@fixed_point.defjvp
def _fixed_point_jvp(
    limits: Limits,
    primals: tuple[Problem, Fields, Fields],
    tangents: tuple[Problem, Fields, Fields],
) -> tuple[Fields, Fields]:
    problem, possible, _ = primals
    fields = fixed_point(limits, *primals)
    point, unravel = ravel_pytree(fields)

    def updated(problem: Problem, point: Vector) -> Vector:
        found = smooth(as_chains(problem, unravel(point), possible))
        return ravel_pytree(update(problem, found)[0])[0]

    def solve(matvec: Callable[[Vector], Vector], target: Vector) -> Vector:
        scale = abs(target).max()
        target = target / jnp.where(scale > 0, scale, 1)

        def advance(own: Relaxation) -> Relaxation:
            change = target - matvec(own.point)
            return own.moved(change, abs(change).max() / (1 + abs(own.point).max()))

        goes_on = functools.partial(_is_unfinished, limits=limits)
        own = jax.lax.while_loop(goes_on, advance, Relaxation.at(target))
        return own.point * jnp.where(own.error <= limits.tolerance, scale, jnp.nan)

    with jax.default_matmul_precision("highest"):
        direct = jax.jvp(lambda problem: updated(problem, point), (problem,), tangents[:1])[1]
        through = jax.linearize(functools.partial(updated, problem), point)[1]
        change = jax.lax.custom_linear_solve(lambda x: x - through(x), direct, solve, solve)
    return fields, unravel(change)


def _is_unfinished(own: Relaxation, limits: Limits) -> Bool[Array, ""]:
    return (own.error > limits.tolerance) & (own.turn < limits.iterations)
