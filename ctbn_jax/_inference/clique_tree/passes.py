"""Filtering and smoothing on the tree.

Forward, each clique runs its own process, and a downward pass makes them agree (paper §5.1).
Backward, the likelihood of the later evidence is held as Π cliques ÷ Π separators. Each of those
factors runs back through its clique's process, and the product is projected on the tree again.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._ctmc.lumping import ratio
from ..._ctmc.underflow import ceiling, negligible
from ..._jax.loops import batch_max
from .calibration import Tables, absorb, calibrate, conditionals, on_separators, product_of
from .dynamics import Model, Motion, own_motion, propagate, recalculate
from .steps import TreeSteps


class StepRecord(NamedTuple):
    """What happened in one step."""

    beliefs: Tables
    """The filtered distribution."""
    predicted: Tables
    """The same before the step's weights."""
    update: Tables
    """Their ratio, up to a scale."""
    motion: Motion
    log_share: Float[Array, ""]
    """The log of the share of the mass that survived since the last cut."""
    finished: Bool[Array, ""]
    lost: Bool[Array, ""]
    """Whether the survivors are in states of a separator that had underflowed."""
    blank: Bool[Array, "clique state"]
    """Where `beliefs` would be zero, had the query not been nudged."""


def forward(
    model: Model, steps: TreeSteps, floors: Float[Array, "step 2 clique state"] | None = None
) -> StepRecord:
    """`floors` is added during each step and after it, wherever underflow could have struck."""
    cliques = model.layout.cliques
    initial = calibrate(cliques, model.start_factors().prod(-1)).beliefs
    eps = float(jnp.finfo(initial.dtype).eps)

    def advance(
        start: Tables, motion: Motion, step: TreeSteps, fresh: Array, floor: Any
    ) -> StepRecord:
        during, after = (None, 0) if floor is None else floor
        # A query at a cut is nudged past it, so that its time has a derivative from the right.
        nudged = ~step.is_cut & (step.since == 0)
        start = start + (0 if during is None else during)
        motion = lax.cond(
            batch_max(fresh),
            lambda: recalculate(model, own_motion(model, step), start, step.length),
            lambda: motion,
        )
        duration = step.since + jnp.where(nudged, eps**3, 0)
        moved = propagate(model, motion, jnp.stack([start, start], 1), duration, floor=during)
        masses = moved.vector.sum(-1)
        killed, closed = ratio(moved.vector, masses[..., None]).swapaxes(0, 1)
        logs = moved.log_scale + jnp.log(masses)
        predicted = calibrate(cliques, conditionals(cliques, killed, closed))
        seen, update = absorb(cliques, predicted.beliefs, product_of(cliques, step.weights))
        # Where nothing can be lost the share is exactly 1, whatever rounding says.
        survival = predicted.log_total + jnp.sum(logs[:, 0] - logs[:, 1])
        log_share = jnp.where(step.allowed.all() & (step.jumper < 0), 0, survival)
        log_share += jnp.where((step.weights == 1).all(), _zero(seen.log_total), seen.log_total)
        vanished = on_separators(cliques, closed) <= negligible(closed.dtype)
        return StepRecord(
            beliefs=seen.beliefs + after,
            predicted=predicted.beliefs,
            update=update,
            motion=motion,
            log_share=log_share,
            finished=moved.finished.all() & jnp.isfinite(motion.rates).all(),
            lost=jnp.any(vanished & (killed > math.sqrt(eps))),
            blank=nudged & (start == 0),
        )

    still = jax.tree.map(jnp.zeros_like, own_motion(model, jax.tree.map(lambda x: x[0], steps)))
    still = still._replace(jumper=still.jumper - 1)
    no = jnp.zeros((), bool)
    idle = StepRecord(initial, initial, initial, still, jnp.zeros(()), ~no, no, cliques.real & no)

    @jax.checkpoint
    def take(carry: Any, inputs: Any) -> tuple[Any, StepRecord]:
        start, step = carry[0], inputs[0]
        record = lax.cond(batch_max(step.active), lambda: advance(*carry, *inputs), lambda: idle)
        return (jnp.where(step.is_cut, record.beliefs, start), record.motion), record

    fresh = jnp.roll(steps.is_cut, 1).at[0].set(True)
    return lax.scan(take, (initial, still), (steps, fresh, floors))[1]


def backward(
    model: Model, steps: TreeSteps, records: StepRecord
) -> Float[Array, "step clique state"]:
    """The smoothed beliefs at each step from the first query on."""
    cliques = model.layout.cliques
    ones = jnp.ones_like(records.beliefs[0]) * cliques.real

    def retreat(future: Array, motion: Motion, step: TreeSteps, record: StepRecord) -> Any:
        possible = record.beliefs > 0
        own, shared = propagate(model, motion, future, step.until, focus=possible).vector.swapaxes(
            0, 1
        )
        shared = on_separators(cliques, conditionals(cliques, record.beliefs) * shared)
        factors = _bounded(ratio(own, shared), possible)
        smoothed, likelihood = absorb(cliques, record.beliefs, factors)
        earlier = _bounded(likelihood, possible) * _bounded(record.update, possible)
        earlier = _bounded(earlier, possible)
        shared = on_separators(cliques, conditionals(cliques, record.predicted) * earlier)
        return smoothed.beliefs, jnp.stack([earlier, shared], 1)

    @jax.checkpoint
    def take(carry: Any, inputs: Any) -> tuple[Any, Tables]:
        step, record, needed = inputs
        beliefs, future = lax.cond(
            batch_max(needed),
            lambda: retreat(carry[0], carry[1], step, record),
            lambda: (ones, carry[0]),
        )
        keep = lambda new, old: jnp.where(step.is_cut, new, old)  # noqa: E731
        return jax.tree.map(keep, (future, record.motion), carry), beliefs

    still = jax.tree.map(lambda x: jnp.zeros_like(x[0]), records.motion)
    last = (jnp.stack([ones, ones], 1), still._replace(jumper=still.jumper - 1))
    needed = steps.active & (jnp.cumsum(~steps.is_cut) > 0)
    return lax.scan(take, last, (steps, records, needed), reverse=True)[1]


def _bounded(tables: Tables, possible: Bool[Array, "clique state"]) -> Tables:
    """Scaled by the states that matter. The others are capped, so that products stay finite."""
    largest = lax.stop_gradient(jnp.max(tables, 1, keepdims=True, where=possible, initial=0))
    cap = math.sqrt(ceiling(tables.dtype))
    return ratio(jnp.minimum(tables, cap * jnp.where(largest > 0, largest, 1)), largest)


def _zero(rounding: Array) -> Array:
    """Zero, with the derivative of `rounding`: a likelihood of 1 still has one."""
    return rounding - lax.stop_gradient(rounding)
