"""The forms in which methods take a network that has rules."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import from_host, namespace, to_host
from .._jax.backend import placed_like
from .cim import off_diagonal
from .network import Network, annotated, on_host, rate_leaves, stored_cim, tabled, with_fields
from .schedule import Schedule, as_schedule, with_networks
from .terms import is_wide, traced_table


def solvable(model: Network | Schedule, *, tables: bool = False) -> Schedule:
    """`as_schedule`, in the form that methods take. With `tables`, even a wide one has those."""
    schedule = as_schedule(model)
    if schedule.networks[0].structure.rules is None:
        return schedule
    return with_networks(schedule, [*map(tabled if tables else for_solving, schedule.networks)])


def for_solving(net: Network) -> Network:
    """What methods take: tables, unless the network is wide. Then blank tables must stay blank."""
    structure = net.structure
    if not is_wide(structure):
        return tabled(net)
    layout, stacks = structure.rate_layout, to_host(net.rate_stacks)
    kept = [np.array([*map(structure.has_table, members)]) for members in layout.members]
    stacks = (namespace(s).where(own, s.T, 0).T for own, s in zip(kept, stacks, strict=True))
    return with_fields(net, rate_stacks=tuple(placed_like(from_host(s), net) for s in stacks))


def beside_tables(net: Network) -> Network:
    """The same process, in which each variable's rules add to a full table of zeros."""
    own, book = on_host(net), net.structure.rules
    assert book is not None
    net = annotated(net, net.log_hazard_ratios, rules=dataclasses.replace(book, beside_tables=True))
    layout, everyone = net.structure.rate_layout, range(len(net.variables))
    tables = [
        stored_cim(own, v).rates
        if own.structure.has_table(v)
        else np.zeros(layout.numbers(v).shape)
        for v in everyone
    ]
    return with_fields(net, rate_stacks=placed_like(layout.stack(tables), net))


def rates_of(net: Network, index: int) -> Float[Array, "*parents state state"]:
    """One variable's rates, ready for use in a kernel."""
    stored = off_diagonal(net.structure.rate_layout.take(net.rate_stacks, index))
    if net.structure.rules is None:
        return stored
    return traced_table(net.structure, index, *map(jnp.asarray, (stored, *rate_leaves(net)[1:])))
