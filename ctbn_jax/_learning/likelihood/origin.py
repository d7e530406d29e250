"""The rows behind a dataset, which must follow it through `jit` and never cause a compilation."""

import dataclasses
import itertools
import weakref
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Int

from ..._errors import CTBNError
from ..._jax.readable import is_readable
from .gaps import Gaps


@dataclasses.dataclass(frozen=True, eq=False)
class SourceRows:
    gaps: Gaps
    first_uses: tuple[Int[np.ndarray, " cell"], ...] = ()
    """Where nothing is hidden: the first row that needs each rate, and each initial probability."""


_ROWS = weakref.WeakValueDictionary[int, SourceRows]()
_NUMBERS = itertools.count(1)


@dataclasses.dataclass(frozen=True)
class _Held:
    """Keeps rows alive. All are equal, so `jit` may hand back that of an earlier call."""

    rows: tuple[SourceRows, ...] = dataclasses.field(compare=False)


@final
@jax.tree_util.register_pytree_node_class
class Origin:
    """JAX sees only a number, by which the rows are found again on the way out."""

    def __init__(self, rows: SourceRows) -> None:
        _ROWS[number := next(_NUMBERS)] = rows
        self._number: Any = np.array(number, np.uint32)
        self._held = _Held((rows,))
        self.rows: SourceRows | None = rows
        """None in a dataset that is traced, or is a batch."""

    @classmethod
    def unknown(cls, shape: tuple[int, ...] = ()) -> "Origin":
        return cls.tree_unflatten(_Held(()), (np.zeros(shape, np.uint32),))

    @property
    def gaps(self) -> Gaps:
        if self.rows is None:
            raise CTBNError("a Dataset that is traced, or is a batch, has no rows of its own")
        return self.rows.gaps

    def tree_flatten(self) -> tuple[tuple[Any], _Held]:
        return (self._number,), self._held

    @classmethod
    def tree_unflatten(cls, held: _Held, leaves: tuple[Any]) -> "Origin":
        origin, (number,) = object.__new__(cls), leaves
        origin._number, origin._held, origin.rows = number, held, None
        if is_readable(number):
            numbers = np.ravel(np.asarray(number)).tolist()
            found = tuple(rows for rows in map(_ROWS.get, numbers) if rows is not None)
            origin._held = _Held(found)
            origin.rows = found[0] if found and not number.ndim else None
        return origin

    def __reduce__(self) -> tuple[Any, ...]:
        # The numbers hold in this process only.
        if self.rows is not None:
            return Origin, (self.rows,)
        return Origin.unknown, (np.shape(self._number),)

    def __repr__(self) -> str:
        return "Origin()" if self.rows is None else repr(self.rows.gaps.table)
