"""Exact inference (paper §4)."""

from collections.abc import Sequence
from typing import Any, Literal, final

import equinox as eqx
from jaxtyping import PRNGKeyArray

from ..._ctmc.engine import ENGINES, Engine
from ..._data.evidence import AnyEvidence
from ..._data.paths import Paths
from ..._data.statistics import Statistics
from ..._errors import CTBNError, index_of
from ..._jax.arrays import concrete, is_traced
from ..._jax.status import Status
from ..._model.condition import Condition
from ..._model.network import Network
from ..._model.phase_type import PhaseType
from ..._model.schedule import Schedule
from ..answer import Answer
from ..method import AbstractMethod
from ..query import Query
from ..sampling.exact_paths import exact_paths
from .lookahead import with_implied_intervals
from .solve import (
    engine_of,
    solve,
)

_MOST_STEPS = 2**30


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

    def statistics(
        self, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> Statistics:
        from .expectations import exact_statistics

        return exact_statistics(query, labels, self)

    def paths(
        self,
        query: Query,
        key: PRNGKeyArray,
        labels: list[str] | None,
        count: int,
        max_jumps: int | None,
    ) -> Paths:
        return exact_paths(query, key, labels, count, max_jumps, self)

    def passage(
        self, net: Network | Schedule, target: Condition, evidence: AnyEvidence, after: Any
    ) -> PhaseType:
        from .all_time import exact_passage

        return exact_passage(net, target, evidence, after, self)

    def long_run(
        self, net: Network | Schedule, evidence: AnyEvidence, variables: Sequence[str]
    ) -> Answer:
        from .all_time import exact_long_run

        return exact_long_run(net, evidence, variables, self)

    def _engine(self) -> Engine:
        return Engine(self.engine, self.tolerance, self.max_steps)


EXACT = Exact()
"""The default method."""
