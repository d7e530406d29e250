"""Stepwise choice of hazard ratios: a quadratic model ranks the moves, and a refit decides each.

For one ratio more, the quadratic model is the score test, and for one less it is Wald's.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int

from ..._errors import NumericalError
from ..fit.coordinates import Point
from ..fit.objective import LONGEST_STEP

Information = Float[np.ndarray, "parameter parameter"]
Link = tuple[int, int]
"""An arc, as the positions of its parent and its child."""
Chosen = frozenset[int]

_MARGIN = 2.0  # a move is refitted even if it is predicted to lose this much
_GAIN, _ROUGH_GAIN, _TIE = 1e-4, 1e-2, 1e-3
_MOST_STEPS, _MOST_CUTS, _MOST_RENEWALS = 100, 10, 2
_RETREATS = (0, 0.1, 0.25, 0.5)
_DIFFERENCE = 1e-5
_RIDGE = 1e-4
_USUAL_SHARE, _LEAST_SHARE = 0.5, 0.01  # of the complete data's information that is observed


class Slope(NamedTuple):
    point: Point
    value: float
    gradient: Point


class Likelihood(Protocol):
    """Of the model with every ratio. One that is left out has a log of 0."""

    start: Slope
    is_complete: bool

    def at(self, point: Point, is_probe: bool = False) -> Slope | None:
        """None where it cannot be computed or, unless it is a probe, is not worth the cost."""

    def information(self, point: Point) -> Information:
        """That of complete data."""
        ...


class Term(NamedTuple):
    """A parent's ratios on one jump of a child, which enter and leave together."""

    arc: Link
    places: tuple[int, ...]
    cost: float


class Selection(NamedTuple):
    chosen: Chosen
    point: Point
    log_likelihood: float
    score: float
    support: dict[Link, float]


class Stepwise:
    def __init__(
        self,
        likelihood: Likelihood,
        terms: Sequence[Term],
        arc_cost: float,
        required: Collection[Link],
        max_parents: int,
    ) -> None:
        self.likelihood, self.terms, self.arc_cost = likelihood, terms, arc_cost
        self.max_parents, self.rejected = max_parents, set[Chosen]()
        self.fixed = self.chosen = frozenset(n for n, t in enumerate(terms) if t.arc in required)
        self.best = likelihood.start
        self._renew(observed=False)

    def run(self) -> Selection:
        """The complete data's information costs nothing, and finds the plain arcs. In a panel it
        overstates what is known, so its tests would miss the others: they take the observed one."""
        self._settle(_ROUGH_GAIN)
        while self._step(0):
            self._renew(observed=False)
        renewals = 0
        while True:
            if (
                renewals := renewals + 1
            ) <= _MOST_RENEWALS:  # after that, BFGS's updates keep it fresh enough
                self._settle(_ROUGH_GAIN)
                self._renew(observed=True)
            self._settle(_GAIN)
            before = self.chosen
            while self._step(_MARGIN):
                pass
            if self.chosen == before and (support := self._support()) is not None:
                score = self.best.value - self._cost(self.chosen)
                return Selection(self.chosen, self.best.point, self.best.value, score, support)

    def _settle(self, tolerance: float) -> None:
        self.best, self.information = self._climb(self.best, self.chosen, -np.inf, tolerance)

    def _step(self, margin: float) -> bool:
        """Take the first move, by its predicted gain, that a refit confirms."""
        cost = self._cost(self.chosen)
        gains = {m: self._predict(m)[0] + cost - self._cost(m) for m in self._moves()}
        for move in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[move] < -margin:
                break
            needed = self.best.value - cost + self._cost(move) + _TIE
            found, information = self._refit(move, needed, _ROUGH_GAIN / (1 + 5 * margin))
            if found.value > needed:
                self.chosen, self.best, self.information = move, found, information
                return True
            if margin:  # a rough refit may have stopped short
                self.rejected.add(move)
        return False

    def _support(self) -> dict[Link, float] | None:
        """How far the score falls without each arc. If it rises, the arc goes: None."""
        support, score = {}, self.best.value - self._cost(self.chosen)
        for arc, own in self._by_arc(self.chosen).items():
            found, _ = self._refit(self.chosen - own, -np.inf, _GAIN)
            support[arc] = score - (found.value - self._cost(self.chosen - own))
            if support[arc] < -_TIE and not own <= self.fixed:
                self.chosen, self.best = self.chosen - own, found
                return None
        return support

    def _moves(self) -> Iterator[Chosen]:
        """Add or remove a term or an arc; or exchange it, within a child or for the reverse arc."""

        def groups(among: Collection[int]) -> list[tuple[Link, Chosen]]:
            singles = [(self.terms[n].arc, frozenset([n])) for n in sorted(among)]
            return [*dict.fromkeys([*singles, *self._by_arc(among).items()])]

        old, new = groups(self.chosen - self.fixed), groups({*range(len(self.terms))} - self.chosen)
        exchanges = (
            self.chosen - out | into
            for (was, out), (arc, into) in itertools.product(old, new)
            if arc[1] == was[1] or arc == was[::-1]
        )
        for move in itertools.chain(
            (self.chosen - out for _, out in old),
            (self.chosen | into for _, into in new),
            exchanges,
        ):
            parents = Counter(child for _, child in self._by_arc(move))
            if move not in self.rejected and max(parents.values(), default=0) <= self.max_parents:
                yield move

    def _by_arc(self, chosen: Collection[int]) -> dict[Link, Chosen]:
        found: dict[Link, Chosen] = {}
        for number in sorted(chosen):
            arc = self.terms[number].arc
            found[arc] = found.get(arc, frozenset()) | {number}
        return found

    def _cost(self, chosen: Chosen) -> float:
        return sum(self.terms[n].cost for n in chosen) + self.arc_cost * len(self._by_arc(chosen))

    def _free(self, chosen: Chosen) -> Int[np.ndarray, " free"]:
        held = [p for n, term in enumerate(self.terms) if n not in chosen for p in term.places]
        return np.delete(np.arange(len(self.best.point)), np.array(held, int))

    def _predict(self, chosen: Chosen) -> tuple[float, Point, Point]:
        """The gain in log-likelihood, the step that zeroes the other ratios, and then the rest."""
        (point, _, gradient), information, free = self.best, self.information, self._free(chosen)
        forced, answer = -point, np.zeros(len(point))
        forced[free] = 0
        pull = gradient - information @ forced
        answer[free] = np.linalg.solve(information[np.ix_(free, free)], pull[free])
        step = forced + answer
        return float(step @ (gradient - information @ step / 2)), forced, answer

    def _refit(self, chosen: Chosen, needed: float, tolerance: float) -> tuple[Slope, Information]:
        _, forced, answer = self._predict(chosen)
        # Far from its centre the quadratic model is no guide.
        point, safe = self.best.point + forced + _shortened(answer, 1.5), self.likelihood.start
        starts = (self.likelihood.at(point + share * (safe.point - point)) for share in _RETREATS)
        start = next(filter(None, starts), safe)
        return self._climb(start, chosen, needed, tolerance)

    def _climb(
        self, here: Slope, chosen: Chosen, needed: float, tolerance: float
    ) -> tuple[Slope, Information]:
        """BFGS, from the information at hand. It gives up once `needed` is out of reach."""
        free, information = self._free(chosen), self.information
        for count in range(_MOST_STEPS):
            if self.likelihood.is_complete:
                information = _ridged(self.likelihood.information(here.point))
            step = np.zeros(len(here.point))
            step[free] = np.linalg.solve(information[np.ix_(free, free)], here.gradient[free])
            gain = step @ here.gradient / 2
            if gain < tolerance or (count and here.value + 10 * gain + 0.25 < needed):
                break
            if (there := self._search(here, _shortened(step, LONGEST_STEP / 2))) is None:
                break
            information, here = _updated(information, here, there), there
        return here, information

    def _search(self, here: Slope, step: Point) -> Slope | None:
        for _ in range(_MOST_CUTS):
            there = self.likelihood.at(here.point + step)
            if there is not None and there.value > here.value + 1e-4 * step @ here.gradient:
                return there
            step = step / 3
        return None

    def _renew(self, observed: bool) -> None:
        (point, _, gradient), likelihood = self.best, self.likelihood
        self.information = complete = _ridged(likelihood.information(point))
        if likelihood.is_complete:
            return
        if not observed:
            self.information = _USUAL_SHARE * complete
            return
        steps = _DIFFERENCE * np.eye(len(point))
        rows = np.array([gradient - self._at(point + s).gradient for s in steps]) / _DIFFERENCE
        # It need not be positive along ratios that are not fitted.
        root = np.linalg.cholesky(complete)
        shares, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, rows + rows.T).T))
        axes = root @ axes
        self.information = axes * np.maximum(shares / 2, _LEAST_SHARE) @ axes.T

    def _at(self, point: Point) -> Slope:
        if (found := self.likelihood.at(point, is_probe=True)) is None:
            raise NumericalError(
                "the likelihood could not be computed during the search; try other starting rates"
            )
        return found


def _ridged(information: Information) -> Information:
    return information + np.diag(_RIDGE + 1e-9 * information.diagonal())


def _shortened(step: Point, longest: float) -> Point:
    return step / max(1, np.abs(step).max(initial=0) / longest)


def _updated(information: Information, here: Slope, there: Slope) -> Information:
    """BFGS's update, with Powell's damping to keep it positive."""
    step, fall = there.point - here.point, here.gradient - there.gradient
    expected = information @ step
    if step @ fall < 0.2 * step @ expected:
        share = 0.8 * step @ expected / (step @ (expected - fall))
        fall = share * fall + (1 - share) * expected
    gained, lost = (np.outer(own, own) / (step @ own) for own in (fall, expected))
    return information + gained - lost
