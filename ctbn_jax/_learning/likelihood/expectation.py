"""The log-likelihood together with the expected statistics, which is all that fitting needs.

The expected time in a state is T = −∂ log L / ∂ killing, and the expected number of jumps at a
rate q is N = q (∂ log L / ∂ q + T). The gradient in log q is N − q T.
"""

import functools
from typing import Protocol

import jax
import numpy as np

from ..._ctmc.expm.batched import Dense, LaneEngine
from ..._inference.exact.method import EXACT, Exact
from ..._jax.backend import CPU, settings
from ..._jax.kernels import kernel
from .condense import condense
from .dataset import Dataset
from .forward import Pass, careful, check_underflow, forward
from .log_likelihood import choose_engine, raise_if_failed, require_possible
from .packing import Packing, Steps
from .snapshots import Snapshots, listing_for
from .step import Expected, Numbers

_FASTEST = {True: 1e15, False: 1e4}  # rate × gap, for a dense and a matrix-free engine
_NEARLY_STIFF = 0.9


class Expectation(Protocol):
    """Given a log-likelihood to beat, it may return None for a point that fails or cannot beat it.
    Given None, it raises on a failure. It may also decline a costly leap from an `origin`."""

    def __call__(
        self, numbers: Numbers, to_beat: float | None, origin: Numbers | None = None
    ) -> Expected | None: ...


def expectations_for(data: Dataset, method: Exact) -> list[Expectation]:
    """The expectation, and before it a quicker one that should agree with it, if there is one."""
    if data.steps is None:
        return [_complete(data)]
    if (condensed := condense(data.steps)) is None:
        return [_quickest(data, method, [data.steps], data.steps)]
    few, pieces = condensed
    return [_quickest(data, method, [few], few), _quickest(data, method, pieces, data.steps)]


def _quickest(data: Dataset, method: Exact, pieces: list[Steps], whole: Steps) -> Expectation:
    """`Snapshots` where it can vouch for its answer, and else the general pass over the pieces."""
    general = functools.cache(lambda: _summed([_exact(data, method, part) for part in pieces]))
    plan, quick, positive = data.plan, None, np.False_
    assert plan is not None
    if method != EXACT or settings() is not CPU or len(whole.row) > 1:
        return general()

    def expect(
        numbers: Numbers, to_beat: float | None, origin: Numbers | None = None
    ) -> Expected | None:
        nonlocal quick, positive
        if np.any(np.any(numbers.rates, 0) & ~positive):  # only jumps that can happen are listed
            positive = np.any(numbers.rates, 0) | positive
            listing = listing_for(plan, whole, positive)
            quick = listing and Snapshots(plan, whole, listing)
        if quick and quick.most_jumps(numbers) <= 1:
            return quick.expect(numbers) or general()(numbers, to_beat)
        if quick and origin is not None and quick.most_jumps(origin) < _NEARLY_STIFF:
            return None  # a leap that far is seldom right, and a shorter one comes next
        return general()(numbers, to_beat)

    return expect


def _summed(parts: list[Expectation]) -> Expectation:
    if len(parts) == 1:
        return parts[0]

    def expect(
        numbers: Numbers, to_beat: float | None, origin: Numbers | None = None
    ) -> Expected | None:
        results = [part(numbers, None if to_beat is None else -np.inf) for part in parts]
        found = [result for result in results if result is not None]
        return jax.tree.map(lambda *own: sum(own), *found) if len(found) == len(parts) else None

    return expect


def _complete(data: Dataset) -> Expectation:
    assert data.totals is not None
    counts, times, firsts = jax.device_get(data.totals[:3])
    firsts = firsts * data.counts_first

    def expect(numbers: Numbers, to_beat: float | None, origin: Numbers | None = None) -> Expected:
        if to_beat is None:
            require_possible(data, numbers)
        rates, initial = np.asarray(numbers.rates), np.asarray(numbers.initial)
        with np.errstate(divide="ignore"):
            total = counts[counts > 0] @ np.log(rates[counts > 0]) - np.sum(rates * times)
            total += firsts[firsts > 0] @ np.log(initial[firsts > 0])
        uses = np.concatenate([np.zeros(len(numbers.errors)), firsts])
        return Expected(float(total), counts - rates * times, times, uses)

    return expect


def _exact(data: Dataset, method: Exact, steps: Steps) -> Expectation:
    plan, gaps, on_host = data.plan, data.origin.gaps, jax.device_get(steps)
    assert plan is not None
    engine = choose_engine(plan, steps, len(data.design), method)
    dense = isinstance(engine, Dense)
    fastest = _FASTEST[dense] / (gaps.durations.max() or 1)

    def expect(
        numbers: Numbers, to_beat: float | None, origin: Numbers | None = None
    ) -> Expected | None:
        nonlocal fastest
        if to_beat is None:
            fastest = max(fastest, float(numbers.rates.max()))
        elif not numbers.rates.max() <= fastest:
            return None
        inputs = (numbers._replace(killing=np.zeros(numbers.rates.shape)), steps)  # pyright: ignore[reportArgumentType]
        result, gradient = jax.device_get(_with_gradient(plan, engine, *inputs))
        if result.needs_check:
            if to_beat is not None and on_host.weighted(result.logs).sum() < to_beat:
                return None
            if dense:
                result, gradient = jax.device_get(_with_gradient(plan, careful(engine), *inputs))
            else:
                result = jax.device_get(
                    check_underflow(plan, engine, *numbers.laid_out(steps), result)
                )
        if to_beat is None:
            raise_if_failed(result, steps, gaps)
        elif any(map(np.any, (result.lost, result.lost_start, result.risky, ~result.finished))):
            return None
        uses = np.concatenate(
            [numbers.errors * gradient.errors, numbers.initial * gradient.initial]
        )
        total, times = float(on_host.weighted(result.logs).sum()), np.maximum(-gradient.killing, 0)
        return Expected(total, numbers.rates * gradient.rates, times, uses, gradient.measured)

    return expect


@kernel(static_argnums=(0, 1))
def _with_gradient(
    plan: Packing, engine: LaneEngine, numbers: Numbers, steps: Steps
) -> tuple[Pass, Numbers]:
    def total(numbers: Numbers) -> tuple[jax.Array, Pass]:
        result = forward(plan, engine, *numbers.laid_out(steps))
        return steps.weighted(result.logs).sum(), result

    gradient, result = jax.grad(total, has_aux=True)(numbers)
    return result, gradient
