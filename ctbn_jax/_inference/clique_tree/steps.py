"""A query as a sequence of steps, for the tree to scan.

The dynamics are recalculated at each *cut*: an observation, a change of rates, or a point of the
grid. A query is no cut. It branches off its segment, and leaves the other answers as they are.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.evidence import event_times
from ..._jax.arrays import divide
from ..query import Query, forced_states, timeline_of


class TreeSteps(NamedTuple):
    """A step is a motion from the last cut (time passes, or `jumper` jumps), and then `weights`.

    Variables go by their positions in the network. One more row stands for no variable, and
    that is the `jumper` of a step that puts variables in states.
    """

    active: Bool[Array, " step"]
    """False for the padding at the end."""
    is_cut: Bool[Array, " step"]
    since: Float[Array, " step"]
    """The time since the last cut."""
    length: Float[Array, " step"]
    """The length of the segment that began there."""
    until: Float[Array, " step"]
    """The time until the next cut, or 0 if there is none."""
    phase: Int[Array, " step"]
    allowed: Bool[Array, "step variable state"]
    jumper: Int[Array, " step"]
    weights: Float[Array, "step variable state"]
    observation: Int[Array, "step variable"]
    """The number of an observation of each variable in the step, or -1."""
    forced: Int[Array, "step variable"] | None
    """The state that each variable is put in, or -1. None if the schedule forces none."""


class Course(NamedTuple):
    steps: TreeSteps
    rows: Int[Array, " time"]
    """The step of each query time."""
    log_gain: Float[Array, ""]
    """The log of what the weights were divided by."""
    valid: Bool[Array, ""]
    has_capacity: Bool[Array, ""]
    """Whether there were steps enough for the grid to reach the horizon."""


def count_steps(query: Query, grid: int, merge: bool) -> int:
    """Enough steps, rounded up so that other times and evidence seldom need a new kernel."""
    instants = (*event_times(query.evidence), query.schedule.changes)
    cuts = len(np.unique(np.concatenate(instants))) if merge else sum(map(len, instants))
    count = grid + cuts + 2 * _possible_jumps(query) + len(query.times)
    return 32 if count <= 32 else max(128, 1 << (count - 1).bit_length())


@jax.jit(static_argnames=("count", "merge"))
def build_steps(
    query: Query,
    every: Float[Array, ""] | None,
    horizon: Float[Array, ""] | None,
    *,
    count: int,
    merge: bool,
) -> Course:
    """With `merge`, observations of one instant share a step, but their times lose derivatives."""
    latest = jnp.max(jnp.concatenate([query.times, *event_times(query.evidence)]))
    horizon = latest if horizon is None else horizon
    asked = len(query.times)
    timeline, valid = timeline_of(
        eqx.tree_at(lambda q: q.times, query, jnp.append(query.times, horizon)),
    )
    events, forced = jnp.arange(len(timeline.time)), forced_states(query, timeline)
    sudden = timeline.jumps | jnp.any(forced >= 0, 1)

    # A point of the grid goes before the events that it meets, or misses only by rounding.
    points = jnp.zeros(0) if every is None else every * jnp.arange(1, count + 1)
    slack = 4 * jnp.finfo(points.dtype).eps
    ahead = jnp.minimum(jnp.searchsorted(timeline.time, points * (1 - slack)), len(events) - 1)
    met = lax.stop_gradient(timeline.time[ahead])
    points = jnp.where(met <= points * (1 + slack), met, points)

    # A jump or a forcing takes no time, so a cut of its own goes before it.
    jumps = jnp.nonzero(sudden, size=_possible_jumps(query), fill_value=-1)[0]

    event = jnp.concatenate([ahead, jumps, events])
    kind = np.repeat(np.arange(3), [len(ahead), len(jumps), len(events)])
    time = jnp.concatenate([points, timeline.time[jumps], timeline.time])
    used = jnp.concatenate([points < horizon, jumps >= 0, timeline.query != asked])
    order = jnp.lexsort((3 * event + kind, lax.stop_gradient(time), ~used))
    event, kind, time, used = event[order], jnp.asarray(kind)[order], time[order], used[order]
    entries = jax.tree.map(lambda column: column[event], timeline)
    asks = (kind == 2) & (entries.query >= 0)
    jumping = (kind == 2) & sudden[event]
    joins = (jnp.diff(time, prepend=-1) == 0) & ~asks & ~jnp.roll(asks, 1) & ~jumping
    opens = used & ~(joins & merge)
    step = jnp.where(used, jnp.cumsum(opens) - 1, count)
    first = jnp.nonzero(opens, size=count, fill_value=0)[0]
    active = jnp.arange(count) < opens.sum()

    structure = query.network.structure
    observed = [structure.positions[variable.name] for variable in query.evidence.observed]
    shape = (count, len(structure.variables) + 1, max(structure.sizes))
    variable = jnp.array([*observed, shape[1] - 1])[entries.variable]
    seen = used & (kind > 0) & (entries.variable >= 0)
    weights = jnp.where((kind == 1)[:, None], entries.before, entries.after)
    largest = lax.stop_gradient(jnp.where(seen, weights.max(1), 1))
    row, own = jnp.where(seen, step, count), slice(weights.shape[1])
    weights = (
        jnp.ones(shape)
        .at[row, variable, own]
        .multiply(divide(weights, largest[:, None]), mode="drop", unique_indices=not merge)
    )
    allowed = timeline.allowed[event[first]] | ~active[:, None, None]
    allowed = jnp.ones(shape, bool).at[:, np.array(observed, int), own].set(allowed)
    forced = jnp.where((active & jumping[first])[:, None], forced[event[first]], -1)
    forced = jnp.pad(forced, ((0, 0), (0, 1)), constant_values=-1)
    weights *= allowed | (forced < 0)[..., None]  # a forcing may break an interval

    is_cut, time = active & ~asks[first], time[first]
    cuts, edges = jnp.arange(count), jnp.concatenate([time, jnp.stack([horizon, 0])])
    before = jnp.roll(lax.cummax(jnp.where(is_cut, cuts, -1)), 1).at[0].set(-1)
    end = lax.cummin(jnp.where(is_cut, cuts, count), reverse=True)
    after = jnp.append(end[1:], count)
    valid &= latest <= horizon
    steps = TreeSteps(
        active=active,
        is_cut=is_cut,
        since=jnp.where(valid & active, time - edges[before], 0),
        length=jnp.where(valid & active, edges[end] - edges[before], 0),
        until=jnp.where(valid & (after < count), edges[after] - time, 0),
        phase=entries.phase[first],
        allowed=allowed,
        jumper=jnp.where(active & jumping[first], variable[first], -1),
        weights=weights,
        observation=jnp.full(shape[:2], -1).at[row, variable].max(entries.observation, mode="drop"),
        forced=forced if query.schedule.forced else None,
    )
    rows = jnp.zeros(asked, int).at[jnp.where(asks, entries.query, asked)].set(step, mode="drop")
    return Course(steps, rows, jnp.log(largest).sum(), valid, opens.sum() <= count)


def _possible_jumps(query: Query) -> int:
    evidence, schedule = query.evidence, query.schedule
    forcings = len(schedule.changes) if schedule.forced else 0
    return len(evidence.intervals.variables) + len(evidence.transitions.variables) + forcings
