"""Expected statistics from samples, with their standard errors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.diagnostics import Diagnostics, jackknife
from ..._data.statistics import Statistics, from_flat
from ..._jax.arrays import divide
from ..._jax.status import nan_on_failure
from ..._model.flat import rate_cells
from ..._model.structure import Structure
from ..query import Query, relevant
from .draws import Draws, leaving_one_out, normalised_weights
from .problem import Scope, flat_problem
from .records import Tally


@jax.jit
def summarise_statistics(
    query: Query, draws: Draws, diagnostics: Diagnostics
) -> tuple[Statistics, Float[Array, ""]]:
    """Also the largest error: of a time over the horizon, or of a count over that count or 1."""
    assert isinstance(draws.record, Tally)
    problem, structure = flat_problem(query, Scope(query)), query.network.structure
    weights = normalised_weights(draws.log_weights).sum((1, 2))
    # As for a probability, one effective sample is added, for what could happen and did not.
    floors = (problem.horizon, problem.rates.any(0))
    means, errors = [], []
    for tallies, floor in zip(draws.record, floors, strict=True):
        mean, replicates = leaving_one_out(jax.vmap(jnp.multiply)(tallies, weights), weights)
        means.append(mean)
        errors.append(jnp.hypot(jackknife(replicates), floor / diagnostics.effective_samples))
    largest = jnp.maximum(
        divide(errors[0], problem.horizon).max(), jnp.max(errors[1] / jnp.maximum(means[1], 1))
    )
    mean, error = (_laid_out(structure, relevant(query), Tally(*part)) for part in (means, errors))
    found = dataclasses.replace(mean, stderr=error, diagnostics=diagnostics)
    return nan_on_failure(found, draws.status), largest


def _laid_out(structure: Structure, kept: tuple[int, ...], tally: Tally) -> Statistics:
    cells = rate_cells(structure)
    mark = np.where(np.isin(cells.owners, kept), 1, np.nan).astype(tally.time.dtype)
    entries = np.nonzero(np.arange(max(structure.sizes)) < cells.sizes[cells.owners, None])
    # Only a pruned variable can be wider than the tally.
    counts = (tally.counts * mark[:, None]).at[entries].get(mode="clip")
    return from_flat(structure, tally.time * mark, counts)
