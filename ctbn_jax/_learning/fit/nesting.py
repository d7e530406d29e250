"""Whether one model is a special case of another, whatever their parameters are called.

It is if the larger one can match the rates, hazard ratios and probabilities of the smaller at a
point drawn at random. So a table may be nested in rules, and a tie in the rates that it joined.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from ..._jax.memory import require_host_memory
from ..._model.condition import Evaluator
from ..._model.covariates import effect_cells
from ..._model.flat import flat_rates, rate_cells
from ..._model.network import Network, on_host, tabled
from ..._model.outcomes import by_outcome
from ..._model.stacked import flatten
from ..._model.structure import Structure
from ..._model.terms import as_tables
from .coordinates import Entries, Point

Nesting = Literal["inside", "boundary"]
Logs = Float[np.ndarray, " number"]

_STEP, _MATCHED, _MOST_STEPS, _LONGEST_STEP, _VANISHED = 1e-5, 1e-7, 60, 3.0, 1e-5


def nesting(small: Entries, large: Entries, uses_initial: bool) -> Nesting | None:
    """It is on the boundary if some rate or probability of `large` has to be zero."""
    structures = [_tabled(own.structure) for own in (small, large)]
    states = [{v.name: sorted(v.states) for v in own.variables} for own in structures]
    if states[0] != states[1] or not {*structures[0].terms} <= {*structures[1].terms}:
        return None
    measured = [{o.column: own.names[o.variable] for o in own.outcomes} for own in structures]
    if measured[0] != measured[1]:
        return None
    rng = np.random.default_rng(0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        of_small, of_large = (_logs(own, structures, uses_initial) for own in (small, large))
        target = of_small(rng.uniform(-1, 1, len(small.start)))
        return _match(of_large, rng.uniform(-1, 1, len(large.start)), target)


def _match(logs: Callable[[Point], Logs], point: Point, target: Logs) -> Nesting | None:
    """By the Gauss-Newton method, which takes one step if no rate is a sum of rules."""
    from scipy.sparse.linalg import lsqr

    found, kept = logs(point), np.isfinite(target)
    if not np.isfinite(found[kept]).all():
        return None
    slopes, closed = _jacobian(logs, point, found), np.isfinite(found) & ~kept
    reach = before = abs(slopes[kept]).sum(0)
    if ((slopes[closed] @ (reach < _VANISHED)) < _VANISHED).any():
        return None  # what the small model lacks cannot vanish without taking more with it
    best = math.inf
    for _ in range(_MOST_STEPS):
        step = lsqr(slopes[kept], (target - found)[kept], atol=1e-12, btol=1e-12)[0]
        for share in (1, _LONGEST_STEP / max(np.abs(step).max(initial=0), _LONGEST_STEP), 0.1):
            found = logs(point + share * step)
            if (miss := np.linalg.norm((target - found)[kept])) < 0.999 * best:
                point, best = point + share * step, miss
                break
        else:
            return None
        if best < _MATCHED:
            has_vanished = ((reach < _VANISHED) & (before >= _VANISHED)).any()
            return "boundary" if closed.any() or has_vanished else "inside"
        slopes = _jacobian(logs, point, found)
        reach = abs(slopes[kept]).sum(0)
    return None


def _jacobian(logs: Callable[[Point], Logs], point: Point, found: Logs) -> sparse.csr_array:
    rows, slopes = [np.zeros(0, int)], [np.zeros(0)]
    for index in range(len(point)):
        change = logs(point + _STEP * (np.arange(len(point)) == index)) - found
        rows.append(np.flatnonzero(np.abs(change) > 0))
        slopes.append(change[rows[-1]] / _STEP)
    columns = np.repeat(np.arange(len(point)), [len(own) for own in rows[1:]])
    places = np.concatenate(rows), columns
    return sparse.csr_array((np.concatenate(slopes), places), (len(found), len(point)))


def _tabled(structure: Structure) -> Structure:
    return as_tables(structure, True)[0] if structure.rules else structure


def _logs(entries: Entries, both: list[Structure], uses_initial: bool) -> Callable[[Point], Logs]:
    """The logs of a model's numbers, in a layout that both models share."""
    structure, terms = _tabled(entries.structure), both[1].terms
    cells, starts = _cells(structure, both, False), _cells(structure, both, True)
    effects, columns, acted_on = effect_cells(structure)
    columns = np.array([terms.index(term) for term in structure.terms], int)[columns]
    ours, theirs = ({c.name: c.reference for c in own.covariates} for own in (structure, both[1]))
    shifts = np.array([theirs[name] - ours.get(name, 0) for name, _ in terms])
    misread = sorted({own.names[index] for own in both for index in own.misclassified})

    def logs(point: Point) -> Logs:
        net = on_host(entries.network(point))
        rates = np.log(np.asarray(flat_rates(tabled(net)))[cells])
        ratios = np.zeros((len(terms), rate_cells(structure).entries))
        if net.log_hazard_ratios is not None:
            np.add.at(ratios, (columns, acted_on), np.asarray(net.log_hazard_ratios)[effects])
        rates += shifts @ ratios[:, cells]  # to the same values of the covariates
        parts = [rates, np.where(np.isfinite(rates), ratios[:, cells], -np.inf).ravel()]
        for name in misread:
            order = np.argsort(net.variables[name].states)
            matrix = np.asarray(net.misclassification.get(name, np.eye(len(order))))
            odds = matrix / np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)[:, None]
            parts.append(np.log(odds[np.ix_(order, order)]).ravel())
        if uses_initial:
            parts.append(np.log(np.asarray(flatten(net.initial_stacks))[starts]))
        return np.concatenate([*parts, *_of_outcomes(net, both)])

    return logs


def _of_outcomes(net: Network, both: list[Structure]) -> Iterator[Logs]:
    """For each outcome and state: the mean, the log of the deviation, and each effect."""
    outcomes = net.structure.outcomes
    names = sorted(
        {name for own in both for outcome in own.outcomes for name, _ in outcome.effects}
    )
    pairs = zip(outcomes, by_outcome(outcomes, net.outcome_values), strict=True)
    for own, (means, sds, effects) in sorted(pairs, key=lambda pair: pair[0].column):
        states = net.structure.variables[own.variable].states
        table = np.full((len(states), 2 + len(names)), -np.inf)
        shifts = [(effects * [n == name for n, _ in own.effects]) @ own.acts_on() for name in names]
        table[list(own.normal)] = np.transpose([means, np.log(sds), *shifts])
        yield table[np.argsort(states)].ravel()


def _cells(structure: Structure, both: list[Structure], initial: bool) -> Int[np.ndarray, " cell"]:
    """Each table's cells, over the parents that it has in either model, all in order of name."""

    def parents(own: Structure, name: str) -> tuple[int, ...]:
        return (own.initial_parents if initial else own.parents)[own.positions[name]]

    found, orders = [], [np.argsort(variable.states) for variable in structure.variables]
    for name, index in sorted(structure.positions.items()):
        names = sorted({own.names[parent] for own in both for parent in parents(own, name)})
        family = [*map(structure.index, names), index]
        sizes = [structure.sizes[member] for member in family]
        require_host_memory(64 * math.prod(sizes) * sizes[-1], f"comparing the tables of {name}")
        at = Evaluator.over(family, sizes)
        place = tuple(orders[v][at.states(v)] for v in (*parents(structure, name), index))
        if initial:
            found.append(structure.initial_layout.numbers(index)[place])
        else:
            cells = rate_cells(structure).numbers(index)
            found.append(cells[place][:, orders[index]].ravel())
    return np.concatenate(found)
