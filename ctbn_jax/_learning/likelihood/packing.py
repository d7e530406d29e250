"""Packing subjects end to end into lanes of equal length, so that none is padded to the longest."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._errors import CTBNError, TooLargeError
from ..._jax.arrays import all_concrete, check_range, float_type, namespace, sum_by
from ..._jax.backend import settings
from ..._jax.memory import format_count, require_memory_on_both
from ..._jax.tables import sum_to
from ..._model.condition import Condition, Derived, Evaluator
from ..._model.network import Network
from ..._model.schedule import as_schedule
from ..._model.state_list import Support, support_of
from ..._model.state_space import FEWEST_TO_PRUNE, Listed, reachable_states
from ..._model.structure import Structure
from ..._model.variable import Variable
from .gaps import Gaps

ANY_MOVER = 2**30
"""Some hidden variable jumps, and only a derived one shows it."""
_FEWEST_SLOTS = 8
_WORKING_VECTORS = 40
_ADVICE = "only a fit by sampling (the methods Gibbs and Importance) can go further"


@dataclasses.dataclass(frozen=True)
class Packing:
    """All that is static in a pass over the lanes. It has no names, so kernels are shared."""

    structure: Structure
    hidden: tuple[int, ...]
    """The variables whose joint distribution is carried."""
    known: tuple[int, ...] = ()
    confined: bool = False
    """Whether a hidden variable's cell holds throughout the gap that it opens."""
    movers: tuple[int, ...] = ()
    """The hidden variables that are seen to jump."""
    prior: bool = False
    """Whether the initial distribution plays a part."""
    counts_first: bool = False
    listed: Listed | None = None
    """The hidden states that can be reached, if only those are carried."""
    support: Support | None = None
    """What was not zero when they were listed."""
    derived: tuple[Condition, ...] = ()
    """Columns whose masks follow the hidden variables'. As a mover, each is `ANY_MOVER`."""
    measured: tuple[int, ...] = ()
    """The hidden variables that are seen through measurements."""

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.structure.sizes[variable] for variable in self.hidden)

    @property
    def size(self) -> int:
        return math.prod(self.sizes) if self.listed is None else self.listed.size

    def marginal(
        self, joint: Float[np.ndarray, "row joint"], variable: int | Derived
    ) -> np.ndarray:
        if isinstance(variable, Derived):
            return sum_by(joint, self.holds(variable.definition).astype(int), 2)
        axis = self.hidden.index(variable)
        if self.listed is None:
            return sum_to(joint, [axis], self.sizes)
        return sum_by(joint, self.listed.listing.states[:, axis], self.sizes[axis])

    def holds(self, condition: Condition) -> Bool[np.ndarray, " joint"]:
        if self.listed is None:
            return Evaluator.over(self.hidden, self.sizes).holds(condition)
        return self.listed.where(condition)

    def states_of(self, variable: int) -> Int[np.ndarray, " joint"]:
        if self.listed is None:
            return np.unravel_index(np.arange(self.size), self.sizes)[self.hidden.index(variable)]
        return self.listed.listing.states[:, self.hidden.index(variable)]

    def states(self, joint: Int[np.ndarray, " row"]) -> Int[np.ndarray, "variable row"]:
        if self.listed is None:
            return np.array(np.unravel_index(joint, self.sizes))
        return self.listed.listing.states[joint].T


class Steps(NamedTuple):
    """One gap in each lane at each step. A chain is a run of gaps that depend on one another."""

    row: Int[np.ndarray, "*step lane"]
    """The row that closes the gap, or -1 in an idle slot."""
    duration: Float[np.ndarray, "*step lane"]
    pattern: Int[np.ndarray, "*step lane"]
    fresh: Bool[np.ndarray, "*step lane"]
    """Whether a chain begins."""
    prior: Bool[np.ndarray, "*step lane"]
    """Whether it begins from the initial distribution."""
    opening: tuple[Bool[np.ndarray, "*step state lane"], ...]
    closing: tuple[Bool[np.ndarray, "*step state lane"], ...]
    mover: Int[np.ndarray, "*step lane"]
    before: Int[np.ndarray, "*step known lane"]
    after: Int[np.ndarray, "*step known lane"]
    turns: tuple[Bool[np.ndarray, "*step lane"], ...]
    """Whether each derived column changes at the closing row's very time."""
    weight: Float[np.ndarray, "*step lane"] | None = None
    true: Bool[np.ndarray, "*step 2 lane"] | None = None
    """Whether the opening and the closing row are free of misclassification."""
    held: Bool[np.ndarray, "*step lane"] | None = None
    """Among panel rows, whether the opening one holds throughout the gap."""
    source: Int[np.ndarray, "*step lane"] | None = None
    """With measurements: the closing row's place in the user's table, or -1."""
    measured: tuple[Float[Any, "*step state lane"], ...] = ()
    """The log-likelihood of the closing row's measurements, for each of `Packing.measured`."""

    def weighted(self, logs: Any) -> Any:
        return logs if self.weight is None else logs * self.weight

    def with_measurements(self, logs: Sequence[Float[Any, "row state"]]) -> "Steps":
        """`logs` has a row for each of the user's table."""
        if self.source is None:
            return self
        xp, source = namespace(logs, self.source), self.source[..., None]
        own = (xp.where(source >= 0, xp.asarray(table)[self.source], 0) for table in logs)
        return self._replace(measured=tuple(table.swapaxes(-1, -2) for table in own))


def nameless(structure: Structure, misread: bool) -> Structure:
    variables = tuple(Variable(str(i), range(size)) for i, size in enumerate(structure.sizes))
    none = (None,) * len(variables)
    misclassified = structure.misclassified if misread else ()
    return Structure(
        variables,
        structure.parents,
        none,
        structure.initial_parents,
        none,
        misclassified,
        None,
        None,
    )


def lane_limit(entries: int) -> int:
    """The most lanes, if each holds this many numbers."""
    most, capacity = settings().subject_lanes
    return max(min(capacity // entries, most), settings().busy_numbers // entries, 1)


def listed_states(
    gaps: Gaps, hidden: tuple[int, ...], net: Network
) -> tuple[Listed, Support] | None:
    """The states that `net` can reach from the subjects' first rows, if those are few.

    They are states of the known variables too, which must then jump one at a time.
    """
    product, hidden = gaps.size(hidden), tuple(sorted(hidden + gaps.known))
    if product <= FEWEST_TO_PRUNE or (known := all_concrete(net)) is None:
        return None
    if gaps.known and np.sum([*map(gaps.jumps, hidden)], 0).max() > 1:
        return None
    support = support_of(as_schedule(known))
    certain: np.ndarray = np.asarray(gaps.certain[:, list(hidden)].all(1))
    seeds = np.transpose([gaps.masks[v][gaps.first & certain].argmax(1) for v in hidden])
    support = support._replace(
        initial=None if certain[gaps.first].all() else support.initial,
        seeds=tuple(map(tuple, np.unique(seeds, axis=0).tolist())),
    )
    listed = reachable_states(nameless(gaps.structure, False), hidden, support)
    return (listed, support) if listed and listed.size < product else None


def require_capacity(
    gaps: Gaps, hidden: Sequence[int], size: int, per_row: int, rows: int = 1
) -> None:
    entries = len(gaps.first) * per_row + _WORKING_VECTORS * size * rows * lane_limit(size * rows)
    what = f"exact inference on {len(hidden)} variables with {format_count(size)} joint states"
    require_memory_on_both(entries * float_type().itemsize, what, _ADVICE)
    if size >= 2**31:
        raise TooLargeError(f"{what} is over the limit of 2³¹; {_ADVICE}")


def pack(
    gaps: Gaps,
    hidden: tuple[int, ...],
    *,
    lanes: int,
    shards: int = 1,
    counts_first: bool = False,
    every_row: bool = False,
) -> tuple[Packing, Steps]:
    """The steps have a leading axis of shards. With `every_row`, first rows get steps too."""
    certain = gaps.certain[:, list(hidden)].all(1)
    every_row = every_row or bool(gaps.measured)
    alone = gaps.first & np.append(gaps.first[1:], True)
    rows = np.flatnonzero(~gaps.first | alone | every_row)
    opening = gaps.opening[rows]
    begins = gaps.first[rows] if every_row else gaps.first[opening]
    # What follows a row that shows the whole state does not depend on what came before it.
    fresh = begins | certain[opening]  # pyright: ignore[reportIndexIssue]
    prior = begins & (~gaps.certain.all(1)[opening] | counts_first)  # pyright: ignore[reportIndexIssue]
    movers = _movers(gaps, hidden)
    slots = _assign(np.flatnonzero(fresh), len(rows), lanes, shards)
    idle = slots < 0

    def laid_out(values: np.ndarray, fill: object) -> np.ndarray:
        table = np.concatenate([values, np.full((1, *values.shape[1:]), fill, values.dtype)])
        return np.ascontiguousarray(np.moveaxis(table[slots], 2, -1))

    states = np.zeros((len(gaps.first), len(gaps.known)), np.int32)
    for column, variable in enumerate(gaps.known):
        states[:, column] = gaps.masks[variable].argmax(1)
    check_range(gaps.durations, "a gap between rows")
    masks = [*(gaps.masks[v] for v in hidden), *(column.mask for column in gaps.derived)]
    steps = Steps(
        row=laid_out(rows.astype(np.int32), -1),
        duration=laid_out(gaps.durations[rows].astype(float_type()), 0),
        pattern=laid_out(np.maximum(gaps.patterns[opening], 0).astype(np.int32), 0),
        fresh=idle | fresh[slots],
        prior=~idle & prior[slots],
        opening=tuple(laid_out(mask[opening], True) for mask in masks),
        closing=tuple(laid_out(mask[rows] | gaps.first[rows, None], True) for mask in masks),
        mover=laid_out(movers[rows], -1),
        before=laid_out(states[opening], 0),
        after=laid_out(states[rows], 0),
        turns=tuple(laid_out(gaps.derived_jumps(own)[rows], False) for own in gaps.derived),
    )
    if gaps.weights is not None:
        steps = steps._replace(weight=laid_out(gaps.weights[rows].astype(float_type()), 0))
    if gaps.true is not None:
        steps = steps._replace(true=laid_out(gaps.true[np.transpose([opening, rows])], False))
    if gaps.held is not None:
        steps = steps._replace(held=laid_out(gaps.held[rows], False))
    if gaps.measured:
        steps = steps._replace(source=laid_out(gaps.sources[rows].astype(np.int32), -1))
    plan = Packing(
        nameless(gaps.structure, misread=not gaps.complete),
        hidden,
        gaps.known,
        confined=(gaps.complete or gaps.held is not None)
        and bool(gaps.derived or {*hidden} & {*gaps.observed}),
        movers=tuple(np.unique(movers[movers >= 0]).tolist()),
        prior=bool(prior.any()),
        counts_first=counts_first,
        derived=tuple(column.definition for column in gaps.derived),
        measured=gaps.measured,
    )
    return plan, steps


def _movers(gaps: Gaps, hidden: Sequence[int]) -> Int[np.ndarray, " row"]:
    movers = np.full(len(gaps.first), -1, np.int32)
    for variable in hidden:
        jumps = gaps.jumps(variable)
        for row in np.flatnonzero(jumps & (movers >= 0)):
            names = gaps.structure.names
            raise CTBNError(
                f"{gaps.table.place(row)}: {names[movers[row]]} and {names[variable]} jump at one "
                "instant, which only fully observed variables may do; give each its own time"
            )
        movers[jumps] = variable
    for column in gaps.derived:
        movers[gaps.derived_jumps(column) & (movers < 0)] = ANY_MOVER
    return movers


def _assign(
    starts: Int[np.ndarray, " chain"], count: int, lanes: int, shards: int
) -> Int[np.ndarray, "shard step lane"]:
    """The gap in each slot, or -1. Chains go in longest first, and each lane is filled in turn."""
    lengths = np.diff(starts, append=count)
    order = np.argsort(-lengths, kind="stable")
    starts, lengths = starts[order], lengths[order]
    ends = np.cumsum(lengths)
    gaps = np.arange(count) + np.repeat(starts - (ends - lengths), lengths)
    length = _rounded(max(int(lengths[0]), -(-count // (lanes * shards))))
    least = _FEWEST_SLOTS if count <= _FEWEST_SLOTS**2 <= lanes else 1  # tiny tables share a shape
    length = max(length, least)
    filled = _gaps_in_lanes(lengths, length)
    width = max(_rounded(-(-len(filled) // shards)), least)
    slots = np.full((shards * width, length), -1)
    slots[: len(filled)][np.arange(length) < filled[:, None]] = gaps
    return slots.reshape(width, shards, length).transpose(1, 2, 0)


def _gaps_in_lanes(lengths: Int[np.ndarray, " chain"], room: int) -> Int[np.ndarray, " lane"]:
    """How full each lane is, if it takes the next chains while they fit. They only get shorter."""
    bounds, rising = np.append([0], np.cumsum(lengths)), -lengths
    filled, repeats, chain = [], [], 0
    while chain < len(lengths):
        # Lanes whose chains are all of one length come at once: there can be a million.
        length, alike = int(lengths[chain]), int(rising.searchsorted(rising[chain], "right"))
        each = room // length
        lanes = (alike - chain - 1) // each
        first = chain + lanes * each
        chain = int(bounds.searchsorted(bounds[first] + room, "right")) - 1
        filled += [each * length, bounds[chain] - bounds[first]]
        repeats += [lanes, 1]
    return np.repeat(filled, repeats)


def _rounded(count: int) -> int:
    """Up to four leading bits, so that tables of like sizes share one compiled kernel."""
    unit = 1 << max(count.bit_length() - 4, 0)
    return -(-count // unit) * unit
