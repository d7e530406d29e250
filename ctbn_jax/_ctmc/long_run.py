"""Where a process spends its time: in the long run, or until it dies.

Both are found by renewal at a regeneration state, which the process visits often. With an extra
death there, the system to solve lasts for one cycle and not for a lifetime of 1e20 cycles.
That lets the matrix-free engine converge, and keeps cancellation out of the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import divide
from .._jax.kernels import kernel
from .._jax.status import Status, first_failure, nan_on_failure
from .classes import closed_classes, recurrent_states
from .discontinuities import LIMIT, AbstractOrigin, guarded
from .generator import AbstractJumps, Generator, Vector
from .krylov import EmbeddedStep
from .linear import Solver, death_rate
from .underflow import smallest_trusted

_SCOUTING_STEPS = 54
_LAZINESS = 1 / 8  # enough that a chain which alternates between two sets is seen in both


class Solved(NamedTuple):
    value: Array
    error: Float[Array, ""]
    """A bound on the relative error of every entry."""
    status: Int[Array, ""]


class Absorbed(NamedTuple):
    """The course of a process until it enters a closed class."""

    times: Vector
    """The expected time in each state outside those classes."""
    entry: Vector
    """The distribution of the first state in one."""
    possible: Bool[Array, " joint"]
    """The states in them that can be reached at all."""


@kernel(static_argnums=0)
def limit(
    solver: Solver, jumps: AbstractJumps, initial: Vector, origin: AbstractOrigin | None = None
) -> Solved:
    """The limit of initial exp(Q t): each closed class's own, times the chance to enter it."""
    given, jumps = jumps, solver.prepare(jumps)
    classes = closed_classes(jumps)
    labels, states = classes.labels, jnp.arange(jumps.size)
    several = classes.roots.sum() > 1
    reached = Generator(jumps).closure(initial > 0)[labels]

    def by_class(combine: Callable[..., Array], values: Array) -> Array:
        return combine(values, labels, jumps.size)[labels]

    def solve(jumps: AbstractJumps, initial: Vector, visit_rates: Vector) -> tuple[Solved, Vector]:
        visit_rates = jnp.where(classes.recurrent, visit_rates, -1)
        busiest = jnp.where(visit_rates == by_class(jax.ops.segment_max, visit_rates), states, -1)
        regenerations = (states == by_class(jax.ops.segment_max, busiest)) * _pace(jumps)
        # Apart, a way out of a class that is never entered cannot add to another's derivative.
        sources = jnp.stack([initial * several, regenerations * reached, regenerations * ~reached])
        (first, *cycles), error = solver.solve(Generator(jumps, regenerations), sources)
        cycle = jnp.where(reached, cycles[0], cycles[1])
        weights = jnp.where(several, by_class(jax.ops.segment_sum, first * regenerations), 1)
        value = weights * (cycle / by_class(jax.ops.segment_sum, cycle))
        return _checked(solver, value / value.sum(), 6 * error, jumps, initial), cycle

    visit_rates = _scout(Generator(jumps), classes.recurrent.astype(initial.dtype))
    if solver.dense:
        visit_rates = _exact_visit_rates(solve, jumps, initial, visit_rates, jumps.exit_rates())
    solved = solve(jumps, initial, visit_rates)[0]
    value = guarded(LIMIT, solved.value, given, initial, 1.0 * states, None, origin)
    return solved._replace(value=value)


@kernel(static_argnums=0)
def occupancy(solver: Solver, chain: Generator, source: Vector) -> Solved:
    """source (−U)⁻¹: the expected time in each state until death, which must be certain."""
    chain = Generator(solver.prepare(chain.jumps), chain.killing, chain.allowed)
    states = jnp.arange(chain.jumps.size)

    def solve(chain: Generator, source: Vector, visit_rates: Vector) -> tuple[Solved, Vector]:
        regeneration = chain.restrict(states == jnp.argmax(visit_rates))
        renewal = regeneration * _pace(chain.jumps)
        killing = renewal if chain.killing is None else renewal + chain.killing
        # What starts at the regeneration state needs no solve of its own, and often that is all.
        rest = source if solver.dense else jnp.where(regeneration, 0, source)
        sources = jnp.stack([rest, regeneration])
        (first, cycle), error = solver.solve(
            Generator(chain.jumps, killing, chain.allowed), sources
        )
        first = first if solver.dense else first + cycle * jnp.sum(source, where=regeneration)
        # The chance that a cycle ends in death is summed, not taken from 1.
        leak = jnp.sum(cycle * death_rate(chain, solver.rate_into))
        value = first + cycle * divide(jnp.sum(first * renewal), leak)
        lost = regeneration.any() & (leak < smallest_trusted(leak.dtype))
        return _checked(solver, value, 3 * error, chain.jumps, source, lost), value

    visit_rates = _scout(chain, chain.restrict(source))
    if solver.dense:
        visit_rates = _exact_visit_rates(solve, chain, source, visit_rates, chain.exit_rates())
    return solve(chain, source, visit_rates)[0]


@kernel(static_argnums=(0, 3))
def absorption(solver: Solver, jumps: AbstractJumps, initial: Vector, power: int = 1) -> Solved:
    """An `Absorbed`. With a `power` k, its times are k! initial (−U)⁻ᵏ, which sum to a moment."""
    jumps = solver.prepare(jumps)
    recurrent = closed_classes(jumps).recurrent if solver.dense else recurrent_states(jumps)
    chain = Generator(jumps, None, ~recurrent)

    def again(source: Vector, order: Array) -> tuple[Vector, Solved]:
        solved = occupancy(solver, chain, source * order)
        return solved.value, solved

    times, each = lax.scan(again, initial, jnp.arange(1, power + 1, dtype=initial.dtype))
    arrived = solver.rate_into(jumps, each.value[0], arriving=True)
    entry = jnp.where(recurrent, initial + arrived, 0)
    # A computed zero proves nothing, but a state with some time in it is surely reached.
    possible = recurrent & Generator(jumps).closure((initial > 0) | (times > 0))
    status = each.status[jnp.argmax(each.status != Status.OK)]
    return Solved(Absorbed(times, entry / entry.sum(), possible), 2 * each.error.sum(), status)  # pyright: ignore[reportArgumentType]


def is_usable(jumps: AbstractJumps, vector: Vector) -> Bool[Array, ""]:
    return jnp.stack([jnp.all(jnp.isfinite(x) & (x >= 0)) for x in (vector, jumps.entries)]).all()


def _checked(
    solver: Solver,
    value: Vector,
    error: Array,
    jumps: AbstractJumps,
    source: Vector,
    lost: Array | bool = False,
) -> Solved:
    status = first_failure(
        (~is_usable(jumps, source), Status.INVALID_INPUT),
        (~(error <= solver.tolerance) & (not solver.dense), Status.NOT_CONVERGED),
        (lost | ~jnp.isfinite(value).all(), Status.UNDERFLOW),
    )
    return Solved(nan_on_failure(value, status), error, status)


def _pace(jumps: AbstractJumps) -> Float[Array, ""]:
    """The rate of the extra death. Any would do; a fast one makes the cycles short."""
    fastest = jumps.fixed_exit_rates().max()
    return jnp.where(fastest > 0, fastest, 1)


def _scout(chain: Generator, start: Vector) -> Vector:
    """Roughly how often each state is visited, from some steps of the lazy embedded chain."""
    follow = EmbeddedStep(lax.stop_gradient(chain))

    def step(_: Array, visits: Vector) -> Vector:
        visits = _LAZINESS * visits + follow(visits)
        return divide(visits, visits.max())

    return lax.fori_loop(0, _SCOUTING_STEPS, step, lax.stop_gradient(start))


def _exact_visit_rates(
    solve: Callable[..., tuple[Solved, Vector]],
    process: Generator | AbstractJumps,
    source: Vector,
    guess: Vector,
    exit_rates: Vector,
) -> Vector:
    """A guess can settle in a shallow well, so the dense engine solves once to find the deepest."""
    times = solve(*lax.stop_gradient((process, source)), guess)[1]
    return jnp.nan_to_num(lax.stop_gradient(times * exit_rates))
