"""The time until a Markov process reaches a set of states (paper §2.3)."""

import contextlib
import math
import operator
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._ctmc.discontinuities import ENTRY, TIMES, AbstractOrigin, guarded
from .._ctmc.engine import FEWER, FEWEST_SEGMENTS, Engine, quickly_solved, run_solve, work_of
from .._ctmc.generator import AbstractJumps, Vector
from .._ctmc.linear import as_jumps
from .._ctmc.long_run import Absorbed, absorption, is_usable
from .._ctmc.passage_draws import DIGITS, draw_times
from .._ctmc.passage_time import (
    AbsorbingChain,
    CdfAndPdf,
    cdf_and_pdf,
    or_infinite,
    quantiles,
    share,
)
from .._display import Printable, Summary
from .._errors import CTBNError, NumericalError
from .._jax.arrays import (
    as_key,
    as_numbers,
    as_times,
    concrete,
    float_type,
    is_staged,
    is_traced,
    namespace,
    sum_by,
    to_device,
)
from .._jax.backend import follows_device
from .._jax.kernels import kernel, quickly
from .._jax.loops import padded_length
from .._jax.memory import format_count, require_memory
from .._jax.readable import is_readable
from .._jax.status import Status, first_failure, nan_on_failure, raise_on_failure
from . import stages
from .cim import ROUNDING, check_intensities, check_shape, off_diagonal, unchecked
from .variable import Variable

_AUTO = Engine()
_TRIES = 16  # about as many times as the search for a quantile looks at
_MOST_PRINTED = 1024  # the most states for which printing solves for the mean
_FAILURES = {
    Status.STEP_LIMIT: "rate × time is past the engine's limit, which is `max_steps` if it is "
    "matrix-free and 1e18 if it is dense; raise that, or use the dense or the implicit engine",
    Status.NOT_CONVERGED: "the distribution of the wait did not converge; raise the tolerance, or "
    "use another engine",
}


@final
class PhaseType(Printable, eqx.Module):
    """A phase-type distribution: that of the time T until a Markov process leaves a set of states.

    F(t) = 1 − P⁰ exp(U t) e, where e is a vector of ones (Nodelman, Shelton and Koller 2002, §2.3).
    T is infinite on paths that never leave. `passage`, `MarkovProcess.passage` and
    `Subsystem.duration` return one of these.

    Args:
        entrance: P⁰, the probability of starting in each state of the set. What it lacks of 1 has
            left at time 0.
        matrix: U, the intensity matrix among those states. What its rows lack of zero are the rates
            of leaving.

    Examples:
        >>> wait = PhaseType([0.5, 0.5], [[-0.1, 0.05], [0.2, -0.21]])
        >>> round(float(wait.cdf(5.0)), 4), round(float(wait.mean()), 4)
        (0.1584, 25.4545)
    """

    chain: AbsorbingChain
    engine: Engine = eqx.field(static=True)
    _cells: Float[Array, " entry"] | None
    """Which of the process's rates each of the chain's is, for `guarded`."""
    _origin: AbstractOrigin | None
    _stages: tuple[stages.Stage, ...]
    """If the rates change during the wait. `chain` is then that of the last."""

    def __init__(
        self,
        entrance: Float[ArrayLike, " phase"] | Sequence[float],
        matrix: Float[ArrayLike, "phase phase"] | Sequence[Sequence[float]],
    ) -> None:
        start = as_numbers(entrance, "the entrance distribution")
        within = square_matrix(matrix, "the subsystem's matrix")
        check_shape(start, within.shape[:1], "the entrance distribution")
        xp = namespace(start, within)
        exits = _remainder(-within.sum(1), -within.diagonal())
        initial = xp.append(start, _remainder(1 - start.sum(), 1))
        rates = xp.pad(xp.column_stack([off_diagonal(within), exits]), ((0, 1), (0, 0)))
        if (known := concrete(rates)) is not None:
            for row in np.flatnonzero(known[:, -1] < 0):
                raise CTBNError(f"row {row} of the subsystem's matrix sums to more than 0")
            check_intensities(known, [Variable("phase", [*range(len(within)), "outside"])])
        if (known := concrete(initial)) is not None and not (known >= 0).all():
            raise CTBNError("the entrance probabilities must not be negative, nor sum to over 1")
        target = np.arange(len(rates)) == len(within)
        rates, initial, target = (to_device(x, "the subsystem") for x in (rates, initial, target))
        self.chain, self.engine = AbsorbingChain(as_jumps(rates), initial, target), _AUTO
        self._cells, self._origin, self._stages = None, None, ()

    def cdf(self, times: Float[ArrayLike, "*time"] | Sequence[float]) -> Float[Array, "*time"]:
        """The cumulative distribution function, P(T ≤ t).

        Args:
            times: A time t, or an array of them in any order.

        Returns:
            The probability at each time.
        """
        return self._cdf_and_pdf(times).cdf

    def survival(self, times: Float[ArrayLike, "*time"] | Sequence[float]) -> Float[Array, "*time"]:
        """The survival function, P(T > t). It stays accurate where 1 − `cdf` would round to 0.

        Args:
            times: A time t, or an array of them in any order.

        Returns:
            The probability at each time.
        """
        return self._cdf_and_pdf(times).survival

    def pdf(self, times: Float[ArrayLike, "*time"] | Sequence[float]) -> Float[Array, "*time"]:
        """The probability density. It leaves out the probability `cdf(0)` that T is 0.

        Args:
            times: A time t, or an array of them in any order.

        Returns:
            The density at each time.
        """
        return self._cdf_and_pdf(times).pdf

    def probability(self) -> Float[Array, ""]:
        """The probability that the wait ever ends, P(T < ∞)."""
        with quickly_solved(self.chain.jumps.size):
            return _probability(self._absorbed(), self.chain, self._cells, self._origin)

    def mean(self) -> Float[Array, ""]:
        """The mean, P⁰ (−U)⁻¹ e. It is infinite if T may be, however unlikely that is."""
        return self.moment(1)

    def moment(self, order: int) -> Float[Array, ""]:
        """A moment about zero, E[Tᵏ] = k! P⁰ (−U)⁻ᵏ e.

        Args:
            order: k, from 1 to 100. If the rates change during the wait, the highest is 17, or 3 in
                float32.

        Returns:
            The moment. It is infinite if T may be.
        """
        if not isinstance(order, int | np.integer) or not 1 <= order <= 100:
            raise CTBNError(f"a moment's order must be a whole number from 1 to 100, not {order}")
        if self._stages:
            return stages.moment(self._stages, int(order))
        with quickly_solved(self.chain.jumps.size):
            return _moment(self._absorbed(int(order)), self.chain, self._cells, self._origin)

    def variance(self) -> Float[Array, ""]:
        """The variance. It is infinite if T may be."""
        second, mean = self.moment(2), self.mean()
        return second - jnp.where(jnp.isinf(mean), 0, mean) ** 2

    @follows_device
    def quantile(
        self, levels: Float[ArrayLike, "*level"] | Sequence[float]
    ) -> Float[Array, "*level"]:
        """The quantile function, which inverts `cdf`.

        Args:
            levels: A probability from 0 to 1, or an array of them.

        Returns:
            The first time at which `cdf` reaches each level, or infinity if it never does.
        """
        levels = to_device(levels, "the levels of quantiles")
        if (known := concrete(levels)) is not None and not ((known >= 0) & (known <= 1)).all():
            raise CTBNError(f"the level of a quantile must be from 0 to 1, not {known.tolist()}")
        if self._stages:
            return stages.quantile(self._stages, levels)
        absorbed = self._absorbed()
        ever, scale = share(absorbed.entry, self.chain.target), absorbed.times.sum()
        work = work_of(self.chain.jumps, 2 * scale, 1)
        propagator = self.engine.propagator(work, FEWER, reports_error=False)
        search = work_of(self.chain.jumps, _TRIES * levels.size * scale, _TRIES * levels.size)
        with quickly(search.is_small(propagator)):
            times, status = quantiles(propagator, self.chain, levels, ever, scale)
        raise_on_failure(status, _FAILURES)
        return times * jnp.where(jnp.isnan(ever), jnp.nan, 1)

    @follows_device
    def sample(self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draw times exactly. The draws use the dense engine, and have no gradient.

        If the rates change during the wait, each draw is a quantile, which takes a search.

        Args:
            key: A JAX random key.
            shape: The shape of the array of draws.

        Returns:
            Independent draws of T. One is infinite if its wait never ends.
        """
        shape = tuple(map(operator.index, shape if isinstance(shape, tuple | list) else [shape]))
        if min(shape, default=0) < 0:
            raise CTBNError(f"the shape of a sample cannot be {shape}")
        if self._stages:
            levels = jax.random.uniform(as_key(key, "a sample"), shape)
            return jax.lax.stop_gradient(self).quantile(levels)
        size, count = self.chain.jumps.size, math.prod(shape)
        require_memory(
            (2 * DIGITS * size**2 + 4 * count) * float_type().itemsize,
            f"drawing {format_count(count)} times over {format_count(size)} joint states",
            "simulate paths instead",
        )
        # The draws look no further than 2 ** DIGITS steps, which must be all but for ever.
        steps = self._absorbed().times.sum() * self.chain.jumps.exit_rates().max()
        status = first_failure((~(steps < 2.0 ** (DIGITS - 16)), Status.STEP_LIMIT))
        if concrete(status) == Status.STEP_LIMIT:
            raise NumericalError("the fastest rate × the mean time is above 1e24, the most to draw")
        return nan_on_failure(
            draw_times(self.chain, as_key(key, "a sample"), count).reshape(shape), status
        )

    @follows_device
    def _cdf_and_pdf(self, times: Any) -> CdfAndPdf:
        times = as_times(times, "the times")
        if not times.size:
            return CdfAndPdf(times, times, times)
        if self._stages:
            return stages.cdf_and_pdf(self._stages, times)
        count, segments = times.size, padded_length(times.size, FEWEST_SEGMENTS, 4)
        work = work_of(self.chain.jumps, times, count)
        propagator = self.engine.propagator(work, FEWER, reports_error=False)
        shared = self.engine.shared_series(work, segments) or propagator
        if is_traced((self, times)) or is_staged() or not work.is_small(shared):
            points, status = cdf_and_pdf(propagator, self.chain, times)
        else:
            flat: Any = np.pad(np.asarray(times).ravel(), (0, segments - count), "maximum")
            with quickly(True):
                points, status = cdf_and_pdf(shared, self.chain, flat, np.int32(count))  # pyright: ignore[reportArgumentType]
            cut = (np.asarray(part)[:count].reshape(times.shape) for part in points)
            points = CdfAndPdf(*map(jax.device_put, cut))
        raise_on_failure(status, _FAILURES)
        return points

    def _summary(self) -> Summary:
        leaves, (_, initial, target) = jax.tree.leaves(self), self.chain
        if not (is_readable(*leaves) and is_readable(initial, target, ndim=1)):
            return Summary("PhaseType")
        initial, target = np.asarray(initial), np.asarray(target)
        if not (np.isin(target, (0, 1)).all() and abs(initial.sum() - 1) <= ROUNDING):
            return Summary("PhaseType")  # a gradient, or a failure
        first = np.asarray((self._stages[0].wait if self._stages else self).chain.initial)
        rows = [("P(T = 0)", first @ target)]
        if len(initial) <= _MOST_PRINTED and not self._stages and not is_staged():
            with contextlib.suppress(CTBNError):
                rows += [("P(T < inf)", self.probability()), ("mean", self.mean())]
        notes = [] if rows[1:] else ["For more, call probability(), mean() or cdf(times)."]
        return Summary("PhaseType: the distribution of a wait T", ("", "value"), rows, 0, notes)

    def _absorbed(self, power: int = 1) -> Absorbed:
        jumps, initial, _ = self.chain
        return run_solve(self.engine, absorption, jumps.size, jumps, initial, power).value  # pyright: ignore[reportReturnType]


def first_passage(
    jumps: AbstractJumps | Float[Array, "state state"],
    initial: Vector,
    target: Bool[Any, "*sizes"],
    engine: Engine = _AUTO,
    origin: AbstractOrigin | None = None,
) -> PhaseType:
    """The time until a process, given by its jumps or its matrix of rates, is in `target`.

    `target` is in the form that the jumps' `stopped` takes.
    """
    jumps = jumps if isinstance(jumps, AbstractJumps) else as_jumps(off_diagonal(jumps))
    with quickly_solved(jumps.size):
        chain, cells = _chain(jumps, initial, target)
    return unchecked(
        PhaseType, chain=chain, engine=engine, _cells=cells, _origin=origin, _stages=()
    )


def passage_through_changes(
    phases: Sequence[AbstractJumps],
    changes: Float[Array, " change"],
    forcing: Int[np.ndarray, "change joint"] | None,
    initial: Vector,
    target: Bool[Any, "*sizes"],
    engine: Engine,
    origin: AbstractOrigin | None,
) -> PhaseType:
    """`changes` count from the start of the wait, and those not after it have already happened."""
    listed, start = [], jnp.zeros(())
    for number, change in enumerate(changes):
        wait, end = (
            first_passage(phases[number], initial, target, engine),
            jnp.where(change > 0, change, 0),
        )
        listed.append(stages.Stage(wait, start, end, target))
        initial, start = stages.advance(engine, wait.chain.jumps, initial, end - start), end
        if forcing is not None:
            moves = (wait.chain.target == 0) & (change > 0)
            ends = jnp.where(moves, forcing[number], jnp.arange(len(initial)))
            initial = sum_by(jnp.asarray(initial), ends, len(initial))
    last = first_passage(phases[-1], initial, target, engine, origin)
    listed.append(stages.Stage(last, start, jnp.full((), jnp.inf), target))
    return unchecked(
        PhaseType,
        chain=last.chain,
        engine=engine,
        _cells=last._cells,
        _origin=origin,
        _stages=tuple(listed),
    )


def arrival_states(wait: PhaseType) -> tuple[Vector, Float[Array, ""], Array]:
    """The distribution of the state in which the target is reached, given that it is.

    Also the bound on its error, and its status.
    """
    jumps, initial, _ = wait.chain
    solved = run_solve(wait.engine, absorption, jumps.size, jumps, initial, 1)
    absorbed: Any = solved.value
    with quickly_solved(jumps.size):
        states, status = _on_arrival(absorbed, wait.chain, wait._cells, wait._origin, solved.status)
    if concrete(status) == Status.IMPOSSIBLE_EVIDENCE:
        raise CTBNError("those states are never reached")
    raise_on_failure(status, {Status.UNDERFLOW: "the chance to reach those states underflows"})
    return states, solved.error, status


def square_matrix(matrix: Any, what: str) -> Any:
    matrix = as_numbers(matrix, what)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise CTBNError(f"{what} must be a square matrix, not of the shape {list(matrix.shape)}")
    return matrix


def _remainder(value: Any, scale: Any) -> Any:
    """A difference that should be 0 must not open, by its rounding, a way out that is not there."""
    is_rounding = abs(value) <= 4 * np.finfo(float_type()).eps * abs(scale)
    return value - (jax.lax.stop_gradient(value) if is_traced(value) else value) * is_rounding


@kernel()
def _chain(
    jumps: AbstractJumps, initial: Vector, target: Array
) -> tuple[AbsorbingChain, Float[Array, " entry"]]:
    initial = initial * jnp.where(is_usable(jumps, initial), 1, jnp.nan)
    stopped, everywhere = jumps.stopped(target)
    cells = jumps.numbered().stopped(target)[0].entries
    return AbsorbingChain(stopped, initial, everywhere.astype(initial.dtype)), cells


@kernel()
def _probability(
    absorbed: Absorbed, chain: AbsorbingChain, cells: Array | None, origin: AbstractOrigin | None
) -> Float[Array, ""]:
    jumps, initial, target = chain
    return share(guarded(ENTRY, absorbed.entry, jumps, initial, target, cells, origin), target)


@kernel()
def _moment(
    absorbed: Absorbed, chain: AbsorbingChain, cells: Array | None, origin: AbstractOrigin | None
) -> Float[Array, ""]:
    jumps, initial, target = chain
    times = guarded(TIMES, absorbed.times, jumps, initial, 1 - target, cells, origin)
    return or_infinite(jnp.sum(times * (1 - target)), jnp.any(absorbed.possible & (target == 0)))


@kernel()
def _on_arrival(
    absorbed: Absorbed,
    chain: AbsorbingChain,
    cells: Array | None,
    origin: AbstractOrigin | None,
    status: Array,
) -> tuple[Vector, Array]:
    jumps, initial, target = chain
    entry = (
        guarded(ENTRY, absorbed.entry, jumps, initial, target.cumsum() * target, cells, origin)
        * target
    )
    status = first_failure(
        (status != Status.OK, status),
        (~jnp.any(absorbed.possible & (target > 0)), Status.IMPOSSIBLE_EVIDENCE),
        (entry.sum() == 0, Status.UNDERFLOW),
    )
    return nan_on_failure(entry / entry.sum(), status), status
