"""The gradient of an expectation over paths, by the likelihood ratio (Glynn, 1990)."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Generic, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Shaped

from .._data.paths import Paths, as_events, require_complete, require_variables
from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, divide, float_type
from .._jax.backend import follows_device, lanes_for
from .._jax.readable import is_readable
from .._model.cim import check_shape
from .._model.flat import flat_initial, initial_cells, rate_cells
from .._model.network import (
    Network,
    on_host,
    rate_numbers,
    stored_cim,
    warn_if_unset,
    with_fields,
    with_rate_numbers,
)
from .._model.rate_sets import describe_rates
from .._model.schedule import Schedule, as_schedule, network_in_phase, with_networks
from .._model.structure import RateSet
from .._text import number
from .scores import score_size, scorer

Model = TypeVar("Model", Network, Schedule)
"""A `Network` or a `Schedule`: whichever was given."""


@final
class GradientEstimate(Printable, eqx.Module, Generic[Model]):
    """A mean over paths and its gradient, each with a standard error.

    `likelihood_ratio_gradient` returns one.
    """

    value: Float[Array, ""]
    """The mean of the paths' values."""
    value_stderr: Float[Array, ""]
    """The standard error of `value`."""
    gradient: Model
    """The gradient of the mean, shaped like the model, as the result of `jax.grad` is."""
    stderr: Model
    """The standard error of each entry of `gradient`, in the same shape."""

    def _summary(self) -> Summary:
        if not (
            is_readable(*jax.tree.leaves(self))
            and is_readable(self.value, self.value_stderr, ndim=0)
        ):
            return Summary("GradientEstimate")
        gradients, errors = (
            model.networks if isinstance(model, Schedule) else (model,)
            for model in (self.gradient, self.stderr)
        )
        rows = (
            (phase, *row) if len(errors) > 1 else row
            for phase, pair in enumerate(zip(gradients, errors, strict=True))
            for row in _derivatives(*map(on_host, pair))
        )
        first = list(itertools.islice(rows, MOST_ROWS))
        return Summary(
            f"GradientEstimate(value={number(self.value)}, stderr={number(self.value_stderr)})",
            ("phase",) * (len(errors) > 1) + ("rate or parameter", "derivative", "stderr"),
            first,
            sum(int(np.count_nonzero(rate_numbers(own) > 0)) for own in errors),
            ["Those in the initial probabilities are in `gradient` too."] if first else [],
        )


def _derivatives(gradient: Network, stderr: Network) -> Iterator[tuple[str, Any, Any]]:
    """Those with a standard error, which leaves out diagonals and the NaN of zero rates."""
    structure = gradient.structure
    values, errors = gradient.parameter_values, stderr.parameter_values
    if values is not None and errors is not None:
        rows = zip(structure.parameters, values, errors, strict=True)
        yield from (row for row in rows if row[-1] > 0)
    for index in filter(structure.has_table, range(len(structure.names))):
        values, errors = (stored_cim(net, index).rates for net in (gradient, stderr))
        for *case, source, target in np.argwhere(errors > 0):
            name = describe_rates(structure, [RateSet(index, tuple(case), source, target)])
            yield name, values[*case, source, target], errors[*case, source, target]


@follows_device
def likelihood_ratio_gradient(
    net: Model, paths: Paths, values: Shaped[ArrayLike, " path"] | Sequence[float]
) -> GradientEstimate[Model]:
    """Estimate the gradient of a mean over paths in every rate, parameter and initial probability.

    This is the likelihood ratio, or score function, estimator (Glynn 1990). The estimate for a rate
    q is the sample covariance of the value with the score, jumps ÷ q − time at risk. That is the
    unbiased form with the mean of the other paths as each path's baseline.

    **This cannot see a rate that is zero**, since no path makes its jump: the gradient there is
    NaN. So is that of a zero initial probability, and of a schedule's times. Where the jump is
    possible but no path made it, the standard error is infinite.

    Args:
        net: The network or schedule that the paths were drawn from.
        paths: At least two complete paths, as from `simulate`.
        values: One number for each path, which may be any function of it.

    Returns:
        The mean of the values and its gradient, with standard errors.

    Raises:
        CTBNError: If a schedule puts a variable in a state after time 0.
    """
    schedule = as_schedule(net)
    warn_if_unset(*schedule.networks)
    if schedule.forced:
        name = schedule.networks[0].structure.names[schedule.forced[0]]
        raise CTBNError(
            f"the schedule puts {name} in a state after time 0, and this estimate cannot tell "
            "that from a jump; use jax.grad of exact inference or the clique tree"
        )
    require_variables(paths, schedule.networks[0])
    require_complete(paths)
    numbers = as_numbers(values, "the values")
    check_shape(numbers, paths.num_events.shape, "the values, one for each path,")
    if len(numbers) < 2:
        raise CTBNError("a gradient with a standard error needs at least two paths")
    if (known := concrete(numbers)) is not None and not np.isfinite(known).all():
        raise CTBNError(f"the value of path {np.argmin(np.isfinite(known))} is not finite")
    value, value_stderr, *models = _estimate(schedule, paths, numbers)
    gradient, stderr = (m if isinstance(net, Schedule) else m.networks[0] for m in models)
    return GradientEstimate(value, value_stderr, gradient, stderr)


@jax.jit
def _estimate(schedule: Schedule, paths: Paths, values: Array) -> tuple[Any, ...]:
    values = values.astype(float_type()) * jnp.where(paths.complete.all(), 1, jnp.nan)
    first, centred = schedule.networks[0], values - values.mean()
    bounds = jnp.hstack([0, schedule.changes, jnp.inf])

    def in_phase(phase: Array) -> tuple[Array, Array]:
        net = network_in_phase(schedule, phase)
        numbers, score = rate_numbers(net), scorer(net)

        def scores(part: Paths) -> tuple[Array, Array]:
            lanes = jnp.arange(len(part.initial), dtype=jnp.int32)
            ends = jnp.full(len(lanes), bounds[phase + 1])
            found = score(as_events(part), lanes, bounds[phase], ends)
            return divide(found.jumps - found.exposure, numbers), found.jumps

        return _covariance(scores, numbers, paths, centred, score_size(net.structure))

    by_phase = lax.map(in_phase, jnp.arange(len(schedule.networks)))
    initial = flat_initial(first)
    of_start = _covariance(
        lambda part: _start_scores(first, part), initial, paths, centred, len(initial)
    )
    models = [_shaped(schedule, *pair) for pair in zip(by_phase, of_start, strict=True)]
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values)), *models


def _start_scores(net: Network, paths: Paths) -> tuple[Array, Array]:
    cells, rows = initial_cells(net.structure), jnp.arange(len(paths.initial))[:, None]
    taken = jnp.zeros((len(rows), cells.count), float_type())
    taken = taken.at[rows, cells.locate(paths.initial)].set(1)
    # Probabilities are normalised on use, which gives the second term.
    table, row = flat_initial(net), np.cumsum(cells.own_states == 0) - 1
    hits, totals = (jax.ops.segment_sum(x, row, int(row[-1]) + 1)[row] for x in (taken.T, table))
    return divide(taken, table) - hits.T / totals, taken


def _covariance(
    scores: Any, parameters: Array, paths: Paths, centred: Array, held: int
) -> tuple[Array, Array]:
    """The estimate and its standard error, from the scores of a few paths at a time."""
    count = len(centred)
    lanes = lanes_for(count, held)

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
    nan_at_zero = jnp.where(parameters > 0, 1, jnp.nan)
    return total / (count - 1) * nan_at_zero, stderr * nan_at_zero


def _shaped(schedule: Schedule, rates: Float[Array, "phase entry"], start: Array) -> Schedule:
    """The schedule with these numbers for its own. What has no effect on a path gets 0."""
    structure, cells = schedule.networks[0].structure, rate_cells(schedule.networks[0].structure)
    rates = rates.at[:, cells.first_entries + cells.own_states].set(0)
    blank = [v for v in range(len(structure.sizes)) if not structure.has_table(v)]
    rates = rates.at[:, np.flatnonzero(np.isin(cells.owners, blank)[cells.sources])].set(0)
    networks = [*map(with_rate_numbers, jax.tree.map(jnp.zeros_like, schedule.networks), rates)]
    networks[0] = with_fields(networks[0], initial_stacks=structure.initial_layout.unflatten(start))
    unknown = schedule.changes * jnp.nan
    return eqx.tree_at(lambda s: s.changes, with_networks(schedule, networks), unknown)
