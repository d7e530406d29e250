"""Which jumps a draft allows, and which states stop everything. No row may become impossible."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Bool, Float

from ..likelihood.gaps import Gaps
from .changes import Changes

_ALLOWANCE = 3.0  # crude rates miss the jumps that were undone, so they predict too few
_CHANCE = 0.01


def allowed_jumps(
    gaps: Gaps, variable: int, changes: Changes, all_jumps: bool
) -> Bool[np.ndarray, "from to"]:
    counts = changes.totals(None) * (1 - np.eye(changes.size))
    allowed, is_direct = counts > 0, _is_direct(gaps, changes)
    if not (all_jumps or gaps.complete):
        allowed &= ~_is_two_jumps(changes, counts) | (changes.totals(1.0 * is_direct) > 0)
    _add_needed(allowed, gaps, variable, changes, is_direct)
    return allowed


def _is_direct(gaps: Gaps, changes: Changes) -> Bool[np.ndarray, " pair"]:
    """Where the first state is known to have held until the second."""
    held = gaps.complete if gaps.held is None else gaps.held[changes.closing]
    return held & (changes.closing == changes.opening + 1)


def _is_two_jumps(
    changes: Changes, counts: Float[np.ndarray, "from to"]
) -> Bool[np.ndarray, "from to"]:
    """Where two changes through a third state are each commoner, and would make about that many.

    As they are commoner, they are kept or have such a way round themselves. An absorbing state,
    such as death, may be entered from anywhere.
    """
    time, squares = (changes.totals(changes.durations**power).sum(1) for power in (1, 2))
    rates = counts / np.where(time > 0, time, 1)[:, None]
    expected = squares[:, None] / 2 * (rates @ rates)
    way_round = np.minimum(counts[:, :, None], counts).max(1)
    return (way_round > counts) & (counts <= _ALLOWANCE * (expected + 1)) & counts.any(1)


def _add_needed(
    allowed: Bool[np.ndarray, "from to"],
    gaps: Gaps,
    variable: int,
    changes: Changes,
    is_direct: Bool[np.ndarray, " pair"],
) -> None:
    """Add the jumps that sets of states and rows of entry need, though no count shows them."""
    entries, same = gaps.entries[:, variable], np.eye(changes.size, dtype=bool)
    unsure = (changes.states[changes.opening] < 0) | (changes.states[changes.closing] < 0)
    pairs = np.flatnonzero(unsure | entries[changes.closing])
    reach, possible, last = _reach(allowed), same[0], -1
    for pair in pairs:
        opening, closing = changes.opening[pair], changes.closing[pair]
        before, wanted = (
            possible if opening == last else changes.mask[opening],
            changes.mask[closing],
        )
        while True:
            step = same | allowed if is_direct[pair] else reach
            possible = (before @ step @ allowed if entries[closing] else before @ step) & wanted
            if possible.any() or changes.size == 1:
                break
            needed = np.outer(before, wanted) & ~same
            # A state that is entered again was left in between.
            allowed |= needed if needed.any() else np.not_equal.outer(wanted, wanted)
            reach = _reach(allowed)
        last = closing


def _reach(allowed: Bool[np.ndarray, "from to"]) -> Bool[np.ndarray, "from to"]:
    return np.linalg.matrix_power(allowed | np.eye(len(allowed), dtype=bool), len(allowed))


def terminal_states(
    gaps: Gaps,
    changes: Sequence[Changes],
    allowed: Sequence[Bool[np.ndarray, "from to"]],
    exact: Collection[tuple[int, int]],
) -> list[tuple[int, int]]:
    """The absorbing states after which nothing changes, too often for that to be chance."""
    starts, moved = gaps.table.starts, gaps.entries.sum(1) > 0
    for own in changes:
        moved[own.closing[own.moved]] = True
    lasts, so_far = np.repeat(starts[1:] - 1, np.diff(starts)), np.cumsum(moved)
    is_quiet = so_far[lasts] == so_far
    absorbing = [
        (variable, int(state))
        for variable, own in enumerate(allowed)
        for state in np.flatnonzero(own.any(0) & ~own.any(1))
    ]
    found, ended = [], np.zeros((len(moved), len(changes)), bool)
    for variable, state in sorted(absorbing, key=lambda pair: pair not in exact):
        own = changes[variable]
        rows = np.flatnonzero(own.mask[:, state] & own.shown)
        certain = np.flatnonzero(own.states == state)
        # Once one variable has stopped everything, no other can jump, even on the same row.
        rivals = np.delete(ended[lasts[rows]] | gaps.entries[rows, : len(changes)], variable, 1)
        is_last = (variable, state) in exact and (lasts[certain] == certain).all()
        is_clear = is_quiet[~gaps.first].mean() ** len(np.unique(lasts[certain])) < _CHANCE
        if is_quiet[rows].all() and not rivals.any() and (is_last or is_clear):
            found.append((variable, state))
            ended[lasts[rows], variable] = True
    return sorted(found)
