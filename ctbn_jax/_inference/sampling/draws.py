"""Samples in independent groups, and the estimates, standard errors and diagnostics they give.

A group is one particle filter or one chain. Whatever resampling or autocorrelation does within a
group, the spread between groups measures it, so every standard error is a jackknife over them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._data.diagnostics import LEAST_EFFECTIVE_GROUPS, Diagnostics, jackknife
from ..._jax.arrays import divide
from ..._jax.kernels import kernel
from ..._jax.log_weights import peak
from ..._jax.memory import format_count, require_memory, require_memory_on_both
from ..._model.condition import Derived
from ..._model.variable import Variable, names_of, sizes_of
from ..belief import AbstractSampledBelief, with_derived_states
from ..query import Query
from .rare import Findings
from .records import Record

_PARETO_GRID = 40
_LEAST_QUARTILE = 1e-12  # of the largest excess: copies of one particle tie
_LEAST_TAIL = 0.02
_MOST_SPREAD = 4  # between groups, as a multiple of what independent weights would give
_CLEAR = 2.5  # standard errors above 0
_SHORTFALL = 10  # of chains against their pilot, which chance hardly ever gives


class Draws(NamedTuple):
    """`log_weights` has one row for each time, or one for all, and may have one column for all."""

    states: Int[Array, "group time draw asked"]
    log_weights: Float[Array, "group #time #draw"]
    log_evidence: Float[Array, " group"] | None
    jumps: Int[Array, "group draw variable"] | None = None
    """Only chains have these. They show slow mixing in variables that were not asked about."""
    record: Record = None
    """Each group's mean statistics, or its paths."""
    tied: Bool[Array, ""] | None = None
    status: Any = None
    findings: Findings | None = None
    rare_evidence: Bool[Array, ""] | None = None
    pilot: Float[Array, "time asked state"] | None = None
    """For chains: the `clear_marginals` of the particle filters that started them."""


def require_memory_for_draws(query: Query, samples: int, bytes_each: int = 0) -> None:
    times = len(query.times)
    each = times * len(query.variables) + 8 * (times if query.filtered else 1) + bytes_each
    what = f"keeping {samples:,} samples at {times:,} times"
    advice = "take fewer, or ask about fewer variables or times"
    require_memory_on_both(3 * samples * each, what, advice)


def normalised_weights(log_weights: Float[Array, "group time draw"]) -> Array:
    """They sum to 1 at each time."""
    weights = jnp.exp(log_weights - peak(log_weights.max(0)))
    return weights / weights.sum((0, 2), keepdims=True)


def leaving_one_out(sums: Float[Array, "group *shape"], weights: Array) -> tuple[Array, Array]:
    """The ratio of two sums over the groups, and the same without each group in turn."""
    weights = weights.reshape(*weights.shape, *[1] * (sums.ndim - weights.ndim))

    def others(parts: Array) -> Array:
        # Subtracting from the total would lose the other groups when one of them dominates.
        blank = jnp.zeros_like(parts[:1])
        earlier = jnp.concatenate([blank, lax.cumsum(parts[:-1])])
        return earlier + jnp.concatenate([lax.cumsum(parts[1:], reverse=True), blank])

    return sums.sum(0) / weights.sum(0), divide(others(sums), others(weights))


def clear_marginals(
    states: Int[Array, "group time draw asked"], log_weights: Float[Array, "group draw"], width: int
) -> Float[Array, "time asked state"]:
    """The marginals that these filters show to be positive. The others are 0."""
    weights = normalised_weights(log_weights[:, None])
    sums = _weighted_counts(states.swapaxes(2, 3), weights[:, :, None], width)
    estimate, replicates = leaving_one_out(sums, sums.sum(-1))
    is_spread = jnp.sum(weights.sum(-1) ** 2) * LEAST_EFFECTIVE_GROUPS <= 1
    return jnp.where(is_spread & (estimate > _CLEAR * jackknife(replicates)), estimate, 0)


@final
class SampledBelief(AbstractSampledBelief):
    variables: tuple[Variable, ...] = eqx.field(static=True)
    states: Int[Array, "group time draw variable"]
    weights: Float[Array, "group #time #draw"]
    resolution: Float[Array, " time"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        return self._tables(variables)[0]

    def replicates(self, variables: tuple[Variable, ...]) -> Float[Array, "group time *states"]:
        return self._tables(variables)[1]

    def _with_derived(self, others: Sequence[Variable], derived: Sequence[Derived]) -> Any:
        return with_derived_states(self, derived)

    def _tables(self, variables: tuple[Variable, ...]) -> tuple[Array, Array]:
        size = math.prod(sizes_of(variables))
        what = f"a table of {', '.join(names_of(variables))} with {format_count(size)} states"
        needed = 32 * math.prod(self.states.shape[:2]) * size
        require_memory(needed, what, "ask about fewer variables at once")
        columns = [self.variables.index(variable) for variable in variables]
        return _tables(self.states, self.weights, columns, sizes_of(variables))


@jax.jit(static_argnums=3)
def _tables(
    states: Array, weights: Array, columns: list[int], sizes: tuple[int, ...]
) -> tuple[Array, Array]:
    """The columns are traced, so that a hundred marginals compile once."""
    joint = jnp.zeros(states.shape[:-1], jnp.int32)
    for column, size in zip(columns, sizes, strict=True):
        joint = joint * size + states[..., column]
    sums = _weighted_counts(joint, weights, math.prod(sizes))
    return leaving_one_out(sums.reshape(*sums.shape[:2], *sizes), sums.sum(-1))


class Summary(NamedTuple):
    belief: SampledBelief
    diagnostics: Diagnostics
    log_evidence: Float[Array, ""] | None
    log_evidence_error: Float[Array, ""] | None
    largest_error: Float[Array, ""]
    """Of any marginal probability."""


@kernel(static_argnums=1)
def summarise(draws: Draws, variables: tuple[Variable, ...]) -> Summary:
    groups, times, count, _ = draws.states.shape
    width = max(sizes_of(variables), default=1)
    weights = normalised_weights(draws.log_weights)
    spread = (count // weights.shape[-1]) / jnp.sum(weights**2, (0, 2))

    def at_time(time: Array) -> tuple[Array, Array, Array]:
        states = draws.states[:, time].transpose(0, 2, 1)
        own = weights[:, time if weights.shape[1] > 1 else 0, None]
        sums = _weighted_counts(states, own, width)
        estimate, replicates = leaving_one_out(sums, sums.sum(-1))
        variance, single = jackknife(replicates) ** 2, jnp.sum(estimate * (1 - estimate), -1)
        varies = jnp.sum(estimate > 0, -1) > 1
        effective = jnp.min(single / variance.sum(-1), where=varies, initial=jnp.inf)
        if draws.pilot is not None:  # R-hat cannot see a state that every chain stays out of
            pilot = draws.pilot[time]
            missed = jnp.max(pilot, where=pilot > _SHORTFALL * estimate, initial=0)
            effective = jnp.minimum(effective, 1 / missed)
        r_hat = jnp.ones(())
        if draws.jumps is not None:
            shares = _weighted_counts(_halves(states, -1), jnp.ones(1), width) / (count // 2)
            r_hat = _r_hat(shares, shares * (1 - shares), count // 2)
        return variance.max(initial=0), effective, r_hat

    variance, effective, r_hats = lax.map(at_time, jnp.arange(times))
    effective = jnp.minimum(effective, spread)
    r_hat = log_evidence = error = effective_groups = pareto_k = None
    overlooked, resolution = jnp.int32(-1), 1 / effective
    if draws.jumps is not None:
        halves = _halves(draws.jumps.astype(weights.dtype), 1)
        r_hat = jnp.maximum(r_hats.max(), _r_hat(halves.mean(1), halves.var(1), count // 2))
        # Chains may enter a state that they never visited as slowly as they do anything else.
        resolution = jnp.maximum(resolution.max(), (1 - r_hat**-2) / (2 * groups))
        resolution = jnp.full(times, resolution)
    if draws.log_evidence is not None:
        shares = jnp.exp(draws.log_evidence - draws.log_evidence.max())
        mean, replicates = leaving_one_out(shares, jnp.ones_like(shares))
        log_evidence = draws.log_evidence.max() + jnp.log(mean)
        error = jackknife(jnp.log(jnp.maximum(replicates, jnp.finfo(shares.dtype).tiny)))
        by_time = 1 / jnp.sum(weights.sum(-1) ** 2, 0).max()
        effective_groups = jnp.minimum(shares.sum() ** 2 / jnp.sum(shares**2), by_time)
        pareto_k = jnp.median(lax.map(_pareto_k, weights.swapaxes(0, 1)))
        if draws.findings is not None:
            findings = draws.findings.pooled(draws.log_evidence)
            overlooked = findings.overlooked(log_evidence, effective.min())
            # Weights that all agree may only have missed the same paths.
            error = jnp.hypot(error, 1 / effective.min())
    diagnostics = Diagnostics(
        samples=groups * count,
        groups=groups,
        effective_samples=effective.min(),
        effective_groups=effective_groups,
        r_hat=r_hat,
        tied=jnp.array(False) if draws.tied is None else draws.tied,
        pareto_k=pareto_k,
        overlooked=overlooked,
        rare_evidence=jnp.array(False) if draws.rare_evidence is None else draws.rare_evidence,
    )
    belief = SampledBelief(
        variables=variables, states=draws.states, weights=weights, resolution=resolution
    )
    return Summary(
        belief, diagnostics, log_evidence, error, jnp.sqrt(variance + resolution**2).max()
    )


def _weighted_counts(values: Int[Array, "*batch draw"], weights: Array, size: int) -> Array:
    """The weight of each value from 0 to below `size`, as `[*batch, size]`."""
    weights = jnp.broadcast_to(weights, values.shape)
    if size <= 8:
        return jnp.stack([jnp.sum(weights * (values == k), -1) for k in range(size)], -1)
    flat = (x.reshape(-1, values.shape[-1]) for x in (weights, values.astype(jnp.int32)))
    sums = jax.vmap(lambda w, v: jax.ops.segment_sum(w, v, size))(*flat)
    return sums.reshape(*values.shape[:-1], size)


def _pareto_k(weights: Float[Array, "group draw"]) -> Float[Array, ""]:
    """The shape of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009).

    It is 0 where those hold too little of the total for their shape to matter.
    """
    # Resampling gives each group a scale of its own, which is no tail: the jackknife measures it.
    shares = weights.sum(1, keepdims=True)
    scaled = shares.var() * len(shares) > _MOST_SPREAD * jnp.sum(weights**2)
    weights = jnp.where(scaled, divide(weights, shares * len(shares)), weights)
    count = math.ceil(min(weights.size / 5, 3 * math.sqrt(weights.size)))
    largest = lax.top_k(weights.ravel(), count + 1)[0]
    excess = divide(largest[:-1] - largest[-1], largest[0])
    grid = 1 - jnp.sqrt(_PARETO_GRID / (jnp.arange(_PARETO_GRID) + 0.5))
    quartile = jnp.maximum(excess[3 * count // 4], _LEAST_QUARTILE * excess[0])
    gradient = 1 / excess[0] + grid / (3 * quartile)
    shapes = jnp.log1p(-gradient[:, None] * excess).mean(1)
    derivative = jnp.sum(gradient * jax.nn.softmax(count * (jnp.log(-gradient / shapes) - shapes)))
    matters = jnp.sum(largest[:-1] - largest[-1]) > _LEAST_TAIL
    return jnp.where(matters, jnp.log1p(-derivative * excess).mean(), 0)


def _halves(values: Array, axis: int) -> Array:
    """Each chain as two, which shows one that is still drifting."""
    half = values.shape[axis] // 2
    parts = (lax.slice_in_dim(values, k * half, (k + 1) * half, axis=axis) for k in (0, 1))
    return jnp.concatenate(list(parts))


def _r_hat(means: Float[Array, "chain *shape"], variances: Array, length: int) -> Array:
    """The largest split R-hat. It is infinite for chains that never move and yet disagree."""
    within, between = variances.mean(0) * length / (length - 1), means.var(0, ddof=1)
    agree = means.max(0) == means.min(0)
    return jnp.sqrt(jnp.max((length - 1) / length + between / within, where=~agree, initial=1))
