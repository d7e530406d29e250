"""A set of joint states, as a formula: `A=up & not (2 of B=down | C=down | D=down)`."""

import abc
import dataclasses
import functools
import hashlib
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, final

import numpy as np
from jaxtyping import Bool, Int

from .._jax.arrays import namespace
from .._jax.memory import format_count, require_memory_on_both
from .._jax.tables import joint_index, spread
from .variable import Variable, sizes_of

MAX_CONDITION = 1_000_000
"""Characters in the text of one."""
MAX_NESTING = 64
"""Levels of brackets and `not`, and also of the formula with its derived variables written out."""


@dataclasses.dataclass(frozen=True)
class Condition(abc.ABC):
    """A set of joint states, read from a formula. `str` gives the formula back."""

    @property
    @abc.abstractmethod
    def parts(self) -> "tuple[Condition, ...]":
        """Those that it is made of. A derived variable is made of its definition."""

    @cached_property
    def members(self) -> dict[int, Variable]:
        """The variables that decide it, by their positions, in order of first appearance."""
        return {index: v for part in self.parts for index, v in part.members.items()}

    @cached_property
    def depth(self) -> int:
        return max((1 + part.depth for part in self.parts), default=0)

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(ascii(self).encode()).hexdigest()

    @property
    def variables(self) -> tuple[Variable, ...]:
        """The variables that decide it."""
        return tuple(self.members.values())

    def table(self, variables: Sequence[Variable]) -> Bool[np.ndarray, "*sizes"]:
        """One axis for each of `variables`, of length 1 for those that it does not name."""
        size = math.prod(sizes_of(self.variables))
        require_memory_on_both(8 * size, f"a condition on {format_count(size)} joint states")

        def states(index: int) -> np.ndarray:
            own = self.members[index]
            return spread(np.arange(own.size), [variables.index(own)], len(variables))

        return Evaluator(states).holds(self)

    def mask(self, variables: Sequence[Variable]) -> Bool[np.ndarray, " joint"]:
        """Where it holds, among the joint states of some variables.

        Args:
            variables: Variables that include all those that decide it.

        Returns:
            Whether it holds in each joint state, in row-major order.
        """
        return np.broadcast_to(self.table(variables), sizes_of(variables)).reshape(-1)


@final
@dataclasses.dataclass(frozen=True)
class Is(Condition):
    """A variable is in one of some states."""

    index: int
    """The variable's position. Derived ones count down from -1."""
    variable: Variable
    states: tuple[bool, ...]
    definition: Condition | None = dataclasses.field(default=None, compare=False, repr=False)
    digest: str = ""
    """Of the definition. To compare definitions would take time exponential in their depth."""

    @property
    def parts(self) -> tuple[Condition, ...]:
        return () if self.definition is None else (self.definition,)

    @cached_property
    def members(self) -> dict[int, Variable]:
        return {self.index: self.variable} if self.definition is None else self.definition.members

    def __str__(self) -> str:
        pairs = list(zip(self.variable.states, self.states, strict=True))
        inside, outside = ([s for s, holds in pairs if holds == side] for side in (True, False))
        if not inside or 0 < len(outside) < len(inside):
            return f"{self.variable.name}!={','.join(outside)}"
        return f"{self.variable.name}={','.join(inside)}"


@final
@dataclasses.dataclass(frozen=True)
class Not(Condition):
    part: Condition

    @property
    def parts(self) -> tuple[Condition, ...]:
        return (self.part,)

    def __str__(self) -> str:
        return f"not ({self.part})"


@final
@dataclasses.dataclass(frozen=True)
class AtLeast(Condition):
    """With `needed` 1 this is "or", and with all of them it is "and"."""

    needed: int
    among: tuple[Condition, ...]

    @property
    def parts(self) -> tuple[Condition, ...]:
        return self.among

    @property
    def is_and(self) -> bool:
        return self.needed == len(self.among)

    def __str__(self) -> str:
        def inner(part: Condition) -> str:
            is_bare = not isinstance(part, AtLeast) or (part.is_and and not self.is_and)
            return str(part) if is_bare else f"({part})"

        text = (" & " if self.is_and else " | ").join(map(inner, self.among))
        return text if self.is_and or self.needed == 1 else f"{self.needed} of {text}"


def at_least(needed: int, parts: Sequence[Condition]) -> Condition:
    return parts[0] if len(parts) == 1 else AtLeast(needed, tuple(parts))


def all_of(parts: Sequence[Condition]) -> Condition:
    return at_least(len(parts), parts)


def among(index: int, variable: Variable, states: Iterable[int]) -> Is:
    chosen = set(states)
    return Is(index, variable, tuple(state in chosen for state in range(variable.size)))


class Derived(NamedTuple):
    """A variable that is `yes` where a condition holds, and else `no`."""

    variable: Variable
    definition: Condition


def derived_variable(name: str) -> Variable:
    return Variable(name, ["no", "yes"])


class Evaluator:
    """Conditions at some joint states, on the host or in JAX.

    `states` gives those of the variable at a position, as arrays that broadcast together.
    """

    def __init__(self, states: Callable[[int], Any]) -> None:
        self.states = states
        self._derived: dict[int, Any] = {}

    @classmethod
    def over(cls, members: Sequence[int], sizes: Sequence[int], xp: Any = np) -> "Evaluator":
        """At all the joint states of these variables, in row-major order."""
        joint = xp.arange(math.prod(sizes), dtype=np.int32)
        return cls(functools.cache(lambda v: joint_index(sizes, [members.index(v)], joint)))

    def holds(self, condition: Condition) -> Bool[Any, "..."]:
        if isinstance(condition, Is):
            states = self._states_of(condition)
            if sum(condition.states) == 1:
                return states == condition.states.index(True)
            return namespace(states).asarray(condition.states)[states]
        if isinstance(condition, AtLeast):
            if condition.needed == 1 or condition.is_and:
                join = operator.and_ if condition.is_and else operator.or_
                return functools.reduce(join, map(self.holds, condition.among))
            return self.count(condition.among) >= condition.needed
        return ~self.holds(condition.parts[0])

    def count(self, conditions: Iterable[Condition]) -> Int[Any, "..."]:
        return sum(map(self.holds, conditions), np.int32(0))

    def _states_of(self, term: Is) -> Any:
        if term.definition is None:
            return self.states(term.index)
        if term.index not in self._derived:
            self._derived[term.index] = self.holds(term.definition).astype(np.int8)
        return self._derived[term.index]
