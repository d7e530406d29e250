"""One run of the tree: setting it up for a query, the passes, and the checks on their result."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._ctmc.underflow import checked_if, is_rare
from ..._data.evidence import describe_observation, event_times
from ..._errors import CTBNError
from ..._jax.arrays import concrete, float_type, is_traced, to_device
from ..._jax.kernels import kernel
from ..._jax.memory import require_memory
from ..._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from ..._jax.strictness import lenient
from ..query import Query, relevant
from .dynamics import Model, flat_tables
from .layout import MATRICES, Layout, plan
from .passes import backward, forward
from .steps import Course, build_steps, count_steps
from .triangulate import Tree
from .underflow import check_underflow
from .widen import widen

_TRACED_GRID = 200
_MOST_GRID = 1_000_000


class TreeSolution(NamedTuple):
    marginals: Float[Array, "time clique state"]
    log_evidence: Float[Array, ""]
    status: Int[Array, ""]
    culprit: Int[Array, ""]


def plan_for(
    query: Query, together: Iterable[Iterable[str]], max_states: int | None
) -> tuple[Tree, Layout]:
    structure = query.network.structure
    groups = tuple(tuple(map(structure.index, group)) for group in together)
    if not query.variables:
        raise CTBNError("the clique tree needs at least one variable to ask about")
    tree, layout = plan(structure, moving := relevant(query), groups)
    if max_states is None:
        return tree, layout
    return plan(structure, moving, widen(tree, max_states))


@lenient
def model_for(query: Query, layout: Layout, marginalization: str, t_star: float | None) -> Model:
    intervals, transitions = query.evidence.intervals, query.evidence.transitions
    rates, starts = flat_tables(query.schedule)
    return Model(
        layout,
        rates,
        starts,
        _on_device(t_star),
        marginalization if layout.messages else "linear",
        has_intervals=bool(intervals.variables),
        has_jumps=bool(intervals.variables or transitions.variables or query.schedule.forced),
    )


@lenient
def run(query: Query, model: Model, every: float | None, horizon: float | None) -> TreeSolution:
    """The solution. Raises on any known failure but impossible evidence, which `infer` names."""
    grid, observed = _grid(query, every, horizon), bool(query.evidence.observed)
    merge = not is_traced((query.evidence, query.schedule.changes))
    count = count_steps(query, grid, merge)
    _require_capacity(query, model.layout, count)
    course = build_steps(query, _on_device(every), _on_device(horizon), count=count, merge=merge)
    solution = solve(model, course, observed=observed, smoothed=observed and not query.filtered)
    status, culprit = concrete(solution.status), concrete(solution.culprit)
    if status in (Status.UNDERFLOW, Status.STEP_LIMIT):
        seen = "the evidence"
        if culprit is not None and culprit >= 0:
            seen += f" up to {describe_observation(query.evidence, int(culprit), None)}"
        lost = (
            f"the clique tree cannot weigh {seen}: it rests on states whose probability underflows "
            "or is zero in the approximation; try the occupancy method, a shorter spacing or "
            "exact inference"
        )
        too_fast = "rate × time is above 1e18, the limit of the clique tree"
        raise_on_failure(status, {Status.UNDERFLOW: lost, Status.STEP_LIMIT: too_fast})
    return solution


def latest_time(query: Query) -> float:
    """Of the queries and observations whose times are not traced."""
    known = [concrete(times) for times in (query.times, *event_times(query.evidence))]
    return max((float(t.max()) for t in known if t is not None and t.size), default=0.0)


def _grid(query: Query, every: float | None, horizon: float | None) -> int:
    """At least as many points of the grid as lie before the horizon."""
    latest = latest_time(query)
    if horizon is not None and latest > float_type().type(horizon):
        raise CTBNError(f"the horizon is {horizon:g}, but a query or observation is at {latest:g}")
    if every is None:
        return 0
    count = (latest if horizon is None else horizon) / every
    if count > _MOST_GRID:
        raise CTBNError(
            f"a spacing of {every:g} makes {count:.3g} segments; the limit is {_MOST_GRID:,}"
        )
    unknown = horizon is None and is_traced((query.times, event_times(query.evidence)))
    return max(math.ceil(count), _TRACED_GRID * unknown) if math.isfinite(count) else 0


def _require_capacity(query: Query, layout: Layout, steps: int) -> None:
    count, width, moves = layout.cliques.targets.shape
    sizes = query.network.structure.sizes
    batches = zip(layout.batch_sizes, layout.batches, strict=True)
    matrices = MATRICES * sum(size**2 * len(members) for size, members in batches)
    require_memory(
        (matrices + steps * (count * width * (moves + 8) + 2 * len(sizes) * max(sizes)))
        * float_type().itemsize,
        f"a tree of {count:,} cliques of up to {width:,} states, over {steps:,} steps,",
        "use a longer spacing, or fewer times or variables",
    )


def _on_device(time: float | None) -> Any:
    return None if time is None else to_device(time, "the settings of the clique tree")


class _Checks(NamedTuple):
    log_shares: Float[Array, " step"]
    rare: Bool[Array, ""]
    """Whether the evidence is so unlikely that what underflowed could matter."""


def solve(model: Model, course: Course, *, observed: bool, smoothed: bool) -> TreeSolution:
    solution, checks = _solve(model, course, smoothed)
    if not observed:
        return solution
    return checked_if(checks.rare, _check, solution, model, course, checks)


@kernel(static_argnums=2)
def _solve(model: Model, course: Course, smoothed: bool) -> tuple[TreeSolution, _Checks]:
    steps = course.steps
    records = forward(model, steps)
    marginals = (backward(model, steps, records) if smoothed else records.beliefs)[course.rows]
    marginals = marginals - lax.stop_gradient(marginals * records.blank[course.rows])
    log_share = jnp.sum(records.log_share, where=steps.is_cut)
    # A jump's share is a density, which may be above 1 and must not hide a loss elsewhere.
    losses = jnp.sum(jnp.minimum(records.log_share, 0), where=steps.is_cut)
    rare = is_rare(2 * losses)  # the backward pass is capped at the root of the ceiling
    whole = jnp.all(marginals.sum(-1) > 0.5) & ~records.lost.any() & jnp.isfinite(log_share)
    alive = jnp.cumsum(~jnp.isfinite(jnp.roll(records.log_share, 1).at[0].set(0))) == 0
    status = first_failure(
        (~course.valid, Status.INVALID_INPUT),
        (~course.has_capacity | jnp.any(alive & ~records.finished), Status.STEP_LIMIT),
        (~whole, Status.UNDERFLOW),
    )
    solution = TreeSolution(marginals, log_share + course.log_gain, status, jnp.int32(-1))
    suspect = (status == Status.UNDERFLOW) | (rare & (status == Status.OK))
    return nan_on_failure(solution, status), _Checks(lax.stop_gradient(records.log_share), suspect)


@kernel()
def _check(model: Model, course: Course, checks: _Checks, solution: TreeSolution) -> TreeSolution:
    status, culprit = check_underflow(*lax.stop_gradient((model, course.steps, checks.log_shares)))
    failed = checks.rare & (status != Status.OK)
    status = jnp.where(failed, status, solution.status)
    return nan_on_failure(
        solution._replace(status=status, culprit=jnp.where(failed, culprit, -1)), status
    )
