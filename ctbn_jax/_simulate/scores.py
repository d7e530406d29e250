"""The score of a path in the log of each of a network's numbers: its jumps less its exposure."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._data.counting import Counter, added, replay_cells, replay_states
from .._data.replay import Events
from .._jax.arrays import IN_RANGE, divide, lookup, sum_by
from .._jax.tables import members_by_group
from .._model.circuit import column
from .._model.count_cells import count_cells
from .._model.flat import AbstractCells, rate_cells, stored_rates
from .._model.network import Network, rate_numbers
from .._model.options import options_of
from .._model.structure import Structure
from .._model.terms import Terms, as_tables, is_wide


class Scores(NamedTuple):
    jumps: Float[Array, "lane number"]
    """Each shared among the rules that could have made it, in proportion to their rates."""
    exposure: Float[Array, "lane number"]
    """The jumps that were to be expected."""


def score_size(structure: Structure) -> int:
    """About the numbers that a lane holds."""
    size = rate_cells(structure).entries + len(structure.parameters) + len(structure.sizes)
    return (
        size
        if not structure.rules or _cells_of(structure)
        else size + options_of(structure).size // 4
    )


def scorer(net: Network) -> Any:
    """`score(record, paths, start, limits)`: over that span of time, with a path in each lane."""
    if net.structure.rules is None:
        return functools.partial(_of_tables, net)
    return _Linked(net) if _cells_of(net.structure) else functools.partial(_of_wide, net)


def _cells_of(structure: Structure) -> tuple[AbstractCells, Terms] | None:
    """Cells in which the rules' rates are constant, and the terms of those rates."""
    if is_wide(structure):
        cells = count_cells(structure)
        return cells and (cells, cells.terms)
    tabled, terms = as_tables(structure, True)
    return rate_cells(tabled), terms


def _of_tables(net: Network, record: Events, paths: Array, start: Array, limits: Array) -> Scores:
    cells = rate_cells(net.structure)
    blank = Counter.empty(cells, start.dtype, (len(paths),))
    time, counts = replay_cells(record, cells, paths, start, limits, blank)
    return Scores(counts, time[:, cells.sources] * stored_rates(net))


class _Sums(NamedTuple):
    """A counter for `replay_cells` that adds each stay and jump straight to its numbers."""

    exposure: Float[Array, "lane number"]
    jumps: Float[Array, "lane number"]
    by_cell: tuple[Int[Array, "cell link"], Float[Array, "cell link"]]
    by_entry: tuple[Int[Array, "entry link"], Float[Array, "entry link"]]

    def stay(self, cells: Array, durations: Array, row: Any) -> "_Sums":
        return self._replace(exposure=_add(self.exposure, self.by_cell, cells, durations, row))

    def jump(self, entries: Array, made: Array, row: Any) -> "_Sums":
        entries = jnp.minimum(entries, len(self.by_entry[0]) - 1)
        return self._replace(jumps=_add(self.jumps, self.by_entry, entries, made, row))


def _add(sums: Array, links: tuple[Array, Array], places: Array, amounts: Array, row: Any) -> Array:
    numbers, weights = (lookup(table, places) for table in links)
    return added(sums, numbers, weights * amounts[..., None], row[..., None])


class _Linked:
    """For rules whose cells are too many to count for each path."""

    def __init__(self, net: Network) -> None:
        numbers, (self.cells, terms) = rate_numbers(net), _cells_of(net.structure)  # pyright: ignore[reportGeneralTypeIssues]
        each = terms._replace(entries=np.arange(len(terms.entries)))
        rates = each.added_up(numbers, net.rule_signs, len(terms.entries))
        shares = divide(rates, sum_by(rates, terms.entries, self.cells.entries)[terms.entries])
        pairs = zip(_links(net.structure), (rates, shares), strict=True)
        self.links: Any = [
            (places, jnp.append(weights, 0)[own]) for (places, own), weights in pairs
        ]
        self.count = len(numbers)

    def __call__(self, record: Events, paths: Array, start: Array, limits: Array) -> Scores:
        blank = jnp.zeros((len(paths), self.count), start.dtype)
        sums = _Sums(blank, blank, *self.links)
        sums = replay_cells(record, self.cells, paths, start, limits, sums)
        return Scores(sums.jumps, sums.exposure)


@functools.lru_cache(maxsize=4)
def _links(structure: Structure) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each cell, and for each entry: the numbers in its terms, and those terms or -1."""
    cells, terms = _cells_of(structure)  # pyright: ignore[reportGeneralTypeIssues]
    owners = (cells.sources[terms.entries], cells.count), (terms.entries, cells.entries)
    return [_by_owner(terms, *own) for own in owners]


def _by_owner(terms: Terms, owners: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    term, factor = np.nonzero(terms.factors >= 0)
    links = members_by_group(owners[term], count)
    numbers = np.append(terms.factors[term, factor], [0])
    return numbers[links].astype(np.int32), np.append(term, [-1])[links].astype(np.int32)


def _of_wide(net: Network, record: Events, paths: Array, start: Array, limits: Array) -> Scores:
    options, lane = options_of(net.structure), np.arange(len(paths))
    circuit, numbers = options.circuit, options.numbers_of(net)
    rules, first = len(circuit.movers), rate_cells(net.structure).entries

    def add(sums: Any, states: Array, spent: Array, mover: Array, target: Array) -> Any:
        (exposure, of_ratios, of_tables, jumps), (rates, reading) = (
            sums,
            options.rates(numbers, states),
        )
        exposure = exposure + rates[:rules] * spent
        of_ratios = of_ratios + lookup(rates, circuit.ratio_rules) * spent * reading.ratios
        if len(rates) > rules:
            entries = options.entries(states)
            of_tables = of_tables.at[entries, lane].add(rates[rules:] * spent, **IN_RANGE)
            made = (column(options.movers[rules:], rates) == mover) & (
                column(options.targets[rules:], rates) == target
            )
            jumps = jumps.at[entries, lane].add(made.astype(jumps.dtype), **IN_RANGE)
        if rules:
            own = options.rules_for(mover, target)
            shares = jnp.where(own < 0, 0, lookup(rates, (jnp.maximum(own, 0), lane)))
            shares, own = divide(shares, shares.sum(0)), jnp.maximum(own, 0)
            jumps = jumps.at[first + lookup(circuit.parameters, own), lane].add(shares, **IN_RANGE)
            if len(circuit.ratio_rules):
                ratios = jnp.moveaxis(lookup(options.ratios, own), -1, 0)
                holds = (ratios >= 0) & lookup(reading.ratios, (jnp.maximum(ratios, 0), lane))
                places = first + lookup(circuit.ratio_parameters, jnp.maximum(ratios, 0))
                jumps = jumps.at[places, lane].add(shares * holds, **IN_RANGE)
        return exposure, of_ratios, of_tables, jumps

    count = first + len(net.structure.parameters)
    sizes = rules, len(circuit.ratio_rules), count, count
    blank = tuple(jnp.zeros((size, len(lane)), start.dtype) for size in sizes)
    sums = replay_states(record, paths, start, limits, add, blank, options.state_type)
    exposure = sums[2].at[first + circuit.parameters].add(sums[0])
    return Scores(sums[3].T, exposure.at[first + circuit.ratio_parameters].add(sums[1]).T)
