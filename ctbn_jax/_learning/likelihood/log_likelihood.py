"""The log-likelihood of a dataset."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.expm.arithmetic import safe_log
from ..._ctmc.expm.batched import LaneEngine
from ..._ctmc.underflow import checked_if
from ..._errors import CTBNError, NumericalError, quoted
from ..._inference.exact.method import EXACT, Exact
from ..._inference.exact.solve import engine_of
from ..._jax.arrays import as_numbers, concrete, is_traced, to_host
from ..._jax.backend import follows_device
from ..._jax.kernels import kernel
from ..._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from ..._jax.undefined import scaled, unknown_derivatives
from ..._model.cim import check_shape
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
from ..._model.solving import for_solving
from ..._model.stacked import flatten
from ..._model.variable import as_mapping
from .dataset import Dataset, bound_to, pruned
from .forward import Pass, check_underflow, forward
from .gaps import Gaps
from .packing import Packing, Steps
from .statistics import Totals
from .step import Numbers
from .subjects import Multipliers, Owners, by_subject, factors_of
from .wide_totals import Visited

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
    emissions: Mapping[str, Float[Any, "row state"]] | None = None,
) -> Float[Array, "*subject"]:
    """The log-probability of the data; an exactly timed jump adds a density per unit of time.

    It is differentiable in rates, parameters, hazard ratios and probabilities.
    A row that the model makes impossible is an error that names it. Under `jit` or `vmap` it gives
    −∞ instead, and any other failure gives NaN.

    A dataset made with `per_subject` gives a number for each subject. Then `net` may be a batch,
    with a network for each; they share their initial and misclassification probabilities. And
    `multipliers` scales each subject's rates: all of them, or those of each name in a mapping.

    `emissions` has, for each variable that the dataset names as `measured`, the log-likelihood of
    each row's measurements in each state. Rows are in the order of `read_table`, and 0 says that a
    row has none. The measurements of first rows count.

    >>> import ctbn_jax as ctbn
    >>> chain = {"states": [1, 2, 3], "intensities": [[0, 1, 0], [0, 0, 1], [0, 0, 0]]}
    >>> net = ctbn.from_dict({"variables": {"X": chain}})
    >>> data = Dataset(net, {"id": [1, 1], "time": [0, 1], "X": [1, 3]}, observed="panel")
    >>> round(float(log_likelihood(net, data)), 4)
    -1.3309
    """
    if not (isinstance(net, Network) and isinstance(data, Dataset)):
        check_network(net)
        raise CTBNError(f"the data must be a Dataset, not {quoted(data)}")
    given, measured = net, _checked_emissions(net, data, emissions)
    net, numbers, valid = _subjects_numbers(net, data, multipliers)
    if data.totals is not None:
        require_possible(data, numbers)
        flags = (data.counts_first, data.shows_all)
        total, impossible = _complete(numbers, data.totals, data.owners, *flags)
        status = first_failure((~valid, Status.INVALID_INPUT))
    else:
        if net is not None and (not is_traced(net) or (data.plan and data.plan.listed)):
            data = pruned(data, net)
        assert data.plan is not None and data.steps is not None
        if data.plan.listed:
            numbers, valid = _within_support(data.plan, numbers, valid)
        engine = choose_engine(data.plan, data.steps, len(data.design), method)
        inputs = (data.plan, engine, numbers, data.steps.with_measurements(measured))
        result = _forward(*inputs)
        with jax.named_scope("underflow_check"):
            result = checked_if(result.needs_check, check_underflow, result, *inputs)
        if concrete(valid) and data.origin.rows is not None:
            raise_if_failed(result, data.steps, data.origin.gaps)
        total, impossible, status = _summary(result, inputs[-1], data.owners, valid)
    raise_on_failure(status)
    scales = multipliers.values() if isinstance(multipliers, Mapping) else [multipliers]
    leaves = jax.tree.leaves((given, [own for own in scales if is_traced(own)]))
    return _finish(total, impossible, status, leaves, measured)


def _checked_emissions(
    net: Network, data: Dataset, emissions: Mapping[str, Any] | None
) -> list[Float[Array, "row state"]]:
    given = as_mapping(emissions, "`emissions`", "variables to arrays of log-likelihoods")
    if set(given) != set(names := [name for name, _ in data.measured]):
        listed = quoted(", ".join(names) or "none")
        raise CTBNError(f"`emissions` must have the dataset's `measured` variables: {listed}")
    tables = []
    for name, rows in data.measured:
        what = f"the emissions of {name}"
        tables.append(as_numbers(given[name], what))
        check_shape(tables[-1], (rows, net.variables[name].size), what)
        if (known := concrete(tables[-1])) is not None:
            for row in np.flatnonzero(~np.all(known < np.inf, 1))[:1]:
                raise CTBNError(f"{what} are not a number on row {row}; 0 is for no measurement")
    return tables


def _subjects_numbers(
    net: Network, data: Dataset, multipliers: Multipliers | None
) -> tuple[Network | None, Numbers, Array]:
    """The network as the data were counted for it, unless it is a batch, and `numbers_of` it."""
    owners, visited = data.owners, data.totals and data.totals.visited
    if (
        owners is not None
        and net.rate_stacks[0].ndim > len(net.structure.rate_layout.shapes[0]) + 1
    ):
        if (count := len(net.rate_stacks[0])) != len(owners.patterns):
            raise CTBNError(f"there are {count:,} networks for {len(owners.patterns):,} subjects")
        check_network(first := jax.tree.map(lambda leaf: leaf[0], to_host(net)))
        bound, structure = None, bound_to(data, first).structure
        numbers, valid, shared = _numbers_of_each(net, data.design, owners.subjects, visited)
        if concrete(valid) and not concrete(shared):
            raise CTBNError(
                "the networks must share their initial and misclassification probabilities"
            )
        valid &= shared
    else:
        check_network(net)
        structure = (bound := bound_to(data, net)).structure
        numbers, valid = numbers_of(bound, data.design, visited)
    if multipliers is not None:
        if owners is None:
            raise CTBNError("`multipliers` need a Dataset made with `per_subject=True`")
        factors = factors_of(structure, data.totals, multipliers, len(owners.patterns))
        numbers, valid = _multiplied(numbers, valid, *factors, owners.subjects)
    return bound, numbers, valid


@jax.jit
def _numbers_of_each(
    nets: Network,
    design: Float[Array, "pattern term"],
    subjects: Int[Array, " pattern"],
    visited: Visited | None,
) -> tuple[Numbers, Array, Array]:
    """Also whether the networks agree in their probabilities."""

    def one(net: Network, row: Array) -> tuple[Numbers, Array]:
        return numbers_of(net if visited is None else for_solving(net), row[None], visited)

    each, valid = jax.vmap(one)(jax.tree.map(lambda leaf: leaf[subjects], nets), design)
    chances = (each.errors, each.initial)
    shared = jnp.all(jnp.array([jnp.allclose(own, own[0], 1e-6, 0) for own in chances]))
    return Numbers(each.rates[:, 0], *(own.mean(0) for own in chances)), valid.all(), shared


@jax.jit
def _multiplied(
    numbers: Numbers,
    valid: Array,
    factors: Float[Array, "subject name"],
    acted_on: Bool[Array, "name cell"],
    subjects: Int[Array, " pattern"],
) -> tuple[Numbers, Array]:
    rates = numbers.rates
    for own, cells in zip(factors.T, acted_on, strict=True):
        rates *= jnp.where(cells, own[subjects, None], 1)
    valid &= jnp.all(factors >= 0) & jnp.isfinite(rates).all()
    return numbers._replace(rates=jnp.where(valid, rates, 0)), valid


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
    total: Array, impossible: Array, status: Array, leaves: list[Array], logs: list[Array]
) -> Array:
    # On a failure, every number of the network must get a gradient of NaN, and not one of 0 that
    # could pass for an answer. The log of 0 × total is −∞, and gives that too.
    total += sum(jnp.sum(0 * leaf) for leaf in [*leaves, *(jnp.maximum(own, -1) for own in logs)])
    return nan_on_failure(total + jnp.log(jnp.where(impossible, 0 * total, 1)), status)
