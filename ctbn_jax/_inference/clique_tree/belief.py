"""The tree's distribution at each query time: the marginals of its cliques, which agree."""

import math
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._ctmc.lumping import conditional, lump
from ..._jax.memory import format_count, require_memory
from ..._jax.strictness import lenient
from ..._model.variable import Variable, sizes_of
from ..belief import AbstractBelief
from .layout import Cliques, group_index
from .triangulate import Tree
from .walk import walk

_ENTRIES_AT_ONCE = 2**22


@final
class TreeBelief(AbstractBelief):
    tree: Tree = eqx.field(static=True)
    cliques: Cliques
    marginals: Float[Array, "time clique state"]

    @lenient
    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        tree, sizes = self.tree, sizes_of(variables)
        times, count, width = self.marginals.shape[-3:]
        asked = [tree.structure.positions[variable.name] for variable in variables]
        if (clique := tree.holding(asked)) is not None:
            return _within(self.marginals, clique, group_index(tree, clique, asked, width), sizes)
        size = math.prod(sizes)
        require_memory(
            size * (2 * times + len(sizes)) * self.marginals.dtype.itemsize,
            f"a joint distribution over {format_count(size)} states",
        )
        homes = [tree.homes[variable] for variable in asked]
        digits = [group_index(tree, c, [v], width) for c, v in zip(homes, asked, strict=True)]
        chunk = max(1, _ENTRIES_AT_ONCE // (times * count * width))
        return _across(
            self.cliques, self.marginals, np.array(homes), np.stack(digits), sizes, chunk
        )


@jax.jit(static_argnums=3)
def _within(marginals: Array, clique: Any, index: Array, sizes: tuple[int, ...]) -> Array:
    return lump(marginals[:, clique].T, index)[: math.prod(sizes)].T.reshape(-1, *sizes)


@jax.jit(static_argnums=(4, 5))
def _across(
    cliques: Cliques,
    marginals: Float[Array, "time clique state"],
    homes: Int[Array, " variable"],
    digits: Int[Array, "variable state"],
    sizes: tuple[int, ...],
    chunk: int,
) -> Array:
    """Each entry is the probability of an event, from one pass towards the roots."""
    count, width = marginals.shape[1:]

    def probability(beliefs: Array, matches: Array) -> Array:
        def collect(own: Array, parent: Array, maps: Any) -> tuple[Array, Array, None]:
            return own, parent * lump(own, maps[0])[maps[1]], None

        factors = jax.vmap(conditional)(beliefs, cliques.kept, cliques.rest) * matches
        tables, links = jnp.vstack([factors, jnp.ones(width)]), (jnp.arange(count), cliques.parent)
        return walk(collect, tables, links, (cliques.kept, cliques.above), reverse=True)[0][-1, 0]

    def entry(number: Array) -> Array:
        states = jnp.stack(jnp.unravel_index(number, sizes))
        misses = jnp.zeros((count, width), int).at[homes].add(digits != states[:, None])
        return jax.vmap(probability, in_axes=(0, None))(marginals, misses == 0)

    return lax.map(entry, jnp.arange(math.prod(sizes)), batch_size=chunk).T.reshape(-1, *sizes)
