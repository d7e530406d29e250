"""Importance sampling with resampling: a particle filter and smoother."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from ..._data.counting import Counter
from ..._data.diagnostics import Diagnostics
from ..._data.evidence import event_times
from ..._jax.kernels import kernel
from ..._jax.log_weights import peak
from ..._jax.random import systematic
from ..._jax.status import Status, first_failure
from ..query import Query
from ..sampling.draws import Draws, normalised_weights, require_memory_for_draws
from ..sampling.groups import group_keys, optional_mesh, shared_out
from ..sampling.problem import Problem, Scope, flat_problem
from ..sampling.rare import Raised
from ..sampling.records import USUAL_CAPACITY, Record, Tracks, grown, tracks_bytes
from ..sampling.sampler import FEWEST_GROUPS, AbstractSamplingMethod, Keep, whole
from .clusters import Clusters
from .filters import run_filters
from .particles import Filtered, require_memory_for_particles

LOOKAHEAD, MAX_STEPS = 64, 200_000
_LONG_EVIDENCE = 32


@final
class Importance(AbstractSamplingMethod):
    """Importance sampling: weighted paths that are steered to agree with the evidence.

    This is a particle filter and smoother (Fan, Xu and Shelton 2010). It suits few observed
    variables, rare evidence and stiff rates. It needs a `key`, and gives standard errors and an
    estimate of the log-evidence.

    Args:
        samples: The number of particles, over all the groups.
        precision: A target for the standard errors, between 0 and 1. Rounds of `samples` particles
            are added until no marginal's standard error is above it. It is refused under `jit` and
            `vmap`.
        groups: The number of independent particle filters, at least 16.
        lookahead: Each observed variable steers itself and its nearest ancestors, up to this many
            joint states. Where that leaves an ancestor out, half of the particles try rare
            explanations.
        max_samples: Where a run to a `precision` stops, with a warning.
        max_steps: A path of more than about this many jumps is a failure.
        max_jumps: The capacity for each variable's jumps in a posterior path. By default it grows
            as needed, or is 32 under `jit` and `vmap`.
        devices: A mesh or a list of JAX devices, which share the groups. They do not change the
            result.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Barometer=rising@4")
        >>> net, key = ctbn.load("barometer"), jax.random.key(0)
        >>> answer = ctbn.infer(net, 2.0, seen, method=Importance(), key=key)
        >>> print(f"{answer.log_evidence:.1f}", answer.diagnostics.reliable)
        -1.2 True
    """

    samples: int = eqx.field(static=True, default=10_000, converter=whole("samples", 1))
    """The number of particles."""
    _: dataclasses.KW_ONLY
    precision: float | None = eqx.field(static=True, default=None)
    """The standard error to run to, if any."""
    groups: int = eqx.field(static=True, default=32, converter=whole("groups", FEWEST_GROUPS))
    """The number of independent particle filters."""
    lookahead: int = eqx.field(
        static=True, default=LOOKAHEAD, converter=whole("lookahead", 1, 2048)
    )
    """The most joint states that one observed variable steers."""
    max_samples: int = eqx.field(
        static=True, default=10_000_000, converter=whole("max_samples", 1, 2**40)
    )
    """The most samples in a run to a `precision`."""
    max_steps: int = eqx.field(static=True, default=MAX_STEPS, converter=whole("max_steps", 1))
    """About the most jumps in one path."""
    max_jumps: int | None = eqx.field(
        static=True, default=None, converter=whole("max_jumps", 1, optional=True)
    )
    """The capacity for each variable's jumps in a posterior path, if it is fixed."""
    devices: Mesh | None = eqx.field(static=True, default=None, converter=optional_mesh)
    """The devices that share the groups."""

    def _rounds(self, query: Query, key: PRNGKeyArray, keep: Keep, paths: int) -> Iterator[Draws]:
        size = math.ceil(max(self.samples, 2 * paths) / self.groups)
        settings = (self.groups, size, self.lookahead, self.max_steps, keep)

        def draw(number: int, capacity: int) -> tuple[Draws, Any]:
            draws = _sample(query, key, number, *settings, capacity, self.devices)
            return draws, draws.record

        for number in itertools.count():
            require_memory_for_draws(query, (number + 1) * self.groups * size)
            if keep is Keep.PATHS:
                yield grown(functools.partial(draw, number), self.max_jumps, USUAL_CAPACITY)
            else:
                yield draw(number, 0)[0]

    def _joined(self, rounds: list[Draws]) -> Draws:
        # A round in which every particle died is a fair part of the estimate, not a failure.
        statuses = (int(draws.status) for draws in rounds)
        status = max(code for code in statuses if code != Status.NOT_CONVERGED)
        groups = (draws._replace(status=None) for draws in rounds)
        draws = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
        return draws._replace(status=np.int32(status))

    def _chosen(self, draws: Draws, key: PRNGKeyArray, paths: int) -> Tracks:
        return _resampled(draws, key, paths)

    def _failures(self) -> dict[Status, str]:
        return {
            Status.NOT_CONVERGED: "no particle agreed with all the evidence, so it is impossible "
            "or too rare for this run; raise samples or lookahead",
            Status.STEP_LIMIT: f"a path has more jumps than `max_steps` ({self.max_steps:,})"
            + (
                f", or a variable more than max_jumps ({self.max_jumps:,})"
                if self.max_jumps
                else ""
            ),
        }

    def _doubts(self, query: Query, diagnostics: Diagnostics) -> Iterator[str]:
        if diagnostics.overlooked >= 0:
            scope = Scope(query)
            place, state = divmod(int(diagnostics.overlooked), scope.width)
            variable = query.network.variables[scope.structure.names[scope.kept[place]]]
            yield (
                f"the evidence needs a rare event, and paths through {variable.name}="
                f"{variable.states[state]} could explain it, but were hardly sampled. Do not trust "
                "the answer or its standard errors; raise samples or lookahead"
            )
        if diagnostics.heavy_tailed and diagnostics.settled:
            yield (
                f"the weights have a heavy tail (Pareto k is {diagnostics.pareto_k:.2f}), so the "
                "standard errors may be far too small; raise lookahead, or use Gibbs sampling"
            )
        if not diagnostics.settled:
            yield (
                f"the particles have collapsed: {diagnostics.samples:,} count as "
                f"{diagnostics.effective_samples:.0f}, and {diagnostics.groups:,} groups as "
                f"{diagnostics.effective_groups:.1f}. Do not trust the answer or its standard "
                "errors; raise samples or lookahead, or use Gibbs sampling"
            )


@kernel(static_argnums=(3, 4, 5, 6, 7, 8, 9))
def _sample(
    query: Query,
    key: PRNGKeyArray,
    number: Any,
    groups: int,
    size: int,
    lookahead: int,
    max_steps: int,
    keep: Keep,
    capacity: int,
    mesh: Mesh | None,
) -> Draws:
    scope = Scope(query)
    clusters = Clusters(scope, lookahead)
    unsteered = clusters.unsteered()
    if unsteered.any() and sum(map(len, event_times(query.evidence))) > _LONG_EVIDENCE:
        size *= 2  # over long evidence, two filters of half the size collapse sooner than one
    record_bytes = {
        Keep.NOTHING: 0,
        Keep.STATISTICS: 8 * sum(map(len, jax.eval_shape(scope.blank_counter))),
        Keep.PATHS: tracks_bytes(scope, capacity),
    }
    require_memory_for_particles(query, clusters, groups, size, record_bytes[keep])
    problem = flat_problem(query, scope)
    filtered = query.filtered and bool(query.evidence.observed)

    def raised_model(problem: Problem) -> Raised | None:
        last = jnp.max(problem.segments.time, where=problem.segments.variable >= 0, initial=0)
        return Raised(problem, scope, unsteered, last) if unsteered.any() else None

    def on_device(keys: PRNGKeyArray, problem: Problem) -> Filtered:
        blank = functools.partial(_blank_record, scope, keep, capacity)
        settings = (size, max_steps, len(query.times), filtered, blank)
        return run_filters(problem, clusters, raised_model(problem), keys, *settings)

    run = shared_out(on_device, mesh, group_keys(key, number, groups), problem)
    draws, finished = jax.vmap(_as_draws)(run)
    if (raised := raised_model(problem)) and run.marks:
        draws = draws._replace(findings=raised.findings(run.marks, run.log_weights[:, -1]))
    status = first_failure(
        (~problem.valid, Status.INVALID_INPUT),
        (~finished.all(), Status.STEP_LIMIT),
        (~jnp.isfinite(run.log_weights[:, -1].max()), Status.NOT_CONVERGED),
    )
    return draws._replace(status=status)


def _as_draws(run: Filtered) -> tuple[Draws, Array]:
    """One group's part, and whether it kept within its limits."""
    record, finished, last = run.record, run.finished, run.log_weights[-1]
    if isinstance(record, Counter):
        weights = jnp.exp(last - peak(last))
        record = jax.tree.map(lambda x: jnp.average(x, 0, weights + (weights.max() == 0)), record)
    elif isinstance(record, Tracks):
        finished &= record.counts.max() <= record.capacity
    log_weights = run.log_weights[: max(1, len(run.log_weights) - 1)]
    log_evidence = jax.nn.logsumexp(last) - math.log(len(last))
    return Draws(run.states, log_weights, log_evidence, record=record), finished


def _blank_record(scope: Scope, keep: Keep, capacity: int, state: Array) -> Record:
    if keep is Keep.NOTHING:
        return None
    return scope.blank_counter() if keep is Keep.STATISTICS else Tracks.starting(state, capacity)


@jax.jit(static_argnums=2)
def _resampled(draws: Draws, key: PRNGKeyArray, paths: int) -> Tracks:
    offset_key, order = jax.random.split(jax.random.fold_in(key, 1))
    weights = normalised_weights(draws.log_weights).ravel()
    chosen = jax.random.permutation(
        order, systematic(weights, paths, 1 - jax.random.uniform(offset_key))
    )
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[chosen], draws.record)
