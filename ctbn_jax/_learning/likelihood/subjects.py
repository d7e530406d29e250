"""Keeping subjects apart: each has patterns of its own, so its rates cost what covariates do."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._errors import CTBNError, quoted
from ..._jax.arrays import as_numbers, concrete
from ..._jax.strictness import lenient
from ..._model.cim import check_shape
from ..._model.flat import rate_cells
from ..._model.rate_sets import Rates, cells_of, find_parameter, parse_all
from ..._model.structure import Structure
from .gaps import Gaps
from .packing import Steps
from .statistics import Totals

_Factors = Float[ArrayLike, " subject"] | Sequence[float]
Multipliers = _Factors | Mapping[Rates, _Factors]
"""For all of each subject's rates, or for those of each name."""

_NONE = 2**30  # past the end of any array


class Owners(NamedTuple):
    """Which subject each pattern belongs to, and the reverse."""

    subjects: Int[Any, " pattern"]
    patterns: Int[Any, "subject most_patterns"]
    slots: Int[Any, "subject most_gaps"] | None
    """In order, counted lane by lane."""


def kept_apart(gaps: Gaps) -> Gaps:
    """The same gaps, with no pattern shared between subjects."""
    subjects = np.cumsum(gaps.first) - 1
    pairs, patterns = np.unique(
        subjects * len(gaps.design) + np.maximum(gaps.patterns, 0), return_inverse=True
    )
    return dataclasses.replace(
        gaps, design=gaps.design[pairs % len(gaps.design)], patterns=patterns
    )


def owners_of(gaps: Gaps, steps: Steps | None) -> Owners:
    subjects = np.cumsum(gaps.first) - 1
    of_patterns, slots = np.zeros(len(gaps.design), np.int32), None
    of_patterns[gaps.patterns] = subjects
    if steps is not None:
        rows = _by_lane(np.asarray(steps.row))
        places = np.flatnonzero(rows >= 0)
        places = places[np.argsort(rows[places])]
        slots = _listed(subjects[rows[places]], places)
    return jax.device_put(
        Owners(of_patterns, _listed(of_patterns, np.arange(len(of_patterns))), slots)
    )


def _listed(owners: Int[np.ndarray, " item"], items: Int[np.ndarray, " item"]) -> np.ndarray:
    """A row of items for each owner. The owners are in order."""
    places = np.arange(len(owners)) - np.searchsorted(owners, owners)
    table = np.full((owners[-1] + 1, places.max() + 1), _NONE, np.int32)
    table[owners, places] = items
    return table


def _by_lane(array: Any) -> Any:
    """From `[shard, step, ..., lane]` to `[slot, ...]`."""
    moved = array.transpose(0, array.ndim - 1, *range(1, array.ndim - 1))
    return moved.reshape(math.prod(moved.shape[:3]), *moved.shape[3:])


@lenient
@jax.jit
def taken(
    owners: Owners,
    design: Float[Array, "pattern term"],
    steps: Steps | None,
    totals: tuple[Array, ...] | None,
    chosen: Int[Array, " batch"],
) -> tuple[Owners, Array, Steps | None, tuple[Array, ...] | None]:
    """The arrays of some subjects, one in each lane, in shapes that depend only on their number."""
    count, width = len(chosen), owners.patterns.shape[1]
    patterns = owners.patterns[chosen]
    local = jnp.arange(count * width, dtype=jnp.int32).reshape(count, width)

    def rows(array: Array, index: Array, fill: Any) -> Array:
        return array.at[index].get(mode="fill", fill_value=fill)

    # A subject that is not there must not pass for the last one.
    known = jnp.where((chosen >= 0) & (chosen < len(owners.patterns)), 0, jnp.nan)
    design = rows(design, patterns.ravel(), 0)
    totals = totals and tuple(
        rows(part, patterns.ravel(), 0) + known.repeat(width)[:, None] for part in totals
    )
    slots = None
    if steps is not None and owners.slots is not None:
        index = owners.slots[chosen].T

        def lanes(array: Array, fill: Any = None) -> Array:
            fill = (array.dtype == bool) if fill is None else fill
            return jnp.moveaxis(rows(_by_lane(array), index, fill), 1, -1)[None]

        idle = {
            name: lanes(own, fill)
            for name, fill in {"row": -1, "mover": -1, "source": -1, "prior": False}.items()
            if (own := getattr(steps, name)) is not None
        }
        laid = jax.tree.map(lanes, steps)._replace(**idle)
        pattern = jnp.maximum(laid.pattern - patterns[:, 0], 0) + local[:, 0]
        steps = laid._replace(pattern=pattern, duration=laid.duration + known)
        slots = jnp.arange(index.size, dtype=jnp.int32).reshape(count, -1)
        slots = jnp.where(index.T == _NONE, _NONE, slots)
    subjects = jnp.arange(count, dtype=jnp.int32).repeat(width)
    return Owners(subjects, local, slots), design, steps, totals


def by_subject(values: Float[Array, "..."], patterns: Int[Any, "..."], owners: Owners) -> Array:
    """Added up over the patterns of each."""
    subjects = owners.subjects[patterns].ravel()
    return jax.ops.segment_sum(values.ravel(), subjects, len(owners.patterns))


def factors_of(
    structure: Structure, totals: Totals | None, multipliers: Multipliers, count: int
) -> tuple[Float[Array, "subject name"], Bool[np.ndarray, "name cell"]]:
    """The multipliers side by side, and the cells that each acts on."""
    visited = totals and totals.visited
    named = multipliers if isinstance(multipliers, Mapping) else {None: multipliers}
    columns, acted_on = [], np.zeros((len(named), rate_cells(structure).entries), bool)
    for cells, (name, values) in zip(acted_on, named.items(), strict=True):
        what = "the multipliers" if name is None else f"the multipliers of {quoted(name)}"
        columns.append(as_numbers(values, what))
        check_shape(columns[-1], (count,), f"{what}, one for each subject,")
        if (known := concrete(columns[-1])) is not None and not np.all(
            (known >= 0) & (known < np.inf)
        ):
            raise CTBNError(f"{what} must be finite, and not negative")
        if name is None:
            cells[:] = True
            continue
        if find_parameter(structure, name) is not None:
            raise CTBNError(f"{what}: name rates, or give each subject a network of its own")
        for own in parse_all(structure, name):
            if not structure.has_table(own.variable) and any(s is not None for s in own.case):
                raise CTBNError(f"{what}: this variable has too many parents; name only the jump")
            cells[cells_of(structure, [own])] = True
    factors = jnp.stack(columns, 1) if columns else jnp.ones((count, 0))
    return factors, acted_on[:, visited.stored] if visited else acted_on
