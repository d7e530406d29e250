"""The second pass of the underflow check, which also tells rare evidence from impossible."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.underflow import bounds_agree, floor, slack
from ..._data.timeline import Timeline
from ..._jax.loops import scan_first
from ..._jax.status import Status, first_failure
from .forward_backward import Passes, is_inaccurate, step_forward
from .joint_process import AbstractProcess


def check_underflow(
    process: AbstractProcess, propagator: AbstractPropagator, result: Passes
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The status, and the number of the first observation that cannot hold, or -1."""
    process, result = lax.stop_gradient((process, result))
    timeline, _, count = process.padded_timeline()
    added = floor(result.table.dtype, process.size)

    def step(carry: Any, segment: Timeline) -> tuple[Any, Any]:
        vector, support, steps = carry
        during, support = process.possible_states(segment, support)
        floors = (added * during, added * support)
        vector, record = step_forward(process, propagator, segment, vector, steps, floors)
        return (vector, support, steps + record.steps), (record, support.any())

    support = process.initial(support=True) > 0
    start = (process.initial() + added * support, support, jnp.int32(0))
    upper, possible = scan_first(step, start, timeline, count)[1]
    lower = result.records
    error = upper.error + lower.error
    agree = bounds_agree(upper.log_share, lower.log_share, error).all()
    agree &= result.disagreement <= result.error_bound + slack(upper.log_share, error).sum()
    status = first_failure(
        (~possible.all(), Status.IMPOSSIBLE_EVIDENCE),
        (~upper.finished.all(), Status.STEP_LIMIT),
        (is_inaccurate(propagator, result.error_bound), Status.NOT_CONVERGED),
        (~agree, Status.UNDERFLOW),
    )
    return status, jnp.where(possible.all(), -1, timeline.observation[jnp.argmin(possible)])
