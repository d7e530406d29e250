"""One batch of paths, from a model and a key to events. All of it is traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._errors import CTBNError
from .._model.cim import off_diagonal
from .._model.network import Network
from .._model.schedule import Schedule, is_valid_schedule, network_in_phase
from .._model.structure import Structure
from .jumps import unpack_jumps
from .lanes import STEPS, Events, Sampler, Shape, draw_events, sampler_for
from .noise import Words, fold_in, stream_key
from .start import draw_starts


class Plan(NamedTuple):
    """What all batches share."""

    net: Network
    samplers: Sampler
    """With a leading axis for the phases of a schedule."""
    bounds: Float[Array, " phase+1"]
    keys: Words
    """For the start, and then for each phase."""
    valid: Bool[Array, ""]


class Batch(NamedTuple):
    """Events laid out as in `Events`."""

    initial: Int[Array, "path variable"]
    times: Float[Array, "row step"]
    movers: Int[Array, "row step"]
    states: Int[Array, "row step"]
    counts: Int[Array, " path"]


@jax.jit
def make_plan(schedule: Schedule, key: PRNGKeyArray, horizon: Float[Array, ""]) -> Plan:
    schedule, horizon = _without_derivative((schedule, horizon))
    phases = jnp.arange(len(schedule.networks))
    stacks = [stack for net in schedule.networks for stack in net.rate_stacks]
    total = sum(off_diagonal(stack).sum() for stack in stacks)
    return Plan(
        schedule.networks[0],
        lax.map(lambda phase: sampler_for(network_in_phase(schedule, phase)), phases),
        jnp.hstack([0, jnp.minimum(schedule.changes, horizon), horizon]).astype(horizon.dtype),
        lax.map(lambda stream: stream_key(key, stream), jnp.arange(len(phases) + 1)),
        is_valid_schedule(schedule) & jnp.isfinite(total) & jnp.isfinite(horizon) & (horizon >= 0),
    )


@jax.custom_jvp
def _without_derivative(tree: Any) -> Any:
    return tree


@_without_derivative.defjvp
def _refuse_derivative(_primals: Any, _tangents: Any) -> Any:
    raise CTBNError(
        "jax.grad cannot pass through simulate, since a path changes by jumps; use "
        "likelihood_ratio_gradient, or put jax.lax.stop_gradient around the model"
    )


def draw_batch(
    plan: Plan, first: UInt32[Array, ""], wanted: Any, limit: Any, shape: Shape
) -> Batch:
    """Paths `first` to `first + wanted - 1`, each stopped after `limit` events."""
    structure, phases = plan.net.structure, len(plan.bounds) - 1
    wanted = jnp.where(plan.valid, wanted, 0).astype(jnp.int32)
    indices = first + jnp.arange(shape.paths, dtype=jnp.uint32)
    keys = fold_in(Words(plan.keys.high[:, None], plan.keys.low[:, None]), indices)
    initial = draw_starts(plan.net, Words(keys.high[0], keys.low[0]))

    def run(phase: Any, starts: Array) -> Events:
        sampler = jax.tree.map(lambda x: x[phase], plan.samplers)
        span = plan.bounds[phase], plan.bounds[phase + 1]
        own = Words(keys.high[phase + 1], keys.low[phase + 1])
        return draw_events(sampler, starts, own, span, wanted, limit, shape)

    def add_phase(phase: Array, so_far: tuple[Events, Array]) -> tuple[Events, Array]:
        events, starts = so_far
        more = run(phase, starts)
        return _append(events, more, limit), _last_states(structure, starts, more, limit)

    if phases == 1:
        events = run(0, initial)
    else:
        blank = Events.blank(shape, structure.sizes, plan.bounds.dtype)
        events = lax.fori_loop(0, phases, add_phase, (blank, initial))[0]
    return Batch(initial, events.times, *unpack_jumps(events.jumps, structure.sizes), events.counts)


def _places(events: Events, limit: Any) -> tuple[Int[Array, "row 1"], Int[Array, "row step"]]:
    """The path of each row, and the position in its path of each event."""
    path, row = jnp.divmod(jnp.arange(len(events.times), dtype=jnp.int32), -(-limit // STEPS))
    return path[:, None], row[:, None] * STEPS + np.arange(STEPS, dtype=np.int32)


def _append(events: Events, more: Events, limit: Any) -> Events:
    path, position = _places(events, limit)
    have = events.counts.at[path].get(mode="clip")
    source = jnp.maximum(position - have, 0)
    place = (path * -(-limit // STEPS) + source // STEPS, source % STEPS)
    return Events(
        jnp.where(position < have, events.times, more.times[place]),
        jnp.where(position < have, events.jumps, more.jumps[place]),
        jnp.minimum(events.counts + more.counts, limit + 1),
    )


def _last_states(structure: Structure, starts: Array, events: Events, limit: Any) -> Array:
    path, position = _places(events, limit)
    movers, states = unpack_jumps(events.jumps, structure.sizes)
    latest = jnp.full(starts.shape, -1, jnp.int32)
    latest = latest.at[path, movers].max(jnp.where(movers < 0, -1, position), mode="drop")
    first_rows = jnp.arange(len(starts))[:, None] * -(-limit // STEPS)
    return jnp.where(latest < 0, starts, states[first_rows + latest // STEPS, latest % STEPS])
