"""Ordinary sum-product on the tree, at one instant (Shafer and Shenoy 1990)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._ctmc.lumping import conditional, lump, ratio
from ..._ctmc.underflow import negligible
from .layout import Cliques
from .walk import walk

Tables = Float[Array, "clique state"]


class Calibrated(NamedTuple):
    beliefs: Tables
    """Each clique's marginal of the normalised product of the potentials."""
    messages: Tables
    """The product of all that each clique receives, up to a scale."""
    from_below: Tables
    """The product of what it receives from its children, up to a scale."""
    log_total: Float[Array, ""]


def calibrate(cliques: Cliques, potentials: Tables, *, support: bool = False) -> Calibrated:
    """With `support`, all that is positive counts as 1, so that nothing can underflow.

    No message is ever divided out, so a potential of zero keeps its derivative.
    """
    count, width = potentials.shape
    padded = jnp.vstack([potentials, jnp.eye(1, width)])  # the roots' parent has one state
    tidy = (lambda x: (jnp.sign(x), x.max())) if support else _scaled

    def collect(below: Array, earlier: Array, clique: Any) -> tuple[Array, Array, Any]:
        potential, kept, above = clique
        message, scale = tidy(lump(potential * below, kept))
        product, again = tidy(earlier * message[above])
        return below, product, (earlier, message[above], jnp.log(scale) + jnp.log(again))

    def distribute(_: Array, later: Array, clique: Any) -> tuple[Array, Array, None]:
        parent, sent, kept, above = clique
        return tidy(lump(parent * later, above))[0][kept], tidy(later * sent)[0], None

    # A clique hears from its parent what that heard from its other children, before it and after.
    links, ones = (jnp.arange(count), cliques.parent), jnp.ones_like(padded)
    maps = (cliques.kept, cliques.above)
    below, (earlier, sent, logs) = walk(collect, ones, links, (potentials, *maps), reverse=True)
    heard = padded[cliques.parent] * earlier
    messages = walk(distribute, ones, links, (heard, sent, *maps))[0][:-1]
    return Calibrated(normalise(potentials * messages), messages, below[:-1], logs.sum())


def conditionals(cliques: Cliques, beliefs: Tables, total: Tables | None = None) -> Tables:
    """Each clique given its separator. Their product is the joint distribution."""
    return jax.vmap(conditional)(beliefs, cliques.kept, cliques.rest, total)


def on_separators(cliques: Cliques, tables: Tables) -> Tables:
    """At each state, the sum over all the states that agree with it on the separator."""
    return jax.vmap(lambda table, kept: lump(table, kept)[kept])(tables, cliques.kept)


def absorb(cliques: Cliques, beliefs: Tables, factors: Tables) -> tuple[Calibrated, Tables]:
    """Multiply a distribution by the product of `factors`.

    Also returns that product's expectation given each state of each clique, up to a scale. Where
    a separator's state has probability zero, all beyond it is taken to say nothing.
    """
    potentials = conditionals(cliques, beliefs) * factors
    result = calibrate(cliques, potentials)
    prior = on_separators(cliques, beliefs)
    known = prior > negligible(prior.dtype)
    total = jnp.sum(potentials * result.messages, 1, keepdims=True)
    local = on_separators(cliques, potentials * result.from_below)
    top = jnp.where(known, ratio(result.messages, total), result.from_below)
    return result, ratio(factors * top, jnp.where(known, prior, local)) * cliques.real


def product_of(cliques: Cliques, weights: Float[Array, "variable state"]) -> Tables:
    """Weights on the states of variables, each in the one clique that takes its observations."""
    return weights[cliques.observed[:, None, :], cliques.digits].prod(-1)


def normalise(tables: Tables) -> Tables:
    return ratio(tables, tables.sum(-1, keepdims=True))


def _scaled(vector: Array) -> tuple[Array, Array]:
    largest = vector.max()
    return ratio(vector, largest), largest
