"""From a network's graph to its tree of cliques. Variables go by their positions."""

import dataclasses
import heapq
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

from ..._model.structure import Structure, reachable

Group = tuple[int, ...]
_HOPELESS = 2**24  # states: no machine holds such a clique's matrix, so the search may stop


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """A forest, in depth-first order. A variable's cliques are connected."""

    structure: Structure
    cliques: tuple[Group, ...]
    parents: tuple[int, ...]
    """Each clique's parent, or -1."""
    homes: Mapping[int, int]
    """The clique that takes each variable's CIM. One that only the start depends on has none."""

    @cached_property
    def holders(self) -> dict[int, list[int]]:
        return _holders(self.cliques)

    @cached_property
    def _ends(self) -> list[int]:
        ends = list(range(1, len(self.cliques) + 1))
        for clique, parent in reversed(list(enumerate(self.parents))):
            if parent >= 0:
                ends[parent] = max(ends[parent], ends[clique])
        return ends

    def holding(self, group: Sequence[int]) -> int | None:
        """The first clique that has all of these variables."""
        return _holding(self.cliques, self.holders, group)

    def separator(self, clique: int) -> Group:
        """What a clique shares with its parent."""
        parent = self.parents[clique]
        return (
            ()
            if parent < 0
            else tuple(v for v in self.cliques[clique] if v in self.cliques[parent])
        )

    def carried(self, clique: int, upward: bool) -> Group:
        """The variables whose dynamics the message to the parent, or from it, holds."""
        moving = (v for v in self.separator(clique) if v in self.homes)
        return tuple(v for v in moving if (clique <= self.homes[v] < self._ends[clique]) == upward)


def eliminate(
    structure: Structure, moving: Group, together: Iterable[Group]
) -> list[tuple[int, Group]]:
    """Each variable in order of elimination, with its neighbours then. Ends at a hopeless clique.

    The start must factor over the tree too, so its families are moralised with the others.
    """
    neighbours: dict[int, set[int]] = {
        v: set() for v in reachable(structure.initial_parents, moving)
    }
    families = [(*structure.parents[v], v) for v in moving]
    families += [(*structure.initial_parents[v], v) for v in neighbours]
    for group in (*families, *together):
        present = {v for v in group if v in neighbours}
        for variable in present:
            neighbours[variable] |= present - {variable}
    sizes = structure.sizes
    orders = [_greedy(neighbours, sizes, by_fill) for by_fill in (True, False)]
    return min(orders, key=lambda order: sum(count_states(sizes, (v, *n)) ** 3 for v, n in order))


def build_tree(structure: Structure, moving: Group, order: Sequence[tuple[int, Group]]) -> Tree:
    cliques: list[Group] = []
    links: list[list[int]] = []
    step = {variable: index for index, (variable, _) in enumerate(order)}
    place: dict[int, int] = {}
    for variable, others in reversed(order):
        parent = place[min(others, key=step.__getitem__)] if others else None
        if parent is not None and len(cliques[parent]) == len(others):
            place[variable], cliques[parent] = parent, tuple(sorted((variable, *others)))
            continue
        place[variable] = len(cliques)
        cliques.append(tuple(sorted((variable, *others))))
        links.append([])
        if parent is not None:
            links[parent].append(place[variable])
            links[-1].append(parent)
    holders = _holders(cliques)
    homes = {v: _holding(cliques, holders, (*structure.parents[v], v)) or 0 for v in moving}

    def rooted(roots: Iterable[int]) -> tuple[Tree, list[int]]:
        number, parents = {}, []
        for root in roots:
            pending = [] if root in number else [(root, -1)]
            while pending:
                clique, parent = pending.pop()
                number[clique] = len(parents)
                parents.append(parent)
                pending += [(c, number[clique]) for c in links[clique] if c not in number]
        ordered = tuple(cliques[clique] for clique in number)
        renumbered = {variable: number[home] for variable, home in homes.items()}
        return Tree(structure, ordered, tuple(parents), renumbered), list(number)

    # The downward pass trusts parents, so the root is where the fewest dynamics flow towards it.
    tree, original = rooted(range(len(cliques)))
    upward: list[int] = []
    for clique, parent in enumerate(tree.parents):
        change = len(tree.carried(clique, False)) - len(tree.carried(clique, True))
        upward.append(0 if parent < 0 else upward[parent] + change)
    return rooted(original[c] for c in sorted(range(len(cliques)), key=upward.__getitem__))[0]


def count_states(sizes: Sequence[int], group: Iterable[int]) -> int:
    return math.prod(sizes[variable] for variable in group)


def _greedy(
    graph: Mapping[int, set[int]], sizes: Sequence[int], by_fill: bool
) -> list[tuple[int, Group]]:
    """Take the least fill-in, weighted by state counts, or else the smallest clique, first."""
    graph = {variable: set(others) for variable, others in graph.items()}

    def missing(variable: int) -> list[tuple[int, int]]:
        return [(a, b) for a, b in itertools.combinations(graph[variable], 2) if b not in graph[a]]

    def score(variable: int) -> tuple[float, float, int]:
        # A hub's neighbours are too many to look at after every step.
        states = count_states(sizes, (variable, *itertools.islice(graph[variable], 64)))
        if states > _HOPELESS:
            return math.inf, len(graph[variable]), variable
        fill = sum(sizes[a] * sizes[b] for a, b in missing(variable))
        return (fill, states, variable) if by_fill else (states, fill, variable)

    scores = {variable: score(variable) for variable in graph}
    heap, order = sorted(scores.values()), []
    while heap:
        best = heapq.heappop(heap)
        if scores.get(variable := best[2]) != best:
            continue
        order.append((variable, tuple(sorted(graph[variable]))))
        if best[0] == math.inf:
            break
        changed = set(graph[variable])
        for a, b in missing(variable):
            graph[a].add(b)
            graph[b].add(a)
            changed |= graph[a] & graph[b]
        for other in graph.pop(variable):
            graph[other].remove(variable)
        del scores[variable]
        for other in changed - {variable}:
            scores[other] = score(other)
            heapq.heappush(heap, scores[other])
    return order


def _holders(cliques: Sequence[Group]) -> dict[int, list[int]]:
    holders: dict[int, list[int]] = {}
    for index, clique in enumerate(cliques):
        for variable in clique:
            holders.setdefault(variable, []).append(index)
    return holders


def _holding(
    cliques: Sequence[Group], holders: Mapping[int, list[int]], group: Sequence[int]
) -> int | None:
    candidates = min((holders[variable] for variable in group), key=len, default=[0])
    return next((clique for clique in candidates if set(group) <= set(cliques[clique])), None)
