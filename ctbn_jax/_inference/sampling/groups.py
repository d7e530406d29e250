"""Running independent groups of samples side by side, and on several devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from ..._jax.backend import settings
from ..._jax.devices import Devices, as_mesh, sharded


def optional_mesh(devices: Devices | None) -> Mesh | None:
    return None if devices is None else as_mesh(devices)


def group_keys(key: PRNGKeyArray, batch: Any, count: int) -> PRNGKeyArray:
    """A key for each group of a batch. It depends on nothing but the numbers of the two."""
    fold = jax.vmap(jax.random.fold_in, (None, 0))
    return fold(jax.random.fold_in(key, batch), jnp.arange(count))


def shared_out(function: Callable[..., Any], mesh: Mesh | None, batch: Any, *shared: Any) -> Any:
    """`function(batch, *shared)`, with a part of the batch on each device."""
    return (function if mesh is None else sharded(function, mesh))(batch, *shared)


def map_groups(function: Callable[[Any], Any], size: int, keys: PRNGKeyArray) -> Any:
    """`vmap` over groups of `size` particles, in batches that suit the back end."""
    count = len(keys)
    most = max(1, settings().particle_lanes // size)
    batch = max(batch for batch in range(1, min(most, count) + 1) if count % batch == 0)
    return jax.vmap(function)(keys) if batch == count else lax.map(function, keys, batch_size=batch)
