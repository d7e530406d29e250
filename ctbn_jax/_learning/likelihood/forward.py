"""The forward pass over all lanes, and its underflow check.

Mass lost to underflow is below the smallest number, and each later row can magnify it by at most
the inverse of its own probability. The pass adds up that risk along each chain, and forgets it
whenever every state that a row allows is far likelier. If it ever grows too large, a dense engine
starts again in logs, and a matrix-free one bounds the likelihood from above.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._ctmc.expm.arithmetic import NEVER, Logs
from ..._ctmc.expm.batched import Dense, LaneEngine, MatrixFree
from ..._ctmc.underflow import bounds_agree, is_rare, smallest_trusted
from ..._jax.arrays import to_host
from ..._jax.derivatives import with_derivatives
from ..._jax.devices import all_devices, sharded
from ..._jax.kernels import kernel
from .packing import Packing, Steps
from .step import Numbers, advance, begin
from .zero_gradients import along_zeros, with_zeros


class Pass(NamedTuple):
    logs: Float[Array, "shard step lane"]
    """The log-likelihood of each gap, given those before it. It is a bound where `lost`."""
    lost: Bool[Array, "shard step lane"]
    lost_start: Bool[Array, "shard step lane"]
    risky: Bool[Array, " shard"]
    """Whether the pass needs the underflow check; after it, whether it failed."""
    finished: Bool[Array, " shard"]

    @property
    def needs_check(self) -> Bool[Array, ""]:
        risky, finished = to_host((self.risky, self.finished))
        return risky.any() & finished.all()


def in_lanes(numbers: Numbers, steps: Steps) -> tuple[Any, Any] | None:
    """The rates of each slot, if they differ, gathered once and not at every step."""
    if len(numbers.rates) == 1:
        return None
    return jax.tree.map(lambda x: x[steps.pattern], (numbers.rates, numbers.killing))


def at_step(numbers: Numbers, own: tuple[Any, Any] | None) -> Numbers:
    return numbers if own is None else numbers._replace(rates=own[0], killing=own[1])


def forward(
    plan: Packing,
    engine: LaneEngine,
    numbers: Numbers,
    steps: Steps,
    tilt: Float[Array, "shard step joint lane"] | None = None,
) -> Pass:
    """`tilt` is zero, and the gradient in it is the posterior at each closing row."""

    def one(batch: Any, numbers: Numbers) -> Pass:
        result = _shard(plan, engine, numbers, *jax.tree.map(lambda x: x[0], batch))
        return jax.tree.map(lambda x: x[None], result)

    count = len(steps.row)
    return (one if count == 1 else sharded(one, all_devices()[:count]))((steps, tilt), numbers)


def careful(engine: LaneEngine) -> LaneEngine:
    """The engine whose values and gradients to use after the underflow check."""
    return Dense(Logs()) if isinstance(engine, Dense) else engine


@kernel(static_argnums=(0, 1))
def check_underflow(
    plan: Packing, engine: LaneEngine, numbers: Numbers, steps: Steps, first: Pass
) -> Pass:
    """A pass in which `lost` means impossible."""
    if isinstance(engine, Dense):
        return _in_logs(plan, numbers, steps)
    upper = forward(
        plan, dataclasses.replace(engine, upper=True), lax.stop_gradient(numbers), steps
    )
    differ = (
        first.lost | first.lost_start | ~bounds_agree(upper.logs, first.logs, 2 * engine.tolerance)
    )
    return upper._replace(logs=first.logs, risky=differ.any((1, 2)))


def _pass_in_logs(plan: Packing, numbers: Numbers, steps: Steps) -> Pass:
    return forward(plan, Dense(Logs()), numbers, steps)


def _moving(steps: Steps) -> dict[str, Any]:
    return {"duration": steps.duration, "measured": steps.measured}


def _pull_back(
    plan: Packing, inputs: tuple[Numbers, Steps], _: None, cotangent: Pass
) -> tuple[Numbers, Steps]:
    numbers, steps = inputs

    def total(numbers: Numbers, moving: dict[str, Any]) -> Float[Array, ""]:
        logs = _pass_in_logs(plan, numbers, steps._replace(**moving)).logs
        return jnp.sum(logs * cotangent.logs)

    gradient, moving = with_zeros(jax.grad(total, (0, 1)), numbers, _moving(steps))
    return gradient, jax.tree.map(lambda _: None, steps)._replace(**moving)


def _push(plan: Packing, inputs: tuple[Numbers, Steps], _: None, tangents: Any) -> Pass:
    numbers, steps = inputs

    def logs(numbers: Numbers, moving: dict[str, Any]) -> Array:
        return _pass_in_logs(plan, numbers, steps._replace(**moving)).logs

    def tangent(numbers: Numbers) -> Array:
        return jax.jvp(logs, (numbers, _moving(steps)), (tangents[0], _moving(tangents[1])))[1]

    return Pass(along_zeros(tangent, numbers, tangents[0]), *[None] * 4)  # pyright: ignore[reportArgumentType]


_in_logs = with_derivatives(_pass_in_logs, _pull_back, _push)


def _shard(
    plan: Packing, engine: LaneEngine, numbers: Numbers, steps: Steps, tilt: Array | None
) -> Pass:
    arithmetic = engine.arithmetic
    in_logs = isinstance(arithmetic, Logs)
    bounding = isinstance(engine, MatrixFree) and engine.upper
    limit = -NEVER / 2 if in_logs or bounding else -math.log(smallest_trusted(steps.duration.dtype))

    def normalise(rows: Array) -> tuple[Array, Array, Array]:
        total = arithmetic.total(rows)
        log = arithmetic.log(lax.stop_gradient(total))
        # Below the limit nothing is trusted, and nothing may make a gradient infinite.
        lost = log < -limit
        total = jnp.where(lost, arithmetic.lift(1), total)
        rows = jnp.where(lost, arithmetic.lift(1 / plan.size), arithmetic.over(rows, total))
        return rows, arithmetic.log(total)[0, 0], lost[0, 0]

    @jax.checkpoint
    def one(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (rows, risk), (step, own, tilt) = carry, inputs
        here = at_step(numbers, own)
        start, log_start, lost_start = normalise(begin(plan, arithmetic, here, step))
        lost_start &= step.fresh
        risk = jnp.where(step.fresh, jnp.maximum(-log_start, 0), risk)
        moved, weights = advance(plan, engine, here, step, jnp.where(step.fresh, start, rows))
        rows = moved.rows
        if tilt is not None:
            rows = arithmetic.times(rows, arithmetic.lift(1 + tilt))
        rows, log_share, lost = normalise(rows)
        lost |= moved.log_scale[0] < NEVER / 2
        log = jnp.where(lost, -min(limit, 1e3), log_share + moved.log_scale[0])
        if plan.counts_first:
            log += jnp.where(step.prior, log_start, 0)
        risk -= lax.stop_gradient(log_share)
        risky = jnp.any(lost | lost_start | is_rare(-risk)) & (not in_logs)
        if not in_logs:
            least = jnp.min(lax.stop_gradient(rows), (0, 1), where=weights > 0, initial=1)
            risk = jnp.where(least > jnp.exp(risk - limit), 0, risk)
        real = step.row >= 0
        return (rows, risk), (
            jnp.where(real, log, 0),
            lost & real,
            lost_start,
            risky,
            moved.finished,
        )

    lanes = steps.row.shape[-1]
    start = (arithmetic.lift(jnp.full((1, plan.size, lanes), 1 / plan.size)), jnp.zeros(lanes))
    logs, lost, lost_start, risky, finished = lax.scan(
        one, start, (steps, in_lanes(numbers, steps), tilt)
    )[1]
    return Pass(logs, lost, lost_start, risky.any(), finished.all())
