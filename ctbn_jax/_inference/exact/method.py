"""Exact inference (paper §4)."""

from collections.abc import Sequence
from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._ctmc.engine import ENGINES, STEP_ADVICE, Engine
from ..._ctmc.expm.implicit import ImplicitPropagator
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.expm.uniformization import Uniformization
from ..._data.condition import Condition
from ..._data.evidence import AnyEvidence
from ..._data.paths import Paths
from ..._data.statistics import Statistics
from ..._errors import CTBNError, NumericalError, index_of
from ..._jax.arrays import concrete, is_traced, to_host
from ..._jax.kernels import kernel, quickly
from ..._jax.loops import batch_max
from ..._jax.status import Status, nan_on_failure
from ..._model.network import Network
from ..._model.phase_type import PhaseType
from ..._model.schedule import Schedule
from ..answer import Answer, belief_over
from ..method import AbstractMethod, as_method
from ..query import Query
from .forward_backward import Passes, forward_backward
from .joint_process import AbstractProcess
from .lookahead import with_implied_intervals
from .plan import plan_for
from .underflow import check_underflow

_MOST_STEPS = 2**30
_MOST_PIECES = 64


@final
class Exact(AbstractMethod):
    """Exact inference on the joint process of the variables that the query depends on.

    The `"dense"` engine takes matrix exponentials, at a cost that hardly depends on the rates. The
    `"matrix-free"` one never builds the joint matrix, and takes about as many steps as the fastest
    rate × the time. `"implicit"` is for networks both too large for the first and too stiff for
    the second. `"auto"` picks by cost; under `jit` or `vmap` it goes by shapes alone.

    For the matrix-free engine, `tolerance` bounds the relative truncation error of every
    probability (default: 1e-10, or 1e-6 in float32), and more than `max_steps` steps in one pass
    are a failure (default: 2,000,000, or 200,000 in float32). For the implicit engine it limits
    the estimated absolute error (default: 1e-6).
    """

    engine: Literal["auto", "dense", "matrix-free", "implicit"] = eqx.field(
        static=True, default="auto"
    )
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        index_of(self.engine, ENGINES, "an engine")
        if self.tolerance is not None and not 1e-20 <= self.tolerance < 1:
            raise CTBNError(f"the tolerance must be from 1e-20 to below 1, not {self.tolerance}")
        if self.max_steps is not None and not 1 <= self.max_steps <= _MOST_STEPS:
            raise CTBNError(f"`max_steps` must be from 1 to {_MOST_STEPS:,}, not {self.max_steps}")

    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        answer = solve(query, engine_of(self))
        # The second try drops paths that a filter must keep, and that a derivative could open.
        retry = (
            not (query.filtered or is_traced(query)) and concrete(answer.status) == Status.UNDERFLOW
        )
        if retry and (narrowed := with_implied_intervals(query)):
            return solve(narrowed, engine_of(self))
        return answer

    # These features are built on `infer`, whose default is this class, so they import late.

    def statistics(
        self, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> Statistics:
        from ..queries.expected import exact_statistics

        return exact_statistics(query, labels, self)

    def paths(
        self,
        query: Query,
        key: PRNGKeyArray,
        labels: list[str] | None,
        count: int,
        max_jumps: int | None,
    ) -> Paths:
        from ..sampling.exact_paths import exact_paths

        return exact_paths(query, key, labels, count, max_jumps, self)

    def passage(
        self, net: Network | Schedule, target: Condition, evidence: AnyEvidence, after: Any
    ) -> PhaseType:
        from ..queries.passage import exact_passage

        return exact_passage(net, target, evidence, after, self)

    def long_run(
        self, net: Network | Schedule, evidence: AnyEvidence, variables: Sequence[str]
    ) -> Answer:
        from ..queries.stationary import exact_long_run

        return exact_long_run(net, evidence, variables, self)

    def _engine(self) -> Engine:
        return Engine(self.engine, self.tolerance, self.max_steps)


EXACT = Exact()
"""The default method."""


def engine_of(method: object) -> Engine:
    """For what only exact inference can do."""
    return as_method(method)._engine()


def solve(query: Query, engine: Engine) -> Answer:
    plan = plan_for(query, engine)
    result = run_plan(query, plan.process, plan.propagator, plan.small)
    if plan.shared and concrete(result.status) == Status.UNDERFLOW:  # the dense engine may not
        plan = plan_for(query, engine, share=False)
        result = run_plan(query, plan.process, plan.propagator, plan.small)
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
    query: Query, process: AbstractProcess, propagator: AbstractPropagator, small: bool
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
        rare = concrete(result.rare)
        # Outside `jit`, the check is not even compiled until it is needed.
        if query.evidence.observed and (rare is None or rare):
            result = _checked_for_underflow(process, propagator, result)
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
def _checked_for_underflow(
    process: AbstractProcess, propagator: AbstractPropagator, result: Passes
) -> Passes:
    needed = result.rare & (result.status == Status.OK)
    passed = (result.status, result.culprit)
    found = lax.cond(
        batch_max(needed), lambda: check_underflow(process, propagator, result), lambda: passed
    )
    status, culprit = (jnp.where(needed, new, old) for new, old in zip(found, passed, strict=True))
    return _failing(result, status)._replace(culprit=culprit)


def _failing(result: Passes, status: Int[Array, ""]) -> Passes:
    table, log_evidence = nan_on_failure((result.table, result.log_evidence), status)
    return result._replace(table=table, log_evidence=log_evidence, status=status)
