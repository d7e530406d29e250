"""exp(Q t) applied to a vector, matrix-free, with a bound on the relative error of every entry.

With λ the fastest rate and B = (Q + λ I) t ≥ 0, x exp(Q t) = exp(−λ t) Σ x Bᵏ / k!. No term is
negative. If term K is at most δ times the sum S of those before it, in every entry, then S is low
by a factor of at most exp(−K δ), in every entry: as a function of time S obeys the equation of
the full series less a defect, which is at most K δ S / t. The series is cut by that rule, so an
unlikely state is as accurate as a likely one, and any later evidence keeps the bound.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.backend import largest, settings
from ..._jax.derivatives import push_forward, with_derivatives
from ..._jax.loops import (
    Marks,
    batch_max,
    loop_in_blocks,
    loop_with_marks,
    reverse_by_windows,
    reverse_loop,
    run_block,
)
from ..._jax.memory import memory_limit, require_memory
from ..generator import AbstractJumps, Generator, Vector
from ..underflow import ceiling, longest_substep
from .propagator import AbstractPropagator, Propagated

_SUBSTEP_CHECKPOINTS, _FEWEST_STORED, _ADJOINT_VECTORS = 12, 8, 10
_WINDOW, _FORWARD_MARKS, _MARKS = 20, 4, 8  # terms between marks; marks kept at first, and in all
_SMALL_VECTOR = 2**17  # bytes
_LOOKAHEAD = 256  # more terms than the Poisson weights of one substep need
_SPARE_TERMS = 2  # each derivative of the series needs one more term

_MarkedTerms = Float[Array, "mark joint"]


@final
class Uniformization(AbstractPropagator):
    tolerance: float = eqx.field(static=True)
    """For one call."""
    max_steps: int = eqx.field(static=True)
    """For the products with the generator, `steps_taken` included."""
    keeps_marks: bool = eqx.field(static=True, default=False)
    """Whether calls are so few that each may hold some of its terms until the gradient."""
    adjoint_only: bool = eqx.field(static=True, default=False)
    """Whether only `jvp` of `grad` is taken, with tangents that open no zero rate. Values and
    tangents can then share their loops."""

    def propagate(
        self,
        generator: Generator,
        vector: Vector,
        duration: Float[Array, ""],
        *,
        backward: bool = False,
        focus: Bool[Array, " joint"] | None = None,
        floor: Vector | None = None,
        steps_taken: Int[Array, ""] | int = 0,
    ) -> Propagated:
        jumps = generator.jumps.transpose() if backward else generator.jumps
        operator = _Operator(
            jumps.map(lambda rates: rates * duration), generator.exit_rates() * duration
        )
        budget = jnp.asarray(self.max_steps - steps_taken, jnp.int32)
        setting = _Setting(generator.allowed, focus, floor, budget)
        propagate = _propagate_with_adjoint if self.adjoint_only else _propagate
        vector, run = propagate(self, operator, generator.restrict(vector), setting)
        # A `custom_vjp` gives even a flag a tangent, which `all` cannot take; comparing drops it.
        run = lax.stop_gradient(run)._replace(finished=run.finished.astype(int) > 0)
        log_scale = run.exponent.astype(vector.dtype) * math.log(2)
        error = run.error + run.steps * jnp.finfo(vector.dtype).eps
        return Propagated(vector, log_scale, error, run.steps, run.finished)


class BackwardSeries:
    """The terms for exp(Q length) @ vector over one substep, for a sampler that retraces them."""

    def __init__(self, generator: Generator, length: Float[Array, ""]) -> None:
        self.generator, self.length = generator, length
        exit_rates = self.generator.exit_rates() * self.length
        self.fastest, self.stay = exit_rates.max(), exit_rates.max() - exit_rates
        self.multiply = self.generator.jumps.transpose().map(lambda r: r * self.length).matvec()

    def add_term(self, index: Array, series: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        term = self.generator.restrict(self.multiply(series[0], self.stay)) / (index + 1)
        return term, series[1] + term

    def total(self, first: Vector) -> tuple[Int[Array, ""], Vector]:
        """The series, until its last term is lost in rounding in every entry."""

        def unfinished(carry: Any) -> Array:
            term, total = carry[1]
            large = jnp.any(term > total * jnp.finfo(term.dtype).eps)
            return batch_max(large & (self.fastest > 0))

        count, (_, total) = lax.while_loop(
            unfinished, lambda c: (c[0] + 1, self.add_term(*c)), (jnp.int32(0), (first, first))
        )
        return count, total


class _Operator(NamedTuple):
    """Q t, as its jumps and minus its diagonal."""

    jumps: AbstractJumps
    exit_rates: Vector


class _Setting(NamedTuple):
    allowed: Bool[Array, " joint"] | None
    focus: Bool[Array, " joint"] | None
    floor: Vector | None
    budget: Int[Array, ""]


class _Run(NamedTuple):
    exponent: Int[Array, ""]
    """The scale, as a power of two, so that rescaling is exact."""
    error: Float[Array, ""]
    steps: Int[Array, ""]
    most_terms: Int[Array, ""]
    finished: Bool[Array, ""]


class _Substeps:
    """The time cut into equal substeps, over each of which the series cannot overflow."""

    def __init__(
        self, operator: _Operator, setting: _Setting, share: Callable[[Array], Array]
    ) -> None:
        self.setting, self.block = setting, settings().series_block
        fastest = lax.stop_gradient(jnp.maximum(operator.exit_rates.max(), 0))
        self.affordable = fastest <= setting.budget  # false for NaN too
        fastest = jnp.where(self.affordable, fastest, 0)
        needed = jnp.ceil(fastest / longest_substep(fastest.dtype))
        self.count = share(jnp.maximum(needed, 1).astype(jnp.int32))
        self.length = fastest / self.count
        self.stay = (fastest - operator.exit_rates) / self.count
        self.jumps = operator.jumps.map(lambda rates: rates / self.count)
        self.multiply = self.jumps.matvec()

    def restrict(self, vector: Vector) -> Vector:
        return (
            vector if self.setting.allowed is None else jnp.where(self.setting.allowed, vector, 0)
        )

    def next_term(self, index: Array, term: Vector) -> Vector:
        return self.restrict(self.multiply(term, self.stay, 1 / (index + 1).astype(term.dtype)))

    def add_term(self, index: Array, series: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        term = self.next_term(index, series[0])
        return term, series[1] + term

    def terms_to_try(self, terms: Array, error: Array, tolerance: Array) -> Int[Array, ""]:
        """Where the error, which takes a pass over the vector to find, may next be small enough.

        No entry's terms fall faster than the Poisson weights do.
        """
        order = jnp.arange(1, _LOOKAHEAD + 1, dtype=error.dtype)
        known = (terms > 0) & (error < terms)
        falls = jnp.cumsum(jnp.log(self.length / (jnp.where(known, terms, 0) + order)))
        start = jnp.where(known, jnp.log(error), jnp.log(order) - self.length)
        more = 1 + jnp.sum((start + falls > jnp.log(tolerance)) | (order < self.length - terms))
        return jnp.where(known, terms + more + 1, jnp.maximum(more, terms + terms // 8 + 2)).astype(
            jnp.int32
        )

    def poisson_terms(self, deviations: float) -> Int[Array, ""]:
        return jnp.ceil(self.length + deviations * jnp.sqrt(self.length)).astype(jnp.int32)

    def derivative_terms(self, run: _Run) -> Int[Array, ""]:
        """A zero rate can open a path that outlasts all those that the value needed."""
        enough = self.poisson_terms(7.5) + jnp.where(self.length > 0, 10, 0)
        return batch_max(jnp.maximum(run.most_terms, enough) + 1)

    def advance(
        self, terms: Array, block: int, _: Array, state: tuple[Vector, Array]
    ) -> tuple[Vector, Array]:
        """A vector and its exponent, one substep later, by this many terms."""
        series = (state[0], state[0])
        total = loop_in_blocks(jnp.int32(0), terms, self.add_term, series, block)[1]
        vector, exponent = self.rescale(total)
        return vector, state[1] + exponent

    def rescale(self, total: Vector) -> tuple[Vector, Int[Array, ""]]:
        vector, (_, focus, floor, _) = total * jnp.exp(-self.length), self.setting
        vector = vector if floor is None else vector + floor
        _, exponent = jnp.frexp(lax.stop_gradient(jnp.sum(vector, where=focus)))
        vector = vector * jnp.ldexp(jnp.ones((), vector.dtype), -exponent)
        return vector if focus is None else jnp.minimum(vector, ceiling(vector.dtype)), exponent


def _run(
    tolerance: float,
    operator: _Operator,
    vector: Vector,
    setting: _Setting,
    spare: int = 0,
    marks: _MarkedTerms | None = None,
) -> tuple[Vector, _Run, _MarkedTerms | None]:
    """`marks` come back with every `_WINDOW`-th term of the last substep, as far as those go."""
    substeps = _Substeps(operator, setting, lambda count: count)
    tolerance_each = tolerance / substeps.count
    idle = (substeps.length == 0) & (spare == 0)
    unknown = jnp.where(idle | ~substeps.affordable, 0, jnp.inf).astype(vector.dtype)

    def to_try(terms: Array, error: Array) -> Array:
        more = substeps.terms_to_try(terms, error, tolerance_each) + spare * (terms == 0)
        return batch_max(jnp.where(error > tolerance_each, more, terms))

    # Blocks are tested one by one, so the first guess matters only for its spare terms.
    fewest = to_try(jnp.int32(0), unknown) if spare and substeps.block > 1 else None

    def substep(carry: Any) -> Any:
        index, vector, run, marks = carry

        def unfinished(state: Any) -> Array:
            terms, _, _, error, _ = state
            short = error > tolerance_each
            short = short if fewest is None else short | (terms < fewest)
            return batch_max(short & (run.steps + terms <= setting.budget))

        def extend(state: Any) -> Any:
            terms, term, total, error, marks = state
            if substeps.block > 1:
                more = terms + substeps.block
                term, total = run_block(substeps.add_term, terms, (term, total), substeps.block)
            elif marks is None:
                more = to_try(terms, error)
                term, total = lax.fori_loop(terms, more, substeps.add_term, (term, total))
            else:
                more = to_try(terms, error)
                (term, total), marks = loop_with_marks(
                    terms, more, substeps.add_term, (term, total), marks, _WINDOW
                )
            tiny = jnp.finfo(total.dtype).tiny
            share = largest(
                lambda a, b: a / jnp.maximum(b, tiny), *lax.stop_gradient((term, total))
            )
            return more, term, total, more * share / (1 - share), marks

        with jax.named_scope("series"):
            terms, _, total, error, marks = lax.while_loop(
                unfinished, extend, (jnp.int32(0), vector, vector, unknown, marks)
            )
        vector, exponent = substeps.rescale(total)
        steps = run.steps + terms
        finished = run.finished & (steps <= setting.budget)
        most = jnp.maximum(run.most_terms, terms)
        return (
            index + 1,
            vector,
            _Run(run.exponent + exponent, run.error + error, steps, most, finished),
            marks,
        )

    zero = jnp.int32(0)
    start = (
        zero,
        vector,
        _Run(zero, jnp.zeros((), vector.dtype), zero, zero, substeps.affordable),
        marks,
    )
    return lax.while_loop(lambda c: (c[0] < substeps.count) & c[2].finished, substep, start)[1:]


def _value(
    series: Uniformization, operator: _Operator, vector: Vector, setting: _Setting
) -> tuple[Vector, _Run]:
    return _run(series.tolerance, operator, vector, setting)[:2]


def _forward(series: Uniformization, operator: _Operator, vector: Vector, setting: _Setting) -> Any:
    marks = None
    if series.keeps_marks and _marks_pay(vector.nbytes):
        marks = jnp.zeros((_FORWARD_MARKS, len(vector)), vector.dtype)
    result, run, marks = _run(series.tolerance, operator, vector, setting, _SPARE_TERMS, marks)
    return (result, run), (run, marks)


def _marks_pay(vector_bytes: int) -> bool:
    """Marks save fresh memory, which is slow on a CPU, and all but one pass of recomputing."""
    held = (_WINDOW + _FORWARD_MARKS + _MARKS + _SUBSTEP_CHECKPOINTS) * vector_bytes
    fits = vector_bytes > _SMALL_VECTOR and held <= memory_limit() // 4
    return fits and settings().series_block == 1


def _stored_terms(vector_bytes: int) -> int:
    """Past the cache, fresh memory costs more than computing half of the terms again."""
    if vector_bytes <= _SMALL_VECTOR:
        return 112
    wanted = min(max(settings().series_bytes // vector_bytes, 24), 52)
    terms = min(wanted, max(memory_limit() // 4 // vector_bytes, _FEWEST_STORED))
    require_memory(
        (terms + _SUBSTEP_CHECKPOINTS + _ADJOINT_VECTORS) * vector_bytes,
        "the gradient of a matrix-free propagation",
        "ask about fewer variables, or use likelihood_ratio_gradient",
    )
    return terms


def _tangent(_: Uniformization, inputs: Any, saved: Any, tangents: Any) -> tuple[Vector, None]:
    """Forward mode, by the same terms as the adjoint."""
    setting, run = inputs[2], saved[0]

    def again(moving: tuple[_Operator, Vector]) -> Vector:
        substeps = _Substeps(moving[0], setting, batch_max)
        advance = functools.partial(
            substeps.advance, substeps.derivative_terms(run), substeps.block
        )
        count = batch_max(jnp.where(run.finished, substeps.count, 0))
        vector, exponent = lax.fori_loop(jnp.int32(0), count, advance, (moving[1], jnp.int32(0)))
        unit = jnp.where(run.finished, 1, jnp.nan).astype(vector.dtype)
        return vector * jnp.ldexp(unit, exponent - run.exponent)

    return push_forward(again, inputs[:2], tangents[:2]), None


def _backward(
    _: Uniformization, inputs: Any, saved: Any, cotangents: Any
) -> tuple[_Operator, Vector, None]:
    """The adjoint: substeps, and the terms within each, are recomputed from checkpoints."""
    (operator, vector, setting), (run, marked) = inputs, saved
    substeps = _Substeps(operator, setting, batch_max)
    multiply_back = substeps.jumps.transpose().matvec()
    terms = substeps.derivative_terms(run)
    # The settings may have changed since the value was traced, and marks do not go with blocks.
    block = substeps.block if marked is None else 1
    terms, capacity = -(-terms // block) * block, _stored_terms(vector.nbytes) // block * block
    marks = None
    if marked is not None:
        # They serve only if no member of a batch has another substep.
        known = jnp.where(substeps.count == 1, run.most_terms // _WINDOW, 0)
        known = jnp.minimum(-batch_max(-known), len(marked))
        marks, capacity = Marks(marked, known, _MARKS), _WINDOW

    def through_substep(_: Array, state: tuple[Vector, Array], carry: Any) -> Any:
        (start, exponent), (later, later_exponent, flows) = state, carry
        scale = jnp.ldexp(jnp.exp(-substeps.length), exponent - later_exponent)
        seed = substeps.restrict(later) * scale

        def through_term(index: Array, term: Vector, carry: Any) -> Any:
            # Horner's rule. The adjoint comes already divided by the number of the next term.
            adjoint, flows = carry
            product, flows = multiply_back.with_flows(flows, adjoint, term, substeps.stay)
            earlier = seed + substeps.restrict(product)
            return earlier * (1 / jnp.maximum(index, 1).astype(seed.dtype)), flows

        earlier, flows = reverse_by_windows(
            substeps.next_term,
            through_term,
            start,
            (seed / terms, flows),
            terms,
            capacity,
            block,
            marks,
        )
        return earlier, exponent, flows

    carry = (cotangents[0], run.exponent, multiply_back.no_flows())
    count = batch_max(jnp.where(run.finished, substeps.count, 0))
    start, advance = (vector, jnp.int32(0)), functools.partial(substeps.advance, terms, block)
    earlier, _, flows = reverse_loop(
        advance, through_substep, start, carry, count, _SUBSTEP_CHECKPOINTS
    )
    share = jnp.where(run.finished, 1 / substeps.count.astype(vector.dtype), jnp.nan)
    rates, stay = jax.tree.map(lambda part: part * share, multiply_back.collect(flows))
    jumps = eqx.filter(operator.jumps.like(rates).transpose(), eqx.is_inexact_array)
    return _Operator(jumps, -stay), earlier, None


# Marks have no derivative, so a second derivative does without them.
_propagate = with_derivatives(
    _value, _backward, _tangent, forward=_forward, refresh=lambda _, __, saved: (saved[0], None)
)


def _forward_with_inputs(series: Uniformization, *inputs: Any) -> Any:
    result, saved = _forward(series, *inputs)
    return result, (inputs, saved)


def _backward_from_inputs(series: Uniformization, kept: Any, cotangents: Any) -> Any:
    return _backward(series, kept[0], kept[1], cotangents)


_propagate_with_adjoint = jax.custom_vjp(_value, nondiff_argnums=(0,))
_propagate_with_adjoint.defvjp(_forward_with_inputs, _backward_from_inputs)
