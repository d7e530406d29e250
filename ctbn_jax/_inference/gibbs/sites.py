"""Each block's Markov blanket as padded NumPy tables, in batches that can be redrawn at once."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ..sampling.problem import Addresses, Scope
from .blocks import Blocks


class Factors(NamedTuple):
    """The tables that mention a block: its members' first, and then their children's.

    With the block in joint state k, table f is at the cell
    `(the neighbours' states) @ strides[:, f] + cells[f, k]`. The members are the first neighbours.
    """

    neighbours: Int[np.ndarray, "*site neighbour"]
    is_neighbour: Bool[np.ndarray, "*site neighbour"]
    strides: Int[np.ndarray, "*site neighbour factor"]
    cells: Int[np.ndarray, "*site factor joint"]
    is_factor: Bool[np.ndarray, "*site factor"]


class Site(NamedTuple):
    """One block. Factor f belongs to neighbour f. Spare members are past the last variable."""

    members: Int[np.ndarray, "*site member"]
    strides: Int[np.ndarray, "*site member"]
    values: Int[np.ndarray, "*site joint member"]
    real: Bool[np.ndarray, "*site joint"]
    movers: Int[np.ndarray, "*site joint joint"]
    """The one member that differs between two joint states, or -1."""
    targets: Int[np.ndarray, "*site joint joint"]
    """That member's state in the first of the two."""
    decides: Bool[np.ndarray, "*site derived"]
    """Which of the observed derived variables depend on the block."""
    rates: Factors
    initial: Factors


def sites_in_batches(scope: Scope, blocks: Blocks) -> tuple[Site, Bool[np.ndarray, "batch site"]]:
    """Sites with the axes `[batch, site]`, and which are not padding. A batch shares no factor."""
    members = max(map(len, blocks))
    joint = max(int(scope.sizes[list(block)].prod()) for block in blocks)
    everyone, derived = range(len(scope.kept)), [*map(scope.family, scope.derived)]
    kinds = ((scope.family, derived), (scope.initial.family, []))
    blankets = [_blankets([*map(find, everyone)], more, blocks, members) for find, more in kinds]
    shapes = [[max(len(blanket[part]) for blanket in kind) for part in (0, 1)] for kind in blankets]
    sites = []
    for number, block in enumerate(blocks):
        sizes = _padded(scope.sizes[list(block)], members, 1)
        strides = np.cumprod(sizes, dtype=np.int32) // sizes
        values = np.arange(joint, dtype=np.int32)[:, None] // strides % sizes
        real = np.arange(joint) < sizes.prod()
        differs = values[:, None] != values
        movers = np.where((differs.sum(-1) == 1) & real & real[:, None], differs.argmax(-1), -1)
        targets = np.take_along_axis(values, np.maximum(movers, 0), 1)
        factors = (
            _factors(addresses, block, values, *kind[number], shape)
            for addresses, kind, shape in zip(
                (None if scope.circuit else scope.rates, scope.initial),
                blankets,
                shapes,
                strict=True,
            )
        )
        own = _padded(block, members, scope.spare)
        strides = np.where(own < len(scope.kept), strides, 0)
        decides = np.array([not set(block).isdisjoint(family) for family in derived], bool)
        tables = own, strides, values, real, movers.astype(np.int32), targets, decides
        sites.append(Site(*tables, *factors))
    batches = _batches([{*a[1], *b[1]} - {-1} for a, b in zip(*blankets, strict=True)], blocks)
    return jax.tree.map(lambda *parts: np.stack(parts)[batches], *sites), batches >= 0


def _blankets(
    families: Sequence[Iterable[int]],
    derived: Sequence[Sequence[int]],
    blocks: Blocks,
    members: int,
) -> list[tuple[list[int], list[int]]]:
    """For each block, the owners of its factors and its neighbours, with -1 for spare members."""
    children: list[list[int]] = [[] for _ in families]
    for child, family in enumerate(families):
        for member in family:
            children[member].append(child)
    blankets = []
    for block in blocks:
        owners = [*block, *[-1] * (members - len(block))]
        owners += sorted({child for member in block for child in children[member]} - set(block))
        others = {member for owner in owners if owner >= 0 for member in families[owner]}
        others.update(*(family for family in derived if not set(block).isdisjoint(family)))
        blankets.append((owners, owners + sorted(others - set(owners))))
    return blankets


def _factors(
    addresses: Addresses | None,
    block: Sequence[int],
    values: Int[np.ndarray, "joint member"],
    owners: list[int],
    neighbours: list[int],
    shape: Sequence[int],
) -> Factors:
    """With no addresses, the rates will come from the rules, and only the neighbours matter."""
    strides = np.zeros((shape[0], shape[1] if addresses else 0), np.int32)
    cells = np.zeros((shape[0], len(values)), np.int32)
    for factor, owner in enumerate(owners):
        if owner >= 0 and addresses:
            cells[factor] = addresses.offsets[owner]
            for member, stride in addresses.family(owner).items():
                if member in block:
                    cells[factor] += stride * values[:, block.index(member)]
                else:
                    strides[factor, neighbours.index(member)] = stride
    around = _padded(neighbours, shape[1], -1)
    return Factors(
        np.maximum(around, 0), around >= 0, strides.T, cells, _padded(owners, shape[0], -1) >= 0
    )


def _batches(blankets: Sequence[set[int]], blocks: Blocks) -> Int[np.ndarray, "batch site"]:
    """Colour the blocks greedily, and cut the colours to the width that wastes least."""
    colours: dict[int, int] = {}
    classes: dict[int, list[int]] = {}
    for number, (block, blanket) in enumerate(zip(blocks, blankets, strict=True)):
        taken = {colours.get(variable) for variable in blanket}
        colour = next(colour for colour in itertools.count() if colour not in taken)
        colours.update(dict.fromkeys(block, colour))
        classes.setdefault(colour, []).append(number)
    lengths = np.array([len(members) for members in classes.values()])
    width = min(range(1, lengths.max() + 1), key=lambda w: np.ceil(lengths / w).sum() * (w + 1))
    return np.array(
        [
            _padded(members[first : first + width], width, -1)
            for members in classes.values()
            for first in range(0, len(members), width)
        ]
    )


def _padded(values: Sequence[int] | np.ndarray, length: int, fill: int) -> Int[np.ndarray, " n"]:
    return np.array([*values, *[fill] * (length - len(values))], np.int32)
