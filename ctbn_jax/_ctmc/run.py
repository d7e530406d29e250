"""Running a kernel of `long_run` or `curves` on the engine that suits it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._jax.arrays import concrete, float_type
from .._jax.backend import follows_device
from .._jax.memory import format_count, memory_limit, require_memory
from .._jax.status import Status, raise_on_failure
from .engine import Engine, Work
from .expm.propagator import AbstractPropagator
from .generator import Jumps
from .linear import Solver
from .long_run import Solved

_DENSE_SOLVE, _DENSE_RESCUE = 2048, 8192  # states
_MATRICES, _VECTORS = 6, 40  # held at once
_TOO_LARGE = "ask about fewer variables, or simulate"


def solver_for(engine: Engine, size: int) -> Solver:
    """It refuses a process that would not fit, so call it before building any vector."""
    states = f"{format_count(size)} joint states"
    dense = engine.name == "dense" or (engine.name == "auto" and _fits(size, _DENSE_SOLVE))
    if dense:
        require_memory(
            _bytes(size, True), f"the dense engine on {states}", "use the matrix-free engine"
        )
    else:
        require_memory(_bytes(size, False), f"a solve on {states}", _TOO_LARGE)
    default = 1e-7 if float_type().itemsize == 8 else 1e-2
    return Solver(dense, engine.tolerance or default, engine.max_steps or 20_000)


@follows_device
def run_solve(engine: Engine, kernel: Callable[..., Solved], size: int, *arguments: Any) -> Solved:
    """Raises on a failure whose status is known."""
    solver = solver_for(engine, size)
    solved = kernel(solver, *arguments)
    if concrete(solved.status) == Status.NOT_CONVERGED:
        if engine.name == "auto" and _fits(size, _DENSE_RESCUE):
            return run_solve(Engine("dense"), kernel, size, *arguments)
        raise_on_failure(solved.status, {Status.NOT_CONVERGED: _unconverged(solved, solver)})
    hint = "" if float_type().itemsize == 8 else "; enable float64 with jax_enable_x64"
    message = f"the process's times or probabilities span more than {float_type()} can hold"
    raise_on_failure(solved.status, {Status.UNDERFLOW: message + hint})
    return solved


def curve_propagator(engine: Engine, jumps: Jumps, times: Any, count: int) -> AbstractPropagator:
    """For `count` propagations that end at the latest of `times`."""
    times, entries, most = concrete(times), concrete(jumps.entries), None
    if times is not None and entries is not None:
        tables = Jumps(jumps.sizes, jumps.families, entries).rates
        most = float(np.max(times)) * sum(float(table.sum(-1).max()) for table in tables)
    return engine.propagator(Work(jumps.sizes, count, most), _TOO_LARGE, reports_error=False)


def _unconverged(solved: Solved, solver: Solver) -> str:
    error, found = concrete(solved.error), "could not be bounded"
    if error is not None and error < 1:
        found = f"is only known to be below {float(error):.2g}"
    return (
        f"the matrix-free solve did not converge: its relative error {found}, and the tolerance is "
        f"{solver.tolerance:g}; use the dense engine, or raise the tolerance or `max_steps` "
        f"(now {solver.max_steps:,})"
    )


def _bytes(size: int, dense: bool) -> int:
    return (_MATRICES * size * dense + _VECTORS) * size * float_type().itemsize


def _fits(size: int, most: int) -> bool:
    return size <= most and _bytes(size, True) <= memory_limit()
