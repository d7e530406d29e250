"""Averages of a family's table over parents that are independent, and the messages to them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ctbn_jax import extend

Settings = Float[Array, "member setting *lane"]
ByParent = Float[Array, "member parent state *lane"]


class Average(NamedTuple):
    """The distribution of some families' settings."""

    family: extend.Families
    parents: ByParent
    settings: Settings
    pull_back: Callable[[Settings], tuple[ByParent]]

    def add_messages(self, totals: Array, payoff: Settings) -> Array:
        """Add to each parent the mean payoff given each of its states, less the overall mean."""
        (given,) = self.pull_back(payoff)
        centred = given - (given * self.parents).sum(2, keepdims=True)
        return totals.at[self.family.parents].add(centred)

    def rule_out(self, possible: Bool[Array, "variable state *lane"], weight: Settings) -> Array:
        """Close each state of a parent that leaves no setting with any weight."""
        return possible.at[self.family.parents].min(self.pull_back(weight)[0] > 0)


def average(family: extend.Families, marginals: Float[Array, "variable state *lane"]) -> Average:
    parents = marginals[family.parents]
    if (sizes := family.parent_sizes) is None:
        return Average(family, parents, *jax.vjp(lambda own: _convolved(family, own), parents))
    return Average(family, parents, *jax.vjp(lambda own: _multiplied(sizes, own), parents))


def over_settings(table: Array, phase: Int[Array, " step"], settings: Settings) -> Array:
    """The mean of a table of rates, as `[member, state, state, point, step]`."""
    if table.shape[-1] == 1:
        return jnp.einsum("muxy,mupk->mxypk", table[..., 0], settings)
    return jnp.einsum("muxyk,mupk->mxypk", table[..., phase], settings)


def over_jumps(table: Array, phase: Int[Array, " step"], flows: Array) -> Settings:
    """A table of rates, weighted by flows and summed, as `[member, setting, point, step]`."""
    if table.shape[-1] == 1:
        return jnp.einsum("muxy,mxypk->mupk", table[..., 0], flows)
    return jnp.einsum("muxyk,mxypk->mupk", table[..., phase], flows)


def _multiplied(sizes: tuple[int, ...], parents: ByParent) -> Settings:
    members, lanes = len(parents), parents.shape[3:]
    joint = jnp.ones((members, 1, *lanes), parents.dtype)
    for axis, size in enumerate(sizes):
        joint = (joint[:, :, None] * parents[:, axis, None, :size]).reshape(members, -1, *lanes)
    return joint


def _convolved(family: extend.Families, parents: ByParent) -> Settings:
    """Where a setting is a sum, its distribution takes one convolution for each parent."""
    members, count = family.table.shape[:2]
    width = min(parents.shape[2], family.weights.shape[2])
    member, setting = jnp.arange(members)[:, None, None], jnp.arange(count)[None, None]

    def add_parent(sums: Settings, parent: tuple[Array, Array]) -> tuple[Settings, None]:
        weights, marginal = parent
        before = setting - weights[:, :width, None]
        moved = sums.at[member, jnp.where(before < 0, count, before)].get(mode="fill", fill_value=0)
        return (moved * marginal[:, :width, None]).sum(1), None

    none = jnp.zeros((members, count, *parents.shape[3:]), parents.dtype).at[:, 0].set(1)
    rows = family.weights.swapaxes(0, 1), parents.swapaxes(0, 1)
    return jax.lax.scan(add_parent, none, rows)[0]
