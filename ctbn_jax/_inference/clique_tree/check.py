"""Noticing that the tree is far off, by asking a better one: larger cliques, shorter segments."""

import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ..._errors import NumericalError, TooLargeError, warn_caller
from ..._jax.arrays import concrete, is_traced
from ..._jax.status import Status
from ..._jax.strictness import lenient
from ..._model.network import on_host
from ..query import Query, relevant
from .layout import group_index, plan
from .run import TreeSolution, latest_time, model_for, run
from .triangulate import Group, Tree, count_states
from .widen import widen

_GAP, _STRICT_GAP = 0.08, 0.03  # in a marginal; they leave room for the second tree's own error
_TIGHT, _MANY_CLIQUES = math.log(100), 5
_LOG_GAP, _LOG_SHARE = 0.5, 0.05  # the log-evidence's error grows with the number of observations
_WORK = 2**23  # Σ states³ over the cliques: a fraction of a second for all the segments
_BUDGET, _STRETCH = 128, 1024
_SEGMENTS, _FEW_SEGMENTS = 16, 4
_OFF = "`check=False` turns the check off"

Marginals = dict[int, Float[np.ndarray, "time state"]]


@lenient
def check(query: Query, tree: Tree, solution: TreeSolution, every: float | None) -> None:
    """Warn if the solution is doubtful. A traced one cannot be looked at."""
    if is_traced((query, solution)) or concrete(solution.status) != Status.OK or _is_exact(tree):
        return
    if doubt := _doubt(query, tree, solution, every):
        warn_caller(doubt)


def _doubt(query: Query, tree: Tree, solution: TreeSolution, every: float | None) -> str | None:
    sizes, latest = tree.structure.sizes, latest_time(query)
    if not latest:  # the start is held exactly
        return None
    budget = min(_BUDGET, round((_WORK / len(tree.cliques)) ** (1 / 3)))
    coupling, observed = _coupling(query, tree), _observed(query)
    priority = {v: strength * (1 + (v in observed)) for v, strength in coupling.items()}
    groups = widen(tree, budget, stretch=_STRETCH, priority=priority)
    unchecked = "the clique tree's answer could not be checked against larger cliques"
    thin = [c for c, own in enumerate(tree.cliques) if tree.separator(c) and groups[c] == own]
    too_large = None
    if thin:
        too_large = (
            f"{unchecked}: one around {_names(tree, tree.separator(thin[0]))} would have more "
            f"than {_STRETCH:,} states. Compare it with a sampling method; {_OFF}"
        )
    if groups == tree.cliques:
        return too_large
    try:
        wide, layout = plan(tree.structure, relevant(query), groups)
        work = sum(count_states(sizes, clique) ** 3 for clique in wide.cliques)
        spacing = latest / (_SEGMENTS if work <= 4 * _WORK else _FEW_SEGMENTS)
        spacing = None if _is_exact(wide) else min(spacing, every or spacing)
        second = run(query, model_for(query, layout, "occupancy", None), spacing, None)
    except (TooLargeError, NumericalError) as error:
        return f"{unchecked}: {error}; {_OFF}"
    if concrete(second.status) != Status.OK:
        return "the clique tree's answer means nothing: larger cliques find the evidence impossible"
    # Evidence carries far along tight links, and there the second tree forgets some of it too.
    strict = observed and max(coupling.values()) > _TIGHT and len(wide.cliques) >= _MANY_CLIQUES
    allowed = _STRICT_GAP if strict else _GAP
    return _disagreement(query, (tree, solution), (wide, second), allowed) or too_large


def _disagreement(
    query: Query,
    first: tuple[Tree, TreeSolution],
    second: tuple[Tree, TreeSolution],
    allowed: float,
) -> str | None:
    wide, structure = second[0], query.network.structure
    ours, theirs = _marginals(*first), _marginals(*second)
    gaps = {v: float(np.abs(ours[v] - theirs[v]).max()) for v in ours}
    asked = [structure.positions[variable.name] for variable in query.variables]
    # Unless the second tree is exact, a gap on the way to an asked variable casts doubt on it too.
    for suspects in (asked, [] if _is_exact(wide) else list(gaps)):
        if suspects and gaps[worst := max(suspects, key=gaps.__getitem__)] > allowed:
            time, state = np.unravel_index(
                np.abs(ours[worst] - theirs[worst]).argmax(), ours[worst].shape
            )
            variable = structure.variables[worst]
            figure = f"P({variable.name}={variable.states[state]}) at time {query.times[time]:g}"
            values = ours[worst][time, state], theirs[worst][time, state]
            break
    else:
        figure, worst = "the log-evidence", max(gaps, key=gaps.__getitem__)
        values = float(first[1].log_evidence), float(second[1].log_evidence)
        if abs(values[0] - values[1]) <= max(_LOG_GAP, _LOG_SHARE * abs(values[1])):
            return None
    group = _culprits(query, first[0], wide, gaps, worst)
    names = [structure.names[v] for v in group]
    return (
        f"the clique tree may be far off: {figure} is {values[0]:.3g}, but {values[1]:.3g} with "
        f"larger cliques. Put {_names(wide, group)} in one clique, with `together=[{names}]`, "
        "or raise `max_states`, or use another method"
    )


def _culprits(query: Query, tree: Tree, wide: Tree, gaps: Mapping[int, float], worst: int) -> Group:
    """The larger clique in which the gap opens. Beyond it, the gap is only handed on."""
    observed = _observed(query)

    def rise(clique: Group) -> float:
        return float(np.ptp([gaps[v] for v in clique if v in gaps] or [0.0]))

    larger = [clique for clique in wide.cliques if tree.holding(clique) is None]
    steepest = max(map(rise, larger))
    return max(
        (clique for clique in larger if rise(clique) >= steepest / 2),
        key=lambda clique: (worst in clique, len(observed.intersection(clique)), rise(clique)),
    )


def _coupling(query: Query, tree: Tree) -> dict[int, float]:
    """How much each variable tells of its parents' past: the widest log ratio of its rates."""
    structure, coupling = tree.structure, {}
    networks = [on_host(net).cims for net in query.schedule.networks]
    for v in tree.homes:
        rates = np.stack([cims[structure.names[v]].rates for cims in networks])
        rates = rates.reshape(len(networks), -1, structure.sizes[v] ** 2)
        high, low = rates.max(1), rates.min(1)
        ratios = np.divide(low, high, out=np.ones_like(high), where=high > 0)
        coupling[v] = -float(np.log(max(ratios.min(), 1e-6)))
    return coupling


def _observed(query: Query) -> set[int]:
    return {query.network.structure.positions[v.name] for v in query.evidence.observed}


def _marginals(tree: Tree, solution: TreeSolution) -> Marginals:
    tables, sizes = np.asarray(solution.marginals), tree.structure.sizes
    return {
        v: tables[:, home]
        @ (group_index(tree, home, [v], tables.shape[-1])[:, None] == np.arange(sizes[v]))
        for v, home in tree.homes.items()
    }


def _is_exact(tree: Tree) -> bool:
    return max(tree.parents) < 0


def _names(tree: Tree, group: Group) -> str:
    return ", ".join(tree.structure.names[v] for v in group)
