"""Where to cut the gaps between rows, so that the rates are constant in each piece."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._data.table import Table
from ..._jax.memory import format_count, require_host_memory
from ..._model.covariates import round_step

_STEPS_IN_RANGE = 50
_SLIVER = 1e-9
"""The share of a step that is too short to cut off."""


class Pieces(NamedTuple):
    """The rows of a table, with others inserted between them."""

    rows: Int[np.ndarray, " piece"]
    """The last of the table's own, up to and including each."""
    times: Float[np.ndarray, " piece"]
    given: Bool[np.ndarray, " piece"]


def step_for(values: Float[np.ndarray, "row growing"], longest: float) -> float:
    """A fit does not know its effects in advance, but over the data's range they are moderate."""
    ranges = np.ptp(values, axis=0)
    step = min([longest, *(round_step(own / _STEPS_IN_RANGE) for own in ranges if own)])
    return step if math.isfinite(step) else 1.0


def cut_gaps(
    table: Table,
    changes: Sequence[float],
    clock: Float[np.ndarray, " row"],
    step: float,
    exact: Bool[np.ndarray, " row"],
    bytes_each: int,
) -> Pieces:
    """Cuts at the `changes`, and where `clock`, which runs with time, is a multiple of `step`.

    A last piece of no length comes before each `exact` row, to hold the rates at that very time.
    """
    opens = np.delete(np.arange(len(table)), table.starts[1:] - 1)
    starts, ends = table.times[opens], table.times[opens + 1]
    passed = np.searchsorted(changes, starts, "right")
    crossed = np.maximum(np.searchsorted(changes, ends) - passed, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        first = np.floor(clock[opens] / step + _SLIVER) + 1
        ticks = np.maximum(np.ceil((clock[opens] + ends - starts) / step - _SLIVER) - first, 0)
    count = int(np.fmin(len(table) + crossed.sum() + ticks.sum() + exact.sum(), 1e300))
    what = f"cutting the gaps of {table.source} into {format_count(count)} pieces"
    advice = "raise `growth_step`" if math.isfinite(step) else "use fewer times of change"
    require_host_memory(count * bytes_each, what, advice)
    crossing, numbers = _runs(crossed)
    at_changes = np.asarray(changes, float)[passed[crossing] + numbers]
    ticking, numbers = _runs(ticks.astype(int))
    at_ticks = starts[ticking] + ((first[ticking] + numbers) * step - clock[opens[ticking]])
    at_ticks = np.clip(at_ticks, starts[ticking], ends[ticking])
    jumping = np.flatnonzero(exact[opens + 1])
    rows = np.concatenate([np.arange(len(table)), opens[crossing], opens[ticking], opens[jumping]])
    times = np.concatenate([table.times, at_changes, at_ticks, ends[jumping]])
    order = np.lexsort((times, rows))  # it is stable, so the table's own row comes first
    return Pieces(rows[order], times[order], order < len(table))


def _runs(
    counts: Int[np.ndarray, " gap"],
) -> tuple[Int[np.ndarray, " cut"], Int[np.ndarray, " cut"]]:
    """The gap of each cut, and its number within that gap."""
    gaps = np.repeat(np.arange(len(counts)), counts)
    return gaps, np.arange(len(gaps)) - (np.cumsum(counts) - counts)[gaps]
