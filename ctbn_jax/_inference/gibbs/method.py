"""Gibbs sampling of whole paths."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Int, PRNGKeyArray

from ..._data.diagnostics import MOST_R_HAT, Diagnostics
from ..._data.evidence import event_times
from ..._errors import CTBNError
from ..._jax.arrays import concrete
from ..._jax.kernels import kernel
from ..._jax.memory import require_memory
from ..._jax.status import Status, first_failure
from ..._model.flat import rate_ceilings, rate_cells
from ..._model.variable import as_name_lists
from ..query import Query, observed_derived, timeline_of
from ..sampling.draws import Draws, require_memory_for_draws
from ..sampling.groups import optional_mesh, shared_out
from ..sampling.problem import Problem, Scope, flat_problem, until
from ..sampling.records import Tracks, capacity_for, tracks_bytes
from ..sampling.sampler import FEWEST_GROUPS, AbstractSamplingMethod, Keep, whole
from .blocks import MOST_BLOCK_STATES, Blocks, choose_blocks, crosses, is_tied, known_ties
from .chain import Chains, ChainState, Sweeps
from .chain_start import Start, first_paths, last_segments
from .evidence_times import most_evidence_times

_FEWEST_DRAWS = 4  # R-hat needs two in each half of a chain
_MOST_CAPACITY = 2**16


def _as_blocks(blocks: Iterable[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
    return as_name_lists(blocks, "blocks")


@final
class Gibbs(AbstractSamplingMethod):
    """Gibbs sampling: Markov chains that redraw one variable's whole path at a time.

    Each sweep redraws every variable's path given its Markov blanket, by uniformization (Rao and
    Teh 2013). It suits large networks with many observations and moderate coupling. It needs a
    `key`, and gives standard errors. There is no log-evidence, and filtering takes a separate run
    for each query time.

    Args:
        samples: The number of sweeps that are kept, over all the chains.
        precision: A target for the standard errors, between 0 and 1. The chains run on until no
            marginal's standard error is above it. It is refused under `jit` and `vmap`.
        chains: The number of independent chains, at least 16.
        warmup: The number of sweeps that each chain discards first.
        blocks: Lists of variables' names. Those in each list, which may have up to 32 joint states,
            are redrawn together. So are variables that zero rates tie.
        max_samples: Where a run to a `precision` stops, with a warning.
        max_jumps: The capacity for each variable's jumps in one path. By default it grows as
            needed, or is 32 under `jit` and `vmap`.
        devices: A mesh or a list of JAX devices, which share the chains. They do not change the
            result.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Barometer=rising@4")
        >>> net, key = ctbn.load("barometer"), jax.random.key(0)
        >>> answer = ctbn.infer(net, 2.0, seen, method=Gibbs(), key=key)
        >>> print(answer.diagnostics.reliable, answer.log_evidence)
        True None
    """

    samples: int = eqx.field(static=True, default=20_000, converter=whole("samples", 1))
    """The number of sweeps that are kept."""
    _: dataclasses.KW_ONLY
    precision: float | None = eqx.field(static=True, default=None)
    """The standard error to run to, if any."""
    chains: int = eqx.field(static=True, default=32, converter=whole("chains", FEWEST_GROUPS))
    """The number of independent chains."""
    warmup: int = eqx.field(static=True, default=100, converter=whole("warmup", 0))
    """The number of sweeps that each chain discards."""
    blocks: tuple[tuple[str, ...], ...] = eqx.field(static=True, default=(), converter=_as_blocks)
    """The sets of variables that were asked to be redrawn together."""
    max_samples: int = eqx.field(
        static=True, default=2_000_000, converter=whole("max_samples", 1, 2**40)
    )
    """The most samples in a run to a `precision`."""
    max_jumps: int | None = eqx.field(
        static=True, default=None, converter=whole("max_jumps", 1, _MOST_CAPACITY, optional=True)
    )
    """The capacity for each variable's jumps, if it is fixed."""
    devices: Mesh | None = eqx.field(static=True, default=None, converter=optional_mesh)
    """The devices that share the chains."""

    def _rounds(self, query: Query, key: PRNGKeyArray, keep: Keep, paths: int) -> Iterator[Draws]:
        scope = Scope(query)
        if concrete(_derived_jumps(query)):
            raise CTBNError(
                "the evidence has a jump of a derived variable, and a chain could never change "
                "which variable made it; use `Exact()` or `Importance()`"
            )
        blocks = choose_blocks(query, scope, self.blocks)
        paths = math.ceil(paths / self.chains)
        draws = max(math.ceil(self.samples / self.chains), paths, _FEWEST_DRAWS)
        require_memory_for_draws(query, self.chains * draws, 4 * len(scope.kept))
        start = first_paths(query, key, self.chains, self.max_jumps)
        for number in itertools.count(1):
            require_memory_for_draws(query, number * self.chains * draws, 4 * len(scope.kept))
            warmup = self.warmup if number == 1 else 0
            while True:
                result, later = _sample(
                    query, start, key, number, warmup, blocks, draws, keep, paths, self.devices
                )
                # No random number depends on the capacity, so running again is the same chain.
                capacity = start.tracks.capacity
                short = concrete(result.status) == Status.STEP_LIMIT and not concrete(start.status)
                if not short or self.max_jumps or capacity >= _MOST_CAPACITY:
                    break
                start = start._replace(tracks=start.tracks.widened(_more_capacity(query, capacity)))
            start = later
            yield result

    def _joined(self, rounds: list[Draws]) -> Draws:
        return rounds[0]._replace(
            states=np.concatenate([draws.states for draws in rounds], 2),
            jumps=np.concatenate([np.asarray(draws.jumps) for draws in rounds], 1),
            record=jax.tree.map(lambda *means: np.mean(means, 0), *(d.record for d in rounds)),
            status=np.int32(max(int(draws.status) for draws in rounds)),
        )

    def _chosen(self, draws: Draws, key: PRNGKeyArray, paths: int) -> Tracks:
        return jax.tree.map(
            lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:paths], draws.record
        )

    def _failures(self) -> dict[Status, str]:
        return {
            Status.NOT_CONVERGED: "no starting path that agrees with all the evidence was found "
            "for some chains, so the evidence is impossible or very rare",
            Status.STEP_LIMIT: "a variable has more jumps, real or virtual, than there is room "
            "for; raise max_jumps if it is set, or for very fast rates use importance sampling",
            Status.UNDERFLOW: "two jumps came too close to tell apart in this floating-point "
            "precision; enable float64 with jax_enable_x64",
        }

    def _doubts(self, query: Query, diagnostics: Diagnostics) -> Iterator[str]:
        if diagnostics.tied:
            scope = Scope(query)
            pairs = known_ties(query, scope)
            pair = pairs[crosses(choose_blocks(query, scope, self.blocks), pairs).argmax()]
            child, parent = (scope.structure.names[scope.kept[place]] for place in pair)
            yield (
                f"zeros tie {child} to {parent}, in a set of more than {MOST_BLOCK_STATES} joint "
                "states that cannot be redrawn together, so the chains may be unable to reach some "
                "paths; check the answer by importance sampling"
            )
        rare = (
            "the evidence needs a rare event, and chains seldom move from one rare explanation to "
            "another, so use importance sampling"
        )
        if not diagnostics.settled:
            yield (
                f"the chains have not mixed: R-hat is {diagnostics.r_hat:.3g} (it should be at "
                f"most {MOST_R_HAT}), and {diagnostics.samples:,} samples count as "
                f"{diagnostics.effective_samples:.0f}. Do not trust the answer or its standard "
                "errors; "
            ) + (
                rare
                if diagnostics.rare_evidence
                else "raise samples and warmup, or put closely coupled variables in a block"
            )
        elif diagnostics.rare_evidence:
            yield f"do not trust the answer or its standard errors: {rare}"


def _derived_jumps(query: Query) -> Any:
    if not (derived := list(observed_derived(query))):
        return False
    timeline = timeline_of(query)[0]
    return (timeline.jumps & (timeline.variable[:, None] == np.array(derived)).any(1)).any()


def _more_capacity(query: Query, capacity: int) -> int:
    """Each size compiles anew, so go straight to what the fastest rate would need."""
    cells = rate_cells(query.network.structure)
    kept = np.isin(cells.owners, Scope(query).kept)
    fastest = max(
        cells.exit_rates(rate_ceilings(net))[kept].max() for net in query.schedule.networks
    )
    ends = (query.times, *event_times(query.evidence))
    return min(
        capacity_for(max(2 * capacity, fastest * np.concatenate(ends).max() / 2)), _MOST_CAPACITY
    )


@kernel(static_argnums=(5, 6, 7, 8, 9))
def _sample(
    query: Query,
    start: Start,
    key: PRNGKeyArray,
    number: Any,
    warmup: Any,
    blocks: Blocks,
    draws: int,
    keep: Keep,
    paths: int,
    mesh: Mesh | None,
) -> tuple[Draws, Start]:
    scope = Scope(query)
    runs, chains = start.tracks.counts.shape[:2]
    each = tracks_bytes(scope, start.tracks.capacity) * (32 + 2 * runs + 2 * paths)
    if scope.circuit:  # the rules are read in each state of a block, or after each jump
        held = len(scope.kept) * (start.tracks.capacity if keep is Keep.STATISTICS else 4)
        each += 16 * scope.circuit.size * held
    require_memory(chains * each, f"room for {start.tracks.capacity:,} jumps of each variable")
    problem = flat_problem(query, scope)
    evidence_times = most_evidence_times(query, scope, blocks)
    separate = query.filtered and bool(query.evidence.observed)

    def run(inputs: tuple[Int[Array, ""], Tracks]) -> Any:
        last, tracks = inputs
        times = problem.segments.time[last, None] if separate else query.times
        own = jax.random.fold_in(jax.random.fold_in(key, number), last)
        batch = (jnp.arange(chains), tracks, jnp.full(chains, start.status == Status.OK))
        return shared_out(on_device, mesh, batch, until(problem, last), times, warmup, own)

    def on_device(
        batch: Any, problem: Problem, times: Array, warmup: Array, key: PRNGKeyArray
    ) -> ChainState:
        plan = Sweeps(times, warmup, draws, keep is Keep.STATISTICS, paths)
        return Chains(problem, scope, blocks, evidence_times).run(plan, key, *batch)

    lasts = last_segments(query, problem)
    result = lax.map(run, (lasts, start.tracks))
    status = first_failure(
        (_derived_jumps(query), Status.INVALID_INPUT),
        (start.status != Status.OK, start.status),
        (~result.fits.all(), Status.STEP_LIMIT),
        (~result.found.all(), Status.UNDERFLOW),
    )
    states = result.states.transpose(1, 0, 3, 2, 4).reshape(
        chains, len(query.times), draws, len(scope.asked)
    )
    jumps, record = jax.tree.map(lambda x: x[jnp.argmax(lasts)], (result.jumps, result.record))
    tied = is_tied(query, scope, blocks)
    found = Draws(states, jnp.zeros((chains, 1, 1)), None, jumps, record, tied, status)
    found = found._replace(rare_evidence=start.surprising & (len(blocks) > 1), pilot=start.pilot)
    return found, start._replace(tracks=result.tracks, status=status)
