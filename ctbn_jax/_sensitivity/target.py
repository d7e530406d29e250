"""The numbers whose sensitivity can be asked for."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._ctmc.engine import quickly_solved
from .._ctmc.passage_time import share
from .._data.evidence import AnyEvidence
from .._data.observation import parse_time
from .._display import Printable, Summary
from .._errors import CTBNError, error_context, quoted
from .._inference.answer import Answer, with_condition
from .._inference.exact.filtered_start import structure_of
from .._inference.exact.method import EXACT, Exact
from .._inference.infer import infer
from .._inference.method import AbstractMethod
from .._inference.queries.all_time import passage, stationary
from .._inference.queries.rewards import expected_reward
from .._jax.arrays import as_numbers
from .._model.cim import check_shape
from .._model.condition_reader import AnyCondition, read_condition
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.variable import names_of, sizes_of
from .._model.what_if import ByRate
from .discontinuities import Discontinuity, long_run_discontinuities, passage_discontinuities

Function = Callable[[Network], Float[ArrayLike, ""]] | Callable[[Schedule], Float[ArrayLike, ""]]
"""From a network, or from a schedule, to one number."""

_MOST_TABLED = 2**12


def _continuous(_: Network | Schedule) -> None:
    return None


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Target(Printable):
    """One number that a model gives, such as a probability or a mean time, as a function of it.

    Make one with a static method, such as `Target.probability`, and call it on a network.
    `sensitivity`, `sweep`, `screen` and `uncertainty` also take any function of a network. A target
    adds what they cannot know of a function: where it is discontinuous, and the range of its
    values.

    Args:
        function: A function from a network to a number.
        description: What that number is, for messages and titles.
    """

    function: Function
    """The function from a network to the number."""
    description: str = "the target"
    """What the number is, in words."""
    _range: Literal["unit", "positive", "real"] = "real"
    _discontinuities: Callable[[Network | Schedule], Discontinuity | None] = _continuous
    _degree: int | None = None
    """If scaling all rates by c scales the target by a power of c, that power."""
    _is_sampled: bool = False
    _event: tuple[AnyCondition, Any] | None = None
    """If it is the probability of a condition at a time, with no evidence: those two."""

    def __call__(self, net: Network | Schedule) -> Float[Array, ""]:
        """Compute the target. It works under `jit`, `grad` and `vmap`.

        Args:
            net: The network, or a schedule of networks.

        Returns:
            The target's value.
        """
        function: Callable[..., ArrayLike] = self.function
        value = jnp.asarray(function(net))
        check_shape(value, (), self.description)
        return value

    def _summary(self) -> Summary:
        return Summary(f"Target: {self.description}")

    @staticmethod
    def probability(
        condition: AnyCondition,
        at: Float[ArrayLike, ""],
        evidence: AnyEvidence = None,
        *,
        filtered: bool = False,
        method: AbstractMethod = EXACT,
        key: PRNGKeyArray | None = None,
    ) -> "Target":
        """The probability that a condition holds at a time.

        Args:
            condition: A condition on the states, such as `"Pain=yes & Drowsy=no"`.
            at: The time.
            evidence: Observations to condition on.
            filtered: Whether to use only the evidence up to that time.
            method: The inference method. With a sampling one, the target has no derivative.
            key: A JAX random key, for a sampling method.

        Returns:
            The target.
        """
        check_shape(as_numbers(at, "the target's time"), (), "the target's time")
        # Unlike a closure, a partial can be pickled.
        ask = partial(infer, times=at, evidence=evidence, filtered=filtered, method=method, key=key)
        when = f"{at:g}" if isinstance(at, int | float) else "a time"
        return Target(
            partial(_chance, condition, ask),
            f"P({_text(condition)} at {when})",
            "unit",
            _is_sampled=key is not None,
            _event=(condition, at) if evidence is None else None,
        )

    @staticmethod
    def long_run(
        condition: AnyCondition, evidence: AnyEvidence = None, *, method: Exact = EXACT
    ) -> "Target":
        """The limit of a condition's probability as time grows.

        Args:
            condition: A condition on the states, such as `"Pain=yes & Drowsy=no"`.
            evidence: Observations to condition on. They matter only if the process can end in more
                than one closed class of states.
            method: The settings of exact inference.

        Returns:
            The target.
        """
        return Target(
            partial(_chance, condition, partial(stationary, evidence=evidence, method=method)),
            f"P({_text(condition)} in the long run)",
            "unit",
            partial(
                long_run_discontinuities, condition=condition, evidence=evidence, method=method
            ),
            0 if evidence is None else None,
        )

    @staticmethod
    def mean_passage(
        condition: AnyCondition,
        evidence: AnyEvidence = None,
        *,
        after: Float[ArrayLike, ""] | None = None,
        method: Exact = EXACT,
    ) -> "Target":
        """The mean wait until a condition first holds. It is infinite if that may never happen.

        Args:
            condition: A condition on the states, such as `"Pain=yes & Drowsy=no"`.
            evidence: Observations to condition on.
            after: The time at which the wait starts. By default, that of the last observation, or
                0.
            method: The settings of exact inference.

        Returns:
            The target.
        """
        return Target(
            partial(_mean_passage, condition, evidence, after, method),
            f"mean time until {_text(condition)}",
            "positive",
            partial(
                passage_discontinuities,
                condition=condition,
                evidence=evidence,
                method=method,
                after=after,
            ),
            -1 if evidence is None and after is None else None,
        )

    @staticmethod
    def reward(
        rewards: ByRate[Float[ArrayLike, ""]],
        horizon: Float[ArrayLike, ""] | None = None,
        evidence: AnyEvidence = None,
        *,
        discount: Float[ArrayLike, ""] | None = None,
        method: AbstractMethod = EXACT,
        key: PRNGKeyArray | None = None,
    ) -> "Target":
        """The expected total of some rewards or costs from time 0, as `expected_reward` gives it.

        Args:
            rewards: For a condition such as `"Pain=yes"`, an amount for each unit of time that it
                holds; for a jump such as `"Pain=no->yes"`, an amount for each time that it is made.
            horizon: The time at which rewards end. It may be `math.inf`, or be left out with a
                `discount`.
            evidence: Observations to condition on.
            discount: A rate of discount: an amount at time t counts exp(−discount t).
            method: The inference method. Up to a finite horizon, any with expected statistics will
                do.
            key: A JAX random key, for a sampling method.

        Returns:
            The target.
        """
        total = partial(
            expected_reward,
            rewards=rewards,
            horizon=horizon,
            evidence=evidence,
            discount=discount,
            method=method,
            key=key,
        )
        return Target(total, "expected reward", _is_sampled=key is not None)


AnyTarget = Target | Function | str
"""Text such as `Pain=yes@3` is a probability."""


def as_target(target: AnyTarget) -> Target:
    if isinstance(target, str):
        return Target.probability(*split_time(target))
    if not callable(target):
        raise CTBNError(f"expected a Target or a function of a network, not {quoted(target)}")
    return target if isinstance(target, Target) else Target(target)


def split_time(text: str) -> tuple[str, float]:
    condition, at, time = text.rpartition("@")
    with error_context(f"the target {quoted(text)}"):
        if not at:
            raise CTBNError("expected VARIABLE=STATE@TIME, as in Pain=yes@3")
        return condition, parse_time(time)


def _chance(
    condition: AnyCondition, ask: Callable[..., Answer], net: Network | Schedule
) -> Float[Array, ""]:
    event = read_condition(structure_of(net), condition)
    names = names_of(event.variables)
    answer, holds = ask(net, variables=names), np.array([False, True])
    if math.prod(sizes_of(event.variables)) > _MOST_TABLED:
        answer, name = with_condition(answer, event)
        joint = answer.marginal(name)
    else:
        joint, holds = answer.joint(*names), event.table(event.variables)
    with quickly_solved(joint.size):
        return share(joint, holds)


def _mean_passage(
    condition: AnyCondition,
    evidence: AnyEvidence,
    after: Float[ArrayLike, ""] | None,
    method: Exact,
    net: Network | Schedule,
) -> Float[Array, ""]:
    return passage(net, condition, evidence, after=after, method=method).mean()


def _text(condition: AnyCondition) -> str:
    return condition if isinstance(condition, str) else "the condition"
