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
from ..._jax.arrays import concrete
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
    for pair in known_ties(query, scope):
        join(pair)
    return tuple(sorted(set(blocks.values())))


def known_ties(query: Query, scope: Scope) -> list[tuple[int, int]]:
    """The tied children and parents, as far as the numbers are concrete."""
    return [
        pair
        for pairs, tied in _ties(query, scope)
        if (known := concrete(tied)) is not None
        for pair, holds in zip(pairs, known, strict=True)
        if holds
    ]


def crosses(blocks: Blocks, pairs: Sequence[tuple[int, int]]) -> Bool[np.ndarray, " pair"]:
    homes = {variable: block[0] for block in blocks for variable in block}
    return np.array([homes[child] != homes[parent] for child, parent in pairs], bool)


def is_tied(query: Query, scope: Scope, blocks: Blocks) -> Bool[Array, ""]:
    """For kernels: whether any tie crosses from one block to another."""
    crossing = [jnp.any(tied & crosses(blocks, pairs)) for pairs, tied in _ties(query, scope)]
    return jnp.any(jnp.array([False, *crossing]))


def _ties(query: Query, scope: Scope) -> Iterator[tuple[list[tuple[int, int]], Any]]:
    """Pairs of a child and a parent, and whether the child's zeros depend on that parent."""
    structure, nets = scope.structure, query.schedule.networks
    places = {variable: place for place, variable in enumerate(scope.kept)}
    tables = [(structure.rate_layout, structure.parents, net.rate_stacks) for net in nets]
    tables.append((structure.initial_layout, structure.initial_parents, nets[0].initial_stacks))
    for layout, parents, stacks in tables:
        for members, stack in zip(layout.members, stacks, strict=True):
            rows = np.array([row for row, child in enumerate(members) if child in places], int)
            positive = (stack if (known := concrete(stack)) is None else known)[rows] > 0
            for axis in range(len(parents[members[0]]) if len(rows) else 0):
                varies = positive.any(1 + axis) != positive.all(1 + axis)
                children = (members[row] for row in rows)
                pairs = [(places[child], places[parents[child][axis]]) for child in children]
                yield pairs, varies.reshape(len(rows), -1).any(1)
