"""Optimizers for the log-likelihood: BFGS, with limited memory or not, and EM with SQUAREM."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .coordinates import Coordinates, Point
from .objective import LONGEST_STEP, Objective, Trial

Optimizer = Callable[[Objective, Trial], Trial]

_SLACK = 1e-9
_MEMORY, _STEPS_PER_SCALING, _MOST_SCALINGS = 25, 30, 40
_MOST_IDLE = 5  # steps in a row that gain nothing, to within rounding
_MOST_DENSE, _RIDGE = 200, 1e-3
_MOST_EM_CYCLES, _NEWTON_STEPS = 2000, 3


def lbfgs(objective: Objective, trial: Trial) -> Trial:
    """A quasi-Newton method, in units of the complete-data information.

    That is renewed now and then, since it changes as the rates do.
    """
    few, scaled, directions = len(trial.point) <= _MOST_DENSE, trial, None
    for _ in range(_MOST_SCALINGS):
        before, idle = trial.value, 0
        # What BFGS has learnt of the curvature still holds, unless the rates have moved on.
        if (
            directions is None
            or not few
            or objective.coordinates.reach(trial.point - scaled.point) > 1
        ):
            directions = (
                _full_memory(objective.coordinates, trial) if few else _limited_memory(trial)
            )
            scaled = trial
        for _ in range(_STEPS_PER_SCALING):
            if trial.slack < _SLACK or idle == _MOST_IDLE:
                return trial
            if (better := objective.search(trial, directions(trial))) is None:
                directions = None
                break
            idle, trial = (idle + 1) * (better.value <= trial.value), better
        if trial.value - before < _SLACK:
            break
    return trial


def _full_memory(coordinates: Coordinates, first: Trial) -> Callable[[Trial], Point]:
    """BFGS, which starts from all of that information: rates and their ratios are far from
    independent. It runs on the host, and compiles nothing."""
    score, exposure = coordinates.shared_out(first.point, first.numbers, first.expected)
    information = coordinates.information((np.maximum(score + exposure, 0) + exposure) / 2)
    np.fill_diagonal(information, first.scale * (1 + _RIDGE) + 1e-12)
    inverse, last = np.linalg.inv(information), first

    def direction(trial: Trial) -> Point:
        nonlocal inverse, last
        step, change, last = trial.point - last.point, last.gradient - trial.gradient, trial
        if (bend := step @ change) > 0:
            left = np.eye(len(step)) - np.outer(step, change / bend)
            inverse = left @ inverse @ left.T + np.outer(step, step / bend)
        return inverse @ trial.gradient

    return direction


def _limited_memory(first: Trial) -> Callable[[Trial], Point]:
    """Optax's L-BFGS, with each parameter in its own complete-data standard error."""
    (begin, update), units = _optax(), 1 / np.sqrt(first.scale + 1e-12)
    state = begin(first.point)

    def direction(trial: Trial) -> Point:
        nonlocal state
        descent, state = update(-trial.gradient * units, state, trial.point / units)
        return trial.gradient * units**2 if trial is first else -np.asarray(descent) * units

    return direction


def em(objective: Objective, trial: Trial) -> Trial:
    """EM, with each pair of steps extrapolated by SQUAREM (Varadhan and Roland 2008)."""
    coordinates = objective.coordinates
    for _ in range(_MOST_EM_CYCLES):
        first = maximisation(coordinates, trial) - trial.point
        if trial.slack < _SLACK or (middle := objective.search(trial, first)) is None:
            break
        second = maximisation(coordinates, middle) - middle.point
        leap = squarem_leap(trial, middle, second)
        landed = objective.attempt(middle.point + leap, middle.value - 1, middle)
        if landed is not None:
            landed = objective.attempt(maximisation(coordinates, landed), middle.value, landed)
        if landed is None or landed.value < middle.value:
            landed = objective.search(middle, second) or middle
        before, trial = trial.value, landed
        if trial.value - before < _SLACK / 1000:
            break
    return trial


def squarem_leap(start: Trial, middle: Trial, second: Point) -> Point:
    """From the `middle` of two steps of EM."""
    first, weights = middle.point - start.point, np.sqrt(middle.scale)
    bend = second - first
    length = np.linalg.norm(weights * first) / (np.linalg.norm(weights * bend) + 1e-300)
    length = np.clip(length, 1, 1e100)
    return np.clip((2 * length - 1) * first + length**2 * bend, -LONGEST_STEP, LONGEST_STEP)


def maximisation(coordinates: Coordinates, trial: Trial) -> Point:
    """The M step: the best point for the statistics that are expected at the trial's."""
    design, count = coordinates.design, coordinates.entries.linear_count
    score, exposure = coordinates.shared_out(trial.point, trial.numbers, trial.expected)
    counts = np.maximum(score + exposure, 0)
    step = _probability_step(coordinates, trial)
    slopes, information = coordinates.of_outcomes(trial.point, trial.expected)
    step += np.clip(slopes / (information + 1e-12), -1, 1)  # one of Fisher scoring
    is_rate = coordinates.is_rate()
    step[is_rate] = _log_ratio((design.T @ counts)[is_rate], (design.T @ exposure)[is_rate])

    def value(step: Point) -> float:
        change = design @ step
        return counts @ change - exposure @ np.exp(change)

    # With covariates or ratios it is a Poisson regression, of which a few Newton steps are enough.
    for _ in range(_NEWTON_STEPS if count > is_rate.sum() else 0):
        means, newton = exposure * np.exp(design @ step), np.zeros(len(step))
        information = coordinates.information(means)[:count, :count]
        information += np.diag(1e-9 * information.diagonal() + 1e-12)
        newton[:count] = np.linalg.solve(information, (design.T @ (counts - means))[:count])
        newton /= max(1, coordinates.reach(newton) / LONGEST_STEP)
        step = max((step + share * newton for share in (1, 0.3, 0.1, 0)), key=value)
    return trial.point + step


def _probability_step(coordinates: Coordinates, trial: Trial) -> Point:
    entries, uses = coordinates.entries, trial.expected.uses
    chances = np.concatenate([trial.numbers.errors, trial.numbers.initial])
    # Conditioning on first rows can make a count negative. Adding a multiple of the row itself
    # mends that, and moves no fixed point (Gopalakrishnan and others 1991).
    ratios = np.divide(uses, chances, out=np.zeros(len(uses)), where=chances > 0)
    ratios += 2 * entries.row_sums(np.maximum(-ratios, 0)) * (chances > 0)
    reference = entries.row_sums(ratios * (entries.sources[entries.chances] < 0))
    return _log_ratio(coordinates.per_probability(ratios), coordinates.per_probability(reference))


def _log_ratio(top: Point, bottom: Point) -> Point:
    return np.clip(np.log(top + 1e-100) - np.log(bottom + 1e-100), -LONGEST_STEP, LONGEST_STEP)


@functools.cache
def _optax() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    transformation = optax.scale_by_lbfgs(_MEMORY)

    def begin(point: Point) -> Any:
        shapes = jax.eval_shape(transformation.init, point)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    return begin, jax.jit(transformation.update)
