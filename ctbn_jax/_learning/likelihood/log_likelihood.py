"""The log-likelihood of a dataset."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._ctmc.expm.arithmetic import safe_log
from ..._ctmc.expm.batched import LaneEngine
from ..._ctmc.underflow import checked_if
from ..._errors import CTBNError, NumericalError, quoted
from ..._inference.exact.method import EXACT, Exact
from ..._inference.exact.solve import engine_of
from ..._jax.arrays import concrete, is_traced
from ..._jax.backend import follows_device
from ..._jax.kernels import kernel
from ..._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from ..._jax.undefined import scaled, unknown_derivatives
from ..._model.flat import flat_rates, rate_cells, with_flat_rates
from ..._model.initial import normalised
from ..._model.network import (
    Network,
    check_network,
    is_valid,
    rate_numbers,
    rates_at,
    rates_from,
    tabled,
    with_rate_numbers,
)
from ..._model.stacked import flatten
from .dataset import Dataset, bound_to, pruned
from .forward import Pass, check_underflow, forward
from .gaps import Gaps
from .packing import Packing, Steps
from .statistics import Totals
from .step import Numbers
from .wide_totals import Visited

TOO_STIFF = (
    "a rate × a stretch of time is too large: the dense engine stops near 1e18, and the "
    "matrix-free one at `max_steps`; raise that, or use the dense engine"
)


@follows_device
def log_likelihood(net: Network, data: Dataset, *, method: Exact = EXACT) -> Float[Array, ""]:
    """The log-probability of the data; an exactly timed jump adds a density per unit of time.

    It is differentiable in rates, parameters, hazard ratios and probabilities.
    A row that the model makes impossible is an error that names it. Under `jit` or `vmap` it gives
    −∞ instead, and any other failure gives NaN.

    >>> import ctbn_jax as ctbn
    >>> chain = {"states": [1, 2, 3], "intensities": [[0, 1, 0], [0, 0, 1], [0, 0, 0]]}
    >>> net = ctbn.from_dict({"variables": {"X": chain}})
    >>> data = Dataset(net, {"id": [1, 1], "time": [0, 1], "X": [1, 3]}, observed="panel")
    >>> round(float(log_likelihood(net, data)), 4)
    -1.3309
    """
    check_network(net)
    if not isinstance(data, Dataset):
        raise CTBNError(f"the data must be a Dataset, not {quoted(data)}")
    given, net = net, bound_to(data, net)
    numbers, valid = numbers_of(net, data.design, data.totals and data.totals.visited)
    if data.totals is not None:
        require_possible(data, numbers)
        total, impossible = _complete(numbers, data.totals, data.counts_first, data.shows_all)
        status = first_failure((~valid, Status.INVALID_INPUT))
    else:
        if not is_traced(net) or (data.plan and data.plan.listed):
            data = pruned(data, net)
        assert data.plan is not None and data.steps is not None
        if data.plan.listed:
            numbers, valid = _within_support(data.plan, numbers, valid)
        engine = choose_engine(data.plan, data.steps, len(data.design), method)
        inputs = (data.plan, engine, numbers, data.steps)
        result = _forward(*inputs)
        with jax.named_scope("underflow_check"):
            result = checked_if(result.needs_check, check_underflow, result, *inputs)
        if concrete(valid) and data.origin.rows is not None:
            raise_if_failed(result, data.steps, data.origin.gaps)
        total, impossible, status = _summary(result, data.steps, valid)
    raise_on_failure(status)
    return _finish(total, impossible, status, jax.tree.leaves(given))


@jax.jit
def numbers_of(
    net: Network, design: Float[Array, "pattern term"], visited: Visited | None = None
) -> tuple[Numbers, Array]:
    """A network's numbers, and whether they are valid. If not, the rates are made harmless."""
    if visited is None:
        net = tabled(net)
        rates = rates_at(with_flat_rates(net, flat_rates(net)), design)
    else:
        rates = rates_from(net, visited.terms, len(visited.stored))
        ones = with_rate_numbers(net, jnp.ones_like(rate_numbers(net)))
        rates = scaled(rates, rates_at(ones, design)[:, visited.stored])
    valid = is_valid(net) & jnp.isfinite(rates).all()
    errors, initial = (
        jnp.asarray(flatten([normalised(stack) for stack in stacks]), float)
        for stacks in (net.misclassification_stacks, net.initial_stacks)
    )
    return Numbers(jnp.where(valid, rates, 0), errors, initial), valid


@jax.jit(static_argnums=0)
def _within_support(plan: Packing, numbers: Numbers, valid: Array) -> tuple[Numbers, Array]:
    """What was zero when the states were listed must stay so, and has no known derivative."""
    assert plan.listed and plan.support
    closed = plan.listed.own_rates() & ~np.frombuffer(plan.support.rates, bool)
    rates, initial = unknown_derivatives(numbers.rates, closed), numbers.initial  # pyright: ignore[reportArgumentType]
    valid &= ~jnp.any(closed & (numbers.rates != 0))
    if plan.support.initial is not None:
        closed = ~np.frombuffer(plan.support.initial, bool)
        valid &= ~jnp.any(closed & (initial != 0))
        initial = unknown_derivatives(initial, closed)  # pyright: ignore[reportArgumentType]
    return numbers._replace(rates=rates, initial=initial), valid


def choose_engine(plan: Packing, steps: Steps, patterns: int, method: Exact) -> LaneEngine:
    in_lanes = patterns > 1 or bool(plan.known) or plan.confined
    return engine_of(method).batched(plan.size, steps.row.shape[-1], in_lanes)


def raise_if_failed(result: Pass, steps: Steps, gaps: Gaps) -> None:
    """Raise on a failure that is known, and name the first row that cannot hold."""
    parts = (result.lost, result.lost_start, result.risky, result.finished, steps.row)
    known = [part for part in map(concrete, parts) if part is not None]
    if len(known) < len(parts):
        return
    lost, lost_start, risky, finished, rows = known
    if not finished.all():
        raise NumericalError(TOO_STIFF)
    if len(culprits := np.concatenate([rows[lost], gaps.opening[rows[lost_start]]])):
        raise gaps.impossible(int(culprits.min()))
    if risky.any():
        raise NumericalError(
            "underflow: the data are possible, but they rest on states whose probability is too "
            "small for this floating-point precision; the dense engine has no such limit"
        )


def require_possible(data: Dataset, numbers: Numbers) -> None:
    """For data with nothing hidden: name the first row that has probability zero."""
    rates, initial, rows = concrete(numbers.rates), concrete(numbers.initial), data.origin.rows
    if rates is None or initial is None or rows is None:
        return
    gaps, (jump_rows, first_rows) = rows.gaps, rows.first_uses
    barred = [jump_rows[~rates.any(0)]]
    if data.counts_first or not data.shows_all:
        barred.append(first_rows[initial == 0])
    row = int(np.concatenate(barred).min(initial=len(gaps.first)))
    if row < len(gaps.first):
        layout, cells = rate_cells(gaps.structure), jump_rows == row
        cells &= ~rates.any(0)
        if data.totals and data.totals.visited:
            cells = np.isin(np.arange(layout.entries), data.totals.visited.stored[cells])
        raise gaps.impossible(row, [v for v in gaps.known if cells[layout.numbers(v)].any()])


_forward = kernel(static_argnums=(0, 1))(forward)


@jax.jit(static_argnums=(2, 3))
def _complete(
    numbers: Numbers, totals: Totals, counts_first: bool, shows_all: bool
) -> tuple[Array, Array]:
    total = jnp.sum(totals.counts * safe_log(numbers.rates) - totals.times * numbers.rates)
    impossible = jnp.any((totals.counts > 0) & (numbers.rates == 0))
    if counts_first:
        total += jnp.sum(totals.firsts * safe_log(numbers.initial))
    if counts_first or not shows_all:
        impossible |= jnp.any((totals.firsts > 0) & (numbers.initial == 0))
    return total, impossible


@jax.jit
def _summary(result: Pass, steps: Steps, valid: Array) -> tuple[Array, Array, Array]:
    impossible = result.lost.any() | result.lost_start.any()
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~result.finished.all(), Status.STEP_LIMIT),
        (result.risky.any() & ~impossible, Status.UNDERFLOW),
    )
    return steps.total(result.logs), impossible, status


@jax.jit
def _finish(total: Array, impossible: Array, status: Array, leaves: list[Array]) -> Array:
    # On a failure, every number of the network must get a gradient of NaN, and not one of 0 that
    # could pass for an answer. The log of 0 × total is −∞, and gives that too.
    total += sum(jnp.sum(0 * leaf) for leaf in leaves)
    return nan_on_failure(total + jnp.log(jnp.where(impossible, 0 * total, 1)), status)
