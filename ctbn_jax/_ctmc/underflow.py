"""The underflow check, which exact inference, the clique tree and the likelihood share.

A first pass loses what underflows, so its likelihood is a lower bound. If the evidence `is_rare`
enough for that to matter, a second pass adds a `floor` to each state that can be reached, which
gives an upper bound. The answer stands where the `bounds_agree`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.arrays import concrete
from .._jax.loops import batch_max

Result = TypeVar("Result")
_TERMS = 256  # about as many as can each lose the smallest number between two rescalings
_ROUNDINGS = 64


def negligible(dtype: Any) -> float:
    """Underflow may have cost a probability below this its digits, so nothing is divided by it."""
    return float(np.finfo(dtype).tiny) / float(np.finfo(dtype).eps)


def smallest_trusted(dtype: Any) -> float:
    """Below this share of the largest entry, a sum of negligible terms could matter."""
    return negligible(dtype) / float(np.finfo(dtype).eps)


def longest_substep(dtype: Any) -> float:
    """The most rate × time that uniformization covers between two rescalings."""
    return 128.0 if np.finfo(dtype).bits == 64 else 32.0


def ceiling(dtype: Any) -> float:
    """The largest entry that cannot overflow in one substep."""
    return float(np.finfo(dtype).max) * math.exp(-longest_substep(dtype)) / 1024


def is_rare(log_share: Float[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """Whether evidence that keeps this share of the mass could magnify what underflowed."""
    return ~(log_share > -math.log(ceiling(log_share.dtype)))


def floor(dtype: Any, states: int) -> float:
    """More than underflow can take from one state between two rescalings."""
    return float(np.finfo(dtype).tiny) * _TERMS * states


def slack(upper: Float[Array, "*step"], error: Any) -> Float[Array, "*step"]:
    """How far apart rounding and the engine's `error` can put two log-likelihoods."""
    return error + _ROUNDINGS * jnp.finfo(upper.dtype).eps * (1 + jnp.abs(upper))


def bounds_agree(
    upper: Float[Array, "*step"], lower: Float[Array, "*step"], error: Any
) -> Bool[Array, "*step"]:
    return (jnp.abs(upper - lower) <= slack(upper, error)) & jnp.isfinite(upper)


def checked_if(
    rare: Bool[Any, ""], check: Callable[..., Result], first: Result, *inputs: Any
) -> Result:
    """`check(*inputs, first)` if `rare`. Outside `jit`, it is not compiled until it is needed.

    Under `vmap` it runs for the whole batch if one member needs it.
    """
    if (known := concrete(rare)) is not None:
        return check(*inputs, first) if known else first
    return _in_branch(rare, check, first, inputs)


@eqx.filter_jit
def _in_branch(rare: Array, check: Callable[..., Result], first: Result, inputs: Any) -> Result:
    # Without a checkpoint, a branch that is not taken would still hold memory for its gradient.
    taken = jax.checkpoint(lambda first: check(*inputs, first))
    return lax.cond(batch_max(rare), taken, lambda first: first, first)
