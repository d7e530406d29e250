"""What the engines that apply exp(Q t) to a vector have in common."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from ..generator import Generator, Vector


class Propagated(NamedTuple):
    """The result is `vector * exp(log_scale)`."""

    vector: Vector
    log_scale: Float[Array, ""]
    error: Float[Array, ""]
    """A bound on the relative error of every entry."""
    steps: Int[Array, ""]
    finished: Bool[Array, ""]


class AbstractPropagator(eqx.Module):
    @property
    def absolute_tolerance(self) -> float | None:
        """Set by an engine whose `error` is absolute: the most that an answer's may come to."""
        return None

    @abc.abstractmethod
    def propagate(
        self,
        generator: Generator,
        vector: Vector,
        duration: Float[Array, ""],
        *,
        backward: bool = False,
        focus: Bool[Array, " joint"] | None = None,
        floor: Vector | None = None,
        steps_taken: Int[Array, ""] | int = 0,
    ) -> Propagated:
        """`vector @ exp(Q duration)`, or `exp(Q duration) @ vector` if `backward`; vector ≥ 0.

        Going backward, the scale follows the states in `focus`, so that states which the process
        cannot be in do not push the others into underflow; they are capped at `ceiling` instead.
        `floor` is added wherever underflow could have taken something away, which turns the result
        into an upper bound.
        """
