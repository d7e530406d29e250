"""Estimates with their uncertainty: in closed form, or read off a maximum."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped
from scipy import sparse

from ..._errors import NumericalError
from ..._model.covariates import describe_values
from ..likelihood.gaps import Gaps
from .coordinates import Coordinates, Entries, Point
from .information import CovarianceFactor
from .maximum import Maximum
from .objective import Objective, Trial
from .reference import better_references, shifted

CAUSES = {
    "unvisited": "no time is spent in the state, so the starting value is kept",
    "boundary": "the maximum is on the boundary, at zero or infinity",
    "flat": "other values fit as well",
    "unassessed": "approximate EM's standard errors need more subjects than twice the parameters",
}
_NO_EVENTS, _NO_TIME, _LOSS = 1e-4, 1e-7, 1e-4
_EXTREME_LOG, _TOO_FAST = 10.0, 10.0
_ZERO, _LARGEST_LOG = -1e4, 700.0


class Gamma(NamedTuple):
    """The posterior of each rate."""

    shape: Point
    rate: Point


class Solution(NamedTuple):
    values: Point
    spread: CovarianceFactor
    causes: Shaped[np.ndarray, " parameter"]
    """Why each parameter would be undetermined, if `spread` says that it is."""
    log_likelihood: float | None
    converged: bool
    posterior: Gamma | None = None
    references: dict[str, float] | None = None
    """The covariates' values that the rates refer to, where those are not the model's."""


def closed_form(objective: Objective, prior: tuple[float, float] | None) -> Solution:
    """For complete paths: jumps over time, or the mean of the conjugate posterior."""
    coordinates, start = objective.coordinates, objective.coordinates.entries.start
    counts, times = _totals(coordinates, objective.at(np.zeros(len(start))))
    # They come back from score + exposure, with rounding. Weights need not be whole.
    counts = np.where(
        np.abs(counts - np.round(counts)) < 1e-14 * (times + counts), np.round(counts), counts
    )
    posterior = None if prior is None else Gamma(counts + prior[0], times + prior[1])
    shape, rate = posterior or (counts, times)
    firm = (shape > 0) & (times > 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where(rate > 0, np.log(shape / rate), start)
        axes = sparse.diags_array(np.where(firm, shape**-0.5, 0), format="csc")
    loose = sparse.csc_array(sparse.eye_array(len(start)))[:, ~firm]
    spread = CovarianceFactor(sparse.csc_array(axes)[:, firm], loose, np.ones(len(start)))
    value = objective.at(np.maximum(values, _ZERO)).value
    return Solution(
        values, spread, np.where(times > 0, "boundary", "unvisited"), value, True, posterior
    )


def at_maximum(
    objective: Objective, found: Maximum, gaps: Gaps, kept: Collection[str] = ()
) -> Solution:
    """A reference at which the rates would be useless moves into the data, unless it is `kept`."""
    coordinates = objective.coordinates
    solution = _tidied(objective, coordinates, found, gaps)
    if references := better_references(coordinates, solution.values, gaps, kept):
        coordinates = coordinates.shifted(gaps := shifted(gaps, references))
        solution = _tidied(objective, coordinates, found, gaps)._replace(references=references)
    require_in_range(coordinates.entries, solution.values)
    return solution


def _tidied(objective: Objective, coordinates: Coordinates, found: Maximum, gaps: Gaps) -> Solution:
    """A rate that tends to zero becomes zero, and one that the data never use keeps its start."""
    trial = found.trial
    entries, spread = coordinates.entries, found.information.spread(coordinates.to_values)
    values = coordinates.to_values @ trial.point
    loose = np.isnan(spread.errors(sparse.eye_array(len(values), format="csr")))
    causes, vanishing = diagnose(coordinates, trial, gaps)
    unused = (causes == "unvisited") & loose
    idle = _idle_effects(coordinates, (vanishing & loose) | unused)
    causes[idle] = "flat"
    tidy = np.where(vanishing & loose, _ZERO, np.where(unused | idle, entries.start, values))
    if (tidy != values).any():
        tidied = objective.attempt(coordinates.from_values @ tidy, trial.value - _LOSS)
        if tidied is not None and tidied.value >= trial.value - _LOSS:
            trial, values = tidied, np.where(tidy == _ZERO, -np.inf, tidy)
    return Solution(values, spread, causes, trial.value, found.converged)


def diagnose(coordinates: Coordinates, trial: Trial, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
    """The likely cause for each parameter, and which rates vanish at every covariate value."""
    entries, is_rate, point = coordinates.entries, coordinates.is_rate(), trial.point
    counts, times = _totals(coordinates, trial)
    total = np.sum(gaps.durations * (1 if gaps.weights is None else gaps.weights))
    is_factor = np.arange(len(point)) < entries.first_effect
    unvisited = is_factor & (times <= _NO_TIME * total) & (counts < _NO_EVENTS)
    vanishing = is_rate & (counts < _NO_EVENTS) & ~unvisited
    values = coordinates.to_values @ point
    per_gap = np.exp(np.minimum(point, _LARGEST_LOG)) * mean_gap(gaps)
    effects, terms, acted_on = coordinates.links
    ranges = np.ones(len(values))
    ranges[entries.first_effect + effects] = np.ptp(gaps.design, axis=0)[terms]
    extreme = np.where(is_rate, per_gap > _TOO_FAST, np.abs(values) * ranges > _EXTREME_LOG)
    pulled = coordinates.free[acted_on[extreme[entries.first_effect + effects]], 0]
    pulled = pulled[pulled >= 0]
    extreme[pulled] |= np.abs(values[pulled] + np.log(mean_gap(gaps))) > _EXTREME_LOG
    causes = np.select([unvisited, vanishing | extreme], ["unvisited", "boundary"], "flat")
    return causes, vanishing


def mean_gap(gaps: Gaps) -> float:
    durations = gaps.as_given.durations
    return float(durations.sum() / max(np.count_nonzero(durations), 1)) or 1.0


def require_in_range(entries: Entries, values: Point) -> None:
    logs = values[: entries.rate_count]
    wild = np.isfinite(logs) & (np.abs(logs) > _LARGEST_LOG)
    for index in np.flatnonzero(wild):
        raise NumericalError(
            f"at {describe_values(entries.parameters.template.references)}, the rate "
            f"{entries.parameters.labels[index]} is exp({values[index]:.0f}), which no "
            "number can hold; give each covariate a typical value as its `reference`"
        )


def _totals(
    coordinates: Coordinates, trial: Trial
) -> tuple[Float[np.ndarray, " parameter"], Float[np.ndarray, " parameter"]]:
    """The expected jumps and time of each rate."""
    score, exposure = coordinates.shared_out(trial.point, trial.numbers, trial.expected)
    # A rate that holds several times over, or times a ratio that is fixed, has that much more time.
    times = trial.expected.times[:, coordinates.live] * np.exp(coordinates.offset)
    return coordinates.design.T @ (score + exposure), coordinates.design.T @ times.ravel()


def _idle_effects(coordinates: Coordinates, gone: np.ndarray) -> np.ndarray:
    """The ratios and effects that act only on rates which are `gone`."""
    entries, (effects, _, terms) = coordinates.entries, coordinates.links
    idle, is_left = np.zeros(len(gone) + 1, bool), ~np.append(gone, False)[coordinates.free[:, 0]]
    idle[entries.rate_count : entries.linear_count] = True
    idle[entries.first_effect + effects[is_left[terms]]] = False
    idle[coordinates.free[is_left]] = False
    return idle[:-1] & ~gone
