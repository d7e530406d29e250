"""The segments of a timeline that concern one block: its own evidence, and changes of rates."""

from collections import Counter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..query import Query
from ..sampling.problem import Problem, Scope, allowed_rows
from .blocks import Blocks
from .sites import Site


class EvidenceTimes(NamedTuple):
    """From the last to the first, after one for the end. Past them all, the time is -1."""

    time: Float[Array, "stop *site"]
    phase: Int[Array, "stop *site"]
    mover: Int[Array, "stop *site"]
    """The member that must jump, or -1."""
    allowed: Bool[Array, "joint stop *site"]
    before: Float[Array, "joint stop *site"]
    after: Float[Array, "joint stop *site"]
    forces: Bool[Array, "stop *site"]
    """Whether any variable, in the block or not, is put in a state."""
    destinations: Int[Array, "joint stop *site"]
    """The joint state that this leaves the block in."""
    derived: tuple[Float[Array, "derived 2 stop *site"], Bool[Array, "derived 2 stop *site"]]
    """For each state of each observed derived variable: its weight, and whether it is allowed."""


def most_evidence_times(query: Query, scope: Scope, blocks: Blocks) -> int:
    evidence = query.evidence
    rows = (*evidence.points.variables, *evidence.intervals.variables * 2)
    counts = Counter(int(scope.observed[row]) for row in (*rows, *evidence.transitions.variables))
    shared = len(query.schedule.changes) + sum(counts[own] for own in scope.derived)
    return shared + max(sum(counts[v] for v in block) for block in blocks)


def evidence_times_of(problem: Problem, scope: Scope, count: int, site: Site) -> EvidenceTimes:
    """`count` is at least the number of segments that concern the block."""
    segments = problem.segments
    changes = jnp.diff(segments.phase, append=segments.phase[-1]) != 0
    concerns = changes | segments.forces | jnp.any(segments.variable[:, None] == site.members, -1)
    derived = (segments.variable[:, None] == np.array([*scope.derived], int)) & site.decides
    concerns |= derived.any(-1)
    passed = jnp.cumsum(concerns[::-1])
    back = jnp.sum(passed < jnp.arange(count + 2)[:, None], -1)
    numbers = len(concerns) - 1 - back
    mine = segments.variable[numbers, None] == site.members
    about, values = mine.any(-1), jnp.sum(site.values[:, None] * mine, -1)
    rows = jnp.asarray(allowed_rows(scope))[site.members]
    destinations = jnp.broadcast_to(jnp.arange(len(site.real))[:, None], values.shape)
    if segments.forced is not None:
        targets, own = segments.forced[numbers[:, None], site.members], site.values[:, None]
        destinations += jnp.sum(jnp.where(targets < 0, 0, targets - own) * site.strides, -1)
    either = np.arange(2)[:, None]
    weights = jnp.where(derived[numbers].T[:, None], segments.after[numbers, either], 1)
    own = allowed_rows(scope)[list(scope.derived), None, None]
    allowed = segments.allowed[numbers, own, either] | ~site.decides[:, None, None]
    return EvidenceTimes(
        jnp.where(numbers >= 0, segments.time[numbers], -1),
        segments.phase[numbers].astype(jnp.int32),
        jnp.where(about & segments.jumps[numbers], jnp.argmax(mine, -1), -1).astype(jnp.int32),
        segments.allowed[numbers[:, None], rows, site.values[:, None]].all(-1),
        jnp.where(about, segments.before[numbers, values], 1),
        jnp.where(about, segments.after[numbers, values], 1),
        segments.forces[numbers],
        destinations,
        (weights, allowed),
    )
