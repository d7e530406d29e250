"""Telling rare evidence from impossible evidence, and from evidence lost to underflow.

A second forward pass tracks which states can be reached at all, and adds to each of them more
than underflow can have taken away. Its likelihood is an upper bound, as the sweep's is a lower
one, so where the two agree the answer stands.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._ctmc.expm.propagator import AbstractPropagator
from ..._data.timeline import Timeline
from ..._jax.loops import scan_first
from ..._jax.status import Status, first_failure
from .forward_backward import Passes, is_inaccurate, step_forward
from .joint_process import AbstractProcess

_TERMS = 256  # about as many as can each lose the smallest number between two rescalings
_SLACK = 32


def check_underflow(
    process: AbstractProcess, propagator: AbstractPropagator, result: Passes
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The status, and the number of the first observation that cannot hold, or -1."""
    process, result = lax.stop_gradient((process, result))
    timeline, _, count = process.segments()
    limits = jnp.finfo(result.table.dtype)
    floor = limits.tiny * _TERMS * process.size

    def step(carry: Any, slot: Timeline) -> tuple[Any, Any]:
        vector, support, steps = carry
        during = jnp.where(slot.duration > 0, process.generator(slot).closure(support), support)
        support = process.observe(slot, during.astype(float), support=True)[0] > 0
        floors = (floor * during, floor * support)
        vector, record = step_forward(process, propagator, slot, vector, steps, floors)
        return (vector, support, steps + record.steps), (record, support.any())

    support = process.initial(support=True) > 0
    start = (process.initial() + floor * support, support, jnp.int32(0))
    upper, possible = scan_first(step, start, timeline, count)[1]
    lower = result.records
    slack = upper.error + lower.error + _SLACK * limits.eps * (1 + jnp.abs(upper.log_share))
    agree = jnp.all(jnp.abs(upper.log_share - lower.log_share) <= slack)
    agree &= result.disagreement <= result.error_bound + slack.sum()
    status = first_failure(
        (~possible.all(), Status.IMPOSSIBLE_EVIDENCE),
        (~upper.finished.all(), Status.STEP_LIMIT),
        (is_inaccurate(propagator, result.error_bound), Status.NOT_CONVERGED),
        (~agree, Status.UNDERFLOW),
    )
    return status, jnp.where(possible.all(), -1, timeline.observation[jnp.argmin(possible)])
