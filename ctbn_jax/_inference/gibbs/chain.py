"""Gibbs chains: sweeps over all the blocks, and what is kept of each sweep."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._jax.loops import batch_max
from ..._jax.random import lane_keys
from ..sampling.problem import Problem, Scope
from ..sampling.records import Record, Tracks
from .blocks import Blocks
from .evidence_times import EvidenceTimes, evidence_times_of
from .rao_teh import RaoTehUpdate
from .sites import Site, sites_in_batches


class ChainState(NamedTuple):
    tracks: Tracks
    """Where the chains now stand."""
    states: Int[Array, "chain draw time asked"]
    jumps: Int[Array, "chain draw variable"]
    record: Record
    """Each chain's mean statistics, or some of its paths."""
    fits: Bool[Array, " chain"]
    found: Bool[Array, " chain"]


class Sweeps(NamedTuple):
    """Discard `warmup` sweeps, and keep `draws`; and of these, `paths` evenly spaced in full."""

    times: Float[Array, " time"]
    warmup: Int[Array, ""]
    draws: int
    statistics: bool
    paths: int


class Chains:
    def __init__(self, problem: Problem, scope: Scope, blocks: Blocks, evidence_times: int) -> None:
        self.problem, self.scope = problem, scope
        self.sites, self.real = sites_in_batches(scope, blocks)
        find = functools.partial(evidence_times_of, problem, scope, evidence_times)
        self.evidence_times = jax.vmap(jax.vmap(find, out_axes=-1))(self.sites)

    def run(
        self,
        plan: Sweeps,
        key: PRNGKeyArray,
        chains: Int[Array, " chain"],
        tracks: Tracks,
        ready: Bool[Array, " chain"],
    ) -> ChainState:
        """Nothing is done unless every chain is `ready`. `chains` are their numbers."""
        problem, scope, draws, paths = self.problem, self.scope, plan.draws, plan.paths

        @jax.vmap
        def look(tracks: Tracks) -> tuple[Array, Array]:
            asked = jnp.asarray(scope.asked)
            return jax.vmap(tracks.at, (0, None), 1)(asked, plan.times), tracks.counts

        def put(kept: Any, place: Array, new: Any) -> Any:
            update = functools.partial(lax.dynamic_update_index_in_dim, index=place, axis=1)
            return jax.tree.map(update, kept, new)

        def rows(count: int, like: Any) -> Any:
            return jax.tree.map(lambda x: jnp.zeros((len(x), count, *x.shape[1:]), x.dtype), like)

        def advance(carry: tuple[Array, ChainState]) -> tuple[Array, ChainState]:
            draw, run = carry
            own = jax.random.fold_in(key, draw + plan.warmup)
            tracks, fits, found = self._sweep(run.tracks, own, chains)
            fits &= run.fits
            # A row is written again until the last sweep that belongs to it.
            place, record = jnp.maximum(draw, 0), run.record
            if plan.statistics:
                new = jax.vmap(lambda own: own.statistics(problem, scope))(tracks)
                record = jax.tree.map(lambda mean, x: mean + (x - mean) / (place + 1), record, new)
            elif paths:
                record = put(record, jnp.minimum(place // (draws // paths), paths - 1), tracks)
            states, jumps = put((run.states, run.jumps), place, look(tracks))
            found = run.found & (found | (draw < 0))
            return draw + 1, ChainState(tracks, states, jumps, record, fits, found)

        record = rows(paths, tracks) if paths else None
        if plan.statistics:
            record = jax.vmap(lambda _: scope.blank_counter())(ready)
        states, jumps = rows(draws, look(tracks))
        start = ChainState(tracks, states, jumps, record, ready, jnp.ones_like(ready))
        return lax.while_loop(
            lambda carry: (carry[0] < draws) & batch_max(carry[1].fits.all()),
            advance,
            (-jnp.asarray(plan.warmup, jnp.int32), start),
        )[1]

    def _sweep(
        self, tracks: Tracks, key: PRNGKeyArray, chains: Int[Array, " chain"]
    ) -> tuple[Tracks, Array, Array]:
        def batch(tracks: Tracks, inputs: tuple[Site, EvidenceTimes, Array, Array]) -> Any:
            sites, evidence_times, real, numbers = inputs
            own = lane_keys(key, chains * self.real.size + numbers)
            new = RaoTehUpdate(self.problem, self.scope, sites, evidence_times, tracks, own).run()
            count, variables = tracks.counts.shape
            taken = real & new.fits & new.found
            places = (
                np.arange(count)[:, None],
                jnp.where(taken[..., None], sites.members[:, None], variables),
            )
            tracks = jax.tree.map(
                lambda old, drawn: old.at[places].set(drawn, mode="drop"), tracks, new.tracks
            )
            return tracks, (new.fits | ~real, new.found | ~real)

        real = self.real[..., None]
        numbers = np.arange(real.size, dtype=np.int32).reshape(real.shape)
        batches: Any = (self.sites, self.evidence_times, real, numbers)
        tracks, (fits, found) = lax.scan(batch, tracks, batches)
        return tracks, fits.all((0, 1)), found.all((0, 1))
