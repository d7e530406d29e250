"""Measurements whose distribution depends on a variable's true state: normal, or a fixed code."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._jax.arrays import namespace


class Outcome(NamedTuple):
    """Its numbers are the normal states' means, their standard deviations, and the effects."""

    column: str
    variable: int
    normal: tuple[int, ...]
    """The states in which it is normal. In any other, only that state's code can be recorded."""
    codes: tuple[tuple[int, float], ...]
    effects: tuple[tuple[str, int | None], ...]
    """A covariate, and the state whose mean it shifts, or None for all."""
    fixed: bool

    def numbers(self) -> Iterator[tuple[str, int | None, str | None]]:
        """The kind (mean, sd or effect), the state and the covariate of each."""
        yield from ((kind, state, None) for kind in ("mean", "sd") for state in self.normal)
        yield from (("effect", state, covariate) for covariate, state in self.effects)

    def acts_on(self) -> Float[np.ndarray, "effect normal"]:
        states = np.array([-1 if state is None else state for _, state in self.effects], int)
        return ((states[:, None] < 0) | (states[:, None] == self.normal)).astype(float)


class Measurements(NamedTuple):
    """An outcome's columns. All are 0 on a row that is blank or has a code."""

    present: Float[Any, " row"]
    values: Float[Any, " row"]
    covariates: Float[Any, "row effect"]


def outcome_numbers(
    outcomes: tuple[Outcome, ...],
) -> list[tuple[Outcome, str, int | None, str | None]]:
    """The `numbers` of all of them end to end, each after its outcome."""
    return [(own, *number) for own in outcomes for number in own.numbers()]


def outcome_columns(outcomes: tuple[Outcome, ...]) -> list[str]:
    return [name for own in outcomes for name in (own.column, *dict(own.effects))]


def by_outcome(outcomes: tuple[Outcome, ...], numbers: Any) -> Iterator[tuple[Any, Any, Any]]:
    """The means, standard deviations and effects of each, from all of them end to end."""
    start = 0
    for own in outcomes:
        ends = start + np.cumsum([0, len(own.normal), len(own.normal), len(own.effects)])
        yield numbers[ends[0] : ends[1]], numbers[ends[1] : ends[2]], numbers[ends[2] : ends[3]]
        start = ends[3]


def residuals(
    outcome: Outcome, numbers: tuple[Any, Any, Any], seen: Measurements
) -> Float[Any, "row normal"]:
    """In standard deviations."""
    means, sds, effects = numbers
    shifts = ((seen.covariates * effects)[:, :, None] * outcome.acts_on()).sum(1)
    return (seen.values[:, None] - means - shifts) / sds


def log_densities(
    outcomes: tuple[Outcome, ...],
    sizes: tuple[int, ...],
    numbers: Float[Any, " number"],
    measurements: tuple[Measurements, ...],
) -> Mapping[int, Float[Any, "row state"]]:
    """By variable. Given its state, a variable's outcomes are independent."""
    xp, found = namespace(numbers, measurements), {}
    for own, part, seen in zip(outcomes, by_outcome(outcomes, numbers), measurements, strict=True):
        logs = -(residuals(own, part, seen) ** 2) / 2 - xp.log(part[1] * math.sqrt(2 * math.pi))
        places = [
            own.normal.index(s) if s in own.normal else -1 for s in range(sizes[own.variable])
        ]
        logs = xp.where(np.array(places) >= 0, logs[:, places], -np.inf)
        logs = xp.where(seen.present[:, None] > 0, logs, 0)
        found[own.variable] = found.get(own.variable, 0) + logs
    return found
