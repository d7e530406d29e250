"""The derivative of a target in every rate, by name and in order of importance."""

import dataclasses
import math
from typing import Literal, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float

from .._errors import CTBNError, NumericalError, index_of
from .._jax.arrays import float_type, is_traced
from .._jax.backend import follows_device
from .._jax.kernels import reverse_only
from .._model.cim import off_diagonal
from .._model.flat import flat_rates
from .._model.network import Network, on_host
from .._model.rate_sets import describe_rates, rate_fields
from .._model.schedule import Schedule, as_schedule
from .._model.structure import RateSet, Structure
from .._model.what_if import what_if
from .target import AnyTarget, Target, as_target

ORDERS = ("elasticity", "derivative")


class RateEffect(NamedTuple):
    """How a target depends on one rate, in one configuration of the variable's parents."""

    name: str
    """As `what_if` and `sweep` take it."""
    variable: str
    given: dict[str, str]
    source: str
    destination: str
    rate: float
    derivative: float | None
    """One-sided at a rate of zero. None where there is none."""
    elasticity: float | None
    """derivative × rate / value: the target's change in percent, for one percent of the rate."""


@final
@dataclasses.dataclass(frozen=True)
class Sensitivity:
    description: str
    value: float
    rates: tuple[RateEffect, ...]
    """The largest effect first. Those with no derivative come last."""


@follows_device
def sensitivity(
    net: Network | Schedule,
    target: AnyTarget,
    *,
    by: Literal["elasticity", "derivative"] = "elasticity",
) -> Sensitivity:
    """Rank every rate by its effect on a target, from one gradient.

    `target` is a `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
    number. The diagonal follows each changed rate. Inside `jit`, use `jax.grad(target)` instead.
    In a schedule, a rate changes in every phase at once, in proportion to its value in each.

    >>> import ctbn_jax as ctbn
    >>> found = sensitivity(ctbn.load("barometer"), ctbn.Target.mean_passage("Barometer=falling"))
    >>> found.rates[0].name, round(found.rates[0].elasticity, 3)
    ('Barometer=steady->falling', -0.865)
    """
    index_of(by, ORDERS, "an order of the rates")
    is_ours = isinstance(target, str | Target)
    schedule, target = as_schedule(net), as_target(target)
    require_known(net, "sensitivity")
    with reverse_only(is_ours):
        value, gradient = jax.value_and_grad(target)(net)
    value, structure = float(value), schedule.networks[0].structure
    if math.isnan(value):
        raise NumericalError(f"{target.description} is not a number")
    jumps = target._discontinuities(net) if math.isfinite(value) else None

    phases = [on_host(own).cims for own in schedule.networks]
    partials = [
        on_host(own).cims
        for own in (gradient.networks if isinstance(gradient, Schedule) else [gradient])
    ]
    typical = max(float(flat_rates(own).max()) for own in schedule.networks) or 1.0

    def is_undefined(derivative: float, chosen: RateSet) -> bool:
        opened = [(rate_fields(structure, chosen), typical)]
        return math.isnan(derivative) or bool(jumps and jumps(what_if(net, rates=opened)))

    effects = []
    for index, name in enumerate(structure.names):
        rates, derivatives = _over_phases(
            *(np.stack([cims[name].rates for cims in part]) for part in (phases, partials))
        )
        for cell in np.argwhere(off_diagonal(np.ones(rates.shape))).tolist():
            rate, derivative = float(rates[tuple(cell)]), float(derivatives[tuple(cell)]) + 0.0
            chosen = RateSet(index, tuple(cell[:-2]), *cell[-2:])
            if math.isinf(value) or (rate == 0 and is_undefined(derivative, chosen)):
                derivative = None
            effects.append(_effect(structure, chosen, rate, derivative, value))
    # Faster rates do not bring a schedule's changes forward, so there the degree is unknown.
    _check(target, effects, None if len(schedule.changes) else target._degree)
    effects.sort(key=lambda e: _importance(e, by), reverse=True)
    return Sensitivity(target.description, value, tuple(effects))


def require_known(net: Network | Schedule, what: str) -> None:
    if is_traced(net):
        raise CTBNError(
            f"{what} needs to see the rates; inside jit or grad, call the target itself"
        )


def gradient_failure(target: Target, what: str) -> NumericalError:
    return NumericalError(
        f"the derivative of {target.description} in {what} could not be computed: it overflows, or "
        "its solve did not converge; try the dense engine, in float64"
    )


def _over_phases(
    rates: Float[np.ndarray, "phase *entry"], derivatives: Float[np.ndarray, "phase *entry"]
) -> tuple[Float[np.ndarray, "*entry"], Float[np.ndarray, "*entry"]]:
    """Each rate where it is first positive, and the derivative if the others keep their ratios.

    A rate that is zero throughout opens in every phase.
    """
    first = np.take_along_axis(rates, np.argmax(rates > 0, 0)[None], 0)[0]
    ratios = np.divide(rates, first, out=np.ones_like(rates), where=first > 0)
    return first, np.sum(np.where(ratios > 0, derivatives, 0) * ratios, 0)


def _effect(
    structure: Structure, chosen: RateSet, rate: float, derivative: float | None, value: float
) -> RateEffect:
    fields = rate_fields(structure, chosen)
    return RateEffect(
        describe_rates(structure, [chosen]),
        fields["variable"],
        fields.get("given", {}),
        fields["from"],
        fields["to"],
        rate,
        derivative,
        None if derivative is None or value == 0 else derivative * rate / value + 0.0,
    )


def _check(target: Target, effects: list[RateEffect], degree: int | None) -> None:
    for effect in effects:
        if effect.derivative is not None and not math.isfinite(effect.derivative):
            raise gradient_failure(target, effect.name)
    # By Euler's theorem the elasticities sum to the degree. Cancellation would break that.
    elasticities = [effect.elasticity for effect in effects if effect.elasticity is not None]
    if degree is not None and elasticities:
        missed = abs(math.fsum(elasticities) - degree)
        if missed > np.finfo(float_type()).eps ** (1 / 3) * (1 + sum(map(abs, elasticities))):
            raise NumericalError(
                f"the model is too stiff for the derivatives of {target.description} in "
                f"{float_type()}: the elasticities miss their known sum by {missed:.2g}"
            )


def _importance(effect: RateEffect, by: str) -> tuple[float, ...]:
    if effect.derivative is None:
        return (-1.0,)
    sizes = abs(effect.elasticity or 0), abs(effect.derivative)
    # Rounding must not decide between effects that are equal.
    return tuple(float(f"{size:.9g}") for size in (sizes if by == "elasticity" else sizes[::-1]))
