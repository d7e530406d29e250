"""Jumps of a wide network, by Gillespie's direct method on the rates of all its rules."""

from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused
from .._jax.random import exponential, uniform_block, uniforms_for_choice, uniforms_for_wait
from .._model.options import OptionNumbers, options_of
from .._model.structure import Structure
from .log import STEPS, pack_jumps, state_bits
from .tree_sampler import add_up, descend, tree_shape


@final
class RuleSampler(eqx.Module):
    """A jump costs time in proportion to the rules, since it evaluates them all."""

    structure: Structure = eqx.field(static=True)
    numbers: OptionNumbers

    @property
    def _shape(self) -> tuple[int, int]:
        return tree_shape(max(len(options_of(self.structure).movers), 1))

    @property
    def entry_cost(self) -> int:
        return 0

    @property
    def footprint(self) -> int:
        return 1 + options_of(self.structure).size // 8

    def enter(self, states: Int[Array, "lane variable"]) -> Int[Array, "lane variable"]:
        return states[:, : len(self.structure.sizes)].astype(options_of(self.structure).state_type)

    def advance(
        self, position: Int[Array, "lane variable"], keys: PRNGKeyArray
    ) -> tuple[Int[Array, "lane variable"], Float[Array, "step lane"], Int[Array, "step lane"]]:
        (levels, branches), waits = self._shape, uniforms_for_wait()
        uniforms = uniform_block(keys, (STEPS, waits + levels * uniforms_for_choice(branches)))
        states, (totals, jumps) = lax.scan(
            lambda *pair: self._jump(*pair), position.T, uniforms[:, waits:]
        )
        return states.T, exponential(uniforms.swapaxes(0, 1)) / totals, jumps

    def _jump(self, states: Int[Array, "variable lane"], uniforms: Array) -> Any:
        options, lane = options_of(self.structure), np.arange(states.shape[1], dtype=np.int32)
        levels, branches = self._shape
        terms, sums = unfused(lambda own: options.rates(self.numbers, own)[0], states), []
        for _ in range(levels):
            spare = -len(terms) % branches if len(terms) else branches
            sums.append(jnp.pad(terms, ((0, spare), (0, 0))).reshape(-1, branches, len(lane)))
            terms = add_up(sums[-1].swapaxes(1, 2))
        chosen, each = jnp.zeros(len(lane), jnp.int32), uniforms_for_choice(branches)
        for level in reversed(sums):
            weights = lookup(level, (chosen[:, None], np.arange(branches), lane[:, None]))
            chosen, uniforms = unfused(descend, chosen, weights, uniforms[:each]), uniforms[each:]
        mover, target = (
            lookup(np.append(x, np.int32(0)), chosen) for x in (options.movers, options.targets)
        )
        jump = pack_jumps(mover, target, state_bits(self.structure.sizes))
        return states.at[mover, lane].set(target.astype(states.dtype), **IN_RANGE), (terms[0], jump)
