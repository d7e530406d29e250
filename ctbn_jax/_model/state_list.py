"""Listing the joint states that a network can reach, and the jumps between them. On the host."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .cim import off_diagonal
from .condition import Evaluator
from .flat import Cells, initial_cells, rate_cells
from .network import rate_leaves
from .schedule import Schedule
from .stacked import flatten
from .structure import Structure, reachable
from .terms import Terms, is_stopped, joined, terms_at

_BLOCK = 2**22  # numbers held at once while states are expanded

States = Int[np.ndarray, "joint variable"]


class Support(NamedTuple):
    """Which numbers of a model are not zero, in a form that can be a cache's key."""

    rates: bytes
    initial: bytes | None
    """None if the process starts only from `seeds`."""
    forced: tuple[tuple[int, int], ...]
    """Each variable and state that some change of a schedule puts it in."""
    seeds: tuple[tuple[int, ...], ...] = ()
    """Joint states to start from, whatever their initial probability."""
    rules: tuple[bytes, bytes] | None = None
    """The parameters that are not zero, and the rules that are on."""


def support_of(schedule: Schedule) -> Support:
    """Of a schedule that is on the host."""
    rates = [flatten([*map(off_diagonal, net.rate_stacks)]) != 0 for net in schedule.networks]
    pairs = zip(schedule.forced, schedule.targets, strict=True)
    forced = tuple((v, int(s)) for v, targets in pairs for s in np.flatnonzero(targets.any(0)))
    initial = flatten(schedule.networks[0].initial_stacks) != 0
    rules = None
    if schedule.networks[0].structure.rules:
        _, *numbers = zip(*map(rate_leaves, schedule.networks), strict=True)
        rules = tuple(np.any(np.array(part) > 0, 0).tobytes() for part in numbers)
    return Support(np.any(rates, 0).tobytes(), initial.tobytes(), forced, (), rules)  # pyright: ignore[reportArgumentType]


@dataclasses.dataclass(frozen=True, eq=False)
class StateList:
    """The states are in row-major order. The three tables of moves are as in `ListedJumps`."""

    states: States
    codes: Int[np.ndarray, " joint"]
    """Each state's number among all those of the product, as Python's integers if need be."""
    strides: Int[np.ndarray, " variable"]
    neighbours: Int[np.ndarray, "move joint"]
    reverse: Int[np.ndarray, "move joint"]
    rates: Int[np.ndarray, "move joint"]
    """The number of the move's rate among the network's, or -1."""
    movers: Int[np.ndarray, "move joint"]
    """The variable that moves, or -1."""
    starts: Int[np.ndarray, " start"]
    """The state of each way to start. It has copies where other variables are summed out."""
    start_cells: Int[np.ndarray, "factor start"]
    """The initial probabilities whose product is the chance of each way."""

    def find(self, states: States) -> Int[np.ndarray, " joint"]:
        return np.searchsorted(self.codes, states @ self.strides)


@functools.lru_cache(maxsize=8)
def list_states(
    structure: Structure, kept: tuple[int, ...], support: Support | None, most: int
) -> StateList | None:
    """Those of the `kept` variables that can be reached, or None if there are more than `most`.

    With no `support`, every rate and probability counts as positive.
    """
    moves = _Moves(structure, kept, support)
    if (found := _starts(structure, kept, support, most)) is None:
        return None
    first, start_cells = found
    seeds = np.array(support.seeds if support else (), first.dtype).reshape(-1, len(kept))
    seeds = np.concatenate([first, seeds])
    if moves.least_reached(seeds[0]) > most:
        return None
    codes, order = np.unique(seeds @ moves.strides, return_index=True)
    frontier, blocks, jumps = [seeds[order]], [], []
    while frontier:
        blocks.append(np.concatenate(frontier))
        frontier = []
        for states, rows, move, rates in moves.out_of(blocks[-1]):
            own, mover, target = states @ moves.strides, moves.mover[move], moves.target[move]
            ends = own[rows] + (target - states[rows, mover]) * moves.strides[mover]
            jumps.append((own[rows], ends, rates, mover))
            ends, once = np.unique(ends, return_index=True)
            places = np.searchsorted(codes, ends)
            fresh = codes[np.minimum(places, len(codes) - 1)] != ends
            codes, once = np.insert(codes, places[fresh], ends[fresh]), once[fresh]
            if len(codes) > most:
                return None
            if len(once):
                frontier.append(states[rows[once]])
                frontier[-1][np.arange(len(once)), mover[once]] = target[once]
    states = np.concatenate(blocks)
    sources, ends, rates, movers = map(np.concatenate, zip(*jumps, strict=True))
    sources, ends = np.searchsorted(codes, sources), np.searchsorted(codes, ends)
    neighbours, reverse, rates, movers = neighbour_tables(len(codes), sources, ends, rates, movers)
    return StateList(
        states[np.argsort(states @ moves.strides)],
        codes,
        moves.strides,
        neighbours,
        reverse,
        rates,
        movers,
        np.searchsorted(codes, first @ moves.strides),
        start_cells,
    )


def cells_in(cells: Cells, scope: Any, variables: Any, states: States) -> np.ndarray:
    """The cell `[joint, variable]` of each of `variables`, in joint states of those in `scope`."""
    place = np.zeros(len(cells.sizes), int)
    place[list(scope)] = np.arange(len(scope))
    chosen = list(variables)
    members = zip(place[cells.families[chosen]].T, cells.strides[chosen].T, strict=True)
    return cells.offsets[chosen] + sum(states[:, axes] * strides for axes, strides in members)


def evaluator_at(kept: Sequence[int], states: States) -> Evaluator:
    place = {variable: axis for axis, variable in enumerate(kept)}
    return Evaluator(functools.cache(lambda variable: states[:, place[variable]].copy()))


def terms_in(
    structure: Structure,
    kept: Sequence[int],
    states: States,
    entries: Iterable[Int[np.ndarray, "joint state"]],
) -> Terms:
    """Of the jumps out of some joint states. `entries` has those of each variable in turn."""
    at = evaluator_at(kept, states)
    stopped, pairs = is_stopped(structure, at), zip(kept, entries, strict=True)
    return joined([terms_at(structure, variable, at, own, stopped) for variable, own in pairs])


class _Moves:
    """A move puts one variable in one state."""

    def __init__(
        self, structure: Structure, kept: tuple[int, ...], support: Support | None
    ) -> None:
        self.structure, self.kept, self.cells = structure, kept, rate_cells(structure)
        sizes = [structure.sizes[variable] for variable in kept]
        self.mover = np.repeat(np.arange(len(kept)), sizes)
        self.target = np.concatenate([np.arange(size) for size in sizes])
        pairs = zip(np.take(kept, self.mover).tolist(), self.target.tolist(), strict=True)
        forced = set(support.forced if support else ())
        self.forced = np.array([pair in forced for pair in pairs])
        self.open = _unpacked(support and support.rates, structure.rate_layout.size)
        self.rules = support and support.rules and [np.frombuffer(x, bool) for x in support.rules]
        kind = np.int64 if math.prod(sizes) < 2**62 else object
        self.strides = np.cumprod(np.array([1, *sizes[:0:-1]], kind))[::-1]

    def out_of(self, states: States) -> Iterator[tuple[States, Any, Any, Any]]:
        """For each block of the states: the rows, moves and rates of the jumps that leave them."""
        length = max(_BLOCK // len(self.mover), 1)
        for block in np.split(states, range(length, len(states), length)):
            firsts = self.cells.first_entries[cells_in(self.cells, self.kept, self.kept, block)]
            rates = firsts[:, self.mover] + self.target.astype(np.int32)
            is_open = self._open_by_rules(block) if self.rules else self.open[rates]
            possible = (is_open | self.forced) & (block[:, self.mover] != self.target)
            rows, moves = np.nonzero(possible)
            yield block, rows, moves, rates[rows, moves]

    def _open_by_rules(self, states: States) -> Bool[np.ndarray, "joint move"]:
        assert self.rules
        entries = np.arange(len(states) * len(self.mover)).reshape(len(states), -1)
        columns = np.split(entries, np.flatnonzero(np.diff(self.mover)) + 1, 1)
        terms = terms_in(self.structure, self.kept, states, columns)
        positive, on = np.append(self.open, self.rules[0]).astype(float), self.rules[1]
        return terms.added_up(positive, on, entries.size).reshape(entries.shape) > 0

    def least_reached(self, start: Int[np.ndarray, " variable"]) -> int:
        """By the jumps that no parent can stop. It spares most networks the search."""
        count, layout = 1, self.structure.rate_layout
        stacks, book = layout.unflatten(self.open.copy()), self.structure.rules
        if self.structure.terminal:
            return 1
        for rule, on in zip(book.rules, self.rules[1], strict=True) if book and self.rules else ():
            if on and not rule.gates and self.rules[0][list(rule.parameters)].all():  # pyright: ignore[reportOptionalSubscript]
                layout.take(stacks, rule.variable)[..., rule.sources, rule.target] = True
        for variable, state in zip(self.kept, start.tolist(), strict=True):
            table = layout.take(stacks, variable)
            always = table.reshape(-1, *table.shape[-2:]).all(0)
            count *= len(reachable([np.flatnonzero(row).tolist() for row in always], [state]))
        return count


def _unpacked(flags: bytes | None, count: int) -> Bool[np.ndarray, " entry"]:
    return np.ones(count, bool) if flags is None else np.frombuffer(flags, bool)


def _starts(
    structure: Structure, kept: tuple[int, ...], support: Support | None, most: int
) -> tuple[States, Int[np.ndarray, "factor start"]] | None:
    needed, cells = reachable(structure.initial_parents, kept), initial_cells(structure)
    possible = _unpacked(support and support.initial, cells.count)
    place = {variable: axis for axis, variable in enumerate(needed)}
    states = np.zeros((1, len(needed)), np.min_scalar_type(-max(structure.sizes)))
    if support and support.initial is None:
        return states[:0, : len(kept)], np.zeros((0, 0), np.int32)
    for variable in filter(place.__contains__, structure.initial_order):
        own = cells_in(cells, needed, [variable], states) + np.arange(structure.sizes[variable])
        rows, values = np.nonzero(possible[own])
        if not 0 < len(rows) <= most:
            return None
        states = states if np.array_equal(rows, np.arange(len(states))) else states[rows]
        states[:, place[variable]] = values
    return states[:, [place[v] for v in kept]], cells_in(cells, needed, needed, states).T


def neighbour_tables(
    size: int, sources: Any, ends: Any, rates: Any, movers: Any
) -> Int[np.ndarray, "4 move joint"]:
    """The neighbours, reverse entries, rates and movers, from a list of jumps."""
    links = np.unique(np.concatenate([sources * size + ends, ends * size + sources]))
    state, other = np.divmod(links, size)
    move = np.arange(len(links)) - np.searchsorted(state, state)
    entry, degree = move * size + state, int(move.max(initial=0)) + 1
    neighbours = np.tile(np.arange(size, dtype=np.int32), degree)
    reverse = np.arange(degree * size, dtype=np.int32)
    neighbours[entry], reverse[entry] = other, entry[np.searchsorted(links, other * size + state)]
    numbers, variables = np.full((2, degree * size), -1, np.int32)
    listed = entry[np.searchsorted(links, sources * size + ends)]
    numbers[listed], variables[listed] = rates, movers
    return np.reshape([neighbours, reverse, numbers, variables], (4, degree, size))
