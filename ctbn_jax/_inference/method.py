"""What an inference method must provide."""

import abc

import equinox as eqx
from jaxtyping import PRNGKeyArray

from .._errors import quoted
from .answer import Answer
from .query import Query


class AbstractMethod(eqx.Module):
    """Subclass this, and pass an instance to `infer`, to add a method."""

    @abc.abstractmethod
    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        """Answer a query whose concrete parts are already checked. It is not called under `jit`
        unless the user's own code is, so it may look at concrete values before it compiles."""


def method_name(method: object) -> str:
    return type(method).__name__ if isinstance(method, AbstractMethod) else quoted(method)
