"""How well a set of parents explains one variable's jumps (Nodelman, Shelton and Koller, 2003)."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln

from ..._data.complete import KnownGaps, Stays

SCORES = ("bayesian", "bic")


class Visits:
    """The gaps gathered by joint state. A score then costs the states seen, not the rows."""

    def __init__(self, gaps: KnownGaps) -> None:
        keys, bound = np.zeros(len(gaps.rows), np.int64), 1
        for states, size in zip(gaps.before, gaps.sizes, strict=True):
            if bound * size >= 2**62:
                distinct, keys = np.unique(keys, return_inverse=True)
                bound = len(distinct)
            keys, bound = keys * size + states, bound * size
        _, examples, self.of_gap = np.unique(keys, return_index=True, return_inverse=True)
        self.states: Int[np.ndarray, "variable visit"] = gaps.before.take(examples, axis=1)
        self.time: Float[np.ndarray, " visit"] = np.bincount(self.of_gap, gaps.durations)
        self.jumps = int(np.count_nonzero(gaps.before != gaps.after))
        self.gaps = gaps


class FamilyScore:
    """The score of one variable, as a function of its parents. The network's is the sum of these.

    With N jumps of one kind in a time T at risk, under one setting of the parents:

    - BIC adds N log(N / T) - N, less half the log of the number of all jumps in the data.
    - The Bayesian score adds the log marginal likelihood under a Gamma(a, a / q) prior, where q is
      that jump's rate with no parents, and each arc has prior odds of 1 to the number of variables.

    Jumps that are never seen play no part. No difference between scores depends on the time unit.
    """

    def __init__(self, visits: Visits, variable: int, kind: str, prior_count: float) -> None:
        gaps, size = visits.gaps, visits.gaps.sizes[variable]
        self.visits, self.kind, self.prior_count = visits, kind, prior_count
        self.own = visits.states[variable].astype(np.int64)
        jumps = gaps.jumps(variable)
        keys = visits.of_gap[jumps] * size + gaps.after[variable][jumps]
        keys, repeats = np.unique(keys, return_counts=True)
        pairs, kinds = np.unique(self.own[keys // size] * size + keys % size, return_inverse=True)
        self.stays = Stays(visits.time, keys // size, kinds, repeats, size, len(pairs))
        self.sources = pairs // size
        time, counts = self.stays.totals(self.own, 1)
        self.prior_time = prior_count * time[self.sources] / counts
        self._prefix: tuple[tuple[int, ...], np.ndarray] = ((), self.own)

    def __call__(self, parents: Sequence[int]) -> float:
        settings = math.prod(self.visits.gaps.sizes[parent] for parent in parents)
        time, counts = self.stays.totals(self._cells(tuple(parents)), settings)
        time = time[self.sources]
        if self.kind == "bic":
            seen = (counts > 0) & (time > 0)
            fit = counts[seen] @ (np.log(counts[seen] / time[seen]) - 1)
            return float(fit - counts.size * math.log(max(self.visits.jumps, 2)) / 2)
        shape, scale = self.prior_count, self.prior_time
        terms = gammaln(shape + counts) - gammaln(shape)
        terms -= shape * np.log1p(time / scale) + counts * np.log(scale + time)
        return float(terms.sum() - len(parents) * math.log(len(self.visits.states)))

    def _cells(self, parents: tuple[int, ...]) -> Int[np.ndarray, " visit"]:
        """Each visit's place in [state, *parents]. A search mostly changes only the last parent."""

        def extended(cells: np.ndarray, more: Sequence[int]) -> np.ndarray:
            for parent in more:
                cells = cells * self.visits.gaps.sizes[parent] + self.visits.states[parent]
            return cells

        if self._prefix[0] != parents[:-1]:
            self._prefix = parents[:-1], extended(self.own, parents[:-1])
        return extended(self._prefix[1], parents[-1:])


Parents = tuple[int, ...]

_TIE = 1e-12  # relative; of two scores this close, the earlier and smaller set is kept


def count_sets(candidates: int, largest: int) -> int:
    return sum(math.comb(candidates, size) for size in range(min(largest, candidates) + 1))


def best_parents(
    score: Callable[[Parents], float],
    required: Parents,
    candidates: Sequence[int],
    exhaustive: int,
    max_parents: int,
) -> Parents:
    """Try each set of up to `exhaustive` candidates, and then climb from the best of them."""
    capacity = max_parents - len(required)
    best, highest = (), score(required)

    def improve(options: Iterator[Parents]) -> bool:
        nonlocal best, highest
        before = best
        for option in options:
            if (value := score(required + option)) > highest + _TIE * (1 + abs(highest)):
                best, highest = option, value
        return best != before

    for size in range(1, min(exhaustive, capacity, len(candidates)) + 1):
        improve(itertools.combinations(candidates, size))
    while improve(
        near for near in _neighbours(best, candidates) if exhaustive < len(near) <= capacity
    ):
        pass
    return tuple(sorted(required + best))


def _neighbours(chosen: Parents, candidates: Sequence[int]) -> Iterator[Parents]:
    """The sets with one parent removed, exchanged or added."""
    fewer = [chosen[:at] + chosen[at + 1 :] for at in range(len(chosen))]
    yield from fewer
    for kept in (*fewer, chosen):
        yield from ((*kept, new) for new in candidates if new not in chosen)
