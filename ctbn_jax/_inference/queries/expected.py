"""Expected time in each state and expected transition counts, given any evidence.

Both are derivatives of the log-evidence. Add a rate of dying in a state, and the derivative in it
is minus the expected time there. Weight each jump of one kind by 1 + η, with the diagonal left as
it is, and the derivative in η is the expected number of those jumps.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable
from typing import Any, final

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._ctmc.expm.dense import DensePropagator
from ..._ctmc.expm.propagator import AbstractPropagator
from ..._ctmc.generator import Generator, Jumps, Vector
from ..._data.evidence import AnyEvidence
from ..._data.statistics import Statistics
from ..._data.timeline import Timeline
from ..._errors import CTBNError
from ..._jax.arrays import as_numbers, concrete, to_device
from ..._jax.backend import follows_device, kernel
from ..._jax.factors import marginals
from ..._jax.loops import batch_max
from ..._jax.status import Status, first_failure, nan_on_failure
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..._model.variable import names_of
from ..exact.forward_backward import forward_backward
from ..exact.joint_process import JointProcess
from ..exact.method import EXACT, propagator_for, solve
from ..infer import prepare_query, raise_if_failed
from ..method import AbstractMethod, as_method, declares, method_name
from ..query import Query, relevant
from .filtered_start import filtered_start
from .infinite_horizon import Expectations, infinite_horizon, unbounded


@follows_device
def expected_statistics(
    net: Network | Schedule,
    horizon: Any,
    evidence: AnyEvidence = None,
    *,
    variables: str | Iterable[str] | None = None,
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
) -> Statistics:
    """The expected time in each state, and number of each transition, from 0 to `horizon`.

    They are conditioned on all the evidence, also any after the horizon. `variables` names those
    that will be asked about, so that the rest can be pruned; a pruned variable's entries are NaN.
    With a horizon of `math.inf`, they are finite for transient states, and infinite for the
    recurrent ones that can be reached.
    A sampling method needs a `key`, and adds `stderr` and `diagnostics` to the result.

    >>> import ctbn_jax as ctbn
    >>> seen = ctbn.Evidence.parse("Barometer=falling@10")
    >>> expected = expected_statistics(ctbn.load("barometer"), 10.0, seen)
    >>> round(float(expected.time["Barometer"].sum()), 6)
    10.0
    """
    if is_endless(horizon):
        return _for_all_time(net, evidence, variables, method)
    query, labels = horizon_query(net, horizon, evidence, variables)
    return as_method(method).statistics(query, key, labels)


def exact_statistics(query: Query, labels: list[str] | None, method: AbstractMethod) -> Statistics:
    return _as_statistics(query, expectations(query, labels, method))


def is_endless(horizon: Any) -> bool:
    """Whether the horizon is known to be infinite."""
    known = concrete(as_numbers(horizon, "the horizon"))
    return known is not None and known.tolist() == math.inf


def _for_all_time(
    net: Network | Schedule,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
    method: AbstractMethod,
) -> Statistics:
    if not declares(method, "_engine"):
        raise CTBNError(f"an infinite horizon needs the method Exact(), not {method_name(method)}")
    query, labels = horizon_query(net, 0.0, evidence, variables)
    names = names_of(query.network.structure.select(relevant(query)))
    start = filtered_start(net, names, evidence, method, past_changes=True)
    found, endless = infinite_horizon(start, to_device(0.0, "the discount"))
    if query.evidence.observed or len(query.schedule.changes):
        earlier = expectations(dataclasses.replace(query, times=start.time[None]), labels, method)
        found = jax.tree.map(operator.add, earlier, found)
    return _with_infinities(query, found, endless, start.jumps, start.distribution)


def horizon_query(
    net: Network | Schedule,
    horizon: Any,
    evidence: AnyEvidence,
    variables: str | Iterable[str] | None,
) -> tuple[Query, list[str] | None]:
    if as_numbers(horizon, "the horizon").ndim:
        raise CTBNError("the horizon must be one number; map over several with jax.vmap")
    return prepare_query(net, horizon, evidence, variables, False)


def expectations(query: Query, labels: list[str] | None, method: AbstractMethod) -> Expectations:
    query = dataclasses.replace(query, filtered=True)  # the derivative is the backward pass
    propagator = propagator_for(method, query)
    found, status, rare = _expectations(query, propagator)

    def verdict() -> tuple[Array, Array]:
        """Inference tells impossible evidence from underflow, and words the errors."""
        answer = solve(JointProcess(lax.stop_gradient(query)), propagator)
        return jnp.where(answer.status == Status.OK, status, answer.status), answer.culprit

    doubtful, passed = concrete(rare | (status != Status.OK)), (status, jnp.int32(-1))
    if doubtful is None and query.evidence.observed:
        return nan_on_failure(found, lax.cond(batch_max(rare), verdict, lambda: passed)[0])
    if doubtful:
        raise_if_failed(*verdict(), query.evidence, labels)
    return found


@final
class _Tilted(JointProcess):
    """Until the query's time, `killing` applies and each jump is weighted by 1 + its `weights`."""

    weights: tuple[Array, ...] = ()

    def jumps(self, slot: Timeline) -> Jumps:
        return super().jumps(slot).map(lambda rates: rates + self._extra(slot).entries)

    def generator(self, slot: Timeline) -> Generator:
        generator = super().generator(slot)
        killing = self.killing * self._counted(slot) - self._extra(slot).exit_rates()  # pyright: ignore[reportOptionalOperand]
        return Generator(generator.jumps, killing, generator.inside)

    def _counted(self, slot: Timeline) -> Array:
        return slot.time <= self.query.times[0]

    def _extra(self, slot: Timeline) -> Jumps:
        plain, counted = super().jumps(slot), self._counted(slot)
        weights = Jumps(plain.sizes, plain.families, self.weights).entries
        return plain.map(lambda rates: rates * weights * counted)


def _no_tilt(query: Query) -> Expectations:
    layout = query.network.structure.rate_layout
    shapes = (layout.shapes[layout.places[variable][0]] for variable in relevant(query))
    return Expectations(jnp.zeros(JointProcess(query).size), tuple(map(jnp.zeros, shapes)))


def _log_evidence(tilt: Expectations, query: Query, propagator: AbstractPropagator) -> Any:
    result = forward_backward(_Tilted(query, -tilt.times, tilt.counts), propagator)
    return result.log_evidence, (result.status, result.rare)


def _derivatives(propagator: AbstractPropagator, query: Query) -> Any:
    return jax.grad(_log_evidence, has_aux=True)(_no_tilt(query), query, propagator)


@jax.custom_jvp
def _dense_derivatives(query: Query) -> Any:
    return _derivatives(DensePropagator(for_scale=True, keeps_zeros=True), query)


@_dense_derivatives.defjvp
def _push_forward(primals: tuple[Query], tangents: tuple[Query]) -> Any:
    """A tilt opens no zero rate, but a change of the network may."""
    derive = functools.partial(_derivatives, DensePropagator(for_scale=True))
    return jax.jvp(derive, primals, tangents)


_adjoint_derivatives = jax.custom_vjp(_derivatives, nondiff_argnums=(0,))


def _pull_back(propagator: AbstractPropagator, query: Query, cotangents: Any) -> tuple[Query]:
    """The adjoint has no adjoint of its own. But mixed derivatives commute, so none is needed."""

    def gradient(tilt: Expectations) -> Query:
        return jax.grad(_log_evidence, 1, has_aux=True)(tilt, query, propagator)[0]

    return (jax.jvp(gradient, (_no_tilt(query),), (cotangents[0],))[1],)


_adjoint_derivatives.defvjp(lambda engine, query: (_derivatives(engine, query), query), _pull_back)


@kernel()
def _expectations(query: Query, propagator: AbstractPropagator) -> tuple[Expectations, Any, Any]:
    if isinstance(propagator, DensePropagator):
        found, (status, rare) = _dense_derivatives(query)
    else:
        found, (status, rare) = _adjoint_derivatives(propagator, query)
    lost = ~jnp.stack([jnp.isfinite(part).all() for part in jax.tree.leaves(found)]).all()
    status = first_failure((status != Status.OK, status), (lost, Status.NOT_CONVERGED))
    # A count of 0 is a difference here, and rounding must not leave it negative.
    found = jax.tree.map(lambda x: x - lax.stop_gradient(jnp.minimum(x, 0)), found)
    return nan_on_failure(found, status), status, rare


@jax.jit
def _as_statistics(query: Query, found: Expectations) -> Statistics:
    structure, kept = query.network.structure, relevant(query)
    layout, sizes = structure.rate_layout, JointProcess(query).sizes
    counts = {v: jnp.full(layout.shapes[group], jnp.nan) for v, (group, _) in layout.places.items()}
    times = {variable: table[..., 0] for variable, table in counts.items()}
    families = [[*map(kept.index, (*structure.parents[v], v))] for v in kept]
    times.update(zip(kept, marginals(found.times, families, sizes), strict=True))
    counts.update(zip(kept, found.counts, strict=True))
    return Statistics(structure, layout.stack(times), layout.stack(counts))


@jax.jit
def _with_infinities(
    query: Query, found: Expectations, endless: Expectations, jumps: Jumps, initial: Vector
) -> Statistics:
    return jax.tree.map(
        lambda table, marks: unbounded(table, marks > 0, jumps, initial),
        *(_as_statistics(query, part) for part in (found, endless)),
    )
