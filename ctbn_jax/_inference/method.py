"""What an inference method must provide, and what else it may."""

import abc
from collections.abc import Sequence
from typing import Literal, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from .._ctmc.engine import Engine
from .._data.evidence import AnyEvidence
from .._data.paths import Paths
from .._data.statistics import Statistics
from .._errors import CTBNError, NumericalError, quoted
from .._jax.arrays import all_concrete
from .._jax.status import Status, first_failure, nan_on_failure
from .._model.condition import Condition
from .._model.network import Network
from .._model.phase_type import PhaseType
from .._model.schedule import Schedule
from .answer import Answer
from .belief import JointTable
from .query import Query, relevant

Result = TypeVar("Result")


class AbstractMethod(eqx.Module):
    """The base of every method of inference. Subclass it, and pass an instance as `method`.

    Every method gives marginals, by `answer`. It declares each further feature by overriding it,
    and the default refuses. `ctbn_jax.extend` has the tools that a method needs.
    """

    @abc.abstractmethod
    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query. This is what `infer` calls.

        It is not called under `jit` unless the user's own code is, so it may look at concrete
        values before it compiles.

        Args:
            query: The question, whose concrete parts are already checked.
            key: The user's key, if they gave one.

        Returns:
            The distributions at the query's times, and the log-evidence if it is known.
        """

    def statistics(
        self, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> Statistics:
        """Expected times and counts, for `expected_statistics`, `expected_reward` and `fit`.

        Args:
            query: The question. Its one time is the horizon.
            key: The user's key, if they gave one.
            labels: The observations as the user wrote them, for `extend.raise_if_failed`.

        Returns:
            The statistics up to the horizon, given all the evidence. See `extend.as_statistics`.
        """
        raise self._refusal("gives no expected statistics", "Exact(), MeanField() or a sampler")

    def paths(
        self,
        query: Query,
        key: PRNGKeyArray,
        labels: list[str] | None,
        count: int,
        max_jumps: int | None,
    ) -> Paths:
        """Paths given the evidence, for `posterior_paths`.

        Args:
            query: The question, about every variable. Its one time is the horizon.
            key: The source of randomness.
            labels: The observations as the user wrote them, for `extend.raise_if_failed`.
            count: How many paths to draw.
            max_jumps: The capacity for each variable's jumps, if the user fixed it.

        Returns:
            Paths of equal weight, up to the horizon.
        """
        raise self._refusal("draws no paths", "Exact(), Importance() or Gibbs()")

    def passage(
        self,
        net: Network | Schedule,
        target: Condition,
        evidence: AnyEvidence,
        after: ArrayLike | None,
    ) -> PhaseType:
        """The wait until a condition first holds, for `passage`.

        Args:
            net: The network, or a schedule of networks.
            target: The condition that ends the wait.
            evidence: What was observed before the wait.
            after: When the wait starts, or None for the time of the last observation.

        Returns:
            The distribution of the wait.
        """
        raise self._refusal("gives no passage times", "Exact() or CliqueTree()")

    def long_run(
        self, net: Network | Schedule, evidence: AnyEvidence, variables: Sequence[str]
    ) -> Answer:
        """The limit of the distribution as time grows, for `stationary`.

        Args:
            net: The network, or a schedule of networks.
            evidence: What was observed.
            variables: The names of the variables that will be asked about.

        Returns:
            An answer to `extend.as_query(net, 0.0, evidence, variables)` that holds the limit.
        """
        raise self._refusal("gives no long-run distribution", "Exact()")

    def _engine(self) -> Engine:
        """For what needs the joint process: `arrival`, an infinite horizon, the likelihood."""
        raise CTBNError(f"this needs the method Exact(), not {method_name(self)}")

    def _refusal(self, lack: str, others: str) -> CTBNError:
        return CTBNError(f"{method_name(self)} {lack}; use {others}")


Feature = Literal["statistics", "paths", "passage", "long_run", "_engine"]


def declares(method: object, feature: Feature) -> bool:
    default = getattr(AbstractMethod, feature)
    return getattr(type(method), feature, default) is not default


def as_method(method: object) -> AbstractMethod:
    if not isinstance(method, AbstractMethod):
        raise CTBNError(f"the method must be a value such as Exact(), not {quoted(method)}")
    return method


def method_name(method: object) -> str:
    return type(method).__name__ if isinstance(method, AbstractMethod) else quoted(method)


_PACKAGE = __name__.partition(".")[0]


def is_ours(method: AbstractMethod) -> bool:
    """Our methods set their own statuses, inside their kernels."""
    return type(method).__module__.partition(".")[0] == _PACKAGE


def checked(result: Result, kind: type, method: AbstractMethod, feature: str) -> Result:
    if not isinstance(result, kind):
        raise CTBNError(
            f"{method_name(method)}.{feature} must return {kind.__name__}, not {quoted(result)}"
        )
    return result


def vetted_statistics(
    method: AbstractMethod, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
) -> Statistics:
    """`fit` takes NaN for a pruned variable, so it must not stand for a failure too."""
    found = checked(method.statistics(query, key, labels), Statistics, method, "statistics")
    if not is_ours(method) and (known := all_concrete(found)) is not None:
        for name in (query.network.structure.names[index] for index in relevant(query)):
            if not (np.isfinite(known.time[name]).all() and np.isfinite(known.counts[name]).all()):
                raise NumericalError(
                    f"{method_name(method)} gave missing or infinite statistics for {name}"
                )
    return found


def vetted(answer: Answer, method: AbstractMethod) -> Answer:
    """With a status of failure if a number is not finite, and then with NaN for every result."""
    if is_ours(method):
        return answer
    if not isinstance(answer, Answer):
        raise CTBNError(f"{method_name(method)}.answer must return an Answer, not {quoted(answer)}")
    belief, log_evidence = answer.belief, answer.log_evidence
    own = len(answer.variables) - len(answer._derived)
    if isinstance(belief, JointTable):
        numbers = [belief.probabilities]
    else:
        numbers = [belief.table((variable,)) for variable in answer.variables[:own]]
    if log_evidence is not None:
        numbers.append(log_evidence := jnp.asarray(log_evidence, float))
    finite = jnp.array([jnp.isfinite(part).all() for part in numbers], bool).all()
    status = first_failure(
        (answer.status != Status.OK, answer.status), (~finite, Status.NOT_FINITE)
    )
    floats, rest = eqx.partition((belief, log_evidence), eqx.is_inexact_array)
    return eqx.tree_at(
        lambda own: (own.belief, own.log_evidence, own._status),
        answer,
        (*eqx.combine(nan_on_failure(floats, status), rest), status),
        is_leaf=lambda node: node is None,
    )
