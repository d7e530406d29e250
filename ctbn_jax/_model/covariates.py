"""Covariates, which multiply rates by exp(β · x)."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_numbers, concrete
from .rate_sets import cells_of
from .structure import Covariate, Structure
from .variable import as_list

PERIOD = "period"
"""The name of the covariate that says which times of change have passed."""
MOST_LEVELS = 100
_LOG_PER_STEP = 0.025
"""How far a log rate may move in one step. A midpoint misses its mean by this squared over 24."""


def term_name(covariate: str, level: str | None) -> str:
    return covariate if level is None else f"{covariate}={level}"


def design_row(structure: Structure, values: Mapping[str, Any]) -> Float[Array, " term"]:
    """Numbers count from their references."""
    names = [covariate.name for covariate in structure.covariates]
    given = {index_of(name, names, "a covariate of the model"): v for name, v in values.items()}
    row: list[Any] = []
    for index, (name, levels, reference, *_) in enumerate(structure.covariates):
        if index not in given:
            raise CTBNError(f"the covariate {quoted(name)} needs a value")
        if levels:
            chosen = index_of(str(given[index]), levels, f"a level of {name}")
            row += [float(chosen == level) for level in range(1, len(levels))]
            continue
        what = f"the covariate {quoted(name)}"
        row.append(as_numbers(given[index], what) - reference)
        known = concrete(row[-1])
        if row[-1].ndim or (known is not None and not np.isfinite(known)):
            raise CTBNError(f"{what} must be one finite number")
    return jnp.asarray(row, float)


@functools.lru_cache(maxsize=16)
def effect_cells(structure: Structure) -> Int[np.ndarray, "3 link"]:
    """The effect, its term and the cell, for each cell that an effect acts on."""
    links = [
        (number, structure.terms.index((name, level)), cell)
        for number, (name, level, rates, _) in enumerate(structure.effects)
        for cell in cells_of(structure, rates)
    ]
    return np.array(links, int).reshape(-1, 3).T


def describe_values(values: Mapping[str, float | str]) -> str:
    listed = ", ".join(
        f"{name}={value if isinstance(value, str) else f'{value:.15g}'}"
        for name, value in values.items()
    )
    return listed if listed.isprintable() else ascii(listed)


def one_number(value: Any, what: str, *, positive: bool = False) -> float:
    known = concrete(as_numbers(value, what))
    if known is None or known.ndim or not np.isfinite(known) or (positive and known <= 0):
        kind = "positive" if positive else "finite"
        raise CTBNError(f"{what} must be one {kind} number, not {quoted(value)}")
    return float(known)


def numeric(structure: Structure, name: str) -> Covariate:
    names = [own.name for own in structure.covariates]
    found = structure.covariates[index_of(name, names, "a covariate of the model")]
    if found.levels:
        raise CTBNError(f"the covariate {quoted(name)} has levels, and here it must be a number")
    return found


def periods(change_at: Any, what: str = "`change_at`") -> Covariate | None:
    """The covariate whose levels begin at these times, if there are any."""
    times = concrete(as_numbers(() if change_at is None else change_at, what))
    if times is None or times.ndim > 1:
        raise CTBNError(f"{what} must be a list of numbers")
    if (times := times.reshape(-1)).size >= MOST_LEVELS:
        raise CTBNError(f"{what} has {times.size:,} times, and the limit is {MOST_LEVELS - 1}")
    texts = [f"{time:.15g}" for time in times]
    if not np.isfinite(times).all() or (np.diff([*map(float, texts)]) <= 0).any():
        raise CTBNError(f"{what} must be finite times in rising order, not {', '.join(texts)}")
    if not texts:
        return None
    levels = (f"before {texts[0]}", *(f"from {text}" for text in texts))
    return Covariate(PERIOD, levels, changes=tuple(times.tolist()))


def new_periods(structure: Structure, change_at: Any) -> Covariate | None:
    """As `periods`, but None if the model has these already. It may not have others."""
    wanted = periods(change_at)
    if wanted is None or wanted.changes == structure.changes:
        return None
    if structure.changes:
        listed = ", ".join(f"{time:.15g}" for time in structure.changes)
        raise CTBNError(f"`change_at` differs from the model's own times of change: {listed}")
    if any(own.name == PERIOD for own in structure.covariates):
        raise CTBNError(f"`change_at` adds a covariate {PERIOD!r}, and the model has one already")
    return wanted


def with_growing(
    structure: Structure, names: str | Iterable[str], step: Any
) -> tuple[Covariate, ...]:
    """The covariates, of which these grow too. All that grow share one step."""
    growing = {*structure.growing, *(numeric(structure, name).name for name in as_list(names))}
    if step is not None and not growing:
        raise CTBNError("`growth_step` is for a covariate that `grows`, and none does")
    step = chosen_step(structure) if step is None else step
    step = None if step is None else one_number(step, "`growth_step`", positive=True)
    return tuple(
        own._replace(grows=True, step=step) if own.name in growing else own
        for own in structure.covariates
    )


def chosen_step(structure: Structure) -> float | None:
    return min((own.step for own in structure.covariates if own.step), default=None)


def steepest_growth(structure: Structure, log_hazard_ratios: Sequence[float] | Any) -> float:
    """A bound on how fast any log rate moves with time."""
    steepest: dict[str, float] = {}
    for effect, value in zip(structure.effects, log_hazard_ratios, strict=True):
        if effect.covariate in structure.growing:
            steepest[effect.covariate] = max(steepest.get(effect.covariate, 0), abs(float(value)))
    return sum(steepest.values())


def growth_step(structure: Structure, log_hazard_ratios: Float[Array, " effect"] | None) -> float:
    """The chosen one, or one that suits the effects: infinite if they are 0 or not known."""
    if (step := chosen_step(structure)) is not None:
        return step
    known = concrete(log_hazard_ratios)
    slope = 0 if known is None else steepest_growth(structure, known)
    return round_step(_LOG_PER_STEP / slope) if 0 < slope < math.inf else math.inf


def round_step(longest: float) -> float:
    """Down to 1, 2, 2.5 or 5 times a power of ten."""
    digits, _, power = f"{longest:.5e}".partition("e")
    return float(f"{max(own for own in (1, 2, 2.5, 5) if own <= float(digits))}e{power}")


def advanced(
    structure: Structure,
    values: Float[np.ndarray, "row term"],
    times: Float[np.ndarray, " row"],
    elapsed: Float[np.ndarray, " row"],
) -> Float[np.ndarray, "row term"]:
    """Rows of a design as they are just before `times`, which come `elapsed` after them."""
    values, passed = values.copy(), np.searchsorted(structure.changes, times)
    for name in structure.growing:
        values[:, structure.terms.index((name, None))] += elapsed
    columns = [n for n, (name, _) in enumerate(structure.terms) if name == PERIOD]
    for number, column in enumerate(columns if structure.changes else (), 1):
        values[:, column] = passed == number
    return values
