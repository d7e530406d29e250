"""Expected times and counts over all the future: finite in transient states, or else infinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._ctmc.classes import closed_classes
from ..._ctmc.discontinuities import TIMES, guarded
from ..._ctmc.engine import run_solve
from ..._ctmc.generator import AbstractJumps, Generator, Vector
from ..._ctmc.long_run import occupancy
from ..._jax.arrays import concrete
from ..._jax.kernels import kernel
from ..._jax.undefined import no_slope
from .filtered_start import FilteredStart


class Expectations(NamedTuple):
    """Over some joint states, and for each entry of the jumps among them."""

    times: Vector
    counts: Float[Array, " entry"]


def infinite_horizon(
    start: FilteredStart, discount: Float[Array, ""], weights: Vector | None = None
) -> tuple[Expectations, Expectations | None]:
    """The finite part of the expectations, and others that are positive where they are infinite.

    There are no others if the discount is known to be positive. `weights` may tell which states'
    times are wanted, for derivatives in forward mode.
    """
    jumps, initial = start.jumps, start.distribution
    killing = jnp.broadcast_to(discount * jnp.where(discount >= 0, 1, jnp.nan), jumps.size)
    inside, endless = (None, None) if concrete(discount) else _classify(jumps, initial, discount)
    chain = Generator(jumps, killing, inside)
    times = run_solve(start.engine, occupancy, jumps.size, chain, initial).value
    if endless is None:
        return with_counts(jumps, times), None
    return _split(jumps, initial, discount, times, endless, weights)


@kernel()
def with_counts(jumps: AbstractJumps, times: Vector) -> Expectations:
    return Expectations(times, jumps.exposure(times) * jumps.entries)


def unbounded(
    value: Array, infinite: Bool[Array, "..."], jumps: AbstractJumps, initial: Vector
) -> Array:
    """Infinity in some entries, which have no derivative. The others keep theirs."""
    slope = no_slope(jumps.entries.sum() + initial.sum(), infinite)
    return value + jnp.where(infinite, jnp.inf, 0) + slope


@kernel()
def _classify(
    jumps: AbstractJumps, initial: Vector, discount: Array
) -> tuple[Bool[Array, " joint"], Bool[Array, " joint"]]:
    """The states that are left for good, and those in which an infinite time is expected."""
    recurrent = closed_classes(jumps).recurrent & (discount == 0)
    return ~recurrent, recurrent & Generator(jumps).closure(initial > 0)


@kernel()
def _split(
    jumps: AbstractJumps,
    initial: Vector,
    discount: Array,
    times: Vector,
    endless: Bool[Array, " joint"],
    weights: Vector | None,
) -> tuple[Expectations, Expectations]:
    weights = 1.0 * ~endless if weights is None else weights
    # With a discount nothing jumps, so no state is to count as reached.
    found = with_counts(jumps, guarded(TIMES, times, jumps, initial * (discount == 0), weights))
    # A jump that is barred from an endless state would, if opened, be made without end.
    barred = (jumps.exposure(1.0 * endless) > 0) & (jumps.entries == 0)
    counts = found.counts + no_slope(jumps.entries, barred)
    signs = lax.stop_gradient(jumps).map(jnp.sign)
    return found._replace(counts=counts), with_counts(signs, 1.0 * endless)
