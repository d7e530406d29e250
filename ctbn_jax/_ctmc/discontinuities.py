"""Derivatives of NaN in the zero rates whose opening, however little, makes an answer jump.

Over all time, even the smallest rate is certain to act: it may join two closed classes, or lead
into a trap. This goes by the graph of the states, and runs only when a derivative is taken.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.undefined import with_rules
from .classes import Classes, closed_classes, largest_ahead
from .generator import AbstractJumps, Generator, Vector


class Kind(NamedTuple):
    """How to tell that a weighted sum over the states jumps."""

    marks: Callable[[Vector, Classes], Float[Array, "mark joint"]]
    """Numbers for each state, from the weights."""
    verdict: Callable[[Float[Array, "mark *state"], Bool[Array, "*#state"]], Bool[Array, "*state"]]
    """Whether it does if a state is reached: from the largest marks that the opening puts ahead of
    that state, and whether the state was recurrent."""


def _extremes(values: Vector, among: Array | bool = True) -> Float[Array, "2 joint"]:
    return jnp.where(among, jnp.stack([values, -values]).astype(float), -jnp.inf)


LIMIT = Kind(
    lambda weights, classes: jnp.vstack(
        [_extremes(weights), _extremes(classes.labels, classes.recurrent)]
    ),
    lambda ahead, recurrent: recurrent & (ahead[0] > -ahead[1]) & (ahead[2] > -ahead[3]),
)
"""The limit jumps if one closed class leads to another, and the weights differ on the way."""

ENTRY = Kind(
    lambda weights, classes: _extremes(weights, classes.recurrent),
    lambda ahead, recurrent: recurrent & (ahead[0] > -ahead[1]),
)
"""The last state jumps if a closed class leads to one of another weight."""

TIMES = Kind(
    lambda weights, classes: jnp.stack([weights * classes.recurrent != 0, weights != 0]) * 1.0,
    lambda ahead, recurrent: (ahead[0] > 0) | (recurrent & (ahead[1] > 0)),
)
"""A total time jumps if it counts a closed class, or any state that comes after one."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def guarded(
    kind: Kind,
    value: Vector,
    jumps: AbstractJumps,
    initial: Vector,
    weights: Vector,
    cells: Float[Array, " entry"] | None = None,
) -> Vector:
    """`value`, which came from this process, with no derivative where it jumps.

    Reverse mode knows how the states are weighted. Forward mode does not, and goes by `weights`.
    Entries with the same number in `cells` are one rate, and those with 0 cannot be opened.
    """
    return value


@guarded.defjvp
def _guarded_jvp(kind: Kind, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    jumps, initial, weights, cells = lax.stop_gradient(primals[1:])
    cells = jumps.numbered().entries if cells is None else cells
    cells = jnp.where(jumps.entries == 0, cells, 0)

    size = len(initial)

    def forward(changes: Array) -> Array:
        found = _jumping(kind, jumps, initial, weights, jnp.where(changes[size:] == 0, 0, cells))
        return jnp.where(found.any(), jnp.nan, changes)

    def backward(changes: Array) -> Array:
        found = _jumping(kind, jumps, initial, changes[:size], cells)
        return jnp.where(jnp.pad(found, (size, 0)), jnp.nan, changes)

    changes = jnp.concatenate([tangents[0], tangents[1].entries])
    return guarded(kind, *primals), with_rules(changes, forward, backward)[:size]


def _jumping(
    kind: Kind,
    jumps: AbstractJumps,
    initial: Vector,
    weights: Vector,
    cells: Float[Array, " entry"],
) -> Bool[Array, " entry"]:
    classes = closed_classes(jumps)
    marks = kind.marks(weights, classes)

    def survey(jumps: AbstractJumps) -> tuple[Float[Array, "mark joint"], Bool[Array, " joint"]]:
        ahead = lax.map(functools.partial(largest_ahead, jumps), marks)
        return ahead, Generator(jumps).closure(initial > 0)

    if jumps.matrix is not None:  # a rate is then one edge, so all can be tried at once
        ahead, reached = survey(jumps)
        ahead = jnp.maximum(ahead[:, :, None], ahead[:, None])
        found = kind.verdict(ahead, classes.recurrent[:, None]) & reached[:, None]
        return found.reshape(-1) & (cells > 0)

    def try_one(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        left, found = carry
        opened = cells == left.max()
        ahead, reached = survey(jumps.map(lambda rates: rates + opened))
        jumped = jnp.any(kind.verdict(ahead, classes.recurrent) & reached)
        return jnp.where(opened, 0, left), found | (opened & jumped)

    # Often nothing would jump even if every rate were opened at once.
    ahead, reached = survey(jumps.map(lambda rates: rates + (cells > 0)))
    left = cells * jnp.any(kind.verdict(ahead, classes.recurrent) & reached)
    start = (left, jnp.zeros(len(cells), bool))
    return lax.while_loop(lambda carry: carry[0].any(), try_one, start)[1]
