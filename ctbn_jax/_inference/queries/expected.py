"""Expected time in each state and expected transition counts, given any evidence."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._ctmc.generator import AbstractJumps, Vector
from ..._data.evidence import AnyEvidence
from ..._data.statistics import Statistics
from ..._errors import CTBNError
from ..._jax.arrays import as_numbers, concrete, to_device
from ..._jax.backend import follows_device
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..asking import prepare_query
from ..exact.all_time import infinite_horizon, unbounded
from ..exact.expectations import (
    as_statistics,
    expectations,
)
from ..exact.filtered_start import filtered_start
from ..exact.method import EXACT
from ..method import AbstractMethod, as_method, declares, method_name, vetted_statistics
from ..query import Query, relevant


@follows_device
def expected_statistics(
    net: Network | Schedule,
    horizon: Float[ArrayLike, ""],
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
) -> Statistics:
    """The expected time in each state, and number of each transition, from 0 to `horizon`.

    Args:
        net: The network, or a schedule of networks.
        horizon: The time to count up to. With `math.inf`, the statistics are finite for transient
            states, and infinite for the recurrent ones that can be reached.
        evidence: What was observed. All of it counts, also any after the horizon.
        variables: The names of the variables that will be asked about, so that the rest can be
            pruned. The default is all.
        method: Any that gives expected statistics. An infinite horizon needs `Exact()`.
        key: For a sampling method, which adds `stderr` and `diagnostics` to the result.

    Returns:
        The statistics. A pruned variable's entries are NaN.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Barometer=falling@10")
        >>> expected = expected_statistics(ctbn.load("barometer"), 10.0, seen)
        >>> round(float(expected.time["Barometer"].sum()), 6)
        10.0
    """
    if is_endless(horizon):
        return _for_all_time(net, evidence, variables, method)
    query, labels = horizon_query(net, horizon, evidence, variables)
    return vetted_statistics(as_method(method), query, key, labels)


def is_endless(horizon: Any) -> bool:
    """Whether the horizon is known to be infinite."""
    known = concrete(as_numbers(horizon, "the horizon"))
    return known is not None and known.tolist() == math.inf


def _for_all_time(
    net: Network | Schedule,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
    method: AbstractMethod,
) -> Statistics:
    if not declares(method, "_engine"):
        raise CTBNError(f"an infinite horizon needs the method Exact(), not {method_name(method)}")
    query, labels = horizon_query(net, 0.0, evidence, variables)
    names = names_of(query.network.structure.select(relevant(query)))
    start = filtered_start(net, names, evidence, method, past_changes=True)
    found, endless = infinite_horizon(start, to_device(0.0, "the discount"))
    assert endless is not None
    total = as_statistics(start.space, found)
    if query.evidence.observed or len(query.schedule.changes):
        until = dataclasses.replace(query, times=start.time[None])
        total += as_statistics(*expectations(until, labels, method))
    marks = as_statistics(start.space, endless)
    return _with_infinities(total, marks, start.jumps, start.distribution)


def horizon_query(
    net: Network | Schedule,
    horizon: Any,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
) -> tuple[Query, list[str] | None]:
    if as_numbers(horizon, "the horizon").ndim:
        raise CTBNError("the horizon must be one number; map over several with jax.vmap")
    return prepare_query(net, horizon, evidence, variables, False)


@jax.jit
def _with_infinities(
    finite: Statistics, marks: Statistics, jumps: AbstractJumps, initial: Vector
) -> Statistics:
    return jax.tree.map(lambda x, mark: unbounded(x, mark > 0, jumps, initial), finite, marks)
