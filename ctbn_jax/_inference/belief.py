"""The ways in which a method may hold the distribution at each query time."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import (
    from_host,
    is_traced,
    namespace,
    sum_by,
    to_host,
)
from .._jax.kernels import kernel, quickly
from .._jax.memory import format_count, require_memory_on_both
from .._jax.tables import joint_index, joint_strides, sum_to
from .._model.condition import Derived, Evaluator
from .._model.state_space import AbstractSpace, Listed
from .._model.variable import Variable, sizes_of

MOST_ON_HOST = 2**16


class AbstractBelief(eqx.Module):
    """A method's own representation of the distribution at each query time.

    Subclass it where the joint table would be too large, and pass an instance to `Answer`.
    """

    @abc.abstractmethod
    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        """Compute the joint distribution of some variables.

        Args:
            variables: Distinct variables, all among those of the query.

        Returns:
            Their distribution at each query time, with an axis for each, in the order given.
        """

    def _with_derived(self, others: Sequence[Variable], derived: Sequence[Derived]) -> Any:
        """A belief about these derived variables, and `others`."""
        needed = tuple(
            dict.fromkeys([*others, *(v for d in derived for v in d.definition.variables)])
        )
        table, size = self.table(needed), math.prod(sizes_of(needed))
        what = f"a condition on {format_count(size)} joint states"
        require_memory_on_both(8 * size * (2 + len(others) + len(derived)), what)
        columns = [joint_index(sizes_of(needed), [needed.index(v)]) for v in others]
        columns += [own.definition.mask(needed) for own in derived]
        variables = (*others, *(own.variable for own in derived))
        return ListedTable(variables, np.stack(columns, 1, dtype=np.int32), table.reshape(-1, size))  # pyright: ignore[reportArgumentType]


def with_derived_states(belief: Any, derived: Sequence[Derived]) -> Any:
    """For a belief that has `states`, with a last axis over its `variables`."""
    states, places = to_host(belief.states), {v: i for i, v in enumerate(belief.variables)}
    members = {index: v for own in derived for index, v in own.definition.members.items()}
    at = Evaluator(lambda index: states[..., places[members[index]]])
    more = [at.holds(own.definition)[..., None].astype(states.dtype) for own in derived]
    return dataclasses.replace(
        belief,
        variables=(*belief.variables, *(own.variable for own in derived)),
        states=namespace(states).concatenate([states, *more], -1),
    )


class AbstractSampledBelief(AbstractBelief):
    """A belief estimated from independent groups of samples."""

    resolution: eqx.AbstractVar[Float[Array, " time"]]
    """The probability that one effective sample stands for."""

    @abc.abstractmethod
    def replicates(
        self, variables: tuple[Variable, ...]
    ) -> Float[Array, "group time *states"] | None:
        """The table with each group left out in turn; None if each sample is independent."""


@final
class JointTable(AbstractBelief):
    variables: tuple[Variable, ...] = eqx.field(static=True)
    probabilities: Float[Array, "time joint"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        axes = tuple(map(self.variables.index, variables))
        return _sum_to(self.probabilities, axes, sizes_of(self.variables))


_sum_to = jax.jit(sum_to, static_argnums=(1, 2))


@final
class ListedTable(AbstractBelief):
    """The probabilities of a list of joint states. All others have none."""

    variables: tuple[Variable, ...] = eqx.field(static=True)
    states: Int[Array, "joint variable"]
    probabilities: Float[Array, "time joint"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        (states, probabilities), sizes = (
            to_host((self.states, self.probabilities)),
            sizes_of(variables),
        )
        size, times = math.prod(sizes), len(probabilities)
        what = f"a joint distribution over {format_count(size)} states"
        require_memory_on_both(24 * size * times, what, "ask about fewer variables at once")
        own = states[:, np.array([*map(self.variables.index, variables)], int)]
        groups = (own * joint_strides(sizes)[: len(sizes)]).sum(1)
        if is_traced((groups, probabilities)):
            with quickly(probabilities.size <= MOST_ON_HOST):
                return _traced_sums(probabilities, groups, sizes)
        return from_host(sum_by(probabilities, groups, size).reshape(times, *sizes))

    def _with_derived(self, others: Sequence[Variable], derived: Sequence[Derived]) -> Any:
        return with_derived_states(self, derived)


@kernel(static_argnums=2)
def _traced_sums(probabilities: Array, groups: Array, sizes: tuple[int, ...]) -> Array:
    # A derivative that is NaN must also reach the states that are not listed.
    table = sum_by(probabilities, groups, math.prod(sizes)) + 0 * probabilities.sum(1)[:, None]
    return table.reshape(len(table), *sizes)


def belief_over(
    space: AbstractSpace, table: Float[Any, "time joint"], variables: tuple[Variable, ...]
) -> AbstractBelief:
    """From a table over a list of states, or else over the product of `variables`."""
    if not isinstance(space, Listed):
        return JointTable(variables, table)
    states = np.array([space.states_of(variable) for variable in variables], np.int32)
    states = states.reshape(len(variables), space.size).T
    return ListedTable(variables, from_host(states), from_host(table))
