"""Choosing an exact engine by its cost, and refusing what no engine can do."""

import math
from typing import NamedTuple

from .._errors import CTBNError, NumericalError
from .._jax.arrays import float_type
from .._jax.backend import settings
from .._jax.memory import format_count, memory_limit, require_memory
from .expm.dense import TAYLOR_PRODUCTS, DensePropagator
from .expm.implicit import ImplicitPropagator
from .expm.propagator import AbstractPropagator
from .expm.uniformization import Uniformization

ENGINES = ("auto", "dense", "matrix-free", "implicit")
STEP_ADVICE = "raise `max_steps`, or use the dense or the implicit engine"
_ALWAYS_DENSE, _MOST_DENSE = 64, 4096
_BLIND_DENSE_WORK = 16 * 256**3  # propagations × states³ that is worth being safe from stiffness
_MATRICES, _VECTORS = 14, 12  # held at once by each engine
_SPARE_STEPS = 20  # of each propagation, however short


class Work(NamedTuple):
    """One propagation for each slot, in turn, over the joint states of variables of `sizes`."""

    sizes: tuple[int, ...]
    slots: int
    most_jumps: float | None
    """The largest total rate × the whole time, or more; None if rates or times are traced."""
    least_jumps: float = 0
    held: int = 0
    """The numbers that the caller keeps meanwhile."""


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
        size, itemsize, name = math.prod(work.sizes), float_type().itemsize, self.name
        free_bytes = (work.held + _VECTORS * size) * itemsize
        dense_bytes = free_bytes + _MATRICES * size**2 * itemsize
        if name == "auto":
            stiff = work.most_jumps is not None and _steps(work) > self.step_limit
            fits = size <= _MOST_DENSE and dense_bytes <= memory_limit()
            if fits and (stiff or _dense_is_cheaper(work)):
                name = "dense"
            else:
                name = "implicit" if stiff and reports_error and _is_double() else "matrix-free"
        what = (
            f"exact inference on {len(work.sizes)} variables with {format_count(size)} joint states"
        )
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
        return Uniformization(tolerance / (2 * work.slots), self.step_limit)


def _is_double() -> bool:
    return float_type().itemsize == 8


def _steps(work: Work) -> float:
    """About the most that uniformization would take."""
    return 2 * (work.most_jumps or 0) + _SPARE_STEPS * work.slots


def _dense_is_cheaper(work: Work) -> bool:
    size, steps = math.prod(work.sizes), _steps(work)
    if size <= _ALWAYS_DENSE:
        return True
    if work.most_jumps is None:
        return work.slots * size**3 <= _BLIND_DENSE_WORK
    products = work.slots * (TAYLOR_PRODUCTS + math.log2(16 + 8 * steps / work.slots / size))
    each = size * sum(work.sizes) + settings().step_overhead
    return products * size**3 / settings().matmul_advantage < steps * each
