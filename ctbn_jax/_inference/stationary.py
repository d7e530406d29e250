"""The long-run distribution of a network (paper §2.3, §4.2)."""

import math
from collections.abc import Iterable

from .._data.evidence import AnyEvidence
from .._markov.long_run import limit
from .._markov.run import run_solve
from .._model.network import Network
from .._model.schedule import Schedule
from .._numerics.backend import follows_device
from .answer import Answer
from .exact import EXACT, Exact
from .outset import asked_names, outset, structure_of


@follows_device
def stationary(
    net: Network | Schedule,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    method: Exact = EXACT,
) -> Answer:
    """The limit of the network's distribution as time grows, as an answer with no time axis.

    The initial distribution and the evidence matter only where the process can end in more than
    one closed class of states. `variables` names those that will be asked about, so that the rest
    can be pruned. `error_bound` bounds the relative error of every probability.

    >>> import ctbn_jax as ctbn
    >>> round(float(stationary(ctbn.load("example-4.1")).prob(Z="z1")), 4)
    0.715
    """
    asked = asked_names(structure_of(net), variables)
    start = outset(net, asked, evidence, method, past_changes=True)
    solved = run_solve(start.engine, limit, start.jumps.size, start.jumps, start.distribution)
    return start.answer(asked, solved.value, math.inf, solved.error, solved.status)
