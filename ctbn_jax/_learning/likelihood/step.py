"""One predict-and-update step of the forward algorithm, for a batch of subjects."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._ctmc.expm.arithmetic import NEVER, Plain, safe_log
from ..._ctmc.expm.batched import LaneEngine, Moved, Rows
from ..._ctmc.generator import AbstractJumps, Generator, Jumps, Vector
from ..._jax.arrays import divide, matmul
from ..._jax.factors import Factor, joint_product, joint_sum
from ..._model.cim import off_diagonal
from ..._model.flat import initial_cells, rate_cells
from ..._model.outcomes import Measurements, log_densities
from ..._model.structure import Structure
from .packing import ANY_MOVER, Packing, Steps


class Numbers(NamedTuple):
    """A network's numbers, as flat arrays of cells."""

    rates: Float[Array, "pattern cell"]
    errors: Float[Array, " error"]
    initial: Float[Array, " initial"]
    killing: Float[Array, "pattern cell"] | None = None
    """Zeros, added to the rate of dying in each cell's row: minus their gradient is the time."""
    outcomes: Float[Array, " number"] | None = None
    measured: tuple[Float[Array, "row state"], ...] = ()
    """The log-likelihood of each row's measurements, for each of `Packing.measured`."""

    def with_measurements(
        self,
        structure: Structure,
        measurements: tuple[Measurements, ...],
        emissions: Mapping[int, Any] | None = None,
    ) -> "Numbers":
        """Those of the model's outcomes, and a user's own `emissions`."""
        logs = (
            dict(log_densities(structure.outcomes, structure.sizes, self.outcomes, measurements))
            if measurements
            else {}
        )
        for variable, own in (emissions or {}).items():
            logs[variable] = logs.get(variable, 0) + own
        return self._replace(outcomes=None, measured=tuple(logs[v] for v in sorted(logs)))

    def laid_out(self, steps: Steps) -> tuple["Numbers", Steps]:
        """As a pass takes them, with the measurements in their slots."""
        return self._replace(outcomes=None, measured=()), steps.with_measurements(self.measured)


class Expected(NamedTuple):
    log_likelihood: float
    score: Float[np.ndarray, "pattern cell"]
    """The gradient in each log rate."""
    times: Float[np.ndarray, "pattern cell"]
    uses: Float[np.ndarray, " probability"]
    """The gradient in the log of each misclassification and initial probability."""
    posteriors: tuple[Float[np.ndarray, "row state"], ...] = ()
    """Of each measured variable, times the subjects' weights."""


def begin(plan: Packing, arithmetic: Plain, numbers: Numbers, step: Steps) -> Rows:
    """The weight of each joint state at the opening row, were it the first of its chain."""
    weights = emissions(plan, arithmetic, numbers, step, closing=False)
    if not plan.prior:
        return weights
    structure = plan.structure
    if plan.listed:
        factors = arithmetic.lift(numbers.initial)[plan.listed.cells(initial_cells(structure)).T]
        joint = functools.reduce(arithmetic.times, factors)[:, None]
        return jnp.where(step.prior, arithmetic.times(weights, joint), weights)
    stacks = structure.initial_layout.unflatten(numbers.initial)

    def prior(known: Array) -> Vector:
        factors = []
        for variable in (*plan.hidden, *plan.known):
            table = structure.initial_layout.take(stacks, variable)
            scope = (*structure.initial_parents[variable], variable)
            factors.append(_given(plan, table, scope, known))
        return arithmetic.joint(factors, plan.sizes)

    known = step.before if plan.known else step.before[:, :1]
    joint = jax.vmap(prior, 1, 1)(known)  # pyright: ignore[reportArgumentType]
    return jnp.where(step.prior, arithmetic.times(weights, joint), weights)


def emissions(
    plan: Packing, arithmetic: Plain, numbers: Numbers, step: Steps, *, closing: bool
) -> Float[Array, "1 joint lane"]:
    """The probability of a row's cells in each joint state. An exact entry is never misread."""
    masks, mover = (step.closing, step.mover) if closing else (step.opening, -1)
    is_true = False if step.true is None else step.true[int(closing)]
    layout = plan.structure.misclassification_layout
    stacks = layout.unflatten(numbers.errors) if layout.shapes else ()
    joint = arithmetic.lift(jnp.ones((1, 1)))
    for axis, (variable, mask) in enumerate(zip(plan.hidden, masks, strict=False)):
        weights = jnp.asarray(mask, float)
        if variable in layout.places:
            read = matmul(layout.take(stacks, variable), weights)
            weights = jnp.where(mask.all(0) | (mover == variable) | is_true, weights, read)
        weights = arithmetic.lift(weights)
        if plan.listed:
            joint = arithmetic.times(joint, weights[plan.listed.listing.states[:, axis]])
        else:
            joint = arithmetic.times(joint[:, None], weights).reshape(-1, mask.shape[-1])
    for condition, mask in zip(plan.derived, masks[len(plan.hidden) :], strict=True):
        weights = jnp.where(plan.holds(condition)[:, None], mask[1], mask[0])
        joint = arithmetic.times(joint, arithmetic.lift(weights.astype(float)))
    return joint[None]


def advance(
    plan: Packing, engine: LaneEngine, numbers: Numbers, step: Steps, rows: Rows
) -> tuple[Moved, Float[Array, "1 joint lane"]]:
    """Carry distributions to just after the closing row, and give that row's `emissions`.

    Here `numbers` has the rates of each lane, or one row for all. No operation adds mass.
    """
    arithmetic = engine.arithmetic
    generator, emitted = processes(plan, numbers, step)
    log_gain = jnp.zeros(())
    if generator.killing is not None and plan.known:
        least = lax.stop_gradient(generator.killing.min(1))
        generator = Generator(
            generator.jumps, generator.killing - least[:, None], generator.allowed
        )
        log_gain -= least * step.duration
    moved = engine.move(generator, rows, step.duration)  # pyright: ignore[reportArgumentType]
    weights = emissions(plan, arithmetic, numbers, step, closing=True)
    if emitted is not None:
        largest = lax.stop_gradient(emitted.max(1))
        emitted = arithmetic.lift(divide(emitted.T, largest))
        log_gain += safe_log(largest)
    measured = []  # of the closing row's state, so after any jump
    for variable, logs in zip(plan.measured, step.measured, strict=True):
        likeliest = lax.stop_gradient(jnp.maximum(logs.max(0), NEVER))
        measured.append(arithmetic.exp(logs - likeliest)[plan.states_of(variable)])
        log_gain += likeliest
    jumps = {}
    for variable in plan.movers:
        jumps[variable], fastest = _scaled_jumps(plan, generator.jumps, variable)
        log_gain += jnp.where(step.mover == variable, safe_log(fastest), 0)

    def close(rows: Rows) -> Rows:
        rows = rows if emitted is None else arithmetic.times(rows, emitted)
        for place, condition in enumerate(plan.derived if jumps else (), len(plan.hidden)):
            # Until a jump that a derived variable makes, it was in its other state.
            mask, holds = step.closing[place], plan.holds(condition)[:, None]
            is_other = ~step.turns[place - len(plan.hidden)] | jnp.where(holds, mask[0], mask[1])
            rows = arithmetic.times(rows, arithmetic.lift(is_other.astype(float)))
        for variable, own in jumps.items():
            rows = jnp.where(step.mover == variable, engine.jump(own, rows), rows)
        return functools.reduce(arithmetic.times, (*measured, weights), rows)

    return Moved(
        engine.apply(close, moved.rows), moved.log_scale + log_gain, moved.finished
    ), weights


def _scaled_jumps(
    plan: Packing, jumps: AbstractJumps, variable: int
) -> tuple[AbstractJumps, Array]:
    """Those of one variable in each lane, divided by their largest total; and that total."""
    if variable == ANY_MOVER:
        fastest = lax.stop_gradient(jumps.entries.sum(-1).max())
        return jumps.like(divide(jumps.entries, fastest)), fastest
    if plan.listed:
        rates = jumps.entries * (plan.listed.movers() == variable)
        fastest = lax.stop_gradient(rates.reshape(-1, *plan.listed.shape).sum(1).max())
        return jumps.like(divide(rates, fastest)), fastest
    assert isinstance(jumps, Jumps)
    axis = plan.hidden.index(variable)
    fastest = lax.stop_gradient(jumps.rates[axis].sum(-1).max())
    rates = divide(jumps.rates[axis], fastest)
    return Jumps(jumps.sizes, (jumps.families[axis],), (rates,)), fastest


def processes(
    plan: Packing, numbers: Numbers, step: Steps
) -> tuple[Generator, Float[Array, "lane joint"] | None]:
    """The hidden variables' process in each lane, and the rate of the known jumps that close it."""
    if not (plan.known or plan.confined):
        return shared_process(plan, numbers.rates, numbers.killing), None
    allowed = None
    if plan.confined:
        allowed = emissions(plan, Plain(), numbers, step, closing=False)[0].T > 0
        allowed = allowed if step.held is None else allowed | ~step.held[:, None]
    rates, killing, axis = numbers.rates, numbers.killing, 0
    if len(rates) == 1:
        rates, killing, axis = rates[0], None if killing is None else killing[0], None
    each = jax.vmap(lambda *parts: _process(plan, *parts), (axis, axis, 1, 1))
    generator, emitted = each(rates, killing, step.before, step.after)
    return Generator(generator.jumps, generator.killing, allowed), emitted


def shared_process(plan: Packing, rates: Array, killing: Array | None = None) -> Generator:
    """The process for each row of rates, where no variable is known."""
    nothing = jnp.zeros(0, int)
    return jax.vmap(lambda *parts: _process(plan, *parts, nothing, nothing)[0])(rates, killing)  # pyright: ignore[reportCallIssue]


def _process(
    plan: Packing, cells: Array, extra: Array | None, before: Array, after: Array
) -> tuple[Generator, Vector | None]:
    if plan.listed:
        killing = None if extra is None else plan.listed.row_totals(extra)
        return Generator(plan.listed.at_rates(cells), killing), None
    structure, layout = plan.structure, rate_cells(plan.structure)

    def table(cells: Array, variable: int) -> Factor:
        whole = off_diagonal(layout.table(cells, variable))
        return _given(plan, whole, (*structure.parents[variable], variable), before)

    families, tables = zip(*(table(cells, variable) for variable in plan.hidden), strict=True)
    deaths, jumps = [], []
    for column, variable in enumerate(plan.known):
        axes, rates = table(cells, variable)
        deaths.append(Factor(axes, rates.sum(-1)))
        rate = jnp.where(before[column] == after[column], 1, rates[..., after[column]])
        jumps.append(Factor(axes, rate))
    for variable in () if extra is None else (*plan.hidden, *plan.known):
        axes, rates = table(extra, variable)  # pyright: ignore[reportArgumentType]
        deaths.append(Factor(axes, rates.sum(-1)))
    killing = joint_sum(deaths, plan.sizes) if deaths else None
    emitted = joint_product(jumps, plan.sizes) if jumps else None
    return Generator(Jumps(plan.sizes, families, tables), killing), emitted


def _given(
    plan: Packing, table: Array, scope: Sequence[int], known: Int[Array, " known"]
) -> Factor:
    """A table at the known variables' states, over the joint axes of those that remain."""
    for axis, variable in reversed(list(enumerate(scope))):
        if variable in plan.known:
            table = jnp.take(table, known[plan.known.index(variable)], axis, mode="clip")
    return Factor(tuple(plan.hidden.index(v) for v in scope if v not in plan.known), table)
