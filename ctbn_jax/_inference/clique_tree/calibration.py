"""Ordinary sum-product on the tree, at one instant (Shafer and Shenoy 1990)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.lumping import conditional, lump, negligible, ratio
from .layout import Cliques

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

    def collect(below: Array, clique: Any) -> tuple[Array, Any]:
        index, parent, kept, above = clique
        message, scale = tidy(lump(padded[index] * below[index], kept))
        earlier = below[parent]
        product, again = tidy(earlier * message[above])
        return below.at[parent].set(product), (
            earlier,
            message[above],
            jnp.log(scale) + jnp.log(again),
        )

    def distribute(later: Array, inputs: Any) -> tuple[Array, None]:
        (index, parent, kept, above), earlier, sent = inputs
        others = later[parent]
        message = tidy(lump(padded[parent] * earlier * others, above))[0]
        rows = jnp.stack([message[kept], tidy(others * sent)[0]])
        return later.at[jnp.stack([index, parent])].set(rows), None

    links = (jnp.arange(count), cliques.parent, cliques.kept, cliques.above)
    ones = jnp.ones_like(padded)
    below, (earlier, sent, logs) = lax.scan(collect, ones, links, reverse=True)
    messages = lax.scan(distribute, ones, (links, earlier, sent))[0][:-1]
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
