"""One run of mean field as a kernel: the mesh, the fixed point, and its results."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

import ctbn_jax as ctbn
from ctbn_jax import extend

from .averages import average
from .chains import Posterior, identity, marginals_at, smooth
from .checks import coupling, is_resolved, status_of
from .fields import (
    Problem,
    as_chains,
    expected_fields,
    point_weights,
    update,
)
from .iteration import Limits, fixed_point, iterate
from .mesh import build_mesh


class Plan(NamedTuple):
    """What a kernel is compiled for, beside the shapes of its arrays."""

    limits: Limits
    width: int
    steps: int
    fill: bool
    may_have_zeros: bool
    statistics: bool


class Solution(NamedTuple):
    bound: Float[Array, ""]
    result: Float[Array, "time variable state"] | list[Float[Array, "member setting state state"]]
    """The marginals, or for each group of families its counts, with times on the diagonal."""
    status: Int[Array, ""]
    culprit: Int[Array, ""]
    broken: Int[Array, ""]
    """A variable at which zeros make the method unusable, or -1."""
    converged: Bool[Array, ""]
    resolved: Bool[Array, ""]
    coupling: Float[Array, " variable"]


def fastest_rate(arrays: extend.QueryArrays) -> Float[Array, ""]:
    return functools.reduce(_larger, (family.table.sum(3).max() for family in arrays.rates))


def parents_decide_zeros(arrays: extend.QueryArrays) -> Bool[Array, ""]:
    tables = [family.table > 0 for family in (*arrays.rates, *arrays.initial, *arrays.derived)]
    return functools.reduce(_larger, ((own.any(1) & ~own.all(1)).any() for own in tables))


def _larger(first: Array, second: Array) -> Array:
    """It compiles nothing for NumPy's arrays."""
    is_host = isinstance(first, np.generic) and isinstance(second, np.generic)
    return (np if is_host else jnp).maximum(first, second)  # pyright: ignore[reportReturnType]


@functools.partial(extend.jit, static_argnums=0)
def solve(
    plan: Plan,
    arrays: extend.QueryArrays,
    sizes: Int[Array | np.ndarray, " variable"],
    kept: Bool[Array | np.ndarray, " segment"],
    times: Float[Array, " time"],
) -> Solution:
    with jax.default_matmul_precision("highest"):
        return _solve(plan, arrays, jnp.asarray(sizes), jnp.asarray(kept), times)


def _solve(
    plan: Plan, arrays: extend.QueryArrays, sizes: Array, kept: Array, times: Array
) -> Solution:
    rate, has_zeros = jax.lax.stop_gradient(fastest_rate(arrays)), parents_decide_zeros(arrays)
    arrays = _without_derivatives_at_zeros(arrays, has_zeros)
    mesh = build_mesh(arrays, sizes, kept, rate, plan.width, plan.steps, plan.fill)
    unit = jnp.where(mesh.length > 0, mesh.length, 1 / jnp.where(rate > 0, rate, 1))
    problem = Problem(
        arrays.rates, arrays.initial, arrays.derived, mesh, jax.lax.stop_gradient(unit)
    )
    still = jax.lax.stop_gradient(problem)
    outcome = iterate(still, plan.limits, has_zeros if plan.may_have_zeros else None)
    fields = fixed_point(plan.limits, problem, outcome.possible, outcome.fields)
    chains = as_chains(problem, fields, outcome.possible)
    found = smooth(chains)
    bound = found.log_weight.sum() + update(problem, found)[1]
    bound -= expected_fields(problem, fields, found)
    if plan.statistics:
        last = jnp.where(arrays.timeline.query == 0, mesh.step_of, 0).max()
        result = _statistics(problem, found, jnp.arange(plan.steps) <= last)
    else:
        step = jnp.maximum(jnp.searchsorted(mesh.start, times, side="right") - 1, 0)
        result = marginals_at(chains, found, step, times - mesh.start[step]).transpose(2, 0, 1)
    chains, found = jax.lax.stop_gradient((chains, found))
    status, culprit, broken = status_of(arrays, still, outcome, chains, found, bound)
    # A product, unlike `where`, makes the gradient NaN too.
    factor = jnp.where(status == ctbn.Status.OK, 1, jnp.nan).astype(bound.dtype)
    bound, result = jax.tree.map(lambda leaf: leaf * factor, (bound, result))
    edges = jnp.stack([outcome.unaided, found.edges], 2)
    checks = is_resolved(still, found, plan.statistics), coupling(still, chains, edges)
    return Solution(bound, result, status, culprit, broken, outcome.converged, *checks)


def _without_derivatives_at_zeros(
    arrays: extend.QueryArrays, has_zeros: Array
) -> extend.QueryArrays:
    """To open a zero in one setting would make the method unusable, so it has no derivative. Nor
    has any zero, where the states that it opens could meet a zero of another variable."""

    def marked(family: extend.Families) -> extend.Families:
        where = (family.table == 0) & (has_zeros | bool(family.parents.size))
        if family.table.ndim > 3:
            where &= ~identity(family.table[:, 0])[:, None]
        return dataclasses.replace(family, table=extend.unknown_derivatives(family.table, where))

    after = arrays.timeline.after
    after = extend.unknown_derivatives(after, (after == 0) & has_zeros)
    return dataclasses.replace(
        arrays,
        rates=tuple(map(marked, arrays.rates)),
        initial=tuple(map(marked, arrays.initial)),
        timeline=dataclasses.replace(arrays.timeline, after=after),
    )


def _statistics(problem: Problem, found: Posterior, counted: Bool[Array, " step"]) -> list[Array]:
    weights, totals = point_weights(problem.mesh) * counted[None], []
    for family in problem.rates:
        size, settings = family.table.shape[2], average(family, found.marginals).settings
        flows = found.flows[family.variables, :size, :size]
        totals.append(jnp.einsum("mupk,mxypk->muxy", settings * weights[None, None], flows))
    return totals
