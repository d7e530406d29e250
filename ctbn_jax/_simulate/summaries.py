"""Estimates from any number of paths, reduced on the device a batch at a time."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.counting import over_lanes
from .._data.replay import Events, advanced_to
from .._errors import CTBNError
from .._jax.arrays import as_times, is_traced
from .._jax.backend import lanes_for
from .._jax.devices import Devices
from .._jax.memory import require_memory_on_both
from .._model.circuit import Conditions
from .._model.condition import Condition
from .._model.condition_reader import AnyCondition, read_condition
from .._model.network import Network, rate_numbers
from .._model.schedule import Schedule, as_schedule
from .._model.structure import Structure
from .scores import score_size, scorer
from .simulate import as_event_limit, mesh_for, prepare
from .stream import stream


def _conditions(structure: Structure, conditions: Iterable[Condition]) -> Conditions:
    return Conditions(structure, range(len(structure.sizes)), list(conditions))


@final
class _Frequencies(eqx.Module):
    """How many paths meet each condition at each time."""

    structure: Structure = eqx.field(static=True)
    conditions: tuple[Condition, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    """In order."""

    def __call__(self, record: Events) -> Int[Array, "time condition"]:
        holds = _conditions(self.structure, self.conditions)

        def count(paths: Array, wanted: Array) -> Array:
            def visit(position: Any, time: Array) -> tuple[Any, Array]:
                position = advanced_to(record, paths, position, time)
                return position, jnp.sum(holds(position[0].T) & wanted, 1, jnp.int32)

            return lax.scan(visit, (record.initial[paths], jnp.zeros_like(paths)), self.times)[1]

        return over_lanes(record, lanes_for(len(record.initial), len(self.structure.sizes)), count)


@final
class _Moments(eqx.Module):
    """Sums of each score and its square, over all paths and over those that meet a condition."""

    net: Network
    condition: Condition = eqx.field(static=True)

    @property
    def structure(self) -> Structure:
        return self.net.structure

    def __call__(self, record: Events) -> tuple[Array, Float[Array, "4 number"]]:
        structure, score = self.net.structure, scorer(self.net)
        holds, start = _conditions(structure, [self.condition]), jnp.zeros((), record.times.dtype)

        def add_up(paths: Array, wanted: Array) -> tuple[Array, Array]:
            found = score(record, paths, start, jnp.where(wanted, jnp.inf, start))
            position = record.initial[paths], jnp.zeros_like(paths)
            met = holds(advanced_to(record, paths, position, record.horizon)[0].T)[0] & wanted
            scores = found.jumps - found.exposure
            parts = (scores, scores**2)
            sums = [part.sum(0) for part in (*parts, *(met[:, None] * part for part in parts))]
            return met.sum(dtype=jnp.int32), jnp.stack(sums)

        return over_lanes(record, lanes_for(len(record.initial), score_size(structure)), add_up)


class Run(NamedTuple):
    """How to draw the paths, as `simulate_statistics` takes it."""

    key: PRNGKeyArray
    paths: int
    max_events: int | None = None
    first_path: int = 0
    devices: Devices | None = None
    progress: Callable[[int], Any] | None = None


def _reduced(net: Network | Schedule, horizon: Any, reducer: Any, run: Run) -> Any:
    plan, paths, first = prepare(net, run.key, horizon, run.paths, run.first_path)
    if is_traced((plan, first, reducer)):
        raise CTBNError("under jit, grad or vmap, use simulate(..., max_events=...)")
    total, mesh, allowed = None, mesh_for(plan, run.devices), as_event_limit(run.max_events)
    batches = stream(plan, mesh, first, paths, reducer=reducer, allowed=allowed)
    for part in itertools.chain.from_iterable(batches):
        sums = jax.tree.map(lambda x: x.astype(np.float64), part.reduced)
        total = sums if total is None else jax.tree.map(np.add, total, sums)
        if run.progress is not None:
            run.progress(len(part.counts))
    return total


def frequencies(
    net: Network | Schedule, conditions: Iterable[Condition], times: Any, run: Run
) -> Float[np.ndarray, "time condition"]:
    """The share of the paths that meets each condition at each time."""
    structure, times = as_schedule(net).networks[0].structure, as_times(times, "the times")
    if is_traced(times) or not times.size:
        raise CTBNError("simulation needs at least one time, which must not be traced")
    times, places = np.unique(np.asarray(times).ravel(), return_inverse=True)
    reducer = _Frequencies(structure, tuple(conditions), times)  # pyright: ignore[reportArgumentType]
    needed = 48 * len(places) * len(reducer.conditions)
    require_memory_on_both(needed, f"counting at {len(places):,} times", "ask about fewer")
    return _reduced(net, times[-1], reducer, run)[places] / run.paths


def binomial_error(share: Any, count: int) -> Any:
    """One path's worth is added, so that what was never seen is not taken to be impossible."""
    return np.hypot(np.sqrt(np.maximum(share * (1 - share), 0) / count), 1 / count)


class ProbabilityGradient(NamedTuple):
    value: float
    value_stderr: float
    gradient: Float[np.ndarray, " number"]
    """In each of the `rate_numbers`; NaN in a zero, which no path can show."""
    stderr: Float[np.ndarray, " number"]


def probability_gradient(
    net: Network, condition: AnyCondition, time: Any, run: Run
) -> ProbabilityGradient:
    """By the likelihood ratio: the covariance of each score with the condition's holding."""
    count = run.paths
    reducer = _Moments(net, read_condition(net.structure, condition))
    hits, (total, squares, met, met_squares) = _reduced(net, time, reducer, run)
    share, numbers = hits / count, np.asarray(rate_numbers(net), float)
    products = met - share * total
    spread = (1 - 2 * share) * met_squares + share**2 * squares - products**2 / count
    error = np.hypot(np.sqrt(np.maximum(spread, 0) / (count - 1) / count), 1 / count)
    # Where few paths meet the condition, or few miss it, one more would add a typical score.
    error = np.hypot(error, np.sqrt(squares / count) / count)
    numbers = np.where(numbers > 0, numbers, np.nan)
    value_error = float(binomial_error(share, count))
    return ProbabilityGradient(
        float(share), value_error, products / (count - 1) / numbers, error / numbers
    )
