"""The log-likelihood as a function of a point, and a search along a line that cannot overflow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..likelihood.expectation import Expectation, Expected
from ..likelihood.step import Numbers
from .coordinates import Coordinates, Point

LONGEST_STEP = 4.0
"""In any log rate."""
_SUFFICIENT, _STILL_STEEP = 1e-4, 0.6
_MOST_HALVINGS = 12


class Trial(NamedTuple):
    point: Point
    value: float
    gradient: Point
    scale: Point
    numbers: Numbers
    expected: Expected

    @property
    def slack(self) -> float:
        """About how much a step of EM would gain."""
        return float(np.sum(self.gradient**2 / (self.scale + 1e-12)))


class Objective:
    def __init__(
        self,
        coordinates: Coordinates,
        expect: Expectation,
        watch: Callable[[Point, float], None] | None = None,
    ) -> None:
        """`watch` is given the parameters' values and the log-likelihood after each search."""
        self.coordinates, self.expect, self.watch = coordinates, expect, watch

    def at(self, point: Point) -> Trial:
        """Raises if the data are impossible there, or the likelihood cannot be computed."""
        trial = self.attempt(point, None)
        assert trial is not None
        return trial

    def attempt(
        self, point: Point, to_beat: float | None = -np.inf, origin: Trial | None = None
    ) -> Trial | None:
        """Give the `origin` only of a step that can be made shorter."""
        numbers = self.coordinates.numbers(point)
        with np.errstate(over="ignore", invalid="ignore"):
            if (expected := self.expect(numbers, to_beat, origin and origin.numbers)) is None:
                return None
            gradient, scale = self.coordinates.gradient(point, numbers, expected)
        value = expected.log_likelihood
        usable = to_beat is None or (np.isfinite(value) and np.isfinite(gradient).all())
        return Trial(point, value, gradient, scale, numbers, expected) if usable else None

    def search(self, start: Trial, direction: Point) -> Trial | None:
        """A better point along a direction, trying the whole step first."""
        derivative, reach = start.gradient @ direction, self.coordinates.reach(direction)
        if not (derivative >= 0 and 0 < reach < np.inf):
            return None
        rounding = 4 * np.finfo(float).eps * abs(start.value)
        longest = LONGEST_STEP / reach
        first = length = min(1, longest)
        for _ in range(_MOST_HALVINGS):
            needed = start.value + _SUFFICIENT * length * derivative - rounding
            trial = self.attempt(start.point + length * direction, needed, start)  # pyright: ignore[reportArgumentType]
            if trial is not None and trial.value >= needed:
                break
            length /= 3
        else:
            return None
        while first <= length < longest and trial.gradient @ direction > _STILL_STEEP * derivative:
            length = min(4 * length, longest)
            further = self.attempt(start.point + length * direction, trial.value, start)
            if further is None or further.value <= trial.value:
                break
            trial = further
        if self.watch is not None:
            self.watch(self.coordinates.to_values @ trial.point, trial.value)
        return trial
