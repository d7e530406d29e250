"""Exact inference (paper §4)."""

from collections.abc import Sequence
from typing import Any, Literal, final

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from ..._ctmc.engine import ENGINES, STEP_ADVICE, Engine
from ..._ctmc.expm.implicit import ImplicitPropagator
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.expm.uniformization import Uniformization
from ..._data.condition import Condition
from ..._data.evidence import AnyEvidence
from ..._data.paths import Paths
from ..._data.statistics import Statistics
from ..._errors import CTBNError, NumericalError, index_of
from ..._jax.arrays import concrete, is_traced
from ..._jax.backend import kernel
from ..._jax.loops import batch_max
from ..._jax.status import Status, nan_on_failure
from ..._model.network import Network
from ..._model.phase_type import PhaseType
from ..._model.schedule import Schedule
from ..answer import Answer, JointTable
from ..method import AbstractMethod, as_method
from ..query import Query
from .forward_backward import Passes, forward_backward
from .joint_process import JointProcess
from .lookahead import with_implied_intervals
from .underflow import check_underflow
from .workload import workload

_MOST_STEPS = 2**30
_MOST_PIECES = 64
_TOO_LARGE = (
    "ask about fewer variables or times, or use an approximate method: `Gibbs()` or "
    "`Importance()`, which give error bars, or `CliqueTree()`"
)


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
        answer = solve(JointProcess(query), propagator_for(self, query))
        # The second try drops paths that a filter must keep, and that a derivative could open.
        retry = (
            not (query.filtered or is_traced(query)) and concrete(answer.status) == Status.UNDERFLOW
        )
        if retry and (narrowed := with_implied_intervals(query)):
            return solve(JointProcess(narrowed), propagator_for(self, narrowed))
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


def propagator_for(method: AbstractMethod, query: Query) -> AbstractPropagator:
    return engine_of(method).propagator(workload(query), _TOO_LARGE, reports_error=True)


def solve(process: JointProcess, propagator: AbstractPropagator) -> Answer:
    answer, result = _solve(process, propagator)
    while (
        isinstance(propagator, ImplicitPropagator)
        and propagator.pieces < _MOST_PIECES
        and concrete(result.status) == Status.NOT_CONVERGED
    ):
        propagator = ImplicitPropagator(4 * propagator.pieces, propagator.tolerance)
        answer, result = _solve(process, propagator)
    rare = concrete(result.rare)
    # Outside `jit`, the audit is not even compiled until it is needed.
    if process.query.evidence.observed and (rare is None or rare):
        answer = _checked_for_underflow(process, propagator, answer, result)
    if concrete(answer.status) in (Status.STEP_LIMIT, Status.NOT_CONVERGED):
        raise NumericalError(_why_unfinished(propagator))
    return answer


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
def _solve(process: JointProcess, propagator: AbstractPropagator) -> tuple[Answer, Passes]:
    result = forward_backward(process, propagator)
    table, log_evidence = nan_on_failure((result.table, result.log_evidence), result.status)
    answer = Answer(
        process.query,
        JointTable(process.query.variables, table),
        log_evidence,
        approximate=False,
        error_bound=result.error_bound,
        status=result.status,
    )
    return answer, result._replace(table=jnp.zeros(0))


@kernel()
def _checked_for_underflow(
    process: JointProcess, propagator: AbstractPropagator, answer: Answer, result: Passes
) -> Answer:
    needed = result.rare & (result.status == Status.OK)
    passed = (answer.status, answer.culprit)
    found = lax.cond(
        batch_max(needed), lambda: check_underflow(process, propagator, result), lambda: passed
    )
    status, culprit = (jnp.where(needed, new, old) for new, old in zip(found, passed, strict=True))
    return eqx.tree_at(
        lambda answer: (answer.belief, answer.log_evidence, answer.status, answer.culprit),
        answer,
        (*nan_on_failure((answer.belief, answer.log_evidence), status), status, culprit),
    )
