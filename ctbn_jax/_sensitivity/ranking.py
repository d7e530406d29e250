"""The derivative of a target in every rate, by name and in order of importance."""

import dataclasses
import math
from typing import Literal, NamedTuple, final

import jax
import numpy as np

from .._errors import CTBNError, NumericalError, index_of
from .._jax.arrays import float_type, is_traced
from .._jax.backend import follows_device
from .._model.cim import off_diagonal
from .._model.network import Network, check_network, on_host, with_fields
from .._model.rate_sets import describe_rates, rate_fields
from .._model.structure import RateSet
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
    net: Network, target: AnyTarget, *, by: Literal["elasticity", "derivative"] = "elasticity"
) -> Sensitivity:
    """Rank every rate by its effect on a target, from one gradient.

    `target` is a `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
    number. The diagonal follows each changed rate. Inside `jit`, use `jax.grad(target)` instead.

    >>> import ctbn_jax as ctbn
    >>> found = sensitivity(ctbn.load("barometer"), ctbn.Target.mean_passage("Barometer=falling"))
    >>> found.rates[0].name, round(found.rates[0].elasticity, 3)
    ('Barometer=steady->falling', -0.865)
    """
    index_of(by, ORDERS, "an order of the rates")
    net, target = known_network(net, "sensitivity"), as_target(target)
    value, gradient = jax.value_and_grad(target)(net)
    value, structure, host = float(value), net.structure, on_host(net)
    if math.isnan(value):
        raise NumericalError(f"{target.description} is not a number")
    jumps = target._openings(net) if math.isfinite(value) else None

    def is_undefined(derivative: float, index: int, cell: list[int]) -> bool:
        return math.isnan(derivative) or bool(jumps and jumps(_opened(host, index, cell)))

    layout, slopes, effects = structure.rate_layout, on_host(gradient).rate_stacks, []
    for index in range(len(structure.variables)):
        rates, derivatives = layout.take(host.rate_stacks, index), layout.take(slopes, index)
        for cell in np.argwhere(off_diagonal(np.ones(rates.shape))).tolist():
            rate, derivative = float(rates[tuple(cell)]), float(derivatives[tuple(cell)]) + 0.0
            if math.isinf(value) or (rate == 0 and is_undefined(derivative, index, cell)):
                derivative = None
            chosen = RateSet(index, tuple(cell[:-2]), *cell[-2:])
            effects.append(_effect(net, chosen, rate, derivative, value))
    _check(target, effects)
    effects.sort(key=lambda e: _importance(e, by), reverse=True)
    return Sensitivity(target.description, value, tuple(effects))


def known_network(net: Network, what: str) -> Network:
    check_network(net)
    if is_traced(net):
        raise CTBNError(
            f"{what} needs to see the rates; inside jit or grad, call the target itself"
        )
    return net


def gradient_failure(target: Target, what: str) -> NumericalError:
    return NumericalError(
        f"the derivative of {target.description} in {what} could not be computed: it overflows, or "
        "its solve did not converge; try the dense engine, in float64"
    )


def _opened(host: Network, index: int, cell: list[int]) -> Network:
    stacks = tuple(np.array(stack) for stack in host.rate_stacks)
    typical = max(float(stack.max()) for stack in stacks) or 1.0
    host.structure.rate_layout.take(stacks, index)[tuple(cell)] = typical
    return with_fields(host, rate_stacks=stacks)


def _effect(
    net: Network, chosen: RateSet, rate: float, derivative: float | None, value: float
) -> RateEffect:
    fields = rate_fields(net.structure, chosen)
    return RateEffect(
        describe_rates(net.structure, [chosen]),
        fields["variable"],
        fields.get("given", {}),
        fields["from"],
        fields["to"],
        rate,
        derivative,
        None if derivative is None or value == 0 else derivative * rate / value + 0.0,
    )


def _check(target: Target, effects: list[RateEffect]) -> None:
    for effect in effects:
        if effect.derivative is not None and not math.isfinite(effect.derivative):
            raise gradient_failure(target, effect.name)
    # By Euler's theorem the elasticities sum to the degree. Cancellation would break that.
    elasticities = [effect.elasticity for effect in effects if effect.elasticity is not None]
    if target._degree is not None and elasticities:
        missed = abs(math.fsum(elasticities) - target._degree)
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
