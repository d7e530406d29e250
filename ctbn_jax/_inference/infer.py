"""The one door to inference."""

from collections.abc import Iterable
from typing import Any

from jaxtyping import PRNGKeyArray

from .._data.evidence import AnyEvidence
from .._jax.backend import follows_device
from .._model.network import Network
from .._model.schedule import Schedule
from .answer import Answer
from .asking import ask
from .exact.method import EXACT
from .method import AbstractMethod, as_method


@follows_device
def infer(
    net: Network | Schedule,
    times: Any,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    filtered: bool = False,
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
) -> Answer:
    """The distribution of the network's state at `times`, given the evidence (paper §4.1).

    `times` is a number or an array, in any order. `variables` names those that will be asked
    about, so that the rest can be pruned. With `filtered`, each time sees only the evidence up to
    and including it. Sampling methods need a `key`.

    A failure raises a `CTBNError`; under `jit` or `vmap` it sets `status` and gives NaN.

    >>> import ctbn_jax as ctbn
    >>> seen = ctbn.Evidence.parse("Hungry=no@1", "Drowsy=yes@3")
    >>> answer = infer(ctbn.load("drug"), 2.0, seen, variables=["Pain"])
    >>> round(float(answer.prob(Pain="yes")), 4)
    0.3501
    """
    method = as_method(method)
    return ask(method, net, times, evidence, variables, filtered, key)
