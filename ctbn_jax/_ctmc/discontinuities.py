"""Derivatives of NaN in the zeros whose opening, however little, makes an answer jump.

Over all time, even the smallest rate is certain to act: it may join two closed classes, or lead
into a trap. So may the smallest chance to start elsewhere. This goes by the graph of the states,
and runs only when a derivative is taken.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Num

from .._jax.strictness import lenient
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


class AbstractOrigin(eqx.Module):
    """What a process's initial distribution was computed from.

    A NaN in the derivative of that distribution would spread to all of those numbers on its way
    back. So it is put on them directly.
    """

    numbers: eqx.AbstractVar[Float[Array, " number"]]

    @property
    def shares_rates(self) -> bool:
        """Whether one number may open several rates, which may make a jump only together."""
        return False

    @abc.abstractmethod
    def opened(
        self, chosen: Bool[Array, " number"]
    ) -> tuple[Bool[Array, " cell"], Bool[Array, " joint"]]:
        """Were these zeros positive: the rates that would be, and the states to start from."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def guarded(
    kind: Kind,
    value: Vector,
    jumps: AbstractJumps,
    initial: Vector,
    weights: Vector,
    cells: Float[Array, " entry"] | None = None,
    origin: AbstractOrigin | None = None,
) -> Vector:
    """`value`, which came from this process, with no derivative where it jumps.

    Reverse mode knows how the states are weighted, and opens one zero at a time. Forward mode goes
    by `weights`, and opens all that have a tangent. Entries with the same number in `cells` are
    one rate, and those with 0 cannot be opened.
    """
    return value


@guarded.defjvp
@lenient
def _guarded_jvp(kind: Kind, primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    jumps, initial, weights, cells, origin = lax.stop_gradient(primals[1:])
    cells = jumps.numbered().entries if cells is None else cells
    zeros = _Zeros(kind, jumps, initial, jnp.where(jumps.entries == 0, cells, 0), origin)
    numbers = tangents[2] if origin is None else tangents[5].numbers
    parts = [tangents[0], tangents[1].entries, numbers]
    ends = [len(initial), len(initial) + len(cells)]

    def forward(changes: Array) -> Array:
        _, entries, numbers = jnp.split(changes != 0, ends)
        return jnp.where(zeros.jump_together(weights, entries, numbers), jnp.nan, changes)

    def backward(changes: Array) -> Array:
        found = zeros.jump_alone(changes[: ends[0]])
        return jnp.where(jnp.pad(found, (ends[0], 0)), jnp.nan, changes)

    changes = with_rules(jnp.concatenate(parts), forward, backward)
    return guarded(kind, *primals), changes[: ends[0]]


class _Zeros(NamedTuple):
    """Those among a process's rates, and among the numbers of its origin or else of `initial`."""

    kind: Kind
    jumps: AbstractJumps
    initial: Vector
    cells: Float[Array, " entry"]
    origin: AbstractOrigin | None

    def jump_together(
        self, weights: Vector, entries: Bool[Array, " entry"], numbers: Bool[Array, " number"]
    ) -> Bool[Array, ""]:
        entries, start = entries & (self.cells > 0), self.initial > 0
        if self.origin is None:
            start |= numbers
        elif len(numbers):
            more, others = self._from_origin(numbers)
            entries, start = entries | more, start | others
        classes = closed_classes(self.jumps)
        return self._is_jump(classes, self.kind.marks(weights, classes), entries, start)

    def jump_alone(self, weights: Vector) -> Bool[Array, " entry+number"]:
        jumps, start, classes = self.jumps, self.initial > 0, closed_classes(self.jumps)
        marks, reached = self.kind.marks(weights, classes), Generator(jumps).closure(start)
        is_jump, ahead = functools.partial(self._is_jump, classes, marks), _ahead(jumps, marks)
        if jumps.matrix is None:
            entries = _culprits(self.cells, lambda opened: is_jump(opened, start))
        else:  # a rate is then one edge, so all can be tried at once
            beyond = jnp.maximum(ahead[:, :, None], ahead[:, None])
            edges = self.kind.verdict(beyond, classes.recurrent[:, None]) & reached[:, None]
            entries = edges.reshape(-1) & (self.cells > 0)

        def through_start(chosen: Bool[Array, " number"]) -> Bool[Array, ""]:
            opened, start = self._from_origin(chosen)
            is_new = jnp.any(start & ~reached) | bool(self.origin and self.origin.shares_rates)
            return is_new & is_jump(opened, start)

        if self.origin is None:  # with no rate opened, only what lies ahead of a state counts
            numbers = self.kind.verdict(ahead, classes.recurrent) & ~start
        elif len(numbers := self.origin.numbers == 0):
            numbers = _culprits(jnp.cumsum(numbers) * numbers, through_start)
        return jnp.concatenate([entries, numbers])

    def _from_origin(
        self, chosen: Bool[Array, " number"]
    ) -> tuple[Bool[Array, " entry"], Bool[Array, " joint"]]:
        assert self.origin is not None
        rates, start = self.origin.opened(chosen & (self.origin.numbers == 0))
        return jnp.pad(rates, (1, 0))[self.cells.astype(int)], start

    def _is_jump(
        self,
        classes: Classes,
        marks: Float[Array, "mark joint"],
        opened: Bool[Array, " entry"],
        start: Bool[Array, " joint"],
    ) -> Bool[Array, ""]:
        jumps = self.jumps.map(lambda rates: rates + opened)
        found = self.kind.verdict(_ahead(jumps, marks), classes.recurrent)
        return jnp.any(found & Generator(jumps).closure(start))


def _ahead(jumps: AbstractJumps, marks: Float[Array, "mark joint"]) -> Float[Array, "mark joint"]:
    return lax.map(functools.partial(largest_ahead, jumps), marks)


def _culprits(
    labels: Num[Array, " zero"], is_jump: Callable[[Bool[Array, " zero"]], Bool[Array, ""]]
) -> Bool[Array, " zero"]:
    """The zeros that make a jump alone. Those of one label are one, and 0 labels no zero.

    Opening more never undoes a jump, so a block of labels that makes none is cleared at once.
    """

    def try_block(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, width, found = carry
        opened = left > jnp.maximum(left.max() - width, 0)
        jumped, alone = is_jump(opened), width == 1
        return (
            jnp.where(opened & (alone | ~jumped), 0, left),
            jnp.where(jumped, jnp.maximum(width // 2, 1), jnp.minimum(2 * width, left.max())),
            found | (opened & jumped & alone),
        )

    start = (labels, labels.max(), jnp.zeros(len(labels), bool))
    return lax.while_loop(lambda carry: carry[0].any(), try_block, start)[2]
