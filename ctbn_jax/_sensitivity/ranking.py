"""The derivative of a target in every rate, by name and in order of importance."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._data.tidy import from_rows
from .._errors import CTBNError, NumericalError, index_of
from .._jax.arrays import as_key, as_whole, float_type, is_traced
from .._jax.backend import follows_device
from .._jax.devices import Devices
from .._jax.kernels import reverse_only
from .._model.cim import off_diagonal
from .._model.flat import rate_cells, stored_rates
from .._model.network import Network, rate_numbers, tabled
from .._model.rate_sets import describe_rates, rate_fields
from .._model.schedule import Schedule, as_schedule, with_networks
from .._model.solving import beside_tables
from .._model.structure import RateSet, Structure
from .._model.terms import has_listed_rates
from .._model.what_if import what_if
from .._simulate.summaries import Run, probability_gradient
from .target import AnyTarget, Target, as_target

if TYPE_CHECKING:
    from pandas import DataFrame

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


class ParameterEffect(NamedTuple):
    """How a target depends on one parameter of the rules. The rest is as for `RateEffect`."""

    name: str
    value: float
    derivative: float | None
    elasticity: float | None


@final
@dataclasses.dataclass(frozen=True)
class Sensitivity:
    description: str
    value: float
    rates: tuple[RateEffect, ...]
    """The largest effect first. Those with no derivative come last."""
    parameters: tuple[ParameterEffect, ...] = ()
    """In the same order."""
    stderr: "Sensitivity | None" = None
    """If it was simulated: the same, with the standard error in place of each estimate."""

    def to_frame(self) -> "DataFrame":
        """A pandas frame of the parameters and then the rates, as its `kind` column says.

        The others are the effects' fields, with `from` and `to` for a jump's ends. If it was
        simulated, there are also the derivative's `stderr`, and `elasticity_stderr`.
        """
        kinds = ("parameters", "rates")
        rows = [{"kind": k} | effect._asdict() for k in kinds for effect in getattr(self, k)]
        labels = ("kind", "name", "variable", "given", "source", "destination")
        frame = from_rows(rows, labels, ("rate", "value", "derivative", "elasticity"))
        if self.stderr is not None:
            errors = self.stderr.to_frame()
            frame["stderr"], frame["elasticity_stderr"] = errors["derivative"], errors["elasticity"]
        return frame.rename(columns={"source": "from", "destination": "to"})


@follows_device
def sensitivity(
    net: Network | Schedule,
    target: AnyTarget,
    *,
    by: Literal["elasticity", "derivative"] = "elasticity",
    samples: int | None = None,
    key: PRNGKeyArray | None = None,
    devices: Devices | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Sensitivity:
    """Rank every rate and parameter by its effect on a target, from one gradient.

    `target` is a `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
    number. The diagonal follows each changed rate. Inside `jit`, use `jax.grad(target)` instead.
    In a schedule, a rate changes in every phase at once, in proportion to its value in each.

    With `samples` and a `key`, a probability and its derivatives are estimated from that many
    simulated paths, for a network of any size; `devices` and `progress` are as for
    `simulate_statistics`. The rates of a variable with rules are then left out, as they are where
    all the rules stand for over 65,536 entries.

    >>> import ctbn_jax as ctbn
    >>> found = sensitivity(ctbn.load("barometer"), ctbn.Target.mean_passage("Barometer=falling"))
    >>> found.rates[0].name, round(found.rates[0].elasticity, 3)
    ('Barometer=steady->falling', -0.865)
    """
    index_of(by, ORDERS, "an order of the rates")
    is_ours = isinstance(target, str | Target)
    schedule, target = as_schedule(net), as_target(target)
    require_known(net, "sensitivity")
    if samples is not None:
        run = Run(
            as_key(key, "simulation"),
            as_whole(samples, "`samples`", 2, 2**32),
            None,
            0,
            devices,
            progress,
        )
        return _ranked(*_simulated(net, target, run), by)
    if key is not None:
        raise CTBNError("a key is for simulation, which needs `samples` too")
    networks = [*map(_beside_tables, schedule.networks)]
    model = with_networks(schedule, networks) if isinstance(net, Schedule) else networks[0]
    with reverse_only(is_ours):
        value, gradient = jax.value_and_grad(target)(model)
    value, structure = float(value), networks[0].structure
    if math.isnan(value):
        raise NumericalError(f"{target.description} is not a number")
    gradients = gradient.networks if isinstance(gradient, Schedule) else [gradient]
    numbers = np.stack([*map(rate_numbers, networks)])
    if structure.rules and structure.rules.beside_tables:
        tables = [stored_rates(tabled(own, stops=False)) for own in schedule.networks]
        numbers[:, : len(tables[0])] = tables
    numbers, derivatives = _over_phases(numbers, np.stack([*map(rate_numbers, gradients)]))
    if math.isinf(value):
        derivatives[:] = np.nan
    elif len(schedule.changes):
        _mark_jumps(net, target, structure, numbers, derivatives)
    found = _effects(structure, target.description, value, numbers, derivatives)
    for effect in (*found.rates, *found.parameters):
        if math.isfinite(value) and not _is_explained(effect):
            raise gradient_failure(target, effect.name)
    # Faster rates do not bring a schedule's changes forward, so there the degree is unknown.
    if all(map(structure.has_table, range(len(structure.names)))) and not len(schedule.changes):
        _check(target, found.rates)
    return _ranked(found, None, by)


def _beside_tables(net: Network) -> Network:
    """With a table of zeros beside each variable's rules, if those tables are small."""
    return beside_tables(net) if has_listed_rates(net.structure) else net


def _simulated(
    net: Network | Schedule, target: Target, run: Run
) -> tuple[Sensitivity, Sensitivity]:
    """The estimates, and their standard errors."""
    if target._event is None or not isinstance(net, Network):
        raise CTBNError(
            "simulation gives the sensitivity of a probability at a time, with no observations or "
            "schedule; in Python, likelihood_ratio_gradient takes any function of a path"
        )
    structure, found = net.structure, probability_gradient(net, *target._event, run)
    numbers, value = rate_numbers(net), found.value
    estimates = _effects(structure, target.description, value, numbers, found.gradient)
    errors = _effects(structure, target.description, value, numbers, found.stderr)
    return estimates, dataclasses.replace(errors, value=found.value_stderr)


def _effects(
    structure: Structure, description: str, value: float, numbers: Any, derivatives: Any
) -> Sensitivity:
    """From the `rate_numbers`, and the derivatives in them."""
    cells, rates = rate_cells(structure), []

    def figures(place: int) -> tuple[float, float | None, float | None]:
        number, derivative = float(numbers[place]), float(derivatives[place]) + 0.0
        if math.isnan(derivative):
            return number, None, None
        return number, derivative, None if value == 0 else derivative * number / value + 0.0

    for place, chosen in _listed_rates(structure):
        fields = rate_fields(structure, chosen)
        names = fields["variable"], fields.get("given", {}), fields["from"], fields["to"]
        rates.append(RateEffect(describe_rates(structure, [chosen]), *names, *figures(place)))
    added = set(structure.rules.added if structure.rules else ())
    places = ((name, n) for name, n in structure.parameters.items() if n not in added)
    parameters = (ParameterEffect(name, *figures(cells.entries + n)) for name, n in places)
    return Sensitivity(description, value, tuple(rates), tuple(parameters))


def _listed_rates(structure: Structure) -> Iterator[tuple[int, RateSet]]:
    for index in filter(structure.has_table, range(len(structure.names))):
        places = rate_cells(structure).numbers(index)
        for cell in np.argwhere(off_diagonal(np.ones(places.shape))).tolist():
            yield places[tuple(cell)], RateSet(index, tuple(cell[:-2]), *cell[-2:])


def _mark_jumps(net: Any, target: Target, structure: Structure, numbers: Any, found: Any) -> None:
    """A zero opens in all the phases at once, which may make a jump where none alone does."""
    if (jumps := target._discontinuities(net)) is None:
        return
    first, typical = rate_cells(structure).entries, float(numbers.max()) or 1.0
    for place, chosen in _listed_rates(structure):
        opened = [(rate_fields(structure, chosen), typical)]
        if numbers[place] == 0 and jumps(what_if(net, rates=opened)):
            found[place] = np.nan
    for name, place in structure.parameters.items():
        if numbers[first + place] == 0 and jumps(what_if(net, parameters={name: typical})):
            found[first + place] = np.nan


def _ranked(found: Sensitivity, errors: Sensitivity | None, by: str) -> Sensitivity:
    lists: list[dict[str, Any]] = [{}, {}]
    for kind in ("rates", "parameters"):
        keys = [_importance(effect, by) for effect in getattr(found, kind)]
        order = sorted(range(len(keys)), key=keys.__getitem__, reverse=True)
        for source, own in zip(filter(None, (found, errors)), lists, strict=False):
            own[kind] = tuple(getattr(source, kind)[place] for place in order)
    errors = errors and dataclasses.replace(errors, **lists[1])
    return dataclasses.replace(found, **lists[0], stderr=errors)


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


def _is_explained(effect: RateEffect | ParameterEffect) -> bool:
    """Only a zero may lack a derivative."""
    return effect[-3] == 0 if effect.derivative is None else math.isfinite(effect.derivative)


def _check(target: Target, effects: Iterable[RateEffect]) -> None:
    degree = target._degree
    # By Euler's theorem the elasticities sum to the degree. Cancellation would break that.
    elasticities = [effect.elasticity for effect in effects if effect.elasticity is not None]
    if degree is not None and elasticities:
        missed = abs(math.fsum(elasticities) - degree)
        if missed > np.finfo(float_type()).eps ** (1 / 3) * (1 + sum(map(abs, elasticities))):
            raise NumericalError(
                f"the model is too stiff for the derivatives of {target.description} in "
                f"{float_type()}: the elasticities miss their known sum by {missed:.2g}"
            )


def _importance(effect: RateEffect | ParameterEffect, by: str) -> tuple[float, ...]:
    if effect.derivative is None:
        return (-1.0,)
    sizes = abs(effect.elasticity or 0), abs(effect.derivative)
    # Rounding must not decide between effects that are equal.
    return tuple(float(f"{size:.9g}") for size in (sizes if by == "elasticity" else sizes[::-1]))
