"""Forward–backward for many independent chains, whose weights are constant within each step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Matrices = Float[Array, "variable state state *lane"]
Vectors = Float[Array, "variable state *lane"]

WEIGHTS = np.array([5, 8, 5]) / 18
"""Of the three Gauss–Legendre points of a span."""
_GAPS = np.array([0.5 - 0.15**0.5, 0.15**0.5])  # from a span's end to a point, and between points
_SMALL = 0.5  # the norm at which a Taylor series is summed
_MOST_UNROLLED = 4


class Chains(NamedTuple):
    """A path's weight is the product of its rates, exp(∫ diagonal), and its instants' weights."""

    initial: Float[Array, "variable state"]
    rates: Float[Array, "variable state state step"]
    diagonal: Float[Array, "variable state step"]
    allowed: Bool[Array, "variable state step"]
    length: Float[Array, " step"]
    jump: Float[Array, "variable state state step"]
    """The instant, up to any forcing. It is diagonal unless a jump is observed."""
    then: Float[Array, "variable state state step"]
    """The rest of the instant."""


class Posterior(NamedTuple):
    """Each step has four points: the three of its span, and the moment before its instant."""

    log_weight: Float[Array, " variable"]
    marginals: Float[Array, "variable state point step"]
    flows: Float[Array, "variable state state point step"]
    """In a span, the density of each jump, with the marginals on the diagonal. At an instant, the
    probability of each jump."""
    edges: Float[Array, "variable state step+1"]
    """The marginals at the start, and after each instant."""
    forward: Float[Array, "variable state step"]
    backward: Float[Array, "variable state step"]
    """The messages into each span, from either end."""
    too_stiff: Bool[Array, ""]


def smooth(chains: Chains) -> Posterior:
    lengths = jnp.asarray(_GAPS, chains.length.dtype)[:, None] * chains.length[None]
    gaps, logs, too_stiff = _exponential(chains, slice(None), lengths)
    outer, inner = gaps[..., 0, :], gaps[..., 1, :]
    half, instant = _product(outer, inner), _product(chains.jump, chains.then)
    whole = _product(_product(half, half), instant)
    ahead, behind, log_weight = _messages(chains.initial, whole)
    forward, backward = [ahead[..., :-1]], [_apply(instant, behind[..., 1:])]
    for gap in (outer, inner, inner, outer):
        forward.append(_apply(gap.swapaxes(1, 2), forward[-1]))
    for gap in (outer, inner, inner):
        backward.append(_apply(gap, backward[-1]))
    left, right = jnp.stack(forward[1:], 2), jnp.stack(backward[::-1], 2)
    total = _or_one((left * right).sum(1, keepdims=True))
    marginals, eye = left * right / total, identity(chains.rates)
    # The rates meet the backward message first: a state that is ruled out has a huge forward one.
    moves = (
        jnp.where(eye, 1, chains.rates)[:, :, :, None],
        jnp.where(eye, 0, chains.jump)[:, :, :, None],
    )
    entered = right[:, None, :, :3], _apply(chains.then, behind[..., 1:])[:, None, :, None]
    onward = jnp.concatenate([x * y for x, y in zip(moves, entered, strict=True)], 3)
    flows = left[:, :, None] * onward / total[:, None]
    log_weight += 2 * logs.sum((1, 2))
    messages = ahead * behind, forward[0], backward[0]
    return Posterior(log_weight, marginals, flows, *messages, too_stiff)


def marginals_at(
    chains: Chains, found: Posterior, step: Int[Array, " time"], offset: Float[Array, " time"]
) -> Float[Array, "variable state time"]:
    # A part of a span may be four times as long as the longest gap between its points.
    gaps, _, _ = _exponential(chains, step, jnp.stack([offset, chains.length[step] - offset]), 2)
    left = _apply(gaps[..., 0, :].swapaxes(1, 2), found.forward[..., step])
    both = left * _apply(gaps[..., 1, :], found.backward[..., step])
    return both / _or_one(both.sum(1, keepdims=True))


def first_impossible(chains: Chains) -> Int[Array, " variable"]:
    """The step at which no path is left, or their number. Reachability decides, not rounding."""

    def ones(matrices: Matrices) -> Matrices:
        return (matrices > 0).astype(chains.rates.dtype)

    span = ones(chains.rates) + identity(chains.rates) * ones(chains.allowed)[:, None]
    for _ in range((span.shape[1] - 2).bit_length()):
        span = ones(_product(span, span))
    span = jnp.where(chains.length[None, None, None] > 0, span, span * identity(span))
    whole = _product(_product(span, ones(chains.jump)), ones(chains.then))

    def advance(reached: Vectors, matrix: Matrices) -> tuple[Vectors, Array]:
        reached = ones(_apply(matrix.swapaxes(1, 2), reached))
        return reached, reached.any(1)

    return jax.lax.scan(advance, ones(chains.initial), jnp.moveaxis(whole, -1, 0))[1].sum(0)


def most_squarings(dtype: np.dtype) -> int:
    """Each one doubles the rounding error, and these leave it under 1e-7, or 1e-3 in float32."""
    return 28 if dtype == np.float64 else 12


def _exponential(
    chains: Chains,
    steps: slice | Int[Array, " step"],
    length: Float[Array, "2 step"],
    spare: int = 0,
) -> tuple[Matrices, Float[Array, "variable 2 step"], Bool[Array, ""]]:
    """A shifted Taylor series and squaring, which has no negative term. It gives the matrices,
    the log of the factor taken out of each, and whether the squarings were too few."""
    parts = chains.rates, chains.diagonal, chains.allowed
    rates, diagonal, allowed = (part[..., steps][..., None, :] for part in parts)
    eye, length = identity(rates), length[None]
    shift = jax.lax.stop_gradient(jnp.where(allowed, diagonal, jnp.inf).min(1))
    shift = jnp.where(jnp.isfinite(shift), shift, 0)
    shifted = jnp.where(eye, jnp.where(allowed, diagonal - shift[:, None], 0)[:, None], rates)
    norm = jax.lax.stop_gradient(shifted.sum(2).max(1) * length)
    squarings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SMALL, 1)))
    length = length * 2**-squarings
    small, one = shifted * length[:, None, None], (eye & allowed[:, None]).astype(rates.dtype)
    one = jnp.broadcast_to(one, small.shape)

    def add_order(total: Matrices, order: Array) -> tuple[Matrices, None]:
        return one + _product(small, total) / order, None

    def square(pair: tuple[Matrices, Array], turn: Array) -> tuple[Matrices, Array]:
        squared, due = _product(pair[0], pair[0]), turn < squarings
        largest = jax.lax.stop_gradient(_or_one(squared.max((1, 2))))
        squared = jnp.where(due[:, None, None], squared / largest[:, None, None], pair[0])
        return squared, jnp.where(due, 2 * pair[1] + jnp.log(largest), pair[1])

    def if_due(pair: tuple[Matrices, Array], turn: Array) -> tuple[tuple[Matrices, Array], None]:
        return jax.lax.cond(turn < most, square, lambda pair, _: pair, pair, turn), None

    orders = jnp.arange(11 + rates.shape[1] // 2, 0, -1, dtype=rates.dtype)
    limit, most = most_squarings(rates.dtype) + spare, squarings.max()
    pair = jax.lax.scan(add_order, one, orders)[0], shift * length
    return *jax.lax.scan(if_due, pair, jnp.arange(limit))[0], most > limit


def identity(like: Matrices) -> Bool[np.ndarray, "1 state state *ones"]:
    size = like.shape[1]
    return np.eye(size, dtype=bool).reshape(1, size, size, *[1] * (like.ndim - 3))


def _messages(initial: Vectors, steps: Matrices) -> tuple[Vectors, Vectors, Array]:
    """The backward pass goes first and sets the scale, so a state that later evidence needs does
    not underflow on the way there."""
    steps, largest = jnp.moveaxis(steps, -1, 0), float(jnp.finfo(steps.dtype).max) / 2**24

    def back(behind: Vectors, matrix: Matrices) -> tuple[Vectors, tuple[Vectors, Array]]:
        earlier = _apply(matrix, behind)
        total = jax.lax.stop_gradient(earlier.sum(1, keepdims=True))
        return earlier / _or_one(total), (behind, total)

    def forth(ahead: Vectors, step: tuple[Matrices, Array]) -> tuple[Vectors, Vectors]:
        # Only a state that the evidence rules out can reach the cap.
        later = jnp.minimum(_apply(step[0].swapaxes(1, 2), ahead), largest * step[1])
        return later / _or_one(step[1]), ahead

    first, (behind, totals) = jax.lax.scan(back, jnp.ones_like(initial), steps, reverse=True)
    total = (initial * first).sum(1, keepdims=True)
    last, ahead = jax.lax.scan(forth, initial / _or_one(total), (steps, totals))
    ahead, behind = jnp.concatenate([ahead, last[None]]), jnp.concatenate([first[None], behind])
    log_weight = jnp.log(_or_one(total[:, 0])) + jnp.log(_or_one(totals[..., 0])).sum(0)
    return jnp.moveaxis(ahead, 0, -1), jnp.moveaxis(behind, 0, -1), log_weight


def _product(left: Matrices, right: Matrices) -> Matrices:
    if (size := left.shape[2]) > _MOST_UNROLLED:
        return jnp.einsum("vxy...,vyz...->vxz...", left, right)
    terms = (left[:, :, state, None] * right[:, None, state] for state in range(1, size))
    return sum(terms, left[:, :, 0, None] * right[:, None, 0])


def _apply(matrices: Matrices, vectors: Vectors) -> Vectors:
    return _product(matrices, vectors[:, :, None])[:, :, 0]


def _or_one(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)
