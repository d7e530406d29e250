"""Where a question about all the future could set out from, were some zeros of the model opened."""

import dataclasses
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.discontinuities import AbstractOrigin
from ..._ctmc.generator import Generator
from ..._jax.arrays import float_type, is_traced, to_host
from ..._jax.tables import unflattened
from ..._model.condition import Condition
from ..._model.flat import rate_cells
from ..._model.solving import solvable
from ..._model.state_space import Listed, Product
from ..query import Query, openable, relevant
from .filtered_start import FilteredStart, start_time
from .joint_process import JointProcess


@final
class Origin(AbstractOrigin):
    """The traced rates, initial probabilities and likelihoods behind a `FilteredStart`."""

    numbers: Float[Array, " number"]
    query: Query | None = None
    """For the state at the start. None if there are no numbers."""
    traced: tuple[int, ...] = eqx.field(static=True, default=())
    """Which of the query's `_inputs` the numbers are."""
    codes: Int[Array, " joint"] | None = None
    """Of listed states, their places in the product."""
    stages: tuple[Bool[Array, "*sizes"], Int[Array, "change joint"] | None] | None = None
    """If a wait goes through changes: its target, and what `Product.forcing` gives."""

    @property
    def shares_rates(self) -> bool:
        return self.query is not None and self.query.network.structure.rules is not None

    def opened(
        self, chosen: Bool[Array, " number"]
    ) -> tuple[Bool[Array, " cell"], Bool[Array, " joint"]]:
        query = self._with_ones(chosen)
        query = dataclasses.replace(query, schedule=solvable(query.schedule))
        process, structure = JointProcess(query), query.network.structure
        possible = lax.scan(
            lambda before, segment: (process.possible_states(segment, before)[1], None),
            process.initial(support=True) > 0,
            process.padded_timeline()[0],
        )[0]
        space = Product(structure, structure.indices(v.name for v in query.variables))
        possible = self._through_stages(query, space, process.reduce(1.0 * possible) > 0)
        rates = space.jumps(query.schedule.networks[-1]).entries > 0
        if self.codes is None:
            return rates, possible
        by_number = (
            jnp.zeros(rate_cells(structure).entries, bool).at[space.rate_numbers()].max(rates)
        )
        return by_number, jnp.append(possible, False)[self.codes]

    def _with_ones(self, chosen: Bool[Array, " number"]) -> Query:
        assert self.query is not None
        inputs = _inputs(self.query)
        shapes = [inputs[place].shape for place in self.traced]
        for place, ones in zip(self.traced, unflattened(chosen, shapes), strict=True):
            # The last input is the time, which must not pass a change of the schedule.
            step = 1 if place < len(inputs) - 1 else _moment_after(inputs[place])
            inputs[place] = inputs[place] + ones * step
        return eqx.tree_at(_inputs, self.query, inputs)

    def _through_stages(
        self, query: Query, space: Product, possible: Bool[Array, " joint"]
    ) -> Bool[Array, " joint"]:
        if self.stages is None:
            return possible
        (target, forcing), schedule, now = self.stages, query.schedule, query.times[0]
        for number, change in enumerate(schedule.changes):
            jumps, ended = space.jumps(schedule.networks[number]).stopped(target)
            possible = jnp.where(change > now, Generator(jumps).closure(possible), possible)
            if forcing is not None:
                stays = ended | (change <= query.times[0])
                ends = jnp.where(stays, jnp.arange(space.size), forcing[number])
                possible = jnp.zeros_like(possible).at[ends].max(possible)
            now = jnp.maximum(now, change)
        return possible


def origin_of(start: FilteredStart, target: Condition | None = None) -> Origin | None:
    """None if nothing is traced. With a `target`, it leads on to the last stage of the wait."""
    if not is_traced((start.schedule, start.evidence, start.time)):
        return None
    space, schedule = start.space, start.given
    query = Query(schedule, start.time.reshape(1), start.evidence, space.variables, True)
    inputs: list[Any] = openable(query)
    # The time counts as a zero where it is that of the last observation, and can move on its own.
    latest = start_time(start.evidence, None)
    inputs.append(query.times - latest if start.is_time_given else None)
    traced = tuple(place for place, part in enumerate(inputs) if is_traced(part))
    # Where the product does not fit, no zero has a derivative anyway.
    if not traced or not Product(space.structure, relevant(query)).fits():
        return Origin(jnp.zeros(0))
    product, codes, stages = Product(space.structure, space.kept), None, None
    if isinstance(space, Listed):
        codes = np.pad(space.listing.codes, (0, space.size - space.count), constant_values=-1)
    if target is not None:
        targets = to_host(schedule.targets)
        forcing = product.forcing(schedule.forced, targets) if schedule.forced else None
        stages = product.where(target, flat=False), forcing
    numbers = jnp.concatenate([inputs[place].ravel() for place in traced])
    return Origin(numbers, lax.stop_gradient(query), traced, codes, stages)  # pyright: ignore[reportArgumentType]


def _inputs(query: Query) -> list[Any]:
    return [*openable(query), query.times]


def _moment_after(time: Array) -> Array:
    limits = np.finfo(float_type())
    return 2 * (limits.eps * time + limits.tiny)
