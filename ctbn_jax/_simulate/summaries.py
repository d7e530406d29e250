"""Estimates from any number of paths, added up on the device as the events are drawn."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.counting import over_lanes
from .._errors import CTBNError
from .._jax.arrays import IN_RANGE, as_times, is_traced, lookup, matmul
from .._jax.backend import lanes_for
from .._jax.devices import Devices
from .._jax.memory import require_memory_on_both
from .._model.circuit import Conditions
from .._model.condition import Condition, Is, among
from .._model.condition_reader import AnyCondition, read_condition
from .._model.network import Network, rate_numbers
from .._model.schedule import Schedule, as_schedule
from .._model.structure import Structure
from .lanes import AbstractRecorder, Batch, Block
from .recorders import copies_for
from .scores import score_size, scorer
from .simulate import added_up, prepare

_FEW_TIMES, _FEW_GATES = 16, 256


def _conditions(structure: Structure, conditions: Iterable[Condition]) -> Conditions:
    return Conditions(structure, range(len(structure.sizes)), list(conditions))


def _count(structure: Structure, conditions: tuple[Condition, ...], batch: Batch) -> Array:
    """The paths that meet each."""
    holds, paths = _conditions(structure, conditions), batch.shape.paths

    def count(paths: Array, is_wanted: Array) -> Array:
        states = batch.sampler.unpack(lookup(batch.states, paths))
        return jnp.sum(holds(states.astype(jnp.int32)) & is_wanted, 1, jnp.int32)

    lanes = lanes_for(paths, len(structure.sizes) + len(conditions))
    return over_lanes(paths, batch.wanted, lanes, count)


@final
class _AtStops(AbstractRecorder):
    """How many paths meet each condition at each time, by stopping them all there."""

    structure: Structure = eqx.field(static=True)
    conditions: tuple[Condition, ...] = eqx.field(static=True)
    times: Float[Array, " time"]

    @property
    def stops(self) -> Float[Array, " time"]:
        return self.times

    def start(self, batch: Batch, dtype: Any) -> Int[Array, "time condition"]:
        return jnp.zeros((len(self.times), len(self.conditions)), jnp.int32)

    def at_stop(self, totals: Array, number: Array, batch: Batch) -> Array:
        return totals.at[number].set(_count(self.structure, self.conditions, batch), mode="drop")


@final
class Flows(AbstractRecorder):
    """How many paths are in each state of some variables at each time, and meet each condition.

    An event changes those numbers from the first time that sees it on, so more times cost little.
    """

    structure: Structure = eqx.field(static=True)
    variables: tuple[int, ...] = eqx.field(static=True)
    times: Float[Array, " time"]
    conditions: tuple[Condition, ...] = eqx.field(static=True, default=())
    """They are evaluated after every event."""

    @property
    def states(self) -> tuple[Is, ...]:
        own = self.structure.variables
        return tuple(among(v, own[v], [s]) for v in self.variables for s in range(own[v].size))

    def start(self, batch: Batch, dtype: Any) -> Int[Array, "copy time state"]:
        first = _count(self.structure, self.states + self.conditions, batch)
        copies = copies_for(batch.shape.lanes, len(self.times) * len(first))
        return jnp.zeros((copies, len(self.times), len(first)), jnp.int32).at[0, 0].set(first)

    def add(self, totals: Array, block: Block, batch: Batch) -> Array:
        (copies, times, width), (movers, *ends) = totals.shape, block.jumps
        method = "compare_all" if times <= _FEW_TIMES else "scan_unrolled"
        time = jnp.searchsorted(self.times, block.times, method=method)
        rows = (np.arange(len(block.counts), dtype=np.int32) % copies * times + time) * width

        def add_flows(flat: Array, columns: Any, flows: Any, is_wanted: Array) -> Array:
            is_wanted &= block.happens & (time < times)
            return flat.at[jnp.where(is_wanted, rows + columns, len(flat))].add(flows, mode="drop")

        sizes = np.array([self.structure.sizes[variable] for variable in self.variables], np.int32)
        firsts = np.full(len(self.structure.sizes), -1, np.int32)
        firsts[[*self.variables]] = np.cumsum(sizes) - sizes
        first, signs = lookup(firsts, movers), np.array([-1, 1], np.int32)[:, None, None]
        flat = add_flows(totals.ravel(), first + jnp.stack(ends), signs, first >= 0)
        if self.conditions:
            changes, columns = self._changes(block), np.arange(sizes.sum(), width, dtype=np.int32)
            flat = add_flows(flat, columns[:, None, None], changes, changes != 0)
        return flat.reshape(totals.shape)

    def _changes(self, block: Block) -> Int[Array, "condition step lane"]:
        holds, lane = _conditions(self.structure, self.conditions), np.arange(len(block.counts))

        def after(states: Array, jump: tuple[Array, Array]) -> tuple[Array, Array]:
            states = states.at[jump[0], lane].set(jump[1], **IN_RANGE)
            return states, holds(states)

        before = block.before.astype(jnp.int32)
        held = lax.scan(after, before, (block.jumps.movers, block.jumps.targets))[1]
        held = jnp.concatenate([holds(before)[None], held]).astype(jnp.int32)
        return jnp.diff(held, axis=0).swapaxes(0, 1)

    def finish(self, totals: Array, batch: Batch) -> Int[Array, "time state"]:
        return jnp.cumsum(totals.sum(0, jnp.int32), 0)


class _Sums(NamedTuple):
    scores: Float[Array, "lane number"]
    """Of each lane's path so far."""
    hits: Int[Array, ""]
    moments: Float[Array, "4 number"]


@final
class _Moments(AbstractRecorder):
    """Sums of each score and its square, over all paths and over those that meet a condition."""

    net: Network
    condition: Condition = eqx.field(static=True)

    @property
    def size(self) -> int:
        return score_size(self.net.structure)

    def start(self, batch: Batch, dtype: Any) -> _Sums:
        numbers = len(rate_numbers(self.net))
        blank = (jnp.zeros((rows, numbers), dtype) for rows in (batch.shape.lanes, 4))
        return _Sums(next(blank), jnp.int32(0), next(blank))

    def add(self, totals: _Sums, block: Block, batch: Batch) -> _Sums:
        structure = self.net.structure
        found = scorer(self.net)(*block.replay(len(structure.sizes)))
        scores = totals.scores + (found.jumps - found.exposure)
        is_done = block.ended & (block.paths < batch.wanted)
        meets = _conditions(structure, [self.condition])(block.after.astype(jnp.int32))[0] & is_done
        weights = jnp.stack([is_done, meets]).astype(scores.dtype)
        sums = jnp.stack([matmul(weights, scores), matmul(weights, scores**2)], 1)
        return _Sums(
            jnp.where(block.ended[:, None], 0, scores),
            totals.hits + meets.sum(dtype=jnp.int32),
            totals.moments + sums.reshape(4, -1),
        )

    def finish(self, totals: _Sums, batch: Batch) -> tuple[Array, Float[Array, "4 number"]]:
        return totals.hits, totals.moments


class Run(NamedTuple):
    """How to draw the paths, as `simulate_statistics` takes it."""

    key: PRNGKeyArray
    paths: int
    max_events: int | None = None
    first_path: int = 0
    devices: Devices | None = None
    progress: Callable[[int], Any] | None = None


def _reduced(net: Network | Schedule, horizon: Any, recorder: AbstractRecorder, run: Run) -> Any:
    plan, paths, first = prepare(net, run.key, horizon, run.paths, run.first_path)
    if is_traced((plan, first, recorder)):
        raise CTBNError("under jit, grad or vmap, use simulate(..., max_events=...)")
    return added_up(plan, recorder, first, paths, run.max_events, run.devices, run.progress)


def frequencies(
    net: Network | Schedule, conditions: Iterable[Condition], times: Any, run: Run
) -> Float[np.ndarray, "time condition"]:
    """The share of the paths that meets each condition at each time."""
    structure, times = as_schedule(net).networks[0].structure, as_times(times, "the times")
    if is_traced(times) or not times.size:
        raise CTBNError("simulation needs at least one time, which must not be traced")
    times, places = np.unique(np.asarray(times).ravel(), return_inverse=True)
    conditions = tuple(conditions)
    terms = {own: None for own in conditions if isinstance(own, Is) and not own.definition}
    others = tuple(dict.fromkeys(own for own in conditions if own not in terms))
    variables = tuple(sorted({term.index for term in terms}))
    sizes = [structure.sizes[variable] for variable in variables]
    needed = 48 * len(places) * max(len(conditions), sum(sizes) + len(others))
    require_memory_on_both(needed, f"counting at {len(places):,} times", "ask about fewer")
    is_costly = others and (len(times) <= 4 or _conditions(structure, others).size > _FEW_GATES)
    if len(times) == 1 or is_costly:
        counts = _reduced(net, times[-1], _AtStops(structure, conditions, times), run)
        return counts[places] / run.paths
    counts = _reduced(net, times[-1], Flows(structure, variables, times, others), run)
    *tables, rest = np.split(counts, np.cumsum(sizes, dtype=int), 1)
    by_variable = dict(zip(variables, tables, strict=True))
    found: dict[Condition, Any] = {own: by_variable[own.index] @ own.states for own in terms}
    found |= dict(zip(others, rest.T, strict=True))
    return np.transpose([found[own] for own in conditions])[places] / run.paths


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
    recorder = _Moments(net, read_condition(net.structure, condition))
    hits, (total, squares, met, met_squares) = _reduced(net, time, recorder, run)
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
