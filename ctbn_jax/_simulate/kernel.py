"""One batch of paths, from a model and a key to events. All of it is traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._jax.arrays import without_derivative
from .._jax.random import Words, fold_in, stream_key
from .._model.cim import off_diagonal
from .._model.network import Network
from .._model.schedule import Schedule, is_valid_schedule, network_in_phase
from .jumps import jump_type, pack_jumps
from .lanes import Sampler, draw_events, sampler_for
from .log import STEPS, Log, Shape, blank_log, concatenate, rows_for
from .start import draw_starts


class Plan(NamedTuple):
    """What all batches share."""

    net: Network
    samplers: Sampler
    """With a leading axis for the phases of a schedule."""
    bounds: Float[Array, " phase+1"]
    forced: Int[Array, " forced"]
    targets: Int[Array, "phase forced"]
    """The state that each forced variable is put in when a phase begins, or -1."""
    keys: Words
    """For the start, and then for each phase."""
    valid: Bool[Array, ""]


@jax.jit
def make_plan(schedule: Schedule, key: PRNGKeyArray, horizon: Float[Array, ""]) -> Plan:
    schedule, horizon = without_derivative(
        (schedule, horizon),
        "jax.grad cannot pass through simulate, since a path changes by jumps; use "
        "likelihood_ratio_gradient, or put jax.lax.stop_gradient around the model",
    )
    phases = jnp.arange(len(schedule.networks))
    stacks = [stack for net in schedule.networks for stack in net.rate_stacks]
    total = sum(off_diagonal(stack).sum() for stack in stacks)
    targets = jnp.full((len(phases), len(schedule.forced)), -1, jnp.int32)
    for column, rows in enumerate(schedule.targets):
        acts = rows.any(1) & (schedule.changes <= horizon)
        targets = targets.at[1:, column].set(jnp.where(acts, rows.argmax(1), -1).astype(jnp.int32))
    return Plan(
        schedule.networks[0],
        lax.map(lambda phase: sampler_for(network_in_phase(schedule, phase)), phases),
        jnp.hstack([0, jnp.minimum(schedule.changes, horizon), horizon]).astype(horizon.dtype),
        jnp.array(schedule.forced, jnp.int32),
        targets,
        lax.map(lambda stream: stream_key(key, stream), jnp.arange(len(phases) + 1)),
        is_valid_schedule(schedule) & jnp.isfinite(total) & jnp.isfinite(horizon) & (horizon >= 0),
    )


def draw_batch(
    plan: Plan, first: UInt32[Array, ""], wanted: Any, limit: int, shape: Shape, used: Any = None
) -> tuple[Int[Array, "path variable"], Log]:
    """The starts and events of `wanted` paths. One stops once it has more than `limit` events.

    `used` is the times of an earlier log, to write over.
    """
    sizes, phases = plan.net.structure.sizes, len(plan.bounds) - 1
    wanted = jnp.where(plan.valid, wanted, 0).astype(jnp.int32)
    indices = first + jnp.arange(shape.paths, dtype=jnp.uint32)
    keys = fold_in(Words(plan.keys.high[:, None], plan.keys.low[:, None]), indices)
    initial = draw_starts(plan.net, Words(keys.high[0], keys.low[0]), wanted, shape.lanes)

    blank = blank_log(shape, sizes, plan.bounds.dtype)
    blank = blank if used is None else blank._replace(times=used)

    def run(phase: Any, starts: Array, limits: Any) -> Log:
        sampler = jax.tree.map(lambda x: x[phase], plan.samplers)
        span = plan.bounds[phase], plan.bounds[phase + 1]
        own = Words(keys.high[phase + 1], keys.low[phase + 1])
        return draw_events(sampler, starts, own, span, wanted, limits, shape, blank)

    def extend(log: Log, more: Log) -> tuple[Log, Array]:
        # A path past its limit keeps one event too many, which is what shows that it is.
        more = more._replace(counts=jnp.minimum(more.counts, limit + 1 - log.counts))
        return concatenate(log, more, initial, sizes, shape.lanes)

    def add_phase(phase: Array, so_far: tuple[Log, Array]) -> tuple[Log, Array]:
        log, starts = so_far
        if len(plan.forced):
            log, starts = extend(log, _forced_jumps(plan, phase, starts))
        return extend(log, run(phase, starts, limit - log.counts))

    if phases == 1:
        return initial, run(0, initial, jnp.full(shape.paths, limit, jnp.int32))
    empty = blank._replace(finished=jnp.ones(shape.paths, bool))
    return initial, lax.fori_loop(0, phases, add_phase, (empty, initial))[0]


def _forced_jumps(plan: Plan, phase: Array, states: Int[Array, "path variable"]) -> Log:
    """The jumps that a schedule makes as a phase begins: those that do change a state."""
    sizes, targets, rows = plan.net.structure.sizes, plan.targets[phase], rows_for(len(plan.forced))
    acts = (targets >= 0) & (states[:, plan.forced] != targets)
    jumps = jnp.where(acts, pack_jumps(plan.forced, targets, sizes), -1)
    jumps = jnp.take_along_axis(jumps, jnp.argsort(~acts, 1, stable=True), 1)
    jumps = jnp.pad(jumps, ((0, 1), (0, rows * STEPS - len(targets))), constant_values=-1)
    jumps = jumps.reshape(-1, STEPS).astype(jump_type(sizes))
    return Log(
        jnp.where(jumps < 0, jnp.inf, plan.bounds[phase]),
        jumps,
        jnp.arange(len(states), dtype=jnp.int32) * rows,
        jnp.sum(acts, 1, jnp.int32),
        jnp.ones(len(states), bool),
        jnp.int32(1),
        jnp.int32(0),
    )
