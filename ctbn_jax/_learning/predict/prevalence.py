"""The share of subjects in each state over time, as observed and as the fit expects it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._data.tidy import from_arrays, texts
from ..._errors import CTBNError, quoted
from ..._inference.exact.method import EXACT
from ..._model.network import on_host
from ..._model.variable import Variable, as_list
from ..fit.result import Fit
from ..likelihood.gaps import Gaps
from .predict import predict_gaps

if TYPE_CHECKING:
    from pandas import DataFrame

_POINTS, _FOLLOWED = 41, 0.95


class Prevalence(NamedTuple):
    variable: Variable
    times: Float[np.ndarray, " time"]
    """Since each subject's first row."""
    observed: Float[np.ndarray, "time state"]
    fitted: Float[np.ndarray, "time state"]


def prevalence(fit: Fit, variables: str | Iterable[str] | None = None) -> "DataFrame":
    """The share of subjects in each state, as a pandas frame of what `plot.prevalence` draws.

    The columns are `time` since the first row, `variable`, `state`, `observed` and `fitted`.
    """
    if not isinstance(fit, Fit):
        raise CTBNError(f"expected a Fit, not {quoted(fit)}")
    return from_arrays(
        {"time": times[:, None], "variable": texts([variable.name])}
        | {"state": texts(variable.states), "observed": observed, "fitted": fitted}
        for variable, times, observed, fitted in prevalences(fit, as_list(variables or ()))
    )


def prevalences(fit: Fit, variables: list[str] | None = None) -> list[Prevalence]:
    """The fitted curves start from each subject's first row, and keep that row's covariates."""
    gaps, net = fit._gaps, on_host(fit.network)
    table, structure = gaps.table, gaps.structure
    wanted = list(map(structure.index, variables)) if variables else list(gaps.observed)
    elapsed = table.times - np.repeat(table.times[table.starts[:-1]], np.diff(table.starts))
    spans = elapsed[table.starts[1:] - 1]
    if not spans.any():
        raise CTBNError("prevalence needs a subject with a second row")
    times = np.linspace(0, np.quantile(spans[spans > 0], _FOLLOWED), _POINTS)
    firsts = gaps.take(table.starts[:-1][spans > 0])
    curves = predict_gaps(fit.network, firsts, times, wanted, False, EXACT)
    found = []
    for index in wanted:
        variable = structure.variables[index]
        fitted = curves.forecast[variable.name].mean(0)
        if variable.name in net.misclassification and not gaps.complete:
            fitted = fitted @ net.misclassification[variable.name]
        found.append(Prevalence(variable, times, _observed(gaps, index, elapsed, times), fitted))
    return found


def _observed(
    gaps: Gaps, variable: int, elapsed: Float[np.ndarray, " row"], times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "time state"]:
    """Aalen and Johansen's estimate on a grid, with each recorded state held until the next.

    Unlike a plain share of those still followed, it is not inflated by keeping the dead.
    """
    mask, starts = gaps.masks[variable], gaps.table.starts
    size, rows = mask.shape[1], np.arange(len(mask))
    shown = np.maximum.accumulate(np.where((mask.sum(1) == 1) | gaps.first, rows, 0))
    states = np.where(mask.sum(1) == 1, mask.argmax(1), -1)[shown]
    spans = elapsed[starts[1:] - 1]
    shares, before = np.full((len(times), size), np.nan), None
    for index, time in enumerate(times):
        now = states[starts[:-1] + np.add.reduceat((elapsed <= time) * 1, starts[:-1]) - 1]
        if before is not None:
            # One who leaves the study within the step was at risk for part of it.
            part = np.clip((spans - times[index - 1]) / (time - times[index - 1]), 0, 1)
            weights = np.where(now != before, 1, part)[before >= 0]
            moves = (before * size + now)[before >= 0]
            counts = np.bincount(moves, weights, size**2).reshape(size, size)
            counts += np.diag(counts.sum(1) == 0)
            shares[index] = shares[index - 1] @ (counts / counts.sum(1, keepdims=True))
        elif (now >= 0).any():
            shares[index] = np.bincount(now[now >= 0], minlength=size) / np.sum(now >= 0)
        before = now if (now >= 0).any() else None
    return shares
