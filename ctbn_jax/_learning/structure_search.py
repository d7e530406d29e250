"""Choosing one variable's parents. Cycles are allowed, so no choice constrains another."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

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
    room = max_parents - len(required)
    best, highest = (), score(required)

    def improve(options: Iterator[Parents]) -> bool:
        nonlocal best, highest
        before = best
        for option in options:
            if (value := score(required + option)) > highest + _TIE * (1 + abs(highest)):
                best, highest = option, value
        return best != before

    for size in range(1, min(exhaustive, room, len(candidates)) + 1):
        improve(itertools.combinations(candidates, size))
    while improve(near for near in _neighbours(best, candidates) if exhaustive < len(near) <= room):
        pass
    return tuple(sorted(required + best))


def _neighbours(chosen: Parents, candidates: Sequence[int]) -> Iterator[Parents]:
    """The sets with one parent removed, exchanged or added."""
    fewer = [chosen[:at] + chosen[at + 1 :] for at in range(len(chosen))]
    yield from fewer
    for kept in (*fewer, chosen):
        yield from ((*kept, new) for new in candidates if new not in chosen)
