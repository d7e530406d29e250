"""One variable's likelihood on complete paths: a Poisson regression for each of its jumps."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._data.complete import KnownGaps
from ..._jax.memory import require_host_memory
from ..draft.outline import Jump, Ratio
from ..fit.coordinates import Point
from .stepwise import Information, Slope


class _Regression(NamedTuple):
    places: slice
    design: Float[np.ndarray, "stay column"]
    time: Float[np.ndarray, " stay"]
    totals: Float[np.ndarray, " column"]
    """Of the design, over the jumps that were made."""

    def means(self, point: Point) -> Float[np.ndarray, " stay"]:
        return self.time * np.exp(self.design @ point[self.places])


class FamilyLikelihood:
    is_complete = True

    def __init__(
        self,
        rates: dict[Jump, float],
        ratios: Sequence[Ratio],
        gaps: KnownGaps,
        covariates: Float[np.ndarray, "gap term"],
        is_running: Bool[np.ndarray, " gap"],
        progress: Callable[[int], Any],
    ) -> None:
        self.places: dict[Jump | Ratio, int] = {}
        self.progress, self.regressions, start, held = progress, [], [], 0
        weights = np.ones(len(gaps.rows)) if gaps.weights is None else gaps.weights
        for jump, rate in rates.items():
            own, first = [ratio for ratio in ratios if ratio.jump == jump], len(start)
            stays = np.flatnonzero((gaps.before[jump.variable] == jump.source) & is_running)
            held += 8 * (entries := len(stays) * (1 + len(own) + covariates.shape[1]))
            require_host_memory(held + 16 * entries, f"a regression on {len(stays):,} stays")
            indicators = (gaps.before[ratio.parent][stays] == ratio.state for ratio in own)
            design = np.column_stack([np.ones(len(stays)), *indicators, covariates[stays]])
            made = weights[stays] * (gaps.after[jump.variable][stays] == jump.target)
            start += [np.log(rate), *np.zeros(design.shape[1] - 1)]
            self.places |= {key: place for place, key in enumerate([jump, *own], first)}
            time = weights[stays] * gaps.durations[stays]
            self.regressions.append(
                _Regression(slice(first, len(start)), design, time, made @ design)
            )
        self.start = self._slope(np.array(start))

    def at(self, point: Point, is_probe: bool = False) -> Slope | None:
        self.progress(1)
        with np.errstate(over="ignore", invalid="ignore"):
            slope = self._slope(point)
        return slope if np.isfinite(slope.value) else None

    def _slope(self, point: Point) -> Slope:
        value, gradient = 0.0, np.zeros(len(point))
        for own in self.regressions:
            means = own.means(point)
            value += float(own.totals @ point[own.places] - means.sum())
            gradient[own.places] = own.totals - means @ own.design
        return Slope(point, value, gradient)

    def information(self, point: Point) -> Information:
        information = np.zeros((len(point), len(point)))
        for own in self.regressions:
            information[own.places, own.places] = own.design.T * own.means(point) @ own.design
        return information
