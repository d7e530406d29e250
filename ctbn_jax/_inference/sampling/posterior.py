"""Paths given evidence."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from ..._data.evidence import AnyEvidence
from ..._data.paths import Paths
from ..._errors import CTBNError
from ..._jax.arrays import as_key, as_whole, concrete
from ..._jax.backend import follows_device
from ..._jax.status import Status, raise_on_failure
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..exact.method import EXACT, Exact, engine_of
from ..infer import raise_if_failed
from ..method import AbstractMethod, method_name
from ..queries.expected import horizon_query
from ..query import Query
from .exact_paths import exact_tracks
from .records import USUAL_ROOM, Tracks, grown
from .sampler import AbstractSampler


@follows_device
def posterior_paths(
    net: Network | Schedule,
    key: PRNGKeyArray,
    evidence: AnyEvidence = None,
    *,
    horizon: Any,
    paths: int,
    method: AbstractMethod = EXACT,
    max_jumps: int | None = None,
) -> Paths:
    """Paths from 0 to `horizon`, drawn given all the evidence, also any after the horizon.

    With `Exact()` they are independent and exact. Those of `Importance()` are resampled from its
    particles, so some repeat, and those of `Gibbs()` are spaced evenly along its chains.

    `max_jumps` fixes the room for each variable's jumps. Left out, the room grows as needed; under
    `jit` it cannot, and is 32. A failure there makes every path incomplete.

    >>> import ctbn_jax as ctbn
    >>> seen = ctbn.Evidence.parse("Barometer=rising@1")
    >>> net, key = ctbn.load("barometer"), jax.random.key(0)
    >>> posterior_paths(net, key, seen, horizon=2.0, paths=4).at(1.0, "Barometer").tolist()
    [2, 2, 2, 2]
    """
    paths = as_whole(paths, "paths", 1)
    if max_jumps is not None:
        max_jumps = as_whole(max_jumps, "max_jumps", 1)
    query, labels = horizon_query(net, horizon, evidence, None)
    key = as_key(key, "posterior_paths")
    if isinstance(method, Exact):
        tracks, status = _exact(query, labels, key, paths, method, max_jumps)
    elif isinstance(method, AbstractSampler):
        method = dataclasses.replace(method, max_jumps=max_jumps or method.max_jumps)
        tracks, status = method.tracks(query, key, paths, labels)
    else:
        raise CTBNError(
            f"{method_name(method)} draws no paths; use Exact(), Importance() or Gibbs()"
        )
    counts = concrete(tracks.counts)
    events = tracks.times[0].size if counts is None else int(counts.sum(1).max())
    return _merged(query, tracks, status, events)


def _exact(
    query: Query,
    labels: list[str] | None,
    key: PRNGKeyArray,
    paths: int,
    method: Exact,
    max_jumps: int | None,
) -> tuple[Tracks, Int[Array, ""]]:
    check = method.answer(dataclasses.replace(query, filtered=True), None)
    raise_if_failed(check.status, check.culprit, query.evidence, labels)
    max_steps, log_evidence = engine_of(method).step_limit, check.log_evidence
    assert log_evidence is not None

    def draw(room: int) -> tuple[tuple[Tracks, Array], Tracks]:
        drawn = exact_tracks(query, key, log_evidence, paths, room, max_steps)
        return drawn, drawn[0]

    tracks, status = grown(draw, max_jumps, USUAL_ROOM)
    message = (
        f"exact paths take a step for each unit of the fastest rate × the time, and max_steps is "
        f"{max_steps:,}; raise it, or use Importance()"
    )
    if (counts := concrete(tracks.counts)) is not None and counts.max() > tracks.capacity:
        message = f"a variable jumps {counts.max():,} times, and max_jumps is {tracks.capacity:,}"
    raise_on_failure(status, {Status.STEP_LIMIT: message})
    return tracks, status


@functools.partial(jax.jit, static_argnums=3)
def _merged(query: Query, tracks: Tracks, status: Array, events: int) -> Paths:
    horizon, complete = query.times[0], status == Status.OK
    kept = (tracks.times <= horizon) & complete
    movers = lax.broadcasted_iota(jnp.int32, kept.shape, 1)
    columns = [
        jnp.where(kept, column, blank).reshape(len(kept), -1)
        for column, blank in ((tracks.times, jnp.inf), (movers, -1), (tracks.states[..., 1:], -1))
    ]
    times, movers, states = (column[:, :events] for column in lax.sort(columns, num_keys=1))
    return Paths(
        variables=query.variables,
        initial=tracks.states[..., 0].astype(jnp.int32),
        times=times,
        movers=movers,
        states=states,
        num_events=kept.sum((1, 2), dtype=jnp.int32),
        complete=jnp.full(len(kept), complete),
        horizon=horizon,
    )
