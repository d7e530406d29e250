"""From a network, or one for each subject, to the numbers that a pass over a dataset takes."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._errors import CTBNError, quoted
from ..._jax.arrays import as_numbers, concrete, to_host
from ..._jax.undefined import scaled
from ..._model.cim import check_shape
from ..._model.flat import flat_rates, with_flat_rates
from ..._model.initial import normalised
from ..._model.network import (
    Network,
    batch_size,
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
from .dataset import Dataset, bound_to
from .step import Numbers
from .subjects import Multipliers, factors_of
from .wide_totals import Visited


def inputs_for(
    net: Network,
    data: Dataset,
    multipliers: Multipliers | None,
    emissions: Mapping[str, Any] | None,
) -> tuple[Network | None, Numbers, Array]:
    """The network as the data were counted for it, unless it is a batch, and `numbers_of` it."""
    own = _checked_emissions(net, data, emissions)
    bound, numbers, valid = _subjects_numbers(net, data, multipliers)
    return bound, numbers.with_measurements(net.structure, data.measurements, own), valid


def _checked_emissions(
    net: Network, data: Dataset, emissions: Mapping[str, Any] | None
) -> dict[int, Float[Array, "row state"]]:
    given = as_mapping(emissions, "`emissions`", "variables to arrays of log-likelihoods")
    if set(given) != set(names := [name for name, _ in data.measured]):
        listed = quoted(", ".join(names) or "none")
        raise CTBNError(f"`emissions` must have the dataset's `measured` variables: {listed}")
    tables = {}
    for name, rows in data.measured:
        what = f"the emissions of {name}"
        own = tables[net.structure.index(name)] = as_numbers(given[name], what)
        check_shape(own, (rows, net.variables[name].size), what)
        if (known := concrete(own)) is not None:
            for row in np.flatnonzero(~np.all(known < np.inf, 1))[:1]:
                raise CTBNError(f"{what} are not a number on row {row}; 0 is for no measurement")
    return tables


def _subjects_numbers(
    net: Network, data: Dataset, multipliers: Multipliers | None
) -> tuple[Network | None, Numbers, Array]:
    owners, visited = data.owners, data.totals and data.totals.visited
    if owners is not None and (count := batch_size(net)) is not None:
        if count != len(owners.patterns):
            raise CTBNError(f"there are {count:,} networks for {len(owners.patterns):,} subjects")
        check_network(first := jax.tree.map(lambda leaf: leaf[0], to_host(net)))
        bound, structure = None, bound_to(data, first).structure
        numbers, valid, shared = _numbers_of_each(net, data.design, owners.subjects, visited)
        if concrete(valid) and not concrete(shared):
            raise CTBNError(
                "the networks must share their initial distribution, misclassification and outcomes"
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
    chances = (each.errors, each.initial, each.outcomes)
    shared = jnp.all(
        jnp.array([jnp.allclose(own, own[0], 1e-6, 0) for own in jax.tree.leaves(chances)])
    )
    errors, initial, outcomes = jax.tree.map(lambda own: own.mean(0), chances)
    return Numbers(each.rates[:, 0], errors, initial, outcomes=outcomes), valid.all(), shared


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
    return Numbers(jnp.where(valid, rates, 0), errors, initial, outcomes=net.outcome_values), valid
