"""What the rows say of the hidden states: their posterior, and their most likely sequence."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.expm.batched import Dense, LaneEngine
from ..._inference.exact.method import Exact
from ..._jax.kernels import kernel
from ..._model.network import Network
from ..likelihood.dataset import packed
from ..likelihood.forward import Pass, at_step, careful, check_underflow, forward, in_lanes
from ..likelihood.gaps import Gaps
from ..likelihood.log_likelihood import choose_engine, raise_if_failed
from ..likelihood.packing import Packing, Steps, listed_states
from ..likelihood.step import Numbers, advance, begin


class Decoder:
    def __init__(
        self, net: Network, gaps: Gaps, hidden: Sequence[int], method: Exact, sequence: bool
    ) -> None:
        self.gaps, listed = gaps, listed_states(gaps, tuple(hidden), net)
        self.sources = _most_allowed(gaps.as_given, hidden) if sequence else 1
        self.sources = min(self.sources, listed[0].size) if listed else self.sources
        self.plan, self.steps = packed(
            gaps, tuple(hidden), listed=listed, rows=self.sources, held=3, every_row=True
        )
        self.engine = choose_engine(self.plan, self.steps, len(gaps.design), method)

    def posterior(self, numbers: Numbers) -> Float[np.ndarray, "row joint"]:
        plan, (numbers, steps) = self.plan, numbers.laid_out(self.steps)
        result, joint = _smooth(plan, self.engine, numbers, steps)
        if result.needs_check:
            if isinstance(self.engine, Dense):
                self.engine = careful(self.engine)
                result, joint = _smooth(plan, self.engine, numbers, steps)
            else:
                result = check_underflow(plan, self.engine, numbers, steps, result)
        raise_if_failed(result, steps, self.gaps)
        joint = np.maximum(self._by_row(np.moveaxis(np.asarray(joint), 2, -1)), 0)
        return joint / joint.sum(1, keepdims=True)

    def sequence(self, numbers: Numbers) -> Int[np.ndarray, " row"]:
        """Call it after `posterior`, which finds out whether the engine must work in logs."""
        given = self.gaps.given
        inserted = None if given is None else ~given[np.asarray(self.steps.row)]
        states = _viterbi(
            self.plan, self.engine, self.sources, *numbers.laid_out(self.steps), inserted
        )
        return self._by_row(np.asarray(states))

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        rows = np.asarray(self.steps.row)
        return values[rows >= 0][np.argsort(rows[rows >= 0])]


def _most_allowed(gaps: Gaps, hidden: Sequence[int]) -> int:
    misread = () if gaps.complete else gaps.structure.misclassified
    counts = [(gaps.masks[v] | (v in misread)).sum(1).astype(float) for v in hidden]
    return int(np.max(math.prod(counts)))


@kernel(static_argnums=(0, 1))
def _smooth(
    plan: Packing, engine: LaneEngine, numbers: Numbers, steps: Steps
) -> tuple[Pass, Array]:
    def total(tilt: Array) -> tuple[Array, Pass]:
        result = forward(plan, engine, numbers, steps, tilt)
        return result.logs.sum(), result

    shards, count, lanes = steps.row.shape
    joint, result = jax.grad(total, has_aux=True)(jnp.zeros((shards, count, plan.size, lanes)))
    return result, joint


@kernel(static_argnums=(0, 1, 2))
def _viterbi(
    plan: Packing,
    engine: LaneEngine,
    sources: int,
    numbers: Numbers,
    steps: Steps,
    inserted: Bool[np.ndarray, "shard step lane"] | None,
) -> Int[Array, "shard step lane"]:
    """Only the states that the opening row allows are propagated, each on its own.

    They go on through an `inserted` row, whose state is summed over and not chosen.
    """
    arithmetic = engine.arithmetic

    def ahead(carry: Any, inputs: Any) -> tuple[Any, Any]:
        (best, pending), (step, own, skips) = carry, inputs
        here = at_step(numbers, own)
        best = jnp.where(step.fresh, arithmetic.log(begin(plan, arithmetic, here, step)[0]), best)
        scores, states = (part.T for part in lax.top_k(best.T, sources))
        rows = arithmetic.lift(states[:, None] == jnp.arange(plan.size)[:, None])
        if pending is not None:
            goes_on, *parts = pending
            pairs = zip(parts, (scores, states, rows), strict=True)
            scores, states, rows = (jnp.where(goes_on & ~step.fresh, *pair) for pair in pairs)
        moved = advance(plan, engine, here, step, rows)[0]
        pending = pending and (skips, scores + moved.log_scale, states, moved.rows)
        scores = (scores + moved.log_scale)[:, None] + arithmetic.log(moved.rows)
        best, pointers = scores.max(0), jnp.take_along_axis(states, scores.argmax(0), 0)
        return (best - best.max(0), pending), (pointers, best.argmax(0).astype(jnp.int32))

    def back(later: Int[Array, " lane"], inputs: Any) -> tuple[Array, Array]:
        fresh, skips, pointers, last = inputs
        state = jnp.where(later < 0, last, later)
        earlier = jnp.take_along_axis(pointers, state[None], 0)[0]
        if skips is not None:
            earlier = jnp.where(skips & (later >= 0), later, earlier)
        return jnp.where(fresh, -1, earlier), state

    def shard(inputs: tuple[Steps, Array | None]) -> Array:
        (steps, skips), pending = inputs, None
        lanes = steps.row.shape[-1]
        if skips is not None:
            scores, rows = jnp.zeros((sources, lanes)), jnp.zeros((sources, plan.size, lanes))
            pending = (jnp.zeros(lanes, bool), scores, scores.astype(jnp.int32), rows)
        start = (jnp.zeros((plan.size, lanes)), pending)
        trace = lax.scan(ahead, start, (steps, in_lanes(numbers, steps), skips))[1]
        undecided = jnp.full(lanes, -1, jnp.int32)
        return lax.scan(back, undecided, (steps.fresh, skips, *trace), reverse=True)[1]

    return lax.map(shard, (steps, inserted))
