"""Arrays of one shape stored as one, so that compile time does not grow with every variable."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, Generic, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._errors import index_of
from .._jax.arrays import is_traced, to_device
from .._jax.strictness import lenient
from .._jax.tables import unflattened

Stacks = tuple[Float[Array, "member ..."], ...]
Item = TypeVar("Item")


class StackLayout:
    """Where each variable's array lies among the stacks. Variables go by their positions."""

    def __init__(self, shapes: Mapping[int, tuple[int, ...]]) -> None:
        groups: dict[tuple[int, ...], list[int]] = {}
        for variable, shape in shapes.items():
            groups.setdefault(shape, []).append(variable)
        self.shapes = tuple(groups)
        self.members = tuple(tuple(members) for members in groups.values())
        self.places = {
            variable: (group, row)
            for group, members in enumerate(self.members)
            for row, variable in enumerate(members)
        }

    @cached_property
    def size(self) -> int:
        """The entries of all the stacks, which are numbered as if laid end to end."""
        pairs = zip(self.shapes, self.members, strict=True)
        return sum(len(members) * math.prod(shape) for shape, members in pairs)

    def numbers(self, variable: int) -> Int[np.ndarray, "..."]:
        """The number of each entry of one variable's array."""
        return self.take(self._numbers, variable)

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, ...]:
        return self.unflatten(np.arange(self.size))

    def unflatten(self, flat: Any, last: int | None = None) -> tuple[Any, ...]:
        """The inverse of `flatten`, along the last axis. Each array keeps its axes up to `last`."""
        pairs = zip(self.shapes, self.members, strict=True)
        return tuple(unflattened(flat, [(len(members), *shape[:last]) for shape, members in pairs]))

    def stack(self, arrays: Mapping[int, Any] | Sequence[Any]) -> Stacks:
        groups = [[arrays[variable] for variable in members] for members in self.members]
        return tuple(
            jnp.stack(group) if is_traced(group) else to_device(np.stack(group), "the model")
            for group in groups
        )

    def take(self, stacks: Sequence[Any], variable: int, last: int | None = None) -> Any:
        """One variable's array. Batch axes in front, as `vmap` returns them, are kept."""
        group, row = self.places[variable]
        return stacks[group][(..., row, *[slice(None)] * len(self.shapes[group][:last]))]

    def put(self, stacks: Stacks, variable: int, array: Any) -> Stacks:
        group, row = self.places[variable]
        return (
            *stacks[:group],
            jnp.asarray(stacks[group]).at[row].set(array),
            *stacks[group + 1 :],
        )


def flatten(stacks: Sequence[Any]) -> Any:
    """Stacks laid end to end; on the host, unless they are traced."""
    xp = jnp if is_traced(stacks) else np
    return xp.concatenate([xp.zeros(0), *(xp.asarray(stack).ravel() for stack in stacks)])


class View(Mapping[str, Item], Generic[Item]):
    """A read-only mapping in the network's order. A dict would come back from `jit` sorted."""

    def __init__(self, positions: Mapping[str, int], get: Callable[[int], Item], what: str) -> None:
        self._positions, self._get, self._what = positions, get, what

    @lenient
    def __getitem__(self, name: str) -> Item:
        if name not in self._positions:
            names = list(self._positions)
            try:
                name = names[index_of(name, names, self._what)]
            except ValueError as error:
                raise KeyError(str(error)) from None
        return self._get(self._positions[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __reduce__(self) -> tuple[Any, ...]:
        # The getter may be a closure, so the items go in its place.
        positions = {name: index for index, name in enumerate(self)}
        return View, (positions, tuple(self.values()).__getitem__, self._what)

    def __repr__(self) -> str:
        return repr(dict(self))
