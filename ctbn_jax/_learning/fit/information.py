"""The observed information, split into the directions that the data determine and the rest."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._errors import NumericalError
from .coordinates import Point
from .objective import Objective, Trial

_DIFFERENCE = 1e-4
_LEAST_INFORMATION = 1e-3  # a standard error of 30 in a log rate
_LEAST_SHARE = 1e-6  # of a parameter's information when all others are held; noise is near 1e-8
_NEWTON_FLOOR = 1e-4
_LOADING = 1e-3


class CovarianceFactor(NamedTuple):
    """The uncertainty of the parameters' values. The matrices may be sparse."""

    axes: Any
    """[parameter, axis]: times its transpose, the covariance of whatever is determined."""
    flat: Any
    """[parameter, direction]: steps of unit length along which the likelihood hardly changes."""
    lengths: Float[np.ndarray, " parameter"]
    """The most that a step of unit length can change each value."""

    def errors(self, gradients: Any) -> Float[np.ndarray, " function"]:
        """The standard errors of functions with these gradients; NaN for those not determined."""

        def norms(matrix: Any) -> np.ndarray:
            return np.sqrt(np.asarray((matrix * matrix).sum(1)))

        limit = _LOADING * np.sqrt((gradients * gradients) @ self.lengths**2)
        return np.where(norms(gradients @ self.flat) <= limit, norms(gradients @ self.axes), np.nan)


class ObservedInformation:
    """From central differences of the exact gradient, which need no further compilation."""

    def __init__(self, objective: Objective, trial: Trial) -> None:
        count = len(trial.point)
        information = np.zeros((count, count))
        for index in np.flatnonzero(trial.scale > 0):
            step = _DIFFERENCE * (np.arange(count) == index)
            ahead, behind = (objective.at(trial.point + sign * step) for sign in (1, -1))
            information[index] = (behind.gradient - ahead.gradient) / (2 * _DIFFERENCE)
        if not np.isfinite(information).all():
            raise NumericalError(
                "the likelihood's curvature is not finite; try other starting rates"
            )
        information = (information + information.T) / 2
        units = (_LEAST_INFORMATION + _LEAST_SHARE * np.abs(information.diagonal())) ** -0.5
        self.sizes, vectors = np.linalg.eigh(information * units * units[:, None])
        """The information along each direction, as a multiple of the least that counts."""
        self.directions = vectors * units[:, None]
        self.flat = np.linalg.qr(self.directions[:, self.sizes < 1])[0]

    def newton(self, gradient: Point) -> Point:
        sizes = np.maximum(np.abs(self.sizes), _NEWTON_FLOOR)
        return self.directions @ (gradient @ self.directions / sizes)

    def upward(self, gradient: Point) -> Point | None:
        """The way off a saddle, if this is one."""
        if not len(self.sizes) or self.sizes[0] > -1:
            return None
        direction = self.directions[:, 0] / np.abs(self.directions[:, 0]).max()
        return direction if direction @ gradient >= 0 else -direction

    def spread(self, to_values: Any) -> CovarianceFactor:
        firm = self.sizes >= 1
        axes = self.directions[:, firm] / np.sqrt(self.sizes[firm])
        return CovarianceFactor(
            to_values @ axes, to_values @ self.flat, np.sqrt(to_values.power(2).sum(1))
        )
