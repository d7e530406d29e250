"""The expected statistics of panel rows, by forward–backward over `Bridges`, planned on the host.

Covariates only change the numbers in a gap's lane, so they cost next to nothing. What this cannot
vouch for, such as a stiff gap or an impossible row, it leaves to the general pass.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..._ctmc.expm.bridges import MOST_JUMPS, Bridges
from ..._model.flat import initial_cells, rate_cells
from ..._model.state_list import StateList, Support, cells_in, list_states, neighbour_tables
from .packing import Packing, Steps
from .step import Expected, Numbers

_MOST_STATES, _MOST_NUMBERS = 4096, 2**26
_DEEPEST, _BUSY = 48, 512
_AIM, _TOLERANCE, _RAREST = 1e-14, 1e-12, 1e-100  # errors are relative to each gap's likelihood

Vectors = Float[np.ndarray, "state gap"]


def listing_for(
    plan: Packing, steps: Steps, positive: Bool[np.ndarray, " cell"]
) -> StateList | None:
    """The joint states, with the jumps whose rates are positive, if the data suit this pass."""
    if plan.known or plan.confined or plan.derived or plan.measured or plan.size > _MOST_STATES:
        return None
    fresh = np.asarray(steps.fresh).swapaxes(1, 2)
    deepest = np.diff(np.flatnonzero(fresh), append=fresh.size).max()
    if deepest > max(_DEEPEST, fresh.size * plan.size / _BUSY):  # Python would do most of the work
        return None
    if steps.row.size * plan.size * (1 + sum(plan.sizes) - len(plan.sizes)) > _MOST_NUMBERS:
        return None
    if plan.listed:
        return plan.listed.listing
    anywhere = np.ones(initial_cells(plan.structure).count, bool).tobytes()
    support = Support(positive.tobytes(), anywhere, ())
    return list_states(plan.structure, plan.hidden, support, _MOST_STATES)


class _Level(NamedTuple):
    """The gaps at one depth of their chains, with the longest chains first."""

    gaps: Steps
    weight: Float[np.ndarray, " gap"]
    likelihood: Float[np.ndarray, " gap"]
    """As last seen, to say how many terms the series needs."""


class _Jumps(NamedTuple):
    """Those that can close a gap at its row's very time."""

    sources: Int[np.ndarray, " jump"]
    ends: Int[np.ndarray, " jump"]
    cells: Int[np.ndarray, " jump"]
    movers: Int[np.ndarray, " jump"]


class Snapshots:
    def __init__(self, plan: Packing, steps: Steps, listing: StateList) -> None:
        self.plan, self.states, self.levels = plan, listing.states, _levels(steps)
        self.fixed: dict[tuple[int, bool], Vectors] = {}
        moves, sources = np.nonzero(listing.rates >= 0)
        ends, movers = listing.neighbours[moves, sources], listing.movers[moves, sources]
        self.used, cells = np.unique(listing.rates[moves, sources], return_inverse=True)
        movers = np.take(plan.hidden, movers)
        seen = np.isin(movers, plan.movers)
        self.jumps = _Jumps(sources[seen], ends[seen], cells[seen], movers[seen])
        # Where death is always timed, no gap spends any time in it, so it is only an exit.
        carried = np.isin(np.arange(len(self.states)), sources)
        for level in self.levels:
            carried |= self._allowed(level.gaps.opening, True)
            carried |= self._allowed(level.gaps.closing, level.gaps.mover < 0)
        self.carried = np.flatnonzero(carried | bool(plan.structure.misclassified))
        places, size = np.searchsorted(self.carried, [sources, ends]), len(self.carried)
        inner = np.isin(ends, self.carried)
        neighbours, reverse, table, _ = neighbour_tables(
            size, places[0, inner], places[1, inner], cells[inner], 0
        )
        self.bridges = Bridges(neighbours, reverse, table, len(self.levels[0].weight))
        self.exits = _adding(places[0], cells, (size, len(self.used) + 1))
        layout = rate_cells(plan.structure)
        rows = cells_in(layout, plan.hidden, plan.hidden, self.states[self.carried])
        self.to_rows = _adding(
            np.arange(size).repeat(rows.shape[1]), rows.ravel(), (size, layout.count)
        )
        entries = np.flatnonzero(table >= 0)
        self.to_cells = _adding(
            table.flat[entries], size + entries, (len(self.used) + 1, size + table.size)
        )

    def most_jumps(self, numbers: Numbers) -> float:
        """The largest exit rate × gap, as a share of what the series can take."""
        fastest = (self.exits @ self._rates(numbers)).max(0)
        gaps = (level.gaps for level in self.levels)
        return max(np.max(fastest[own.pattern] * own.duration) for own in gaps) / MOST_JUMPS

    def expect(self, numbers: Numbers) -> Expected | None:
        for _ in range(3):  # a row that proves rarer than it was needs more terms
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                expected, is_accurate = self._forward_backward(numbers)
            if is_accurate:
                return expected
        for level in self.levels:
            level.likelihood[:] = 1e-4
        return None

    def _forward_backward(self, numbers: Numbers) -> tuple[Expected, bool]:
        rates, uses = self._rates(numbers), np.zeros(len(numbers.errors) + len(numbers.initial))
        closing = [self._emissions(numbers, depth, True) for depth in range(len(self.levels))]
        first, starts = self.levels[0], [self._start(numbers)]
        chance = starts[0].sum(0)
        starts[0] = starts[0] / chance
        for level, weights, following in zip(self.levels, closing, self.levels[1:], strict=False):
            going_on = len(following.weight)
            level = jax.tree.map(lambda x, count=going_on: x[..., :count], level)
            own = rates.take(level.gaps.pattern, 1)
            ahead = self._across(level, own, starts[-1][:, :going_on])[0]
            ahead = self._jumped(level, own, ahead) * weights[:, :going_on]
            starts.append(ahead / ahead.sum(0))

        total, is_accurate, later = 0.0, True, np.ones((len(self.states), 0))
        gradient, times = np.zeros(rates.shape[::-1]), np.zeros((rates.shape[1], len(self.carried)))
        for level, start, weights in reversed([*zip(self.levels, starts, closing, strict=True)]):
            own, after = rates.take(level.gaps.pattern, 1), weights.copy()
            after[:, : later.shape[1]] *= later
            before = self._jumped(level, own, after, backward=True)
            scale = before[self.carried].max(0)
            ahead, later, by_entry, error = self._across(level, own, start, before / scale)
            likelihood = np.einsum("sg,sg->g", start, later)
            is_accurate &= bool(np.all((error <= _TOLERANCE * likelihood) & (likelihood > _RAREST)))
            level.likelihood[:] = np.fmax(likelihood, _RAREST)
            total += level.weight @ np.log(scale)
            share, after = level.weight / likelihood, after / scale
            by_cell = self.to_cells @ by_entry
            self._add_timed_jumps(level, by_cell, ahead, after)
            by_pattern = sparse.csr_array(
                (share, (level.gaps.pattern, np.arange(len(share)))), (len(times), len(share))
            )
            gradient += by_pattern @ by_cell.T
            times += by_pattern @ by_entry[: len(self.carried)].T
            if self.plan.structure.misclassified:
                posterior = self._jumped(level, own, ahead) * after * share
                self._add_readings(uses, numbers, level.gaps, True, posterior)

        counted = first.gaps.prior & self.plan.counts_first
        total += first.weight @ np.log(first.likelihood * np.where(counted, chance, 1))
        if self.plan.prior:
            posterior = starts[0] * (later / first.likelihood - ~counted) * first.weight
            self._add_readings(uses, numbers, first.gaps, False, posterior)
            cells = len(numbers.errors) + self._initial_cells()
            np.add.at(uses, cells, (posterior @ first.gaps.prior)[:, None])
        score = np.zeros(numbers.rates.shape)
        score[:, self.used] = ((gradient - times @ self.exits) * rates.T)[:, :-1]
        spent = (times @ self.to_rows)[:, rate_cells(self.plan.structure).sources]
        return Expected(float(total), score, spent, uses), is_accurate

    def _rates(self, numbers: Numbers) -> Float[np.ndarray, "cell pattern"]:
        return np.pad(np.asarray(numbers.rates).T[self.used], ((0, 1), (0, 0)))

    def _across(
        self, level: _Level, rates: np.ndarray, start: Vectors, end: Vectors | None = None
    ) -> tuple[Vectors, Vectors, np.ndarray, np.ndarray]:
        found = self.bridges.across(
            *(rates, self.exits @ rates, level.gaps.duration, _AIM * level.likelihood),
            *(start[self.carried], None if end is None else end[self.carried]),
        )
        forward, backward = np.zeros_like(start), np.zeros_like(start)
        forward[self.carried], backward[self.carried] = found[:2]
        return forward, backward, found.gradient, found.error

    def _timed(
        self, level: _Level
    ) -> tuple[Int[np.ndarray, " some"], Bool[np.ndarray, "jump some"]]:
        """The gaps that a jump closes, and which jumps may do so."""
        timed = np.flatnonzero(level.gaps.mover >= 0)
        return timed, self.jumps.movers[:, None] == level.gaps.mover[timed]

    def _jumped(
        self, level: _Level, rates: np.ndarray, vectors: Vectors, backward: bool = False
    ) -> Vectors:
        (timed, possible), (sources, ends, cells, _) = self._timed(level), self.jumps
        sources, ends = (ends, sources) if backward else (sources, ends)
        flows = vectors[:, timed][sources] * rates[:, timed][cells] * possible
        moved = np.zeros((len(vectors), len(timed)))
        np.add.at(moved, ends, flows)
        vectors = vectors.copy()
        vectors[:, timed] = moved
        return vectors

    def _add_timed_jumps(
        self, level: _Level, gradient: np.ndarray, before: Vectors, after: Vectors
    ) -> None:
        (timed, possible), (sources, ends, cells, _) = self._timed(level), self.jumps
        own = gradient[:, timed]
        np.add.at(own, cells, before[:, timed][sources] * after[:, timed][ends] * possible)
        gradient[:, timed] = own

    def _allowed(self, masks: tuple[np.ndarray, ...], gaps: object) -> Bool[np.ndarray, " state"]:
        """The states that some of these rows allow."""
        allowed = np.all([mask[own] for mask, own in zip(masks, self.states.T, strict=True)], 0)
        return (allowed & gaps).any(1)

    def _initial_cells(self) -> Int[np.ndarray, "state variable"]:
        hidden = self.plan.hidden
        return cells_in(initial_cells(self.plan.structure), hidden, hidden, self.states)

    def _start(self, numbers: Numbers) -> Vectors:
        weights = self._emissions(numbers, 0, False)
        if not self.plan.prior:
            return weights
        initial = np.asarray(numbers.initial)[self._initial_cells()].prod(1, keepdims=True)
        return weights * np.where(self.levels[0].gaps.prior, initial, 1)

    def _readings(self, numbers: Numbers, gaps: Steps, closing: bool) -> list[tuple]:
        """Each variable's mask, its probability in each state, and where it may be misread."""
        layout, found = self.plan.structure.misclassification_layout, []
        for variable, mask in zip(
            self.plan.hidden, gaps.closing if closing else gaps.opening, strict=True
        ):
            if variable not in layout.places:
                found.append((mask, mask, None))
                continue
            is_true = mask.all(0) | (closing & (gaps.mover == variable))
            is_true |= False if gaps.true is None else gaps.true[int(closing)]
            read = np.asarray(numbers.errors)[layout.numbers(variable)] @ mask
            found.append((mask, np.where(is_true, mask, read), ~is_true))
        return found

    def _emissions(self, numbers: Numbers, depth: int, closing: bool) -> Vectors:
        if self.plan.structure.misclassified or (depth, closing) not in self.fixed:
            readings = self._readings(numbers, self.levels[depth].gaps, closing)
            each = [
                chances[own] for (_, chances, _), own in zip(readings, self.states.T, strict=True)
            ]
            self.fixed[depth, closing] = np.prod(each, 0, float)
        return self.fixed[depth, closing]

    def _add_readings(
        self, uses: np.ndarray, numbers: Numbers, gaps: Steps, closing: bool, posterior: Vectors
    ) -> None:
        """The expected number of times that each state was read as each."""
        readings = self._readings(numbers, gaps, closing)
        for variable, own, (mask, chances, misread) in zip(
            self.plan.hidden, self.states.T, readings, strict=True
        ):
            if misread is not None:
                cells = self.plan.structure.misclassification_layout.numbers(variable)
                marginal = (own == np.arange(len(mask))[:, None]) @ posterior
                odds = np.where(misread & (chances > 0), marginal / chances, 0)
                uses[cells] += odds @ mask.T * np.asarray(numbers.errors)[cells]


def _levels(steps: Steps) -> list[_Level]:
    steps = jax.device_get(steps)
    real = steps.row.swapaxes(1, 2) >= 0  # lane by lane, so that a chain's gaps are together
    gaps = jax.tree.map(lambda x: np.moveaxis(np.moveaxis(x, -1, 1)[real], 0, -1), steps)
    starts = np.flatnonzero(gaps.fresh)
    lengths = np.diff(starts, append=len(gaps.row))
    order, levels = np.argsort(-lengths, kind="stable"), []
    for depth in range(lengths.max()):
        chosen = starts[order[: np.count_nonzero(lengths > depth)]] + depth
        own = jax.tree.map(lambda x, chosen=chosen: x.take(chosen, -1), gaps)
        weight = np.ones(len(chosen)) if own.weight is None else own.weight
        levels.append(_Level(own, weight, np.full(len(chosen), 1e-4)))
    return levels


def _adding(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
