"""Reading a pytree's numbers to print them, when its leaves may be anything."""

import jax
import numpy as np

from .arrays import is_traced


def is_readable(*leaves: object, ndim: int | None = None) -> bool:
    """Whether each is an array of numbers that this process holds, with `ndim` axes if given.

    JAX also builds trees of tracers, shapes and placeholders, and deletes donated arrays.
    """
    return all(_is_held(leaf) and ndim in (None, np.ndim(leaf)) for leaf in leaves)  # pyright: ignore[reportArgumentType]


def _is_held(leaf: object) -> bool:
    if isinstance(leaf, jax.Array):
        if is_traced(leaf) or leaf.is_deleted():
            return False
        return leaf.is_fully_addressable or leaf.is_fully_replicated
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biuf"
