"""Expected statistics from samples, with their standard errors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.counting import Counter
from ..._data.diagnostics import Diagnostics, jackknife
from ..._data.statistics import Statistics, from_flat
from ..._jax.arrays import divide
from ..._jax.status import nan_on_failure
from ..._model.flat import rate_ceilings, rate_cells
from ..query import Query, relevant
from .draws import Draws, leaving_one_out, normalised_weights


@jax.jit
def summarise_statistics(
    query: Query, draws: Draws, diagnostics: Diagnostics
) -> tuple[Statistics, Float[Array, ""]]:
    """Also the largest error: of a time over the horizon, or of a count over that count or 1."""
    assert isinstance(draws.record, Counter)
    structure, horizon = query.network.structure, query.times.max()
    weights = normalised_weights(draws.log_weights).sum((1, 2))
    # As for a probability, one effective sample is added, for what could happen and did not.
    rules = structure.rules.rules if structure.rules else ()
    possible = jnp.stack([*map(rate_ceilings, query.schedule.networks)]).any(0)
    floors = (horizon, jnp.pad(possible, (0, len(rules)), constant_values=True))
    means, errors = [], []
    for sums, floor in zip(draws.record, floors, strict=True):
        mean, replicates = leaving_one_out(jax.vmap(jnp.multiply)(sums, weights), weights)
        means.append(mean)
        errors.append(jnp.hypot(jackknife(replicates), floor / diagnostics.effective_samples))
    largest = jnp.maximum(
        divide(errors[0], horizon).max(), jnp.max(errors[1] / jnp.maximum(means[1], 1))
    )
    cells = rate_cells(structure)
    of_rules = np.array([rule.variable for rule in rules], int)
    owners = (np.append(own, of_rules) for own in (cells.owners, cells.owners[cells.sources]))
    marks = [
        np.where(np.isin(own, relevant(query)), 1, np.nan).astype(horizon.dtype) for own in owners
    ]
    mean, error = (from_flat(structure, *map(jnp.multiply, x, marks)) for x in (means, errors))
    found = dataclasses.replace(mean, stderr=error, diagnostics=diagnostics)
    return nan_on_failure(found, draws.status), largest
