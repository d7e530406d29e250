"""Uniformization across many gaps, each with rates of its own, from both of its ends.

The derivative is written out, and the host counts the terms and loops over blocks of gaps. So the
kernel is two short loops, which compile in a tenth of the time of a whole differentiated pass.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._jax.arrays import lookup
from ..._jax.kernels import kernel, quickly

MOST_JUMPS = 600.0
"""The largest exit rate × gap."""
_MOST_TERMS = 1024
_BLOCK_NUMBERS, _FEWEST_LANES, _MOST_LANES = 2**15, 8, 512
_QUICK_CALLS = 400  # by then an unoptimised kernel has lost what optimising it would cost
_LOG_FACTORIALS = np.cumsum(np.log(np.maximum(np.arange(_MOST_TERMS), 1)))


class Bridged(NamedTuple):
    """For a start a and an end b in each gap. With no end, only the first is known."""

    forward: Float[np.ndarray, "state gap"]
    """a exp(Q t)."""
    backward: Float[np.ndarray, "state gap"]
    """exp(Q t) b."""
    gradient: Float[np.ndarray, "entry gap"]
    """Of a exp(Q t) b, in each entry of Q. The diagonal comes first."""
    error: Float[np.ndarray, " gap"]
    """The most that was left out of that, if a adds up to 1 and b is at most 1."""


class Bridges:
    """Row `cells[move, state]` of the rates leads from `state` to `neighbours[move, state]`."""

    def __init__(
        self,
        neighbours: Int[np.ndarray, "move state"],
        reverse: Int[np.ndarray, "move state"],
        cells: Int[np.ndarray, "move state"],
        gaps: int,
    ) -> None:
        size = neighbours.shape[1]
        self.neighbours = np.vstack([np.arange(size), neighbours]).astype(np.int32)
        self.cells = cells, cells.ravel()[reverse]
        lanes = min(max(_BLOCK_NUMBERS // self.neighbours.size, _FEWEST_LANES), _MOST_LANES)
        self.lanes = 1 << (min(lanes, max(gaps, 64)) - 1).bit_length()
        self.quick_calls = _QUICK_CALLS if gaps * self.neighbours.size < 2**16 else 0
        self.terms = jax.device_put(np.zeros((_MOST_TERMS, size, self.lanes)))

    def across(
        self,
        rates: Float[np.ndarray, "cell gap"],
        exits: Float[np.ndarray, "state gap"],
        durations: Float[np.ndarray, " gap"],
        tolerances: Float[np.ndarray, " gap"],
        start: Float[np.ndarray, "state gap"],
        end: Float[np.ndarray, "state gap"] | None = None,
    ) -> Bridged:
        """The last row of `rates` is 0. What `exits` has beyond the moves leaves the states."""
        fastest, count = exits.max(0), len(durations)
        jumps, order = fastest * durations, np.argsort(fastest * durations)
        blocks = np.append(order, np.full(-count % self.lanes, order[-1])).reshape(-1, self.lanes)
        results, errors = [], []
        for block in blocks:
            terms, error = _terms_for(jumps[block[-1]], tolerances[block].min())
            own, stay = rates.take(block, 1), (fastest[block] - exits.take(block, 1))[None]
            outward, inward = (np.concatenate([stay, own[cells]]) for cells in self.cells)
            ends = start.take(block, 1), (start if end is None else end).take(block, 1)
            counts = np.int32(terms), np.int32(0 if end is None else terms)
            inputs: Any = (self.neighbours, outward, inward, *ends, durations[block], *counts)
            self.quick_calls -= 1
            with quickly(self.quick_calls >= 0):
                self.terms, *result = _series(self.terms, *inputs)
            results.append(result)
            errors.append(np.full(self.lanes, error))
        places, scale = np.argsort(order), np.exp(-jumps)
        parts = (np.concatenate(part, -1).take(places, -1) for part in zip(*results, strict=True))
        forward, backward, gradient = (np.multiply(part, scale, out=part) for part in parts)
        return Bridged(
            forward, backward, gradient.reshape(-1, count), np.concatenate(errors)[places]
        )


def _terms_for(jumps: float, tolerance: float) -> tuple[int, float]:
    """How many terms, and a bound on Poisson's tail from there on: (k + 1) P(k), past the mean."""
    orders = np.arange(max(int(jumps) + 1, 2), _MOST_TERMS)
    logs = (
        orders * np.log(max(jumps, 1e-300)) - jumps - _LOG_FACTORIALS[orders] + np.log(orders + 1)
    )
    chosen = min(np.count_nonzero(logs > np.log(tolerance)), len(orders) - 1)
    return int(orders[chosen]), float(np.exp(logs[chosen]))


@kernel(donate_argnums=0)
def _series(
    terms: Float[Array, "order state lane"],
    neighbours: Int[Array, "move state"],
    outward: Float[Array, "move state lane"],
    inward: Float[Array, "move state lane"],
    start: Float[Array, "state lane"],
    end: Float[Array, "state lane"],
    duration: Float[Array, " lane"],
    count: Int[Array, ""],
    count_back: Int[Array, ""],
) -> tuple[Array, Array, Array, Array]:
    """The terms a (M t)ᵏ / k! are kept on the way out, and met by Horner's rule on the way back."""

    def product(matrix: Array, vector: Array) -> Array:
        moves = range(len(neighbours))
        return functools.reduce(jnp.add, (matrix[k] * lookup(vector, neighbours[k]) for k in moves))

    def ahead(order: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        terms, term, total = carry
        following = product(inward, term) * (duration / (order + 1))
        return lax.dynamic_update_index_in_dim(terms, term, order, 0), following, total + term

    def back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        order = count_back - 1 - done
        later = carry[0] * (duration / (order + 1))
        term = lax.dynamic_index_in_dim(terms, order, 0)
        return end + product(outward, later), carry[1] + term * lookup(later, neighbours)

    zero = jnp.int32(0)
    terms, _, forward = lax.fori_loop(zero, count, ahead, (terms, start, jnp.zeros_like(start)))
    return terms, forward, *lax.fori_loop(zero, count_back, back, (end, jnp.zeros_like(outward)))
