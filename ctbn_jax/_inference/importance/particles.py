"""One group of particles, proposed, weighted and resampled (Fan, Xu and Shelton 2010)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._data.evidence import event_times
from ..._jax.arrays import lookup
from ..._jax.log_weights import peak, tilt
from ..._jax.loops import batch_max
from ..._jax.memory import require_memory
from ..._jax.random import (
    at_step,
    categorical,
    exponential,
    lane_keys,
    systematic,
    uniform,
    uniform_block,
    uniforms_for_wait,
)
from ..query import Query
from ..sampling.problem import Problem, Segments, derived_allowed, ends_of, seen_moves
from ..sampling.rare import Marks, Raised, balanced
from ..sampling.records import Move, Record, Tracks, noted
from ..sampling.short_axis import take, total
from .clusters import Clusters
from .proposal import Logs, Proposal, TimeGrid

_MOST_STAGES = 32
_JUMPS_PER_STAGE = 4


class Particles(NamedTuple):
    state: Int[Array, "*particle variable"]
    log_weight: Float[Array, "*particle"]
    """Of the true process and the evidence so far against the proposal. It leaves out h."""
    record: Record
    origin: Int[Array, "*particle"]
    """The position of the particle's ancestor at the last query time."""
    marks: Marks | None


class _Streams(NamedTuple):
    """Random numbers belong to a position, so that a particle's copies go their own ways."""

    keys: PRNGKeyArray
    used: Int[Array, "*particle"]

    def uniforms(self, count: int) -> Float[Array, "count *particle"]:
        return uniform_block(at_step(self.keys, self.used), (count,))


class _Swarm(NamedTuple):
    particles: Particles
    lanes: _Streams
    log_scale: Float[Array, ""]


class Filtered(NamedTuple):
    """The mean of `exp(log_weights)` is unbiased for the evidence up to each time."""

    states: Int[Array, "time particle asked"]
    log_weights: Float[Array, "time+1 particle"]
    """At each query time if filtering, and last at the end."""
    record: Record
    marks: Marks | None
    finished: Bool[Array, ""]


class ParticleFilter:
    def __init__(
        self, problem: Problem, proposal: Proposal, max_steps: int, raised: Raised | None
    ) -> None:
        self.raised = raised
        self.problem, self.proposal, self.scope = problem, proposal, proposal.clusters.scope
        self.max_steps = min(max_steps + 128 * len(problem.segments.time), 2**31 - 1)

    def run(
        self,
        key: PRNGKeyArray,
        count: int,
        times: int,
        filtered: bool,
        blank_record: Callable[[Array], Record],
    ) -> Filtered:
        """The states are those at the `times` query segments, in the order of the query."""
        segments, proposal, scope = self.problem.segments, self.proposal, self.scope
        everyone = jnp.arange(count, dtype=jnp.int32)
        keys = lane_keys(key, everyone)
        state, log_weight = jax.vmap(self._start, (0, None))(keys, proposal.nudges())
        record = jax.vmap(blank_record)(state.astype(scope.state_type))
        marks = self.raised and jax.vmap(self.raised.start)(state)
        particles = Particles(state, log_weight, record, everyone, marks)
        swarm = _Swarm(particles, _Streams(keys, jnp.ones(count, jnp.int32)), jnp.zeros(()))

        def log_weights_of(swarm: _Swarm) -> Array:
            logs, marks = swarm.particles.log_weight + swarm.log_scale, swarm.particles.marks
            return logs if marks is None else balanced(logs, marks.log_odds)

        def snapshot(swarm: _Swarm) -> Any:
            extra = log_weights_of(swarm) if filtered else swarm.particles.origin
            return swarm.particles.state[:, scope.asked].astype(scope.state_type), extra

        def step(carry: Any, inputs: Any) -> tuple[Any, None]:
            (swarm, kept), (segment, wait, after, rank) = carry, inputs
            swarm = self._instant(self._substep(swarm, segment, wait, after), segment, wait, after)
            kept = jax.tree.map(lambda all, new: all.at[rank].set(new), kept, snapshot(swarm))
            origin = jnp.where(segment.query < 0, swarm.particles.origin, everyone)
            return (swarm._replace(particles=swarm.particles._replace(origin=origin)), kept), None

        # Segments that are not queries write to a spare last row. The row of a query that is
        # never reached leaves each particle its own ancestor.
        asks = segments.query >= 0
        ranks = jnp.where(asks, jnp.cumsum(asks) - 1, times)
        kept = jax.tree.map(lambda x: jnp.broadcast_to(x, (times + 1, *x.shape)), snapshot(swarm))
        inputs = (segments, proposal.waits, proposal.after, ranks)
        (swarm, kept), _ = lax.scan(step, (swarm, kept), inputs)
        states, extra = jax.tree.map(lambda x: x[:-1], kept)
        order = jnp.zeros(times + 1, jnp.int32).at[segments.query].set(ranks.astype(jnp.int32))[:-1]
        last = swarm.particles
        log_weights = log_weights_of(swarm)[None]
        if filtered:
            log_weights = jnp.concatenate([extra[order], log_weights])
        else:
            states = lax.scan(
                lambda line, row: (row[1][line], row[0][line]),
                last.origin,
                (states, extra),
                reverse=True,
            )[1]
        finished = swarm.lanes.used.max() < self.max_steps
        return Filtered(states[order], log_weights, last.record, last.marks, finished)

    def _start(self, key: PRNGKeyArray, nudges: Array) -> tuple[Int[Array, " variable"], Array]:
        scope, kept = self.scope, self.scope.kept
        order = np.searchsorted(kept, [v for v in scope.structure.initial_order if v in set(kept)])
        options, uniforms = np.arange(scope.width), uniform(key, (len(kept), 1))

        def draw(carry: Any, inputs: Any) -> tuple[Any, None]:
            (state, log_weight), (variable, size, offset, family, strides) = carry, inputs
            first = offset + jnp.sum(state[family] * strides)
            chances = jnp.where(options < size, self.problem.initial[first + options], 0)
            steered, log_total = tilt(chances[None], nudges[variable])
            own = categorical(steered[0], uniforms[variable])
            gain = jnp.where(
                log_total[0] > -jnp.inf, log_total[0] - nudges[variable, own], -jnp.inf
            )
            return (state.at[variable].set(own), log_weight + gain), None

        inputs = (order, scope.sizes[order], *(column[order] for column in scope.initial))
        return lax.scan(draw, (jnp.zeros(len(kept), jnp.int32), jnp.zeros(())), inputs)[0]

    def _substep(self, swarm: _Swarm, segment: Segments, wait: Array, after: Logs) -> _Swarm:
        """An interval wears the weights down as time passes, so it is crossed in stages."""
        time_grid = self.proposal.time_grid(segment, wait, after)
        stages = jnp.ceil(self.proposal.fastest * segment.duration / _JUMPS_PER_STAGE)
        stages = jnp.where(
            self.proposal.clusters.confines(segment), jnp.clip(stages, 1, _MOST_STAGES), 1
        )
        stages = jnp.where(segment.duration > 0, stages, 0)

        def stage(carry: tuple[Array, _Swarm]) -> tuple[Array, _Swarm]:
            done, swarm = carry
            due = done < stages
            start, stop = (
                jnp.where(due, segment.duration * (1 - (done + k) / stages), 0) for k in (0, 1)
            )
            stop = jnp.where(done + 1 >= stages, 0, stop)
            swarm = self._resampled(swarm, time_grid.logs[time_grid.span(start)], due)

            def is_running(remaining: Array, particles: Particles, lanes: _Streams) -> Array:
                alive = particles.log_weight > -jnp.inf
                return (remaining > stop) & alive & (lanes.used < self.max_steps)

            def advance(remaining: Array, particle: Particles, lane: _Streams) -> Any:
                running = is_running(remaining, particle, lane)
                step = self._advance(segment, time_grid, stop, running, remaining, particle, lane)
                later, move, gain = step
                moved = self._moved(particle, segment, wait, move, gain)
                return later, moved, lane._replace(used=lane.used + running)

            _, particles, lanes = lax.while_loop(
                lambda carry: batch_max(is_running(*carry).any()),
                lambda carry: jax.vmap(advance)(*carry),
                (jnp.full(len(swarm.lanes.used), start), swarm.particles, swarm.lanes),
            )
            return done + 1, _Swarm(particles, lanes, swarm.log_scale)

        start = (jnp.zeros(()), swarm)
        return lax.while_loop(lambda carry: batch_max(carry[0] < stages), stage, start)[1]

    def _advance(
        self,
        segment: Segments,
        time_grid: TimeGrid,
        stop: Array,
        running: Array,
        remaining: Array,
        particle: Particles,
        lane: _Streams,
    ) -> tuple[Array, Move, Array]:
        """To the next jump or the end of the span. The clock counts down, so it ends finest."""
        span, cells = time_grid.span(remaining), self.scope.rates.locate(particle.state)
        rates = self.problem.rates_at(self.scope, segment.phase, particle.state)
        ratios = self.proposal.ratios(time_grid.logs, span, segment.phase, particle.state, rates)
        steered = rates * ratios
        totals = total(steered, -1)
        capacity = remaining - jnp.maximum(lookup(time_grid.edges, span), stop)
        uniforms = lane.uniforms(2 + uniforms_for_wait())
        wait = exponential(uniforms[2:]) / total(totals)
        jumped = running & (wait < capacity)
        elapsed = jnp.where(running, jnp.minimum(wait, capacity), 0)
        later = jnp.where(
            jumped, remaining - wait, jnp.maximum(lookup(time_grid.edges, span), stop)
        )
        mover = categorical(totals, uniforms[:1])
        target = categorical(take(steered, mover), uniforms[1:2])
        gain = elapsed * total(total(steered - rates, -1)) - jnp.log(
            jnp.where(jumped, take(take(ratios, mover), target), 1)
        )
        # Rounding must not put a jump on the far side of an observation.
        time = jnp.minimum(segment.time - later, segment.time * (1 - jnp.finfo(later.dtype).eps))
        move = Move(
            particle.state,
            cells,
            elapsed,
            jumped,
            time,
            mover,
            target,
            segment.time <= self.problem.horizon,
        )
        if self.scope.derived:  # no cluster need have kept it within an interval
            allowed = derived_allowed(self.scope, segment.allowed, particle.state)
            gain = jnp.where(running & ~allowed, -jnp.inf, gain)
        return jnp.where(running, later, remaining), move, gain

    def _instant(self, swarm: _Swarm, segment: Segments, wait: Array, after: Logs) -> _Swarm:
        variable, after = jnp.maximum(segment.variable, 0), self.proposal.merged(after)

        def jump(particle: Particles, lane: _Streams) -> Particles:
            state, scope = particle.state, self.scope
            rates = self.problem.rates_at(scope, segment.phase, state)
            if scope.derived:  # any variable may be the one that moves
                rates = (rates * seen_moves(scope, segment, state)).ravel()
                ends = ends_of(scope, state).reshape(len(rates), -1)
            else:
                rates, size = rates[variable] * (segment.after > 0), lookup(scope.sizes, variable)
                targets = jnp.minimum(jnp.arange(len(rates), dtype=jnp.int32), size - 1)
                ends = jax.vmap(state.at[variable].set)(targets)
            ahead = jax.vmap(self.proposal.value, (None, 0))(after, ends)
            steered, log_total = tilt(rates[None], ahead)
            chosen, possible = categorical(steered[0], lane.uniforms(1)), log_total[0] > -jnp.inf
            mover, target = divmod(chosen, scope.width) if scope.derived else (variable, chosen)
            gain = jnp.log(segment.before[scope.state_of(state, variable)])
            gain += log_total[0] - ahead[chosen]
            gain = jnp.where(segment.jumps, jnp.where(possible, gain, -jnp.inf), 0)
            move = Move(
                state,
                scope.rates.locate(state),
                jnp.zeros(()),
                segment.jumps & possible,
                segment.time,
                mover,
                target,
                segment.time <= self.problem.horizon,
            )
            return self._moved(particle, segment, wait, move, gain)

        particles, lanes = swarm.particles, swarm.lanes
        if self.scope.has_jumps:
            particles = lax.cond(
                batch_max(segment.jumps), jax.vmap(jump), lambda same, _: same, particles, lanes
            )
        if self.scope.has_forcing:
            particles = self._forced(particles, segment)
        seen = jax.vmap(self.scope.state_of, (0, None))(particles.state, variable)
        gain = jnp.where(segment.variable < 0, 0, jnp.log(segment.after)[seen])
        particles = particles._replace(log_weight=particles.log_weight + gain)
        if self.raised and particles.marks:
            marks = self.raised.read(particles.marks, segment, seen)
            particles = particles._replace(marks=marks)
        return _Swarm(particles, lanes._replace(used=lanes.used + 1), swarm.log_scale)

    def _forced(self, particles: Particles, segment: Segments) -> Particles:
        """Being put in a state is part of a path, but it has no weight and is not counted."""
        state, record = segment.after_forcing(particles.state), particles.record
        if isinstance(record, Tracks):
            record = jax.vmap(Tracks.enter, (0, None, 0, 0))(
                record, segment.time, particles.state, state
            )
        marks = self.raised and particles.marks and self.raised.enter(particles.marks, state)
        return particles._replace(state=state, record=record, marks=marks)

    def _moved(
        self, particle: Particles, segment: Segments, wait: Array, move: Move, gain: Array
    ) -> Particles:
        changes = move.jumped & (jnp.arange(len(particle.state)) == move.mover)
        return Particles(
            jnp.where(changes, move.target, particle.state),
            particle.log_weight + gain,
            noted(particle.record, move, self.scope),
            particle.origin,
            self.raised
            and particle.marks
            and self.raised.note(particle.marks, move, segment, wait),
        )

    def _resampled(self, swarm: _Swarm, logs: Logs, due: Bool[Array, ""]) -> _Swarm:
        """Resample by weight × h, if that has cost half of the effective size."""
        particles, lanes, log_scale = swarm
        count = len(lanes.used)
        ahead = jax.vmap(self.proposal.value, (None, 0))(logs, particles.state)
        promise = particles.log_weight + ahead
        largest = peak(promise)[0]
        weights = jnp.exp(promise - largest)
        needed = due & (weights.sum() ** 2 < count / 2 * jnp.sum(weights**2))
        log_weight = jnp.where(promise > -jnp.inf, particles.log_weight - largest, -jnp.inf)
        particles = particles._replace(log_weight=jnp.where(due, log_weight, particles.log_weight))

        def resample() -> Particles:
            offset = jax.tree.map(lambda x: x[0], lanes).uniforms(1)[0]
            chosen = jnp.where(needed, systematic(weights, count, offset), jnp.arange(count))
            level = jnp.where(needed, jnp.log(weights.mean()) - ahead, particles.log_weight)
            return jax.tree.map(lambda x: lookup(x, chosen), particles._replace(log_weight=level))

        return _Swarm(
            lax.cond(batch_max(needed), resample, lambda: particles),
            lanes._replace(used=lanes.used + due),
            log_scale + jnp.where(due, largest, 0),
        )


def require_memory_for_particles(
    query: Query, clusters: Clusters, groups: int, size: int, record_bytes: int
) -> None:
    scope, segments = clusters.scope, sum(map(len, (query.times, *event_times(query.evidence))))
    matrices = 8 + 2 * len(query.schedule.networks)
    proposal = 8 * clusters.conditioned()[0].real.size * (3 * segments + matrices * clusters.size)
    require_memory(proposal, f"looking ahead over {segments:,} events", "lower lookahead")
    each = 32 * clusters.homes.size * scope.width + 16 * len(query.times) + 3 * record_bytes
    each += 32 * scope.circuit.size if scope.circuit else 0
    each += 16 * len(scope.kept) ** 2 * scope.width * bool(scope.derived and scope.has_jumps)
    require_memory(groups * size * each, f"moving {groups * size:,} particles", "take fewer")
