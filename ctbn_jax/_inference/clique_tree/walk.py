"""A pass over the links of a tree, at a cost in proportion to their number."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int


def walk(
    visit: Callable[[Array, Array, Any], tuple[Array, Array, Any]],
    table: Array,
    ends: tuple[Int[Any, " link"], Int[Any, " link"]],
    inputs: Any,
    *,
    reverse: bool = False,
) -> tuple[Array, Any]:
    """A scan in which `visit(first, second, input)` gives two new rows of `table` and an output.

    Each step reads the rows of the next after it has written its own. If it read before it wrote,
    XLA would copy the whole table in every step.
    """

    def step(carry: tuple[Array, Array], link: Any) -> tuple[tuple[Array, Array], Any]:
        (table, pair), (here, ahead, given) = carry, link
        first, second, output = visit(pair[0], pair[1], given)
        table = table.at[here].set(jnp.stack([first, second]), unique_indices=True)
        return (table, table[ahead]), output

    rows = jnp.stack(ends, 1)
    links = (rows, jnp.roll(rows, 1 if reverse else -1, 0), inputs)
    start = (table, table[rows[-1 if reverse else 0]])
    (table, _), outputs = lax.scan(step, start, links, reverse=reverse)
    return table, outputs
