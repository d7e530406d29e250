"""The gradient of an expectation over paths, by the likelihood ratio (Glynn, 1990)."""

from typing import Any, Generic, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._data.paths import Paths, require_complete, require_variables, statistics_between
from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, divide, float_type
from .._jax.backend import follows_device, lanes_for
from .._model.cim import check_shape, off_diagonal
from .._model.flat import initial_cells
from .._model.network import Network, warn_if_unset
from .._model.schedule import Schedule, as_schedule, network_in_phase, refuse_forcing, with_networks
from .._model.stacked import flatten

Model = TypeVar("Model", Network, Schedule)


@final
class GradientEstimate(eqx.Module, Generic[Model]):
    """A mean over paths and its gradient, each with a standard error.

    `gradient` and `stderr` are shaped like the model, as the result of `jax.grad` is.
    """

    value: Float[Array, ""]
    value_stderr: Float[Array, ""]
    gradient: Model
    stderr: Model


@follows_device
def likelihood_ratio_gradient(net: Model, paths: Paths, values: Any) -> GradientEstimate[Model]:
    """∂ E[value] / ∂ every rate and initial probability, from paths simulated from `net`.

    `values` has one number for each path, which may be any function of it. The estimate for a
    rate q is the sample covariance of the value with the score, jumps ÷ q − time at risk. That is
    the unbiased form with the mean of the other paths as each path's baseline.

    **This cannot see a rate that is zero**, since no path makes its jump: the gradient there is
    NaN. So is that of a zero initial probability, and of a schedule's times. Where the jump is
    possible but no path made it, the standard error is infinite.
    """
    schedule = as_schedule(net)
    warn_if_unset(*schedule.networks)
    refuse_forcing(schedule)
    require_variables(paths, schedule.networks[0])
    require_complete(paths)
    values = as_numbers(values, "the values")
    check_shape(values, paths.num_events.shape, "the values, one for each path,")
    if len(values) < 2:
        raise CTBNError("a gradient with a standard error needs at least two paths")
    if (known := concrete(values)) is not None and not np.isfinite(known).all():
        raise CTBNError(f"the value of path {np.argmin(np.isfinite(known))} is not finite")
    value, value_stderr, *models = _estimate(schedule, paths, values)
    gradient, stderr = (m if isinstance(net, Schedule) else m.networks[0] for m in models)
    return GradientEstimate(value, value_stderr, gradient, stderr)


@jax.jit
def _estimate(schedule: Schedule, paths: Paths, values: Array) -> tuple[Any, ...]:
    values = values.astype(float_type()) * jnp.where(paths.complete.all(), 1, jnp.nan)
    first, centred = schedule.networks[0], values - values.mean()
    bounds = jnp.hstack([0, schedule.changes, jnp.inf])

    def in_phase(phase: Array) -> tuple[Array, Array]:
        rates = flatten([*map(off_diagonal, network_in_phase(schedule, phase).rate_stacks)])
        window = bounds[phase], bounds[phase + 1]
        return _covariance(
            lambda part: _rate_scores(first, rates, part, window), rates, paths, centred
        )

    by_phase = lax.map(in_phase, jnp.arange(len(schedule.networks)))
    chances = flatten(first.initial_stacks)
    of_start = _covariance(lambda part: _start_scores(first, part), chances, paths, centred)
    models = [_shaped(schedule, *pair) for pair in zip(by_phase, of_start, strict=True)]
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values)), *models


def _rate_scores(net: Network, rates: Array, paths: Paths, window: Any) -> tuple[Array, Array]:
    stats = statistics_between(paths, *window, net.structure, True)
    pairs = list(zip(stats.time_stacks, stats.count_stacks, strict=True))
    at_risk = jax.vmap(flatten)([jnp.broadcast_to(t[..., None], c.shape) for t, c in pairs])
    counts = jax.vmap(flatten)(stats.count_stacks)
    return divide(counts, rates) - at_risk, counts


def _start_scores(net: Network, paths: Paths) -> tuple[Array, Array]:
    cells, rows = initial_cells(net.structure), jnp.arange(len(paths.initial))[:, None]
    taken = jnp.zeros((len(rows), cells.count), float_type())
    taken = taken.at[rows, cells.locate(paths.initial)].set(1)
    # Probabilities are normalised on use, which gives the second term.
    scores = [
        divide(hit, table) - hit.sum(-1, keepdims=True) / table.sum(-1, keepdims=True)
        for hit, table in zip(
            net.structure.initial_layout.unflatten(taken), net.initial_stacks, strict=True
        )
    ]
    return jax.vmap(flatten)(scores), taken


def _covariance(
    scores: Any, parameters: Array, paths: Paths, centred: Array
) -> tuple[Array, Array]:
    """The estimate and its standard error, from the scores of a few paths at a time."""
    count = len(centred)
    lanes = lanes_for(count, len(parameters))

    def add_chunk(chunk: Array, sums: Array) -> Array:
        rows = chunk * lanes + jnp.arange(lanes)
        part = jax.tree.map(lambda x: x[jnp.minimum(rows, count - 1)] if x.ndim else x, paths)
        score, seen = scores(part)
        terms = jnp.where(rows < count, centred[rows], 0)[:, None] * score
        return sums + jnp.stack([terms.sum(0), (terms**2).sum(0), seen.sum(0)])

    sums = jnp.zeros((3, len(parameters)), centred.dtype)
    total, squares, seen = lax.fori_loop(0, -(-count // lanes), add_chunk, sums)
    variance = jnp.maximum(squares - total**2 / count, 0) / (count - 1)
    stderr = jnp.where(seen == 0, jnp.inf, jnp.sqrt(variance / count))
    blind = jnp.where(parameters > 0, 1, jnp.nan)
    return total / (count - 1) * blind, stderr * blind


def _shaped(schedule: Schedule, rates: Float[Array, "phase entry"], start: Array) -> Schedule:
    """The schedule with these numbers for its own. What has no effect on a path gets 0."""
    structure, networks = schedule.networks[0].structure, []
    for phase, net in enumerate(jax.tree.map(jnp.zeros_like, schedule.networks)):
        stacks = structure.rate_layout.unflatten(rates[phase])
        stacks = tuple(jnp.where(np.eye(s.shape[-1], dtype=bool), 0, s) for s in stacks)
        starts = net.initial_stacks if phase else structure.initial_layout.unflatten(start)
        networks.append(
            eqx.tree_at(lambda n: (n.rate_stacks, n.initial_stacks), net, (stacks, starts))
        )
    unknown = schedule.changes * jnp.nan
    return eqx.tree_at(lambda s: s.changes, with_networks(schedule, networks), unknown)
