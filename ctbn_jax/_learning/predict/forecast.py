"""Carrying each subject's joint distribution into the future."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.expm.batched import LaneEngine
from ..._errors import NumericalError, TooLargeError
from ..._inference.exact.method import Exact
from ..._inference.exact.solve import engine_of
from ..._jax.arrays import float_type
from ..._jax.memory import format_count, require_host_memory
from ..._jax.tables import spread, sum_to
from ..._model.condition import Derived
from ..._model.covariates import advanced, growth_step
from ..._model.network import Network
from ..._model.structure import Structure
from ..._model.variable import Variable, sizes_of
from ..likelihood.gaps import Gaps
from ..likelihood.inputs import numbers_of
from ..likelihood.log_likelihood import TOO_STIFF
from ..likelihood.packing import Packing, lane_limit, nameless
from ..likelihood.step import shared_process

_MOST_STEPS = 10_000


def members_of(wanted: Iterable[int | Derived]) -> list[int]:
    return [
        v for own in wanted for v in (own.definition.members if isinstance(own, Derived) else [own])
    ]


def variables_of(structure: Structure, wanted: Iterable[int | Derived]) -> list[Variable]:
    return [
        own.variable if isinstance(own, Derived) else structure.variables[own] for own in wanted
    ]


def forecast(
    gaps: Gaps,
    carried: Packing,
    posterior: Float[np.ndarray, "subject joint"],
    net: Network,
    rates: Float[np.ndarray, "pattern cell"],
    ahead: Float[np.ndarray, " ahead"],
    wanted: Sequence[int | Derived],
    method: Exact,
) -> list[Float[np.ndarray, "subject ahead state"]]:
    """The marginals of the `wanted` variables, at these times after each subject's last row."""
    structure, last = gaps.structure, gaps.table.starts[1:] - 1
    plan = Packing(nameless(structure, False), structure.ancestors(members_of(wanted)))
    if carried.listed:
        plan = Packing(plan.structure, carried.hidden, listed=carried.listed)
    sizes = sizes_of(variables_of(structure, wanted))
    answer = len(ahead) * sum(sizes)
    what = f"a forecast over {format_count(plan.size)} joint states for {len(last):,} subjects"
    require_host_memory(
        8 * len(last) * (4 * plan.size + 2 * answer), what, "ask about fewer variables"
    )
    joint = (
        posterior if plan.listed else joint_over(plan.hidden, gaps, carried.hidden, posterior, last)
    )
    # Subjects who start alike are carried once.
    times = gaps.table.times[last] * bool(structure.changes)
    values = gaps.patterns[last] if gaps.values is None else gaps.values[last]
    _, starts, owners = np.unique(np.column_stack([times, values, joint]), True, True, axis=0)
    times, values, joint = times[starts], values[starts], joint[starts]
    varied = len(rates) > 1 or gaps.values is not None
    lanes = min(lane_limit(plan.size ** (1 + varied)), 1 << (len(starts) - 1).bit_length())
    engine = engine_of(method).batched(plan.size, lanes, varied)
    marginals = [np.zeros((len(starts), len(ahead), size)) for size in sizes]
    for first in range(0, len(starts), lanes):
        chosen = np.minimum(np.arange(first, first + lanes), len(starts) - 1)
        rows, now = joint[chosen].T[None].astype(float_type()), 0.0
        for index in np.argsort(ahead):
            if gaps.values is None:
                own = rates[values[chosen]] if varied else rates
                pieces = [(own, np.full(lanes, ahead[index] - now))]
            else:
                pieces = _pieces(net, values[chosen], times[chosen], now, float(ahead[index]))
            now = float(ahead[index])
            for own, duration in pieces:
                rows, finished = carry_forward(
                    plan, engine, own, rows, duration.astype(float_type())
                )
                if not finished:
                    raise NumericalError(TOO_STIFF)
            table = np.asarray(rows)[0].T
            for marginal, variable in zip(marginals, wanted, strict=True):
                marginal[chosen, index] = plan.marginal(table, variable)
    return [marginal[owners.ravel()] for marginal in marginals]


def _pieces(
    net: Network,
    values: Float[np.ndarray, "lane term"],
    times: Float[np.ndarray, " lane"],
    start: float,
    end: float,
) -> Iterator[tuple[Float[Array, "lane cell"], Float[np.ndarray, " lane"]]]:
    """The rates and their durations, from `start` to `end` after rows at these `times`."""
    structure = net.structure
    step = growth_step(structure, net.log_hazard_ratios)
    if end > _MOST_STEPS * step:
        raise TooLargeError(
            f"a forecast {end:g} ahead takes over {_MOST_STEPS:,} steps of {step:g}; raise "
            "`growth_step`"
        )
    even = np.linspace(start, end, max(math.ceil((end - start) / step - 1e-9), 1) + 1)
    changes = np.clip(np.subtract(structure.changes, times[:, None]), start, end)
    bounds = np.sort(np.hstack([np.tile(even, (len(times), 1)), changes]), 1)
    for before, after in itertools.pairwise(bounds.T):
        if (after > before).any():
            middle = (before + after) / 2
            design = advanced(structure, values, times + middle, middle)
            numbers, valid = numbers_of(net, design.astype(float_type()))
            if not valid:
                raise NumericalError(f"a rate overflows {middle.max():g} ahead of a last row")
            yield numbers.rates, after - before


def joint_over(
    kept: Sequence[int],
    gaps: Gaps,
    hidden: Sequence[int],
    posterior: Float[np.ndarray, "subject joint"],
    rows: Int[np.ndarray, " subject"],
) -> Float[np.ndarray, "subject kept"]:
    """The posterior of the `kept` variables, of which some may be known and not hidden."""
    sizes = [gaps.structure.sizes[variable] for variable in hidden]
    both = [variable for variable in hidden if variable in kept]
    table = sum_to(posterior, [hidden.index(variable) for variable in both], sizes)
    joint = spread(table, [0, *(1 + kept.index(variable) for variable in both)], 1 + len(kept))
    for axis, variable in enumerate(kept, 1):
        if variable not in hidden:
            joint = joint * spread(gaps.masks[variable][rows], [0, axis], 1 + len(kept))
    return joint.reshape(len(rows), -1)


@jax.jit(static_argnums=(0, 1))
def carry_forward(
    plan: Packing, engine: LaneEngine, rates: Array, rows: Array, duration: Array
) -> tuple[Array, Bool[Array, ""]]:
    moved = engine.move(shared_process(plan, rates), rows, duration)
    return engine.arithmetic.tidy(moved.rows), moved.finished
