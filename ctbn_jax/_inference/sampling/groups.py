"""Running one function for each independent group of samples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

_CPU_LANES = 2**14  # more at once would only fall out of the cache


def group_keys(key: PRNGKeyArray, batch: Any, count: int) -> PRNGKeyArray:
    """A key for each group of a batch. It depends on nothing but the numbers of the two."""
    return jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.fold_in(key, batch), jnp.arange(count)
    )


def map_groups(function: Callable[..., Any], lanes: int, *batched: Array | Any) -> Any:
    """`vmap`, in batches that suit the back end. Each group takes about `lanes` lanes."""
    count = len(jax.tree.leaves(batched)[0])
    most = max(1, _CPU_LANES // lanes) if jax.default_backend() == "cpu" else count
    size = max(size for size in range(1, min(most, count) + 1) if count % size == 0)
    if size == count:
        return jax.vmap(function)(*batched)
    return lax.map(lambda parts: function(*parts), batched, batch_size=size)
