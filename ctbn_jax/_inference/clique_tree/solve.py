"""One run of the tree: the passes, and the checks on what they return."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.arrays import concrete
from ..._numerics.backend import kernel
from ..._numerics.loops import batch_max
from ..._numerics.lumping import negligible
from ..._numerics.status import Status, first_failure, spoil
from .audit import audit
from .dynamics import Model
from .passes import backward, forward
from .steps import Course


class Solution(NamedTuple):
    marginals: Float[Array, "time clique state"]
    log_evidence: Float[Array, ""]
    status: Int[Array, ""]
    culprit: Int[Array, ""]


class _Checks(NamedTuple):
    log_shares: Float[Array, " step"]
    rare: Bool[Array, ""]
    """Whether the evidence is so unlikely that what underflowed could matter."""


def solve(model: Model, course: Course, *, observed: bool, smoothed: bool) -> Solution:
    solution, checks = _solve(model, course, smoothed)
    rare = concrete(checks.rare)
    # Outside `jit`, the audit is not even compiled until it is needed.
    return (
        _audited(model, course, solution, checks)
        if observed and (rare is None or rare)
        else solution
    )


@kernel(static_argnums=2)
def _solve(model: Model, course: Course, smoothed: bool) -> tuple[Solution, _Checks]:
    steps = course.steps
    records = forward(model, steps)
    marginals = (backward(model, steps, records) if smoothed else records.beliefs)[course.rows]
    marginals = marginals - lax.stop_gradient(marginals * records.blank[course.rows])
    log_share = jnp.sum(records.log_share, where=steps.is_cut)
    # A jump's share is a density, which may be above 1 and must not hide a loss elsewhere.
    losses = jnp.sum(jnp.minimum(records.log_share, 0), where=steps.is_cut)
    rare = ~(losses > math.log(negligible(losses.dtype)) / 2)
    whole = jnp.all(marginals.sum(-1) > 0.5) & ~records.lost.any() & jnp.isfinite(log_share)
    alive = jnp.cumsum(~jnp.isfinite(jnp.roll(records.log_share, 1).at[0].set(0))) == 0
    status = first_failure(
        (~course.valid, Status.INVALID_INPUT),
        (~course.has_room | jnp.any(alive & ~records.finished), Status.STEP_LIMIT),
        (~whole, Status.UNDERFLOW),
    )
    solution = Solution(marginals, log_share + course.log_gain, status, jnp.int32(-1))
    suspect = (status == Status.UNDERFLOW) | (rare & (status == Status.OK))
    return spoil(solution, status), _Checks(lax.stop_gradient(records.log_share), suspect)


@kernel()
def _audited(model: Model, course: Course, solution: Solution, checks: _Checks) -> Solution:
    inputs = lax.stop_gradient((model, course.steps, checks.log_shares))
    passed = (jnp.int32(Status.OK), solution.culprit)
    status, culprit = lax.cond(batch_max(checks.rare), lambda: audit(*inputs), lambda: passed)
    failed = checks.rare & (status != Status.OK)
    status = jnp.where(failed, status, solution.status)
    return spoil(solution._replace(status=status, culprit=jnp.where(failed, culprit, -1)), status)
