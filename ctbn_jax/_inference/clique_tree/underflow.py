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

from ..._ctmc.lumping import lump
from ..._ctmc.underflow import bounds_agree, negligible
from ..._jax.status import Status, first_failure
from .calibration import Tables, calibrate, product_of
from .dynamics import Model, jump, one_move, own_motion, pass_messages
from .layout import Cliques
from .passes import forward
from .steps import TreeSteps


@jax.jit
def check_underflow(
    model: Model, steps: TreeSteps, log_shares: Float[Array, " step"]
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """The status, and the number of the first observation that failed, or -1."""
    during, before, after = _supports(model, steps)
    supports, possible = jnp.stack([during, after], 1), after.any(-1).all(-1)
    # The tree drops what is negligible, and not only what underflows.
    floor = negligible(log_shares.dtype) / (4 * supports.shape[-1])
    upper = forward(model, steps, floor * supports).log_share
    error = jnp.sqrt(jnp.finfo(upper.dtype).eps) * (1 + jnp.abs(upper))
    agree = bounds_agree(upper, log_shares, error)
    status = first_failure(
        (~possible.all(), Status.IMPOSSIBLE_EVIDENCE), (~agree.all(), Status.UNDERFLOW)
    )
    failed = jnp.argmin(jnp.where(possible.all(), agree, possible))
    observations = steps.observation[failed]
    variable = _first_to_fail(model.layout.cliques, before[failed], steps.weights[failed])
    first = observations[jnp.where(variable < 0, steps.jumper[failed], variable)]
    culprit = jnp.where(possible.all(), observations.max(), first)
    return status, jnp.where(status == Status.OK, -1, culprit).astype(jnp.int32)


def _first_to_fail(
    cliques: Cliques, support: Bool[Array, "clique state"], weights: Float[Array, "variable state"]
) -> Int[Array, ""]:
    """The first variable whose weights leave no state, by bisection; -1 if there was none."""

    def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = (low + high) // 2
        first = jnp.where(jnp.arange(len(weights))[:, None] <= middle, jnp.sign(weights), 1)
        holds = _consistent(cliques, support * product_of(cliques, first)).any(-1).all()
        return jnp.where(holds, middle + 1, low), jnp.where(holds, high, middle)

    start = (jnp.int32(-1), jnp.int32(len(weights) - 1))
    return lax.while_loop(lambda bounds: bounds[0] < bounds[1], halve, start)[0]


def _consistent(cliques: Cliques, tables: Tables) -> Tables:
    """1 at the states of each clique that are part of a joint state which all the tables allow."""
    return jnp.sign(calibrate(cliques, jnp.sign(tables), support=True).beliefs)


def _supports(model: Model, steps: TreeSteps) -> tuple[Bool[Array, "step clique state"], ...]:
    """The states that may hold during each step's motion, before its weights, and after them."""
    layout, cliques = model.layout, model.layout.cliques

    def take(start: Tables, step: TreeSteps) -> tuple[Tables, Any]:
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
        before = jnp.where(step.jumper < 0, during, jumped)
        after = _consistent(cliques, before * product_of(cliques, jnp.sign(step.weights)))
        return jnp.where(step.is_cut, after, start), (during > 0, before > 0, after > 0)

    return lax.scan(take, _consistent(cliques, jnp.sign(model.start_factors()).prod(-1)), steps)[1]
