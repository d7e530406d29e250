"""How far a sampled answer can be trusted."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

LEAST_EFFECTIVE_SAMPLES = 100
LEAST_EFFECTIVE_GROUPS = 8
MOST_R_HAT = 1.1
_MOST_K = 0.5
_UNEVEN_SHARE, _MOST_UNEVEN_K = 1 / 8, 0.3
NORMAL_95 = 1.959963984540054
"""Standard errors on each side of a 95% interval."""


@final
class Diagnostics(eqx.Module):
    """How far a sampled answer can be trusted: the worst figures over its times and variables."""

    samples: int = eqx.field(static=True)
    """The particles, or the sweeps of all the chains."""
    groups: int = eqx.field(static=True)
    """The independent particle filters or chains, whose spread gives the standard errors."""
    effective_samples: Float[Array, ""]
    """The number of independent draws that would be as precise."""
    effective_groups: Float[Array, ""] | None
    """For particle filters: how many groups share the weight."""
    r_hat: Float[Array, ""] | None
    """For chains: the split R-hat of each state's indicator and each variable's count of jumps."""
    tied: Bool[Array, ""]
    """For chains: whether zeros tie variables that are not moved together."""
    pareto_k: Float[Array, ""] | None = None
    """For particle filters: the shape of the weights' tail. Above 0.5 they have no variance."""
    overlooked: Int[Array, ""] | int = -1
    """For particle filters: not negative if a state that was hardly sampled could explain the
    evidence. The warning names the state."""
    rare_evidence: Bool[Array, ""] | bool = False
    """For chains: whether the evidence needs a rare event, which may have several explanations."""

    @property
    def heavy_tailed(self) -> Bool[Array, ""]:
        """Whether the weights' tail is too heavy for the standard errors to hold."""
        # A run that missed the heavy weights understates k, so uneven weights are allowed less.
        if self.pareto_k is None:
            return jnp.zeros_like(self.tied)
        uneven = self.effective_samples < _UNEVEN_SHARE * self.samples
        return self.pareto_k > jnp.where(uneven, _MOST_UNEVEN_K, _MOST_K)

    @property
    def settled(self) -> Bool[Array, ""]:
        """Whether the run is past the faults that more samples can cure."""
        settled = self.effective_samples >= LEAST_EFFECTIVE_SAMPLES
        if self.effective_groups is not None:
            settled &= self.effective_groups >= LEAST_EFFECTIVE_GROUPS
        return settled if self.r_hat is None else settled & (self.r_hat <= MOST_R_HAT)

    @property
    def reliable(self) -> Bool[Array, ""]:
        """False if any figure casts doubt on the run. Outside `jit`, that also gives a warning."""
        doubtful = self.tied | self.heavy_tailed | (self.overlooked >= 0) | self.rare_evidence
        return self.settled & ~doubtful


def jackknife(replicates: Float[Array, "group *shape"]) -> Float[Array, "*shape"]:
    """The standard error of an estimate, from its value with each group left out in turn."""
    return jnp.sqrt((len(replicates) - 1) * replicates.var(0))
