"""Expected rewards: an amount for each unit of time in some states, and for each of some jumps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..._ctmc.engine import run_solve
from ..._ctmc.generator import Vector
from ..._ctmc.long_run import limit
from ..._data.evidence import AnyEvidence, bind_with_labels
from ..._errors import CTBNError, quoted
from ..._jax.arrays import as_times, concrete, to_device
from ..._jax.backend import follows_device
from ..._jax.undefined import no_derivative
from ..._model.cim import CIM, check_shape
from ..._model.condition import Condition, Is, all_of
from ..._model.condition_reader import read_condition
from ..._model.flat import rate_cells
from ..._model.network import Network, on_host
from ..._model.schedule import Schedule, with_networks
from ..._model.solving import solvable
from ..._model.state_space import AbstractSpace
from ..._model.structure import Structure
from ..._model.variable import Variable
from ..._model.what_if import ByRate, named, named_cells, pairs_of
from ..exact.all_time import Expectations, infinite_horizon, unbounded, with_counts
from ..exact.expectations import expectations
from ..exact.filtered_start import FilteredStart, filtered_start
from ..exact.method import EXACT
from ..method import AbstractMethod, as_method, declares
from .expected import horizon_query, is_endless
from .family_rewards import from_statistics

_Term = tuple[Array, Any, Array]
"""Times or counts, which of them are rewarded, and the amount."""


class _Rewards(NamedTuple):
    states: list[tuple[Condition, Array]]
    jumps: list[tuple[str, np.ndarray, Array]]
    """The variable, which of its rates, and the amount."""

    @property
    def names(self) -> tuple[str, ...]:
        conditioned = (v.name for condition, _ in self.states for v in condition.variables)
        return (*conditioned, *(name for name, _, _ in self.jumps))

    def terms(self, space: AbstractSpace, found: Expectations) -> list[_Term]:
        terms = [(found.times, space.where(event), amount) for event, amount in self.states]
        return terms + [(found.counts, space.entries_of(v, mask), x) for v, mask, x in self.jumps]

    def total(self, space: AbstractSpace, found: Expectations) -> Float[Array, ""]:
        return _add_up(self.terms(space, found))


@follows_device
def expected_reward(
    net: Network | Schedule,
    rewards: ByRate[Float[ArrayLike, ""]],
    horizon: Float[ArrayLike, ""] | None = None,
    evidence: AnyEvidence = None,
    *,
    discount: Float[ArrayLike, ""] | None = None,
    method: AbstractMethod = EXACT,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The expected total of some rewards or costs from time 0, given the evidence.

    Args:
        net: The network, or a schedule of networks.
        rewards: Maps a condition such as `"Pain=yes & Drowsy=no"` to an amount for each unit of
            time that it holds, and a jump such as `"Drowsy=no->yes"` to an amount for each time
            that it is made.
        horizon: The time to count up to, which may be `math.inf`. With a discount it may be left
            out.
        evidence: What was observed.
        discount: A rate: an amount at time t counts exp(−discount t).
        method: Up to a finite horizon, any that gives expected statistics. Otherwise `Exact()`.
        key: For a sampling method.

    Returns:
        The total. With an infinite horizon and no discount, a reward that is earned without end
        makes it infinite, with the sign of its long-run average.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> costs = {"Barometer=falling": 2.0, "Barometer=steady->rising": 10.0}
        >>> round(float(expected_reward(ctbn.load("barometer"), costs, discount=0.1)), 2)
        5.31
    """
    schedule = solvable(net)
    is_plain = horizon is None and evidence is None and not len(schedule.changes)
    if _needs_tables(
        schedule.networks[0].structure, rewards, discount is not None and not is_plain
    ):
        net = schedule = solvable(net, tables=True)
    listed = _read(schedule.networks[0].structure, rewards)
    if discount is not None:
        discount = as_times(discount, "the discount")
        check_shape(discount, (), "the discount")
    if horizon is None and discount is None:
        raise CTBNError("an expected reward needs a horizon, which may be infinite, or a discount")
    if horizon is not None and not is_endless(horizon):
        return _until(schedule, listed, horizon, evidence, discount, method, key)
    start = filtered_start(net, listed.names, evidence, method, past_changes=True)
    later = _from_then_on(start, listed, to_device(0.0, "0") if discount is None else discount)
    if (
        not len(schedule.changes)
        and not bind_with_labels(evidence, schedule.networks[0])[0].observed
    ):
        return later
    earlier = _until(schedule, listed, start.time, evidence, discount, method)
    return earlier + (later if discount is None else jnp.exp(-discount * start.time) * later)


def _needs_tables(structure: Structure, rewards: ByRate, has_clock: bool) -> bool:
    """Wide rules cannot follow a discount's clock, nor count jumps by the states of parents."""
    if structure.rules is None or has_clock:
        return has_clock
    jumps = (name for name, _ in pairs_of(rewards) if _is_jump(name))
    sets = (own for name in jumps for own in named(structure, name).rates)
    return any(state is not None for own in sets for state in own.case)


def _is_jump(name: Any) -> bool:
    return (isinstance(name, Mapping) and "variable" in name) or "->" in str(name)


def _from_then_on(start: FilteredStart, rewards: _Rewards, discount: Array) -> Float[Array, ""]:
    def terms(times: Vector) -> list[_Term]:
        return rewards.terms(start.space, with_counts(start.jumps, times))

    jumps, initial, flows = start.jumps, start.distribution, None
    if not concrete(discount):
        flows = jax.grad(lambda times: _add_up(terms(times)))(jnp.zeros(jumps.size))
    found, endless = infinite_horizon(start, discount, flows)
    total = rewards.total(start.space, found)
    if endless is None:
        return total
    unending = rewards.terms(start.space, endless)
    total, gains, losses = _signs(total, unending)
    sign = jnp.where(losses, -1.0, 1.0)
    amounts = [concrete(amount) for _, _, amount in unending]
    one_sided = all(x is not None for x in amounts) and np.ptp(np.sign(amounts)) < 2  # pyright: ignore[reportArgumentType, reportCallIssue]
    if not one_sided and concrete(gains & losses) in (None, True):
        settled = run_solve(start.engine, limit, jumps.size, *lax.stop_gradient((jumps, initial)))
        sign = jnp.where(gains & losses, _drift(terms(settled.value), settled.error), sign)
        if (known := concrete(sign)) is not None and np.isnan(known):
            raise CTBNError(
                "gains and losses both go on without end, and their long-run averages cancel to "
                "within rounding; give a finite horizon, or a discount above 0"
            )
    return sign * unbounded(sign * total, gains | losses, jumps, initial)


def _until(
    schedule: Schedule,
    rewards: _Rewards,
    horizon: Any,
    evidence: AnyEvidence,
    discount: Array | None,
    method: AbstractMethod,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    if discount is not None:
        schedule, rewards = _with_clock(schedule, rewards, discount)
    if not declares(method, "_engine"):
        return from_statistics(schedule, *rewards, horizon, evidence, as_method(method), key)
    query, labels = horizon_query(schedule, horizon, evidence, rewards.names)
    return rewards.total(*expectations(query, labels, method))


def _with_clock(
    schedule: Schedule, rewards: _Rewards, discount: Array
) -> tuple[Schedule, _Rewards]:
    """To discount is to count only until an independent exponential clock rings."""
    name = "discount clock"
    first = schedule.networks[0]
    while name in first.variables or name in first.derived:
        name += "'"
    clock, running = Variable(name, ["running", "rung"]), (True, False)
    counted = {mover for mover, _, _ in rewards.jumps}

    def follow(cim: CIM) -> CIM:
        if cim.variables[0].name not in counted:
            return cim
        return CIM(cim.variables, jnp.stack([cim.rates] * 2), [clock, *cim.parents])

    ticking = CIM(clock, discount * np.array([[0, 1], [0, 0]]))
    networks = [
        Network(
            [*map(follow, net.cims.values()), ticking],
            {name: "running", **net.initial},
            derived=net.derived,
        )
        for net in map(on_host, schedule.networks)
    ]
    runs = Is(len(first.variables), clock, running)
    states = [(all_of([condition, runs]), amount) for condition, amount in rewards.states]
    jumps = [(mover, np.multiply.outer(running, mask), x) for mover, mask, x in rewards.jumps]
    return with_networks(schedule, networks), _Rewards(states, jumps)


def _read(structure: Structure, rewards: ByRate) -> _Rewards:
    listed, layout = _Rewards([], []), rate_cells(structure)
    for name, value in pairs_of(rewards):
        what = f"the reward for {quoted(name)}"
        amount = to_device(value, what)
        if amount.ndim or ((known := concrete(amount)) is not None and not np.isfinite(known)):
            raise CTBNError(f"{what} must be one finite number")
        try:
            listed.states.append((read_condition(structure, name), amount))  # pyright: ignore[reportArgumentType]
        except CTBNError:
            if not _is_jump(name):
                raise
            if (selection := named(structure, name)).parameters:
                raise CTBNError(f"{quoted(name)} is a parameter, not a condition or jump") from None
            chosen = named_cells(structure, selection.rates)
            masks = (
                (own, layout.table(chosen, index)) for index, own in enumerate(structure.names)
            )
            listed.jumps.extend((own, mask, amount) for own, mask in masks if mask.any())
    if not listed.names:
        raise CTBNError("at least one reward is needed")
    return listed


@jax.jit
def _add_up(terms: list[_Term]) -> Float[Array, ""]:
    return jnp.stack([x * jnp.where(mask, table, 0).sum() for table, mask, x in terms]).sum()


@jax.jit
def _signs(total: Array, unending: list[_Term]) -> tuple[Array, Bool[Array, ""], Bool[Array, ""]]:
    """The total, with no derivative in an amount that is earned without end; and whether any of
    those is a gain, and any a loss."""
    endless = jnp.stack([jnp.any(table * mask > 0) for table, mask, _ in unending])
    amounts = jnp.stack([amount for _, _, amount in unending])
    total += no_derivative(amounts, endless).sum()
    return total, jnp.any(endless & (amounts > 0)), jnp.any(endless & (amounts < 0))


@jax.jit
def _drift(averages: list[_Term], error: Array) -> Float[Array, ""]:
    """The sign of the long-run average reward, or NaN if the error could have changed it."""
    net, gross = _add_up(averages), _add_up([(*term, abs(x)) for *term, x in averages])  # pyright: ignore[reportArgumentType]
    return lax.stop_gradient(jnp.where(abs(net) > error * gross, jnp.sign(net), jnp.nan))
