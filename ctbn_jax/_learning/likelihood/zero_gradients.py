"""The gradient of a pass in logs, also in the rates and probabilities that are zero.

A zero has no log, so that pass cannot see what opening one would add. Here the zeros are opened by
two amounts, both far below rounding, and a derivative stands if the two agree. They do unless some
derivative is enormous. Then the zeros that disagree are set aside, and tried one at a time.

Forward mode opens at once all the zeros that have a tangent. A second derivative along a zero is
lost in rounding, and is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.undefined import no_derivative
from .step import Numbers

_RATIO = 1024


class _Search(NamedTuple):
    together: Bool[Array, " cell"]
    """The zeros to be tried next, all at once."""
    alone: Bool[Array, " cell"]
    derivatives: Float[Array, "pattern cell"]
    plain: tuple[Float[Array, "pattern cell"], Any]
    """The gradients with nothing opened, which the first round finds."""
    first: Bool[Array, ""]


def with_zeros(
    gradient: Callable[[Numbers, Any], tuple[Numbers, Any]], numbers: Numbers, other: Any
) -> tuple[Numbers, Any]:
    """`gradient(numbers, other)`. A derivative in a zero is NaN if it is too large to be found."""
    point = _as_table(numbers)
    zero, cells, (least, tolerance) = point == 0, jnp.arange(point.shape[1]), _limits(point)

    def attempt(search: _Search) -> _Search:
        together, alone, derivatives, plain, first = search
        tried = jnp.where(together.any(), together, cells == alone.argmax()) & ~first
        opened = zero & tried

        # One call serves every round, so that the pass is compiled once.
        def evaluate(index: Array, carry: Any) -> Any:
            amount = least * jnp.where(index == 0, _RATIO, 1)
            found, rest = gradient(_as_numbers(point + amount * opened, numbers), other)
            return carry[1][0], (_as_table(found), rest)

        coarse, (fine, rest) = lax.fori_loop(0, 2 - first, evaluate, (plain[0], plain))
        plain = jax.tree.map(functools.partial(jnp.where, first), (fine, rest), plain)
        slack = tolerance * (abs(fine) + abs(plain[0])) + least**0.5
        differ = jnp.any(opened & ~(abs(fine - coarse) <= slack), 0)
        usable = jnp.isfinite(plain[0]).all()
        return _Search(
            together & ~differ & (first | differ.any()) & usable,
            jnp.where(together.any(), alone | differ, alone & ~tried),
            jnp.where(opened & ~differ.any(), fine, derivatives),
            plain,
            jnp.array(False),
        )

    unknown = jnp.full_like(point, jnp.nan)
    start = _Search(zero.any(0), cells < 0, unknown, (unknown, other), jnp.array(True))
    end = lax.while_loop(lambda s: s.first | s.together.any() | s.alone.any(), attempt, start)
    derivatives = jnp.where(zero, end.derivatives, end.plain[0])
    return _once_only((_as_numbers(derivatives, numbers), end.plain[1]), point)


def along_zeros(tangent: Callable[[Numbers], Array], numbers: Numbers, change: Numbers) -> Array:
    """`tangent(numbers)`, a derivative along `change`. It is NaN if too large to be found."""
    point = _as_table(numbers)
    opened, (least, tolerance) = (point == 0) & (_as_table(change) != 0), _limits(point)
    coarse, fine = lax.map(
        lambda amount: tangent(_as_numbers(point + amount * opened, numbers)),
        least * jnp.array([_RATIO, 1], point.dtype),
    )
    agree = abs(fine - coarse) <= tolerance * abs(fine).max() + least**0.5
    return _once_only(fine * jnp.where(agree.all(), 1, jnp.nan), point)


def _limits(point: Array) -> tuple[float, float]:
    """The smaller amount by which a zero is opened, and how closely two derivatives must agree."""
    limits = jnp.finfo(point.dtype)
    return float(limits.tiny) ** (2 / 3), float(limits.eps) ** (1 / 3)


def _once_only(derivatives: Any, point: Float[Array, "pattern cell"]) -> Any:
    """The derivatives, whose own derivative is NaN in a zero, and wherever they are NaN."""
    nothing = no_derivative(point, point == 0).sum()
    return jax.tree.map(
        lambda own: (own + nothing) * jnp.where(jnp.isnan(own), jnp.nan, 1), derivatives
    )


def _as_table(numbers: Numbers) -> Float[Array, "pattern cell"]:
    """The rates, and beside those of the first pattern the probabilities."""
    shared = jnp.concatenate([numbers.errors, numbers.initial])[None]
    return jnp.hstack(
        [numbers.rates, jnp.pad(shared, ((0, len(numbers.rates) - 1), (0, 0)), constant_values=1)]
    )


def _as_numbers(table: Float[Array, "pattern cell"], like: Numbers) -> Numbers:
    rates = like.rates.shape[1]
    errors, initial = jnp.split(table[0, rates:], [len(like.errors)])
    return Numbers(table[:, :rates], errors, initial)
