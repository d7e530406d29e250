"""Drawing paths."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._data.paths import Paths
from .._errors import CTBNError
from .._model.cim import off_diagonal
from .._model.flat import flatten, rate_cells
from .._model.network import Network, check_network
from .._numerics.arrays import as_times, is_traced


def simulate(
    net: Network, key: Any, *, horizon: Any, paths: int, max_events: int | None = None
) -> Paths:
    """Draw paths by Gillespie's direct method."""
    check_network(net)
    horizon = as_times(horizon, "the horizon")
    if is_traced((net, key, horizon, jnp.zeros(()) + 0)):
        if max_events is None:
            raise CTBNError("under jit, simulate needs max_events")
        return _draw(net, key, horizon, paths, max_events)
    width = max_events or 64
    while not (drawn := _draw(net, key, horizon, paths, width)).complete.all():
        width *= 4
    return drawn


@eqx.filter_jit
def _draw(net: Network, key: Any, horizon: Any, paths: int, width: int) -> Paths:
    structure, cells = net.structure, rate_cells(net.structure)
    rates, targets = (
        flatten([*map(off_diagonal, net.rate_stacks)]),
        jnp.arange(max(structure.sizes)),
    )

    def one(index: Any) -> Any:
        start_key, jump_key = jax.random.split(jax.random.fold_in(key, index))
        initial = jnp.zeros(len(structure.sizes), jnp.int32)
        for i in structure.initial_order:
            table = structure.initial_layout.take(net.initial_stacks, i)
            row = table[tuple(initial[p] for p in structure.initial_parents[i])]
            state = jax.random.categorical(jax.random.fold_in(start_key, i), jnp.log(row))
            initial = initial.at[i].set(state.astype(jnp.int32))

        def step(carry: Any, event: Any) -> Any:
            state, time = carry
            entries = jnp.asarray(cells.first_entries)[cells.locate(state)][:, None] + targets
            open_ = jnp.where(targets < cells.sizes[:, None], rates[entries], 0)
            waits = jax.random.exponential(jax.random.fold_in(jump_key, event), open_.shape) / open_
            mover, to = jnp.divmod(jnp.argmin(waits).astype(jnp.int32), len(targets))
            time = time + waits.min()
            return (state.at[mover].set(to), time), (time, mover, to)

        return initial, *lax.scan(step, (initial, jnp.zeros_like(horizon)), jnp.arange(width + 1))[
            1
        ]

    initial, times, movers, states = jax.vmap(one)(jnp.arange(paths))
    kept = times[:, :-1] < horizon
    return Paths(
        structure.variables,
        initial,
        jnp.where(kept, times[:, :-1], jnp.inf),
        jnp.where(kept, movers[:, :-1], -1),
        jnp.where(kept, states[:, :-1], -1),
        kept.sum(1),
        times[:, -1] >= horizon,
        horizon,
    )
