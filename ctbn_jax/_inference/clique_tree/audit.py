"""Telling rare evidence from impossible evidence, and from evidence that the tree has lost.

One pass finds the states of each clique that may be reached, letting a variable make any move
that its CIM allows for some state of its parents. It misses no path of the network, so what it
rules out is impossible. A second pass adds to each such state more than underflow can have taken
from it. If that changes no likelihood, the answer stands.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.lumping import lump, negligible
from ..._numerics.status import Status, first_failure
from .calibration import Tables, calibrate, product_of
from .dynamics import Model, jump, one_move, own_motion, pass_messages
from .passes import forward
from .steps import Steps


@jax.jit
def audit(
    model: Model, steps: Steps, log_shares: Float[Array, " step"]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The status, and the number of an observation of the first step that failed, or -1."""
    supports = _supports(model, steps)
    possible = supports[:, 1].any(-1).all(-1)
    floor = negligible(log_shares.dtype) / (4 * supports.shape[-1])
    upper = forward(model, steps, floor * supports).log_share
    slack = jnp.sqrt(jnp.finfo(upper.dtype).eps) * (1 + jnp.abs(upper))
    agree = (jnp.abs(upper - log_shares) <= slack) & jnp.isfinite(upper)
    status = first_failure(
        (~possible.all(), Status.IMPOSSIBLE_EVIDENCE), (~agree.all(), Status.UNDERFLOW)
    )
    failed = jnp.argmin(jnp.where(possible.all(), agree, possible))
    return status, jnp.where(status == Status.OK, -1, steps.observation[failed]).astype(jnp.int32)


def _supports(model: Model, steps: Steps) -> Bool[Array, "step 2 clique state"]:
    """The states that may be reached during each step, and those that may hold after it."""
    layout, cliques = model.layout, model.layout.cliques

    def consistent(tables: Tables) -> Tables:
        return jnp.sign(calibrate(cliques, jnp.sign(tables), support=True).beliefs)

    def take(start: Tables, step: Steps) -> tuple[Tables, Array]:
        motion = own_motion(model, step)
        rates = pass_messages(
            layout,
            jnp.sign(motion.rates),
            lambda rates, message: jnp.sign(lump(rates, message.kept)),
        )

        def spread(state: Any) -> Any:
            reached = jnp.sign(state[0] + jax.vmap(one_move)(rates, cliques.targets, state[0]))
            return reached, jnp.any(reached != state[0])

        during = lax.while_loop(lambda state: state[1], spread, (start, step.since > 0))[0]
        jumped = jump(layout, motion._replace(rates=rates), jnp.stack([start] * 2, 1), False)[:, 0]
        end = jnp.where(step.jumper < 0, during, jumped)
        end = consistent(end * product_of(cliques, jnp.sign(step.weights)))
        return jnp.where(step.is_cut, end, start), jnp.stack([during, end]) > 0

    return lax.scan(take, consistent(jnp.sign(model.start_factors()).prod(-1)), steps)[1]
