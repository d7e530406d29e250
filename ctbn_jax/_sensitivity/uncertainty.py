"""An interval on a target, from uncertainty in the rates."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._display import Printable, Summary
from .._errors import CTBNError, quoted
from .._jax.arrays import as_key, as_numbers, as_times, float_type, matmul
from .._jax.backend import follows_device
from .._jax.delta import Scale, as_level, limits_on_scale
from .._jax.devices import Devices
from .._jax.memory import format_count, require_memory
from .._jax.undefined import scaled
from .._model.flat import rate_cells
from .._model.network import Network, check_network, rate_numbers, with_rate_numbers
from .._model.rate_sets import cells_of
from .._model.ties import free_groups, free_rates
from .._model.what_if import ByRate, named, pairs_of, what_if
from .._text import percent
from .ranking import gradient_failure, require_known
from .sweeps import at_each
from .target import AnyTarget, as_target

_SCALES: dict[str, Scale] = {"unit": "logit", "positive": "log", "real": "linear"}


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty(Printable):
    """A target with an interval from the uncertainty in the rates, as `uncertainty` returns it."""

    value: float
    """The target at the network's own rates."""
    stderr: float
    """Its standard deviation under that uncertainty."""
    low: float
    """The interval's lower limit."""
    high: float
    """The interval's upper limit."""
    draws: Float[Array, " draw"] | None
    """The target at each draw of the rates; None for the delta method."""
    _description: str = "the target"
    _level: float = 0.95

    def _summary(self) -> Summary:
        way = "by the delta method" if self.draws is None else f"from {len(self.draws):,} draws"
        return Summary(
            f"Uncertainty: {self._description}",
            ["value", "stderr", "low", "high"],
            [[self.value, self.stderr, self.low, self.high]],
            notes=[f"{percent(self._level)} interval, {way}"],
        )


@follows_device
def uncertainty(
    net: Network,
    target: AnyTarget,
    spread: float | ByRate[float],
    *,
    correlation: Float[ArrayLike, "name name"] | Sequence[Sequence[float]] | None = None,
    level: float = 0.95,
    draws: int | None = None,
    key: PRNGKeyArray | None = None,
    devices: Devices | None = None,
) -> Uncertainty:
    """Put an interval on a target, if the logs of the rates are normal around the network's.

    By default it is by the delta method, from one gradient. It is then symmetric in the log odds of
    a probability, in the log of a time, and in the value of anything else.

    Args:
        net: The network.
        target: A `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
            number.
        spread: The standard deviation of a rate's log. One number applies to each free rate and
            parameter on its own. A mapping gives one for each of some names, and the rates of a
            name move as one. A rate that is known to within a factor of k, at 95%, has log(k) /
            1.96.
        correlation: The correlations between the logs, in the order of the names in `spread`. By
            default, they are independent.
        level: The probability that the interval covers.
        draws: Take the interval between quantiles of this many draws of the rates, and not by the
            delta method.
        key: A JAX random key, for `draws`.
        devices: The devices that share the draws. By default, all of JAX's.

    Returns:
        The target's value, its standard deviation, and the limits.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> wait = ctbn.Target.mean_passage("Barometer=falling")
        >>> found = uncertainty(ctbn.load("barometer"), wait, {"Barometer": 0.1})
        >>> round(found.low, 1), round(found.high, 1)
        (20.9, 31.0)
    """
    check_network(net)
    require_known(net, "uncertainty")
    target, level = as_target(target), as_level(level)
    moved, deviations = _groups(net, spread)
    if correlation is not None and not isinstance(spread, Mapping | list | tuple):
        raise CTBNError("a correlation needs the spread as a mapping, which gives the rates' order")
    mixing = None if correlation is None else _square_root(correlation, len(deviations))

    def at(normals: Float[Array, " group"]) -> Float[Array, ""]:
        shifts = deviations * (normals if mixing is None else matmul(mixing, normals))
        return target(moved(jnp.exp(shifts)))

    if draws is None:
        value, gradient = jax.value_and_grad(at)(jnp.zeros(len(deviations)))
        stderr = math.hypot(*gradient.tolist()) if math.isfinite(value) else math.inf
        if not math.isfinite(stderr) and math.isfinite(value):
            raise gradient_failure(target, "the rates")
        low, high = limits_on_scale(value, stderr, _SCALES[target._range], level)
        return Uncertainty(
            float(value), stderr, float(low), float(high), None, target.description, level
        )
    if key is None or not isinstance(draws, int | np.integer) or draws < 2:
        raise CTBNError("a sampled interval needs at least 2 draws, and a key")
    key = as_key(key, "a sampled interval")
    needed = 3 * int(draws) * (len(deviations) + 1) * float_type().itemsize
    require_memory(needed, f"making {format_count(int(draws))} draws of the rates")
    value = float(target(net))
    values = at_each(
        at, jax.random.normal(key, (draws, len(deviations))), net.structure, target, devices
    )
    known = np.asarray(values, float)
    low, high = np.quantile(known, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
    stderr = float(known.std(ddof=1)) if np.isfinite(known).all() else math.inf
    return Uncertainty(value, stderr, float(low), float(high), values, target.description, level)


def _groups(net: Network, spread: Any) -> tuple[Callable[[Array], Network], Float[Array, " group"]]:
    """The network from a factor for each group of rates, and each group's standard deviation."""
    structure, numbers, names = net.structure, rate_numbers(net), []
    owners = np.full(len(numbers), -1)
    if np.isscalar(spread) or getattr(spread, "ndim", None) == 0:
        groups: list[Any] = [cells_of(structure, group) for group in free_rates(net)[0]]
        groups += [rate_cells(structure).entries + np.array(own) for own in free_groups(net)[0]]
        for number, group in enumerate(groups):
            owners[group] = number
        deviations = [spread] * len(groups)
    else:
        names, deviations = ([pair[side] for pair in pairs_of(spread)] for side in (0, 1))
        chosen = [named(structure, name) for name in names]
        for number, name in enumerate(names):
            if any(map(chosen[number].overlaps, chosen[:number])):
                raise CTBNError(f"some of the rates {quoted(name)} are given a spread twice")

    def moved(factors: Float[Array, " group"]) -> Network:
        if names:
            return what_if(net, scale=list(zip(names, factors, strict=True)))
        return with_rate_numbers(net, scaled(numbers, jnp.append(factors, 1)[owners]))

    deviations = as_times(deviations, "the spreads")
    if deviations.ndim != 1 or not deviations.size:
        raise CTBNError("a spread is one number, for each of at least one free rate")
    return moved, deviations


def _square_root(correlation: Any, size: int) -> Float[Array, "group group"]:
    matrix = as_numbers(correlation, "the correlation")
    if matrix.shape == (size, size) and np.isfinite(matrix).all():
        values, vectors = np.linalg.eigh(matrix)
        is_unit = np.allclose(matrix.diagonal(), 1) and np.allclose(matrix, matrix.T, atol=1e-6)
        if is_unit and values.min() > -1e-6:
            return jnp.asarray(vectors * np.sqrt(np.maximum(values, 0)))
    raise CTBNError(
        f"the correlation must be a {size} × {size} matrix: symmetric, with ones on its diagonal "
        "and no negative eigenvalue"
    )
