"""Choosing an exact engine by its cost, and refusing what no engine can do."""

import math
from typing import NamedTuple

import numpy as np

from .._errors import CTBNError, NumericalError
from .._model.variable import sizes_of
from .._numerics.arrays import concrete, float_type
from .._numerics.exponential import TAYLOR_PRODUCTS, DensePropagator
from .._numerics.implicit import ImplicitPropagator
from .._numerics.memory import format_count, memory_limit, require_memory
from .._numerics.propagator import AbstractPropagator
from .._numerics.uniformization import Uniformization
from .query import Query, relevant
from .sweep import block_length

_ALWAYS_DENSE, _MOST_DENSE = 64, 4096
_BLIND_DENSE_WORK = 16 * 256**3  # slots × states³ that is worth being safe from stiffness
_MATRICES, _VECTORS = 14, 12  # held at once by each engine
_MATMUL_ADVANTAGE = 8  # multiply-adds in a matrix product for the price of one elsewhere
_STEP_OVERHEAD = 20_000  # a step's fixed cost, in those same multiply-adds
_STEPS_PER_SLOT = 20
_ADVICE = (
    "ask about fewer variables or times, or use an approximate method: Gibbs() or Importance(), "
    "which give error bars, or CliqueTree() (--method gibbs, importance or clique-tree)"
)
STEP_ADVICE = "raise max_steps, or use the dense or the implicit engine"


class _Work(NamedTuple):
    slots: int
    steps: float | None
    """About the most that uniformization would take; None if rates or times are traced."""
    least_steps: float


def choose_propagator(
    query: Query, engine: str, tolerance: float | None, max_steps: int | None
) -> AbstractPropagator:
    structure, dtype = query.network.structure, float_type()
    kept = relevant(query)
    size = math.prod(structure.sizes[variable] for variable in kept)
    work = _measure(query, kept)
    double = dtype.itemsize == 8
    max_steps = max_steps or (2_000_000 if double else 200_000)

    smoothed = query.evidence.observed and not query.filtered
    length = block_length(work.slots, size)
    stored = length + 2 * math.ceil(work.slots / length) if smoothed else 0
    answer = 2 * len(query.times) * math.prod(sizes_of(query.variables))
    free_bytes = (answer + size * (stored + _VECTORS)) * dtype.itemsize
    dense_bytes = free_bytes + _MATRICES * size**2 * dtype.itemsize
    if engine == "auto":
        moves = sum(structure.sizes[variable] for variable in kept)
        stiff = work.steps is not None and work.steps > max_steps
        fits = size <= _MOST_DENSE and dense_bytes <= memory_limit()
        if fits and (stiff or _dense_is_cheaper(size, moves, work)):
            engine = "dense"
        else:
            engine = "implicit" if stiff and double else "matrix-free"

    what = f"exact inference on {len(kept)} variables with {format_count(size)} joint states"
    if engine == "dense":
        require_memory(dense_bytes, f"dense {what}", "use the matrix-free engine")
        return DensePropagator()
    if engine == "implicit":
        require_memory(2 * free_bytes, what, _ADVICE)
        if not double:
            raise CTBNError("the implicit engine needs float64; enable it with jax_enable_x64")
        return ImplicitPropagator(1, tolerance or 1e-6)
    require_memory(free_bytes, what, _ADVICE)
    tolerance = tolerance or (1e-10 if double else 1e-6)
    if work.least_steps > max_steps:
        raise NumericalError(
            f"matrix-free {what} needs at least {work.least_steps:.3g} steps (the fastest rate × "
            f"the time), and the step limit is {max_steps:,}; {STEP_ADVICE}"
        )
    return Uniformization(tolerance / (2 * work.slots), max_steps)


def _dense_is_cheaper(size: int, moves: int, work: _Work) -> bool:
    if size <= _ALWAYS_DENSE:
        return True
    if work.steps is None:
        return work.slots * size**3 <= _BLIND_DENSE_WORK
    products = work.slots * (TAYLOR_PRODUCTS + math.log2(16 + 8 * work.steps / work.slots / size))
    dense_cost = products * size**3 / _MATMUL_ADVANTAGE
    return dense_cost < work.steps * (size * moves + _STEP_OVERHEAD)


def _measure(query: Query, kept: tuple[int, ...]) -> _Work:
    evidence, layout = query.evidence, query.network.structure.rate_layout
    ends = (query.times, evidence.points.times, evidence.intervals.ends, evidence.transitions.times)
    slots = sum(map(len, (*ends, evidence.intervals.starts, query.schedule.changes)))
    times = [concrete(part) for part in ends]
    phases = [[concrete(stack) for stack in net.rate_stacks] for net in query.schedule.networks]
    if any(part is None for parts in (times, *phases) for part in parts):
        return _Work(slots, None, 0)
    horizon = float(np.concatenate(times).max())  # pyright: ignore[reportCallIssue, reportArgumentType]
    fastest = np.array(
        [[layout.take(stacks, v).sum(-1).max() for v in kept] for stacks in phases], float
    )
    # An interval may rule the fastest states out.
    least = 0 if evidence.intervals.variables else fastest.max(1).min() * horizon
    return _Work(slots, 2 * fastest.sum(1).max() * horizon + _STEPS_PER_SLOT * slots, least)
