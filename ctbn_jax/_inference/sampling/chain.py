"""One Gibbs chain: sweeps over all the blocks, and what is kept of each sweep."""

import functools
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._numerics.loops import batch_max
from ..._simulate.noise import Words, path_keys, threefry
from ..query import Query
from .blocks import Blocks
from .problem import Problem, Scope
from .records import Record, Tally, Tracks
from .redraw import redraw, stops_of
from .sites import Site, sites_in_batches


class Run(NamedTuple):
    tracks: Tracks
    """Where the chain now stands."""
    states: Int[Array, "draw time asked"]
    jumps: Int[Array, "draw variable"]
    record: Record
    """The mean statistics, or some of the paths."""
    fits: Bool[Array, ""]
    found: Bool[Array, ""]


def most_stops(query: Query, scope: Scope, blocks: Blocks) -> int:
    """The most slots that can concern one block."""
    evidence = query.evidence
    rows = (*evidence.points.variables, *evidence.intervals.variables * 2)
    counts = Counter(int(scope.observed[row]) for row in (*rows, *evidence.transitions.variables))
    return len(query.schedule.changes) + max(sum(counts[v] for v in block) for block in blocks)


class Chain:
    def __init__(self, problem: Problem, scope: Scope, blocks: Blocks, stops: int) -> None:
        self.problem, self.scope = problem, scope
        self.sites, self.real = sites_in_batches(scope, blocks)
        find = functools.partial(stops_of, problem, scope, stops)
        self.stops = jax.vmap(jax.vmap(find))(self.sites)

    def run(
        self,
        key: PRNGKeyArray,
        tracks: Tracks,
        times: Float[Array, " time"],
        warmup: Int[Array, ""],
        draws: int,
        statistics: bool,
        paths: int,
        failed: Bool[Array, ""],
    ) -> Run:
        """Discard `warmup` sweeps, and keep `draws`; and of these, `paths` evenly spaced in full."""
        problem, scope = self.problem, self.scope
        words = jax.tree.map(lambda x: x[0], path_keys(key, jnp.zeros(1, jnp.uint32), 0))

        def states(tracks: Tracks) -> Int[Array, "time asked"]:
            return jax.vmap(tracks.at, (0, None), 1)(jnp.asarray(scope.asked), times)

        def put(kept: Any, place: Array, new: Any) -> Any:
            return jax.tree.map(
                lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, place, 0), kept, new
            )

        def rows(count: int, like: Any) -> Any:
            return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), like)

        def advance(carry: tuple[Array, Run]) -> tuple[Array, Run]:
            draw, run = carry
            tracks, fits, found = self._sweep(run.tracks, words, draw + warmup)
            # A row is written again until the last sweep that belongs to it.
            place, record = jnp.maximum(draw, 0), run.record
            if statistics:
                share = jnp.where(draw < 0, 0, 1 / (place + 1)).astype(float)
                new = tracks.tally(problem, scope)
                record = jax.tree.map(lambda mean, x: mean + share * (x - mean), record, new)
            elif paths:
                record = put(record, jnp.minimum(place // (draws // paths), paths - 1), tracks)
            kept = put((run.states, run.jumps), place, (states(tracks), tracks.counts))
            return draw + 1, Run(tracks, *kept, record, fits, run.found & (found | (draw < 0)))

        record = Tally.empty(problem) if statistics else rows(paths, tracks) if paths else None
        start = Run(
            tracks, *rows(draws, (states(tracks), tracks.counts)), record, ~failed, jnp.array(True)
        )
        return lax.while_loop(
            lambda carry: (carry[0] < draws) & ~batch_max(~carry[1].fits),
            advance,
            (-jnp.asarray(warmup, jnp.int32), start),
        )[1]

    def _sweep(self, tracks: Tracks, words: Words, sweep: Array) -> tuple[Tracks, Array, Array]:
        def batch(tracks: Tracks, inputs: tuple[Site, Any, Array, Array]) -> Any:
            sites, stops, real, numbers = inputs
            keys = threefry(words, sweep, numbers)
            new = jax.vmap(redraw, (None, 0, 0, None, 0))(self.problem, sites, stops, tracks, keys)
            taken = real & new.fits & new.found
            places = jnp.where(taken[:, None], sites.members, len(tracks.counts))
            tracks = jax.tree.map(
                lambda old, drawn: old.at[places].set(drawn, mode="drop"), tracks, new.tracks
            )
            return tracks, (new.fits | ~real, new.found | ~real)

        numbers = np.arange(self.real.size, dtype=np.uint32).reshape(self.real.shape)
        tracks, (fits, found) = lax.scan(
            batch, tracks, (self.sites, self.stops, self.real, numbers)
        )
        return tracks, fits.all(), found.all()
