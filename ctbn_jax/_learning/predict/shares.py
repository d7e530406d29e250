"""Shares of subjects over time from their rows, and how far chance alone would move them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from ..likelihood.gaps import Gaps
from .deaths import count_before

Shares = Float[np.ndarray, "time state"]
Times = Float[np.ndarray, " time"]


class Comparison(NamedTuple):
    subjects: Times
    observed: Shares
    expected: Shares
    size: Shares
    """That of a binomial sample whose share would vary as much as the observed one."""

    def band(self, level: float) -> tuple[Shares, Shares]:
        """Where the observed share falls with at least this chance, if the model is right."""
        size, chance = self.size, np.clip(self.expected, 0, 1)
        tails = ((1 - level) / 2, (1 + level) / 2)
        with np.errstate(all="ignore"):
            low, high = (special.bdtrik(tail, size, chance) for tail in tails)
            # The quantile of a count is less than one above that of its continuous form.
            high = np.where((1 - chance) ** size >= tails[1], chance * size, high + 1)
            limits = np.clip([low / size, high / size], 0, 1)
        low, high = np.where(np.isfinite(size) & (chance > 0) & (chance < 1), limits, chance)
        return np.minimum(low, chance), np.maximum(high, chance)


class FollowUp:
    """Times count from each subject's first row."""

    def __init__(self, gaps: Gaps, dead: Bool[np.ndarray, " row"]) -> None:
        self.gaps, starts = gaps, gaps.table.starts
        self.owners = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        self.elapsed = gaps.table.times - gaps.table.times[starts[:-1]][self.owners]
        self.weights = (
            np.ones(len(starts) - 1) if gaps.weights is None else gaps.weights[starts[:-1]]
        )
        was_alive = count_before(gaps, dead) == 0
        self.deaths, self.alive = dead & was_alive, ~dead & was_alive
        says = gaps.complete | gaps.first | dead
        for mask in gaps.table.masks.values():
            says = says | ~mask.all(1)
        for own in gaps.measurements:
            says[gaps.sources >= 0] |= own.present > 0
        self.seen = says & was_alive
        self.ends = np.maximum.reduceat(self.elapsed * self.seen, starts[:-1])
        self.died = np.logical_or.reduceat(self.deaths, starts[:-1])

    def latest(self, flags: Bool[np.ndarray, " row"]) -> Int[np.ndarray, " subject"]:
        """Each subject's last flagged row, or -1."""
        rows = np.where(flags, np.arange(len(flags)), -1)
        return np.maximum.reduceat(rows, self.gaps.table.starts[:-1])

    def last_seen(
        self,
        mask: Bool[np.ndarray, "row state"],
        is_fatal: Bool[np.ndarray, " state"],
        times: Times,
    ) -> Shares:
        """The living who are still followed, by their latest record; and the dead, by cause."""
        counts, is_shown = [], mask.sum(1) == 1
        for time in times:
            rows = self.latest(is_shown & self.alive & (self.elapsed <= time))
            is_there = np.where(self.died, self.ends > time, self.ends >= time) & (rows >= 0)
            dead = np.flatnonzero(is_shown & self.deaths & (self.elapsed <= time))
            living = (self.weights * is_there) @ mask[rows]
            counts.append(np.where(is_fatal, self.weights[self.owners[dead]] @ mask[dead], living))
        return np.array(counts)

    def visits(
        self, usable: Bool[np.ndarray, " row"], times: Times
    ) -> list[Int[np.ndarray, " visit"]]:
        """For each time, each subject's first row in a window that is at most a mean gap wide.

        The nearest row would not do: whether a later one exists depends on the state at this one.
        """
        grid, found = np.union1d(times, 0), []
        apart = np.diff(grid, prepend=-np.inf, append=np.inf)
        mean_gap = self.ends.sum() / np.sum(self.seen & ~self.gaps.first)
        reaches = np.minimum(np.minimum(apart[:-1], apart[1:]), mean_gap) / 2
        for time, reach in zip(times, reaches[np.searchsorted(grid, times)], strict=True):
            is_near = (self.elapsed > time - reach) & (self.elapsed <= time + reach)
            rows = np.flatnonzero(usable & self.alive & (is_near if time else self.gaps.first))
            found.append(rows[np.unique(self.owners[rows], return_index=True)[1]])
        return found

    def incidence(
        self, events: Float[np.ndarray, "row cause"], times: Times
    ) -> tuple[Shares, Times, Times]:
        """Aalen and Johansen's estimate, the number at risk, and the sample's size by Greenwood."""
        rows = np.flatnonzero(events.any(1))
        moments, places = np.unique(self.elapsed[rows], return_inverse=True)
        counts = np.zeros((len(moments), events.shape[1]))
        np.add.at(counts, places, events[rows] * self.weights[self.owners[rows], None])
        order = np.argsort(self.ends)
        later = np.append(np.cumsum(self.weights[order][::-1])[::-1], [0])
        at_risk, followed = (later[np.searchsorted(self.ends[order], t)] for t in (moments, times))
        hazards = counts / at_risk[:, None]
        total = np.minimum(hazards.sum(1), 1)
        survival = np.cumprod(np.append([1], 1 - total))
        shares = np.cumsum([np.zeros(events.shape[1]), *(survival[:-1, None] * hazards)], 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            sizes = (1 / survival[1:] - 1) / np.cumsum(total / (at_risk * (1 - total)))
        sizes = np.fmin.accumulate(np.append(later[0], np.where(total < 1 - 1e-9, sizes, np.nan)))
        passed = np.searchsorted(moments, times, "right")
        # If the last subject dies, the estimate reaches 1, though those who left may live on.
        is_known = (followed > 0) | self.died.all()
        sizes = np.where(passed > 0, sizes[passed], followed)
        return np.where(is_known[:, None], shares[passed], np.nan), followed, sizes


def compared(
    groups: list[tuple[Float[np.ndarray, " subject"], Shares, Shares]],
) -> Comparison:
    """From each time's subjects: their weights, records, and chances of each record."""
    totals = np.array([weights.sum() for weights, _, _ in groups])
    sums = [[w @ seen, w @ chances, w @ (chances * (1 - chances))] for w, seen, chances in groups]
    with np.errstate(divide="ignore", invalid="ignore"):
        observed, expected, spread = np.moveaxis(sums / totals[:, None, None], 1, 0)
        size = totals[:, None] * expected * (1 - expected) / np.where(spread > 1e-12, spread, 0)
    return Comparison(totals, observed, expected, size)
