"""Running the plan for a query, and checking what comes out."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ..._ctmc.engine import STEP_ADVICE, Engine
from ..._ctmc.expm.implicit import ImplicitPropagator
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.expm.uniformization import Uniformization
from ..._ctmc.underflow import checked_if
from ..._errors import NumericalError
from ..._jax.arrays import concrete, to_host
from ..._jax.kernels import kernel, quickly
from ..._jax.status import Status, nan_on_failure
from ..._jax.strictness import lenient
from ..answer import Answer
from ..belief import belief_over
from ..method import as_method
from ..query import Query
from .forward_backward import Passes, forward_backward
from .joint_process import AbstractProcess
from .plan import plan_for
from .underflow import check_underflow

_MOST_PIECES = 64


def engine_of(method: object) -> Engine:
    """For what only exact inference can do."""
    return as_method(method)._engine()


@lenient
def solve(query: Query, engine: Engine) -> Answer:
    plan, observed = plan_for(query, engine), bool(query.evidence.observed)
    result = run_plan(observed, plan.process, plan.propagator, plan.small)
    if plan.shared and concrete(result.status) == Status.UNDERFLOW:  # the dense engine may not
        plan = plan_for(query, engine, share=False)
        result = run_plan(observed, plan.process, plan.propagator, plan.small)
    table, rows = result.table, len(query.times)
    return Answer(
        query,
        belief_over(
            plan.space, table if len(table) == rows else to_host(table)[:rows], query.variables
        ),
        result.log_evidence,
        approximate=False,
        error_bound=result.error_bound,
        status=result.status,
        culprit=result.culprit,
    )


def run_plan(
    observed: bool, process: AbstractProcess, propagator: AbstractPropagator, small: bool
) -> Passes:
    with quickly(small):
        result = _solve(process, propagator)
        while (
            isinstance(propagator, ImplicitPropagator)
            and propagator.pieces < _MOST_PIECES
            and concrete(result.status) == Status.NOT_CONVERGED
        ):
            propagator = ImplicitPropagator(4 * propagator.pieces, propagator.tolerance)
            result = _solve(process, propagator)
        if observed:
            needed = _needs_check(*to_host((result.rare, result.status)))
            result = checked_if(needed, _check, result, process, propagator)
    if concrete(result.status) in (Status.STEP_LIMIT, Status.NOT_CONVERGED):
        raise NumericalError(_why_unfinished(propagator))
    return result


def _why_unfinished(propagator: AbstractPropagator) -> str:
    if isinstance(propagator, Uniformization):
        return f"the step limit of {propagator.max_steps:,} was reached; {STEP_ADVICE}"
    if isinstance(propagator, ImplicitPropagator):
        return (
            f"the implicit engine did not converge to {propagator.tolerance:g} of the evidence's "
            "probability; raise the tolerance, or use the matrix-free engine with more `max_steps`"
        )
    return "rate × time is above 1e18, the limit of the dense engine"


@kernel(wide_vectors=True)
def _solve(process: AbstractProcess, propagator: AbstractPropagator) -> Passes:
    result = forward_backward(process, propagator)
    return _failing(result, result.status)


@kernel()
def _check(process: AbstractProcess, propagator: AbstractPropagator, result: Passes) -> Passes:
    needed, found = (
        _needs_check(result.rare, result.status),
        check_underflow(process, propagator, result),
    )
    status, culprit = jnp.where(
        needed, jnp.stack(found), jnp.stack([result.status, result.culprit])
    )
    return _failing(result, status)._replace(culprit=culprit)


def _needs_check(rare: Bool[Array, ""], status: Int[Array, ""]) -> Bool[Array, ""]:
    return rare & (status == Status.OK)


def _failing(result: Passes, status: Int[Array, ""]) -> Passes:
    table, log_evidence = nan_on_failure((result.table, result.log_evidence), status)
    return result._replace(table=table, log_evidence=log_evidence, status=status)
