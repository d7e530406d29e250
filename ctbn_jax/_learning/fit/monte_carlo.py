"""Monte Carlo EM (Wei and Tanner 1990), for networks too large for exact inference.

The estimate is the mean of the last few iterations. The information is the sum over subjects of
the outer products of their scores, each factor from another iteration so that noise cancels.
"""

import collections
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._errors import CTBNError, CTBNWarning, error_context, warn_caller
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
from .optimizers import maximisation
from .solution import Solution, diagnose, require_in_range
from .subject_evidence import subject_evidence
from .watch import Watch

_WINDOW, _MOST_ITERATIONS = 6, 200
_STEP_LEFT, _SLOPE_LEFT = 0.2, 0.05  # in standard errors: observed, and of complete data
_LEAST_SHARE = 1e-3


class _Iteration(NamedTuple):
    trial: Trial
    scores: Float[np.ndarray, "subject parameter"]
    doubts: list[str]


def monte_carlo_em(
    entries: Entries, gaps: Gaps, method: Any, key: PRNGKeyArray | None, watch: Watch
) -> Solution:
    key = as_key(key, "Monte Carlo EM")
    for row in np.flatnonzero(
        gaps.patterns[gaps.opening] != gaps.patterns[gaps.opening[gaps.opening]]
    ):
        raise CTBNError(
            f"{gaps.table.place(row - 1)}: a covariate changes, and Monte Carlo EM needs each "
            "subject's covariates to be constant"
        )
    coordinates = Coordinates(entries, gaps)
    sample = _Sampler(coordinates, gaps, method)
    point, window = coordinates.from_values @ entries.start, collections.deque(maxlen=_WINDOW)
    for iteration in range(_MOST_ITERATIONS):
        window.append(sample(point, jax.random.fold_in(key, iteration)))
        if len(window) == _WINDOW and _assess(list(window))[-1]:
            break
        point = maximisation(coordinates, window[-1].trial)
        watch(coordinates.to_values @ point, None)
    axes, flat, assessed, converged = _assess(list(window))
    if doubts := window[-1].doubts:
        count = "a doubt" if len(doubts) == 1 else f"{len(doubts):,} doubts, such as"
        warn_caller(f"the last iteration's sampling raised {count}: {doubts[0]}")
    to_values = coordinates.to_values
    values = to_values @ np.mean([step.trial.point for step in window], 0)
    require_in_range(entries, values)
    causes = diagnose(coordinates, window[-1].trial, gaps)[0]
    causes = np.where((causes == "flat") & (not assessed), "unassessed", causes)
    spread = CovarianceFactor(
        to_values @ axes, to_values @ flat, np.sqrt(to_values.power(2).sum(1))
    )
    return Solution(values, spread, causes, None, converged)


class _Sampler:
    """The E step."""

    def __init__(self, coordinates: Coordinates, gaps: Gaps, method: Any) -> None:
        self.coordinates, self.gaps, self.method = coordinates, gaps, method
        template = tabled(coordinates.entries.parameters.template)
        self.subjects = np.flatnonzero(np.diff(gaps.table.starts) > 1)
        self.evidence = [subject_evidence(gaps, template, subject) for subject in self.subjects]  # pyright: ignore[reportArgumentType]
        uniform = tuple(np.full(s.shape, 1 / s.shape[-1]) for s in template.initial_stacks)
        plain = annotated(template, None, covariates=(), effects=())  # each gets a subject's rates
        self.networks = (plain, with_fields(plain, initial_stacks=uniform))

    def __call__(self, point: Point, key: PRNGKeyArray) -> _Iteration:
        coordinates, table = self.coordinates, self.gaps.table
        numbers, live = coordinates.numbers(point), len(coordinates.live)
        score, times, scores = np.zeros(coordinates.shape), np.zeros(coordinates.shape), []
        shares = np.broadcast_to(coordinates.shares(point, numbers), (len(score), live))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for number, subject in enumerate(self.subjects):
                pattern = self.gaps.patterns[table.starts[subject]]
                rates = numbers.rates[pattern]
                counts, spent = self._statistics(number, rates, jax.random.fold_in(key, number))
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
        return _Iteration(trial, np.array(scores), doubts)

    def _statistics(self, number: int, rates: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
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
        return np.nan_to_num(flatten(found.count_stacks)), np.nan_to_num(spent)  # NaN if pruned


def _assess(window: list[_Iteration]) -> tuple[Any, Any, bool, bool]:
    """The axes and flat directions, whether there were subjects enough, and whether it settled."""
    units = (np.mean([step.trial.scale for step in window], 0) + 1) ** -0.5
    scores = np.array([step.scores for step in window]) * units
    gradients = scores.sum(1)
    gradient, noise = gradients.mean(0), np.diff(gradients, axis=0).std(0) / len(window) ** 0.5
    settled = bool(np.all(np.abs(gradient) <= _SLOPE_LEFT + noise))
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
            np.abs(axes @ (gradient @ axes)) <= _STEP_LEFT * np.linalg.norm(axes, axis=1) + 1e-12
        )
    )
    return axes * units[:, None], np.linalg.qr(vectors[:, ~firm] * units[:, None])[0], True, settled
