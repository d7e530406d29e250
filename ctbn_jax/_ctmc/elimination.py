"""The inverse of minus a subsystem's generator, accurate in every entry, at any stiffness.

This is Gauss-Jordan elimination with the pivots of Grassmann, Taksar and Heyman: a pivot is the sum
of the rates that are left in its row, never a difference, so nothing cancels. States are eliminated
a block at a time, so that nearly all of the work is matrix products.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import matmul

BLOCK = 64


def occupancy_matrix(
    rates: Float[Array, "state state"], killing: Float[Array, " state"]
) -> Float[Array, "state state"]:
    """(−U)⁻¹: the expected time in each state before dying, from each state.

    Every state must lead to one with some `killing`. The diagonal of `rates` is ignored.
    """
    size = len(rates)
    if size == 1:
        return 1 / killing[:, None]
    block = BLOCK if size > BLOCK else 1
    padding = -size % block
    positions = jnp.arange(size + padding)
    product = matmul if block > 1 else jnp.multiply

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (table, killing), first = carry, index * block
        rows = lax.dynamic_slice_in_dim(table, first, block, 0)
        dying = lax.dynamic_slice_in_dim(killing, first, block, 0)
        exit_rates = dying[:, 0] + jnp.sum(rows, axis=1, where=positions >= first + block)
        inverse = occupancy_matrix(lax.dynamic_slice_in_dim(rows, first, block, 1), exit_rates)
        columns = product(lax.dynamic_slice_in_dim(table, first, block, 1), inverse)
        table = lax.dynamic_update_slice_in_dim(table + product(columns, rows), columns, first, 1)
        rows = lax.dynamic_update_slice_in_dim(product(inverse, rows), inverse, first, 1)
        table = lax.dynamic_update_slice_in_dim(table, rows, first, 0)
        return table, killing + product(columns, dying)

    start = jnp.pad(rates, (0, padding)), jnp.pad(killing, (0, padding), constant_values=1)[:, None]
    return lax.fori_loop(0, (size + padding) // block, eliminate, start)[0][:size, :size]
