"""Expected rewards: an amount for each unit of time in some states, and for each of some jumps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.condition import Condition, read_condition
from .._data.evidence import AnyEvidence, bind_with_labels
from .._errors import CTBNError, quoted
from .._markov.long_run import occupancy
from .._markov.run import run_solve
from .._model.cim import CIM, check_shape
from .._model.network import Network, on_host
from .._model.schedule import Schedule, as_schedule, with_networks
from .._model.structure import Structure
from .._model.variable import Variable, names_of
from .._model.what_if import ByRate, named_cells, pairs_of
from .._numerics.arrays import as_times, concrete, to_device
from .._numerics.backend import follows_device
from .._numerics.factors import marginals
from .._numerics.generator import Generator, Jumps, Vector
from .exact import EXACT, Exact
from .expected import Expectations, expectations, horizon_query
from .outset import outset
from .query import relevant


class _Rewards(NamedTuple):
    states: list[tuple[Condition, Array]]
    jumps: list[tuple[str, np.ndarray, Array]]
    """The variable, which of its rates, and the amount."""

    @property
    def names(self) -> tuple[str, ...]:
        conditioned = (v.name for condition, _ in self.states for v in condition.variables)
        return (*conditioned, *(name for name, _, _ in self.jumps))

    def total(self, variables: Sequence[Variable], found: Expectations) -> Float[Array, ""]:
        counts = dict(zip(names_of(variables), found.counts, strict=True))
        terms = [(found.times, event.mask(variables), amount) for event, amount in self.states]
        return _add_up(terms + [(counts[name], mask, amount) for name, mask, amount in self.jumps])


@follows_device
def expected_reward(
    net: Network | Schedule,
    rewards: ByRate,
    horizon: Any = None,
    evidence: AnyEvidence = None,
    *,
    discount: Any = None,
    method: Exact = EXACT,
) -> Float[Array, ""]:
    """The expected total of some rewards or costs from time 0, given the evidence.

    `rewards` maps a condition such as `"Pain=yes & Drowsy=no"` to an amount for each unit of time
    that it holds, and a jump such as `"Drowsy=no->yes"` to an amount for each time that it is made.
    With `discount`, an amount at time t counts exp(−discount t), and the horizon may be left out.

    >>> import ctbn_jax as ctbn
    >>> costs = {"Barometer=falling": 2.0, "Barometer=steady->rising": 10.0}
    >>> round(float(expected_reward(ctbn.load("barometer"), costs, discount=0.1)), 2)
    5.31
    """
    schedule = as_schedule(net)
    listed = _read(schedule.networks[0].structure, rewards)
    if discount is not None:
        discount = as_times(discount, "the discount")
        check_shape(discount, (), "the discount")
    if horizon is not None:
        return _until(schedule, listed, horizon, evidence, discount, method)
    if discount is None or concrete(discount) == 0:
        raise CTBNError("an expected reward needs a horizon, or a discount above 0")
    start = outset(schedule, listed.names, evidence, method, past_changes=True)
    killing = jnp.broadcast_to(discount * jnp.where(discount > 0, 1, jnp.nan), start.jumps.size)
    chain = Generator(start.jumps, killing)
    times = run_solve(start.engine, occupancy, start.jumps.size, chain, start.distribution).value
    later = listed.total(start.variables, _with_counts(start.jumps, times))
    if (
        not len(schedule.changes)
        and not bind_with_labels(evidence, schedule.networks[0])[0].observed
    ):
        return later
    earlier = _until(schedule, listed, start.time, evidence, discount, method)
    return earlier + jnp.exp(-discount * start.time) * later


def _until(
    schedule: Schedule,
    rewards: _Rewards,
    horizon: Any,
    evidence: AnyEvidence,
    discount: Array | None,
    method: Exact,
) -> Float[Array, ""]:
    if discount is not None:
        schedule, rewards = _with_clock(schedule, rewards, discount)
    query, labels = horizon_query(schedule, horizon, evidence, rewards.names)
    variables = query.network.structure.select(relevant(query))
    return rewards.total(variables, expectations(query, labels, method))


def _with_clock(
    schedule: Schedule, rewards: _Rewards, discount: Array
) -> tuple[Schedule, _Rewards]:
    """To discount is to count only until an independent exponential clock rings."""
    name = "discount clock"
    while name in schedule.networks[0].variables:
        name += "'"
    clock, running = Variable(name, ["running", "rung"]), (True, False)
    counted = {mover for mover, _, _ in rewards.jumps}

    def follow(cim: CIM) -> CIM:
        if cim.variables[0].name not in counted:
            return cim
        return CIM(cim.variables, jnp.stack([cim.rates] * 2), [clock, *cim.parents])

    ticking = CIM(clock, discount * np.array([[0, 1], [0, 0]]))
    networks = [
        Network([*map(follow, net.cims.values()), ticking], {name: "running", **net.initial})
        for net in map(on_host, schedule.networks)
    ]
    states = [
        (Condition(tuple((*terms, (clock, running)) for terms in c.alternatives), c.needed), amount)
        for c, amount in rewards.states
    ]
    jumps = [(mover, np.multiply.outer(running, mask), x) for mover, mask, x in rewards.jumps]
    return with_networks(schedule, networks), _Rewards(states, jumps)


def _read(structure: Structure, rewards: ByRate) -> _Rewards:
    listed, layout = _Rewards([], []), structure.rate_layout
    for name, value in pairs_of(rewards):
        what = f"the reward for {quoted(name)}"
        amount = to_device(value, what)
        if amount.ndim or ((known := concrete(amount)) is not None and not np.isfinite(known)):
            raise CTBNError(f"{what} must be one finite number")
        try:
            listed.states.append((read_condition(structure, name), amount))  # pyright: ignore[reportArgumentType]
        except CTBNError:
            if not (isinstance(name, Mapping) and "variable" in name) and "->" not in str(name):
                raise
            stacks = layout.unflatten(named_cells(structure, name))
            masks = ((own, layout.take(stacks, index)) for index, own in enumerate(structure.names))
            listed.jumps.extend((own, mask, amount) for own, mask in masks if mask.any())
    if not listed.names:
        raise CTBNError("at least one reward is needed")
    return listed


@jax.jit
def _with_counts(jumps: Jumps, times: Vector) -> Expectations:
    pairs = zip(marginals(times, jumps.families, jumps.sizes), jumps.rates, strict=True)
    return Expectations(times, tuple(time[..., None] * rates for time, rates in pairs))


@jax.jit
def _add_up(terms: list[tuple[Array, Array, Array]]) -> Float[Array, ""]:
    return jnp.stack([amount * jnp.sum(table * mask) for table, mask, amount in terms]).sum()
