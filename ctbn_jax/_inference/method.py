"""What an inference method must provide, and what else it may."""

import abc
from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from .._ctmc.engine import Engine
from .._data.evidence import AnyEvidence
from .._data.paths import Paths
from .._data.statistics import Statistics
from .._errors import CTBNError, quoted
from .._jax.status import Status, first_failure, nan_on_failure
from .._model.condition import Condition
from .._model.network import Network
from .._model.phase_type import PhaseType
from .._model.schedule import Schedule
from .answer import Answer, JointTable
from .query import Query


class AbstractMethod(eqx.Module):
    """Subclass this, and pass an instance to `infer`, to add a method.

    Every method gives marginals, by `answer`. It declares each further feature by overriding it,
    and the default refuses. `labels` are the observations as the user wrote them, for messages.
    """

    @abc.abstractmethod
    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query whose concrete parts are already checked. It is not called under `jit`
        unless the user's own code is, so it may look at concrete values before it compiles."""

    def statistics(
        self, query: Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> Statistics:
        """For `expected_statistics`, `expected_reward` and `fit`: up to the query's one time."""
        raise self._refusal("gives no expected statistics", "Exact() or a sampling method")

    def paths(
        self,
        query: Query,
        key: PRNGKeyArray,
        labels: list[str] | None,
        count: int,
        max_jumps: int | None,
    ) -> Paths:
        """For `posterior_paths`: up to the query's one time, which asks about every variable."""
        raise self._refusal("draws no paths", "Exact(), Importance() or Gibbs()")

    def passage(
        self,
        net: Network | Schedule,
        target: Condition,
        evidence: AnyEvidence,
        after: ArrayLike | None,
    ) -> PhaseType:
        """For `passage`, with its arguments."""
        raise self._refusal("gives no passage times", "Exact() or CliqueTree()")

    def long_run(
        self, net: Network | Schedule, evidence: AnyEvidence, variables: Sequence[str]
    ) -> Answer:
        """For `stationary`, with its arguments."""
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


def vetted(answer: Answer, method: AbstractMethod) -> Answer:
    """With a status of failure if a number is not finite, and then with NaN for every result."""
    if type(method).__module__.partition(".")[0] == _PACKAGE:  # its kernels set their own status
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
