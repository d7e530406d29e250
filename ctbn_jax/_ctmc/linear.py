"""Linear solves with a subsystem's generator, by either engine, differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import lookup, matmul
from .elimination import occupancy_matrix
from .generator import AbstractJumps, Generator, Jumps, Vector
from .krylov import EmbeddedStep, bounded_solve

Rows = Float[Array, "row joint"]


class Solver(NamedTuple):
    """Static settings. The last two are for the matrix-free engine."""

    dense: bool
    tolerance: float
    max_steps: int

    def prepare(self, jumps: AbstractJumps) -> AbstractJumps:
        """The form that `solve` takes: for the dense engine, one that is quick to compile."""
        return as_jumps(as_matrix(jumps)) if self.dense and isinstance(jumps, Jumps) else jumps

    def rate_into(self, jumps: AbstractJumps, states: Array, arriving: bool = False) -> Vector:
        """`rate_into`, or `inflow` if `arriving`. Matrix-free, their values come from a product."""
        slow = functools.partial(inflow if arriving else rate_into, jumps)
        if self.dense:
            return slow(states)
        plain, moving = jumps.unstopped()

        def fast(vector: Vector, forward: bool) -> Vector:
            if forward:
                return plain.matvec()(jnp.where(moving, vector, 0))
            return jnp.where(moving, plain.transpose().matvec()(vector), 0)

        # As the solution (x, y) of x = states and y − slow(x) = 0, for the reason given in `solve`.
        given = states.astype(jumps.entries.dtype)
        return lax.custom_linear_solve(
            lambda pair: jnp.stack([pair[0], pair[1] - slow(pair[0])]),
            jnp.stack([given, jnp.zeros_like(given)]),
            lambda _, pair: jnp.stack([pair[0], pair[1] + fast(pair[0], arriving)]),
            lambda _, pair: jnp.stack([pair[0] + fast(pair[1], not arriving), pair[1]]),
        )[1]

    def solve(self, chain: Generator, sources: Rows) -> tuple[Rows, Float[Array, ""]]:
        """sources (−U)⁻¹, and a bound on the relative error of every entry.

        Every state inside must lead to death. A solve that misses the tolerance gives NaN, and so
        does the gradient if its own solve misses it.
        """
        fixed = lax.stop_gradient(chain)
        inverse = _inverse(fixed) if self.dense else None

        def multiply(table: Array) -> Array:
            return jnp.column_stack([_multiply(chain, table[:, :-1]), table[:, -1]])

        def divide(_: object, table: Array, backward: bool = False) -> Array:
            rows, error = _divide(self, fixed, table[:, :-1], inverse, backward)
            return jnp.column_stack([rows, jnp.full(len(rows), error)])

        # The bound rides along in one more column, since `has_aux` fails under `vmap(hessian)`.
        # A `custom_jvp` would not do: a loop drops its rule, and second derivatives are then wrong.
        table = jnp.pad(chain.restrict(sources), ((0, 0), (0, 1)))
        table = lax.custom_linear_solve(
            multiply, table, divide, functools.partial(divide, backward=True)
        )
        return table[:, :-1], lax.stop_gradient(table[0, -1])


def as_jumps(rates: Float[Array, "state state"]) -> AbstractJumps:
    return Jumps((len(rates),), ((0,),), (rates,))


def as_matrix(jumps: AbstractJumps) -> Float[Array, "joint joint"]:
    return jumps.dense() if jumps.matrix is None else jumps.matrix


def inflow(jumps: AbstractJumps, vector: Vector) -> Vector:
    """vector R, for use outside loops: slower than a multiplier, but JAX can transpose it."""
    return rate_into(jumps.transpose(), vector)


def rate_into(jumps: AbstractJumps, states: Array) -> Vector:
    """The rate at which each state jumps to one of `states`: R times that vector."""
    states = states.astype(jumps.entries.dtype)
    if jumps.matrix is not None:
        return matmul(jumps.matrix, states)

    def add(total: Vector, rates: Vector, targets: Array) -> Vector:
        return total + rates * lookup(states, targets)

    return jumps.fold(add, jnp.zeros_like(states))


def death_rate(
    chain: Generator, into: Callable[[AbstractJumps, Array], Vector] = rate_into
) -> Vector:
    """The rate of dying in each state inside, by killing or by a jump out."""
    rate = jnp.zeros(chain.jumps.size) if chain.killing is None else chain.killing
    if chain.allowed is not None:
        rate = rate + into(chain.jumps, ~chain.allowed)
    return chain.restrict(rate)


def _multiply(chain: Generator, rows: Rows) -> Rows:
    arriving = jax.vmap(functools.partial(inflow, chain.jumps))(chain.restrict(rows))
    return rows * chain.exit_rates() - chain.restrict(arriving)


def _inverse(chain: Generator) -> Float[Array, "joint joint"]:
    allowed = chain.restrict(jnp.ones(chain.jumps.size, bool))
    both = allowed[:, None] & allowed
    killing = jnp.where(allowed, death_rate(chain), 1)
    return occupancy_matrix(as_matrix(chain.jumps) * both, killing) * both


def _divide(
    solver: Solver, chain: Generator, rows: Rows, inverse: Array | None, backward: bool
) -> tuple[Rows, Float[Array, ""]]:
    if inverse is not None:
        rounding = 4 * len(inverse) * jnp.finfo(rows.dtype).eps
        return matmul(rows, inverse.T if backward else inverse), jnp.asarray(rounding, rows.dtype)
    follow = EmbeddedStep(chain, backward)
    exit_rates = follow.exit_rates
    rows = chain.restrict(rows / exit_rates if backward else rows)

    # Derivatives bring both signs. Each is solved on its own, and an empty one costs nothing.
    def solve(row: Vector) -> tuple[Vector, Float[Array, " sign"]]:
        def add(total: Vector, sign: Array) -> tuple[Vector, Array]:
            source = jnp.maximum(sign * row, 0)
            part, error = bounded_solve(follow, source, chain.jumps.degree, solver.max_steps)
            return total + sign * part, error

        return lax.scan(add, jnp.zeros_like(row), jnp.array([1, -1], row.dtype))

    solved, errors = lax.map(solve, rows)
    solved = solved / (1 if backward else exit_rates)
    return solved * jnp.where(errors.max() <= solver.tolerance, 1, jnp.nan), errors.max()
