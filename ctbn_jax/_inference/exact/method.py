"""Exact inference (paper §4)."""

from collections.abc import Sequence
from typing import Literal, final

import equinox as eqx
from jaxtyping import ArrayLike, PRNGKeyArray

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
from .solve import engine_of, solve

_MOST_STEPS = 2**30


@final
class Exact(AbstractMethod):
    """Exact inference on the joint process of the variables that the query depends on.

    This is the default method (Nodelman, Shelton and Koller 2002, §4). It has three engines:

    - `"dense"` takes matrix exponentials, at a cost that hardly depends on the rates.
    - `"matrix-free"` uses uniformization. It never builds the joint matrix, and takes about as many
      steps as the fastest rate × the time.
    - `"implicit"` is for networks both too large for the first and too stiff for the second. It
      needs float64.

    Args:
        engine: One of those, or `"auto"` to choose by cost. Under `jit` or `vmap`, `"auto"` goes by
            shapes alone.
        tolerance: For the matrix-free engine, a bound on the relative truncation error of every
            probability (default: 1e-10, or 1e-6 in float32). For the implicit engine, a limit on
            the estimated absolute error (default: 1e-6). For a matrix-free linear solve, as in
            `stationary`, a bound on the relative error (default: 1e-7, or 1e-2 in float32).
        max_steps: The most steps that the matrix-free engine may take in one pass (default:
            2,000,000, or 200,000 in float32), or in one linear solve (default: 20,000). Needing
            more is a failure.
    """

    engine: Literal["auto", "dense", "matrix-free", "implicit"] = eqx.field(
        static=True, default="auto"
    )
    """The name of the engine."""
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    """The error allowed, or None for the engine's default."""
    max_steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The matrix-free engine's limit on steps, or None for its default."""

    def __check_init__(self) -> None:
        index_of(self.engine, ENGINES, "an engine")
        if self.tolerance is not None and not 1e-20 <= self.tolerance < 1:
            raise CTBNError(f"the tolerance must be from 1e-20 to below 1, not {self.tolerance}")
        if self.max_steps is not None and not 1 <= self.max_steps <= _MOST_STEPS:
            raise CTBNError(f"`max_steps` must be from 1 to {_MOST_STEPS:,}, not {self.max_steps}")

    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query. This is what `infer` calls.

        Args:
            query: The model, the times, the evidence and the variables asked about.
            key: Not used.

        Returns:
            The distributions and the log-evidence.
        """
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
        """Expected times in states and counts of jumps. This is what `expected_statistics` calls.

        Args:
            query: A query whose one time is the horizon.
            key: Not used.
            labels: The observations as they were written, for messages.

        Returns:
            The expected statistics up to the horizon, given the evidence.
        """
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
        """Draw independent paths given the evidence. This is what `posterior_paths` calls.

        Args:
            query: A query about every variable, whose one time is the horizon.
            key: A JAX random key.
            labels: The observations as they were written, for messages.
            count: The number of paths.
            max_jumps: The capacity for each variable's jumps in one path, or None to let it grow.

        Returns:
            The paths, from time 0 to the horizon.
        """
        return exact_paths(query, key, labels, count, max_jumps, self)

    def passage(
        self,
        net: Network | Schedule,
        target: Condition,
        evidence: AnyEvidence,
        after: ArrayLike | None,
    ) -> PhaseType:
        """The wait until a condition first holds. This is what `passage` calls.

        Args:
            net: The network, or a schedule of networks.
            target: The condition that ends the wait.
            evidence: What was observed before the wait.
            after: When the wait starts, or None for the time of the last observation.

        Returns:
            The distribution of the wait.
        """
        from .all_time import exact_passage

        return exact_passage(net, target, evidence, after, self)

    def long_run(
        self, net: Network | Schedule, evidence: AnyEvidence, variables: Sequence[str]
    ) -> Answer:
        """The limit of the distribution as time grows. This is what `stationary` calls.

        Args:
            net: The network, or a schedule of networks.
            evidence: What was observed.
            variables: The names of the variables asked about.

        Returns:
            An answer with no time axis.
        """
        from .all_time import exact_long_run

        return exact_long_run(net, evidence, variables, self)

    def _engine(self) -> Engine:
        return Engine(self.engine, self.tolerance, self.max_steps)


EXACT = Exact()
"""The default method."""
