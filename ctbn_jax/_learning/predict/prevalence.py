"""The share of subjects in each state over time, as observed and as the model expects it.

No state is carried forward from a visit, since that lags: a visit is compared with what the model
expects at that visit's own time.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from ..._data.tidy import from_arrays, texts
from ..._errors import CTBNError, quoted, warn_caller
from ..._jax.arrays import as_numbers, as_times
from ..._jax.backend import follows_device
from ..._jax.delta import as_level
from ..._model.condition import Derived, Not, all_of, among, derived_variable
from ..._model.network import Network, check_network, on_host
from ..._model.outcomes import log_densities
from ..._model.variable import as_list
from ..fit.result import Fit
from ..likelihood.dataset import Dataset, bound_to
from ..likelihood.gaps import Gaps
from .deaths import Death, find_deaths, stopped_at
from .onward import Marginals, Onward
from .shares import Comparison, FollowUp, Shares, Times, compared

if TYPE_CHECKING:
    from pandas import DataFrame

_PATH_POINTS, _PANEL_POINTS, _MOST_VISIT_TIMES, _FOLLOWED = 41, 11, 25, 0.95


class _Probabilities(NamedTuple):
    """Given only each subject's first row."""

    living: dict[int, Float[np.ndarray, "*at state"]]
    """Of being alive and in each state of a variable."""
    dead: Float[np.ndarray, "*at cause"]


@follows_device
def prevalence(
    fit: Fit | Network,
    variables: str | Iterable[str] | None = None,
    *,
    data: Dataset | None = None,
    times: Float[ArrayLike, "*time"] | Sequence[float] | None = None,
    level: float | None = None,
) -> "DataFrame":
    """Check a model against data: the observed and expected share of each state over time.

    Judge `observed` against `expected`. `plot.prevalence` draws the result.

    Args:
        fit: A fit, or a network.
        variables: The variables to report. By default, all that are observed or measured.
        data: The rows to check against. By default they are the fit's own, so a network or a saved
            fit needs this.
        times: The times to report, counted from each subject's first row. By default, those of the
            visits if there are at most 25, and otherwise an even grid.
        level: The probability that the band holds `observed`. By default the fit's own, or 0.95.

    Returns:
        A pandas frame with a row for each `time`, `variable` and `state`, and these other columns.

        - `among`: `"living"`, or `"all"` for death, survival, and a model that has no death.
        - `subjects`: the number behind `observed`, by weight.
        - `observed`: the share at the visits near that time or, for death, up to that time.
        - `expected`: what the model expects of the same visits, given the first rows.
        - `low` and `high`: the band in which `observed` falls, if the model is right.
        - `fitted`: the model's share of true states at that very time, if nobody left the study.
        - `last_seen`: how many have died so, or are still followed and were last seen in the state.
    """
    net, gaps = _inputs(fit, data)
    level = as_level((fit.level if isinstance(fit, Fit) else 0.95) if level is None else level)
    seen = sorted({*gaps.observed, *gaps.measured})
    wanted = list(gaps.structure.indices(as_list(variables or ())) or seen)
    deaths = find_deaths(net, gaps)
    follow = FollowUp(gaps, np.any([np.zeros_like(gaps.first), *(d.rows for d in deaths)], 0))
    kept = ((follow.ends > 0) & (follow.weights > 0))[follow.owners]
    if not kept.any():
        raise CTBNError("prevalence needs a subject with a second row")
    deaths, net = [own._replace(rows=own.rows[kept]) for own in deaths], stopped_at(net, deaths)
    gaps = dataclasses.replace(gaps.take(np.flatnonzero(kept)), structure=net.structure)
    _warn_of_changing_covariates(gaps)
    check = _Prevalence(net, FollowUp(gaps, follow.deaths[kept]), deaths, wanted, times)
    parts = [part for variable in wanted for part in check.parts(variable, level)]
    frame = from_arrays([*parts, *check.terminal_parts(level)])
    frame.attrs.update(level=level, time_unit=net.time_unit)
    return frame


def _inputs(fit: Fit | Network, data: Dataset | None) -> tuple[Network, Gaps]:
    if not isinstance(fit, Fit | Network) or (data is None and isinstance(fit, Network)):
        raise CTBNError(f"expected a Fit, or a Network with `data`, not {quoted(fit)}")
    check_network(net := fit.network if isinstance(fit, Fit) else fit)
    if data is None:
        if not isinstance(fit, Fit) or fit._gaps is None:
            raise CTBNError("a saved fit does not hold its rows; pass a Dataset as `data`")
        return net, fit._gaps
    if not isinstance(data, Dataset):
        raise CTBNError(f"`data` must be a Dataset, not {quoted(data)}")
    bound_to(data, net)
    return net, data.origin.gaps


def _warn_of_changing_covariates(gaps: Gaps) -> None:
    opens = ~gaps.first & ~np.append(gaps.first[1:], True)
    for own in gaps.structure.covariates:
        column = gaps.table.covariates.get(own.name)
        if own.grows or own.changes or column is None:
            continue
        if (column != column[gaps.opening])[opens].any():
            warn_caller(
                f"{quoted(own.name)} changes within subjects. `expected` follows it only to visits "
                "of a panel; for exact times, and in `fitted`, it keeps its first value"
            )


class _Prevalence:
    def __init__(
        self, net: Network, follow: FollowUp, deaths: list[Death], wanted: list[int], times: Any
    ) -> None:
        self.net, self.follow, self.deaths, self.wanted = net, follow, deaths, wanted
        gaps = self.gaps = follow.gaps
        self.held = np.broadcast_to(
            gaps.complete if gaps.held is None else gaps.held, len(gaps.first)
        )
        self.are_paths = bool(self.held[~gaps.first].all())
        self.is_exact = self.held | gaps.entries.any(1)
        self.times = self._usual_times() if times is None else _checked(times)
        onward = Onward(net, gaps, self._asked())
        self.ahead = self._split(onward.at_times(self.times))
        self.at_rows = None if self.are_paths else self._split(onward.at_rows())
        self.dying = self._dying() if deaths else None

    def _usual_times(self) -> Times:
        follow = self.follow
        visits = np.unique(follow.elapsed[follow.seen & (~self.is_exact | self.gaps.first)])
        if 1 < len(visits) <= _MOST_VISIT_TIMES:
            return visits
        count = _PATH_POINTS if self.are_paths else _PANEL_POINTS
        return np.linspace(0, np.quantile(follow.ends, _FOLLOWED), count)

    def _asked(self) -> list[int] | list[Derived]:
        structure, causes = self.gaps.structure, [own.condition for own in self.deaths]
        if not causes:
            return self.wanted
        living = [
            all_of([among(v, structure.variables[v], [state]), *map(Not, causes)])
            for v in self.wanted
            for state in range(structure.sizes[v])
        ]
        return [Derived(derived_variable(str(n)), own) for n, own in enumerate(living + causes)]

    def _split(self, marginals: Marginals) -> _Probabilities:
        table = np.concatenate([own[..., 1:] if self.deaths else own for own in marginals], -1)
        sizes = [self.gaps.structure.sizes[variable] for variable in self.wanted]
        *living, dead = np.split(table, np.cumsum(sizes), -1)
        return _Probabilities(dict(zip(self.wanted, living, strict=True)), dead)

    def _mean(self, probabilities: Float[np.ndarray, "subject time state"]) -> Shares:
        return np.average(probabilities, 0, self.follow.weights)

    def _dying(self) -> tuple[Comparison, Shares]:
        """The share that has died of each cause and then the share alive; and those as fitted."""
        follow, fitted = self.follow, self._mean(self.ahead.dead)
        events = np.transpose([own.rows & follow.deaths for own in self.deaths])
        events = events / np.maximum(events.sum(1, keepdims=True), 1)
        observed, followed, sizes = follow.incidence(events, self.times)
        expected = fitted
        if (
            self.at_rows is not None
            and 2 * self.is_exact[follow.deaths].sum() <= follow.deaths.sum()
        ):
            # A death that is found at the next visit is counted late, so it is expected late too.
            rows = np.flatnonzero(follow.seen)
            before, after = self.at_rows.dead[rows[:-1]], self.at_rows.dead[rows[1:]]
            events = np.zeros_like(events)
            events[rows[1:]] = (after - before) / np.maximum(
                1 - before.sum(1, keepdims=True), 1e-12
            )
            events[self.gaps.first] = 0
            expected = follow.incidence(events.clip(0, 1), self.times)[0]
        observed, expected, fitted = (
            np.column_stack([own, 1 - own.sum(1)]).clip(0, 1)
            for own in (observed, expected, fitted)
        )
        sizes = np.broadcast_to(np.where(sizes > 0, sizes, np.nan)[:, None], expected.shape)
        return Comparison(followed, observed, expected, sizes), fitted

    def _measured(
        self, variable: int
    ) -> tuple[Bool[np.ndarray, " row"], Float[np.ndarray, "row state"]]:
        """The rows that measure it, and their likelihoods up to a factor."""
        gaps, structure = self.gaps, self.gaps.structure
        is_measured, logs = np.zeros_like(gaps.first), np.zeros(gaps.masks[variable].shape)
        # The shares of a misclassified variable are those of its records, and not of true states.
        if variable in gaps.measured and variable not in structure.misclassified:
            given, numbers = gaps.sources >= 0, np.asarray(self.net.outcome_values, float)
            found = log_densities(structure.outcomes, structure.sizes, numbers, gaps.measurements)
            logs[given] = found.get(variable, 0)
            for own, seen in zip(structure.outcomes, gaps.measurements, strict=True):
                is_measured[given] |= (seen.present > 0) & (own.variable == variable)
        logs[gaps.first] = 0  # the probabilities are given that row already
        logs = np.where(gaps.masks[variable], logs, -np.inf)
        return is_measured, np.exp(logs - logs.max(1, keepdims=True))

    def _living(self, variable: int, is_fatal: Bool[np.ndarray, " state"]) -> Comparison:
        follow, gaps, mask = self.follow, self.gaps, self.gaps.masks[variable]
        is_shown, groups = (mask | is_fatal).sum(1) < mask.shape[1], []
        if self.at_rows is None:
            for index, time in enumerate(self.times):
                rows = follow.latest(follow.elapsed <= time)
                chosen = follow.alive[rows] & is_shown[rows] & (follow.ends >= time)
                groups.append((rows[chosen], self.ahead.living[variable][chosen, index]))
        else:
            probabilities, name = self.at_rows.living[variable], gaps.structure.names[variable]
            if name in self.net.misclassification:
                errors = np.asarray(on_host(self.net).misclassification[name])
                is_true = False if gaps.true is None else gaps.true[:, None]
                probabilities = np.where(is_true, probabilities, probabilities @ errors * ~is_fatal)
            probabilities = np.where(gaps.first[:, None], probabilities * mask, probabilities)
            is_measured, mask = self._measured(variable)
            is_shown = is_shown | is_measured
            # The time of an exact row is no visit's: it was chosen by the jump.
            visits = follow.visits(is_shown & (~self.is_exact | gaps.first), self.times)
            groups = [(rows, probabilities[rows]) for rows in visits]
        found = []
        for rows, probabilities in groups:
            # A set of states, or a measurement, is shared among the states as the model would.
            seen = _normalised(mask[rows] * ~is_fatal * np.maximum(probabilities, 1e-30))
            found.append((follow.weights[follow.owners[rows]], seen, _normalised(probabilities)))
        return compared(found)

    def parts(self, variable: int, level: float) -> Iterator[dict[str, Any]]:
        own = self.gaps.structure.variables[variable]
        causes = {
            d.state[1]: n for n, d in enumerate(self.deaths) if d.state and d.state[0] == variable
        }
        is_fatal = np.isin(np.arange(own.size), list(causes))
        living = (
            self._living(variable, is_fatal),
            _normalised(self._mean(self.ahead.living[variable])),
        )
        counts = self.follow.last_seen(self.gaps.masks[variable], is_fatal, self.times)
        for state, name in enumerate(own.states):
            source, column, group = living, state, "living" if self.deaths else "all"
            if self.dying and (is_fatal[state] or (causes and is_fatal.sum() == own.size - 1)):
                source, column, group = self.dying, causes.get(state, -1), "all"
            labels = {"variable": own.name, "state": name, "among": group}
            yield self._part(labels, *source, column, level) | {"last_seen": counts[:, state]}

    def terminal_parts(self, level: float) -> Iterator[dict[str, Any]]:
        """A terminal condition on several variables has a panel of its own."""
        for cause, death in enumerate(self.deaths):
            if self.dying and death.state is None:
                is_fatal = np.array([False, True])
                counts = self.follow.last_seen(
                    death.rows[:, None] == is_fatal, is_fatal, self.times
                )
                for state, (name, column) in enumerate((("no", -1), ("yes", cause))):
                    labels = {"variable": str(death.condition), "state": name, "among": "all"}
                    part = self._part(labels, *self.dying, column, level)
                    yield part | {"last_seen": counts[:, state]}

    def _part(
        self, labels: dict[str, str], found: Comparison, fitted: Shares, column: int, level: float
    ) -> dict[str, Any]:
        low, high = found.band(level)
        shares = {"observed": found.observed, "expected": found.expected, "low": low, "high": high}
        return (
            {"time": self.times}
            | {key: texts([label]) for key, label in labels.items()}
            | {"subjects": found.subjects}
            | {key: own[:, column] for key, own in (shares | {"fitted": fitted}).items()}
        )


def _checked(times: Any) -> Times:
    as_times(times := as_numbers(times, "the times").reshape(-1), "the times")
    if not len(times):
        raise CTBNError("`times` is empty")
    return np.unique(np.asarray(times, float))


def _normalised(probabilities: Float[np.ndarray, "at state"]) -> Float[np.ndarray, "at state"]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return probabilities / probabilities.sum(1, keepdims=True)
