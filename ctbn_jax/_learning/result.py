"""What `fit` returns."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from scipy import special

from .._data.diagnostics import NORMAL_95
from .._errors import CTBNError, CTBNWarning, position
from .._model.network import Network
from .._numerics.memory import require_host_memory
from .coordinates import Entries
from .estimates import Row, probability_rows, rate_rows, value_errors
from .gaps import Gaps
from .solution import Solution

_SCALES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "logit": (special.logit, special.expit),
    "log": (np.log, np.exp),
    "linear": (np.asarray, np.asarray),
}
_STEP = 0.05  # of a standard error: small, but not lost in float32
_FLAT_SLOPE = 0.01
_CERTAIN = 1e-9


class Interval(NamedTuple):
    estimate: Float[np.ndarray, "..."]
    low: Float[np.ndarray, "..."]
    high: Float[np.ndarray, "..."]


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted network, and how well the data determine it.

    The four tables are lists of dicts, ready for `pandas.DataFrame`. Each row has `estimate`, `se`,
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
    """At covariates 0, or at their first levels."""
    hazard_ratios: list[Row]
    misclassification: list[Row]
    initial: list[Row]
    undetermined: dict[str, str]
    """The status of each parameter that the data do not determine."""
    _entries: Entries
    _solution: Solution
    _gaps: Gaps

    def __repr__(self) -> str:
        counts = f"{len(self._solution.values)} parameters, {len(self.undetermined)} undetermined"
        return f"Fit(log_likelihood={self.log_likelihood}, converged={self.converged}, {counts})"

    def sample(self, key: PRNGKeyArray, draws: int) -> Network:
        """A batch of networks, for `jax.vmap`: from the posterior if the fit had a prior, and
        else from the normal approximation to the log rates."""
        solution = self._solution
        if draws < 1:
            raise CTBNError(f"the number of draws must be at least 1, not {draws}")
        require_host_memory(32 * draws * len(self._entries.sources), f"{draws:,} draws")
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
        if solution.posterior is not None:
            shape, rate = solution.posterior
            rates = rng.gamma(shape, 1 / rate, (draws, len(rate)))
            smallest = 2 * np.finfo(self.network.rate_stacks[0].dtype).tiny
            return self._entries.network(np.log(np.maximum(rates, smallest)))
        if self.undetermined:
            message = "the draws do not show the uncertainty of what the data do not determine"
            warnings.warn(message, CTBNWarning, stacklevel=2)
        noise = rng.standard_normal((solution.spread.axes.shape[1], draws))
        return self._entries.network(solution.values + (solution.spread.axes @ noise).T)

    def interval(
        self, function: Callable[[Network], Any], scale: Literal["logit", "log", "linear"] = "logit"
    ) -> Interval:
        """Any array that `function` computes from the network, with 95% limits by the delta method.

        They are symmetric on the given `scale`; the default suits probabilities. The limits are
        NaN where the result depends on something that the data do not determine.
        """
        there, back = _SCALES[list(_SCALES)[position(scale, list(_SCALES), "a scale")]]
        values, spread = self._solution.values, self._solution.spread
        estimate = np.asarray(function(self.network), float)
        lowest, highest = back(np.array([-np.inf, np.inf]))
        if (estimate < lowest - 1e-5).any() or (estimate > highest + 1e-5).any():
            raise CTBNError(f"the function gives values outside the {scale} scale; choose another")
        estimate = np.clip(estimate, lowest, highest)

        def length(directions: Any) -> np.ndarray:
            squares = np.zeros(estimate.shape)
            for index in range(directions.shape[1]):
                step = _STEP * (directions @ (np.arange(directions.shape[1]) == index))
                ahead, behind = (function(self._entries.network(values + s)) for s in (step, -step))
                squares += ((np.asarray(ahead, float) - np.asarray(behind)) / (2 * _STEP)) ** 2
            return np.sqrt(squares)

        unit = {"logit": estimate * (1 - estimate), "log": estimate, "linear": 1.0}[scale]
        error, drift = length(spread.axes), length(spread.flat)
        noise = max(_CERTAIN, 100 * float(np.finfo(self.network.rate_stacks[0].dtype).eps))
        certain = (unit == 0) | ((scale == "logit") & (estimate > 1 - noise))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            width = np.where(certain, 0, NORMAL_95 * error / unit)
            width = np.where(drift > _FLAT_SLOPE * error + noise * np.abs(estimate), np.nan, width)
            return Interval(estimate, back(there(estimate) - width), back(there(estimate) + width))


def summarise(entries: Entries, solution: Solution, gaps: Gaps) -> Fit:
    value, count = solution.log_likelihood, len(solution.values)
    size = max(np.count_nonzero(~gaps.first), 1)
    aic, bic = (None if value is None else cost * count - 2 * value for cost in (2, math.log(size)))
    loose = np.flatnonzero(np.isnan(value_errors(solution)))
    return Fit(
        entries.network(solution.values),
        value,
        bool(solution.converged),
        aic,
        bic,
        *rate_rows(entries, solution),
        *probability_rows(entries, solution),
        {entries.parameters.labels[index]: str(solution.causes[index]) for index in loose},
        entries,
        solution,
        gaps,
    )
