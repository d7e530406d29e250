"""A jump as one integer, with the variable above the state that it enters. None is -1."""

from typing import Any

import numpy as np
from jaxtyping import Array, Int

Sizes = tuple[int, ...]


def jump_type(sizes: Sizes) -> np.dtype:
    return np.min_scalar_type(-(len(sizes) << _state_bits(sizes)))


def pack_jumps(movers: Any, states: Any, sizes: Sizes) -> Int[Array, "..."]:
    return movers << _state_bits(sizes) | states


def unpack_jumps(jumps: Int[Array, "..."], sizes: Sizes) -> tuple[Array, Array]:
    bits = _state_bits(sizes)
    padding = jumps >> 8 * jumps.dtype.itemsize - 1  # a `where` on bytes would not be vectorised
    return jumps >> bits, jumps & 2**bits - 1 | padding


def _state_bits(sizes: Sizes) -> int:
    return (max(sizes) - 1).bit_length()
