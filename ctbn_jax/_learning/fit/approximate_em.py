"""EM on any method's expected statistics, for networks too large for exact inference.

With a method that samples it is Monte Carlo EM (Wei and Tanner 1990), and the estimate is the mean
of the last few iterations. With one that does not, such as mean field, pairs of steps are
extrapolated. The information is the sum over subjects of the outer products of their scores, each
factor from another iteration so that noise cancels.
"""

import collections
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._errors import CTBNError, CTBNWarning, error_context, warn_caller
from ..._inference.method import AbstractMethod, method_name
from ..._inference.queries.expected import expected_statistics
from ..._jax.arrays import as_key
from ..._model.flat import with_flat_rates
from ..._model.network import annotated, tabled, with_fields
from ..._model.stacked import flatten
from ..likelihood.expectation import Expected
from ..likelihood.gaps import Gaps
from .coordinates import Coordinates, Entries, Point
from .information import CovarianceFactor
from .objective import Trial
from .optimizers import maximisation, squarem_leap
from .solution import Solution, diagnose, require_in_range
from .subject_evidence import subject_evidence
from .watch import Watch

_WINDOW, _MOST_ITERATIONS = 6, 200
_STEP_LEFT, _SLOPE_LEFT = 0.2, 0.05  # in standard errors: observed, and of complete data
_SHARE_WITHOUT_NOISE = 0.05  # of those
_LEAST_SHARE = 1e-3


class _Iteration(NamedTuple):
    trial: Trial
    scores: Float[np.ndarray, "subject parameter"]
    doubts: list[str]
    converged: bool


def approximate_em(
    entries: Entries, gaps: Gaps, method: AbstractMethod, key: PRNGKeyArray | None, watch: Watch
) -> Solution:
    key = None if key is None else as_key(key, "Monte Carlo EM")
    for row in np.flatnonzero(
        gaps.patterns[gaps.opening] != gaps.patterns[gaps.opening[gaps.opening]]
    ):
        raise CTBNError(
            f"{gaps.table.place(row - 1)}: a covariate changes, and approximate EM needs each "
            "subject's covariates to be constant"
        )
    coordinates = Coordinates(entries, gaps)
    expect = _Expectation(coordinates, gaps, method)
    first = expect(coordinates.from_values @ entries.start, key, 0)
    if key is not None and (expect(first.trial.point, key, 1).scores != first.scores).any():
        window, share = _monte_carlo(expect, first, key, watch), 1
    else:
        window, share = [_extrapolated(expect, first, key, watch)] * 4, _SHARE_WITHOUT_NOISE
        warn_caller(
            f"the intervals leave out any bias of {method_name(method)}; to gauge it, fit data "
            "simulated from the result"
        )
    axes, flat, assessed, converged = _assess(window, share)
    converged &= window[-1].converged
    if doubts := window[-1].doubts:
        count = "a doubt" if len(doubts) == 1 else f"{len(doubts):,} doubts, such as"
        warn_caller(f"the last iteration raised {count}: {doubts[0]}")
    to_values = coordinates.to_values
    values = to_values @ np.mean([step.trial.point for step in window], 0)
    require_in_range(entries, values)
    causes = diagnose(coordinates, window[-1].trial, gaps)[0]
    causes = np.where((causes == "flat") & (not assessed), "unassessed", causes)
    spread = CovarianceFactor(
        to_values @ axes, to_values @ flat, np.sqrt(to_values.power(2).sum(1))
    )
    return Solution(values, spread, causes, None, converged)


class _Expectation:
    """The E step."""

    def __init__(self, coordinates: Coordinates, gaps: Gaps, method: AbstractMethod) -> None:
        self.coordinates, self.gaps, self.method = coordinates, gaps, method
        template = tabled(coordinates.entries.parameters.template)
        self.subjects = np.flatnonzero(np.diff(gaps.table.starts) > 1)
        self.evidence = [subject_evidence(gaps, template, subject) for subject in self.subjects]  # pyright: ignore[reportArgumentType]
        uniform = tuple(np.full(s.shape, 1 / s.shape[-1]) for s in template.initial_stacks)
        plain = annotated(template, None, covariates=(), effects=())  # each gets a subject's rates
        self.networks = (plain, with_fields(plain, initial_stacks=uniform))

    def __call__(self, point: Point, key: PRNGKeyArray | None, iteration: int) -> _Iteration:
        key, converged = _folded(key, iteration), True
        coordinates, table = self.coordinates, self.gaps.table
        numbers, live = coordinates.numbers(point), len(coordinates.live)
        score, times, scores = np.zeros(coordinates.shape), np.zeros(coordinates.shape), []
        shares = np.broadcast_to(coordinates.shares(point, numbers), (len(score), live))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for number, subject in enumerate(self.subjects):
                pattern = self.gaps.patterns[table.starts[subject]]
                rates = numbers.rates[pattern]
                counts, spent, settled = self._statistics(number, rates, _folded(key, number))
                converged &= settled
                own = counts - rates * spent
                score[pattern] += own
                times[pattern] += spent
                own = own[coordinates.live] * shares[pattern]
                scores.append(own @ coordinates.design[pattern * live :][:live])
        expected = Expected(np.nan, score, times, np.zeros(len(coordinates.entries.rows)))
        trial = Trial(
            point, np.nan, *coordinates.gradient(point, numbers, expected), numbers, expected
        )
        doubts = [str(w.message) for w in caught if issubclass(w.category, CTBNWarning)]
        return _Iteration(trial, np.array(scores), doubts, converged)

    def _statistics(
        self, number: int, rates: Any, key: PRNGKeyArray | None
    ) -> tuple[Any, Any, bool]:
        gaps, evidence = self.gaps, self.evidence[number]
        first, end = gaps.table.starts[self.subjects[number] :][:2]
        # A first row that shows every variable leaves no part to the initial distribution.
        net = self.networks[bool(gaps.certain[first].all())]
        net = with_flat_rates(net, rates)
        horizon = gaps.table.times[end - 1] - gaps.table.times[first]
        asked = [variable.name for variable in evidence.observed]
        with error_context(f"{gaps.table.place(first)}, counting time from there"):
            found = expected_statistics(
                jax.device_put(net), horizon, evidence, variables=asked, method=self.method, key=key
            )
        found = jax.device_get(found)
        pairs = zip(found.time_stacks, found.count_stacks, strict=True)
        spent = flatten([np.broadcast_to(time[..., None], count.shape) for time, count in pairs])
        counts, spent = map(np.nan_to_num, (flatten(found.count_stacks), spent))  # NaN if pruned
        return counts, spent, found.converged is None or bool(found.converged)


def _folded(key: PRNGKeyArray | None, number: int) -> PRNGKeyArray | None:
    return None if key is None else jax.random.fold_in(key, number)


def _monte_carlo(
    expect: _Expectation, first: _Iteration, key: PRNGKeyArray, watch: Watch
) -> list[_Iteration]:
    window = collections.deque([first], maxlen=_WINDOW)
    for iteration in range(1, _MOST_ITERATIONS):
        point = maximisation(expect.coordinates, window[-1].trial)
        watch(expect.coordinates.to_values @ point, None)
        window.append(expect(point, key, iteration))
        if len(window) == _WINDOW and _assess(list(window))[-1]:
            break
    return list(window)


def _extrapolated(
    expect: _Expectation, found: _Iteration, key: PRNGKeyArray | None, watch: Watch
) -> _Iteration:
    """SQUAREM. With no log-likelihood to judge it by, a leap is short, and must not leave the
    gradient much steeper."""
    coordinates = expect.coordinates

    def step(origin: _Iteration) -> _Iteration:
        return expect(maximisation(coordinates, origin.trial), key, 0)

    for _ in range(_MOST_ITERATIONS):
        if _assess([found] * 4, _SHARE_WITHOUT_NOISE)[-1]:
            break
        middle = step(found)
        second = maximisation(coordinates, middle.trial) - middle.trial.point
        leap = squarem_leap(found.trial, middle.trial, second)
        leap /= max(1, coordinates.reach(leap))
        landed = step(expect(middle.trial.point + leap, key, 0))
        found = landed if landed.trial.slack < 4 * found.trial.slack else step(middle)
        watch(coordinates.to_values @ found.trial.point, None)
    return found


def _assess(window: list[_Iteration], share: float = 1) -> tuple[Any, Any, bool, bool]:
    """The axes and flat directions, whether there were subjects enough, and whether it settled."""
    units = (np.mean([step.trial.scale for step in window], 0) + 1) ** -0.5
    scores = np.array([step.scores for step in window]) * units
    gradients = scores.sum(1)
    gradient, noise = gradients.mean(0), np.diff(gradients, axis=0).std(0) / len(window) ** 0.5
    settled = bool(np.all(np.abs(gradient) <= share * _SLOPE_LEFT + noise))
    if scores.shape[1] <= 2 * len(units):
        return np.zeros((len(units), 0)), np.eye(len(units)), False, settled

    def information(scores: np.ndarray) -> np.ndarray:
        total, each = scores.sum(0), scores.reshape(-1, len(units))
        return (total.T @ total - each.T @ each) / (len(scores) * (len(scores) - 1))

    sizes, vectors = np.linalg.eigh(information(scores))
    difference = information(scores[::2]) - information(scores[1::2])
    firm = sizes > np.maximum(np.linalg.norm(difference @ vectors, axis=0), _LEAST_SHARE)
    axes = vectors[:, firm] / np.sqrt(sizes[firm])
    settled &= bool(
        np.all(
            np.abs(axes @ (gradient @ axes))
            <= share * _STEP_LEFT * np.linalg.norm(axes, axis=1) + 1e-12
        )
    )
    return axes * units[:, None], np.linalg.qr(vectors[:, ~firm] * units[:, None])[0], True, settled
