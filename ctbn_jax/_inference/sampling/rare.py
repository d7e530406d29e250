"""Rare explanations of the evidence: proposing them, and noticing when some may have been missed.

A proposal cannot steer what its clusters cut off. A second filter runs on a *raised* model, where
about one rare event happens on each path (failure biasing), and the two are joined by the balance
heuristic (Veach and Guibas 1995). That is unbiased, and no weight more than doubles.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import divide, lookup
from ..._model.circuit import Reading, RuleNumbers
from ..._model.flat import Cells, initial_cells
from .problem import Addresses, Problem, Scope, Segments, allowed_rows
from .records import Move
from .short_axis import take, total

RARE = 0.02
"""An event is rare if its chance, or its rate × the time that it has, is below this."""

_FEWEST_VISITS = 10  # in effective samples
_SLACK = 100  # the raised model finds a cause that leads to the evidence once in this many times
_OFTEN = 0.01


class Marks(NamedTuple):
    """What a particle remembers of its path."""

    log_odds: Float[Array, "*particle"]
    """Its density in the raised model over that in the true one."""
    events: Float[Array, "*particle"]
    """The number of rare events."""
    due: Float[Array, "*particle"]
    """The number that their rates would give."""
    visited: Int[Array, "*particle variable"]
    """A bit for each state, modulo 32."""


class Findings(NamedTuple):
    """Posterior means of the marks."""

    events: Float[Array, "*group"]
    due: Float[Array, "*group"]
    visits: Float[Array, "*group variable state"]
    log_ceilings: Float[Array, "*group variable state"]
    """About the most that the paths through a state can add to the evidence's probability."""

    def pooled(self, log_evidence: Float[Array, " group"]) -> "Findings":
        weights = jax.nn.softmax(log_evidence)
        events, due, visits = (jnp.average(part, 0, weights) for part in self[:-1])
        return Findings(events, due, visits, self.log_ceilings.max(0))

    @property
    def surprising(self) -> Bool[Array, ""]:
        """Whether the evidence calls for more rare events than chance would give."""
        return self.events - self.due > 0.25 + 2 * jnp.sqrt(self.due)

    def overlooked(self, log_evidence: Array, effective: Array) -> Int[Array, ""]:
        """The place of a state that could explain the evidence and was hardly sampled, or -1."""
        capacity = self.log_ceilings - log_evidence - jnp.log(_SLACK / effective)
        capacity = jnp.where(
            self.surprising & (self.visits * effective < _FEWEST_VISITS), capacity, 0
        )
        return jnp.where(capacity.max() > 0, capacity.argmax(), -1).astype(jnp.int32)


class Raised:
    """The raised model's tables follow the true ones, as more phases. It holds up to `span`."""

    def __init__(
        self, problem: Problem, scope: Scope, chosen: Bool[np.ndarray, " variable"], span: Array
    ) -> None:
        self.true, self.scope, self.chosen, self.span = problem, scope, chosen, span
        self.phases = len(problem.rates)
        owners = _owners(scope, scope.cells, chosen)
        tables, self.rules = problem.rates, None
        if (circuit := scope.circuit) and problem.rules:  # a rule is one more cell, at its slowest
            ratios = jnp.where(problem.rules.ratios > 0, jnp.minimum(problem.rules.ratios, 1), 1)
            slowest = problem.rules.rates.at[:, circuit.ratio_rules].mul(ratios)
            tables = jnp.hstack([tables, slowest[..., None] * (np.arange(scope.width) == 0)])
            movers = np.where(chosen[circuit.movers], np.take(scope.kept, circuit.movers), -1)
            owners = np.append(owners, movers)
        floors = divide(_floors((tables * span).swapaxes(0, 1), owners).swapaxes(0, 1), span)
        rates = jnp.maximum(problem.rates, floors[:, : scope.cells.count])
        if problem.rules:
            floors = floors[:, scope.cells.count :, 0]
            own, ratios = (jnp.tile(x, (2, 1)) for x in (problem.rules.rates, problem.rules.ratios))
            self.rules = RuleNumbers(own, ratios, jnp.concatenate([0 * floors, floors]))
        self.rates = jnp.concatenate([problem.rates, rates])
        self.gaps = (self.rates - jnp.tile(problem.rates, (2, 1, 1))).sum(-1)
        owners = _owners(scope, initial_cells(scope.structure), chosen)
        self.initial = jnp.maximum(problem.initial, _floors(problem.initial, owners) / 2)
        # What an observed variable with no parents did has no other explanation.
        self.counted = np.array([len(scope.family(place)) > 1 for place in range(len(chosen))])
        self.counted |= ~np.isin(np.arange(len(chosen)), scope.observed)

    def problem(self, raised: Bool[Array, ""]) -> Problem:
        segments = self.true.segments
        phases = jnp.where(raised, self._phase(segments), segments.phase)
        return self.true._replace(
            rates=self.rates,
            rules=self.rules,
            exit_rates=self.rates.sum(-1),
            initial=jnp.where(raised, self.initial, self.true.initial),
            segments=segments._replace(phase=phases),
        )

    def start(self, state: Int[Array, " variable"]) -> Marks:
        cells = self.scope.initial.locate(state)
        true, raised = (lookup(table, cells) for table in (self.true.initial, self.initial))
        rare = jnp.sum((true < RARE) & self.counted, dtype=true.dtype)
        return Marks(_log_ratio(raised, true).sum(), rare, jnp.zeros(()), _bit(state))

    def note(self, marks: Marks, move: Move, segment: Segments, wait: Array) -> Marks:
        """`wait` is the time from the segment's end to the next observation."""
        phase, time = self._phase(segment), segment.time + wait
        both = self.true._replace(rates=self.rates, rules=self.rules)
        rates = both.rates_at(self.scope, segment.phase % self.phases, move.state)
        rare = jnp.where((rates * time < RARE) & self.counted[:, None], rates, 0)
        true = take(take(rates, move.mover), move.target)
        if self.rules is None:
            raised = self.rates[phase, take(move.cells, move.mover), move.target]
            gap = total(lookup(self.gaps[phase], move.cells))
        else:
            others = both.rates_at(self.scope, phase, move.state)
            raised, gap = others[move.mover, move.target], jnp.sum(others - rates)
        gain = jnp.where(move.jumped, _log_ratio(raised, true), 0)
        changes = move.jumped & (jnp.arange(len(rates)) == move.mover)
        return Marks(
            marks.log_odds + gain - move.elapsed * gap,
            marks.events + (move.jumped & (take(take(rare, move.mover), move.target) > 0)),
            marks.due + move.elapsed * total(total(rare, -1)),
            marks.visited | jnp.where(changes, _bit(move.target), 0),
        )

    def enter(self, marks: Marks, state: Int[Array, "particle variable"]) -> Marks:
        return marks._replace(visited=marks.visited | _bit(state))

    def read(self, marks: Marks, segment: Segments, state: Int[Array, " particle"]) -> Marks:
        """A reading that had to be badly wrong is a rare event too."""
        least = segment.after.max() * RARE / len(self.true.segments.time)
        return marks._replace(events=marks.events + (segment.after[state] < least))

    def findings(self, marks: Marks, log_weights: Float[Array, "group particle"]) -> Findings:
        """The first half of each group is from the true model."""
        weights = jnp.nan_to_num(jax.nn.softmax(log_weights))
        visited = (marks.visited[..., None] & _bit(jnp.arange(self.scope.width))) != 0
        common = visited[:, : weights.shape[1] // 2].mean((0, 1), weights.dtype) > _OFTEN
        visits = jnp.sum(weights[..., None, None] * visited, 1)
        ceilings = jnp.where(common | ~self.chosen[:, None], -jnp.inf, self._log_ceilings())
        events, due = (jnp.sum(weights * count, 1) for count in (marks.events, marks.due))
        return Findings(events, due, visits, jnp.broadcast_to(ceilings, visits.shape))

    def _phase(self, segment: Segments) -> Int[Array, "..."]:
        return segment.phase % self.phases + self.phases * (segment.time <= self.span).astype(
            jnp.int32
        )

    def _log_ceilings(self) -> Float[Array, "variable state"]:
        """The chance of a state's likeliest route, times the most that the evidence can weigh."""
        scope, segments, rates = self.scope, self.true.segments, self.true.rates.max(0)
        count, states = len(scope.kept), np.arange(scope.width)
        if (circuit := scope.circuit) and self.true.rules:  # as if every condition could be met
            most = circuit.guess(jnp.full(count, -1))
            most = Reading(most.multiples * scope.width, jnp.ones_like(most.ratios), most.moving)
            numbers = RuleNumbers(
                self.true.rules.rates.max(0), self.true.rules.ratios.max(0, initial=1)
            )
            more = circuit.by_jump(circuit.rule_rates(numbers, most), count, scope.width)
            rates = rates + more[np.searchsorted(scope.kept, scope.cells.owners) % count]
        cells, owners, needs = _families(scope, scope.initial)
        places = owners * scope.width + needs[:, 0] % scope.width
        start = jax.ops.segment_max(jnp.log(self.true.initial[cells]), places, count * scope.width)
        if segments.forced is not None:
            start = jnp.where((segments.forced[..., None] == states).any(0).ravel(), 0, start)
        cells, owners, needs = _families(scope, scope.rates)
        steps = jnp.minimum(jnp.log(rates[cells] * self.span), 0)
        lasting = (segments.duration > 0) & (segments.time <= self.span)
        allowed = jnp.any(segments.allowed, 0, where=lasting[:, None, None]) | ~lasting.any()
        allowed = allowed[allowed_rows(scope)[:count]] & (states < scope.sizes[:, None])

        def extend(carry: Any) -> Any:
            logs = carry[0]
            reached = logs.ravel()[needs].min(-1, keepdims=True) + steps
            better = jnp.maximum(logs, jax.ops.segment_max(reached, owners, count))
            return better, jnp.any(better > logs)

        routes = lax.while_loop(lambda c: c[1], extend, (start.reshape(count, -1), jnp.array(True)))
        fastest = jax.ops.segment_max(rates[cells].sum(-1), owners, count)
        fastest = jnp.append(fastest, jnp.full(len(scope.derived), fastest.sum()))
        weights = segments.after.max(-1) * jnp.where(segments.jumps, fastest[segments.variable], 1)
        return jnp.where(allowed, routes[0], -jnp.inf) + jnp.log(weights).sum()


def balanced(log_weights: Array, log_odds: Array) -> Array:
    """A particle's weight in its own model, as its weight among those of both."""
    return log_weights + math.log(2) - jnp.logaddexp(0, log_odds)


def _floors(chances: Float[Array, "cell ..."], owners: Int[np.ndarray, " cell"]) -> Array:
    """One event's worth of chance for the rare ones: half evenly, and half in proportion."""
    flat = chances.reshape(len(owners), -1)
    flat = jnp.where((flat < RARE) & (owners >= 0)[:, None], flat, 0)
    largest = jnp.maximum(jax.ops.segment_max(flat.max(1), owners, max(1, owners.max() + 1)), 0)
    shares = 1 / jnp.maximum(jnp.sum(largest > 0), 1) + divide(flat, largest.sum())
    return jnp.where(flat > 0, shares / 2, 0).reshape(chances.shape)


def _owners(scope: Scope, cells: Cells, chosen: np.ndarray) -> Int[np.ndarray, " cell"]:
    """Each cell's variable, or -1 if that is not chosen."""
    return np.where(np.isin(cells.owners, np.array(scope.kept)[chosen]), cells.owners, -1)


def _families(scope: Scope, addresses: Addresses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every cell, its variable, and its family's states as places in `[variable, state]`."""
    sizes = np.where(addresses.strides > 0, scope.sizes[addresses.families], 1)
    lengths = sizes.prod(1)
    owners = np.repeat(np.arange(len(lengths)), lengths)
    within = np.arange(len(owners)) - (lengths.cumsum() - lengths)[owners]
    strides = addresses.strides[owners]
    states = within[:, None] // np.maximum(strides, 1) % sizes[owners]
    needs = addresses.families[owners] * scope.width + states
    return addresses.offsets[owners] + within, owners, np.where(strides > 0, needs, needs[:, :1])


def _log_ratio(raised: Array, true: Array) -> Array:
    return jnp.where(raised > true, jnp.log(raised) - jnp.log(true), 0)


def _bit(state: Array) -> Array:
    return jnp.int32(1) << (state % 32).astype(jnp.int32)
