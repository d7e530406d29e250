"""Exact draws from the posterior over paths, by uniformization of the joint process.

Let β be the chance of the evidence to come. Over a short substep, β at its start is a sum of terms
Bⁿ β / n!, one for each number n of steps of the uniformized chain. A path draws n in proportion to
its term, and each step in proportion to B times the term below. β runs backward and paths run
forward, so the vectors are recomputed from checkpoints, and memory does not grow with the horizon.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._ctmc.expm.uniformization import BackwardSeries
from ..._ctmc.generator import Vector
from ..._ctmc.listed import ListedJumps
from ..._data.paths import Paths
from ..._data.timeline import Timeline
from ..._jax.arrays import concrete, divide, float_type, lookup
from ..._jax.kernels import kernel
from ..._jax.loops import batch_max, reverse_loop
from ..._jax.memory import format_count, require_memory
from ..._jax.random import (
    at_step,
    categorical,
    exponential,
    lane_keys,
    quantile,
    uniform,
    uniforms_for_wait,
)
from ..._jax.status import Status, first_failure, raise_on_failure
from ..._jax.strictness import lenient
from ..._jax.tables import joint_strides
from ..._model.state_space import Listed, space_for
from ..asking import raise_if_failed
from ..exact.joint_process import AbstractProcess, JointProcess, listed_process
from ..exact.plan import count_segments
from ..method import AbstractMethod
from ..query import Query, relevant
from .problem import Problem, Scope, Segments, flat_problem, seen_moves
from .records import USUAL_CAPACITY, Tracks, as_paths, grown, tracks_bytes

_SUBSTEP = 32.0  # the fastest rate × the time; e³² is safe in float32
_CHECKPOINT_BYTES = 2**28
_WORKING_VECTORS = 10


class _Walkers(NamedTuple):
    keys: PRNGKeyArray
    state: Int[Array, "*path variable"]
    tracks: Tracks
    moving: Bool[Array, "*path"]
    """Whether the path has drawn its number of steps in this substep."""
    remaining: Float[Array, "*path"]
    used: Int[Array, "*path"]

    def uniforms(self, count: int) -> Float[Array, "count *path"]:
        return uniform(at_step(self.keys, self.used), (count,))


class _Substep(BackwardSeries):
    """One of the equal parts of a segment. The last part ends with the segment's instant."""

    def __init__(
        self, process: AbstractProcess, segment: Timeline, parts: Array, later: Array
    ) -> None:
        self.process, self.segment, self.is_last = process, segment, later == 0
        super().__init__(
            process.generator(segment), jnp.where(later >= 0, segment.duration / parts, 0)
        )
        self.end = segment.time - later * self.length

    def first_term(self, future: Vector) -> tuple[Vector, Float[Array, ""]]:
        seen, log_gain = self.process.observe(self.segment, future, backward=True)
        term = jnp.where(self.is_last, seen, future)
        term = jnp.where(self.length > 0, self.generator.restrict(term), term)
        return divide(term, term.max()), jnp.where(self.is_last, log_gain, 0) + jnp.log(term.max())


@lenient
def exact_paths(
    query: Query,
    key: PRNGKeyArray,
    labels: list[str] | None,
    paths: int,
    max_jumps: int | None,
    method: AbstractMethod,
) -> Paths:
    check = method.answer(dataclasses.replace(query, filtered=True), None)
    raise_if_failed(check.status, check.culprit, query.evidence, labels)
    max_steps, log_evidence = method._engine().step_limit, check.log_evidence
    assert log_evidence is not None

    space, process, states = space_for(query.schedule, relevant(query)), JointProcess(query), None
    if isinstance(space, Listed) and space.pruned:
        process = listed_process(query, space, count_segments(query), skips=False, general=False)
        states = space.listing.states.astype(np.int32)

    def draw(capacity: int) -> tuple[tuple[Tracks, Array], Tracks]:
        drawn = exact_tracks(query, process, states, key, log_evidence, paths, capacity, max_steps)
        return drawn, drawn[0]

    tracks, status = grown(draw, max_jumps, USUAL_CAPACITY)
    message = (
        f"exact paths take a step for each unit of the fastest rate × the time, and max_steps is "
        f"{max_steps:,}; raise it, or use Importance()"
    )
    if (counts := concrete(tracks.counts)) is not None and counts.max() > tracks.capacity:
        message = f"a variable jumps {counts.max():,} times, and max_jumps is {tracks.capacity:,}"
    raise_on_failure(status, {Status.STEP_LIMIT: message})
    return as_paths(query, tracks, status)


@kernel(static_argnums=(5, 6, 7))
def exact_tracks(
    query: Query,
    process: AbstractProcess,
    states: Int[Any, "joint variable"] | None,
    key: PRNGKeyArray,
    log_evidence: Array,
    paths: int,
    capacity: int,
    max_steps: int,
) -> tuple[Tracks, Int[Array, ""]]:
    """`query` asks about every variable. `log_evidence` is a check that nothing underflowed.

    `states` are those of the process, in row-major order, if they are not the whole product.
    """
    scope = Scope(query)
    vector_bytes = process.size * float_type().itemsize
    checkpoints = min(max(_CHECKPOINT_BYTES // (3 * vector_bytes), 6), 64)
    require_memory(
        vector_bytes * (3 * checkpoints + _WORKING_VECTORS)
        + 4 * paths * tracks_bytes(scope, capacity),
        f"drawing {paths:,} exact paths over {format_count(process.size)} joint states",
        "draw fewer, or use Importance() or Gibbs()",
    )
    problem, timeline = flat_problem(query, scope), process.padded_timeline()[0]
    work = lax.map(
        lambda segment: process.generator(segment).exit_rates().max() * segment.duration, timeline
    )
    affordable = problem.valid & (work.sum() <= max_steps) & jnp.isfinite(log_evidence)
    parts = jnp.maximum(jnp.ceil(jnp.where(affordable, work, 0) / _SUBSTEP), 1).astype(jnp.int32)
    ends = jnp.cumsum(parts)
    count = batch_max(ends[-1])

    def substep(index: Array) -> tuple[_Substep, Segments]:
        number = count - 1 - index
        place = jnp.minimum(jnp.sum(ends <= number), len(ends) - 1)
        segment, own = jax.tree.map(lambda column: column[place], (timeline, problem.segments))
        later = jnp.where(affordable, ends[place] - 1 - number, -1)
        return _Substep(process, segment, parts[place], later), own

    def step_back(index: Array, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        part, _ = substep(index)
        first, log_scale = part.first_term(carry[0])
        return part.total(first)[1], carry[1] + log_scale - part.fastest

    def cross(index: Array, ahead: tuple[Vector, Array], carry: tuple[_Walkers, Array]) -> Any:
        (part, segment), (walkers, found) = substep(index), carry
        first, log_scale = part.first_term(ahead[0])
        terms, total = part.total(first)

        def begin() -> tuple[_Walkers, Array]:
            weights = process.initial() * total
            joint = quantile(weights, walkers.uniforms(1)[0])
            if states is None:
                state = joint[:, None] // joint_strides(scope.sizes) % scope.sizes
            else:
                state = states[joint]
            tracks = Tracks.starting(state.astype(scope.state_type), capacity)
            log_total = jnp.log(weights.sum()) + ahead[1] + log_scale - part.fastest
            return walkers._replace(state=state, tracks=tracks, used=walkers.used + 1), log_total

        walkers, found = lax.cond(index == count - 1, begin, lambda: (walkers, found))
        walkers = walkers._replace(
            moving=jnp.zeros(paths, bool), remaining=jnp.full(paths, part.length)
        )
        move = _Mover(problem, scope, states, part, segment)

        def level(steps: Array, series: tuple[Vector, Vector], walkers: _Walkers) -> _Walkers:
            return jax.vmap(move.step, (None, None, 0))(steps, series, walkers)

        walkers = reverse_loop(
            part.add_term, level, (first, first), walkers, terms + 1, checkpoints
        )
        if scope.has_jumps:
            walkers = jax.vmap(move.observed_jump, (None, 0))(ahead[0], walkers)
        if scope.has_forcing:
            walkers = jax.vmap(move.forced)(walkers)
        return walkers, found

    state = jnp.zeros((paths, len(scope.kept)), jnp.int32)
    walkers = _Walkers(
        lane_keys(key, jnp.arange(paths)),
        state,
        Tracks.starting(state.astype(scope.state_type), capacity),
        jnp.zeros(paths, bool),
        jnp.zeros(paths),
        jnp.zeros(paths, jnp.int32),
    )
    end = (jnp.ones(process.size), jnp.zeros(()))
    walkers, found = reverse_loop(
        step_back, cross, end, (walkers, jnp.zeros(())), count, checkpoints
    )
    slack = math.sqrt(jnp.finfo(found.dtype).eps) * (1 + jnp.abs(log_evidence) + work.sum() / 1e3)
    return walkers.tracks, first_failure(
        (~affordable | (walkers.tracks.counts.max() > capacity), Status.STEP_LIMIT),
        (~(jnp.abs(found - log_evidence) <= slack), Status.UNDERFLOW),
    )


class _Mover(NamedTuple):
    problem: Problem
    scope: Scope
    states: Int[Array, "joint variable"] | None
    part: _Substep
    segment: Segments

    def step(self, steps: Array, series: tuple[Vector, Vector], walker: _Walkers) -> _Walkers:
        """A moving path takes the step that leaves it `steps` more. Others may draw `steps`."""
        (term, total), part = series, self.part
        here, moves = self._moves(term, walker)
        staying = lookup(part.stay, here) * lookup(term, here)
        uniforms = walker.uniforms(3 + uniforms_for_wait())
        mover = categorical(jnp.append(moves.sum(-1) * part.length, staying), uniforms[:1])
        # The earliest of `steps + 1` uniform times in what remains.
        remaining = walker.remaining * jnp.exp(-exponential(uniforms[3:]) / (steps + 1))
        time = jnp.minimum(part.end - remaining, part.end * (1 - jnp.finfo(term.dtype).eps))
        starts = uniforms[2] * lookup(total, here) < lookup(term, here)
        jumped = walker.moving & (mover < len(moves))
        mover = jnp.minimum(mover, len(moves) - 1)
        target = categorical(moves[mover], uniforms[1:2])
        return self._jump(walker, jumped, time, mover, target)._replace(
            moving=walker.moving | starts,
            remaining=jnp.where(walker.moving, remaining, walker.remaining),
        )

    def observed_jump(self, future: Vector, walker: _Walkers) -> _Walkers:
        segment, scope, moves = self.segment, self.scope, self._moves(future, walker)[1]
        mover = jnp.maximum(segment.variable, 0)
        if scope.derived:
            moves = moves * seen_moves(scope, segment, walker.state)
            mover = categorical(moves.sum(1), walker.uniforms(1))
            walker = walker._replace(used=walker.used + 1)
        else:
            moves = moves * segment.after
        target = categorical(moves[mover], walker.uniforms(1))
        return self._jump(walker, segment.jumps & self.part.is_last, segment.time, mover, target)

    def forced(self, walker: _Walkers) -> _Walkers:
        state = jnp.where(self.part.is_last, self.segment.after_forcing(walker.state), walker.state)
        tracks = walker.tracks.enter(self.segment.time, walker.state, state)
        return walker._replace(state=state, tracks=tracks)

    def _moves(
        self, ahead: Vector, walker: _Walkers
    ) -> tuple[Array, Float[Array, "variable state"]]:
        """The joint state, and the rate of each jump times `ahead` where it leads."""
        state, scope = walker.state, self.scope
        if self.states is None:
            strides = joint_strides(scope.sizes)
            here = jnp.sum(state * strides, dtype=jnp.int32)
            targets = np.minimum(np.arange(scope.width, dtype=np.int32), scope.sizes[:, None] - 1)
            there = here + (targets - state[:, None]) * strides[:, None]
        else:  # a jump that leaves the list has no rate, so it may seem to lead anywhere
            jumps, here = self.part.generator.jumps, _row_of(state, self.states)
            assert isinstance(jumps, ListedJumps)
            ends = jumps.neighbours[:, here]
            movers = jnp.argmax(self.states[ends] != state, 1)
            there = (
                jnp.full((len(state), scope.width), here)
                .at[movers, self.states[ends, movers]]
                .set(ends)
            )
        rates = self.problem.rates_at(scope, self.segment.phase, state)
        return here, rates * lookup(ahead, there)

    def _jump(
        self, walker: _Walkers, jumped: Array, time: Array, mover: Array, target: Array
    ) -> _Walkers:
        return walker._replace(
            state=jnp.where(
                jumped & (jnp.arange(len(walker.state)) == mover), target, walker.state
            ),
            tracks=walker.tracks.jump(jumped, time, mover, target),
            used=walker.used + 1,
        )


def _row_of(state: Int[Array, " variable"], states: Int[Array, "joint variable"]) -> Int[Array, ""]:
    """By bisection: the last of the sorted rows that does not come after `state`."""

    def halve(row: Array, step: Array) -> tuple[Array, None]:
        tried = jnp.minimum(row + step, len(states) - 1)
        ahead = states[tried] - state
        return jnp.where(ahead[jnp.argmax(ahead != 0)] <= 0, tried, row), None

    steps = 2 ** np.arange(len(states).bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.int32(0), jnp.asarray(steps))[0]
