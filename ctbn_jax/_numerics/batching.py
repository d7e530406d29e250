"""How a kernel is cut up, which depends on the back end. Results never do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def lanes_for(paths: int, numbers: int) -> int:
    """How many paths to take together, if each holds this many numbers while it is worked on."""
    # A CPU wants them all in its cache. An accelerator wants enough to keep busy.
    least, most, room = (32, 256, 2**17) if on_cpu() else (256, 2**16, 2**27)
    power = 1 << (room // numbers).bit_length() >> 1
    # Rows whose length is a power of two would compete for the same cache lines.
    return min(paths, max(least, min(most, power)) + 32)


def unfused(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function so that, on a CPU, XLA fuses it with nothing else.

    There, arithmetic that is fused with a gather is not vectorised, and may be done twice.
    """
    if not on_cpu():
        return function(*arguments)
    shapes = jax.eval_shape(function, *arguments)

    def never(*_: Any) -> Any:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    # The compiler cannot tell that this is true, and `vmap` does not batch it.
    return lax.cond(lax.optimization_barrier(jnp.bool_(True)), function, never, *arguments)
