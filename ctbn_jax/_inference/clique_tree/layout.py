"""A tree of cliques as tables of indices, so that no kernel grows with the number of cliques.

Vectors are padded to the states of the largest clique, with zeros. A process is a rate for each
state and *move*: one variable going so many states on, in a circle. Only the matrix exponentials
and solves see matrices, and they take the cliques in batches of similar size.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Int

from ..._jax.arrays import float_type
from ..._jax.memory import format_count, require_memory
from ..._jax.tables import joint_index
from ..._model.flat import initial_cells, rate_cells
from ..._model.structure import Structure
from .triangulate import Group, Tree, build_tree, count_states, eliminate

MATRICES = 24
"""About how many matrices of a clique's size an exponential holds at once."""
_MOST_WASTE = 2**20  # multiplications per matrix product that padding may cost a batch


class Messages(NamedTuple):
    """Those that hold any dynamics, in the order of sending: to the roots, then back."""

    sender: Int[Any, " message"]
    receiver: Int[Any, " message"]
    kept: Int[Any, "message state"]
    """The separator's state at each of the sender's."""
    rest: Int[Any, "message state"]
    into: Int[Any, "message state"]
    """The separator's state at each of the receiver's."""
    source: Int[Any, "message move"]
    """For each of the receiver's moves, the sender's that gives its rate, or -1."""
    sent: Bool[Any, "message move"]
    hidden: Bool[Any, "message move"]
    """The sender's moves that are eliminated."""


class Cliques(NamedTuple):
    """A padded state belongs to the last separator state, which is then padding itself."""

    parent: Int[Any, " clique"]
    """A root's is one past the last clique."""
    batch: Int[Any, " clique"]
    real: Bool[Any, "clique state"]
    kept: Int[Any, "clique state"]
    """The state of the separator towards the parent."""
    rest: Int[Any, "clique state"]
    above: Int[Any, "clique state"]
    """The state of that separator at each of the parent's states."""
    digits: Int[Any, "clique state member"]
    observed: Int[Any, "clique member"]
    """The variables whose observations enter here; others are one past the last variable."""
    start_cells: Int[Any, "clique state member"]
    """Where each factor of the start lies among the flattened initial tables, or -1."""
    movers: Int[Any, "clique move"]
    shared: Bool[Any, "clique move"]
    """Whether the mover is in the separator."""
    entered: Int[Any, "clique state move"]
    """The mover's state after the move."""
    targets: Int[Any, "clique state move"]
    cells: Int[Any, "clique state move"]
    """Where the rate lies among the flattened CIMs, or -1 if a message brings it."""


class Layout(eqx.Module):
    cliques: Cliques
    messages: Messages | None
    batches: tuple[Int[Any, " member"], ...]
    batch_sizes: tuple[int, ...] = eqx.field(static=True)
    two_way: bool = eqx.field(static=True)
    """Whether dynamics cross any separator in both directions."""


def plan(structure: Structure, moving: Group, together: tuple[Group, ...]) -> tuple[Tree, Layout]:
    """The tree for these variables, which include their parents. Refuses too large a clique."""
    order, largest = _eliminate(structure, moving, together)
    states = count_states(structure.sizes, largest)
    names = ", ".join(structure.names[v] for v in largest[:8]) + (", ..." if largest[8:] else "")
    require_memory(
        MATRICES * states**2 * float_type().itemsize,
        f"a clique of {len(largest)} variables ({names}) with {format_count(states)} states",
        "ask about fewer variables, or use a sampling method",
    )
    moves = sum(structure.sizes[v] for v in largest)
    require_memory(
        32 * len(order) * states * moves,
        f"a tree of {len(order):,} variables with cliques of up to {states:,} states",
    )
    return _plan(structure, moving, together)


@functools.lru_cache(maxsize=16)
def _eliminate(
    structure: Structure, moving: Group, together: tuple[Group, ...]
) -> tuple[list[tuple[int, Group]], Group]:
    order = eliminate(structure, moving, together)
    cliques = (tuple(sorted((variable, *others))) for variable, others in order)
    return order, max(cliques, key=lambda clique: count_states(structure.sizes, clique))


@functools.lru_cache(maxsize=16)
def _plan(structure: Structure, moving: Group, together: tuple[Group, ...]) -> tuple[Tree, Layout]:
    tree = build_tree(structure, moving, _eliminate(structure, moving, together)[0])
    tables, every = _Tables(tree), range(len(tree.cliques))
    upward = [c for c in reversed(every) if tree.carried(c, True)]
    downward = [c for c in every if tree.carried(c, False)]
    messages = [tables.message(c, True) for c in upward]
    messages += [tables.message(c, False) for c in downward]
    cliques = _stack([tables.clique(c) for c in every])
    return tree, Layout(
        cliques,
        _stack(messages) if messages else None,
        tuple(np.flatnonzero(cliques.batch == b) for b in range(len(tables.batch_sizes))),
        tables.batch_sizes,
        not set(upward).isdisjoint(downward),
    )


def group_index(tree: Tree, clique: int, group: Iterable[int], width: int) -> Int[Any, " state"]:
    """The joint state of some of a clique's variables, at each of its states, padded to `width`."""
    members = tree.cliques[clique]
    sizes = tuple(tree.structure.sizes[variable] for variable in members)
    return _padded_index(sizes, tuple(map(members.index, group)), width)


@functools.lru_cache(maxsize=1024)
def _padded_index(sizes: Group, axes: Group, width: int) -> Int[Any, " state"]:
    index = joint_index(sizes, axes)
    return np.pad(index, (0, width - len(index)), constant_values=width - 1)


class _Tables:
    def __init__(self, tree: Tree) -> None:
        self.tree, self.sizes = tree, tree.structure.sizes
        self.counts = [count_states(self.sizes, clique) for clique in tree.cliques]
        self.batch_sizes = _batch_sizes(self.counts)
        self.width, self.members = max(self.counts), max(map(len, tree.cliques))
        self.moves = [
            [(v, shift) for v in clique if v in tree.homes for shift in range(1, self.sizes[v])]
            for clique in tree.cliques
        ]
        self.depth = max(1, *map(len, self.moves))

    def index(self, clique: int, group: Iterable[int]) -> Int[Any, " state"]:
        return group_index(self.tree, clique, group, self.width)

    def rest(self, clique: int, separator: Group) -> Int[Any, " state"]:
        return self.index(clique, (v for v in self.tree.cliques[clique] if v not in separator))

    def per_move(self, values: Sequence[Any], fill: Any) -> Any:
        return np.array([*values, *[fill] * (self.depth - len(values))], np.asarray(fill).dtype)

    def clique(self, clique: int) -> Cliques:
        tree, structure, count = self.tree, self.tree.structure, self.counts[clique]
        members = tree.cliques[clique]
        separator = tree.separator(clique)
        parent = tree.parents[clique]
        nobody, states = len(self.sizes), np.arange(count)
        digits, entered, targets = (
            np.zeros((self.width, depth), np.int32) for depth in (self.members, *[self.depth] * 2)
        )
        start_cells, cells = np.full_like(digits, -1), np.full_like(targets, -1)
        observed = np.full(self.members, nobody, np.int32)
        for axis, variable in enumerate(members):
            digits[:count, axis] = self.index(clique, [variable])[:count]
            if tree.homes.get(variable) == clique:
                observed[axis] = variable
            if tree.holding(family := (*structure.initial_parents[variable], variable)) == clique:
                first = initial_cells(structure).offsets[variable]
                start_cells[:count, axis] = first + self.index(clique, family)[:count]
        for move, (variable, shift) in enumerate(self.moves[clique]):
            axis, size = members.index(variable), self.sizes[variable]
            before = digits[:count, axis]
            entered[:count, move] = after = (before + shift) % size
            stride = count_states(self.sizes, members[axis + 1 :])
            targets[:count, move] = states + (after - before) * stride
            if tree.homes[variable] == clique:
                row = self.index(clique, (*structure.parents[variable], variable))[:count]
                flat = rate_cells(structure)
                cells[:count, move] = flat.first_entries[flat.offsets[variable] + row] + after
        return Cliques(
            parent=np.int32(len(tree.cliques) if parent < 0 else parent),
            batch=np.int32(sum(size >= count for size in self.batch_sizes) - 1),
            real=np.arange(self.width) < count,
            kept=self.index(clique, separator),
            rest=self.rest(clique, separator),
            above=_padded_index((), (), self.width)
            if parent < 0
            else self.index(parent, separator),
            digits=digits,
            observed=observed,
            start_cells=start_cells,
            movers=self.per_move([v for v, _ in self.moves[clique]], np.int32(nobody)),
            shared=self.per_move([v in separator for v, _ in self.moves[clique]], False),
            entered=entered,
            targets=targets,
            cells=cells,
        )

    def message(self, child: int, upward: bool) -> Messages:
        parent = self.tree.parents[child]
        sender, receiver = (child, parent) if upward else (parent, child)
        separator, carried = self.tree.separator(child), self.tree.carried(child, upward)
        own = self.moves[sender]
        sources = [own.index(move) if move[0] in carried else -1 for move in self.moves[receiver]]
        return Messages(
            sender=np.int32(sender),
            receiver=np.int32(receiver),
            kept=self.index(sender, separator),
            rest=self.rest(sender, separator),
            into=self.index(receiver, separator),
            source=self.per_move(sources, np.int32(-1)),
            sent=self.per_move([v in carried for v, _ in own], False),
            hidden=self.per_move([v not in separator for v, _ in own], False),
        )


def _batch_sizes(counts: Sequence[int]) -> Group:
    """Each batch is compiled on its own, so cliques are padded unless that wastes much."""
    sizes, numbers = np.unique(counts, return_counts=True)
    chosen = [int(sizes[-1])]
    for size in map(int, sizes[::-1]):
        waste = np.sum(numbers * (chosen[-1] ** 3.0 - sizes**3.0), where=sizes <= size)
        if size < 0.75 * chosen[-1] and waste > _MOST_WASTE:
            chosen.append(size)
    return tuple(chosen)


def _stack(rows: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *cells: np.stack(cells), *rows)
