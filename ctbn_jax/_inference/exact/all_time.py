"""Exact answers about all the future: the long run, passage times, and expectations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._ctmc.classes import closed_classes
from ..._ctmc.discontinuities import TIMES, AbstractOrigin, guarded
from ..._ctmc.engine import run_solve
from ..._ctmc.generator import AbstractJumps, Generator, Vector
from ..._ctmc.long_run import limit, occupancy
from ..._data.evidence import AnyEvidence
from ..._jax.arrays import concrete, to_host
from ..._jax.kernels import kernel
from ..._jax.strictness import lenient
from ..._jax.undefined import no_derivative
from ..._model.condition import Condition
from ..._model.network import Network
from ..._model.phase_type import PhaseType, first_passage, passage_through_changes
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..answer import Answer
from ..method import AbstractMethod
from .filtered_start import FilteredStart, filtered_start
from .origin import origin_of


class Expectations(NamedTuple):
    """Over some joint states, and for each entry of the jumps among them."""

    times: Vector
    counts: Float[Array, " entry"]


def infinite_horizon(
    start: FilteredStart, discount: Float[Array, ""], weights: Vector | None = None
) -> tuple[Expectations, Expectations | None]:
    """The finite part of the expectations, and others that are positive where they are infinite.

    There are no others if the discount is known to be positive. `weights` may tell which states'
    times are wanted, for derivatives in forward mode.
    """
    jumps, initial = start.jumps, start.distribution
    killing = jnp.broadcast_to(discount * jnp.where(discount >= 0, 1, jnp.nan), jumps.size)
    allowed, endless = (None, None) if concrete(discount) else _classify(jumps, initial, discount)
    chain = Generator(jumps, killing, allowed)
    times = run_solve(start.engine, occupancy, jumps.size, chain, initial).value
    if endless is None:
        return with_counts(jumps, times), None
    return _split(jumps, initial, discount, times, endless, weights, origin_of(start))


@kernel()
def with_counts(jumps: AbstractJumps, times: Vector) -> Expectations:
    return Expectations(times, jumps.exposure(times) * jumps.entries)


def unbounded(
    value: Array, infinite: Bool[Array, "..."], jumps: AbstractJumps, initial: Vector
) -> Array:
    """Infinity in some entries, which have no derivative. The others keep theirs."""
    derivative = no_derivative(jumps.entries.sum() + initial.sum(), infinite)
    return value + jnp.where(infinite, jnp.inf, 0) + derivative


@kernel()
def _classify(
    jumps: AbstractJumps, initial: Vector, discount: Array
) -> tuple[Bool[Array, " joint"], Bool[Array, " joint"]]:
    """The states that are left for good, and those in which an infinite time is expected."""
    recurrent = closed_classes(jumps).recurrent & (discount == 0)
    return ~recurrent, recurrent & Generator(jumps).closure(initial > 0)


@kernel()
def _split(
    jumps: AbstractJumps,
    initial: Vector,
    discount: Array,
    times: Vector,
    endless: Bool[Array, " joint"],
    weights: Vector | None,
    origin: AbstractOrigin | None,
) -> tuple[Expectations, Expectations]:
    weights = 1.0 * ~endless if weights is None else weights
    plain = discount == 0  # with a discount nothing jumps
    checked = guarded(TIMES, times, jumps, initial, weights * plain, None, origin)
    found = with_counts(jumps, jnp.where(plain, checked, times))
    # A jump that is barred from an endless state would, if opened, be made without end.
    barred = (jumps.exposure(1.0 * endless) > 0) & (jumps.entries == 0)
    counts = found.counts + no_derivative(jumps.entries, barred)
    signs = lax.stop_gradient(jumps).map(jnp.sign)
    return found._replace(counts=counts), with_counts(signs, 1.0 * endless)


@lenient
def exact_passage(
    net: Network | Schedule,
    condition: Condition,
    evidence: AnyEvidence,
    after: Any,
    method: AbstractMethod,
) -> PhaseType:
    names = names_of(condition.variables)
    return wait_for(condition, filtered_start(net, names, evidence, method, after))


def wait_for(condition: Condition, start: FilteredStart) -> PhaseType:
    target = start.space.where(condition, flat=False)
    space, schedule = start.space, start.schedule
    changes: Any = (
        to_host(schedule.changes) - to_host(start.time) if len(schedule.changes) else np.zeros(0)
    )
    if (known := concrete(changes)) is not None and not (known > 0).any():
        return first_passage(
            start.jumps, start.distribution, target, start.engine, origin_of(start)
        )
    forcing = space.forcing(schedule.forced, to_host(schedule.targets)) if schedule.forced else None
    phases = [*map(space.jumps, schedule.networks)]
    return passage_through_changes(
        phases,
        changes,
        forcing,
        start.distribution,
        target,
        start.engine,
        origin_of(start, condition),
    )


@lenient
def exact_long_run(
    net: Network | Schedule, evidence: AnyEvidence, asked: Sequence[str], method: AbstractMethod
) -> Answer:
    start = filtered_start(net, asked, evidence, method, past_changes=True)
    problem = start.jumps, start.distribution, origin_of(start)
    solved = run_solve(start.engine, limit, start.jumps.size, *problem)
    return start.answer(asked, solved.value, math.inf, solved.error, solved.status)
