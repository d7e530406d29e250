"""The parameters as the optimisers see them, on the host: with covariates centred and scaled.

Log rates are linear in these coordinates, so nothing depends on the units or origins of the data.
"""

import copy

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from ..._jax.arrays import to_device
from ..._model.covariates import effect_cells
from ..._model.flat import rate_cells
from ..._model.network import Network, annotated
from ..._model.parameters import Parameters, assemble, linear_entries, parts
from ..._model.stacked import flatten
from ..._model.structure import Covariate, Structure
from ..._model.terms import Terms, as_tables, table_terms
from ..likelihood.expectation import Expected
from ..likelihood.gaps import Gaps
from ..likelihood.step import Numbers
from ..likelihood.wide_totals import Visited
from .outcomes import gradient_and_information, standardise

Point = Float[np.ndarray, " parameter"]


class Entries:
    """`Parameters.network` in NumPy, which compiles nothing and keeps float64."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters = jax.device_get(parameters)
        self.structure = structure = parameters.template.structure
        self.start = np.asarray(parameters.start)
        self.sources = np.asarray(parameters.sources)
        self.constants = np.asarray(parameters.constants)
        self.rates, self.effects, errors, initial, self.outcomes = parts(structure)
        self.linear = linear_entries(structure)
        self.chances = slice(errors.start, initial.stop)
        self.error_count = errors.stop - errors.start
        ratios = structure.rules.ratios if structure.rules else ()
        self.first_effect = len(parameters.rate_groups) + len(parameters._rule_groups)
        self.rate_count = self.first_effect - sum(own in ratios for own in parameters._rule_groups)
        self.linear_count = self.first_effect + len(structure.effects)
        """How many parameters are rates, ratios or effects, which come in that order."""
        layouts = (structure.misclassification_layout, structure.initial_layout)
        firsts = [
            np.broadcast_to(stack[..., :1], stack.shape)
            for layout, part in zip(layouts, (errors, initial), strict=True)
            for stack in layout.unflatten(np.arange(part.start, part.stop))
        ]
        self.rows: Int[np.ndarray, " probability"] = flatten(firsts).astype(int) - errors.start
        """For each probability, the first of its row."""

    def with_covariates(self, covariates: tuple[Covariate, ...]) -> "Entries":
        """The same parameters, of covariates with other references or steps."""
        old = self.parameters.template
        new = annotated(old, old.log_hazard_ratios, covariates=covariates)
        return Entries(eqx.tree_at(lambda own: own.template, self.parameters, new))

    def factors(
        self, terms: Terms
    ) -> tuple[Int[np.ndarray, "term factor"], Float[np.ndarray, "term factor"]]:
        """The parameter behind each factor, or -1, and its value at the start. Padding is 1."""
        sources, constants = np.append(self.sources, [-1]), np.append(self.constants, [1])
        return sources[terms.factors], constants[terms.factors]

    def positive(self, terms: Terms) -> Terms:
        """Those that no hold has turned off, and that have no factor of zero at the start."""
        signs = self.parameters.template.rule_signs
        is_on = np.append([] if signs is None else signs, [1])[terms.rules] > 0
        return terms.select(is_on & self.factors(terms)[1].all(1))

    def row_sums(
        self, values: Float[np.ndarray, " probability"]
    ) -> Float[np.ndarray, " probability"]:
        return np.bincount(self.rows, values)[self.rows]

    def probabilities(self, values: Point) -> Float[np.ndarray, " probability"]:
        sources = self.sources[self.chances]
        odds = np.exp(np.minimum(np.append(values, [0])[sources], 300))
        weights = np.where(sources < 0, self.constants[self.chances], odds)
        return weights / self.row_sums(weights)

    def numbers(
        self, values: Float[np.ndarray, "*draw parameter"]
    ) -> Float[np.ndarray, "*draw entry"]:
        """All of the network's, with probabilities as odds."""
        entries = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], -1)[..., self.sources]
        with np.errstate(over="ignore"):
            entries = np.where(self.linear, entries, np.exp(entries))
        return np.where(self.sources < 0, self.constants, entries)

    def network(self, values: Float[np.ndarray, "*draw parameter"]) -> Network:
        net = assemble(self.parameters.template, self.numbers(values))
        return jax.tree.map(lambda leaf: to_device(leaf, "the fitted model"), net)


class Coordinates:
    """A rate is a sum of terms, each with a log that is linear in a point. Without rules, one."""

    def __init__(self, entries: Entries, gaps: Gaps, visited: Visited | None = None) -> None:
        self.entries, self.gaps, self.count = entries, gaps, len(entries.start)
        terms, stored = visited or _tabled(entries, gaps)
        terms = entries.positive(terms)
        self.shape, self.live = (len(gaps.design), len(stored)), terms.entries
        """The cell of each term that is positive."""
        self.free, starts = entries.factors(terms)  # a parameter for each factor, or -1
        self.links = _effect_links(gaps.structure, stored[self.live])
        self.to_values, self.from_values = _standardising(self, gaps)
        self.design = (_log_rate_design(self, gaps.design) @ self.to_values).tocsr()  # pyright: ignore[reportAttributeAccessIssue]
        """The logs of the terms, [pattern × term], less `offset`, are this times a point."""
        held = np.where(self.free < 0, np.log(starts), 0)
        self.offset = np.log(terms.multiples) + held.sum(1)
        self._squares = self.design.power(2)
        self.are_alone = len(np.unique(self.live)) == len(self.live)
        """Whether no two terms add to one cell."""

    @property
    def is_conjugate(self) -> bool:
        """Whether the likelihood of complete paths is a gamma density in each parameter."""
        return self.are_alone and self.entries.rate_count == self.count

    def absorbs(self, column: int) -> bool:
        """Whether free rates can make up for any shift of this column of the design."""
        effects, columns, terms = self.links
        rates = self.free[:, 0]
        for effect in np.unique(effects[columns == column]):
            own = rates[terms[effects == effect]]
            if (own < 0).any() or np.isin(self.free, own).sum() != len(own):
                return False
        return True

    def shifted(self, gaps: Gaps) -> "Coordinates":
        """The same points, for a design shifted in columns that it `absorbs`."""
        other = copy.copy(self)
        other.to_values, other.from_values = _standardising(self, gaps)
        return other

    def _logs(self, point: Point) -> Float[np.ndarray, "pattern live"]:
        return (self.design @ point).reshape(self.shape[0], -1) + self.offset

    def numbers(self, point: Point) -> Numbers:
        rates = np.zeros(self.shape)
        with np.errstate(over="ignore"):
            np.add.at(rates.T, self.live, np.exp(self._logs(point)).T)
        chances = np.split(self.entries.probabilities(point), [self.entries.error_count])
        numbers = Numbers(rates, *chances, outcomes=self._outcomes(point))  # pyright: ignore[reportArgumentType]
        return numbers.with_measurements(self.gaps.structure, self.gaps.measurements)

    def _outcomes(self, point: Point) -> Float[np.ndarray, " number"] | None:
        if not self.gaps.measurements:
            return None
        return self.entries.numbers(self.to_values @ point)[self.entries.outcomes]

    def of_outcomes(self, point: Point, expected: Expected) -> tuple[Point, Point]:
        """The gradient in their parameters, and the diagonal of the complete-data information."""
        if (numbers := self._outcomes(point)) is None:
            return np.zeros(self.count), np.zeros(self.count)
        places = self.entries.sources[self.entries.outcomes]
        gradient, information = gradient_and_information(
            self.gaps, places, numbers, expected.posteriors, self.count
        )
        return self.to_values.T @ gradient, (
            self.to_values.T @ information @ self.to_values
        ).diagonal()

    def reach(self, direction: Point) -> float:
        """The largest change that a step makes in any log rate or log odds."""
        changes = (self.design @ direction, direction[self.entries.linear_count :])
        return max(float(np.abs(change).max(initial=0)) for change in changes)

    def shares(self, point: Point, numbers: Numbers) -> Float[np.ndarray, "#pattern #live"]:
        """Each term's part of its cell's rate."""
        if self.are_alone:
            return np.ones((1, 1))
        rates = numbers.rates[:, self.live]
        return np.exp(self._logs(point)) / np.where(rates > 0, rates, 1)

    def shared_out(
        self, point: Point, numbers: Numbers, expected: Expected
    ) -> tuple[Float[np.ndarray, " live"], Float[np.ndarray, " live"]]:
        """The score and the exposure of each term."""
        shares, tables = (
            self.shares(point, numbers),
            (expected.score, numbers.rates * expected.times),
        )
        score, exposure = (np.ravel(table[:, self.live] * shares) for table in tables)
        return score, exposure

    def per_probability(self, values: Float[np.ndarray, " probability"]) -> Point:
        sources = self.entries.sources[self.entries.chances]
        return np.bincount(sources + 1, values, self.count + 1)[1:]

    def gradient(self, point: Point, numbers: Numbers, expected: Expected) -> tuple[Point, Point]:
        """The gradient, and the scale of each of its entries: about its complete-data variance."""
        score, exposure = self.shared_out(point, numbers, expected)
        chances, uses = np.concatenate([numbers.errors, numbers.initial]), expected.uses
        gradient = self.per_probability(uses - chances * self.entries.row_sums(uses))
        spread = np.abs(uses) + chances * self.entries.row_sums(np.abs(uses))
        scale = self._squares.T @ (np.maximum(score + exposure, 0) + exposure)
        slopes, information = self.of_outcomes(point, expected)
        scale = (scale + self.per_probability(spread)) / 2 + information
        return gradient + self.design.T @ score + slopes, scale

    def information(
        self, means: Float[np.ndarray, " live"]
    ) -> Float[np.ndarray, "parameter parameter"]:
        """That of Poisson counts with these means, one for each pattern and term."""
        return (self.design.T @ sparse.diags_array(means) @ self.design).toarray()

    def is_rate(self) -> Bool[np.ndarray, " parameter"]:
        return np.arange(self.count) < self.entries.rate_count


def _tabled(entries: Entries, gaps: Gaps) -> Visited:
    cells = np.arange(rate_cells(gaps.structure).entries)
    has_rules = entries.structure.rules is not None
    return Visited(
        as_tables(entries.structure, True)[1] if has_rules else table_terms(cells, cells), cells
    )


def _effect_links(
    structure: Structure, cells: Int[np.ndarray, " live"]
) -> Int[np.ndarray, "3 link"]:
    """The effect, its column of the design and the term, for each term that an effect acts on."""
    effects, columns, acted_on = effect_cells(structure)
    shape = (len(acted_on), rate_cells(structure).entries)
    links = sparse.csr_array((np.ones(shape[0]), (np.arange(shape[0]), acted_on)), shape)
    links, terms = links.tocsc()[:, cells].nonzero()
    return np.stack([effects[links], columns[links], terms])


def _log_rate_design(
    own: Coordinates, design: Float[np.ndarray, "pattern term"]
) -> sparse.csr_array:
    (effects, columns, acted_on), (terms, factors) = own.links, np.nonzero(own.free >= 0)
    values = np.hstack([np.ones((len(design), len(terms))), design[:, columns]])
    places = np.concatenate([terms, acted_on])
    columns = np.concatenate([own.free[terms, factors], own.entries.first_effect + effects])
    patterns, links = np.nonzero(values)
    return sparse.csr_array(
        (values[patterns, links], (patterns * len(own.live) + places[links], columns[links])),
        (len(design) * len(own.live), own.count),
    )


def _standardising(own: Coordinates, gaps: Gaps) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The linear maps from a point to the parameters' values, and back."""
    count, structure, first = own.count, own.entries.structure, own.entries.first_effect
    rows = gaps.covariates_in_force
    numeric = np.array([level is None for _, level in structure.terms], bool)
    varies = np.ptp(rows, axis=0) > 0
    centres = rows.mean(0) * numeric
    spreads = np.where(numeric, np.where(varies, rows.std(0), np.abs(centres) + (centres == 0)), 1)
    effects, terms, acted_on = own.links
    scales = np.ones(count)
    scales[first + effects] = spreads[terms]
    links = np.unique(np.stack([own.free[acted_on, 0], first + effects, terms]), axis=1)
    rates, columns, terms = links[:, links[0] >= 0]
    shift = sparse.csr_array((centres[terms], (rates, columns)), (count, count))
    if structure.outcomes:
        shift += sparse.csr_array(
            standardise(gaps, own.entries.sources[own.entries.outcomes], scales)
        )
    same = sparse.eye_array(count)
    to_values = (same - shift) @ sparse.diags_array(1 / scales)
    return sparse.csr_array(to_values), sparse.csr_array(
        sparse.diags_array(scales) @ (same + shift)
    )
