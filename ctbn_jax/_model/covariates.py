"""Covariates, which multiply rates by exp(β · x)."""

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_numbers, concrete
from .rate_sets import cells_of
from .structure import Structure


def term_name(covariate: str, level: str | None) -> str:
    return covariate if level is None else f"{covariate}={level}"


def design_row(structure: Structure, values: Mapping[str, Any]) -> Float[Array, " term"]:
    names = [covariate.name for covariate in structure.covariates]
    given = {index_of(name, names, "a covariate of the model"): v for name, v in values.items()}
    row: list[Any] = []
    for index, (name, levels) in enumerate(structure.covariates):
        if index not in given:
            raise CTBNError(f"the covariate {quoted(name)} needs a value")
        if levels:
            chosen = index_of(str(given[index]), levels, f"a level of {name}")
            row += [float(chosen == level) for level in range(1, len(levels))]
            continue
        what = f"the covariate {quoted(name)}"
        row.append(as_numbers(given[index], what))
        known = concrete(row[-1])
        if row[-1].ndim or (known is not None and not np.isfinite(known)):
            raise CTBNError(f"{what} must be one finite number")
    return jnp.asarray(row, float)


@functools.lru_cache(maxsize=16)
def effect_cells(structure: Structure) -> Int[np.ndarray, "3 link"]:
    """The effect, its term and the cell, for each cell that an effect acts on."""
    links = [
        (number, structure.terms.index((name, level)), cell)
        for number, (name, level, rates) in enumerate(structure.effects)
        for cell in cells_of(structure, rates)
    ]
    return np.array(links, int).reshape(-1, 3).T
