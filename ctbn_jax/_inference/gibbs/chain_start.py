"""A first path for each chain, from a small particle filter of its own.

Such a path agrees with the evidence and takes no jump of rate zero, and it is already close to a
draw from the posterior. Every other chain starts where rare events are common, so that R-hat shows
whether chains can leave them. The chains share nothing, so their spread stays an honest error.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._jax.arrays import concrete
from ..._jax.kernels import kernel
from ..._jax.log_weights import peak
from ..._jax.random import categorical, uniform
from ..._jax.status import Status, first_failure
from ..._model.variable import sizes_of
from ..importance.clusters import Clusters, impossible_observation
from ..importance.filters import run_filters
from ..importance.method import LOOKAHEAD, MAX_STEPS
from ..importance.particles import require_memory_for_particles
from ..query import Query
from ..sampling.draws import clear_marginals
from ..sampling.groups import group_keys
from ..sampling.problem import Problem, Scope, flat_problem, until
from ..sampling.rare import Raised
from ..sampling.records import USUAL_CAPACITY, Tracks, grown, tracks_bytes

_ATTEMPTS = ((32, LOOKAHEAD), (256, 4 * LOOKAHEAD))
"""The particles for each chain, and their look-ahead. Under `jit`, only the first is made."""


class Start(NamedTuple):
    tracks: Tracks
    """With the axes `[run, chain]`."""
    status: Int[Array, ""]
    surprising: Bool[Array, ""]
    """Whether the evidence calls for a rare event."""
    pilot: Float[Array, "time asked state"]
    """The filters' own marginals, to check the chains by."""


def last_segments(query: Query, problem: Problem) -> Int[Array, " run"]:
    """Where each run ends: smoothing takes one, and filtering takes one for each query time."""
    if query.filtered and query.evidence.observed:
        return jnp.argsort(problem.segments.query)[-len(query.times) :]
    return jnp.array([len(problem.segments.time) - 1])


def first_paths(query: Query, key: PRNGKeyArray, chains: int, capacity: int | None) -> Start:
    def attempt(particles: int, lookahead: int) -> Start:
        def draw(capacity: int) -> tuple[Start, Tracks]:
            start = _search(query, key, chains, particles, lookahead, capacity)
            return start, start.tracks

        return grown(draw, capacity, USUAL_CAPACITY)

    start = attempt(*_ATTEMPTS[0])
    if concrete(start.status) == Status.NOT_CONVERGED and impossible_observation(query) < 0:
        return attempt(*_ATTEMPTS[1])
    return start


@kernel(static_argnums=(2, 3, 4, 5))
def _search(
    query: Query, key: PRNGKeyArray, chains: int, particles: int, lookahead: int, capacity: int
) -> Start:
    scope = Scope(query)
    clusters = Clusters(scope, lookahead)
    require_memory_for_particles(query, clusters, chains, particles, tracks_bytes(scope, capacity))
    problem = flat_problem(query, scope)
    blank = functools.partial(Tracks.starting, capacity=capacity)

    key = jax.random.fold_in(key, 0)  # the rounds of sweeps count from 1

    def search(last: Array) -> Any:
        part = until(problem, last)
        raised = Raised(part, scope, np.ones(len(scope.kept), bool), part.segments.time.max())
        filter_key, pick_key = jax.random.split(jax.random.fold_in(key, last))
        settings = (particles, MAX_STEPS, len(query.times), False, blank)
        run = run_filters(part, clusters, raised, group_keys(filter_key, 0, chains), *settings)
        assert run.marks is not None
        logs, everyone = run.log_weights[:, -1], jnp.arange(chains)
        findings = raised.findings(run.marks, logs).pooled(jax.nn.logsumexp(logs, 1))
        pilot = clear_marginals(run.states, logs, max(sizes_of(query.variables), default=1))
        logs += (everyone % 2)[:, None] * jnp.logaddexp(0, run.marks.log_odds)
        chosen = categorical(jnp.exp(logs - peak(logs)).T, uniform(pick_key, (1, chains)))
        tracks = jax.tree.map(lambda x: x[everyone, chosen], run.record)
        return tracks, logs.max(1) > -jnp.inf, run.finished, findings.surprising, pilot

    lasts = last_segments(query, problem)
    runs = len(lasts)
    if query.filtered and query.evidence.observed:  # evidence after the last time must be possible
        lasts = jnp.append(lasts, len(problem.segments.time) - 1)
    tracks, found, finished, surprising, pilots = lax.map(search, lasts)
    tracks = jax.tree.map(lambda x: x[:runs], tracks)
    status = first_failure(
        (~problem.valid, Status.INVALID_INPUT),
        (~finished.all() | (tracks.counts.max() > capacity), Status.STEP_LIMIT),
        (~found[:runs].all() | ~found[-1].any(), Status.NOT_CONVERGED),
    )
    times = np.arange(len(query.times))
    return Start(tracks, status, surprising.any(), pilots[times % runs, times])
