"""Results as tidy data frames. pandas is slow to import, so that waits until one is asked for."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import CTBNError
from .._jax.arrays import is_traced
from .._jax.memory import require_host_memory

if TYPE_CHECKING:
    from pandas import DataFrame

_CELL_BYTES = 32


def from_columns(columns: Mapping[str, Any]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(dict(columns))


def from_arrays(parts: Iterable[Mapping[str, Any]]) -> "DataFrame":
    """The parts end to end. Within each, the columns broadcast, and every entry is a row."""
    parts = [*parts]
    spread = [np.broadcast_arrays(*map(np.asarray, part.values())) for part in parts]
    rows = sum(part[0].size for part in spread)
    require_host_memory(_CELL_BYTES * rows * len(parts[0]), f"a frame of {rows:,} rows")
    joined = (np.concatenate(pieces, axis=None) for pieces in zip(*spread, strict=True))
    return from_columns(dict(zip(parts[0], joined, strict=True)))


def from_rows(
    rows: Sequence[Mapping[str, Any]], labels: Sequence[str], figures: Sequence[str]
) -> "DataFrame":
    """The columns are the same whatever the rows. What a row lacks is missing."""

    def label(value: Any) -> Any:
        return setting(value) if isinstance(value, dict) else value

    return from_columns(
        {key: texts([label(row.get(key)) for row in rows]) for key in labels}
        | {key: np.array([row.get(key) for row in rows], float) for key in figures}
    )


def texts(names: Iterable[str | None]) -> np.ndarray:
    """As objects: NumPy's own strings would take the longest name's room in every row."""
    return np.array([*names], object)


def setting(states: Mapping[str, str]) -> str:
    """`Stomach=empty, Uptake=yes`. Unlike a dict, it can be grouped by and saved."""
    return ", ".join(map("=".join, states.items()))


def batch_columns(shape: tuple[int, ...], inner: int) -> dict[str, np.ndarray]:
    """The index along each leading axis, shaped to broadcast over `inner` more axes."""
    indices = np.indices((*shape, *[1] * inner), sparse=True)[: len(shape)]
    return {f"batch_{axis}" if shape[1:] else "batch": own for axis, own in enumerate(indices)}


def require_untraced(result: Any) -> None:
    if is_traced(result):
        raise CTBNError("a frame cannot be made under jit, grad or vmap; return the result first")
