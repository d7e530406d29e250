"""Covariates, which multiply rates by exp(β · x)."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import CTBNError, position, quoted, warn_caller
from .._numerics.arrays import as_numbers, concrete, matmul
from .._numerics.undefined import scaled
from .rate_sets import cells_of
from .stacked import flatten
from .structure import Structure

if TYPE_CHECKING:
    from .network import Network


def term_name(covariate: str, level: str | None) -> str:
    return covariate if level is None else f"{covariate}={level}"


def warn_if_unset(*networks: "Network") -> None:
    """For whatever reads the rates as they stand, with no table to give the covariates' values."""
    assumed = {
        name: (levels or ["0"])[0] for net in networks for name, levels in net.structure.covariates
    }
    if assumed:
        listed = ", ".join(f"{name}={value}" for name, value in assumed.items())
        shown = listed if listed.isprintable() else ascii(listed)
        warn_caller(f"assuming {shown}; set each covariate with net.with_covariates(NAME=VALUE)")


def design_row(structure: Structure, values: Mapping[str, Any]) -> Float[Array, " term"]:
    names = [covariate.name for covariate in structure.covariates]
    given = {position(name, names, "a covariate of the model"): v for name, v in values.items()}
    row: list[Any] = []
    for index, (name, levels) in enumerate(structure.covariates):
        if index not in given:
            raise CTBNError(f"the covariate {quoted(name)} needs a value")
        if levels:
            chosen = position(str(given[index]), levels, f"a level of {name}")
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


def rates_at(net: "Network", design: Float[Array, "*row term"]) -> Float[Array, "*row cell"]:
    """Every rate, at each row of covariate values."""
    rates = jnp.asarray(flatten(net.rate_stacks))
    if net.log_hazard_ratios is None:
        return jnp.broadcast_to(rates, (*design.shape[:-1], len(rates)))
    effects, terms, cells = effect_cells(net.structure)
    slopes = jnp.zeros((design.shape[-1], net.structure.rate_layout.size))
    slopes = slopes.at[terms, cells].add(jnp.asarray(net.log_hazard_ratios)[effects])
    return scaled(rates, jnp.exp(matmul(design, slopes)))
