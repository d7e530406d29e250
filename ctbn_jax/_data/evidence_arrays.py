"""Checking observations that come as arrays, and turning their states into rows of weights.

A fault in known numbers is raised. One in traced numbers makes the observation's time NaN, which
every method reports as `INVALID_INPUT`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import CTBNError
from .._jax.arrays import as_numbers, concrete, is_traced, namespace
from .._model.variable import Variable

Column = Float[Array | np.ndarray, "row ..."]


class _States(NamedTuple):
    weights: Float[Any, "row state"]
    """All 1 where the observation is missing."""
    missing: Bool[Any, " row"]
    faulty: Bool[Any, " row"]


def point_columns(variable: Variable, given: object) -> tuple[Column, ...]:
    """The times and the likelihoods."""
    times, values = _parts(given, "times", "states")
    states = _states(variable, values, times.shape, is_mask=False)
    return _spoiled(_times(times, states.missing), states.faulty), states.weights


def interval_columns(variable: Variable, given: object) -> tuple[Column, ...]:
    """The starts, the ends and the masks."""
    starts, ends, values = _parts(given, "starts", "ends", "states")
    if starts.shape != ends.shape:
        raise CTBNError(
            f"the starts have the shape {list(starts.shape)}, and the ends {list(ends.shape)}"
        )
    states = _states(variable, values, starts.shape, is_mask=True)
    starts, ends = _times(starts, states.missing), _times(ends, states.missing)
    faulty = states.faulty | _refuse(ends < starts, "an interval ends before it starts", ends)
    return _spoiled(starts, faulty), _spoiled(ends, faulty), states.weights


def transition_columns(variable: Variable, given: object, derived: bool) -> tuple[Column, ...]:
    """The times, and the masks of the sources and of the targets."""
    times, *sides = _parts(given, "times", "sources", "targets")
    old, new = (_states(variable, side, times.shape, is_mask=True) for side in sides)
    faulty = old.faulty | new.faulty
    faulty = faulty | _refuse(old.missing | new.missing, "a transition cannot be missing")
    times = _times(times, np.zeros(times.size, bool))
    faulty = faulty | _refuse(times == 0, "a transition cannot happen at time 0")
    stays = (old.weights + new.weights > 0).sum(1) == 1
    faulty = faulty | _refuse(stays, "a transition must change the state")
    if derived:
        either = (old.weights * new.weights).sum(1) > 0
        message = "the jump of a derived variable must be no->yes or yes->no"
        faulty = faulty | _refuse(either, message)
    return _spoiled(times, faulty), old.weights, new.weights


def _parts(given: object, *names: str) -> list[Any]:
    if not isinstance(given, tuple | list) or len(given) != len(names):
        raise CTBNError(f"expected a tuple ({', '.join(names)})")
    return [_numbers(part, f"the {name}") for part, name in zip(given, names, strict=True)]


def _numbers(value: Any, what: str) -> Any:
    # NumPy would read the state named "1" as the position 1, and a date as a count of seconds.
    if not is_traced(value) and _has_text_or_dates(value):
        raise CTBNError(f"{what} must be numbers, not text or dates; `Evidence.parse` reads names")
    numbers = as_numbers(value, what)
    return np.where(value.mask, np.nan, numbers) if np.ma.isMaskedArray(value) else numbers


def _has_text_or_dates(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:  # ragged, which `as_numbers` reports
        return False
    if array.dtype == object:
        return any(isinstance(item, str | bytes) for item in array.flat)
    return array.dtype.kind in "USMm"


def _states(variable: Variable, values: Any, shape: Sequence[int], *, is_mask: bool) -> _States:
    xp, size, rows = namespace(values), variable.size, (*shape, variable.size)
    if values.shape in (shape, ()):
        values = xp.broadcast_to(values, shape).reshape(-1)
        missing = xp.isnan(values) | (values == -1)
        weights = (values[:, None] == np.arange(size)[None]) | missing[:, None]
        message = f"a state must be a position from 0 to {size - 1}, or -1 or NaN if it is missing"
        return _States(1.0 * weights, missing, _refuse(~weights.any(1), message, values))
    if values.shape != rows:
        raise CTBNError(
            f"the states must have the shape {list(shape)}, with a position for each time, or "
            f"{list(rows)}, with a row for each; not {list(values.shape)}"
        )
    values = values.reshape(-1, size)
    missing = xp.isnan(values).all(1)
    values = xp.where(missing[:, None], 1, values)
    if is_mask:
        usable, message = (values == 0) | (values == 1), "a set of states must be a row of 0 and 1"
    else:
        usable = xp.isfinite(values) & (values >= 0)
        message = "likelihoods must be finite and not negative, or all NaN if they are missing"
    return _States(values, missing, _refuse(~usable.all(1), message, values))


def _times(times: Any, missing: Bool[Any, " row"]) -> Float[Any, " row"]:
    """A missing observation moves to time 0, so that it does not lengthen the evidence."""
    xp = namespace(times, missing)
    times = xp.where(missing, 0, times.reshape(-1))
    _refuse(~(xp.isfinite(times) & (times >= 0)), "a time must be finite and not negative", times)
    return times


def _refuse(faulty: Bool[Any, " row"], message: str, values: Any = None) -> Bool[Any, " row"]:
    """Raise on the first faulty row, if it is known."""
    if (known := concrete(faulty)) is not None and known.any():
        row, shown = known.argmax(), concrete(values)
        found = "" if shown is None else f" has {shown[row].tolist()}"
        raise CTBNError(f"{message} (entry {row}{found})")
    return faulty


def _spoiled(times: Any, faulty: Bool[Any, " row"]) -> Float[Any, " row"]:
    return times * namespace(faulty).where(faulty, np.nan, 1)
