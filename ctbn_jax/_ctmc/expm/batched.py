"""Moving many distributions through gaps of different lengths at once, one in each lane.

A generator here has a leading axis: of lanes, or of length 1 if they all share it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.backend import settings
from ..._jax.derivatives import with_derivatives
from ..._jax.loops import batch_max, reverse_loop
from ..generator import AbstractJumps, Generator
from ..underflow import floor
from .arithmetic import Plain, safe_log
from .dense import dense_parts
from .uniformization import Uniformization

Rows = Float[Array, "row state lane"]
"""Several distributions in each lane."""
Terms = Float[Array, "order state state #lane"]
"""Mᵏ / k!, from k = 0."""

_STEPS_PER_JUMP = 8
_MARGIN = 2.0**-7  # keeps the diagonal positive, so that its log has a derivative
_SPARE_TERMS = 10  # 8 ** -11 / 11! is below rounding
_LONGEST_SERIES_PATH = 15
_MOST_BITS, _RUNG_CHECKPOINTS = 64, 12


class Moved(NamedTuple):
    rows: Rows
    log_scale: Float[Array, "#row #lane"]
    finished: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Dense:
    """With t = r + h Σ bⱼ 2ʲ, exp(Q t) is exp(Q r) times exp(Q h 2ʲ) for each bit bⱼ that is set.

    Lanes that share Q share those squares, and each needs only products of a vector and a matrix.
    No term is negative, so every entry keeps its relative accuracy at any stiffness.
    """

    arithmetic: Plain = dataclasses.field(default_factory=Plain)

    def move(self, generator: Generator, rows: Rows, duration: Float[Array, " lane"]) -> Moved:
        numbers, size = self.arithmetic, rows.shape[1]
        rates, killing = jax.vmap(dense_parts, out_axes=-1)(generator)
        if killing is not None:  # death is one more, absorbing, state
            rates = jnp.pad(jnp.concatenate([rates, killing[:, None]], 1), ((0, 1), (0, 0), (0, 0)))
            rows = jnp.concatenate([rows, numbers.lift(jnp.zeros_like(rows[:, :1]))], 1)
        exit_rates = rates.sum(1)
        fastest = lax.stop_gradient(exit_rates.max(0))
        identity = jnp.broadcast_to(jnp.eye(len(rates))[..., None], rates.shape)
        step = _step(fastest, duration, size)
        shifted = numbers.lift(rates * step + identity * ((fastest - exit_rates) * step + _MARGIN))
        pieces = jnp.floor(duration / step)
        degree = _SPARE_TERMS + min(size - 1, _LONGEST_SERIES_PATH)
        orders = jnp.arange(degree + 1.0)
        series = _terms_by_doubling if settings().doubles_powers else _terms_in_turn
        terms = series(numbers, numbers.lift(identity), shifted, orders)
        matrix = numbers.tidy(numbers.total(terms, 0)[0])
        shares = numbers.exp(orders[:, None, None] * safe_log(duration / step - pieces))
        if terms.shape[-1] == rows.shape[-1]:
            rest = numbers.total(numbers.times(terms, shares[..., None, :]), 0)[0]
            rows = numbers.tidy(numbers.product(rows, rest))
        else:
            spread = numbers.product(rows, terms.swapaxes(0, 1).reshape(len(rates), -1, 1))
            spread = spread.reshape(len(rows), len(terms), *rows.shape[1:])
            rows = numbers.tidy(numbers.total(numbers.times(spread, shares))[:, 0])
        finished = pieces.max() < 2.0**_MOST_BITS
        bits = batch_max(jnp.where(finished, jnp.frexp(pieces.max())[1], 0))
        rows = _by_squares(numbers, (rows, matrix), pieces, bits)
        return Moved(rows[:, :size], jnp.zeros((1, 1)), finished)

    def jump(self, jumps: AbstractJumps, rows: Rows) -> Rows:
        matrix = jax.vmap(lambda own: own.dense(), out_axes=-1)(jumps)
        return self.arithmetic.product(rows, self.arithmetic.lift(matrix))

    def apply(self, operation: Callable[[Rows], Rows], rows: Rows) -> Rows:
        return operation(rows)


@dataclasses.dataclass(frozen=True)
class MatrixFree:
    """Uniformization in each lane. If `upper`, every state that can be reached is given more
    than underflow can have taken from it, so the likelihood is bounded from above."""

    tolerance: float
    max_steps: int
    upper: bool = False
    arithmetic: Plain = dataclasses.field(default_factory=Plain)

    def move(self, generator: Generator, rows: Rows, duration: Float[Array, " lane"]) -> Moved:
        propagator = Uniformization(self.tolerance, self.max_steps)

        def one(generator: Generator, vector: Array, duration: Array) -> Any:
            added = None
            if self.upper:
                reached = generator.closure(vector > 0) * (duration > 0)
                added = floor(rows.dtype, len(vector)) * reached
            result = propagator.propagate(generator, vector, duration, floor=added)
            return result.vector, result.log_scale, result.finished

        rows, log_scale, finished = _in_lanes(one, generator, rows, duration)
        return Moved(rows, log_scale, finished.all())

    def jump(self, jumps: AbstractJumps, rows: Rows) -> Rows:
        return _in_lanes(lambda jumps, vector: jumps.matvec()(vector), jumps, rows)

    def apply(self, operation: Callable[[Rows], Rows], rows: Rows) -> Rows:
        """A linear `operation` that adds no mass."""
        if not self.upper:
            return operation(rows)
        return operation(rows) + floor(rows.dtype, rows.shape[1]) * (operation(jnp.sign(rows)) > 0)


LaneEngine = Dense | MatrixFree


def _terms_in_turn(
    numbers: Plain, identity: Rows, matrix: Rows, orders: Float[Array, " order"]
) -> Terms:
    def next_term(term: Rows, order: Array) -> tuple[Rows, Rows]:
        return numbers.times(numbers.product(term, matrix), numbers.lift(1 / order)), term

    return lax.scan(next_term, identity, orders + 1)[1]


def _terms_by_doubling(
    numbers: Plain, identity: Rows, matrix: Rows, orders: Float[Array, " order"]
) -> Terms:
    """The powers 1 to n, stacked, times power n are the powers n + 1 to 2n."""
    powers, size = matrix, len(matrix)
    while missing := (len(orders) - 1) * size - len(powers):
        powers = jnp.concatenate([powers, numbers.product(powers[:missing], powers[-size:])])
    powers = jnp.concatenate([identity, powers]).reshape(-1, *matrix.shape)
    weights = np.array([1 / math.factorial(order) for order in range(len(orders))])
    return numbers.times(powers, numbers.lift(weights[:, None, None, None]))


def _rung(numbers: Plain, pieces: Array, bit: Array, state: tuple[Rows, Rows]) -> tuple[Rows, Rows]:
    rows, matrix = state
    shifted = jnp.floor(pieces * jnp.asarray(0.5 ** np.arange(_MOST_BITS), pieces.dtype)[bit])
    rows = jnp.where(shifted > 2 * jnp.floor(shifted / 2), numbers.product(rows, matrix), rows)
    return rows, numbers.tidy(numbers.product(matrix, matrix))


def _square_up(numbers: Plain, start: tuple[Rows, Rows], pieces: Array, bits: Array) -> Rows:
    """The rows times the matrix to the power `pieces`."""
    rung = functools.partial(_rung, numbers, pieces)
    with jax.named_scope("squares"):
        return lax.fori_loop(jnp.int32(0), bits, rung, start)[0]


def _square_down(numbers: Plain, inputs: Any, _: None, cotangent: Rows) -> tuple[Any, None, None]:
    start, pieces, bits = inputs
    rung = functools.partial(_rung, numbers, pieces)

    def pull_back(bit: Array, state: Any, cotangent: Any) -> Any:
        return jax.vjp(functools.partial(rung, bit), state)[1](cotangent)[0]

    last = (cotangent, jnp.zeros_like(start[1]))
    with jax.named_scope("squares"):
        return reverse_loop(rung, pull_back, start, last, bits, _RUNG_CHECKPOINTS), None, None


_by_squares = with_derivatives(_square_up, _square_down)


def _step(fastest: Array, duration: Array, size: int) -> Array:
    """A power of two, so that dividing a duration by it is exact."""
    longest = jnp.minimum(1 / (_STEPS_PER_JUMP * fastest), 2 * duration.max())
    if size - 1 > _LONGEST_SERIES_PATH:  # a path through every state must be shared among pieces
        shortest = jnp.min(duration, where=duration > 0, initial=jnp.inf)
        longest = jnp.minimum(longest, 2 * shortest / (size - 1))
    return jnp.ldexp(jnp.ones_like(longest), jnp.frexp(longest)[1] - 1)


def _in_lanes(function: Callable[..., Any], operator: Any, rows: Rows, *more: Array) -> Any:
    shared = len(jax.tree.leaves(operator)[0]) == 1
    operator = jax.tree.map(lambda x: x[0], operator) if shared else operator
    lanes = jax.vmap(function, (None if shared else 0, 1, *[0] * len(more)), -1)
    return jax.vmap(lambda vectors: lanes(operator, vectors, *more))(rows)
