"""The one door to inference."""

from collections.abc import Iterable

from jaxtyping import PRNGKeyArray

from .._data.evidence import AnyEvidence
from .._jax.backend import follows_device
from .._model.cim import ArrayOrList
from .._model.network import Network
from .._model.schedule import Schedule
from .answer import Answer
from .asking import ask
from .exact.method import EXACT
from .method import AbstractMethod, as_method


@follows_device
def infer(
    net: Network | Schedule,
    times: ArrayOrList,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    filtered: bool = False,
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
) -> Answer:
    """Compute the distribution of the network's state at some times, given the evidence.

    This is the query of Nodelman, Shelton and Koller (2002), §4.1.

    Args:
        net: The model.
        times: A number or an array, in any order.
        evidence: Observations, from `Evidence.parse` or `BoundEvidence.from_arrays`.
        variables: Those that will be asked about, so that the rest can be pruned; by default all.
        filtered: Whether each time sees only the evidence up to and including it.
        method: How to compute it: `Exact()`, or an approximate method.
        key: A random key, which sampling methods need.

    Returns:
        The distribution at each time, and the log-evidence. Under `jit` or `vmap`, a failure
            sets its `status` and gives NaN.

    Raises:
        ImpossibleEvidenceError: If no path agrees with the evidence.
        TooLargeError: If the work would not fit in memory.
        NumericalError: If the answer could not be computed to the stated accuracy.
        CTBNError: If a name, a time or a rate is not valid.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3")
        >>> answer = infer(ctbn.load("drug"), 2.0, seen, variables=["Pain"])
        >>> round(float(answer.prob(Pain="yes")), 4)
        0.3501
    """
    method = as_method(method)
    return ask(method, net, times, evidence, variables, filtered, key)
