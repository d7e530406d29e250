"""Larger cliques for a tree: each takes in the nearest variables of a neighbour.

Merging neighbours outright would leave some separators as thin as they were, and the errors with
them. Here the cliques overlap instead, so every separator grows. What a clique takes comes from one
that already holds its separator, so the result is again a tree of cliques.
"""

from collections.abc import Mapping

from .triangulate import Group, Tree, count_states

_RECENT = 4  # a hub has too many cliques to try them all


def widen(
    tree: Tree, budget: int, *, stretch: int = 0, priority: Mapping[int, float] | None = None
) -> tuple[Group, ...]:
    """Each clique, grown to at most `budget` states; or by one variable, to at most `stretch`.

    Of variables that are equally near, those of higher `priority` go first.
    """
    sizes, priority = tree.structure.sizes, priority or {}
    wide: list[Group] = []
    holders: dict[int, list[int]] = {}
    siblings: dict[Group, int] = {}

    def offer(clique: int, host: int) -> list[tuple[float, float, int]]:
        """The ranks of what the clique would take from this host, and then one worse than any."""
        members, taken = tree.cliques[clique], []
        states, steps = count_states(sizes, members), _steps(tree, clique, wide[host])
        for rank in sorted((steps[v], -priority.get(v, 0), v) for v in steps if v not in members):
            if states * sizes[rank[2]] <= (budget if taken else max(budget, stretch)):
                states *= sizes[rank[2]]
                taken.append(rank)
        return [*taken, (float("inf"), 0, -1)]

    for clique, members in enumerate(tree.cliques):
        if separator := tree.separator(clique):
            hosts = {tree.parents[clique], siblings.get(separator, tree.parents[clique])}
            hosts.update(c for c in holders[separator[0]][-_RECENT:] if {*separator} <= {*wide[c]})
            best = min(offer(clique, host) for host in hosts)
            members = (*members, *(variable for _, _, variable in best[:-1]))
        wide.append(tuple(sorted(members)))
        siblings[separator] = clique
        for variable in members:
            holders.setdefault(variable, []).append(clique)
    return tuple(wide)


def _steps(tree: Tree, clique: int, host: Group) -> dict[int, int]:
    """How many arcs within the host lie between each of its variables and the separator."""
    parents, steps = tree.structure.parents, dict.fromkeys(tree.separator(clique), 0)
    for count in range(1, len(host)):
        near = [v for v in host if any(v in parents[u] or u in parents[v] for u in steps)]
        steps = dict.fromkeys(near, count) | steps
    return dict.fromkeys(host, len(host)) | steps
