"""Choosing between the dense and the matrix-free engine, and reporting their failures."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import CTBNError
from .._numerics.arrays import concrete, float_type
from .._numerics.exponential import TAYLOR_PRODUCTS, DensePropagator
from .._numerics.generator import Jumps
from .._numerics.implicit import ImplicitPropagator
from .._numerics.memory import format_count, memory_limit, require_memory
from .._numerics.propagator import AbstractPropagator
from .._numerics.status import Status, raise_on_failure
from .._numerics.uniformization import Uniformization
from .long_run import Solved
from .solver import Solver

_DENSE_SOLVE, _DENSE_RESCUE = 2048, 8192  # states
_ALWAYS_DENSE, _BLIND_DENSE, _MOST_DENSE = 64, 256, 4096
_SOLVE_MATRICES, _CURVE_MATRICES, _VECTORS = 6, 14, 40  # held at once
_PRODUCTS_PER_STEP = 8  # multiply-adds in a matrix product for the price of one elsewhere
_STEP_OVERHEAD = 20_000


@dataclasses.dataclass(frozen=True)
class Engine:
    """The settings of an `Exact`."""

    name: str = "auto"
    tolerance: float | None = None
    max_steps: int | None = None

    def solver(self, size: int) -> Solver:
        """It refuses a process that would not fit, so call it before building any vector."""
        dense = self.name == "dense" or (self.name == "auto" and _fits(size, _DENSE_SOLVE))
        _require(size, _SOLVE_MATRICES * dense)
        default = 1e-7 if float_type().itemsize == 8 else 1e-2
        return Solver(dense, self.tolerance or default, self.max_steps or 20_000)

    def solve(self, kernel: Callable[..., Solved], size: int, *arguments: Any) -> Solved:
        """Run a kernel of `long_run`, and raise on a failure whose status is known."""
        solver = self.solver(size)
        solved = kernel(solver, *arguments)
        if concrete(solved.status) == Status.NOT_CONVERGED:
            if self.name == "auto" and _fits(size, _DENSE_RESCUE):
                return Engine("dense").solve(kernel, size, *arguments)
            raise_on_failure(solved.status, {Status.NOT_CONVERGED: _unconverged(solved, solver)})
        hint = "" if float_type().itemsize == 8 else "; enable float64 with jax_enable_x64"
        message = f"the process's times or probabilities span more than {float_type()} can hold"
        raise_on_failure(solved.status, {Status.UNDERFLOW: message + hint})
        return solved

    def propagator(self, jumps: Jumps, horizon: Any, count: int) -> AbstractPropagator:
        """For `count` propagations that add up to `horizon`."""
        double, size = float_type().itemsize == 8, jumps.size
        max_steps = self.max_steps or (2_000_000 if double else 200_000)
        dense = self.name == "dense" or (
            self.name == "auto"
            and size <= _MOST_DENSE
            and _bytes(size, _CURVE_MATRICES) <= memory_limit()
            and _exponentials_pay(jumps, horizon, count, max_steps)
        )
        _require(size, _CURVE_MATRICES * dense)
        if self.name == "implicit":
            if not double:
                raise CTBNError("the implicit engine needs float64; enable it with jax_enable_x64")
            return ImplicitPropagator(1, self.tolerance or 1e-6)
        tolerance = (self.tolerance or (1e-10 if double else 1e-6)) / (2 * count)
        return DensePropagator() if dense else Uniformization(tolerance, max_steps)


def _exponentials_pay(jumps: Jumps, horizon: Any, count: int, max_steps: int) -> bool:
    size, horizon, tables = jumps.size, concrete(horizon), [concrete(r) for r in jumps.rates]
    known = [table for table in tables if table is not None]
    if size <= _ALWAYS_DENSE or horizon is None or len(known) < len(tables):
        return size <= _BLIND_DENSE
    most = float(np.max(horizon)) * sum(float(table.sum(-1).max()) for table in known)
    steps, products = 2 * most + 20 * count, count * (TAYLOR_PRODUCTS + math.log2(size + most))
    step_cost = size * sum(jumps.sizes) + _STEP_OVERHEAD
    return steps > max_steps or products * size**3 / _PRODUCTS_PER_STEP < steps * step_cost


def _unconverged(solved: Solved, solver: Solver) -> str:
    error = concrete(solved.error)
    bounded = error is not None and error < 1
    found = f"is only known to be below {float(error):.2g}" if bounded else "could not be bounded"  # pyright: ignore[reportArgumentType]
    return (
        f"the matrix-free solve did not converge: its relative error {found}, and the tolerance is "
        f"{solver.tolerance:g}; use the dense engine, or raise the tolerance or max_steps "
        f"(now {solver.max_steps:,})"
    )


def _bytes(size: int, matrices: int) -> int:
    return (matrices * size + _VECTORS) * size * float_type().itemsize


def _fits(size: int, most: int) -> bool:
    return size <= most and _bytes(size, _SOLVE_MATRICES) <= memory_limit()


def _require(size: int, matrices: int) -> None:
    what = f"{'the dense engine' if matrices else 'a solve'} on {format_count(size)} joint states"
    advice = "use the matrix-free engine" if matrices else "ask about fewer variables, or simulate"
    require_memory(_bytes(size, matrices), what, advice)
