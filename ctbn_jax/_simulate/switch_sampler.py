"""Jumps of a network with few rules, such as a Boolean one, from a bit for each switch."""

import functools
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._jax.arrays import lookup, namespace
from .._jax.backend import unfused
from .._jax.random import categorical, uniforms_for_choice
from .._model.structure import Structure
from .._model.switches import WORD, Switches, switches_of
from .sampler import AbstractStepper, Jumps, Packed

_BYTE = 8


@final
class SwitchSampler(AbstractStepper):
    """Each step evaluates every switch, and chooses a word of them, then a byte, then a bit."""

    structure: Structure = eqx.field(static=True)
    sums: Float[Array, " byte*256"]
    """For each eight switches, the total rate of each subset."""

    @property
    def _switches(self) -> Switches:
        switches = switches_of(self.structure)
        assert switches is not None
        return switches

    @property
    def _choices(self) -> list[int]:
        return [*map(uniforms_for_choice, (self._switches.count // WORD, WORD // _BYTE, _BYTE))]

    @property
    def footprint(self) -> int:
        return 32

    @property
    def variates(self) -> int:
        return sum(self._choices)

    def pack(self, states: Int[Array, "variable lane"]) -> Packed:
        return self._switches.pack(states[: len(self.structure.sizes)]).T

    def unpack(self, states: Packed) -> Int[Array, "variable lane"]:
        return self._switches.unpack(states.T)

    def enter(self, states: Packed) -> UInt32[Array, "word lane"]:
        return states.T

    def leave(self, position: UInt32[Array, "word lane"]) -> Packed:
        return position.T

    def choose(
        self, position: Array, uniforms: Float[Array, "variate lane"]
    ) -> tuple[Array, Array]:
        words = jnp.stack(unfused(self._switches.on, position))
        variates = jnp.split(uniforms, np.cumsum(self._choices[:-1]))
        numbers = np.arange(len(words), dtype=np.int32)[:, None]
        rates = unfused(lambda words: sum(self._of_bytes(numbers, words)), words)
        number = unfused(
            functools.partial(categorical, most_unrolled=len(words)), rates, variates[0]
        )
        word = unfused(
            lambda own: functools.reduce(jnp.bitwise_or, jnp.where(numbers == own, words, 0)),
            number,
        )
        weights = unfused(lambda *own: self._of_bytes(*own), number, word)
        byte = unfused(lambda own, drawn: categorical(jnp.stack(own), drawn), weights, variates[1])
        bits = (word >> (_BYTE * byte).astype(np.uint32) & 2**_BYTE - 1).astype(np.int32)
        byte = byte + number * (WORD // _BYTE)
        each = 1 << np.arange(_BYTE, dtype=np.int32)[:, None]
        weights = unfused(
            lambda own: lookup(self.sums, own & (each | -(2**_BYTE))), byte << _BYTE | bits
        )
        bit = unfused(categorical, weights, variates[2])
        return functools.reduce(jnp.add, rates), byte * _BYTE + bit

    def _of_bytes(self, number: Any, word: Array) -> list[Array]:
        def rate(byte: int) -> Array:
            subset = (word >> _BYTE * byte & 2**_BYTE - 1).astype(np.int32)
            return lookup(self.sums, number * (WORD // _BYTE) + byte << _BYTE | subset)

        return [*map(rate, range(WORD // _BYTE))]

    def apply(self, position: Array, codes: Int[Array, " lane"], happens: Array) -> Array:
        flips = self._switches.flips
        places = np.arange(0, flips.size, flips.shape[1], dtype=np.int32)[:, None] + codes
        return position ^ jnp.where(happens, lookup(flips.ravel(), places), 0)

    def decode(self, codes: Int[Array, "step lane"]) -> Jumps:
        own = self._switches
        return Jumps(*(lookup(table, codes) for table in (own.movers, own.sources, own.targets)))


def switch_sampler(structure: Structure, rates: Float[Any, " switch"]) -> SwitchSampler:
    xp, rates = namespace(rates), rates.reshape(-1, _BYTE)
    sums = xp.zeros((len(rates), 1), rates.dtype)
    for bit in range(_BYTE):
        sums = xp.hstack([sums, sums + rates[:, bit, None]])
    return SwitchSampler(structure, sums.ravel())
