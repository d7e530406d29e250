"""What a fit settles about its covariates: the values that the rates refer to, and the step."""

import dataclasses
import math
from collections.abc import Collection, Mapping

import numpy as np

from ..._errors import warn_caller
from ..._model.covariates import chosen_step, describe_values, numeric, steepest_growth
from ..likelihood.gaps import Gaps
from .coordinates import Coordinates, Entries, Point

_FARTHEST = math.log(1e30)
"""Between a log rate at the reference and in the data. Much more, and float32 holds neither."""
_COARSE = 0.25
"""The change of a log rate in one step at which the midpoint misses its mean by 0.26%."""


def better_references(
    coordinates: Coordinates, values: Point, gaps: Gaps, kept: Collection[str]
) -> dict[str, float]:
    """Round numbers amid the data, for as few covariates as bring all the rates within range."""
    structure, (effects, columns, terms) = gaps.structure, coordinates.links
    centres, found = gaps.design.mean(0), {}
    is_outside = (gaps.design.min(0) > 0) | (gaps.design.max(0) < 0)
    sizes = np.abs(values[coordinates.entries.first_effect + effects] * centres[columns])
    for column in dict.fromkeys(columns[np.argsort(-sizes)].tolist()):
        if np.bincount(terms, sizes).max() <= _FARTHEST:
            break
        name, level = structure.terms[column]
        is_free = level is None and name not in kept and is_outside[column]
        if is_free and coordinates.absorbs(column):
            spread = gaps.design[:, column].std() or abs(centres[column])
            old = numeric(structure, name).reference
            new = round(float(old + centres[column]), -math.floor(math.log10(spread)))
            if name in structure.growing and (step := chosen_step(structure)):
                new = float(f"{old + step * round((new - old) / step):.14g}")  # the cuts stay put
            found[name] = float(new)
            sizes[columns == column] = 0
    return found


def shifted(gaps: Gaps, references: Mapping[str, float]) -> Gaps:
    """The same rows, with these covariates counted from other values."""
    structure, shift = gaps.structure, np.zeros(gaps.design.shape[1])
    for name, value in references.items():
        shift[structure.terms.index((name, None))] = value - numeric(structure, name).reference
    listed = tuple(
        own._replace(reference=references.get(own.name, own.reference))
        for own in structure.covariates
    )
    return dataclasses.replace(
        gaps,
        structure=dataclasses.replace(structure, covariates=listed),
        design=gaps.design - shift,
        values=None if gaps.values is None else gaps.values - shift,
    )


def as_fitted(
    entries: Entries, gaps: Gaps, values: Point, references: Mapping[str, float] | None
) -> tuple[Entries, Gaps]:
    """With the references and the step that the estimates go with, so that a saved fit has them."""
    if references:
        gaps = shifted(gaps, references)
        warn_caller(
            f"the rates refer to {describe_values(references)}, as those at "
            f"{describe_values({n: numeric(entries.structure, n).reference for n in references})} "
            "would be too small or too large to use; `reference` chooses another value"
        )
    structure = gaps.structure
    slope = steepest_growth(structure, values[entries.first_effect : entries.linear_count])
    if (step := chosen_step(structure)) and slope * step > _COARSE:
        warn_caller(
            f"a log rate moves by {slope * step:.2g} in each step of {step:g}, which may bias the "
            "estimates; fit again with a smaller `growth_step`"
        )
    if structure.covariates != entries.structure.covariates:
        entries = entries.with_covariates(structure.covariates)
    return entries, gaps
