"""What `fit` returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from ..._data.tidy import from_rows, setting
from ..._errors import CTBNError, NumericalError, index_of, warn_caller
from ..._jax import delta
from ..._jax.arrays import as_key
from ..._jax.delta import Scale
from ..._jax.memory import require_host_memory
from ..._model.covariates import describe_values
from ..._model.network import Network, rate_numbers
from ..._text import format_table, printable
from ..likelihood.gaps import Gaps
from .coordinates import Entries, Point
from .estimates import Row, probability_rows, rate_rows, value_errors
from .solution import Solution, mean_gap

if TYPE_CHECKING:
    from pandas import DataFrame

_FLAT_SLOPE = 0.01
_CERTAIN = 1e-9
_FIGURES = ("estimate", "se", "low", "high")
_TABLES = ("parameters", "rates", "hazard_ratios", "misclassification", "initial")
_LABELS = ("name", "covariate", "level", "variable", "given", "from", "to")
_STATE_LABELS = ("true", "observed", "state")


class Interval(NamedTuple):
    """What `Fit.interval` returns: a value and its 95% limits, which are NaN where unknown."""

    estimate: Float[np.ndarray, "..."]
    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted network, and how well the data determine it.

    The five tables are lists of dicts, which `to_frame` joins up. Each row has `estimate`, `se`,
    `low` and `high` (95%), `determined`, and a `status`: `"determined"`, `"fixed"`, or the cause,
    `"unvisited"`, `"boundary"`, `"flat"` or `"unassessed"`. Only a determined row has `se`, `low`
    and `high`.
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
    _gaps: Gaps
    parameters: list[Row] = dataclasses.field(default_factory=list)
    """Of the rules."""

    def __repr__(self) -> str:
        counts = f"{len(self._solution.values)} parameters, {len(self.undetermined)} undetermined"
        return f"Fit(log_likelihood={self.log_likelihood}, converged={self.converged}, {counts})"

    def summary(self) -> str:
        """The log-likelihood and the tables, as text to print."""
        net, state = self.network, "converged" if self.converged else "NOT CONVERGED"
        if self.log_likelihood is None:
            parts = [f"Monte Carlo EM, {state}"]
        else:
            criteria = f"AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            parts = [f"log-likelihood {self.log_likelihood:.4f}, {criteria}, {state}"]
        unit = f" per {printable(net.time_unit)}" if net.time_unit else ""
        baseline = ", at covariates 0 and first levels" if net.covariates else ""
        if net.change_at or any(own.reference for own in net.structure.covariates):
            baseline = f", at {describe_values(net.references)}"
        for name, step in net.growing.items():
            parts[0] += f"\n{printable(name)} grows with time, in steps of at most {step:g}"
        ruled = set(net.rules)
        tables = {
            f"parameters{baseline}": self.parameters,
            f"rates{unit}{baseline}": [r for r in self.rates if r["variable"] not in ruled],
            "hazard ratios": self.hazard_ratios,
            "misclassification": self.misclassification,
            "initial distribution": self.initial,
        }
        parts += [f"{title}, with 95% intervals\n{_as_text(t)}" for title, t in tables.items() if t]
        return "\n\n".join(parts)

    def to_frame(self) -> "DataFrame":
        """The five tables as one pandas frame, whose `kind` is the name of each row's table."""
        if not self.converged:
            warn_caller("the fit did not converge, so these estimates may be far from the best")
        rows = [{"kind": kind} | row for kind in _TABLES for row in getattr(self, kind)]
        frame = from_rows(rows, ("kind", *_LABELS, *_STATE_LABELS), _FIGURES)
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

    def interval(self, function: Callable[[Network], Any], scale: Scale | None = None) -> Interval:
        """Any array that `function` computes from the network, with 95% limits by the delta method.

        With no `scale`, each entry's limits are its range over 1.96 standard errors each way, along
        the direction in which it is least certain. That suits a probability, ratio, rate or time,
        and calls `function` about four times for each entry. With a `scale`, they are symmetric on
        it. They are NaN where the result depends on something that the data do not determine.
        """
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
            opened = np.linspace(0, -1, len(values)) - math.log(mean_gap(self._gaps))
            drifts = [*drifts, delta.change(estimate, at(np.where(vanished, opened, values)))]
        error, drift = (np.hypot.reduce(part, initial=0) for part in (gradient, drifts))
        noise = max(_CERTAIN, 100 * float(np.finfo(rate_numbers(self.network).dtype).eps))
        size = np.where(np.isinf(estimate), 0, np.abs(estimate))
        known = drift <= _FLAT_SLOPE * error + noise * size
        if scale is None:
            gradient = np.where(known, gradient, np.nan)
            limits = delta.limits_without_scale(along(spread.axes), estimate, gradient, bends)
        else:
            estimate = np.clip(estimate, lowest, highest)
            certain = (scale == "logit") & (estimate > 1 - noise)
            limits = delta.limits_on_scale(estimate, np.where(certain, 0, error), scale)
        return Interval(estimate[()], *np.where(known, limits, np.nan))


def summarise(entries: Entries, solution: Solution, gaps: Gaps) -> Fit:
    value, count = solution.log_likelihood, len(solution.values)
    size = max(gaps.count, 1)
    aic, bic = (None if value is None else cost * count - 2 * value for cost in (2, math.log(size)))
    loose = np.flatnonzero(np.isnan(value_errors(solution)))
    rates, ratios, parameters = rate_rows(entries, solution)
    return Fit(
        entries.network(solution.values),
        value,
        bool(solution.converged),
        aic,
        bic,
        rates,
        ratios,
        *probability_rows(entries, solution),
        {entries.parameters.labels[index]: str(solution.causes[index]) for index in loose},
        entries,
        solution,
        gaps,
        parameters,
    )


def _as_text(rows: list[Row]) -> str:
    labels = [key for key in rows[0] if key not in (*_FIGURES, "determined", "status")]
    labels = [key for key in labels if any(row[key] for row in rows)]

    def cells(row: Row) -> list[Any]:
        texts = [setting(row[key]) if key == "given" else row[key] or "" for key in labels]
        figures = [row[key] and float(f"{row[key]:.4g}") for key in _FIGURES]
        notes = {"determined": "", "fixed": "fixed"}
        return [*texts, *figures, notes.get(row["status"], f"undetermined: {row['status']}")]

    return format_table([*labels, *_FIGURES, ""], [cells(row) for row in rows])
