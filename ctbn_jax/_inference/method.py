"""What an inference method must provide."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._errors import CTBNError, quoted
from .._jax.status import Status, first_failure, nan_on_failure
from .answer import Answer, JointTable
from .query import Query


class AbstractMethod(eqx.Module):
    """Subclass this, and pass an instance to `infer`, to add a method."""

    @abc.abstractmethod
    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query whose concrete parts are already checked. It is not called under `jit`
        unless the user's own code is, so it may look at concrete values before it compiles."""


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
    if isinstance(belief, JointTable):
        numbers = [belief.probabilities]
    else:
        numbers = [belief.table((variable,)) for variable in answer.variables]
    if log_evidence is not None:
        numbers.append(log_evidence := jnp.asarray(log_evidence, float))
    finite = jnp.array([jnp.isfinite(part).all() for part in numbers], bool).all()
    status = first_failure(
        (answer.status != Status.OK, answer.status), (~finite, Status.NOT_FINITE)
    )
    floats, rest = eqx.partition((belief, log_evidence), eqx.is_inexact_array)
    return eqx.tree_at(
        lambda own: (own.belief, own.log_evidence, own.status),
        answer,
        (*eqx.combine(nan_on_failure(floats, status), rest), status),
        is_leaf=lambda node: node is None,
    )
