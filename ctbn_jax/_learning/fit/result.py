"""What `fit` and `load_fit` return."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._data.tidy import from_rows
from ..._errors import CTBNError, NumericalError, index_of, warn_caller
from ..._io.files import PathLike
from ..._io.fit_key import record_in
from ..._io.model_reader import read_root
from ..._jax import delta
from ..._jax.arrays import as_key
from ..._jax.delta import Scale
from ..._jax.memory import require_host_memory
from ..._model.covariates import describe_values
from ..._model.network import Network, rate_numbers
from ..._text import printable
from ..likelihood.gaps import Gaps
from .coordinates import Entries, Point
from .estimates import (
    Row,
    coefficient_rows,
    outcome_rows,
    probability_rows,
    rate_rows,
    value_errors,
)
from .record import read_record, write_record
from .sample import Sample
from .solution import Solution
from .summary import FIGURES, percent, size_text, table_text

if TYPE_CHECKING:
    from pandas import DataFrame

_FLAT_SLOPE = 0.01
_CERTAIN = 1e-9
_TABLES = ("parameters", "rates", "hazard_ratios", "misclassification", "initial", "outcomes")
_LABELS = ("name", "number", "covariate", "level", "variable", "given", "from", "to")
_STATE_LABELS = ("true", "observed", "state")


class Interval(NamedTuple):
    """What `Fit.interval` returns: a value and its limits, which are NaN where unknown."""

    estimate: Float[np.ndarray, "..."]
    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted network, and how well the data determine it.

    The tables are lists of dicts. Each row has `estimate`, `se`, `low` and `high` (at `level`),
    `determined`, and a `status`: `"determined"`, `"fixed"`, or the cause, `"unvisited"`,
    `"boundary"`, `"flat"` or `"unassessed"`. Only a determined row has `se`, `low` and `high`.
    """

    network: Network
    log_likelihood: float | None
    """None after Monte Carlo EM."""
    converged: bool
    aic: float | None
    bic: float | None
    """With the number of gaps between rows as the size of the sample."""
    rates: list[Row]
    """At `network.references`, by default 0. Those of rules are here only if they are few."""
    hazard_ratios: list[Row]
    misclassification: list[Row]
    initial: list[Row]
    undetermined: dict[str, str]
    """The status of each parameter that the data do not determine."""
    _entries: Entries
    _solution: Solution
    _sample: Sample
    _gaps: Gaps | None
    """None in a fit that was read from a file."""
    parameters: list[Row]
    """Of the rules."""
    baselines: list[Row]
    """Each `rate` of the rules once, with its `name`, its `jumps` and their `conditions`."""
    effects: list[Row]
    """Each hazard ratio once, likewise: those of parents, and then those of covariates."""
    outcomes: list[Row]
    """Each `number` of a measurement: a `"mean"`, an `"sd"`, or a covariate's `"effect"`."""
    level: float
    """That of the intervals."""

    @property
    def size(self) -> dict[str, Any]:
        """The numbers of `subjects`, `rows`, `gaps` between rows (by weight) and `parameters`."""
        counts = {key: getattr(self._sample, key) for key in ("subjects", "rows", "gaps")}
        return counts | {"parameters": len(self._solution.values)}

    @property
    def meaning(self) -> dict[str, str]:
        """What the rows meant: `observed`, and of `exact_entry`, `weight`, `true_state`, `row_kind`
        and `initial`, those that were used. A column is there as a digest of its values."""
        return dict(self._sample.meaning)

    def at_level(self, level: float) -> "Fit":
        """The same fit, with intervals at another level, such as 0.9."""
        if (level := delta.as_level(level)) == self.level:
            return self
        tables = _tables(self._entries, self._solution, level)
        return dataclasses.replace(self, level=level, **tables)

    def covariance(self) -> "DataFrame":
        """Of the free parameters, as a pandas frame with their labels on both axes.

        They are those of `Parameters`: the logs of rates and hazard ratios, and log odds. The row
        and column of one that the data do not determine are NaN.
        """
        import pandas as pd

        labels, axes = list(self._entries.parameters.labels), self._solution.spread.axes
        require_host_memory(24 * len(labels) ** 2, f"the covariance of {len(labels):,} parameters")
        matrix = axes @ axes.T
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        loose = np.isnan(value_errors(self._solution))
        matrix[loose] = matrix[:, loose] = np.nan
        return pd.DataFrame(matrix, pd.Index(labels), pd.Index(labels))

    def _record(self, model: dict[str, Any]) -> dict[str, Any]:
        """What `save` adds to the file of the network."""
        return write_record(model, self._entries, self._solution, self._sample)

    def __repr__(self) -> str:
        counts = f"{len(self._solution.values)} parameters, {len(self.undetermined)} undetermined"
        return f"Fit(log_likelihood={self.log_likelihood}, converged={self.converged}, {counts})"

    def summary(self) -> str:
        """The log-likelihood, the size of the data and the tables, as text to print."""
        net, state = self.network, "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is None:
            parts = [f"Monte Carlo EM, {state}"]
        else:
            criteria = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            parts = [f"log-likelihood {self.log_likelihood:.4f}, {criteria}, {state}"]
        parts[0] += f"\n{size_text(self.size)}"
        unit = f" per {printable(net.time_unit)}" if net.time_unit else ""
        baseline = ", at covariates 0 and first levels" if net.covariates else ""
        if net.change_at or any(own.reference for own in net.structure.covariates):
            baseline = f", at {describe_values(net.references)}"
        for name, step in net.growing.items():
            parts[0] += f"\n{printable(name)} grows with time, in steps of at most {step:g}"
        ruled = set(net.rules)
        tables = {
            f"baseline rates{unit}{baseline}": self.baselines,
            f"rates{unit}{baseline}": [r for r in self.rates if r["variable"] not in ruled],
            "hazard ratios": self.effects,
            "misclassification": self.misclassification,
            "initial distribution": self.initial,
            "outcomes": self.outcomes,
        }
        intervals = f"with {percent(self.level)} intervals"
        parts += [f"{title}, {intervals}\n{table_text(t)}" for title, t in tables.items() if t]
        return "\n\n".join(parts)

    def to_frame(self) -> "DataFrame":
        """The tables as one pandas frame, whose `kind` is the name of each row's table.

        It leaves out `baselines` and `effects`, which only regroup the others.
        """
        if not self.converged:
            warn_caller("the fit did not converge, so these estimates may be far from the best")
        rows = [{"kind": kind} | row for kind in _TABLES for row in getattr(self, kind)]
        frame = from_rows(rows, ("kind", *_LABELS, *_STATE_LABELS), FIGURES)
        return frame.assign(**{key: [row[key] for row in rows] for key in ("determined", "status")})

    def sample(self, key: PRNGKeyArray, draws: int) -> Network:
        """A batch of networks, for `jax.vmap`: from the posterior if the fit had a prior, and
        else from the normal approximation to the log rates."""
        solution = self._solution
        if draws < 1:
            raise CTBNError(f"the number of draws must be at least 1, not {draws}")
        require_host_memory(32 * draws * len(self._entries.sources), f"{draws:,} draws")
        key = as_key(key, "a sample")
        if solution.posterior is not None:
            shape, rate = solution.posterior
            with jax.enable_x64(True):  # in float32, large counts would distort the draws
                rates = np.asarray(jax.random.gamma(key, shape, (draws, len(rate)))) / rate
            smallest = 2 * np.finfo(rate_numbers(self.network).dtype).tiny
            return self._entries.network(np.log(np.maximum(rates, smallest)))
        if self.undetermined:
            message = "the draws do not show the uncertainty of what the data do not determine"
            warn_caller(message)
        noise = np.asarray(jax.random.normal(key, (solution.spread.axes.shape[1], draws)), float)
        return self._entries.network(solution.values + (solution.spread.axes @ noise).T)

    def interval(
        self,
        function: Callable[[Network], Any],
        scale: Scale | None = None,
        *,
        level: float | None = None,
    ) -> Interval:
        """Any array that `function` computes from the network, with limits by the delta method.

        With no `scale`, each entry's limits are its range over 1.96 standard errors each way, along
        the direction in which it is least certain. That suits a probability, ratio, rate or time,
        and calls `function` about four times for each entry. With a `scale`, they are symmetric on
        it. They are NaN where the result depends on something that the data do not determine.

        The `level` is the fit's own unless given; 1.96 is for 0.95.
        """
        level = self.level if level is None else delta.as_level(level)
        values, spread = self._solution.values, self._solution.spread
        if scale is not None:
            scale = list(delta.SCALES)[index_of(scale, list(delta.SCALES), "a scale")]
        estimate = np.array(function(self.network), float)
        lowest, highest = delta.SCALES[scale or "linear"].back(np.array([-np.inf, np.inf]))
        if (estimate < lowest - 1e-5).any() or (estimate > highest + 1e-5).any():
            raise CTBNError(f"the function gives values outside the {scale} scale; choose another")

        def at(point: Point) -> np.ndarray:
            try:
                return np.asarray(function(self._entries.network(point)), float)
            except NumericalError:  # a vague rate's limit may be too fast to compute with
                return np.full(estimate.shape, np.nan)

        def along(directions: Any) -> delta.Function:
            return lambda steps: at(values + directions @ steps)

        gradient, bends = delta.differences(along(spread.axes), estimate, spread.axes.shape[1])
        drifts = delta.differences(along(spread.flat), estimate, spread.flat.shape[1])[0]
        if (vanished := np.isneginf(values)).any():
            # No step in its log moves a rate of zero. Unequal rates keep changes from cancelling.
            opened = np.linspace(0, -1, len(values)) - math.log(self._sample.mean_gap)
            drifts = [*drifts, delta.change(estimate, at(np.where(vanished, opened, values)))]
        error, drift = (np.hypot.reduce(part, initial=0) for part in (gradient, drifts))
        noise = max(_CERTAIN, 100 * float(np.finfo(rate_numbers(self.network).dtype).eps))
        size = np.where(np.isinf(estimate), 0, np.abs(estimate))
        known = drift <= _FLAT_SLOPE * error + noise * size
        if scale is None:
            gradient = np.where(known, gradient, np.nan)
            limits = delta.limits_without_scale(
                along(spread.axes), estimate, gradient, bends, level
            )
        else:
            estimate = np.clip(estimate, lowest, highest)
            certain = (scale == "logit") & (estimate > 1 - noise)
            limits = delta.limits_on_scale(estimate, np.where(certain, 0, error), scale, level)
        return Interval(estimate[()], *np.where(known, limits, np.nan))


def load_fit(path: PathLike) -> Fit:
    """Read a fit that `save` wrote, with its uncertainty but without its data.

    A file that has been edited since is refused. `load` gives the network of either.
    """
    root = read_root(path)
    return summarise(*read_record(root, record_in(root)), None)


def summarise(
    entries: Entries, solution: Solution, sample: Sample, gaps: Gaps | None, level: float = 0.95
) -> Fit:
    value, count = solution.log_likelihood, len(solution.values)
    size = max(sample.gaps, 1)
    aic, bic = (None if value is None else cost * count - 2 * value for cost in (2, math.log(size)))
    loose, labels = np.flatnonzero(np.isnan(value_errors(solution))), entries.parameters.labels
    return Fit(
        entries.network(solution.values),
        value,
        bool(solution.converged),
        aic,
        bic,
        undetermined={labels[index]: str(solution.causes[index]) for index in loose},
        _entries=entries,
        _solution=solution,
        _sample=sample,
        _gaps=gaps,
        level=level,
        **_tables(entries, solution, level),
    )


def _tables(entries: Entries, solution: Solution, level: float) -> dict[str, Any]:
    rates, ratios, parameters = rate_rows(entries, solution, level)
    tables = (parameters, rates, ratios, *probability_rows(entries, solution, level))
    tables += (outcome_rows(entries, solution, level),)
    baselines, effects = coefficient_rows(entries, solution, parameters, level)
    return dict(zip(_TABLES, tables, strict=True), baselines=baselines, effects=effects)
