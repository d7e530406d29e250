"""Redrawing one block's whole path, given its Markov blanket (Rao and Teh 2013).

The old jumps, and virtual ones drawn at the rate Ω − (the rate of leaving), are the candidate
times. Given these the block is a hidden Markov chain with the matrix I + Q / Ω, observed through
its children's paths and the evidence. One walk from the horizon to 0 merges all the events, draws
the virtual times, passes the backward message, and notes where each state would go at each step.
A walk forward then only follows those notes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._model.flat import lookup
from ..._numerics.loops import batch_max
from ..._simulate.noise import Words, exponential, threefry, uniform
from .chance import log, peak, pick, tilt
from .problem import Problem, Scope, allowed_rows
from .records import Tracks
from .sites import Factors, Site

_DOMINANCE = 2  # Ω over the fastest rate of leaving


class Stops(NamedTuple):
    """The slots that concern a block, from the last to the first, after one for the horizon.

    Past the last of them, the time is -1.
    """

    time: Float[Array, "*site stop"]
    phase: Int[Array, "*site stop"]
    allowed: Bool[Array, "*site stop joint"]
    before: Float[Array, "*site stop joint"]
    after: Float[Array, "*site stop joint"]
    mover: Int[Array, "*site stop"]
    """The member that must jump, or -1."""


class Redrawn(NamedTuple):
    tracks: Tracks
    fits: Bool[Array, ""]
    found: Bool[Array, ""]
    """False if rounding left no path with a positive weight."""


class _Walk(NamedTuple):
    time: Float[Array, ""]
    pending: Int[Array, " neighbour"]
    """How many jumps of each neighbour are still to be passed."""
    stop: Int[Array, ""]
    """The last one passed."""
    landmark: Float[Array, ""]
    """The time of the last stop or outsider's jump."""
    forced: Float[Array, ""]
    """The time of the last observed jump."""
    message: Float[Array, " joint"]
    done: Bool[Array, ""]


def stops_of(problem: Problem, scope: Scope, count: int, site: Site) -> Stops:
    """`count` is at least the number of slots that concern the block."""
    slots = problem.slots
    changes = jnp.diff(slots.phase, append=slots.phase[-1]) != 0
    concerns = changes | jnp.any(slots.variable[:, None] == site.members, -1)
    back = jnp.nonzero(concerns[::-1], size=count + 1, fill_value=len(concerns))[0]
    numbers = len(concerns) - 1 - jnp.append(0, back)
    mine = slots.variable[numbers, None] == site.members
    values = jnp.sum(site.values * mine[:, None], -1)
    rows = jnp.asarray(allowed_rows(scope))[site.members]
    about = mine.any(-1)
    before, after = (
        jnp.where(about[:, None], weights[numbers[:, None], values], 1)
        for weights in (slots.before, slots.after)
    )
    return Stops(
        jnp.where(numbers >= 0, slots.time[numbers], -1),
        slots.phase[numbers].astype(jnp.int32),
        slots.allowed[numbers[:, None, None], rows, site.values].all(-1) & site.real,
        before,
        after,
        jnp.where(about & slots.jumps[numbers], jnp.argmax(mine, -1), -1).astype(jnp.int32),
    )


def redraw(problem: Problem, site: Site, stops: Stops, tracks: Tracks, key: Words) -> Redrawn:
    members, neighbours = len(site.members), site.rates.neighbours
    room = steps_allowed(len(neighbours), members, len(stops.time), tracks.capacity)
    start = _Walk(
        stops.time[0],
        jnp.where(site.rates.is_neighbour, lookup(tracks.counts, neighbours), 0),
        jnp.int32(0),
        stops.time[0],
        -jnp.ones(()),
        jnp.where(site.real, 0, -jnp.inf).astype(float),
        jnp.array(False),
    )

    def backward(carry: Any) -> Any:
        step, walk, times, choices = carry
        walk, choice = _step_back(problem, site, stops, tracks, walk, key, step)
        return (
            step + 1,
            walk,
            lax.dynamic_update_index_in_dim(times, walk.time, step, 0),
            lax.dynamic_update_index_in_dim(choices, choice.astype(choices.dtype), step, 0),
        )

    steps, walk, times, choices = lax.while_loop(
        lambda carry: batch_max(~carry[1].done) & (carry[0] < room),
        backward,
        (
            jnp.int32(0),
            start,
            jnp.zeros(room),
            jnp.zeros((room, len(site.real)), tracks.states.dtype),
        ),
    )
    cells = _cells(site.initial, tracks.states[site.initial.neighbours, 0])
    chances = jnp.where(site.initial.is_factor[:, None], lookup(problem.initial, cells), 1)
    logs = walk.message + log(chances).sum(0)
    state = pick(jnp.exp(logs - peak(logs)), uniform(threefry(key, 0, 2)))

    def forward(done: Array, carry: tuple[Array, Tracks]) -> tuple[Array, Tracks]:
        (state, drawn), step = carry, steps - 1 - done
        new = lookup(choices[step], state).astype(jnp.int32)
        mover = jnp.maximum(lookup(site.movers, (state, new)), 0)
        return new, drawn.jump(new != state, times[step], mover, lookup(site.values, (new, mover)))

    drawn = Tracks.starting(site.values[state].astype(tracks.states.dtype), tracks.capacity)
    drawn = lax.fori_loop(jnp.int32(0), steps, forward, (state, drawn))[1]
    return Redrawn(
        drawn, walk.done & (drawn.counts.max() <= tracks.capacity), logs.max() > -jnp.inf
    )


def steps_allowed(neighbours: int, members: int, stops: int, capacity: int) -> int:
    return (neighbours + _DOMINANCE * members + 1) * capacity + 2 * stops


def _cells(factors: Factors, states: Int[Array, " neighbour"]) -> Int[Array, "factor joint"]:
    return jnp.sum(factors.strides * states, -1, jnp.int32, keepdims=True) + factors.cells


def _step_back(
    problem: Problem, site: Site, stops: Stops, tracks: Tracks, walk: _Walk, key: Words, step: Array
) -> tuple[_Walk, Int[Array, " joint"]]:
    """To the next event back in time; and the state just after it, for each state just before."""
    factors, members = site.rates, len(site.members)
    numbers = jnp.arange(len(factors.neighbours), dtype=jnp.int32)
    last = jnp.maximum(walk.pending - 1, 0)
    events = jnp.where(walk.pending > 0, lookup(tracks.times, (factors.neighbours, last)), -1)
    states = lookup(tracks.states, (factors.neighbours, walk.pending)).astype(jnp.int32)
    phase, allowed = lookup(stops.phase, walk.stop), lookup(stops.allowed, walk.stop)
    stop = Stops(*(lookup(column, walk.stop + 1) for column in stops))
    cells = _cells(factors, states)
    leaving = jnp.where(factors.is_factor[:, None], lookup(problem.leaving, (phase, cells)), 0)
    own, children = leaving[:members].sum(0), leaving[members:].sum(0)

    # Ω may depend on anything but the block's own path. Where rates are slow it is raised, to
    # offer about one candidate between any two things that the block could be responding to.
    landmark = jnp.maximum(jnp.max(events[members:], initial=0), stop.time)
    gap = jnp.maximum(walk.landmark - landmark, jnp.finfo(own.dtype).tiny * 4)
    dominant = jnp.maximum(_DOMINANCE * own.max(), 1 / gap)
    old = jnp.sum(states[:members] * site.strides)
    virtual = walk.time - exponential(threefry(key, step, 0)) / (dominant - lookup(own, old))
    virtual = jnp.minimum(virtual, walk.time * (1 - jnp.finfo(own.dtype).eps))
    event = events.max()
    time = jnp.maximum(jnp.maximum(landmark, event), virtual)

    # At one instant the stops come first, since what is observed there follows the jump.
    is_stop = stop.time == time
    is_event = ~is_stop & (event == time)
    is_virtual = ~is_stop & ~is_event & (time > 0)
    who = jnp.max(jnp.where(events == event, numbers, 0))
    is_candidate = is_virtual | (is_event & (who < members) & (time != walk.forced))

    factor = jnp.minimum(who, len(cells) - 1)
    is_child = is_event & (who >= members) & (who == factor) & lookup(factors.is_factor, factor)
    entered = lookup(states, who)
    left = lookup(tracks.states, (lookup(factors.neighbours, who), lookup(last, who)))
    sources = jnp.where(is_child, lookup(cells, factor) + left - entered, 0)
    seen = jnp.where(is_child, lookup(problem.rates, (phase, sources, entered)), 1)

    joint, movers = jnp.arange(len(own)), jnp.maximum(site.movers, 0)
    entries = (phase, lookup(cells, (movers, joint[:, None])), lookup(site.values, (joint, movers)))
    rates = jnp.where(site.movers >= 0, lookup(problem.rates, entries), 0)
    still = jnp.eye(len(own))
    observed = jnp.where(stop.mover >= 0, rates * (site.movers == stop.mover), still)
    matrix = jnp.where(
        is_stop,
        stop.before[:, None] * observed * stop.after,
        jnp.where(is_candidate, (rates + still * (dominant - own)) / dominant, still * seen),
    )
    message = walk.message - (walk.time - time) * children
    message = jnp.where(allowed | ((time == walk.time) & ~is_candidate), message, -jnp.inf)
    chances, message = tilt(matrix, message)
    return _Walk(
        time,
        walk.pending - (is_event & (numbers == who)),
        walk.stop + is_stop,
        jnp.where(time == landmark, time, walk.landmark),
        jnp.where(is_stop & (stop.mover >= 0), time, walk.forced),
        message - peak(message),
        ~(is_stop | is_event | is_virtual),
    ), pick(chances, uniform(threefry(key, step, 1)))
