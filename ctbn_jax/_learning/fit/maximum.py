"""Finding the maximum from any start, and checking that it is one."""

from typing import NamedTuple

import numpy as np

from .coordinates import Point
from .information import ObservedInformation
from .objective import Objective, Trial
from .optimizers import Optimizer

_GAIN = 1e-7
"""The fit has converged when Newton's method promises less log-likelihood than this."""
_GAIN_IN_ROUNDING = 1e-4
_MOST_ROUNDS, _MOST_RESTARTS = 25, 3
_JUMPS_PER_GAP = 0.2
_PLAUSIBLE = 4.0
_TEMPERED = 1.0


class Maximum(NamedTuple):
    trial: Trial
    information: ObservedInformation
    converged: bool


def maximise(objective: Objective, optimize: Optimizer, start: Point, gap: float) -> Maximum:
    """`gap` is the mean time between rows, which says what size of rate the data can see.

    The likelihood is flat wherever a rate is far too small or too large, and an optimiser can
    stop there. So a start far from that size is joined by a moderate one, and parameters that end
    on a plateau get another try from moderate values.
    """
    is_rate, usual = objective.coordinates.is_rate(), np.log(_JUMPS_PER_GAP / gap)
    deviations = start[is_rate] - start[is_rate].sum() / max(is_rate.sum(), 1)
    rescaled, moderate = start.copy(), start.copy()
    rescaled[is_rate] = usual + deviations
    moderate[is_rate] = usual + _TEMPERED * np.tanh(deviations / (2 * _TEMPERED))
    entries = objective.coordinates.entries
    moderate[entries.rate_count : entries.linear_count] = 0
    safe = objective.at(moderate)
    others = (objective.attempt(point, safe.value) for point in (start, rescaled))
    first = max([*filter(None, others), safe], key=lambda trial: trial.value)
    best = optimize(objective, first)
    if first is not safe and np.abs(first.point - moderate).max(initial=0) > _PLAUSIBLE:
        best = _better(best, optimize(objective, safe))
    found = settle(objective, optimize, best)
    for _ in range(_MOST_RESTARTS):
        flat, point = found.information.flat, found.trial.point
        shift = flat @ (flat.T @ ((moderate - point) * (found.trial.scale > 0)))
        if np.abs(shift).max(initial=0) < 1:
            break
        best = found.trial
        revived = objective.attempt(point + shift, found.trial.value - 500)
        for trial in filter(None, (revived, None if first is safe else safe)):
            best = _better(best, optimize(objective, trial))
        if best is found.trial:
            break
        found, first = settle(objective, optimize, best), safe
    return found


def confirm(objective: Objective, optimize: Optimizer, found: Maximum) -> Maximum:
    """Check a maximum of the condensed data against the full data, and go on if they differ."""
    trial = objective.at(found.trial.point)
    error = trial.gradient - found.trial.gradient
    same_value = abs(trial.value - found.trial.value) < _GAIN_IN_ROUNDING
    if same_value and error @ found.information.newton(error) < _GAIN / 100:
        return found._replace(trial=trial)
    return settle(objective, optimize, optimize(objective, trial))


def _better(held: Trial, rival: Trial) -> Trial:
    return rival if rival.value > held.value + _GAIN_IN_ROUNDING else held


def settle(objective: Objective, optimize: Optimizer, trial: Trial) -> Maximum:
    """Newton's method, which also leaves saddles, such as two hidden states that start alike."""
    information = ObservedInformation(objective, trial)
    for _ in range(_MOST_ROUNDS):
        step, upward = information.newton(trial.gradient), information.upward(trial.gradient)
        gain = step @ trial.gradient / 2
        if gain < _GAIN and upward is None:
            # The information is at hand, so one more gradient doubles the correct digits.
            last = (
                objective.attempt(trial.point + step)
                if np.abs(step).max(initial=0) < 1e-3
                else None
            )
            return Maximum(last if last and last.slack < trial.slack else trial, information, True)
        better = objective.search(trial, step if upward is None or gain > 0.01 else upward)
        better = better and optimize(objective, better)
        if better is None or (upward is None and better.value < trial.value + _GAIN / 100):
            return Maximum(trial, information, gain < _GAIN_IN_ROUNDING and upward is None)  # pyright: ignore[reportArgumentType]
        moved, trial = np.abs(better.point - trial.point).max(), better
        if moved > 1e-3:
            information = ObservedInformation(objective, trial)
    return Maximum(trial, information, False)
