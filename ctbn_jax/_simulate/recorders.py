"""Recorders of every event, and of sufficient statistics."""

import math
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from .._data.counting import Counter, Counting
from .._jax.arrays import lookup
from .._jax.backend import settings, unfused
from .._jax.tables import joint_strides
from .._model.flat import rate_cells
from .._model.structure import Structure
from .lanes import FEWEST_STEPS, AbstractRecorder, Batch, Block

ROW = FEWEST_STEPS
PADDING = (np.inf, -1, -1)
_MOST_COPIED = 2**22  # numbers, in all the copies of a table of sums


def rows_for(events: Any) -> Any:
    return -(-events // ROW)


def copies_for(lanes: int, size: int) -> int:
    """Of a table of sums that many lanes add to."""
    return max(1, min(lanes // settings().lanes_per_sum, _MOST_COPIED // max(size, 1)))


class Written(NamedTuple):
    """The fields of `Paths`, with each path's events in consecutive rows."""

    initial: Int[Array, "path variable"]
    events: list[Shaped[Array, "row step"]]
    """The times, the movers and the states."""
    counts: Int[Array, " path"]
    """With those that had no room."""


@final
class EventWriter(AbstractRecorder):
    """The rows of a path are data, not a shape, so one kernel serves paths of any length."""

    rows: int = eqx.field(static=True)
    kind: np.dtype = eqx.field(static=True)
    """Of the movers and the states."""
    path_rows: Int[Any, ""]

    def start(self, batch: Batch, dtype: Any) -> Written:
        pairs = zip(PADDING, (dtype, self.kind, self.kind), strict=True)
        events = [jnp.full((self.rows, ROW), *pair) for pair in pairs]
        counts = jnp.zeros(batch.shape.paths, jnp.int32)
        return Written(batch.sampler.unpack(batch.states).T, events, counts)

    def add(self, totals: Written, block: Block, batch: Batch) -> Written:
        happens, stride = block.happens, ROW if batch.is_aligned else 1
        number = block.earlier[:, None] + np.arange(0, len(happens), stride, dtype=np.int32)
        has_room = happens[::stride].T & (number // ROW < self.path_rows)
        rows = jnp.where(has_room, block.paths[:, None] * self.path_rows + number // ROW, self.rows)
        places = rows.ravel() if batch.is_aligned else (rows, number % ROW)

        def put(whole: Array, part: Array, padding: Any) -> Array:
            part = unfused(jnp.transpose, jnp.where(happens, part, padding).astype(whole.dtype))
            part = part.reshape(-1, ROW) if batch.is_aligned else part
            return whole.at[places].set(part, mode="drop", wrap_negative_indices=False)

        events = block.times, block.jumps.movers, block.jumps.targets
        counts = totals.counts.at[block.paths].set(block.earlier + block.counts, mode="drop")
        return Written(totals.initial, [*map(put, totals.events, events, PADDING)], counts)


@final
class StatisticsRecorder(AbstractRecorder):
    """Its totals are counters, and in float32 also what rounding took from them."""

    structure: Structure = eqx.field(static=True)

    @property
    def size(self) -> int:
        return Counting(self.structure).size

    def start(self, batch: Batch, dtype: Any) -> list[list[Counter]]:
        counting, joints = Counting(self.structure), self._joints(batch)
        copies = copies_for(batch.shape.lanes, counting.copy_size + joints)
        blank = counting.blank(copies, dtype)
        if joints:  # the time in each joint state takes one addition for each event
            blank = [blank[0]._replace(time=jnp.zeros((copies, joints), dtype))]
        return [blank] * (1 if dtype == np.float64 else 2)

    def add(self, totals: list[list[Counter]], block: Block, batch: Batch) -> list[list[Counter]]:
        *sums, recent = totals
        if self._joints(batch):
            recent = [self._by_joint_state(recent[0], block)]
        else:
            recent = Counting(self.structure).add(recent, *block.replay(len(self.structure.sizes)))
        if not sums:
            return [recent]
        # A long sum would lose its small terms, so a block adds to what rounding left.
        new = jax.tree.map(jnp.add, sums[0], recent)
        return [new, jax.tree.map(lambda x, old, new: x - (new - old), recent, sums[0], new)]

    def finish(self, totals: list[list[Counter]], batch: Batch) -> Counter:
        counters = jax.tree.map(lambda *parts: sum(x.sum(0, keepdims=True) for x in parts), *totals)
        time, counts = (part[0] for part in Counting(self.structure).totals(counters))
        if self._joints(batch):
            cells = self._cells_by_joint_state()
            time = (
                jnp.zeros(rate_cells(self.structure).count, time.dtype).at[cells].add(time[:, None])
            )
        return Counter(time, counts)

    def _joints(self, batch: Batch) -> int:
        """How many joint states the sampler numbers."""
        return math.prod(self.structure.sizes) if batch.sampler.numbers_states else 0

    def _cells_by_joint_state(self) -> Int[np.ndarray, "joint variable"]:
        sizes = self.structure.sizes
        return rate_cells(self.structure).locate(
            np.arange(math.prod(sizes))[:, None] // joint_strides(sizes) % sizes
        )

    def _by_joint_state(self, counter: Counter, block: Block) -> Counter:
        (start, end), happens, (movers, _, targets) = block.span, block.happens, block.jumps
        lane, times = np.arange(len(start), dtype=np.int32), jnp.where(happens, block.times, end)
        firsts = rate_cells(self.structure).first_entries[self._cells_by_joint_state()]
        entries = lookup(firsts.ravel(), block.joints * firsts.shape[1] + movers) + targets
        spent = times - jnp.concatenate([start[None], times[:-1]])
        return counter.stay(block.joints, spent, lane).jump(entries, happens, lane)
