"""A model that starts from a given joint distribution, which is how a filter goes on.

By the chain rule, P(x) = Π P(xᵢ | x₁ … xᵢ₋₁), so any joint distribution is an initial network that
every method can read. Given states of probability zero the conditional is arbitrary, and the
product then has the right value but not the right derivative. What it lacks is kept beside the
tables, as a residual that exact inference adds back.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._errors import CTBNError, quoted
from .._jax.arrays import float_type, from_host, is_traced, namespace, to_host
from .._jax.backend import placed_like
from .._jax.kernels import kernel
from .._jax.memory import format_count, require_memory_on_both
from .._jax.tables import around
from .cim import unchecked
from .initial_joint import initial_joint
from .network import Network, with_fields
from .schedule import Schedule, as_schedule
from .stacked import Stacks
from .variable import Variable

_COPIES = 12  # of the joint distribution: the tables, the residual, and what they are made from


def require_restartable(model: Network | Schedule) -> tuple[Variable, ...]:
    """The model's variables, if there is room for their joint distribution."""
    if not isinstance(model, Network | Schedule):
        raise CTBNError(f"expected a Network or a Schedule, not {quoted(model)}")
    structure = as_schedule(model).networks[0].structure
    if structure.horizon is not None:
        raise CTBNError(
            "a schedule that follows a growing covariate cannot be restarted; restart the network "
            "that it was made from, and call `over_time` with the covariate's new value"
        )
    size = math.prod(structure.sizes)
    what = f"a restart from a joint distribution over {format_count(size)} states"
    advice = "give all the evidence to one query with `filtered=True`"
    require_memory_on_both(_COPIES * size * float_type().itemsize, what, advice)
    return structure.variables


def restarted(model: Any, joint: Float[Any, " joint"], elapsed: Float[Any, ""]) -> Any:
    """A network or a schedule whose time 0 is at `elapsed`, where its distribution is `joint`."""
    if isinstance(model, Network):
        return _starting_from(model, joint)
    changes, targets = to_host((model.changes, model.targets))
    # A change that has happened stays, at time 0 and forcing nothing, so that no shape changes.
    ahead = changes > elapsed
    changes = namespace(changes, elapsed).where(ahead, changes - elapsed, 0)
    return unchecked(
        Schedule,
        networks=(_starting_from(model.networks[0], joint), *model.networks[1:]),
        changes=from_host(changes),
        forced=model.forced,
        targets=tuple(from_host(own * ahead[:, None]) for own in targets),
    )


def restarted_in(net: Network, states: Mapping[int, Bool[np.ndarray, " state"]]) -> Network:
    """A restarted network with some variables put in states, and the others left as they are.

    Replacing those variables' tables would instead condition the later ones on the new states.
    """
    sizes = net.structure.sizes
    joint = initial_joint(net, range(len(sizes)))
    for variable, state in states.items():
        joint = around(joint, variable, sizes).sum(1, keepdims=True) * state[None, :, None]
        joint = joint.reshape(-1)
    return _starting_from(net, to_host(joint))


def _starting_from(net: Network, joint: Float[Any, " joint"]) -> Network:
    structure, count = net.structure, len(net.structure.sizes)
    chain = tuple(tuple(range(index)) for index in range(count))
    if structure.initial_parents != chain or structure.unstated or any(structure.initial_cases):
        structure = dataclasses.replace(
            structure, initial_parents=chain, initial_cases=(None,) * count, unstated=()
        )
    factorise = _traced_chain_rule if is_traced(joint) else _chain_rule
    stacks, residual = factorise(joint, structure.sizes)
    *stacks, residual = (placed_like(from_host(array), net) for array in (*stacks, residual))
    return with_fields(
        net, structure=structure, initial_stacks=tuple(stacks), _initial_residual=residual
    )


def _chain_rule(joint: Any, sizes: tuple[int, ...]) -> tuple[Stacks, Float[Array, " joint"]]:
    """Each variable's table, as a stack of one since no two have the same shape; the residual."""
    xp, tables = namespace(joint), []
    marginal = joint = joint / joint.sum()
    for size in reversed(sizes):
        rows = marginal.reshape(-1, size)
        marginal = rows.sum(1)
        empty = marginal[:, None] == 0
        # Scaled first, as the derivative of a quotient squares its divisor, which may be tiny.
        scale = xp.where(empty, 1, marginal[:, None])
        rows = xp.where(empty, 1, rows / (scale if xp is np else lax.stop_gradient(scale)))
        tables.insert(0, rows / rows.sum(1, keepdims=True))
    product = xp.ones(1, joint.dtype)
    for table in tables:
        product = (product[:, None] * table).reshape(-1)
    stacks = tuple(table.reshape(1, *sizes[: index + 1]) for index, table in enumerate(tables))
    return stacks, xp.where(joint == 0, joint - product, 0)


_traced_chain_rule = kernel(static_argnums=1)(_chain_rule)
