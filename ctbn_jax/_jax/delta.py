"""The delta method: limits on a function of normal parameters, from its slopes. On the host."""

import numbers
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from .._errors import CTBNError, quoted

Scale = Literal["logit", "log", "linear"]
Values = Float[np.ndarray, "..."]
Function = Callable[[Float[np.ndarray, " axis"]], Values]
"""Of independent standard normal parameters."""

_STEP = 0.05  # of a standard error: small, but not lost in float32
_FINE = np.linspace(-1, 1, 33)


class _Link(NamedTuple):
    there: Callable[..., Any]
    back: Callable[..., Any]
    unit: Callable[..., Any]
    """The change in a value for a small unit step on the scale."""


SCALES: dict[Scale, _Link] = {
    "logit": _Link(special.logit, special.expit, lambda value: value * (1 - value)),
    "log": _Link(np.log, np.exp, np.asarray),
    "linear": _Link(np.asarray, np.asarray, np.ones_like),
}


def as_level(level: Any) -> float:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise CTBNError(f"`level` must lie between 0 and 1, such as 0.95, not {quoted(level)}")
    return float(level)


def limits_from_scale(
    centre: Any, error: Any, scale: Scale, level: float = 0.95
) -> tuple[Values, Values]:
    """For a value and a standard error that are both on the scale."""
    back, width = SCALES[scale].back, _reach(level) * error
    with np.errstate(over="ignore"):
        return back(centre - width), back(centre + width)


def limits_on_scale(
    value: Any, error: Any, scale: Scale, level: float = 0.95
) -> tuple[Values, Values]:
    """Symmetric on the scale. A value at its end has no place on it, and is taken as linear."""
    link, value = SCALES[scale], np.asarray(value, float)
    ends, unit = link.back(np.array([-np.inf, np.inf])), link.unit(value)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        scaled = limits_from_scale(link.there(value), error / unit, scale, level)
        plain = np.clip(limits_from_scale(value, error, "linear", level), *ends)
    low, high = np.where(np.isinf(value), value, np.where(unit > 0, scaled, plain))
    return low[()], high[()]


def differences(
    function: Function, value: Values, count: int
) -> tuple[Float[np.ndarray, "axis ..."], Float[np.ndarray, "axis ..."]]:
    """The first and second derivatives along each axis at 0, where the function is `value`."""
    gradient, bends = np.zeros((2, count, *value.shape))
    for axis in range(count):
        ahead, behind = (function(step * (np.arange(count) == axis)) for step in (_STEP, -_STEP))
        ahead, behind = change(value, ahead), change(value, behind)
        with np.errstate(invalid="ignore"):
            gradient[axis], bends[axis] = (
                (ahead - behind) / (2 * _STEP),
                (ahead + behind) / _STEP**2,
            )
    return gradient, bends


def change(before: Values, after: Values) -> Values:
    """The difference, which is 0 for an infinity that stays."""
    with np.errstate(invalid="ignore"):
        return np.where(after == before, 0, after - before)


def limits_without_scale(
    function: Function,
    value: Values,
    gradient: Float[np.ndarray, "axis ..."],
    bends: Float[np.ndarray, "axis ..."],
    level: float = 0.95,
) -> tuple[Values, Values]:
    """Each entry's range along the direction in which it is least certain. NaN slopes give NaN.

    That is exact for any monotone function of a linear form, whichever scale makes it linear.
    """
    reach, low, high = _reach(level), value.copy(), value.copy()
    entries: dict[tuple[float, ...], list[tuple[int, ...]]] = {}
    for entry in np.ndindex(value.shape):
        derivative, bend = gradient[:, *entry], np.abs(bends[:, *entry])
        if not np.isfinite(length := np.hypot.reduce(derivative, initial=0)):
            low[entry] = high[entry] = np.nan
            continue
        directions = [derivative / length] if length else []
        if reach * bend.max(initial=0) / 2 > length:  # near a peak, the slope says little
            directions.append(1.0 * (np.arange(len(bend)) == bend.argmax()))
        for direction in directions:  # entries that share a line share its evaluations
            line = np.round(direction * np.sign(direction[np.abs(direction).argmax()]), 9)
            entries.setdefault(tuple(line), []).append(entry)
    for line, members in entries.items():
        end = reach * np.array(line)
        found = np.stack([function(share * end) if share else value for share in _FINE[::8]])
        rises = [change(found[:-1, *entry], found[1:, *entry]) for entry in members]
        if any(rise.min() < 0 < rise.max() for rise in rises):
            found = np.stack([function(share * end) for share in _FINE])
        for entry in members:
            low[entry] = found[:, *entry].min(initial=low[entry])
            high[entry] = found[:, *entry].max(initial=high[entry])
    return low[()], high[()]


def _reach(level: float) -> float:
    return float(special.ndtri((1 + level) / 2))
