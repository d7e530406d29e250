"""The log-likelihood of a dataset."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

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
from ..._jax.undefined import unknown_derivatives
from ..._model.flat import rate_cells
from ..._model.network import (
    Network,
    check_network,
)
from .dataset import Dataset, pruned
from .forward import Pass, check_underflow, forward
from .gaps import Gaps
from .inputs import inputs_for
from .packing import Packing, Steps
from .statistics import Totals
from .step import Numbers
from .subjects import Multipliers, Owners, by_subject

TOO_STIFF = (
    "a rate × a stretch of time is too large: the dense engine stops near 1e18, and the "
    "matrix-free one at `max_steps`; raise that, or use the dense engine"
)


@follows_device
def log_likelihood(
    net: Network,
    data: Dataset,
    *,
    method: Exact = EXACT,
    multipliers: Multipliers | None = None,
    emissions: Mapping[str, Float[ArrayLike, "row state"]] | None = None,
) -> Float[Array, "*subject"]:
    """The log-probability of a dataset under a network, with all that is hidden summed out.

    Between two rows a time t apart the process moves by exp(Q t), and an exactly timed jump adds a
    density per unit of time. The result is differentiable in rates, parameters, hazard ratios and
    probabilities, in both modes and twice over: minus its `jax.hessian` is the observed
    information.

    Args:
        net: The model. For a dataset made with `per_subject` it may be a batch, with a network for
            each subject; they share their initial and misclassification probabilities.
        data: The rows, bound to the network's variables.
        method: The engine, dense or matrix-free, and its settings.
        multipliers: For a dataset made with `per_subject`, a factor on each subject's rates: an
            array for all of the rates, or a mapping from names of rates to such arrays.
        emissions: For each variable that the dataset names as `measured`, the log-likelihood of
            each row's measurements in each state. Rows are in the order of `read_table`, and 0 says
            that a row has none. The measurements of first rows count.

    Returns:
        One number, or one for each subject if the dataset was made with `per_subject`. Under `jit`
            or `vmap`, impossible data give −∞, and any other failure gives NaN.

    Raises:
        ImpossibleEvidenceError: The model makes a row impossible. The message names the row.
        NumericalError: A rate × a gap is too large for the engine, or the data underflow it.
        CTBNError: The dataset was made for another model, or an argument does not fit it.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> chain = {"states": [1, 2, 3], "intensities": [[0, 1, 0], [0, 0, 1], [0, 0, 0]]}
        >>> net = ctbn.from_dict({"variables": {"X": chain}})
        >>> data = ctbn.Dataset(net, {"id": [1, 1], "time": [0, 1], "X": [1, 3]}, observed="panel")
        >>> round(float(ctbn.log_likelihood(net, data)), 4)
        -1.3309
    """
    if not (isinstance(net, Network) and isinstance(data, Dataset)):
        check_network(net)
        raise CTBNError(f"the data must be a Dataset, not {quoted(data)}")
    bound, numbers, valid = inputs_for(net, data, multipliers, emissions)
    if data.totals is not None:
        require_possible(data, numbers)
        flags = (data.counts_first, data.shows_all)
        total, impossible = _complete(numbers, data.totals, data.owners, *flags)
        status = first_failure((~valid, Status.INVALID_INPUT))
    else:
        if bound is not None and (not is_traced(bound) or (data.plan and data.plan.listed)):
            data = pruned(data, bound)
        assert data.plan is not None and data.steps is not None
        if data.plan.listed:
            numbers, valid = _within_support(data.plan, numbers, valid)
        engine = choose_engine(data.plan, data.steps, len(data.design), method)
        laid_out, steps = numbers.laid_out(data.steps)
        inputs = (data.plan, engine, laid_out, steps)
        result = _forward(*inputs)
        with jax.named_scope("underflow_check"):
            result = checked_if(result.needs_check, check_underflow, result, *inputs)
        if concrete(valid) and data.origin.rows is not None:
            raise_if_failed(result, data.steps, data.origin.gaps)
        total, impossible, status = _summary(result, steps, data.owners, valid)
    raise_on_failure(status)
    scales = multipliers.values() if isinstance(multipliers, Mapping) else [multipliers]
    leaves = jax.tree.leaves((net, [own for own in scales if is_traced(own)]))
    return _finish(total, impossible, status, leaves, numbers.measured)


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


@jax.jit(static_argnums=(3, 4))
def _complete(
    numbers: Numbers, totals: Totals, owners: Owners | None, counts_first: bool, shows_all: bool
) -> tuple[Array, Array]:
    def added(table: Any) -> Array:
        if owners is None:
            return jnp.sum(table)
        return by_subject(table.sum(1), jnp.arange(len(table)), owners)

    total = added(totals.counts * safe_log(numbers.rates) - totals.times * numbers.rates)
    impossible = added(totals.counts * (numbers.rates == 0)) > 0
    if counts_first:
        total += added(totals.firsts * safe_log(numbers.initial))
    if counts_first or not shows_all:
        impossible |= added(totals.firsts * (numbers.initial == 0)) > 0
    return total, impossible


@jax.jit
def _summary(
    result: Pass, steps: Steps, owners: Owners | None, valid: Array
) -> tuple[Array, Array, Array]:
    lost, logs = result.lost | result.lost_start, steps.weighted(result.logs)
    for own in steps.measured:
        valid &= jnp.all(own < jnp.inf)
    if owners is not None:
        valid &= ~jnp.isnan(steps.duration).any()  # a batch that names no subject
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (~result.finished.all(), Status.STEP_LIMIT),
        (result.risky.any() & (~lost.any() | (owners is not None)), Status.UNDERFLOW),
    )
    if owners is None:
        return logs.sum(), lost.any(), status
    total, lost = (by_subject(part, steps.pattern, owners) for part in (logs, lost * 1.0))
    return total, lost > 0, status


@jax.jit
def _finish(
    total: Array, impossible: Array, status: Array, leaves: list[Array], logs: tuple[Array, ...]
) -> Array:
    # On a failure, every number of the network must get a gradient of NaN, and not one of 0 that
    # could pass for an answer. The log of 0 × total is −∞, and gives that too.
    total += sum(jnp.sum(0 * leaf) for leaf in [*leaves, *(jnp.maximum(own, -1) for own in logs)])
    return nan_on_failure(total + jnp.log(jnp.where(impossible, 0 * total, 1)), status)
