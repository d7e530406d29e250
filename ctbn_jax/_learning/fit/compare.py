"""Fits of the same data side by side, with likelihood-ratio tests."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from scipy import special

from ..._data.tidy import from_columns, from_rows
from ..._errors import CTBNError, TooLargeError, quoted
from .nesting import nesting
from .result import Fit

if TYPE_CHECKING:
    from pandas import DataFrame

_SHORTFALL = 1e-3
_FIGURES = ("log_likelihood", "aic", "bic", "statistic", "df", "p_value")
_COLUMNS = ("fit", "log_likelihood", "parameters", "aic", "bic", "against", *_FIGURES[3:], "note")


def compare(fits: Mapping[str, Fit] | Iterable[Fit]) -> "DataFrame":
    """Compare fits of the same data, by AIC, BIC and likelihood-ratio tests.

    Each fit is tested against the largest of the others that is nested in it.

    Args:
        fits: Two or more fits. They are named by a mapping's keys, or else numbered from 1.

    Returns:
        A pandas frame with a row for each fit. The columns are `fit`, `log_likelihood`,
        `parameters`, `aic` and `bic`; the fit that it is tested `against`, with the chi-square
        `statistic`, `df` and `p_value`; and a `note` of why there is no test, or what to beware of.

    Raises:
        CTBNError: If the fits are of different data, or of rows with different meanings, or one has
            no maximum log-likelihood.
    """
    if not isinstance(fits, Iterable) or isinstance(fits, str):
        raise CTBNError(f"expected a list of fits, or names with fits, not {quoted(fits)}")
    pairs = fits.items() if isinstance(fits, Mapping) else enumerate(fits, 1)
    named: dict[str, Any] = {str(name): fit for name, fit in pairs}
    if len(named) < 2:
        raise CTBNError("a comparison needs at least two fits")
    for name in named:
        _check(name, named)
    rows = [
        {"fit": name, "log_likelihood": fit.log_likelihood, "aic": fit.aic, "bic": fit.bic}
        | _test(fit, named)
        for name, fit in named.items()
    ]
    frame = from_rows(rows, ("fit", "against", "note"), _FIGURES)
    frame["parameters"] = [_count(fit) for fit in named.values()]
    return from_columns({key: frame[key] for key in _COLUMNS})


def _count(fit: Fit) -> int:
    return int(fit.size["parameters"])


def _check(name: str, fits: dict[str, Fit]) -> None:
    fit, (first, other) = fits[name], next(iter(fits.items()))
    if not isinstance(fit, Fit):
        raise CTBNError(f"expected a Fit, not {quoted(fit)}; `load_fit` reads one from a file")
    if fit.log_likelihood is None or fit._solution.posterior is not None:
        how = (
            "by Monte Carlo EM or variational EM" if fit.log_likelihood is None else "with a prior"
        )
        raise CTBNError(f"{quoted(name)} was fitted {how}, so it has no maximum log-likelihood")
    ours, theirs, both = fit._sample, other._sample, f"{quoted(first)} and {quoted(name)}"
    if ours.digest != theirs.digest:
        sizes = [f"{own.rows:,} rows of {own.subjects:,} subjects" for own in (theirs, ours)]
        how = "other times or states" if sizes[0] == sizes[1] else " against ".join(sizes)
        raise CTBNError(f"{both} were fitted to different data ({how}), and cannot be compared")
    for key in sorted({*ours.meaning, *theirs.meaning}):
        if ours.meaning.get(key) != theirs.meaning.get(key):
            raise CTBNError(
                f"{both} differ in `{key}`, so their likelihoods are of different things and "
                "cannot be compared"
            )


def _test(fit: Fit, fits: dict[str, Fit]) -> dict[str, Any]:
    if not fit.converged:
        return {"note": "it did not converge, so its figures are not those of the maximum"}
    smaller = [name for name, other in fits.items() if _count(other) < _count(fit)]
    smaller.sort(key=lambda name: (-_count(fits[name]), fits[name].aic))
    note = "no test: no smaller fit is nested in it" if smaller else ""
    for name in smaller:
        other = fits[name]
        if not other._sample.covariates.items() <= fit._sample.covariates.items():
            continue
        try:
            kind = nesting(other._entries, fit._entries, fit._sample.uses_initial)
        except TooLargeError:
            note = "no test: the models are too large to tell whether they are nested"
            continue
        if kind and not other.converged:
            note = f"no test: {name} did not converge"
        elif kind:
            return _against(fit, other, name, kind == "boundary")
    return {"note": note}


def _against(fit: Fit, other: Fit, name: str, on_boundary: bool) -> dict[str, Any]:
    assert fit.log_likelihood is not None and other.log_likelihood is not None
    gain, freedom = fit.log_likelihood - other.log_likelihood, _count(fit) - _count(other)
    if gain < -_SHORTFALL:
        return {"note": f"no test: {name} is nested in it and fits better; try other starts"}
    notes = []
    if on_boundary:
        notes.append(f"{name} lies on its boundary, so the p-value is usually too large")
    if fit.undetermined or other.undetermined:
        notes.append("df counts parameters that the data do not determine")
    statistic = 2 * max(gain, 0)
    test = {"statistic": statistic, "df": freedom, "p_value": special.chdtrc(freedom, statistic)}
    return {"against": name, **test, "note": "; ".join(notes)}
