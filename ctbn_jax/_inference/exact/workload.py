"""What a query would cost an exact engine."""

import math
from typing import Any

import numpy as np

from ..._ctmc.engine import Work
from ..._data.evidence import event_times
from ..._jax.arrays import concrete
from ..._model.variable import sizes_of
from ..query import Query, relevant
from .forward_backward import stored_vectors


def workload(query: Query) -> Work:
    structure, evidence, kept = query.network.structure, query.evidence, relevant(query)
    sizes = tuple(structure.sizes[variable] for variable in kept)
    size, events = math.prod(sizes), (query.times, *event_times(evidence))
    slots = sum(map(len, (*events, query.schedule.changes)))
    held = 2 * len(query.times) * math.prod(sizes_of(query.variables))
    if evidence.observed and not query.filtered:
        held += size * stored_vectors(slots, size)
    times: Any = [concrete(part) for part in events]
    phases = [[concrete(stack) for stack in net.rate_stacks] for net in query.schedule.networks]
    if any(part is None for parts in (times, *phases) for part in parts):
        return Work(sizes, slots, None, held=held)
    take, horizon = structure.rate_layout.take, float(np.concatenate(times).max())
    fastest = np.array([[take(stacks, v).sum(-1).max() for v in kept] for stacks in phases], float)
    # An interval may rule the fastest states out.
    least = 0 if evidence.intervals.variables else fastest.max(1).min() * horizon
    return Work(sizes, slots, fastest.sum(1).max() * horizon, least, held)
