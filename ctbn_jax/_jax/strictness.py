"""JAX's strict flags are for the caller's code, and are suspended within the library's.

Its arrays broadcast as NumPy's do, which `jax_numpy_rank_promotion` would refuse. And a NaN in it
is a failure on its way to being raised, or a result that says "unknown", where `jax_debug_nans`
would stop with an error that tells the caller less.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def lenient(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For code that the caller reaches directly, or that JAX calls later as a derivative's rule."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        flags: Any = jax.config
        if flags.jax_numpy_rank_promotion == "allow" and not flags.jax_debug_nans:
            return function(*arguments, **named)
        with jax.numpy_rank_promotion("allow"), jax.debug_nans(False):
            return function(*arguments, **named)

    return call
