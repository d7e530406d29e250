"""The long-run distribution of a network (paper §2.3, §4.2)."""

import math
from collections.abc import Iterable, Sequence

from ..._ctmc.engine import run_solve
from ..._ctmc.long_run import limit
from ..._data.evidence import AnyEvidence
from ..._jax.backend import follows_device
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..answer import Answer
from ..exact.method import EXACT, Exact
from ..method import AbstractMethod, as_method
from .filtered_start import asked_names, filtered_start, structure_of


@follows_device
def stationary(
    net: Network | Schedule,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    method: AbstractMethod = EXACT,
) -> Answer:
    """The limit of the network's distribution as time grows, as an answer with no time axis.

    The initial distribution and the evidence matter only where the process can end in more than
    one closed class of states. `variables` names those that will be asked about, so that the rest
    can be pruned. `error_bound` bounds the relative error of every probability.

    >>> import ctbn_jax as ctbn
    >>> round(float(stationary(ctbn.load("example-4.1")).prob(Z="z1")), 4)
    0.715
    """
    return as_method(method).long_run(net, evidence, asked_names(structure_of(net), variables))


def exact_long_run(
    net: Network | Schedule, evidence: AnyEvidence, asked: Sequence[str], method: Exact
) -> Answer:
    start = filtered_start(net, asked, evidence, method, past_changes=True)
    solved = run_solve(start.engine, limit, start.jumps.size, start.jumps, start.distribution)
    return start.answer(asked, solved.value, math.inf, solved.error, solved.status)
