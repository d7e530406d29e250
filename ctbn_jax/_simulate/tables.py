"""A model as the tables of a sampler, and the choice of that sampler.

Known numbers are tabled on the host. For a small network, neither names nor the graph are part of
the tables' shape, so small models share one compiled kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import is_traced, without_derivative
from .._model.count_cells import count_cells
from .._model.flat import flat_initial, rate_ceilings, rate_cells, stored_rates
from .._model.network import rate_numbers, rates_from
from .._model.options import options_of
from .._model.schedule import Schedule
from .._model.solving import solvable
from .._model.switches import switches_of
from .joint_sampler import fits_joint_table, joint_sampler
from .rule_sampler import RuleSampler
from .sampler import AbstractSampler
from .start import InitialSampler, initial_sampler
from .switch_sampler import switch_sampler
from .tree_sampler import tree_sampler


class Tables(NamedTuple):
    """What all batches share."""

    initial: InitialSampler
    samplers: AbstractSampler
    """With a leading axis for the phases of a schedule."""
    bounds: Float[Array, " phase+1"]
    forced: Int[Array, " forced"]
    targets: Int[Array, "phase forced"]
    """The state that each forced variable is put in when a phase begins, or -1."""
    valid: Bool[Array, ""]
    fastest: Float[Array, ""]
    """The most that the rate of leaving one variable's state can be."""

    def sampler_in(self, phase: Any) -> AbstractSampler:
        return jax.tree.map(lambda table: table[phase], self.samplers)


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


def _tables(written: Schedule, horizon: Any) -> Tables:
    xp: Any = jnp if is_traced(horizon) else np
    schedule, changes = solvable(written), written.changes
    structure, probabilities = schedule.networks[0].structure, flat_initial(schedule.networks[0])
    rates = xp.stack([rate_ceilings(net) for net in schedule.networks])
    fastest = xp.stack([rate_cells(structure).exit_rates(own).max() for own in rates]).max()
    if structure.rules:
        rates = xp.hstack([rates, xp.stack([*map(rate_numbers, schedule.networks)])])
    initial = initial_sampler(structure, probabilities)
    build, phases = _recipe(written, schedule, len(initial.sizes))
    if xp is jnp:
        samplers = lax.map(build, jax.tree.map(lambda *own: jnp.stack(own), *phases))
    else:
        samplers = jax.tree.map(lambda *own: np.stack(own), *map(build, phases))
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
        xp.all(xp.isfinite(numbers) & (numbers >= 0)) & xp.all(xp.hstack(totals) > 0),
        xp.asarray(fastest),
    )


def _recipe(
    written: Schedule, solved: Schedule, width: int
) -> tuple[Callable[[Any], AbstractSampler], list[Any]]:
    """A maker of samplers, and the numbers that it takes for each phase.

    The choice rests on the network's shape alone, since the samplers draw different paths.
    """
    own, structure = written.networks[0].structure, solved.networks[0].structure

    if not structure.rules and fits_joint_table(structure):
        return lambda x: joint_sampler(structure, x, width), [*map(stored_rates, solved.networks)]
    if switches := own.rules and switches_of(own):
        phases = [rates_from(net, switches.terms, switches.count) for net in written.networks]
        return lambda x: switch_sampler(own, x), phases
    if not structure.rules:
        phases = [*map(stored_rates, solved.networks)]
        return lambda x: tree_sampler(rate_cells(structure), x), phases
    if cells := count_cells(structure):
        phases = [rates_from(net, cells.terms, cells.entries) for net in solved.networks]
        return lambda x: tree_sampler(cells, x), phases
    numbers = map(options_of(structure).numbers_of, solved.networks)
    return lambda x: RuleSampler(structure, x), [*numbers]
