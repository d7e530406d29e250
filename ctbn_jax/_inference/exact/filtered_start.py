"""Where a question about all the future sets out from: the state after the evidence."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._ctmc.engine import FEWER, Engine, quickly_solved
from ..._ctmc.generator import AbstractJumps, Vector
from ..._data.evidence import AnyEvidence, BoundEvidence, bind_with_labels, event_times
from ..._errors import CTBNError
from ..._jax.arrays import (
    as_times,
    concrete,
    float_type,
    from_host,
    namespace,
    sum_by,
    to_device,
    to_host,
)
from ..._jax.kernels import kernel
from ..._jax.status import Status, first_failure, nan_on_failure
from ..._jax.tables import sum_to
from ..._model.cim import check_shape
from ..._model.network import Network, warn_if_unset
from ..._model.schedule import Schedule, as_schedule, require_within
from ..._model.solving import solvable
from ..._model.state_space import (
    MOST_SMALL,
    AbstractSpace,
    Listed,
    Product,
    space_for,
    too_many_reached,
)
from ..._model.structure import Structure
from ..._model.variable import Variable, as_list, names_of, sizes_of
from ..answer import Answer
from ..asking import ask
from ..belief import ListedTable, belief_over
from ..method import AbstractMethod
from ..query import Query
from .solve import engine_of


class FilteredStart(NamedTuple):
    """The joint process of some variables and their ancestors, from `time` on."""

    space: AbstractSpace
    jumps: AbstractJumps
    distribution: Vector
    time: Float[Array, ""]
    log_evidence: Float[Array, ""]
    error: Float[Array, ""]
    status: Array
    engine: Engine
    schedule: Schedule
    evidence: BoundEvidence
    is_time_given: bool
    given: Schedule
    """As `schedule`, but with the parameters that it was computed from."""

    def answer(
        self, asked: Collection[str], joint: Vector, time: Any, error: Array, status: Array
    ) -> Answer:
        """The answer that holds a distribution over these joint states."""
        scope, (first, own_error, error) = (
            self.space.variables,
            to_host((self.status, self.error, error)),
        )
        structure = self.space.structure
        variables = structure.select(sorted(structure.members(asked)))
        derived = structure.derived_among(asked)
        status = namespace(first, status).where(first != Status.OK, first, status)
        if isinstance(self.space, Listed):
            table = to_host(joint)[None]
        else:
            table = _summed(joint, scope, variables)
        return Answer(
            Query(
                self.schedule, to_device(time, "the time"), self.evidence, variables, False, derived
            ),
            belief_over(self.space, table, variables),
            self.log_evidence,
            approximate=False,
            error_bound=from_host(own_error + error),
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
    zeros: bool = False,
) -> FilteredStart:
    """`after` defaults to the last observation, or with `past_changes` to any later change.

    With `zeros`, the states are those that a derivative in the rates would take.
    """
    engine, schedule = engine_of(method), solvable(model)
    require_within(schedule, np.inf)
    structure = schedule.networks[0].structure
    kept = structure.ancestors(structure.members(names))
    space = _space(schedule, kept, zeros)
    if isinstance(space, Listed) or space.size <= 2**24:
        engine.solver(space.size)
    else:
        engine.solver(space.size, f"{too_many_reached(schedule, kept)}; {FEWER}")
    if isinstance(space, Product):
        space.require_tables()
    bound = bind_with_labels(evidence, schedule.networks[0])[0]
    jumps, distribution, valid = space.at_time_zero(schedule)
    time = log_evidence = error = to_device(0.0, "0")
    status = from_host(np.int32(Status.OK))
    if after is not None or bound.observed or len(schedule.changes):
        time = start_time(bound, after, schedule.changes if past_changes else None)
        asked = names_of(space.variables)
        now = ask(method, schedule, time, evidence, asked, True)
        distribution = _over(space, now)
        log_evidence, error, status = now.log_evidence, now.error_bound, now.status
    else:  # `infer` has not warned
        warn_if_unset(*schedule.networks)
    with quickly_solved(space.size):
        distribution, status = _validated(distribution, valid, status)
    assert log_evidence is not None and error is not None  # exact inference gives both
    return FilteredStart(
        space,
        jumps,
        distribution,
        time,
        log_evidence,
        error,
        status,
        engine,
        schedule,
        bound,
        after is not None,
        as_schedule(model),
    )


def start_time(evidence: BoundEvidence, after: Any, changes: Array | None = None) -> Array:
    """`after`, or the time of the last event. It is NaN if traced and before an observation."""
    times = to_host(
        [np.zeros(1, float_type()), *event_times(evidence), *([] if changes is None else [changes])]
    )
    latest = namespace(times).concatenate(times).max()
    if after is None:
        return from_host(latest)
    after = as_times(after, "the time `after`")
    check_shape(after, (), "the time `after`")
    first, last = concrete(after), concrete(latest)
    if first is not None and last is not None and first < last:
        raise CTBNError(f"the wait cannot start at {first:g}, before the evidence ends at {last:g}")
    return (
        after
        if first is not None and last is not None
        else after * jnp.where(after >= latest, 1, jnp.nan)
    )


def _space(schedule: Schedule, kept: tuple[int, ...], zeros: bool) -> AbstractSpace:
    space = space_for(schedule, kept, zeros=zeros)
    is_small = isinstance(space, Listed) and space.count <= MOST_SMALL
    return space.padded(shared=False) if is_small else space  # pyright: ignore[reportAttributeAccessIssue]


def _over(space: AbstractSpace, answer: Answer) -> Vector:
    """The distribution in an answer about the same variables, at its one time."""
    belief = answer.belief
    if not isinstance(space, Listed):
        return belief.table(space.variables).reshape(-1)
    if isinstance(belief, ListedTable):
        # Spare states have no probability, so they can go anywhere.
        states, chances = np.asarray(belief.states), to_host(belief.probabilities)[0]
        return sum_by(chances, np.minimum(space.listing.find(states), space.count - 1), space.size)
    chances = to_host(belief.table(space.variables)).reshape(-1)[space.listing.codes]
    return sum_by(chances, np.arange(space.count), space.size)


@kernel()
def _validated(distribution: Vector, valid: Array, status: Array) -> tuple[Vector, Array]:
    status = first_failure((~valid, Status.INVALID_INPUT), (True, status))
    return nan_on_failure(distribution, status), status


@jax.jit(static_argnums=(1, 2))
def _summed(joint: Vector, scope: tuple[Variable, ...], kept: tuple[Variable, ...]) -> Array:
    return sum_to(joint[None], [*map(scope.index, kept)], sizes_of(scope)).reshape(1, -1)


def structure_of(model: Network | Schedule) -> Structure:
    return as_schedule(model).networks[0].structure


def asked_names(structure: Structure, variables: str | Iterable[str] | None) -> tuple[str, ...]:
    """Their exact names. None is all of them."""
    names = (*structure.names, *structure.derived_by_name) if variables is None else variables
    if not (found := tuple(dict.fromkeys(structure.named(n).name for n in as_list(names)))):
        raise CTBNError("at least one variable must be asked about")
    return found
