"""What `fit` and `load_fit` return."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._data.tidy import from_rows
from ..._display import MOST_ROWS, Printable, Summary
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
from ..._text import counted, number, percent, printable
from ..likelihood.gaps import Gaps
from .coordinates import Entries, Point
from .estimates import (
    coefficient_rows,
    outcome_rows,
    probability_rows,
    rate_rows,
    value_errors,
)
from .record import read_record, write_record
from .rows import (
    CoefficientRow,
    HazardRatioRow,
    InitialRow,
    MisclassificationRow,
    OutcomeRow,
    ParameterRow,
    RateRow,
)
from .sample import Sample
from .solution import Solution
from .summary import FIGURES, figure_cells, row_name, size_text, table_text

if TYPE_CHECKING:
    from pandas import DataFrame

_FLAT_GRADIENT = 0.01
_CERTAIN = 1e-9
_TABLES = ("parameters", "rates", "hazard_ratios", "misclassification", "initial", "outcomes")
_LABELS = ("name", "number", "covariate", "level", "variable", "given", "from", "to")
_STATE_LABELS = ("true", "observed", "state")


class Interval(NamedTuple):
    """A value with its confidence limits, as `Fit.interval` returns it. It unpacks as a tuple."""

    estimate: Float[np.ndarray, "..."]
    """The value at the fitted network."""
    low: Float[np.ndarray, "..."]
    """The lower limit, or NaN where the data do not determine it."""
    high: Float[np.ndarray, "..."]
    """The upper limit, likewise."""

    def __repr__(self) -> str:
        texts = (number(own) if isinstance(own, float) else repr(own) for own in self)
        return "Interval(estimate={}, low={}, high={})".format(*texts)


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Printable):
    """A fitted network, and how well the data determine it, as `fit` and `load_fit` return it.

    Its tables, such as `rates`, are lists of dicts. Every row has an `estimate`, its standard error
    `se`, the limits `low` and `high` at `level`, whether it is `determined`, and a `status`:

    - `"determined"`: the data determine it. In other rows, `se`, `low` and `high` are None.
    - `"fixed"`: it was not fitted.
    - `"unvisited"`: no time is spent in the state, so the starting value is kept.
    - `"boundary"`: the maximum is at zero or infinity.
    - `"flat"`: other values fit as well.
    - `"unassessed"`: an approximate method had too few subjects for a standard error.
    """

    network: Network
    """The network with the estimates as its numbers."""
    log_likelihood: float | None
    """The log-likelihood at the estimates. None after Monte Carlo EM or variational EM."""
    converged: bool
    """Whether the optimizer converged. If not, do not trust the figures."""
    aic: float | None
    """Akaike's criterion, 2 k − 2 `log_likelihood` for k free parameters, or None likewise."""
    bic: float | None
    """The Bayesian criterion, k log n − 2 `log_likelihood` for n gaps between rows, or None."""
    rates: list[RateRow]
    """Each rate, per unit of time, by its `variable`, its parents' states (`given`), `from` and
    `to`. Covariates are at `network.references`, by default 0. The rates that rules give are here
    only if they are few."""
    hazard_ratios: list[HazardRatioRow]
    """The hazard ratio of each `covariate` on each rate, which is named as in `rates`. It is for
    one unit of a number, or for one `level` against the first."""
    misclassification: list[MisclassificationRow]
    """Each fitted probability that a `variable` in the `true` state is `observed` as another."""
    initial: list[InitialRow]
    """Each fitted initial probability, by `variable`, its parents' states (`given`) and `state`."""
    undetermined: dict[str, str]
    """The status of each parameter that the data do not determine, by its label."""
    _entries: Entries
    _solution: Solution
    _sample: Sample
    _gaps: Gaps | None
    """None in a fit that was read from a file."""
    parameters: list[ParameterRow]
    """Each parameter of the rules, by its `name`."""
    baselines: list[CoefficientRow]
    """Each `rate` of the rules once, with its `name`, its `jumps` and their `conditions`."""
    effects: list[CoefficientRow]
    """Each hazard ratio once, likewise: those of parents, and then those of covariates."""
    outcomes: list[OutcomeRow]
    """The numbers of each measurement, by its column's `name`, `variable` and `state`. `number`
    says which: a `"mean"`, an `"sd"`, or the `"effect"` of a `covariate`."""
    level: float
    """The confidence level of the intervals, such as 0.95."""

    @property
    def size(self) -> dict[str, float]:
        """The numbers of `subjects`, `rows`, `gaps` between rows (by weight) and `parameters`."""
        counts = {key: getattr(self._sample, key) for key in ("subjects", "rows", "gaps")}
        return {**counts, "parameters": len(self._solution.values)}

    @property
    def meaning(self) -> dict[str, str]:
        """The keywords of `fit` that said what the rows meant, each with its value as text.

        It has `observed`, and those that were used of `exact_entry`, `weight`, `true_state`,
        `row_kind` and `initial`. A column is there as a digest of its values.
        """
        return dict(self._sample.meaning)

    def at_level(self, level: float) -> "Fit":
        """Change the confidence level of the intervals, without fitting again.

        Args:
            level: The new level, such as 0.9.

        Returns:
            The same fit, with its tables at that level.
        """
        if (level := delta.as_level(level)) == self.level:
            return self
        tables = _tables(self._entries, self._solution, level)
        return dataclasses.replace(self, level=level, **tables)

    def covariance(self) -> "DataFrame":
        """The covariance matrix of the free parameters.

        They are those of `Parameters`: the logs of rates and hazard ratios, the log odds of
        probabilities, and the outcomes' means, effects and logs of standard deviations.

        Returns:
            A pandas frame with their labels on both axes. The row and column of one that the data
            do not determine are NaN.
        """
        import pandas as pd

        labels, axes = list(self._entries.parameters.labels), self._solution.spread.axes
        require_host_memory(24 * len(labels) ** 2, f"the covariance of {len(labels):,} parameters")
        matrix = axes @ axes.T
        matrix = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        undetermined = np.isnan(value_errors(self._solution))
        matrix[undetermined] = matrix[:, undetermined] = np.nan
        return pd.DataFrame(matrix, pd.Index(labels), pd.Index(labels))

    def _record(self, model: dict[str, Any]) -> dict[str, Any]:
        """What `save` adds to the file of the network."""
        return write_record(model, self._entries, self._solution, self._sample)

    def _summary(self) -> Summary:
        tables = self._reported()
        rows = (
            [row_name(kind, own), *figure_cells(own)] for kind in tables for own in tables[kind]
        )
        intervals, basis = f"{percent(self.level)} intervals", self._basis()
        notes = [f"{size_text(self.size)}; {intervals}" + f"; rates{basis}" * bool(basis)]
        if self.undetermined:
            notes.append(
                f"the data do not determine {counted(len(self.undetermined), 'parameters')}"
            )
        if (total := sum(map(len, tables.values()))) > MOST_ROWS:
            notes.append("summary() and to_frame() have every row")
        shown = [*itertools.islice(rows, MOST_ROWS)]
        return Summary(f"Fit: {self._headline()}", ["name", *FIGURES, ""], shown, total, notes)

    def summary(self) -> str:
        """The log-likelihood, the size of the data and all the estimates, as text to print."""
        lines = [self._headline(), size_text(self.size)]
        for name, step in self.network.growing.items():
            lines.append(f"{printable(name)} grows with time, in steps of at most {step:g}")
        titles = {
            "baselines": f"baseline rates{self._basis()}",
            "rates": f"rates{self._basis()}",
            "effects": "hazard ratios",
            "initial": "initial distribution",
        }
        tables = [
            f"{titles.get(kind, kind)}, with {percent(self.level)} intervals\n{table_text(rows)}"
            for kind, rows in self._reported().items()
            if rows
        ]
        return "\n\n".join(["\n".join(lines), *tables])

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is None:
            return f"EM with approximate inference, {state}"
        criteria = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        return f"log-likelihood {self.log_likelihood:.4f}, {criteria}, {state}"

    def _basis(self) -> str:
        """What follows the word "rates": their unit, and the covariates' values."""
        net = self.network
        unit = f" per {printable(net.time_unit)}" if net.time_unit else ""
        if net.change_at or any(own.reference for own in net.structure.covariates):
            return f"{unit}, at {describe_values(net.references)}"
        return unit + ", at covariates 0 and first levels" * bool(net.covariates)

    def _reported(self) -> dict[str, Sequence[Any]]:
        """The tables that between them show each estimate once."""
        ruled = set(self.network.rules)
        return {
            "baselines": self.baselines,
            "rates": [row for row in self.rates if row["variable"] not in ruled],
            "effects": self.effects,
            "misclassification": self.misclassification,
            "initial": self.initial,
            "outcomes": self.outcomes,
        }

    def to_frame(self) -> "DataFrame":
        """The tables as one pandas frame. It warns if the fit did not converge.

        Returns:
            A frame with a row for each estimate, whose `kind` is the name of its table. It leaves
            out `baselines` and `effects`, which only regroup the others.
        """
        if not self.converged:
            warn_caller("the fit did not converge, so these estimates may be far from the best")
        rows = [{"kind": kind} | row for kind in _TABLES for row in getattr(self, kind)]
        frame = from_rows(rows, ("kind", *_LABELS, *_STATE_LABELS), FIGURES)
        return frame.assign(**{key: [row[key] for row in rows] for key in ("determined", "status")})

    def sample(self, key: PRNGKeyArray, draws: int) -> Network:
        """Draw networks that show the uncertainty of the fit.

        They come from the posterior if the fit had a prior, and otherwise from the normal
        approximation to the free parameters, such as the logs of the rates.

        Args:
            key: A JAX random key.
            draws: The number of networks.

        Returns:
            A batch of networks, for `jax.vmap`.
        """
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
            warn_caller("the draws do not show the uncertainty of what the data do not determine")
        axes = solution.spread.axes
        normals = np.asarray(jax.random.normal(key, (axes.shape[1], draws)), float)
        return self._entries.network(solution.values + (axes @ normals).T)

    def interval(
        self,
        function: Callable[[Network], Float[ArrayLike, "..."] | Sequence[Float[ArrayLike, "..."]]],
        scale: Scale | None = None,
        *,
        level: float | None = None,
    ) -> Interval:
        """Put confidence limits on anything that is computed from the network, by the delta method.

        With no `scale`, each entry's limits are its range over 1.96 standard errors each way (at
        the level 0.95), along the direction in which it is least certain. That suits a probability,
        a ratio, a rate or a time, and calls `function` about four more times for each entry.

        Args:
            function: A function from a network to a number or an array. It need not be
                differentiable by JAX.
            scale: `"logit"`, `"log"` or `"linear"`, for limits that are symmetric on that scale. It
                saves those calls, which matters for a large array.
            level: The confidence level. By default, the fit's own.

        Returns:
            The value and its limits, in the shape of the function's result. The limits are NaN
            where it depends on something that the data do not determine.
        """
        level = self.level if level is None else delta.as_level(level)
        values, factor = self._solution.values, self._solution.spread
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

        gradient, curvatures = delta.differences(along(factor.axes), estimate, factor.axes.shape[1])
        drifts = delta.differences(along(factor.flat), estimate, factor.flat.shape[1])[0]
        if (vanished := np.isneginf(values)).any():
            # No step in its log moves a rate of zero. Unequal rates keep changes from cancelling.
            opened = np.linspace(0, -1, len(values)) - math.log(self._sample.mean_gap)
            drifts = [*drifts, delta.change(estimate, at(np.where(vanished, opened, values)))]
        error, drift = (np.hypot.reduce(part, initial=0) for part in (gradient, drifts))
        rounding = max(_CERTAIN, 100 * float(np.finfo(rate_numbers(self.network).dtype).eps))
        size = np.where(np.isinf(estimate), 0, np.abs(estimate))
        known = drift <= _FLAT_GRADIENT * error + rounding * size
        if scale is None:
            gradient = np.where(known, gradient, np.nan)
            limits = delta.limits_without_scale(
                along(factor.axes), estimate, gradient, curvatures, level
            )
        else:
            estimate = np.clip(estimate, lowest, highest)
            certain = (scale == "logit") & (estimate > 1 - rounding)
            limits = delta.limits_on_scale(estimate, np.where(certain, 0, error), scale, level)
        return Interval(estimate[()], *np.where(known, limits, np.nan))


def load_fit(path: PathLike) -> Fit:
    """Read a fit that `save` wrote, with its uncertainty but without its data.

    Args:
        path: The model file that holds the fit.

    Returns:
        The fit, with intervals at the level 0.95.

    Raises:
        CTBNError: If the file holds no fit, or has been edited since it was saved. `load` still
            gives its network.
    """
    root = read_root(path)
    return summarise(*read_record(root, record_in(root)), None)


def summarise(
    entries: Entries, solution: Solution, sample: Sample, gaps: Gaps | None, level: float = 0.95
) -> Fit:
    value, count = solution.log_likelihood, len(solution.values)
    size = max(sample.gaps, 1)
    aic, bic = (None if value is None else cost * count - 2 * value for cost in (2, math.log(size)))
    undetermined = np.flatnonzero(np.isnan(value_errors(solution)))
    labels = entries.parameters.labels
    return Fit(
        entries.network(solution.values),
        value,
        bool(solution.converged),
        aic,
        bic,
        undetermined={labels[index]: str(solution.causes[index]) for index in undetermined},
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
