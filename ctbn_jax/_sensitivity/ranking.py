"""The derivative of a target in every rate, by name and in order of importance."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from .._data.tidy import from_rows
from .._display import MOST_ROWS, Printable, Summary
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
from .._text import number
from .target import AnyTarget, Target, as_target

if TYPE_CHECKING:
    from pandas import DataFrame

ORDERS = ("elasticity", "derivative")


class RateEffect(NamedTuple):
    """How a target depends on one rate, in one configuration of the variable's parents."""

    name: str
    """The rate's name, as `what_if` and `sweep` take it."""
    variable: str
    """The variable that jumps."""
    given: dict[str, str]
    """The state of each of its parents."""
    source: str
    """The state that it leaves."""
    destination: str
    """The state that it enters."""
    rate: float
    """The rate, in jumps per unit of time."""
    derivative: float | None
    """The target's derivative in the rate: one-sided at a rate of zero, and None if there is
    none."""
    elasticity: float | None
    """derivative × rate / value: the target's change in percent, for one percent of the rate. None
    if there is no derivative, or the target is 0."""


class ParameterEffect(NamedTuple):
    """How a target depends on one parameter of the rules."""

    name: str
    """The parameter's name."""
    value: float
    """The parameter's value."""
    derivative: float | None
    """The target's derivative in it: one-sided at zero, and None if there is none."""
    elasticity: float | None
    """The target's change in percent, for one percent of the parameter. None if there is no
    derivative, or the target is 0."""


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Sensitivity(Printable):
    """How a target depends on each rate and parameter, as `sensitivity` returns it."""

    description: str
    """The target, in words."""
    value: float
    """The target's value."""
    rates: tuple[RateEffect, ...]
    """The effect of each rate, the largest first. Those with no derivative come last."""
    parameters: tuple[ParameterEffect, ...] = ()
    """The effect of each parameter of the rules, ranked likewise."""
    stderr: "Sensitivity | None" = None
    """If it was simulated, the same result with a standard error in place of each estimate."""

    def to_frame(self) -> "DataFrame":
        """The effects as a pandas frame, with a row for each parameter and then for each rate.

        Returns:
            A frame with the column `kind`, which is `"parameters"` or `"rates"`, and the fields of
            the effects, with `from` and `to` for a jump's ends. If it was simulated, there are also
            the derivative's `stderr`, and `elasticity_stderr`.
        """
        kinds = ("parameters", "rates")
        rows = [{"kind": k} | effect._asdict() for k in kinds for effect in getattr(self, k)]
        labels = ("kind", "name", "variable", "given", "source", "destination")
        frame = from_rows(rows, labels, ("rate", "value", "derivative", "elasticity"))
        if self.stderr is not None:
            errors = self.stderr.to_frame()
            frame["stderr"], frame["elasticity_stderr"] = errors["derivative"], errors["elasticity"]
        return frame.rename(columns={"source": "from", "destination": "to"})

    def _summary(self) -> Summary:
        effects, value = (*self.parameters, *self.rates), number(self.value)
        header = ["name", "value", "derivative", "elasticity"]
        rows = [[own.name, *own[-3:]] for own in effects[:MOST_ROWS]]
        if self.stderr is not None:
            value += f" (simulated, standard error {number(self.stderr.value)})"
            header.insert(3, "stderr")
            for row, own in zip(rows, (*self.stderr.parameters, *self.stderr.rates), strict=False):
                row.insert(3, own.derivative)
        lacking = sum(own.derivative is None for own in effects)
        notes = [f"no derivative in {lacking:,} of {len(effects):,}"] * (lacking > 0)
        title = f"Sensitivity: {self.description} = {value}"
        return Summary(title, header, rows, len(effects), notes)


@follows_device
def sensitivity(
    net: Network | Schedule,
    target: AnyTarget,
    *,
    by: Literal["elasticity", "derivative"] = "elasticity",
    samples: int | None = None,
    key: PRNGKeyArray | None = None,
    devices: Devices | None = None,
    progress: Callable[[int], object] | None = None,
) -> Sensitivity:
    """Rank every rate and parameter by its effect on a target, from one gradient.

    When a rate changes, the diagonal of its matrix follows. The rates of variables with rules are
    left out under simulation, and where all the rules stand for over 65,536 entries. Inside `jit`,
    use `jax.grad(target)` instead.

    Args:
        net: The network. In a schedule, a rate changes in every phase at once, in proportion to its
            value in each.
        target: A `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
            number.
        by: Whether to rank by the size of the elasticity, or of the derivative.
        samples: Estimate the derivatives from this many simulated paths, for a network of any size.
            The target must then be a probability at a time, with no evidence or schedule.
        key: A JAX random key, for `samples`.
        devices: The devices that share the simulation. By default, one does it all.
        progress: Called after each batch of the simulation with the number of paths in it.

    Returns:
        The target's value, and its derivative and elasticity in each rate and parameter.

    Raises:
        NumericalError: If a derivative overflows, or the model is too stiff for the precision.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> wait = ctbn.Target.mean_passage("Barometer=falling")
        >>> found = sensitivity(ctbn.load("barometer"), wait)
        >>> found.rates[0].name, round(found.rates[0].elasticity, 3)
        ('Barometer=steady->falling', -0.865)
    """
    index_of(by, ORDERS, "an order of the rates")
    is_ours = isinstance(target, str | Target)
    schedule, target = as_schedule(net), as_target(target)
    require_known(net, "sensitivity")
    if samples is not None:
        key, samples = as_key(key, "simulation"), as_whole(samples, "`samples`", 2, 2**32)
        run = Run(key, samples, devices=devices, progress=progress)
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
        _mark_discontinuities(net, target, structure, numbers, derivatives)
    found = _effects(structure, target.description, value, numbers, derivatives)
    for effect in (*found.rates, *found.parameters):
        if math.isfinite(value) and not _is_explained(effect):
            raise gradient_failure(target, effect.name)
    # Faster rates do not bring a schedule's changes forward, so there the degree is unknown.
    if all(map(structure.has_table, range(len(structure.names)))) and not len(schedule.changes):
        _check_elasticities(target, found.rates)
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
    errors = _effects(
        structure, f"standard error of {target.description}", value, numbers, found.stderr
    )
    return estimates, dataclasses.replace(errors, value=found.value_stderr)


def _effects(
    structure: Structure, description: str, value: float, numbers: Any, derivatives: Any
) -> Sensitivity:
    """From the `rate_numbers`, and the derivatives in them."""
    cells, rates = rate_cells(structure), []

    def figures(place: int) -> tuple[float, float | None, float | None]:
        own, derivative = float(numbers[place]), float(derivatives[place]) + 0.0
        if math.isnan(derivative):
            return own, None, None
        return own, derivative, None if value == 0 else derivative * own / value + 0.0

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


def _mark_discontinuities(
    net: Any, target: Target, structure: Structure, numbers: Any, found: Any
) -> None:
    """A zero opens in all the phases at once, which may be a discontinuity though none alone is."""
    if (is_discontinuous := target._discontinuities(net)) is None:
        return
    first, typical = rate_cells(structure).entries, float(numbers.max()) or 1.0
    for place, chosen in _listed_rates(structure):
        opened = [(rate_fields(structure, chosen), typical)]
        if numbers[place] == 0 and is_discontinuous(what_if(net, rates=opened)):
            found[place] = np.nan
    for name, place in structure.parameters.items():
        if numbers[first + place] == 0 and is_discontinuous(
            what_if(net, parameters={name: typical})
        ):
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


def _check_elasticities(target: Target, effects: Iterable[RateEffect]) -> None:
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
