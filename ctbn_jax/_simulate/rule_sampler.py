"""Jumps of any wide network, by Gillespie's direct method on the rates of all its rules."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import IN_RANGE, lookup
from .._jax.backend import unfused
from .._jax.random import uniforms_for_choice
from .._model.options import OptionNumbers, options_of
from .._model.structure import Structure
from .sampler import AbstractStepper, Jumps, Packed
from .tree_sampler import add_up, descend, tree_shape

_States = Int[Array, "variable lane"]


@final
class RuleSampler(AbstractStepper):
    """A jump costs time in proportion to the rules. Its code holds its option and its source."""

    structure: Structure = eqx.field(static=True)
    numbers: OptionNumbers

    @property
    def _shape(self) -> tuple[int, int]:
        return tree_shape(max(len(options_of(self.structure).movers), 1))

    @property
    def footprint(self) -> int:
        return 1 + options_of(self.structure).size // 8

    @property
    def variates(self) -> int:
        levels, branches = self._shape
        return levels * uniforms_for_choice(branches)

    def pack(self, states: _States) -> Packed:
        return states[: len(self.structure.sizes)].T.astype(options_of(self.structure).state_type)

    def unpack(self, states: Packed) -> _States:
        return states.T

    def enter(self, states: Packed) -> _States:
        return states.T

    def leave(self, position: _States) -> Packed:
        return position.T

    def choose(
        self, position: _States, uniforms: Float[Array, "variate lane"]
    ) -> tuple[Array, Array]:
        options, lane = options_of(self.structure), np.arange(position.shape[1], dtype=np.int32)
        levels, branches = self._shape
        terms, sums = unfused(lambda own: options.rates(self.numbers, own)[0], position), []
        for _ in range(levels):
            spare = -len(terms) % branches if len(terms) else branches
            sums.append(jnp.pad(terms, ((0, spare), (0, 0))).reshape(-1, branches, len(lane)))
            terms = add_up(sums[-1].swapaxes(1, 2))
        chosen, each = jnp.zeros(len(lane), jnp.int32), uniforms_for_choice(branches)
        for level in reversed(sums):
            weights = lookup(level, (chosen[:, None], np.arange(branches), lane[:, None]))
            chosen, uniforms = unfused(descend, chosen, weights, uniforms[:each]), uniforms[each:]
        codes = chosen * max(self.structure.sizes)
        return terms[0], codes + lookup(position, (self.decode(codes).movers, lane))

    def apply(self, position: _States, codes: Int[Array, " lane"], happens: Array) -> _States:
        mover, source, target = self.decode(codes)
        target = jnp.where(happens, target, source).astype(position.dtype)
        return position.at[mover, np.arange(len(codes))].set(target, **IN_RANGE)

    def decode(self, codes: Int[Array, "*step lane"]) -> Jumps:
        options, (chosen, sources) = (
            options_of(self.structure),
            divmod(codes, max(self.structure.sizes)),
        )
        tables = (np.append(own, np.int32(0)) for own in (options.movers, options.targets))
        movers, targets = (lookup(table, chosen) for table in tables)
        return Jumps(movers, sources, targets)
