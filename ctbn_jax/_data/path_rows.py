"""Paths as the rows of a table, on the host: one at time 0, one per jump and one at the horizon."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._errors import CTBNError, quoted
from .._model.variable import Variable, names_of, sizes_of
from .._numerics.memory import require_host_memory
from .table import Table

if TYPE_CHECKING:
    from .paths import Paths

_BLOCK_CELLS = 2**20


class Rows(NamedTuple):
    ids: Int[np.ndarray, " row"]
    times: Float[np.ndarray, " row"]
    states: Int[np.ndarray, "variable row"]


def column_names(variables: Sequence[Variable], id: str, time: str) -> list[str]:
    names = names_of(variables)
    for name, flag, others in ((id, "id", (*names, time)), (time, "time", names)):
        if not name.strip() or name in others:
            raise CTBNError(
                f"the {flag} column cannot be called {quoted(name)}, which is blank or taken; "
                f"give it another name with --{flag}, or {flag}= in Python"
            )
    return [id, time, *names]


def all_rows(paths: "Paths", first_id: int, row_bytes: int, advice: str = "") -> Rows:
    """Refused unless the caller's `row_bytes` for each row would fit in memory."""
    count = int(np.sum(paths.num_events)) + 2 * len(paths.initial)
    require_host_memory(count * row_bytes, f"a table of {count:,} rows", advice)
    return Rows(*(np.concatenate(c, -1) for c in zip(*row_blocks(paths, first_id), strict=True)))


def paths_table(paths: "Paths") -> Table:
    """What `read_table` would make of the paths' columns, without going through their names."""
    sizes = sizes_of(paths.variables)
    ids, times, states = all_rows(paths, 0, 100 + 6 * len(sizes) + sum(sizes))
    return Table(
        variables=paths.variables,
        subjects=tuple(map(str, range(len(paths.initial)))),
        starts=np.searchsorted(ids, np.arange(len(paths.initial) + 1)),
        times=times,
        masks={
            v.name: np.eye(v.size, dtype=bool).take(own, 0)
            for v, own in zip(paths.variables, states, strict=True)
        },
        covariates={},
        lines=np.arange(len(ids)),
        source="the paths",
        line_word="row",
    )


def row_blocks(paths: "Paths", first_id: int) -> Iterator[Rows]:
    """The rows in order, a bounded number at a time. The paths hold NumPy arrays."""
    count, width = paths.times.shape
    variables, size = len(paths.variables), max(1024, _BLOCK_CELLS // len(paths.variables))
    together = max(1, size // (width + 2))
    dtype = np.min_scalar_type(-max(sizes_of(paths.variables)))
    for first in range(0, count, together):
        owners, times, movers, targets = _events(paths, slice(first, first + together))
        owners += first
        begins, held = np.diff(owners, prepend=-1) > 0, np.zeros(variables, dtype)
        for start in range(0, len(times), size):
            rows = slice(start, start + size)
            is_set = (movers[rows] == np.arange(variables)[:, None]) | begins[rows]
            is_set[:, 0] = True
            given = np.tile(targets[rows].astype(dtype), (variables, 1))
            given[:, 0] = np.where(movers[start] == np.arange(variables), targets[start], held)
            given[:, begins[rows]] = np.asarray(paths.initial)[owners[rows][begins[rows]]].T
            # Each state that is set holds until the next one in its variable's row.
            places = np.flatnonzero(is_set)
            states = np.repeat(given.ravel()[places], np.diff(places, append=given.size))
            states = states.reshape(given.shape)
            held = states[:, -1]
            yield Rows(owners[rows] + first_id, times[rows], states)


def _events(paths: "Paths", chosen: slice) -> tuple[np.ndarray, ...]:
    """For each row: its path among those chosen, its time, and its jump or -1."""
    counts, sides = np.asarray(paths.num_events)[chosen, None], ((0, 0), (1, 1))
    times = np.pad(np.asarray(paths.times)[chosen].astype(np.float64), sides)
    column = np.arange(times.shape[1])
    times[column > counts] = paths.horizon
    # Rows at one time would read back as one row. So a jump whose time was rounded onto the one
    # before moves to the next float64, which has the next bit pattern.
    times = (np.maximum.accumulate(times.view(np.int64) - column, 1) + column).view(np.float64)
    used = column <= counts + (paths.horizon > 0)
    jumps = (
        np.pad(np.asarray(a)[chosen], sides, constant_values=-1)
        for a in (paths.movers, paths.states)
    )
    return np.nonzero(used)[0], times[used], *(array[used] for array in jumps)
