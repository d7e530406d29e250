"""How a kernel is cut up, which depends on the back end. Results never do."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import is_traced

_MOST_SLICES, _FEWEST_TO_SLICE = 9, 2**14
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
Result = TypeVar("Result")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def by_back_end(cpu: Result, accelerator: Result) -> Result:
    """A CPU wants its work to stay in the cache. An accelerator wants enough to keep busy."""
    return cpu if on_cpu() else accelerator


def kernel(function: Callable[..., Result], **options: Any) -> Callable[..., Result]:
    """`jax.jit`, with a CPU's widest vectors where the call is not part of a larger computation.

    XLA stops at 256 bits unless it is asked, and only the outermost `jit` can ask.
    """
    plain = jax.jit(function, **options)
    wide = jax.jit(function, compiler_options=_WIDE_VECTORS, **options)

    def call(*arguments: Any) -> Result:
        inside = is_traced((arguments, jax.device_put(np.int8(0))))
        return (plain if inside or not (on_cpu() and _can_ask_for_wide_vectors()) else wide)(
            *arguments
        )

    return call


@functools.cache
def _can_ask_for_wide_vectors() -> bool:
    """Whether this version of XLA knows the option."""
    try:
        jax.jit(lambda: None, compiler_options=_WIDE_VECTORS).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def lanes_for(paths: int, numbers: int) -> int:
    """How many paths to take together, if each holds this many numbers while it is worked on."""
    least, most, room = by_back_end((32, 512, 2**17), (256, 2**16, 2**27))
    power = 1 << (room // numbers).bit_length() >> 1
    # Rows whose length is a power of two would compete for the same cache lines.
    return min(paths, max(least, min(most, power)) + 32)


def unfused(function: Callable[..., Any], *arguments: Any, threaded: bool = False) -> Any:
    """Call a function so that, on a CPU, XLA fuses it with nothing else.

    There, arithmetic that is fused with a gather or a pad is not vectorised, and may be done twice.
    An `optimization_barrier` does not stop that, but a branch does. `threaded` keeps the loop
    around the call from being compiled for one thread, as later versions of XLA would.
    """
    if not on_cpu():
        return function(*arguments)
    shapes = jax.eval_shape(function, *arguments)

    def never(*arguments: Any) -> Any:
        fill = jnp.sort(lax.stop_gradient(arguments[0][:2]))[0] if threaded else 0
        return jax.tree.map(lambda x: jnp.full(x.shape, fill, x.dtype), shapes)

    # The compiler cannot tell that this is true, and `vmap` does not batch it.
    return lax.cond(lax.optimization_barrier(jnp.bool_(True)), function, never, *arguments)


def largest(function: Callable[..., Array], *vectors: Array) -> Array:
    """The largest entry of an elementwise function of some vectors, in one pass over them.

    On a CPU, XLA would store the function's values first, and then reduce them slowly.
    """
    size = len(vectors[0])
    most = by_back_end(_MOST_SLICES, 1) if size > _FEWEST_TO_SLICE else 1
    count = max(n for n in range(1, most + 1) if size % n == 0)
    slices = zip(*(jnp.split(vector, count) for vector in vectors), strict=True)
    return functools.reduce(jnp.maximum, itertools.starmap(function, slices)).max()
