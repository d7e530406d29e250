"""Stating what the evidence already implies, so that paths which cannot meet it die early.

A variable seen in some states at time t has, since time 0, been in states that can lead there.
Saying so changes no smoothed answer, but the doomed paths no longer dominate the forward vector
and push the others into underflow.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._data.evidence import Intervals
from ..._jax.strictness import lenient
from ..._model.flat import rate_ceilings, rate_cells
from ..._model.structure import reachable
from ..query import Query


@lenient
def with_implied_intervals(query: Query) -> Query | None:
    """The query with those intervals added, or None if there are none. Nothing may be traced."""
    evidence, cells = jax.device_get(query.evidence), rate_cells(query.network.structure)
    ceilings = sum(map(rate_ceilings, query.schedule.networks))
    points, intervals, transitions = evidence.points, evidence.intervals, evidence.transitions
    sources = []
    for variable in evidence.observed:
        rates = np.ones((variable.size, variable.size))  # a derived variable may do anything
        if (index := query.network.structure.positions.get(variable.name)) is not None:
            rates = cells.table(ceilings, index).reshape(-1, *rates.shape).sum(0)
        sources.append([np.flatnonzero(column).tolist() for column in np.transpose(rates)])
    ends: dict[tuple[int, tuple[int, ...]], float] = {}
    for owners, times, weights in (
        (points.variables, points.times, points.likelihoods),
        (
            intervals.variables,
            intervals.starts * (intervals.starts < intervals.ends),
            intervals.masks,
        ),
        (transitions.variables, transitions.times, transitions.sources),
    ):
        for owner, time, row in zip(owners, times, weights, strict=True):
            states = reachable(sources[owner], np.flatnonzero(row[: len(sources[owner])]).tolist())
            if len(states) < len(sources[owner]):
                ends[owner, states] = max(time, ends.get((owner, states), 0))
    if not ends or query.schedule.forced:
        return None
    masks = [np.isin(np.arange(intervals.masks.shape[1]), states) for _, states in ends]
    extended = Intervals(
        intervals.variables + tuple(owner for owner, _ in ends),
        jnp.append(intervals.starts, np.zeros(len(ends))),
        jnp.append(intervals.ends, np.array(list(ends.values()))),
        jnp.concatenate([intervals.masks, np.array(masks)]),
    )
    return eqx.tree_at(lambda query: query.evidence.intervals, query, extended)
