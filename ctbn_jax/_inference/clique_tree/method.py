"""The clique tree as a method of `infer`."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._data.evidence import describe_observation
from ..._errors import CTBNError, quoted
from ..._model.marginalize import Marginalization, check_marginalization
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..._numerics.arrays import concrete, float_type, is_traced, to_device
from ..._numerics.memory import require_memory
from ..._numerics.status import Status, raise_on_failure
from ..answer import Answer
from ..infer import prepare_query
from ..method import AbstractMethod
from ..query import Query, relevant
from .belief import TreeBelief
from .dynamics import Model, flatten
from .layout import MATRICES, Layout, plan
from .solve import Solution, solve
from .steps import build_steps, count_steps, event_times, round_up
from .triangulate import Tree

_TRACED_GRID = 256
_MOST_GRID = 1_000_000


@final
class CliqueTree(AbstractMethod):
    """Approximate inference whose cost follows the cliques of the graph (paper §5).

    Each clique runs a Markov process, made of its own CIMs and of messages in which its neighbours
    have eliminated their other variables (see `marginalize`, also for `t_star`). The messages are
    recalculated at each observation and change of rates, and at the multiples of `every`.

    The last segment ends at `horizon`: by default, the latest query or observation. Where those
    times are traced and no horizon is given, more than 256 multiples of `every` are a failure.
    Each list of names in `together` is kept in one clique. With one clique, the answer is exact.

    >>> import ctbn_jax as ctbn
    >>> answer = ctbn.infer(ctbn.load("drug"), 2.0, method=CliqueTree(every=0.1))
    >>> round(float(answer.prob(Pain="yes")), 2), answer.approximate
    (0.46, True)
    """

    marginalize: Marginalization = eqx.field(static=True)
    every: float | None = eqx.field(static=True)
    t_star: float | None = eqx.field(static=True)
    horizon: float | None = eqx.field(static=True)
    together: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        marginalize: Marginalization = "occupancy",
        *,
        every: float | None = None,
        t_star: float | None = None,
        horizon: float | None = None,
        together: Iterable[Iterable[str]] = (),
    ) -> None:
        check_marginalization(marginalize, t_star)
        self.marginalize = marginalize
        self.every, self.horizon = _time(every, "every"), _time(horizon, "the horizon")
        self.t_star = _time(t_star, "t_star") or None
        if self.every == 0:
            raise CTBNError("every must be more than 0")
        groups = list(together) if isinstance(together, Iterable) else [together]
        if any(isinstance(group, str) or not isinstance(group, Iterable) for group in groups):
            raise CTBNError("together must be a list of lists of names, such as [['A', 'B']]")
        self.together = tuple(tuple(group) for group in groups)

    def cliques(
        self, net: Network | Schedule, variables: str | Iterable[str] | None = None
    ) -> list[tuple[str, ...]]:
        """The cliques for these asked or observed variables (default: all), each after its parent.

        >>> import ctbn_jax as ctbn
        >>> CliqueTree().cliques(ctbn.load("drug"), "Concentration")
        [('Eating', 'Stomach', 'Hungry'), ('Stomach', 'Uptake', 'Concentration')]
        """
        tree, _ = plan_for(self, prepare_query(net, 0.0, None, variables, False)[0])
        return [tuple(tree.structure.names[v] for v in clique) for clique in tree.cliques]

    def answer(self, query: Query, key: PRNGKeyArray | None) -> Answer:
        tree, layout = plan_for(self, query)
        solution = run(self, query, model_for(self, query, layout))
        return Answer(
            query,
            TreeBelief(tree, layout.cliques, solution.marginals),
            solution.log_evidence,
            status=solution.status,
            culprit=solution.culprit,
        )


def plan_for(method: CliqueTree, query: Query) -> tuple[Tree, Layout]:
    structure = query.network.structure
    together = tuple(tuple(map(structure.index, group)) for group in method.together)
    if not query.variables:
        raise CTBNError("the clique tree needs at least one variable to ask about")
    return plan(structure, relevant(query), together)


def model_for(method: CliqueTree, query: Query, layout: Layout) -> Model:
    intervals, transitions = query.evidence.intervals, query.evidence.transitions
    return Model(
        layout,
        *flatten(query.schedule),
        _on_device(method.t_star),
        method.marginalize if layout.messages else "linear",
        has_intervals=bool(intervals.variables),
        has_jumps=bool(intervals.variables or transitions.variables),
    )


def run(method: CliqueTree, query: Query, model: Model) -> Solution:
    """The solution. Raises on any known failure but impossible evidence, which `infer` names."""
    grid, observed = _grid(method, query), bool(query.evidence.observed)

    def attempt(merge: bool) -> Solution:
        count = count_steps(query, grid, merge)
        _require_room(query, model.layout, count)
        course = build_steps(
            query,
            _on_device(method.every),
            _on_device(method.horizon),
            grid=round_up(grid) if method.every else 0,
            count=count,
            merge=merge,
        )
        return solve(model, course, observed=observed, smoothed=observed and not query.filtered)

    merge = not is_traced((query.evidence, query.schedule.changes))
    solution = attempt(merge)
    status, culprit = concrete(solution.status), concrete(solution.culprit)
    if merge and status in (Status.IMPOSSIBLE_EVIDENCE, Status.UNDERFLOW):
        # Only a step of its own tells which observation of an instant is to blame.
        culprit = concrete(attempt(False).culprit)
        solution = solution._replace(culprit=np.int32(culprit))
    if status in (Status.UNDERFLOW, Status.STEP_LIMIT):
        known = culprit is not None and culprit >= 0
        seen = describe_observation(query.evidence, int(culprit), None) if known else "the evidence"
        lost = (
            f"the clique tree cannot weigh {seen}: it rests on states whose probability underflows "
            "or is zero in the approximation; try the occupancy method, a shorter spacing or "
            "exact inference"
        )
        too_fast = "rate × time is above 1e18, the limit of the clique tree"
        raise_on_failure(status, {Status.UNDERFLOW: lost, Status.STEP_LIMIT: too_fast})
    return solution


def _grid(method: CliqueTree, query: Query) -> int:
    """At least as many points of the grid as lie before the horizon."""
    known = [concrete(times) for times in (query.times, *event_times(query))]
    latest = max((float(t.max()) for t in known if t is not None and t.size), default=0.0)
    horizon = method.horizon
    if horizon is not None and latest > float_type().type(horizon):
        raise CTBNError(f"the horizon is {horizon:g}, but a query or observation is at {latest:g}")
    if method.every is None:
        return 0
    count = (latest if horizon is None else horizon) / method.every
    if count > _MOST_GRID:
        raise CTBNError(
            f"a spacing of {method.every:g} makes {count:.3g} segments; the limit is {_MOST_GRID:,}"
        )
    unknown = horizon is None and any(t is None for t in known)
    return max(math.ceil(count), _TRACED_GRID * unknown) if math.isfinite(count) else 0


def _require_room(query: Query, layout: Layout, steps: int) -> None:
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


def _time(value: Any, what: str) -> float | None:
    if value is None:
        return None
    number = value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value
    if not isinstance(number, numbers.Real) or not 0 <= float(number) < math.inf:
        raise CTBNError(
            f"{what} must be a plain number, finite and not negative, not {quoted(value)}"
        )
    return float(number)


def _on_device(time: float | None) -> Any:
    return None if time is None else to_device(time, "the settings of the clique tree")
