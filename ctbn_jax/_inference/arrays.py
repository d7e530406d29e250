"""A query as plain arrays, and statistics from plain arrays: what a method from outside needs."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._data.statistics import Statistics, from_flat
from .._data.timeline import Timeline
from .._errors import CTBNError, error_context
from .._jax.arrays import as_numbers, float_type, from_host, namespace, sum_by
from .._model.cim import check_shape
from .._model.count_cells import CountCells, count_cells
from .._model.flat import flat_initial, initial_cells, rate_cells, stored_rates
from .._model.network import rates_from
from .._model.structure import Structure
from .._model.variable import Variable, names_of
from .query import Query, forced_states, observed_derived, timeline_of, with_tables


@final
class Families(eqx.Module):
    """Variables whose tables have one shape, stacked so that one operation serves them all.

    A *setting* numbers a configuration of a variable's parents. It is the sum of `weights` over
    the parents' states. Variables go by their positions in `QueryArrays.variables`.
    """

    variables: Int[Array, " member"]
    """The variables that own the tables."""
    parents: Int[Array, "member parent"]
    """The parents of each."""
    weights: Int[Array, "member parent state"]
    """What each state of each parent adds to the setting. Spare parents and states add 0."""
    table: Float[Array, "member setting state ..."]
    """Probabilities, or rates, which have two more axes: the state entered, and the phase."""
    parent_sizes: tuple[int, ...] | None = eqx.field(static=True)
    """The parents' numbers of states, if the settings are their joint states in row-major order.
    It is None in a wide network, where a setting stands for some counts of parents."""


@final
class QueryArrays(eqx.Module):
    """A query with its names, rules and ties in time worked out. `as_arrays` makes it."""

    variables: tuple[Variable, ...] = eqx.field(static=True)
    """Those that are asked about or observed, and their ancestors. No others matter."""
    rates: tuple[Families, ...]
    """The rates, in each phase of the schedule. From a state to itself they are 0."""
    initial: tuple[Families, ...]
    """The initial distribution, as a Bayesian network."""
    derived: tuple[Families, ...]
    """For each observed variable that is derived, 1 at the state that its parents give it. These
    variables are numbered on from the end of `variables`."""
    observed: Int[Array, " observed"]
    """The position of each of the timeline's variables."""
    timeline: Timeline
    """The observations, changes of rates and query times, in order."""
    forced: Int[Array, "segment variable"] | None
    """The state that each segment's instant puts each variable in, or -1. None if none does."""
    valid: Bool[Array, ""]
    """False if a traced rate, probability or time is unusable. Concrete ones were checked."""


class _Group(NamedTuple):
    """`Families`, with the place of each number in a flat table where the numbers will be."""

    variables: np.ndarray
    parents: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    parent_sizes: tuple[int, ...] | None

    def filled(self, table: Any) -> Families:
        return Families(*self[:3], table, self.parent_sizes)  # pyright: ignore[reportArgumentType]


def as_arrays(query: Query) -> QueryArrays:
    """Turn a query into arrays, for a method of your own.

    What is not traced comes as NumPy arrays, and nothing is compiled for it.

    Args:
        query: The query that the method was given.

    Returns:
        Its tables and timeline, for the variables that matter.

    Raises:
        TooLargeError: A variable has too many settings of its parents to list.
    """
    query, kept, counted = _prepared(query)
    structure, nets = query.network.structure, query.schedule.networks
    flat = [
        rates_from(n, counted.terms, counted.entries) if counted else stored_rates(n) for n in nets
    ]
    rates, start = namespace(flat).stack(flat, -1), flat_initial(query.network)
    initial = [own.filled(start[own.table]) for own in _initial_groups(structure, kept)]
    places, derived = {variable: place for place, variable in enumerate(kept)}, []
    observed = [structure.positions.get(name) for name in names_of(query.evidence.observed)]
    observed = [places.get(variable, -1) for variable in observed]  # pyright: ignore[reportArgumentType, reportCallIssue]
    for number, (place, condition) in enumerate(observed_derived(query).items()):
        holds = condition.mask(condition.variables)
        observed[place], table = len(kept) + number, np.stack([~holds, holds], -1)
        row = _dense(structure, places, observed[place], [*condition.members], table)
        derived += [own.filled(own.table.astype(float_type())) for own in _stacked([row])]
    timeline, valid = timeline_of(query)
    forced = forced_states(query, timeline)[:, np.array(kept)] if query.schedule.forced else None
    return QueryArrays(
        structure.select(kept),
        tuple(own.filled(rates[own.table]) for own in _rate_groups(structure, kept)),
        tuple(eqx.tree_at(lambda own: own.table, own, _normalised(own.table)) for own in initial),
        tuple(derived),
        np.array(observed, np.int32),  # pyright: ignore[reportArgumentType]
        timeline,
        forced,
        valid,
    )


def as_statistics(
    query: Query,
    time: Mapping[str, ArrayLike] | Sequence[ArrayLike],
    counts: Mapping[str, ArrayLike] | Sequence[ArrayLike],
    converged: Bool[ArrayLike, ""] | None = None,
) -> Statistics:
    """Make the result of a method's `statistics`. A variable that is left out gets NaN.

    Args:
        query: The query that the method was given.
        time: The expected time in each state. Either a mapping from names to arrays of shape
            `[*parents, state]`, or one array `[member, setting, state]` for each of
            `as_arrays(query).rates`.
        counts: The expected number of each jump, likewise, with a last axis for the state entered.
        converged: For a method that iterates, whether it converged.

    Returns:
        The statistics, for the whole network.
    """
    structure = query.network.structure
    if isinstance(time, Mapping) and isinstance(counts, Mapping):
        if structure.rules or set(time) != set(counts):
            raise CTBNError("times and counts by name need the same names, and no wide network")
        cells, counted, labels = rate_cells(structure), None, list(time)
        entries = [cells.numbers(structure.index(name)) for name in labels]
        time, counts = [time[name] for name in labels], [counts[name] for name in labels]
    else:
        query, kept, counted = _prepared(query)
        structure = query.network.structure
        cells = counted or rate_cells(structure)
        entries = [own.table for own in _rate_groups(structure, kept)]
        labels = [f"group {number}" for number in range(len(entries))]
        if isinstance(time, Mapping) or not len(time) == len(counts) == len(entries):
            raise CTBNError(f"times and counts need an array for each of {len(entries)} groups")
    sources = [cells.sources[own[..., 0]] for own in entries]
    flat = (
        _scattered(time, sources, labels, cells.count),  # pyright: ignore[reportArgumentType]
        _scattered(counts, entries, labels, cells.entries),  # pyright: ignore[reportArgumentType]
    )
    found = from_flat(structure, *(counted.totals(structure, *flat) if counted else flat))
    found = eqx.tree_at(lambda own: own.converged, found, converged, is_leaf=lambda x: x is None)
    return jax.tree.map(from_host, found)


def _scattered(
    parts: Sequence[Any], places: Sequence[np.ndarray], labels: list[str], count: int
) -> Any:
    parts = [as_numbers(part, "the statistics") for part in parts]
    for part, own, label in zip(parts, places, labels, strict=True):
        with error_context(label):
            check_shape(part, own.shape, "the statistics")
    xp, flat = namespace(parts), np.concatenate([own.ravel() for own in places])
    sums = sum_by(xp.concatenate([part.ravel() for part in parts]), flat, count)
    return xp.where(np.bincount(flat, minlength=count) > 0, sums, np.nan).astype(float_type())


def _normalised(table: Any) -> Any:
    return table / table.sum(-1, keepdims=True)


def _prepared(query: Query) -> tuple[Query, tuple[int, ...], CountCells | None]:
    structure = query.network.structure
    counted = structure.rules and count_cells(structure, any_links=True)
    if structure.rules and not counted:
        return _prepared(with_tables(query))
    named = names_of((*query.variables, *query.evidence.observed))
    return query, structure.ancestors(structure.members(named), initial=True), counted


@functools.lru_cache(maxsize=8)
def _rate_groups(structure: Structure, kept: tuple[int, ...]) -> list[_Group]:
    places = {variable: place for place, variable in enumerate(kept)}
    if structure.rules and (counted := count_cells(structure, any_links=True)):
        return _stacked([_by_counts(counted, places, variable) for variable in kept])
    cells = rate_cells(structure)
    return _stacked(
        [_dense(structure, places, places[v], structure.parents[v], cells.numbers(v)) for v in kept]
    )


@functools.lru_cache(maxsize=8)
def _initial_groups(structure: Structure, kept: tuple[int, ...]) -> list[_Group]:
    places, cells = {v: place for place, v in enumerate(kept)}, initial_cells(structure)
    parents = structure.initial_parents
    return _stacked(
        [_dense(structure, places, places[v], parents[v], cells.numbers(v)) for v in kept]
    )


def _dense(
    structure: Structure,
    places: dict[int, int],
    place: int,
    parents: Sequence[int],
    table: np.ndarray,
) -> _Group:
    sizes = tuple(structure.sizes[parent] for parent in parents)
    weights = np.zeros((len(sizes), max(sizes, default=0)), np.int32)
    for axis, size in enumerate(sizes):
        weights[axis, :size] = np.arange(size) * math.prod(sizes[axis + 1 :])
    own = table.shape[len(sizes) :] if table.dtype != bool else (2,)
    listed = np.array([places[parent] for parent in parents], np.int32)
    return _Group(np.int32(place), listed, weights, table.reshape(-1, *own), sizes)  # pyright: ignore[reportArgumentType]


def _by_counts(counted: CountCells, places: dict[int, int], variable: int) -> _Group:
    """Padded to powers of two, so that variables with many different degrees make few groups."""
    links, size, place = counted.links, counted.sizes[variable], places[variable]
    own = np.flatnonzero((links.children == variable) & (links.parents != variable))
    settings = counted.lengths[variable] // size
    rows = np.minimum(np.arange(1 << int(settings - 1).bit_length()), settings - 1)
    cells = links.offsets[variable] + rows[:, None] * size + np.arange(size)
    spare = len(own) and (1 << (len(own) - 1).bit_length()) - len(own)
    return _Group(
        np.int32(place),  # pyright: ignore[reportArgumentType]
        np.array([places[parent] for parent in links.parents[own]] + [place] * spare, np.int32),
        np.pad(links.weights[own] // size, ((0, spare), (0, 0))),
        counted.first_entries[cells][..., None] + np.arange(size),
        None if len(own) else (),
    )


def _stacked(rows: Sequence[_Group]) -> list[_Group]:
    groups: dict[Any, list[_Group]] = {}
    for row in rows:
        groups.setdefault((row.parent_sizes, row.weights.shape, row.table.shape), []).append(row)
    return [
        _Group(*(np.stack([row[field] for row in own]) for field in range(4)), key[0])  # pyright: ignore[reportCallIssue, reportArgumentType]
        for key, own in groups.items()
    ]
