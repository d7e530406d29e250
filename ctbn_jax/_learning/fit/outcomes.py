"""The parameters of normal outcomes in a fit: their units, and the gradient in them."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from ..._model.outcomes import Measurements, Outcome, by_outcome, residuals
from ..likelihood.gaps import Gaps

Places = Int[np.ndarray, " number"]
"""The parameter behind each of the outcomes' numbers, or -1."""


def _free(gaps: Gaps, places: Places) -> Iterator[tuple[int, Outcome, Measurements, tuple]]:
    outcomes = gaps.structure.outcomes
    for index, (own, seen, parts) in enumerate(
        zip(outcomes, gaps.measurements, by_outcome(outcomes, places), strict=True)
    ):
        if not own.fixed and seen.present.any():
            yield index, own, seen, parts


def standardise(
    gaps: Gaps, places: Places, scales: Float[np.ndarray, " parameter"]
) -> Float[np.ndarray, "parameter parameter"]:
    """Measure means in the spread of the data, and return the shifts that centre covariates."""
    shifts = np.zeros((len(scales), len(scales)))
    for _, own, seen, (means, _, effects) in _free(gaps, places):
        rows = seen.present > 0
        spread, covariates = seen.values[rows].std() or 1, seen.covariates[rows]
        scales[means] = 1 / spread
        scales[effects] = np.where(np.ptp(covariates, 0) > 0, covariates.std(0), 1) / spread
        shifts[np.ix_(means, effects)] = own.acts_on().T * covariates.mean(0)
    return shifts


def gradient_and_information(
    gaps: Gaps,
    places: Places,
    numbers: Float[np.ndarray, " number"],
    posteriors: Sequence[Float[np.ndarray, "row state"]],
    count: int,
) -> tuple[Float[np.ndarray, " parameter"], Float[np.ndarray, "parameter parameter"]]:
    """In the means, the logs of the standard deviations and the effects, were the states known."""
    gradient, information = np.zeros(count), np.zeros((count, count))
    values = list(by_outcome(gaps.structure.outcomes, numbers))
    for index, own, seen, (means, sds, effects) in _free(gaps, places):
        posterior = posteriors[gaps.measured.index(own.variable)][:, own.normal]
        posterior = posterior * seen.present[:, None]
        errors, spreads = residuals(own, values[index], seen), values[index][1]
        gradient[sds] = np.sum(posterior * (errors**2 - 1), 0)
        information[sds, sds] = 2 * posterior.sum(0)
        for state, acts in enumerate(own.acts_on().T):
            design = np.column_stack([seen.present, seen.covariates * acts]) / spreads[state]
            linear, weighted = np.append(means[state], effects), design.T * posterior[:, state]
            gradient[linear] += weighted @ errors[:, state]
            information[np.ix_(linear, linear)] += weighted @ design
    return gradient, information
