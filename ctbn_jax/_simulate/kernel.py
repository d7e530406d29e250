"""A model as tables, and the kernel that draws one batch of paths from them.

Known numbers are tabled on the host. Neither names nor the graph are part of the kernel's shape, so
small models share one compiled kernel.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from .._jax.arrays import is_traced, without_derivative
from .._jax.random import lane_keys
from .._model.flat import flat_initial, rate_ceilings
from .._model.network import rate_numbers
from .._model.options import options_of
from .._model.schedule import Schedule
from .joint_sampler import fits_joint_table, joint_sampler
from .lanes import Sampler, draw_events
from .log import STEPS, Log, Shape, blank_log, concatenate, pack_jumps, rows_for, state_bits
from .rule_sampler import RuleSampler
from .start import InitialSampler, initial_sampler
from .tree_sampler import tree_sampler


class Tables(NamedTuple):
    """What all batches share."""

    initial: InitialSampler
    samplers: Sampler
    """With a leading axis for the phases of a schedule."""
    bounds: Float[Array, " phase+1"]
    forced: Int[Array, " forced"]
    targets: Int[Array, "phase forced"]
    """The state that each forced variable is put in when a phase begins, or -1."""
    bits: Int[Array, ""]
    valid: Bool[Array, ""]


def make_tables(schedule: Schedule, horizon: Float[Array, ""]) -> Tables:
    if is_traced((schedule, horizon)):
        return _traced_tables(schedule, horizon)
    with np.errstate(all="ignore"):  # bad numbers clear `valid`
        return _tables(*jax.device_get((schedule, horizon)))


@jax.jit
def _traced_tables(schedule: Schedule, horizon: Float[Array, ""]) -> Tables:
    message = (
        "jax.grad cannot pass through simulate, since a path changes by jumps; use "
        "likelihood_ratio_gradient, or put jax.lax.stop_gradient around the model"
    )
    return _tables(*without_derivative((schedule, horizon), message))


def _tables(schedule: Schedule, horizon: Any) -> Tables:
    xp: Any = jnp if is_traced(horizon) else np
    structure, changes = schedule.networks[0].structure, schedule.changes
    rates = xp.stack([rate_ceilings(net) for net in schedule.networks])
    probabilities = flat_initial(schedule.networks[0])
    initial = initial_sampler(structure, probabilities)

    def sampler(rates: Float[Any, " entry"]) -> Sampler:
        # The choice rests on the network's shape alone, since the two draw different paths.
        if fits_joint_table(structure):
            return joint_sampler(structure, rates, len(initial.sizes))
        return tree_sampler(structure, rates)

    if structure.rules:
        phases = map(options_of(structure).numbers_of, schedule.networks)
        samplers = RuleSampler(structure, jax.tree.map(lambda *own: xp.stack(own), *phases))
        rates = xp.hstack([rates, xp.stack([*map(rate_numbers, schedule.networks)])])
    elif xp is jnp:
        samplers = lax.map(sampler, rates)
    else:
        samplers = jax.tree.map(lambda *phases: np.stack(phases), *map(sampler, rates))
    targets = [xp.where(t.any(1) & (changes <= horizon), t.argmax(1), -1) for t in schedule.targets]
    targets = xp.array(targets, np.int32).reshape(len(targets), len(changes)).T
    times = xp.hstack([0, changes, horizon])
    numbers = xp.hstack([rates.ravel(), rates.sum(), probabilities, times, xp.diff(changes)])
    totals = [stack.sum(-1).ravel() for stack in schedule.networks[0].initial_stacks]
    return Tables(
        initial,
        samplers,
        xp.minimum(times, horizon).astype(horizon.dtype),
        xp.array(schedule.forced, np.int32),
        xp.pad(targets, ((1, 0), (0, 0)), constant_values=-1),
        state_bits(structure.sizes),
        xp.all(xp.isfinite(numbers) & (numbers >= 0)) & xp.all(xp.hstack(totals) > 0),
    )


def draw_batch(
    tables: Tables,
    key: PRNGKeyArray,
    first: UInt32[Array, ""],
    wanted: Any,
    limit: int,
    shape: Shape,
    used: Any = None,
) -> tuple[Int[Array, "path variable"], Log]:
    """The starts and events of `wanted` paths. One stops once it has more than `limit` events.

    `used` is the times of an earlier log, to write over.
    """
    bits, phases = tables.bits, len(tables.bounds) - 1
    wanted = jnp.where(tables.valid, wanted, 0).astype(jnp.int32)
    indices = first + jnp.arange(shape.paths, dtype=jnp.uint32)
    keys = lane_keys(key, indices)
    initial = tables.initial.draw(keys, wanted, shape.lanes)

    blank = blank_log(shape, bits, tables.bounds.dtype)
    blank = blank if used is None else blank._replace(times=used)

    def run(phase: Any, starts: Array, earlier: Array) -> Log:
        sampler = jax.tree.map(lambda x: x[phase], tables.samplers)
        span = tables.bounds[phase], tables.bounds[phase + 1]
        # Step 0 drew the start. A phase may end with no event, so each takes one more step.
        steps = 1 + phase + earlier
        return draw_events(
            sampler, starts, keys, steps, span, wanted, limit - earlier, shape, blank
        )

    def extend(log: Log, more: Log) -> tuple[Log, Array]:
        # A path past its limit keeps one event too many, which is what shows that it is.
        more = more._replace(counts=jnp.minimum(more.counts, limit + 1 - log.counts))
        return concatenate(log, more, initial, bits, shape.lanes)

    def add_phase(phase: Array, so_far: tuple[Log, Array]) -> tuple[Log, Array]:
        log, starts = so_far
        if len(tables.forced):
            log, starts = extend(log, _forced_jumps(tables, phase, starts))
        return extend(log, run(phase, starts, log.counts))

    if phases == 1:
        return initial, run(0, initial, jnp.zeros(shape.paths, jnp.int32))
    empty = blank._replace(finished=jnp.ones(shape.paths, bool))
    return initial, lax.fori_loop(0, phases, add_phase, (empty, initial))[0]


def _forced_jumps(tables: Tables, phase: Array, states: Int[Array, "path variable"]) -> Log:
    """The jumps that a schedule makes as a phase begins: those that do change a state."""
    bits, targets, rows = tables.bits, tables.targets[phase], rows_for(len(tables.forced))
    acts = (targets >= 0) & (states[:, tables.forced] != targets)
    jumps = jnp.where(acts, pack_jumps(tables.forced, targets, bits), -1)
    jumps = jnp.take_along_axis(jumps, jnp.argsort(~acts, 1, stable=True), 1)
    jumps = jnp.pad(jumps, ((0, 1), (0, rows * STEPS - len(targets))), constant_values=-1)
    jumps = jumps.reshape(-1, STEPS).astype(bits.dtype)
    return Log(
        jnp.where(jumps < 0, jnp.inf, tables.bounds[phase]),
        jumps,
        jnp.arange(len(states), dtype=jnp.int32) * rows,
        jnp.sum(acts, 1, jnp.int32),
        jnp.ones(len(states), bool),
        jnp.int32(1),
        jnp.int32(0),
    )
