"""Which variables Gibbs sampling must move together, because zeros tie them.

If the zeros in a variable's table do not depend on a parent, no path of one rules out a path of
the other. If that holds between all blocks, the valid paths form a product set, which a sampler
that redraws one block at a time can cross.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._errors import CTBNError
from ..._jax.arrays import concrete, namespace, sum_by
from ..._model.flat import flat_initial, initial_cells, stored_rates
from ..query import Query
from ..sampling.problem import Scope

Blocks = tuple[tuple[int, ...], ...]

MOST_BLOCK_STATES = 32


def choose_blocks(query: Query, scope: Scope, named: Sequence[Sequence[str]]) -> Blocks:
    """The named blocks, joined along every known tie that keeps a block within the limit."""
    structure = scope.structure
    blocks: dict[int, tuple[int, ...]] = {
        variable: (variable,) for variable in range(len(scope.kept))
    }

    def join(members: Sequence[int]) -> bool:
        joined = tuple(sorted({other for member in members for other in blocks[member]}))
        fits = math.prod(scope.sizes[list(joined)].tolist()) <= MOST_BLOCK_STATES
        if fits:
            blocks.update(dict.fromkeys(joined, joined))
        return fits

    for names in named:
        known = [structure.names[structure.index(name)] for name in names]
        members = [scope.places[name] for name in known if name in scope.places]
        if len(members) > 1 and not join(members):
            raise CTBNError(
                f"the block of {', '.join(known)} has more than {MOST_BLOCK_STATES} joint states"
            )
    chosen = dict(blocks)
    has_room = all([*map(join, known_ties(query, scope))])
    # Each state of a block costs a pass over a wide network's rules, and the run will warn anyway.
    blocks = blocks if has_room or scope.circuit is None else chosen
    return tuple(sorted(set(blocks.values())))


def known_ties(query: Query, scope: Scope) -> list[tuple[int, int]]:
    """The tied children and parents, as far as the numbers are concrete."""
    return sorted(
        pair
        for pairs, tied in _ties(query, scope)
        if (known := concrete(tied)) is not None
        for pair, holds in zip(pairs, known, strict=True)
        if holds
    )


def crosses(blocks: Blocks, pairs: Sequence[tuple[int, int]]) -> Bool[np.ndarray, " pair"]:
    homes = {variable: block[0] for block in blocks for variable in block}
    return np.array([homes[child] != homes[parent] for child, parent in pairs], bool)


def is_tied(query: Query, scope: Scope, blocks: Blocks) -> Bool[Array, ""]:
    """For kernels: whether any tie crosses from one block to another."""
    crossing = [jnp.any(tied & crosses(blocks, pairs)) for pairs, tied in _ties(query, scope)]
    return jnp.any(jnp.array([False, *crossing]))


def _ties(query: Query, scope: Scope) -> Iterator[tuple[list[tuple[int, int]], Any]]:
    """Pairs of a child and a parent, and whether the child's zeros depend on that parent."""
    yield from _ties_of_conditions(query, scope)
    phases = (
        scope.cells.by_cell(stored_rates(net), scope.width) for net in query.schedule.networks
    )
    tables = [(scope.cells, scope.rates, table) for table in phases]
    tables += [
        (initial_cells(scope.structure), scope.initial, flat_initial(query.network)[:, None])
    ]
    for cells, addresses, table in tables:
        everyone, owners = np.arange(cells.count), cells.owners
        lengths = np.bincount(owners)[list(scope.kept)]
        for member in range(1, addresses.strides.shape[1]):
            # Compare each cell with the one in which this parent is in its first state.
            strides, parents = cells.strides[owners, member], cells.families[owners, member]
            states = (everyone - cells.offsets[owners]) // np.maximum(strides, 1)
            first = everyone - states % cells.sizes[parents] * strides
            seen = ((table > 0) != (table[first] > 0)).any(1).cumsum()
            children = np.flatnonzero(addresses.strides[:, member])
            pairs = [(int(child), int(addresses.families[child, member])) for child in children]
            starts = addresses.offsets[children]  # a variable's first cell never differs
            yield pairs, seen[starts + lengths[children] - 1] > seen[starts]


def _ties_of_conditions(query: Query, scope: Scope) -> Iterator[tuple[list[tuple[int, int]], Any]]:
    """An observed condition ties its variables. So does a rule's, unless a rival is always open."""
    pairs = [(first, v) for first, *others in map(scope.family, scope.derived) for v in others]
    if pairs:
        yield pairs, np.ones(len(pairs), bool)
    if not (book := scope.structure.rules) or scope.circuit is None:
        return
    rules = [book.rules[number] for number in scope.circuit.numbers]
    places = {variable: place for place, variable in enumerate(scope.kept)}
    if book.terminal:
        pairs = [(v, places[next(iter(book.terminal.members))]) for v in range(len(scope.kept))]
        yield pairs, np.ones(len(pairs), bool)
    jumps = [(n, (r.variable, s, r.target)) for n, r in enumerate(rules) for s in r.sources]
    kinds = {jump: number for number, jump in enumerate(dict.fromkeys(jump for _, jump in jumps))}
    owners, kind = np.array([(n, kinds[jump]) for n, jump in jumps], int).reshape(-1, 2).T
    ratios = [condition for rule in rules for condition, _ in rule.ratios]
    named = [(n, -1, c) for n, rule in enumerate(rules) for c in rule.gates]
    named += zip(scope.circuit.ratio_rules.tolist(), range(len(ratios)), ratios, strict=True)
    links = [(n, ratio, places[v]) for n, ratio, condition in named for v in condition.members]
    rule, ratio, parent = np.array(links, int).reshape(-1, 3).T
    pairs = list(zip(scope.circuit.movers[rule].tolist(), parent.tolist(), strict=True))
    for rates, factors, _ in map(scope.circuit.numbers_of, query.schedule.networks):
        closes = sum_by(1.0 * (factors == 0), scope.circuit.ratio_rules, len(rules)) > 0
        always = (rates > 0) & ~closes & np.array([not own.gates for own in rules], bool)
        is_shut = sum_by(1.0 * always[owners], kind, len(kinds))[kind] == 0
        matters = (rates > 0) & (sum_by(1.0 * is_shut, owners, len(rules)) > 0)
        yield pairs, matters[rule] & (namespace(factors).append(factors, 0)[ratio] == 0)
