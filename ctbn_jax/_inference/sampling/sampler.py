"""What the sampling methods share: running to a precision, failing, warning, and reporting."""

import abc
import dataclasses
import enum
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._data.diagnostics import Diagnostics
from ..._data.paths import Paths
from ..._data.statistics import Statistics
from ..._errors import CTBNError, quoted, warn_caller
from ..._jax.arrays import as_key, as_whole, concrete
from ..._jax.devices import device_names, named_mesh
from ..._jax.status import Status, nan_on_failure, raise_on_failure
from ..._jax.strictness import lenient
from ..answer import Answer
from ..asking import raise_if_failed
from ..importance.clusters import impossible_observation
from ..method import AbstractMethod
from ..query import Query
from .draws import Draws, Summary, summarise
from .records import Tracks, as_paths
from .statistics import summarise_statistics

FEWEST_GROUPS = 16  # with fewer, a standard error is itself too uncertain for a 95% interval
_MOST_GROWTH = 16  # between two looks at the precision
_PATIENCE = 16  # rounds to wait for a precise run to settle
_MARGIN = 1.15


class Keep(enum.Enum):
    """What a run keeps, beside the states at the query times."""

    NOTHING = enum.auto()
    STATISTICS = enum.auto()
    PATHS = enum.auto()


class AbstractSamplingMethod(AbstractMethod):
    samples: eqx.AbstractVar[int]
    precision: eqx.AbstractVar[float | None]
    max_samples: eqx.AbstractVar[int]
    max_jumps: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _rounds(self, query: Query, key: PRNGKeyArray, keep: Keep, paths: int) -> Iterator[Draws]:
        """Rounds of `samples` samples each, without end, all from one compiled kernel."""

    @abc.abstractmethod
    def _joined(self, rounds: list[Draws]) -> Draws: ...

    @abc.abstractmethod
    def _chosen(self, draws: Draws, key: PRNGKeyArray, paths: int) -> Tracks:
        """Paths of equal weight."""

    @abc.abstractmethod
    def _failures(self) -> dict[Status, str]: ...

    @abc.abstractmethod
    def _doubts(self, query: Query, diagnostics: Diagnostics) -> Iterator[str]: ...

    def __check_init__(self) -> None:
        precision = self.precision
        if precision is not None and not (
            isinstance(precision, numbers.Real) and 0 < precision < 1
        ):
            raise CTBNError(f"the precision must be above 0 and below 1, not {quoted(precision)}")

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return state | {"devices": state["devices"] and device_names(state["devices"])}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, devices=state["devices"] and named_mesh(state["devices"]))

    @lenient
    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        draws, summary, culprit = self._run(query, key, Keep.NOTHING)
        status = draws.status if culprit < 0 else Status.IMPOSSIBLE_EVIDENCE
        return _answer(query, summary, status, culprit)

    @lenient
    def statistics(
        self, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> Statistics:
        """For `expected_statistics`: those up to the query's one time, with standard errors."""

        def error(draws: Draws, summary: Summary) -> Array:
            return summarise_statistics(query, draws, summary.diagnostics)[1]

        draws, summary, culprit = self._run(query, key, Keep.STATISTICS, error)
        _raise_if_impossible(query, culprit, labels)
        return summarise_statistics(query, draws, summary.diagnostics)[0]

    @lenient
    def paths(
        self,
        query: Query,
        key: PRNGKeyArray,
        labels: list[str] | None,
        count: int,
        max_jumps: int | None,
    ) -> Paths:
        if self.precision is not None:
            raise CTBNError("a precision applies to estimates, not to paths; give samples")
        method = dataclasses.replace(self, max_jumps=max_jumps or self.max_jumps)
        draws, _, culprit = method._run(query, key, Keep.PATHS, paths=count)
        _raise_if_impossible(query, culprit, labels)
        return as_paths(query, self._chosen(draws, key, count), draws.status)

    def _run(
        self,
        query: Query,
        key: PRNGKeyArray | None,
        keep: Keep,
        error: Callable[[Draws, Summary], Float[Array, ""]] = lambda _, s: s.largest_error,
        paths: int = 0,
    ) -> tuple[Draws, Summary, int]:
        """Also returns the observation that cannot hold, or -1. Other failures are raised."""
        rounds = self._rounds(query, as_key(key, f"{type(self).__name__}()"), keep, paths)
        done = [next(rounds)]
        while True:
            draws = done[0] if len(done) == 1 else self._joined(done)
            summary = summarise(draws, query.variables)
            if (status := concrete(draws.status)) is None:
                if self.precision is not None:
                    raise CTBNError(
                        "under jit or vmap the work must be fixed: give samples, not a precision"
                    )
                return draws, summary, -1
            if status == Status.NOT_CONVERGED and (culprit := impossible_observation(query)) >= 0:
                return draws, summary, culprit
            raise_on_failure(status, self._failures())
            if self.precision is None:
                break
            reached = float(error(draws, summary))
            most = self.max_samples * len(done) // summary.diagnostics.samples
            wanted = min(most, _rounds_wanted(len(done), reached / self.precision, summary))
            if wanted <= len(done):
                if reached > self.precision:
                    warn_caller(
                        f"the precision of {self.precision:g} was not reached: a standard error is "
                        f"{reached:.2g} after {summary.diagnostics.samples:,} samples; "
                        "raise `max_samples`"
                    )
                break
            done += [next(rounds) for _ in range(wanted - len(done))]
        for doubt in self._doubts(query, summary.diagnostics):
            warn_caller(doubt)
        return draws, summary, -1


def whole(what: str, least: int, most: int = 2**30, optional: bool = False) -> Callable[[Any], Any]:
    """A converter for a count. Equinox shows its argument's type in the constructor's signature."""

    def count(value: int) -> int:
        return as_whole(value, what, least, most)

    def count_or_none(value: int | None) -> int | None:
        return None if value is None else count(value)

    return count_or_none if optional else count


def _rounds_wanted(done: int, shortfall: float, summary: Summary) -> int:
    if shortfall > 1:
        return math.ceil(done * min(_MARGIN * shortfall**2, _MOST_GROWTH))
    return done if summary.diagnostics.settled or done >= _PATIENCE else 2 * done


def _raise_if_impossible(query: Query, culprit: int, labels: list[str] | None) -> None:
    if culprit >= 0:
        status = jnp.int32(Status.IMPOSSIBLE_EVIDENCE)
        raise_if_failed(status, jnp.int32(culprit), query.evidence, labels)


@jax.jit
def _answer(query: Query, summary: Summary, status: Any, culprit: Any) -> Answer:
    summary = nan_on_failure(summary, status)
    return Answer(
        query,
        summary.belief,
        summary.log_evidence,
        status=status,
        culprit=culprit,
        diagnostics=summary.diagnostics,
        log_evidence_error=summary.log_evidence_error,
    )
