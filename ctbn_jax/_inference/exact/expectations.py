"""Exact expected times and counts up to a horizon.

Both are derivatives of the log-evidence. Add a rate of dying in a state, and the derivative in it
is minus the expected time there. Weight each jump of one kind by 1 + η, with the diagonal left as
it is, and the derivative in η is the expected number of those jumps.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._ctmc.expm.dense import DensePropagator
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.expm.uniformization import Uniformization
from ..._ctmc.underflow import checked_if
from ..._data.statistics import Statistics, from_flat
from ..._jax.arrays import all_concrete, concrete, from_host, to_host
from ..._jax.derivatives import with_derivatives
from ..._jax.kernels import kernel, quickly
from ..._jax.status import Status, first_failure, nan_on_failure
from ..._jax.strictness import lenient
from ..._model.state_space import AbstractSpace
from ..asking import raise_if_failed
from ..method import AbstractMethod
from ..query import Query
from .all_time import Expectations
from .forward_backward import forward_backward
from .joint_process import AbstractProcess, Tilt
from .plan import plan_for
from .solve import engine_of, run_plan


@lenient
def exact_statistics(query: Query, labels: list[str] | None, method: AbstractMethod) -> Statistics:
    return as_statistics(*expectations(query, labels, method))


def expectations(
    query: Query, labels: list[str] | None, method: AbstractMethod
) -> tuple[AbstractSpace, Expectations]:
    query = dataclasses.replace(query, filtered=True)  # the derivative is the backward pass
    engine, until = engine_of(method), to_host(query.times)[0]
    plan = plan_for(query, engine, tilted=True)
    with quickly(plan.small):
        found, status, rare = _expectations(plan.process, until, plan.propagator)
    if plan.shared and concrete(status) + concrete(rare):  # pyright: ignore[reportOptionalOperand, reportOperatorIssue]
        plan = plan_for(query, engine, tilted=True, share=False)
        with quickly(plan.small):
            found, status, rare = _expectations(plan.process, until, plan.propagator)

    flags, observed = all_concrete((rare, status)), bool(query.evidence.observed)
    problem = (observed, plan.process, plan.propagator, plan.small)
    if flags is None and observed:
        status, _ = checked_if(rare, _verdict, (status, jnp.int32(-1)), problem)
        found = nan_on_failure(found, status)
    elif flags and any(flags):
        raise_if_failed(*_verdict(problem, (status, -1)), query.evidence, labels)
    return plan.space, found


_Problem = tuple[AbstractProcess, Float[Array, ""]]
"""A process, and the time until which it is watched."""


def _verdict(problem: Any, first: tuple[Array, Any]) -> tuple[Array, Array]:
    """The status and the culprit. Inference tells impossible evidence from underflow."""
    observed, process, propagator, small = problem
    result = run_plan(observed, lax.stop_gradient(process), propagator, small)
    return jnp.where(result.status == Status.OK, first[0], result.status), result.culprit


def _no_tilt(process: AbstractProcess) -> Expectations:
    entries = process.plain_jumps(jnp.int32(0)).entries
    return Expectations(jnp.zeros(process.size), jnp.zeros(entries.shape))


def _log_evidence(tilt: Expectations, problem: _Problem, propagator: AbstractPropagator) -> Any:
    process, until = problem
    tilted = dataclasses.replace(process, tilt=Tilt(-tilt.times, tilt.counts, until))
    result = forward_backward(tilted, propagator)
    return result.log_evidence, (result.status, result.rare)


def _derivatives(propagator: AbstractPropagator, problem: _Problem) -> Any:
    return jax.grad(_log_evidence, has_aux=True)(_no_tilt(problem[0]), problem, propagator)


@jax.custom_jvp
def _dense_derivatives(problem: _Problem) -> Any:
    return _derivatives(DensePropagator(for_scale=True, keeps_zeros=True), problem)


@_dense_derivatives.defjvp
@lenient
def _push_forward(primals: tuple[_Problem], tangents: tuple[_Problem]) -> Any:
    """A tilt opens no zero rate, but a change of the network may."""
    derive = functools.partial(_derivatives, DensePropagator(for_scale=True))
    return jax.jvp(derive, primals, tangents)


def _pull_back(
    propagator: AbstractPropagator, inputs: tuple[_Problem], last: Array | None, cotangents: Any
) -> tuple[Any]:
    """Mixed derivatives commute, so the passes need not be reversed twice.

    `last` is None if this is to be differentiated again.
    """
    (problem,) = inputs
    if last is not None and isinstance(propagator, Uniformization):
        propagator = dataclasses.replace(propagator, adjoint_only=True)

    def gradient(tilt: Expectations) -> _Problem:
        return eqx.filter_grad(lambda own: _log_evidence(tilt, own, propagator)[0])(problem)

    return (jax.jvp(gradient, (_no_tilt(problem[0]),), (cotangents[0],))[1],)


_adjoint_derivatives = with_derivatives(
    _derivatives,
    _pull_back,
    forward=lambda propagator, problem: (_derivatives(propagator, problem), jnp.array(True)),
    refresh=lambda *_: None,
)


@kernel()
def _expectations(
    process: AbstractProcess, until: Float[Array, ""], propagator: AbstractPropagator
) -> tuple[Expectations, Any, Any]:
    if isinstance(propagator, DensePropagator):
        found, (status, rare) = _dense_derivatives((process, until))
    else:
        found, (status, rare) = _adjoint_derivatives(propagator, (process, until))
    lost = ~jnp.stack([jnp.isfinite(part).all() for part in found]).all()
    status = first_failure((status != Status.OK, status), (lost, Status.NOT_CONVERGED))
    # A count of 0 is a difference here, and rounding must not leave it negative.
    found = jax.tree.map(lambda x: x - lax.stop_gradient(jnp.minimum(x, 0)), found)
    return nan_on_failure(found, status), status, rare


def as_statistics(space: AbstractSpace, found: Expectations) -> Statistics:
    totals = to_host(space.totals(*to_host(found)))
    return jax.tree.map(from_host, from_flat(space.structure, *totals))
