"""Choosing an exact engine by its cost, and refusing what no engine can do."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._errors import CTBNError, NumericalError
from .._jax.arrays import all_concrete, concrete, float_type
from .._jax.backend import follows_device, settings
from .._jax.kernels import quickly
from .._jax.memory import format_count, memory_limit, require_memory
from .._jax.status import Status, raise_on_failure
from .expm.batched import Dense, LaneEngine, MatrixFree
from .expm.dense import TAYLOR_PRODUCTS, DensePropagator
from .expm.implicit import ImplicitPropagator
from .expm.propagator import AbstractPropagator
from .expm.uniformization import Uniformization
from .generator import AbstractJumps
from .linear import Solver
from .long_run import Solved

ENGINES = ("auto", "dense", "matrix-free", "implicit")
STEP_ADVICE = "raise `max_steps`, or use the dense or the implicit engine"
FEWER = "ask about fewer variables, or simulate"
FEWEST_SEGMENTS = 128
"""Small work is padded to this many, or 4, 16, … times as many. The spare ones are skipped."""
MOST_DENSE_IN_LANES = 32
"""The most joint states for which each lane of a batch has a matrix of its own."""
_ALWAYS_DENSE, _MOST_DENSE_BATCHED, _MOST_DENSE = 64, 128, 4096
_DENSE_CUBES = 32  # held at once by a batch in logs
_BLIND_DENSE_WORK = 16 * 256**3  # propagations × states³ that is worth being safe from stiffness
_MATRICES, _VECTORS = 14, 12  # held at once by each engine
_SMALL_WORK = 2**26  # multiply-adds
_DENSE_SOLVE, _DENSE_RESCUE, _SMALL_SOLVE = 2048, 8192, 1024  # states
_SOLVE_MATRICES, _SOLVE_VECTORS = 6, 40
_FEW_SEGMENTS = 4  # up to which a gradient holds a few more vectors for each
_SPARE_STEPS = 20  # of each propagation, however short


class Work(NamedTuple):
    """One propagation for each segment, in turn."""

    size: int
    degree: int
    segments: int
    most_jumps: float | None
    """The largest total rate × the whole time, or more; None if rates or times are traced."""
    least_jumps: float = 0
    held: int = 0
    """The numbers that the caller keeps meanwhile."""
    subject: str = ""
    """Whose states they are, for messages."""

    @property
    def steps(self) -> float:
        """About the most that uniformization would take."""
        return 2 * (self.most_jumps or 0) + _SPARE_STEPS * self.segments

    def is_small(self, propagator: AbstractPropagator) -> bool:
        """Whether it would take an unoptimised kernel less time than optimising that kernel."""
        if self.most_jumps is None:
            return False
        if isinstance(propagator, Uniformization):
            return self.steps * self.size * self.degree <= _SMALL_WORK
        dense = self.segments * self.size**2 * (32 + self.size // 4)
        return isinstance(propagator, DensePropagator) and dense <= _SMALL_WORK


def work_of(jumps: AbstractJumps, times: Any, count: int) -> Work:
    """`count` propagations that end at the latest of `times`."""
    known = all_concrete((times, jumps))
    most = None if known is None else float(np.max(known[0])) * known[1].fastest()
    return Work(jumps.size, jumps.degree, count, most)


class Engine(NamedTuple):
    """The settings of an `Exact`."""

    name: str = "auto"
    tolerance: float | None = None
    max_steps: int | None = None

    @property
    def step_limit(self) -> int:
        """For uniformization."""
        return self.max_steps or (2_000_000 if _is_double() else 200_000)

    def propagator(self, work: Work, advice: str, *, reports_error: bool) -> AbstractPropagator:
        """`advice` is for work that is too large.

        The implicit engine's error is absolute, so "auto" takes it only for a result that says so.
        """
        size, itemsize, name = work.size, float_type().itemsize, self.name
        free_bytes = (work.held + _VECTORS * size) * itemsize
        dense_bytes = free_bytes + _MATRICES * size**2 * itemsize
        if name == "auto":
            stiff = work.most_jumps is not None and work.steps > self.step_limit
            fits = size <= _MOST_DENSE and dense_bytes <= memory_limit()
            if fits and (stiff or _dense_is_cheaper(work)):
                name = "dense"
            else:
                name = "implicit" if stiff and reports_error and _is_double() else "matrix-free"
        what = f"exact inference on {work.subject}{format_count(size)} joint states"
        if name == "dense":
            require_memory(dense_bytes, f"dense {what}", "use the matrix-free engine")
            return DensePropagator()
        if name == "implicit":
            require_memory(2 * free_bytes, what, advice)
            if not _is_double():
                raise CTBNError("the implicit engine needs float64; enable it with jax_enable_x64")
            return ImplicitPropagator(1, self.tolerance or 1e-6)
        require_memory(free_bytes, what, advice)
        if work.least_jumps > self.step_limit:
            raise NumericalError(
                f"matrix-free {what} needs at least {work.least_jumps:.3g} steps (the fastest rate "
                f"× the time), and the step limit is {self.step_limit:,}; {STEP_ADVICE}"
            )
        tolerance = self.tolerance or (1e-10 if _is_double() else 1e-6)
        few = work.segments <= _FEW_SEGMENTS
        return Uniformization(tolerance / (2 * work.segments), self.step_limit, keeps_marks=few)

    def shared_series(self, work: Work, segments: int) -> Uniformization | None:
        """For small work, one propagator whatever the rates and times, so that one kernel serves.

        `segments` is their padded number. Its default accuracy is that of the dense engine.
        """
        tolerance = self.tolerance or (1e-13 if _is_double() else 1e-6)
        series = Uniformization(tolerance / (2 * segments), self.step_limit)
        is_allowed = self.name in ("auto", "matrix-free") and self.max_steps is None
        return series if is_allowed and work.is_small(series) else None

    def batched(self, size: int, lanes: int, in_lanes: bool) -> LaneEngine:
        """For many durations at once. `in_lanes` says whether each has a process of its own."""
        if self.name == "implicit":
            raise CTBNError(
                "a likelihood takes the dense or the matrix-free engine, not the implicit"
            )
        small = size <= (MOST_DENSE_IN_LANES if in_lanes else _MOST_DENSE_BATCHED)
        if self.name == "dense" or (self.name == "auto" and small):
            entries = _DENSE_CUBES * size**2 * (size * (lanes if in_lanes else 1) + lanes)
            what = f"a dense likelihood over {format_count(size)} joint states"
            require_memory(entries * float_type().itemsize, what, "use the matrix-free engine")
            return Dense()
        return MatrixFree(self.tolerance or (1e-12 if _is_double() else 1e-6), self.step_limit)

    def solver(self, size: int, advice: str = FEWER) -> Solver:
        """It refuses a process that would not fit, so call it before building any vector."""
        states = f"{format_count(size)} joint states"
        dense = self.name == "dense" or (self.name == "auto" and _fits(size, _DENSE_SOLVE))
        if dense:
            what, advice = f"the dense engine on {states}", "use the matrix-free engine"
        else:
            what = f"a solve on {states}"
        require_memory(solve_bytes(size, dense), what, advice)
        default = 1e-7 if _is_double() else 1e-2
        return Solver(dense, self.tolerance or default, self.max_steps or 20_000)


@follows_device
def run_solve(engine: Engine, kernel: Callable[..., Solved], size: int, *arguments: Any) -> Solved:
    """Run a kernel of `long_run`. Raises on a failure whose status is known."""
    solver = engine.solver(size)
    with quickly_solved(size):
        solved = kernel(solver, *arguments)
    if concrete(solved.status) == Status.NOT_CONVERGED:
        if engine.name == "auto" and _fits(size, _DENSE_RESCUE):
            return run_solve(Engine("dense"), kernel, size, *arguments)
        raise_on_failure(solved.status, {Status.NOT_CONVERGED: _unconverged(solved, solver)})
    hint = "" if _is_double() else "; enable float64 with jax_enable_x64"
    message = f"the process's times or probabilities span more than {float_type()} can hold"
    raise_on_failure(solved.status, {Status.UNDERFLOW: message + hint})
    return solved


def quickly_solved(size: int) -> contextlib.AbstractContextManager[None]:
    """Around the kernels of a solve over this many states."""
    return quickly(size <= _SMALL_SOLVE)


def solve_bytes(size: int, dense: bool) -> int:
    return (_SOLVE_MATRICES * size * dense + _SOLVE_VECTORS) * size * float_type().itemsize


def _fits(size: int, most: int) -> bool:
    return size <= most and solve_bytes(size, True) <= memory_limit()


def _unconverged(solved: Solved, solver: Solver) -> str:
    error, found = concrete(solved.error), "could not be bounded"
    if error is not None and error < 1:
        found = f"is only known to be below {float(error):.2g}"
    return (
        f"the matrix-free solve did not converge: its relative error {found}, and the tolerance is "
        f"{solver.tolerance:g}; use the dense engine, or raise the tolerance or `max_steps` "
        f"(now {solver.max_steps:,})"
    )


def _is_double() -> bool:
    return float_type().itemsize == 8


def _dense_is_cheaper(work: Work) -> bool:
    size, steps = work.size, work.steps
    if size <= _ALWAYS_DENSE:
        return True
    if work.most_jumps is None:
        return work.segments * size**3 <= _BLIND_DENSE_WORK
    products = work.segments * (TAYLOR_PRODUCTS + math.log2(16 + 8 * steps / work.segments / size))
    each = size * work.degree + settings().step_overhead
    return products * size**3 / settings().matmul_advantage < steps * each
