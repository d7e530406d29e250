"""Approximate marginalization: from a CIM to one over fewer variables (paper §5.2)."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._ctmc import lumping
from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_numbers, as_times, concrete, float_type, matmul, to_device
from .._jax.backend import follows_device
from .._jax.memory import format_count, require_memory
from .._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from .._jax.tables import joint_index
from .cim import CIM, check_shape, off_diagonal, unchecked
from .initial import check_probabilities, normalised
from .variable import as_list, names_of, sizes_of

Marginalization = Literal["linear", "subsystem", "occupancy"]


@follows_device
def marginalize(
    cim: CIM,
    eliminate: str | Sequence[str],
    initial: Float[ArrayLike, "*parents state"] | Sequence[float] | Sequence[Sequence[float]],
    method: Marginalization = "linear",
    *,
    t_star: Float[ArrayLike, ""] | None = None,
    duration: Float[ArrayLike, ""] | None = None,
) -> CIM:
    """Approximate marginalization: a Markov process for some of a CIM's variables alone.

    With s the variables kept and y the others, every method computes
    Q(s → s′) = Σ_y Q(s y → s′ y) w(y | s), for each configuration of the parents, where w is

    - for `"linear"`, the initial distribution (Nodelman, Shelton and Koller 2002, §5.2.1);
    - for `"subsystem"`, the time spent in each y during one stay in s, which is entered with the
      distribution at `t_star`. This keeps the mean holding time and the exit distribution (§5.2.2).
      A state that may never be left has rate zero;
    - for `"occupancy"`, the distribution averaged over [0, `duration`], so that each rate is
      expected transitions ÷ expected time.

    Where s has probability zero, y has its marginal distribution.

    Args:
        cim: A CIM over several variables, such as one from `amalgamate`.
        eliminate: The name of the variable to remove, or several.
        initial: The distribution of the CIM's joint states at time 0, with the axes `[state]` or
            `[*parents, state]`.
        method: `"linear"`, `"subsystem"` or `"occupancy"`.
        t_star: For `"subsystem"` only, the time of the entrance distribution. The default is 0.
        duration: For `"occupancy"` only, which requires it, the time to average over.

    Returns:
        A CIM over the variables that are kept, with the same parents.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> joint = ctbn.amalgamate(ctbn.load("example-4.1"))
        >>> marginalize(joint, "Y", [0.21, 0.21, 0.09, 0.49], "subsystem").matrix.round(4).tolist()
        [[-3.7143, 3.7143], [5.7693, -5.7693]]
    """
    if not isinstance(cim, CIM):
        raise CTBNError(f"expected a CIM, not {quoted(cim)}; `amalgamate` makes one of a network")
    check_marginalization(method, t_star)
    if (duration is None) == (method == "occupancy"):
        raise CTBNError("the occupancy method needs a duration, and the others take none")
    names = names_of(cim.variables)
    gone = {index_of(name, names, "a variable of the CIM") for name in as_list(eliminate)}
    axes = tuple(axis for axis in range(len(names)) if axis not in gone)
    if not axes:
        raise CTBNError("at least one variable of the CIM must be kept")
    settings, size = sizes_of(cim.parents), math.prod(sizes_of(cim.variables))
    check_shape(cim.rates, (*settings, size, size), "the rates (use jax.vmap for a batch)")
    require_memory(
        12 * cim.rates.size * float_type().itemsize,
        f"marginalizing a process over {format_count(size)} states",
    )
    what = "the initial probabilities"
    start = as_numbers(initial, what)
    check_shape(start, (*settings, size) if start.ndim > 1 else (size,), what)
    if (known := concrete(start)) is not None:
        check_probabilities(known, what, cim.parents if start.ndim > 1 else ())
    time, name = (duration, "the duration") if t_star is None else (t_star, "t_star")
    if time is not None:
        check_shape(time := as_times(time, name), (), name)
    rates, status = _marginalize(
        cim.rates, to_device(start, what), time, sizes_of(cim.variables), axes, method
    )
    raise_on_failure(status, {Status.STEP_LIMIT: "rate × time is above the limit of 1e18"})
    variables = tuple(cim.variables[axis] for axis in axes)
    return unchecked(CIM, variables=variables, rates=rates, parents=cim.parents, cases=None)


def check_marginalization(method: Any, t_star: Any) -> None:
    index_of(method, lumping.MARGINALIZATIONS, "a way to marginalize")
    if t_star is not None and method != "subsystem":
        raise CTBNError(f"t_star belongs to the subsystem method, not to {method}")


@jax.jit(static_argnums=(3, 4, 5))
def _marginalize(
    rates: Float[Array, "*parents state state"],
    initial: Float[Array, "... state"],
    time: Float[Array, ""] | None,
    sizes: tuple[int, ...],
    axes: tuple[int, ...],
    method: str,
) -> tuple[Float[Array, "*parents kept kept"], Array]:
    kept = joint_index(sizes, axes)
    rest = joint_index(sizes, tuple(axis for axis in range(len(sizes)) if axis not in axes))
    count = math.prod(sizes[axis] for axis in axes)
    same = kept[:, None] == kept

    def reduce(rates: Array, weights: Array) -> Array:
        exits = matmul(rates * ~same, jax.nn.one_hot(kept, count, dtype=rates.dtype))
        if time is not None:
            follow = lumping.time_average if method == "occupancy" else lumping.distribution_at
            weights = follow(rates, weights, time)
        if method != "subsystem":
            return lumping.mean_rates(exits, weights, kept, rest)[:count]
        stays = lumping.sojourns(rates * same, exits)
        return lumping.subsystem_rates(stays, weights, kept, rest)[:count]

    rates = off_diagonal(rates)
    starts = jnp.broadcast_to(normalised(initial), rates.shape[:-1])
    reduced = jnp.vectorize(reduce, signature="(n,n),(n)->(k,k)")(rates, starts)
    numbers = jnp.concatenate([x.ravel() for x in (rates, starts, time) if x is not None])
    status = first_failure(
        (~jnp.all(jnp.isfinite(numbers) & (numbers >= 0)), Status.INVALID_INPUT),
        (~jnp.isfinite(reduced).all(), Status.STEP_LIMIT),
    )
    return nan_on_failure(reduced, status), status
