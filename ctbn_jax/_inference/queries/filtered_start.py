"""Where a question about all the future sets out from: the state after the evidence."""

import math
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._ctmc.engine import Engine
from ..._ctmc.generator import Jumps, Vector
from ..._ctmc.run import solver_for
from ..._data.evidence import AnyEvidence, BoundEvidence, bind_with_labels, event_times
from ..._errors import CTBNError
from ..._jax.arrays import as_times, concrete
from ..._jax.status import Status, first_failure, nan_on_failure
from ..._jax.tables import sum_to
from ..._model.cim import check_shape
from ..._model.initial_joint import initial_joint
from ..._model.network import Network, warn_if_unset
from ..._model.operator import joint_jumps
from ..._model.schedule import Schedule, as_schedule, is_valid_schedule
from ..._model.structure import Structure, reachable
from ..._model.variable import Variable, names_of, sizes_of
from ..answer import Answer
from ..exact.method import engine_of
from ..infer import infer
from ..method import AbstractMethod
from ..query import Query


class FilteredStart(NamedTuple):
    """The joint process of some variables and their ancestors, from `time` on."""

    variables: tuple[Variable, ...]
    jumps: Jumps
    distribution: Vector
    time: Float[Array, ""]
    log_evidence: Float[Array, ""]
    error: Float[Array, ""]
    status: Array
    engine: Engine
    schedule: Schedule
    evidence: BoundEvidence

    def answer(
        self, asked: Collection[str], joint: Vector, time: Any, error: Array, status: Array
    ) -> Answer:
        """The answer that holds a distribution over these joint states."""
        variables = tuple(v for v in self.variables if v.name in asked)
        status = first_failure((self.status != Status.OK, self.status), (True, status))
        return Answer(
            Query(self.schedule, jnp.asarray(time, joint.dtype), self.evidence, variables, False),
            _summed(joint, self.variables, variables),
            self.log_evidence,
            approximate=False,
            error_bound=self.error + error,
            status=status,
        )


def filtered_start(
    model: Network | Schedule,
    names: Iterable[str],
    evidence: AnyEvidence,
    method: AbstractMethod,
    after: Any = None,
    *,
    past_changes: bool = False,
) -> FilteredStart:
    """`after` defaults to the last observation, or with `past_changes` to any later change."""
    engine, schedule = engine_of(method), as_schedule(model)
    structure = schedule.networks[0].structure
    kept = reachable(structure.parents, map(structure.index, names))
    variables = structure.select(kept)
    solver_for(engine, math.prod(sizes_of(variables)))
    bound = bind_with_labels(evidence, schedule.networks[0])[0]
    jumps, distribution, valid = _at_time_zero(schedule, kept)
    zero = jnp.zeros(())
    time, log_evidence, error, status = zero, zero, zero, jnp.int32(Status.OK)
    if after is not None or bound.observed or len(schedule.changes):
        time = start_time(bound, after, schedule.changes if past_changes else None)
        last, known = concrete(schedule.changes.max(initial=0)), concrete(time)
        if last is not None and known is not None and last > known:
            raise CTBNError(
                f"the rates change at time {last:g}, and this question needs them to stay the "
                f"same from time {known:g} on; ask it with after={last:g}, or later"
            )
        asked = names_of(variables)
        now = infer(schedule, time, evidence, variables=asked, filtered=True, method=method)
        distribution, valid = now.joint(*asked).reshape(-1), jnp.all(schedule.changes <= time)
        log_evidence, error, status = now.log_evidence, now.error_bound, now.status
    else:  # `infer` has not warned
        warn_if_unset(*schedule.networks)
    distribution, status = _validated(distribution, valid, status)
    assert log_evidence is not None and error is not None  # exact inference gives both
    return FilteredStart(
        variables, jumps, distribution, time, log_evidence, error, status, engine, schedule, bound
    )


def start_time(evidence: BoundEvidence, after: Any, changes: Array | None = None) -> Array:
    """`after`, or the time of the last event. It is NaN if traced and before an observation."""
    others = jnp.zeros(1) if changes is None else jnp.append(changes, 0)
    latest = jnp.concatenate([*event_times(evidence), others]).max()
    if after is None:
        return latest
    after = as_times(after, "the time `after`")
    check_shape(after, (), "the time `after`")
    first, last = concrete(after), concrete(latest)
    if first is not None and last is not None and first < last:
        raise CTBNError(f"the wait cannot start at {first:g}, before the evidence ends at {last:g}")
    return after * jnp.where(after >= latest, 1, jnp.nan)


@jax.jit(static_argnums=1)
def _at_time_zero(schedule: Schedule, kept: tuple[int, ...]) -> tuple[Jumps, Vector, Array]:
    initial = initial_joint(schedule.networks[0], kept)
    return joint_jumps(schedule.networks[-1], kept), initial, is_valid_schedule(schedule)


@jax.jit
def _validated(distribution: Vector, valid: Array, status: Array) -> tuple[Vector, Array]:
    status = first_failure((~valid, Status.INVALID_INPUT), (True, status))
    return nan_on_failure(distribution, status), status


@jax.jit(static_argnums=(1, 2))
def _summed(joint: Vector, scope: tuple[Variable, ...], kept: tuple[Variable, ...]) -> Array:
    return sum_to(joint[None], [*map(scope.index, kept)], sizes_of(scope))


def structure_of(model: Network | Schedule) -> Structure:
    return as_schedule(model).networks[0].structure


def asked_names(structure: Structure, variables: str | Iterable[str] | None) -> tuple[str, ...]:
    """Their exact names. None is all of them."""
    if not (found := names_of(structure.select(structure.indices(variables)))):
        raise CTBNError("at least one variable must be asked about")
    return found
