"""The parameters as the optimisers see them, on the host: with covariates centred and scaled.

Log rates are linear in these coordinates, so nothing depends on the units or origins of the data.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..._jax.arrays import to_device
from ..._model.covariates import effect_cells
from ..._model.network import Network
from ..._model.parameters import Parameters, assemble, parts
from ..._model.stacked import flatten
from ..likelihood.expectation import Expected
from ..likelihood.gaps import Gaps
from ..likelihood.step import Numbers

Point = Float[np.ndarray, " parameter"]


class Entries:
    """`Parameters.network` in NumPy, which compiles nothing and keeps float64."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters = jax.device_get(parameters)
        self.structure = structure = parameters.template.structure
        self.start = np.asarray(parameters.start)
        self.sources = np.asarray(parameters.sources)
        self.constants = np.asarray(parameters.constants)
        self.rates, self.effects, errors, initial = parts(structure)
        self.chances = slice(errors.start, initial.stop)
        self.error_count = errors.stop - errors.start
        self.rate_count = len(parameters.rate_groups)
        self.linear_count = self.rate_count + len(structure.effects)
        """How many parameters are rates or effects."""
        layouts = (structure.misclassification_layout, structure.initial_layout)
        firsts = [
            np.broadcast_to(stack[..., :1], stack.shape)
            for layout, part in zip(layouts, (errors, initial), strict=True)
            for stack in layout.unflatten(np.arange(part.start, part.stop))
        ]
        self.rows: Int[np.ndarray, " probability"] = flatten(firsts).astype(int) - errors.start
        """For each probability, the first of its row."""

    def row_sums(
        self, values: Float[np.ndarray, " probability"]
    ) -> Float[np.ndarray, " probability"]:
        return np.bincount(self.rows, values)[self.rows]

    def probabilities(self, values: Point) -> Float[np.ndarray, " probability"]:
        sources = self.sources[self.chances]
        odds = np.exp(np.minimum(np.append(values, 0)[sources], 300))
        weights = np.where(sources < 0, self.constants[self.chances], odds)
        return weights / self.row_sums(weights)

    def network(self, values: Float[np.ndarray, "*draw parameter"]) -> Network:
        entries = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], -1)[..., self.sources]
        effects = entries[..., self.effects].copy()
        with np.errstate(over="ignore"):
            entries = np.exp(entries)
        entries[..., self.effects] = effects
        net = assemble(
            self.parameters.template, np.where(self.sources < 0, self.constants, entries)
        )
        return jax.tree.map(lambda leaf: to_device(leaf, "the fitted model"), net)


class Coordinates:
    def __init__(self, entries: Entries, gaps: Gaps) -> None:
        self.entries, self.count = entries, len(entries.start)
        self.shape = (len(gaps.design), entries.rates.stop)
        self.live = np.flatnonzero(entries.constants[entries.rates])
        """The cells whose rates are positive."""
        self.to_values, self.from_values = _standardising(entries, gaps)
        self.design = (_log_rate_design(entries, gaps.design, self.live) @ self.to_values).tocsr()  # pyright: ignore[reportAttributeAccessIssue]
        """Log rates, [pattern × live cell], less `offset`, are this times a point."""
        self.offset = np.where(
            entries.sources[self.live] < 0, np.log(entries.constants[self.live]), 0
        )
        self._squares = self.design.power(2)

    def numbers(self, point: Point) -> Numbers:
        rates = np.zeros(self.shape)
        with np.errstate(over="ignore"):
            rates[:, self.live] = np.exp(
                (self.design @ point).reshape(len(rates), -1) + self.offset
            )
        chances = np.split(self.entries.probabilities(point), [self.entries.error_count])
        return Numbers(rates, *chances)  # pyright: ignore[reportArgumentType]

    def reach(self, direction: Point) -> float:
        """The largest change that a step makes in any log rate or log odds."""
        changes = (self.design @ direction, direction[self.entries.linear_count :])
        return max(float(np.abs(change).max(initial=0)) for change in changes)

    def of_live(self, table: Float[np.ndarray, "pattern cell"]) -> Float[np.ndarray, " live"]:
        return table[:, self.live].ravel()

    def per_probability(self, values: Float[np.ndarray, " probability"]) -> Point:
        sources = self.entries.sources[self.entries.chances]
        return np.bincount(sources + 1, values, self.count + 1)[1:]

    def gradient(self, numbers: Numbers, expected: Expected) -> tuple[Point, Point]:
        """The gradient, and the scale of each of its entries: about its complete-data variance."""
        score, exposure = self.of_live(expected.score), self.of_live(numbers.rates * expected.times)  # pyright: ignore[reportArgumentType]
        chances, uses = np.concatenate([numbers.errors, numbers.initial]), expected.uses
        gradient = self.per_probability(uses - chances * self.entries.row_sums(uses))
        spread = np.abs(uses) + chances * self.entries.row_sums(np.abs(uses))
        scale = self._squares.T @ (np.maximum(score + exposure, 0) + exposure)
        return gradient + self.design.T @ score, (scale + self.per_probability(spread)) / 2

    def is_rate(self) -> Bool[np.ndarray, " parameter"]:
        return np.arange(self.count) < self.entries.rate_count


def _log_rate_design(
    entries: Entries, design: Float[np.ndarray, "pattern term"], live: Int[np.ndarray, " live"]
) -> sparse.csr_array:
    effects, terms, cells = effect_cells(entries.structure)
    acting, free = np.isin(cells, live), np.flatnonzero(entries.sources[live] >= 0)
    places = np.concatenate([free, np.searchsorted(live, cells[acting])])
    columns = np.concatenate([entries.sources[live[free]], entries.rate_count + effects[acting]])
    values = np.hstack([np.ones((len(design), len(free))), design[:, terms[acting]]])
    patterns, links = np.nonzero(values)
    return sparse.csr_array(
        (values[patterns, links], (patterns * len(live) + places[links], columns[links])),
        (len(design) * len(live), len(entries.start)),
    )


def _standardising(entries: Entries, gaps: Gaps) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The linear maps from a point to the parameters' values, and back."""
    count, structure = len(entries.start), entries.structure
    patterns = gaps.patterns[gaps.opening[~gaps.first]]
    rows = gaps.design[patterns] if len(patterns) else gaps.design
    numeric = np.array([level is None for _, level in structure.terms], bool)
    varies = np.ptp(rows, axis=0) > 0
    centres = rows.mean(0) * numeric
    spreads = np.where(numeric, np.where(varies, rows.std(0), np.abs(centres) + (centres == 0)), 1)
    effects, terms, cells = effect_cells(structure)
    scales = np.ones(count)
    scales[entries.rate_count + effects] = spreads[terms]
    links = np.unique(
        np.stack([entries.sources[cells], entries.rate_count + effects, terms]), axis=1
    )
    rates, columns, terms = links[:, links[0] >= 0]
    shift = sparse.csr_array((centres[terms], (rates, columns)), (count, count))
    same = sparse.eye_array(count)
    to_values = (same - shift) @ sparse.diags_array(1 / scales)
    return sparse.csr_array(to_values), sparse.csr_array(
        sparse.diags_array(scales) @ (same + shift)
    )
