"""Choosing the states and the propagator for a query, and refusing one that is too large."""

import math
from typing import NamedTuple

import numpy as np

from ..._ctmc.engine import FEWEST_SEGMENTS, Engine, Work
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._data.evidence import event_times
from ..._jax.arrays import all_concrete, is_staged, is_traced
from ..._jax.loops import padded_length
from ..._model.state_space import (
    MOST_SMALL,
    AbstractSpace,
    Listed,
    Product,
    space_for,
    too_many_reached,
)
from ..._model.variable import sizes_of
from ..query import Query, relevant
from .forward_backward import block_length, stored_vectors
from .joint_process import AbstractProcess, JointProcess, listed_process

_FEWEST_UNSKIPPED = 8
_TOO_LARGE = (
    "ask about fewer variables or times, or use an approximate method: `Gibbs()` or "
    "`Importance()`, which give error bars, or `CliqueTree()`"
)


class Plan(NamedTuple):
    space: AbstractSpace
    process: AbstractProcess
    propagator: AbstractPropagator
    small: bool = False
    """Whether compiling would take longer than solving."""
    shared: bool = False
    """Whether the propagator was chosen to share a kernel, and not on its merits."""


def plan_for(query: Query, engine: Engine, *, tilted: bool = False, share: bool = True) -> Plan:
    """A `tilted` process is one to be differentiated for its expected statistics."""
    space = space_for(query.schedule, relevant(query))
    if isinstance(space, Listed):
        plan = _on_list(query, engine, space, tilted, share)
        if plan is not None:
            return plan
    return plan_on_product(query, engine)


def plan_on_product(query: Query, engine: Engine) -> Plan:
    space = Product(query.network.structure, relevant(query))
    advice = _TOO_LARGE
    if space.size > 2**24:
        advice = f"{too_many_reached(query.schedule, space.kept)}; {advice}"
    propagator = engine.propagator(_work(query, space), advice, reports_error=True)
    space.require_tables()
    return Plan(space, JointProcess(query), propagator)


def _on_list(query: Query, engine: Engine, space: Listed, tilted: bool, share: bool) -> Plan | None:
    """None if the fused product would be quicker."""
    is_plain = not (is_traced(query) or is_staged())
    count, skips = count_segments(query), is_plain and not tilted
    segments = padded_length(count, *((FEWEST_SEGMENTS, 4) if skips else (_FEWEST_UNSKIPPED, 2)))
    work = _work(query, space)
    propagator = engine.propagator(work, _TOO_LARGE, reports_error=True)
    if is_plain and share and space.count <= MOST_SMALL:
        shared = space.padded(shared=True)
        series = engine.shared_series(
            work._replace(size=shared.size, degree=shared.shape[0]), segments
        )
        if series and block_length(segments, shared.size) == segments:
            process = listed_process(query, shared, segments, skips=skips, general=True)
            return Plan(shared, process, series, small=True, shared=True)
    small = work.is_small(propagator) and space.count <= MOST_SMALL
    if small:
        space = space.padded(shared=False)
    elif not space.pruned:
        return None
    if not (small and block_length(segments, space.size) == segments):
        segments, skips = count, False
    process = listed_process(query, space, segments, skips=skips, general=False)
    return Plan(space, process, propagator, small)


def count_segments(query: Query) -> int:
    return sum(map(len, (query.times, *event_times(query.evidence), query.schedule.changes)))


def _work(query: Query, space: AbstractSpace) -> Work:
    evidence, segments, size = query.evidence, count_segments(query), space.size
    is_list = isinstance(space, Listed)
    held = 2 * len(query.times) * (size if is_list else math.prod(sizes_of(query.variables)))
    if evidence.observed and not query.filtered:
        held += size * stored_vectors(segments, size)
    degree = space.shape[0] if is_list else sum(space.sizes)
    held += 6 * degree * size * is_list
    work = Work(size, degree, segments, None, 0, held, f"{len(space.kept)} variables with ")
    if (
        known := all_concrete((query.schedule.networks, query.times, event_times(evidence)))
    ) is None:
        return work
    horizon = float(np.concatenate([known[1], *known[2]]).max())
    least, most = np.transpose([space.fastest(net) for net in known[0]]) * horizon
    # An interval may rule the fastest states out.
    least = 0 if evidence.intervals.variables else least.min()
    return work._replace(most_jumps=most.max(), least_jumps=least)
