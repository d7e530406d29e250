"""Mean field as a method: planning a run, and saying how far to trust it."""

import dataclasses
import functools
import math
import numbers
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PRNGKeyArray

import ctbn_jax as ctbn
from ctbn_jax import extend

from .chains import most_squarings
from .iteration import Limits
from .mesh import capacity
from .solve import Plan, Solution, fastest_rate, parents_decide_zeros, solve

_WEAK_COUPLING = 0.05


@final
class Product(ctbn.AbstractBelief):
    """Variables that are independent."""

    variables: tuple[ctbn.Variable, ...] = eqx.field(static=True)
    marginals: Float[Array, "time variable state"]
    is_exact: bool = eqx.field(static=True)

    def table(self, variables: tuple[ctbn.Variable, ...]) -> Float[Array, "time *states"]:
        sizes, times = [variable.size for variable in variables], len(self.marginals)
        extend.require_memory(16 * times * math.prod(sizes), "this joint distribution")
        if len(variables) > 1 and not self.is_exact:
            extend.warn(
                "mean field takes the variables to be independent, so this joint distribution is "
                "only the product of their marginals"
            )
        joint = jnp.ones((times, 1), self.marginals.dtype)
        for variable in variables:
            own = self.marginals[:, self.variables.index(variable), None, : variable.size]
            joint = (joint[:, :, None] * own).reshape(times, -1)
        return joint.reshape(times, *sizes)


@final
class MeanField(ctbn.AbstractMethod):
    """Approximate the posterior by an independent Markov process for each variable.

    This is the method of Cohn, El-Hay, Friedman and Kupferman (JMLR 2010). Its cost is in
    proportion to the number of variables. It gives marginals, expected statistics and a lower
    bound on the log-evidence, all with derivatives. It suits weak coupling, and warns of strong.
    It fails where uncertain parents decide whether a jump can happen at all.

    Args:
        steps: The number of steps that time is cut into. By default it follows from the rates and
            the evidence; under `jit`, what is traced counts only by its shape.
        tolerance: The iteration stops when no log rate moves by more than this, relatively. The
            default is 1e-7, or 1e-4 in float32.
        max_iterations: Where to stop if it does not. The result's `converged` is then False.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Barometer=falling@10")
        >>> answer = ctbn.infer(ctbn.load("barometer"), 9.0, seen, method=MeanField())
        >>> round(float(answer.prob(Barometer="falling")), 4), bool(answer.converged)
        (0.7843, True)
    """

    steps: int | None = eqx.field(static=True, default=None, kw_only=True)
    """The number of steps in time, or None to choose it."""
    tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)
    """The relative change at which the iteration stops, or None for the default."""
    max_iterations: int = eqx.field(static=True, default=500, kw_only=True)
    """The most iterations."""

    def __check_init__(self) -> None:
        steps, tolerance = 2 if self.steps is None else self.steps, self.tolerance
        for name, value, least in (("steps", steps, 2), ("max_iterations", self.max_iterations, 1)):
            if not (isinstance(value, numbers.Integral) and least <= int(value) <= 10**9):
                raise ctbn.CTBNError(
                    f"`{name}` must be a whole number from {least} to 10⁹, not {value!r}"
                )
        if tolerance is not None and not (
            isinstance(tolerance, numbers.Real) and 0 < tolerance < 1
        ):
            raise ctbn.CTBNError(f"`tolerance` must be above 0 and below 1, not {tolerance!r}")

    def answer(self, query: ctbn.Query, key: PRNGKeyArray | None) -> ctbn.Answer:
        arrays, found = self._run(query, statistics=False)
        tables = (*arrays.rates, *arrays.initial, *arrays.derived)
        is_exact = not any(family.parents.size for family in tables)
        return ctbn.Answer(
            query,
            Product(arrays.variables, found.result, is_exact),  # pyright: ignore[reportArgumentType]
            found.bound,
            status=found.status,
            culprit=found.culprit,
            converged=found.converged & found.resolved,
            lower_bound=True,
        )

    def statistics(
        self, query: ctbn.Query, key: PRNGKeyArray | None, labels: list[str] | None
    ) -> ctbn.Statistics:
        _, found = self._run(query, statistics=True)
        extend.raise_if_failed(found.status, found.culprit, query.evidence, labels)
        totals = [np.asarray(own) if _is_plain(own) else own for own in found.result]
        time = [own.diagonal(axis1=2, axis2=3) for own in totals]
        counts = [own * ~np.eye(own.shape[-1], dtype=bool)[None, None] for own in totals]
        return extend.as_statistics(query, time, counts, found.converged & found.resolved)

    def _run(self, query: ctbn.Query, statistics: bool) -> tuple[extend.QueryArrays, Solution]:
        """The approximation ends at the last time of all, which joins the timeline as a query."""
        seen, cuts = query.evidence, len(query.times) * query.filtered
        every = query.times, seen.points.times, seen.intervals.ends, seen.transitions.times
        xp = np if all(map(_is_plain, every)) else jnp
        marks = [query.times] * (statistics or cuts > 0) + [
            xp.concatenate(every).max(keepdims=True)
        ]
        arrays = extend.as_arrays(dataclasses.replace(query, times=xp.concatenate(marks)))
        sizes = np.array([v.size for v in arrays.variables] + [2] * len(arrays.derived), np.int32)
        plan = self._plan(arrays, int(sizes.max()), statistics, cuts)
        # Names stay out of the kernel, so that networks of one shape share it.
        run = functools.partial(solve, plan, dataclasses.replace(arrays, variables=()), sizes)
        if query.filtered:
            found = _filtered(run, arrays.timeline, query.times)
        else:
            found = run(np.ones(len(arrays.timeline.time), bool), query.times)
        self._report(query, arrays, plan, found)
        return arrays, found

    def _plan(self, arrays: extend.QueryArrays, width: int, statistics: bool, cuts: int) -> Plan:
        line, dtype = arrays.timeline, arrays.rates[0].table.dtype
        steps = self.steps or capacity(line.time, fastest_rate(arrays), width, cuts > 0)
        tolerance = self.tolerance or (1e-7 if dtype == np.float64 else 1e-4)
        has_zeros = extend.concrete(parents_decide_zeros(arrays))
        numbers = len(arrays.variables) * width**2 * (120 + 6 * most_squarings(dtype))
        for family in (*arrays.rates, *arrays.derived):
            members, settings = family.table.shape[:2]
            turns = 1 if family.parent_sizes is not None else family.parents.shape[1] * width
            by_phase = family.table[0, 0, ..., 0].size * (family.table.shape[-1] > 1)
            numbers += members * settings * (32 + 8 * turns + 3 * by_phase)
        extend.require_memory(
            dtype.itemsize * numbers * steps * (cuts + 1),
            f"mean field on {len(arrays.variables):,} variables and {steps:,} steps",
            "ask about fewer times, or lower `steps`" if cuts else "lower `steps`",
        )
        limits, fill = Limits(float(tolerance), int(self.max_iterations)), self.steps is not None
        return Plan(
            limits, width, int(steps), fill, has_zeros is None or bool(has_zeros), statistics
        )

    def _report(
        self, query: ctbn.Query, arrays: extend.QueryArrays, plan: Plan, found: Solution
    ) -> None:
        """Under `jit` and `vmap` nothing can be said, and `status` and `converged` must do."""
        if (status := extend.concrete(found.status)) is None:
            return
        names = [variable.name for variable in arrays.variables]
        names += [v.name for v in query.evidence.observed if v not in arrays.variables]
        if status == ctbn.Status.UNSUITABLE:
            raise ctbn.CTBNError(
                f"zero rates make mean field unusable here: whether {names[int(found.broken)]} can "
                "jump, start or be observed as it must depends on other variables whose states are "
                "uncertain, or the evidence is impossible; use `Exact()` or `Importance()`"
            )
        if status == ctbn.Status.STEP_LIMIT:
            raise ctbn.NumericalError(
                f"{plan.steps:,} steps are too few for mean field, which needs one for each time "
                "of the evidence, and more at rates this fast; raise `steps`"
            )
        if status != ctbn.Status.OK:
            return
        if not found.converged:
            extend.warn(
                f"mean field did not converge in {self.max_iterations:,} iterations; raise "
                "`max_iterations`"
            )
        elif not found.resolved:
            extend.warn(
                f"mean field did not converge: the marginals change too fast for {plan.steps:,} "
                "steps; raise `steps`"
            )
        if (coupling := np.asarray(extend.concrete(found.coupling))).max() > _WEAK_COUPLING:
            extend.warn(
                f"the coupling at {names[coupling.argmax()]} is strong ({coupling.max():.2g}, "
                f"where {_WEAK_COUPLING} is weak), so mean field may be far off; compare with "
                "`Gibbs()` or `Importance()`"
            )


def _filtered(run: functools.partial[Solution], line: extend.Timeline, times: Array) -> Solution:
    """One run for each time, on the evidence up to it, and a last one on all the evidence."""
    is_cut = line.query[None] == np.arange(len(times) + 1)[:, None]
    is_earlier = is_cut[:, ::-1].cumsum(1)[:, ::-1] > 0
    kept = is_cut | (is_earlier & (line.query < 0)[None])
    each = jax.vmap(run)(kept, jnp.append(times, times[-1])[:, None])
    worst = jnp.argmax((each.status != ctbn.Status.OK)[::-1])
    last = jax.tree.map(lambda leaf: leaf[::-1][worst], each)
    factor = jnp.where(last.status == ctbn.Status.OK, 1, jnp.nan).astype(times.dtype)
    return last._replace(
        result=each.result[:-1, 0] * factor,  # pyright: ignore[reportCallIssue, reportArgumentType]
        converged=each.converged.all(),
        resolved=each.resolved.all(),
        coupling=each.coupling.max(0),
    )


def _is_plain(array: object) -> bool:
    """Then NumPy can work on it, which compiles nothing."""
    return not isinstance(array, Tracer)
