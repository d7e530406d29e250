"""Whether a run of mean field failed, and how far one that did not can be trusted."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import ctbn_jax as ctbn
from ctbn_jax import extend

from .averages import average, over_settings
from .chains import Chains, Posterior, first_impossible
from .fields import Problem, all_open, as_chains, log_or_zero, point_weights, with_parents
from .iteration import Outcome, has_failed

_MOST_CHANGE, _MOST_IMBALANCE = 0.4, 0.02  # of a probability, within one step


def status_of(
    arrays: extend.QueryArrays,
    problem: Problem,
    outcome: Outcome,
    chains: Chains,
    found: Posterior,
    bound: Array,
) -> tuple[Array, Array, Array]:
    mesh, line, steps = problem.mesh, arrays.timeline, len(problem.unit)
    no_fields = jax.tree.map(jnp.zeros_like, outcome.fields)
    both = jax.tree.map(lambda *own: jnp.stack(own), all_open(problem), outcome.possible)
    alone, narrowed = jax.vmap(lambda p: first_impossible(as_chains(problem, no_fields, p)))(both)
    # A derived variable's jump could be any of several variables', which ties them together.
    broken = outcome.broken | jnp.append(narrowed < steps, mesh.jumps[problem.chains :].any(1))
    checks = [
        (~arrays.valid, ctbn.Status.INVALID_INPUT),
        (~mesh.fits, ctbn.Status.STEP_LIMIT),
        (alone.min() < steps, ctbn.Status.IMPOSSIBLE_EVIDENCE),
        (broken.any(), ctbn.Status.UNSUITABLE),
        (found.too_stiff, ctbn.Status.STEP_LIMIT),
        (has_failed(found) | ~jnp.isfinite(bound), ctbn.Status.UNDERFLOW),
    ]
    status = jnp.select([failed for failed, _ in checks], [int(code) for _, code in checks], 0)
    owner = jnp.append(arrays.observed, -1)[line.variable]
    blamed = (owner == alone.argmin()) & (mesh.step_of <= alone.min())
    last = jnp.where(blamed, jnp.arange(len(owner)), -1).max()
    is_named = (status == ctbn.Status.IMPOSSIBLE_EVIDENCE) & (last >= 0)
    culprit = jnp.where(is_named, line.observation[last], -1)
    return status, culprit, jnp.where(broken.any(), broken.argmax(), -1)


def is_resolved(problem: Problem, found: Posterior, all_count: bool) -> Bool[Array, ""]:
    """Whether the steps are short enough: for fields to be constant, and for the quadrature."""
    coupled = jnp.zeros(problem.chains, bool)
    for family in with_parents(problem.rates):
        varies = (family.table != family.table[:, :1]).any((1, 2, 3, 4))
        coupled = coupled.at[family.variables].max(varies).at[family.parents].max(varies[:, None])
    first, weights = found.edges[..., :-1], point_weights(problem.mesh)[None, None, :3]
    change = abs(found.marginals - first[:, :, None]).max((1, 2, 3))
    entering = ((found.flows.sum(1) - found.flows.sum(2))[:, :, :3] * weights).sum(2)
    imbalance = abs(first + entering - found.marginals[:, :, 3]).max((1, 2))
    is_coarse = coupled & (change > _MOST_CHANGE)
    return ~jnp.any(is_coarse | ((coupled | all_count) & (imbalance > _MOST_IMBALANCE)))


def coupling(
    problem: Problem, chains: Chains, edges: Float[Array, "variable state run step+1"]
) -> Float[Array, " variable"]:
    """What the bound loses to geometric means, for each jump of a variable: in its own rates, or in
    its children's. To lose less, mean field makes that variable surer than it should be.

    So the final marginals can hide the loss, and it is the largest over several runs' marginals.
    """
    mesh, marginals = problem.mesh, (edges[..., 1:] + edges[..., :-1]) / 2
    time = marginals * mesh.length[None, None, None]
    used = chains.rates[:, :, :, None]
    jumps = (used * time[:, :, None]).sum((1, 2, 4))
    own, caused = jnp.zeros_like(jumps), jnp.zeros_like(jumps)

    def add(family: extend.Families, lost: Float[Array, "member run"]) -> Array:
        return caused.at[family.parents].add(lost[:, None] / family.parents.shape[1])

    for family in with_parents(problem.rates):
        members, size = family.variables, family.table.shape[2]
        settings = average(family, marginals).settings
        tables = family.table, log_or_zero(family.table)
        means, logs = (over_settings(table, mesh.phase, settings) for table in tables)
        weights = time[members, :size, None] * (used[members, :size, :size] > 0)
        total, kept = ((rates * weights).sum((1, 2, 4)) for rates in (means, jnp.exp(logs)))
        own, caused = own.at[members].set((total - kept) / (1 + total)), add(family, total - kept)
    for family in with_parents(problem.initial):
        settings, table = (
            average(family, edges[..., 0]).settings[:, :, None],
            family.table[..., None],
        )
        means = jnp.exp((log_or_zero(table) * settings).sum(1)) * ((table * settings).sum(1) > 0)
        own = own.at[family.variables].max(1 - means.sum(1))
    return jnp.maximum(own, caused / (1 + jumps)).max(1)
