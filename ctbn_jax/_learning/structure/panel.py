"""The likelihood of a panel under every candidate ratio at once, so that one kernel serves all."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._data.table import Table
from ..._errors import TooLargeError
from ..._inference.exact.method import EXACT
from ..._jax.memory import format_count, require_host_memory
from ..._model.parameters import Parameters
from ..._model.variable import sizes_of
from ..draft.outline import Jump, Outline, Ratio
from ..fit.coordinates import Coordinates, Entries, Point
from ..fit.objective import Objective
from ..likelihood.dataset import Dataset, pruned
from ..likelihood.expectation import expectations_for
from ..likelihood.meaning import Meaning
from .stepwise import Information, Slope

MAX_JOINT_STATES = 2**12
_FASTEST, _HEADROOM = 100.0, 30.0  # rate × gap, and as a multiple of that at the start
_MOST_EXCESS = 0.5
_ADVICE = "choose fewer with `variables=`"


def require_room(outline: Outline, patterns: int) -> None:
    """Any variable may be any other's parent, so each has a table over all the joint states."""
    sizes = sizes_of(outline.variables)
    joint = math.prod(sizes)
    what = f"a search on a panel of {len(sizes)} variables with {format_count(joint)} joint states"
    if joint > MAX_JOINT_STATES:
        raise TooLargeError(f"{what} is over the limit of {MAX_JOINT_STATES:,}; {_ADVICE}")
    factors = len(sizes) + sum(len(own[1:]) or 1 for own in outline.levels.values())
    terms = sum(joint // sizes[jump.variable] for jump in outline.rates)
    require_host_memory(
        64 * patterns * (joint * sum(sizes) + terms * factors),
        what + f" and {patterns:,} distinct values of the covariates" * (patterns > 1),
    )


class PanelLikelihood:
    is_complete = False

    def __init__(
        self,
        outline: Outline,
        ratios: Sequence[Ratio],
        table: Table,
        meaning: Meaning,
        progress: Callable[[int], Any],
    ) -> None:
        parameters = Parameters(outline.network(dict.fromkeys(ratios, 1.0)))
        entries, net = Entries(parameters), parameters.template
        data = pruned(Dataset(net, table, **meaning._asdict()), net)
        coordinates = Coordinates(entries, data.origin.gaps)
        self.objective = Objective(coordinates, expectations_for(data, EXACT)[-1])
        labels = {label: place for place, label in enumerate(parameters.labels)}
        self.places: dict[Jump | Ratio, int] = {
            key: labels[name] for key, name in outline.names(ratios).items()
        }
        self.progress, gaps = progress, data.origin.gaps
        self._last = first = self.objective.at(coordinates.from_values @ entries.start)
        longest = np.full(len(gaps.design), np.finfo(float).tiny)
        np.maximum.at(longest, gaps.patterns[gaps.opening], gaps.durations)
        fastest = max(_FASTEST, _HEADROOM * np.max(first.numbers.rates * longest[:, None]))
        self._offsets = (coordinates.offset + np.log(longest)[:, None] - np.log(fastest)).ravel()
        self.start = Slope(*first[:3])

    def at(self, point: Point, is_probe: bool = False) -> Slope | None:
        self.progress(1)
        excess = self._excess(point)
        is_refused = excess.max() > _MOST_EXCESS and not is_probe
        if is_refused or (trial := self.objective.attempt(point)) is None:
            return None
        self._last, push = trial, self.objective.coordinates.design.T @ excess
        return Slope(point, trial.value - float(excess @ excess) / 2, trial.gradient - push)

    def information(self, point: Point) -> Information:
        coordinates = self.objective.coordinates
        trial = self._last if self._last.point is point else self.objective.at(point)
        _, exposure = coordinates.shared_out(point, trial.numbers, trial.expected)
        is_chance = np.arange(len(point)) >= coordinates.entries.linear_count
        of_rates = coordinates.information(exposure + (self._excess(point) > 0))
        return of_rates + np.diag(trial.scale * is_chance)

    def effects(self, point: Point) -> Float[np.ndarray, " effect"]:
        """The covariates' log hazard ratios."""
        entries, values = (
            self.objective.coordinates.entries,
            self.objective.coordinates.to_values @ point,
        )
        return values[entries.first_effect : entries.linear_count]

    def too_fast(self, point: Point) -> list[Jump]:
        """Those that the limit holds back."""
        push = self.objective.coordinates.design.T @ self._excess(point)
        return [key for key, place in self.places.items() if isinstance(key, Jump) and push[place]]

    def _excess(self, point: Point) -> Float[np.ndarray, " term"]:
        """How far each log rate is over the limit. Visits cannot tell such a rate from an infinite
        one, so the likelihood may rise along it for ever, at a cost that grows with the rate."""
        return np.maximum(self.objective.coordinates.design @ point + self._offsets, 0)
