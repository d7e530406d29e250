"""Redrawing a block's whole path, given its Markov blanket (Rao and Teh 2013).

The old jumps, and virtual ones drawn at the rate Ω − (the rate of leaving), are the candidate
times. Given these the block is a hidden Markov chain with the matrix I + Q / Ω, observed through
its children's paths and the evidence. One walk from the end to 0 merges all the events, draws the
virtual times, passes the backward message, and notes where each state would go at each step. A
walk forward then only follows those notes.

A batch of sites is redrawn in every chain at once. Those two axes come last in every array, so
that the arithmetic is vectorised over them.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._jax.arrays import lookup
from ..._jax.loops import batch_max
from ..._jax.random import (
    at_step,
    categorical,
    exponential,
    uniform,
    uniform_block,
    uniforms_for_wait,
)
from ..sampling.problem import Problem, Scope
from ..sampling.records import Tracks
from ..sampling.short_axis import largest, positions, take, total
from .evidence_times import EvidenceTimes
from .sites import Factors, Site

_DOMINANCE = 2  # Ω over the fastest rate of leaving


class Redrawn(NamedTuple):
    tracks: Tracks
    """Of the members, with the axes `[site, chain]` in front."""
    fits: Bool[Array, "site chain"]
    found: Bool[Array, "site chain"]
    """False if rounding left no path with a positive weight."""


class _Walk(NamedTuple):
    time: Float[Array, "site chain"]
    pending: Int[Array, "neighbour site chain"]
    """How many jumps of each neighbour are still to be passed."""
    events: Float[Array, "neighbour site chain"]
    """The time of the next of them, or -1."""
    states: Int[Array, "neighbour site chain"]
    stop: Int[Array, "site chain"]
    """The last one passed."""
    landmark: Float[Array, "site chain"]
    """The time of the last stop, or jump of a variable outside the block."""
    forced: Float[Array, "site chain"]
    """The time of the last observed jump, or forcing. No rate of another jump counts then."""
    message: Float[Array, "joint site chain"]
    done: Bool[Array, "site chain"]
    choice: Int[Array, "joint site chain"]
    """The state just after `time`, for each state just before."""
    uniforms: Float[Array, "variate site chain"]
    """For the next step. Drawn in place, they would be drawn again for each joint state."""
    rates: Float[Array, "factor state joint site chain"] | None
    """In a wide network: those just before `time`."""


def steps_allowed(site: Site, evidence_times: int, capacity: int) -> int:
    per_jump = site.rates.neighbours.shape[-1] + _DOMINANCE * site.members.shape[-1] + 1
    return per_jump * capacity + 2 * evidence_times


class RaoTehUpdate:
    """Sites lie first in `sites` and last in `evidence_times`; `tracks` has chains first."""

    def __init__(
        self,
        problem: Problem,
        scope: Scope,
        sites: Site,
        evidence_times: EvidenceTimes,
        tracks: Tracks,
        keys: PRNGKeyArray,
    ) -> None:
        self.problem, self.scope, self.evidence_times = problem, scope, evidence_times
        self.tracks, self.keys, self.sites = tracks, keys, sites
        self.site: Site = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1)[..., None], sites)
        self.lanes = keys.shape
        self.rows = self._rows(self.site.rates)

    def run(self) -> Redrawn:
        site, tracks, lanes = self.site, self.tracks, self.lanes
        capacity = steps_allowed(self.sites, len(self.evidence_times.time), tracks.capacity)
        pending = jnp.where(site.rates.is_neighbour, lookup(tracks.counts.ravel(), self.rows), 0)
        end = jnp.broadcast_to(self.evidence_times.time[0, :, None], lanes)
        first_uniform = uniform(at_step(self.keys, 0), (1,))
        start = _Walk(
            end,
            pending,
            *self._track(self.rows, pending),
            stop=jnp.zeros(lanes, jnp.int32),
            landmark=end,
            forced=-jnp.ones(lanes),
            message=jnp.where(site.real, jnp.zeros(lanes), -jnp.inf),
            done=jnp.zeros(lanes, bool),
            choice=jnp.zeros((len(site.real), *lanes), jnp.int32),
            uniforms=self._uniforms(0),
            rates=None,
        )
        start = start._replace(rates=self._wide_rates(start.states, start.stop))

        def note(notes: Any, step: Array, walk: _Walk) -> Any:
            new = (walk.time, walk.choice)
            return [
                lax.dynamic_update_index_in_dim(*x, step, 0) for x in zip(notes, new, strict=True)
            ]

        def backward(carry: Any) -> Any:
            # Each step notes the one before. Fused into that write, its work would not vectorise.
            step, walk, notes = carry
            return step + 1, self._step_back(walk, step), note(notes, step, walk)

        notes = [jnp.zeros((capacity, *x.shape), x.dtype) for x in (start.time, start.choice)]
        steps, walk, (times, choices) = lax.while_loop(
            lambda carry: batch_max(~carry[1].done.all()) & (carry[0] < capacity),
            backward,
            (jnp.int32(0), start, notes),
        )
        cells = _cells(site.initial, self._track(self._rows(site.initial), 0)[1])
        chances = jnp.where(site.initial.is_factor[:, None], lookup(self.problem.initial, cells), 1)
        logs = walk.message + total(jnp.log(chances))
        state = categorical(jnp.exp(logs - _peak(logs)), first_uniform)

        def forward(done: Array, carry: tuple[Array, Tracks]) -> tuple[Array, Tracks]:
            (state, drawn), step = carry, steps - done
            new = take(choices[step], state)
            old, own = (jnp.moveaxis(take(site.values, x), 0, -1) for x in (state, new))
            return new, jax.vmap(jax.vmap(Tracks.enter))(drawn, times[step], old, own)

        first = jnp.moveaxis(take(site.values, state), 0, -1).astype(tracks.states.dtype)
        drawn = lax.fori_loop(
            jnp.int32(1), steps, forward, (state, Tracks.starting(first, tracks.capacity))
        )[1]
        fits = walk.done & (drawn.counts.max(-1) <= tracks.capacity)
        return Redrawn(drawn, fits, largest(logs) > -jnp.inf)

    def _step_back(self, walk: _Walk, step: Array) -> _Walk:
        site, problem, evidence_times = self.site, self.problem, self.evidence_times
        members, limits = len(site.members), jnp.finfo(walk.time.dtype)
        cells = None
        if walk.rates is None:
            cells = (
                _cells(site.rates, walk.states) + self._phase(walk.stop) * problem.rates.shape[1]
            )
        exit_rates = total(walk.rates, 1) if cells is None else _read(problem.exit_rates, cells)
        exit_rates *= site.rates.is_factor[:, None]
        own, children = total(exit_rates[:members]), total(exit_rates[members:])

        # Ω may depend on anything but the block's own path. Where rates are slow it is raised, to
        # offer about one candidate between any two things that the block could be responding to.
        stop_time = self._at(evidence_times.time, walk.stop + 1)
        outside = jnp.where(positions(walk.events) < members, 0, walk.events)
        landmark = jnp.maximum(largest(outside), stop_time)
        gap = jnp.maximum(walk.landmark - landmark, 4 * limits.tiny)
        dominant = jnp.maximum(_DOMINANCE * largest(own), 1 / gap)
        spare = dominant - take(own, total(walk.states[:members] * site.strides))
        virtual = walk.time - exponential(walk.uniforms[1:]) / spare
        virtual = jnp.minimum(virtual, walk.time * (1 - limits.eps))
        event = largest(walk.events)
        time = jnp.maximum(jnp.maximum(landmark, event), virtual)

        # At one instant the stops come first, since what is observed there follows the jump.
        is_stop = stop_time == time
        is_event = ~is_stop & (event == time)
        is_virtual = ~is_stop & ~is_event & (time > 0)
        who = largest(jnp.where(walk.events == event, positions(walk.events), 0))
        is_candidate = is_virtual | (is_event & (who < members) & (time != walk.forced))
        passes = is_event & (positions(walk.events) == who)
        earlier, left = self._track(
            take(self.rows, who), jnp.maximum(take(walk.pending, who) - 1, 0)
        )
        entered = take(walk.states, who)
        is_child = is_event & (who >= members) & (take(site.rates.is_factor, who) > 0)
        is_child &= time != walk.forced
        states = jnp.where(passes, left, walk.states)
        earlier_rates = self._wide_rates(states, walk.stop + is_stop)
        if cells is None:
            seen = take(take(earlier_rates, who), entered)
            rates = take(take(walk.rates[:members, :, None], site.movers), site.targets)  # pyright: ignore[reportOptionalSubscript]
        else:
            seen = self._rate(jnp.where(is_child, take(cells, who) + left - entered, 0), entered)
            rates = self._rate(take(cells[:members, None], site.movers), site.targets)
        seen, rates = jnp.where(is_child, seen, 1), jnp.where(site.movers >= 0, rates, 0)

        # Matrices have the axes [to, from].
        still = np.eye(len(own), dtype=own.dtype)[..., None, None]
        matrix = jnp.where(
            is_candidate, (rates + still * (dominant - own)) / dominant, still * seen
        )
        message, forced = walk.message - (walk.time - time) * children, walk.forced
        observed = still * self._at(evidence_times.after, walk.stop + 1)[:, None]
        if self.scope.derived:
            holds = self.scope.derived_states(self._joint_states(walk.states)) > 0
            weights, allowed = (
                jnp.where(holds, own[:, 1, None], own[:, 0, None])
                for own in map(self._at, evidence_times.derived, (walk.stop + 1, walk.stop))
            )
            observed *= weights.prod(0)[:, None]
            is_instant = (time == walk.time) & ~is_candidate
            message = jnp.where(allowed.all(0) | is_instant, message, -jnp.inf)
        if self.scope.has_jumps:
            mover, after = (
                self._at(x, walk.stop + 1) for x in (evidence_times.mover, evidence_times.after)
            )
            jumps = self._at(evidence_times.before, walk.stop + 1) * rates * after[:, None]
            observed = jnp.where(mover >= 0, jumps * (site.movers == mover), observed)
            forced = jnp.where(is_stop & (mover >= 0), time, forced)
            allowed = self._at(evidence_times.allowed, walk.stop) | (
                (time == walk.time) & ~is_candidate
            )
            message = jnp.where(allowed, message, -jnp.inf)
        if self.scope.has_forcing:
            forces, ends = (
                self._at(x, walk.stop + 1)
                for x in (evidence_times.forces, evidence_times.destinations)
            )
            observed = jnp.where(forces, positions(rates) == ends, observed)
            forced = jnp.where(is_stop & forces, time, forced)
        matrix = jnp.where(is_stop, observed, matrix)
        logs = jnp.where(matrix > 0, message[:, None], -jnp.inf)
        weights = matrix * jnp.exp(logs - _peak(logs))
        return _Walk(
            time,
            walk.pending - passes,
            jnp.where(passes, earlier, walk.events),
            states,
            walk.stop + is_stop,
            jnp.where(time == landmark, time, walk.landmark),
            forced,
            jnp.log(total(weights)) + (_peak(logs) - _peak(message)),
            ~(is_stop | is_event | is_virtual),
            categorical(weights, walk.uniforms[:1]),
            self._uniforms(step + 1),
            earlier_rates,
        )

    def _phase(self, stop: Int[Array, "site chain"]) -> Any:
        return self._at(self.evidence_times.phase, stop) if len(self.problem.rates) > 1 else 0

    def _joint_states(
        self, states: Int[Array, "neighbour site chain"]
    ) -> Int[Array, "variable joint site chain"]:
        """With the block in each of its joint states. Those outside the blanket do not matter."""
        factors, count = self.sites.rates, len(self.scope.kept)
        rows = jnp.where(factors.is_neighbour, factors.neighbours, count).T
        site, joint = np.arange(self.lanes[0]), len(self.site.real)
        whole = jnp.zeros((count, *self.lanes), self.scope.state_type)
        whole = whole.at[rows, site].set(states.astype(whole.dtype), mode="drop")
        whole = jnp.broadcast_to(whole[:, None], (count, joint, *self.lanes))
        values = self.site.values.swapaxes(0, 1).astype(whole.dtype)
        places = self.sites.members.T[:, None], np.arange(joint)[:, None], site
        return whole.at[places].set(values, mode="drop")

    def _wide_rates(self, states: Array, stop: Array) -> Any:
        if self.scope.circuit is None:
            return None
        phase = self._phase(stop)
        phase = phase[None] if jnp.ndim(phase) else phase
        rates = self.problem.rates_at(self.scope, phase, self._joint_states(states))
        owners = self.sites.rates.neighbours.T[: len(self.site.rates.is_factor)]
        return jnp.moveaxis(rates[owners, :, :, np.arange(self.lanes[0])], 1, 3)

    def _uniforms(self, step: Any) -> Float[Array, "variate site chain"]:
        return uniform_block(at_step(self.keys, step + 1), (1 + uniforms_for_wait(),))

    def _rows(self, factors: Factors) -> Int[Array, "neighbour site chain"]:
        chains, variables = self.tracks.counts.shape
        return variables * jnp.arange(chains, dtype=np.int32) + factors.neighbours

    def _track(self, rows: Array, jumps: Any) -> tuple[Array, Array]:
        """The time of a variable's jump of this number, or -1 for none, and the state it enters."""
        times, states, _ = self.tracks
        time = _read(times, rows * times.shape[-1] + jnp.maximum(jumps - 1, 0))
        state = _read(states, rows * states.shape[-1] + jumps).astype(jnp.int32)
        return jnp.where(jumps > 0, time, -1), state

    def _rate(self, cells: Array, targets: Any) -> Array:
        return _read(self.problem.rates, cells * self.scope.width + targets)

    def _at(self, column: Array, stop: Int[Array, "site chain"]) -> Array:
        *front, evidence_times, sites = column.shape
        first = (
            np.arange(int(np.prod(front)), dtype=np.int32).reshape(*front, 1, 1) * evidence_times
        )
        return _read(column, (first + stop) * sites + np.arange(sites, dtype=np.int32)[:, None])


def _cells(factors: Factors, states: Array) -> Int[Array, "factor joint site chain"]:
    return total(factors.strides * states[:, None])[:, None] + factors.cells


def _read(table: Array, index: Any) -> Array:
    """A gather from a flat table is the fastest kind."""
    return lookup(table.ravel(), index)


def _peak(logs: Array) -> Array:
    return jnp.maximum(largest(logs), jnp.finfo(logs.dtype).min)
