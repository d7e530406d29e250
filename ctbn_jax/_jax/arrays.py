"""Crossing between the host and JAX: precision, and values that may or may not be traced."""

import contextlib
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PRNGKeyArray

from .._errors import CTBNError, quoted

IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""For `.at[...]`: leaves out the code that handles other indices."""


def float_type() -> np.dtype:
    """The caller's precision: float64 if they enabled it, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether the caller is inside `jit`, or another function that JAX compiles as a whole."""
    return is_traced(jax.device_put(np.int8(0)))


def namespace(*trees: Any) -> Any:
    """NumPy, which compiles nothing, unless something here is traced."""
    return jnp if is_traced(trees) else np


def concrete(value: object) -> np.ndarray | None:
    """An array's value on the host. It is known under a bare `grad`, but not `jit` or `vmap`.

    Args:
        value: An array, which may be traced.

    Returns:
        The value, or None if it is not known.
    """
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def all_concrete(tree: Any) -> Any | None:
    """The tree with each array `concrete`, or None if one is not."""
    leaves, structure = jax.tree.flatten(tree)
    values = [*map(concrete, leaves)]
    return None if any(value is None for value in values) else structure.unflatten(values)


def to_host(tree: Any) -> Any:
    """NumPy arrays in place of all those that are not traced."""
    return jax.tree.map(lambda x: x if isinstance(x, Tracer) else np.asarray(x), tree)


def from_host(array: Any) -> Array:
    """JAX's array in place of NumPy's, with nothing compiled. It stays known under `jit`."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def sum_by(values: Any, groups: Any, count: int) -> Any:
    """The sums within groups along the last axis; on the host, unless something is traced."""
    shape = (*values.shape[:-1], count)
    if is_traced((values, groups)):
        return jnp.zeros(shape, values.dtype).at[..., groups].add(values)
    rows = np.reshape(np.asarray(values), (math.prod(shape[:-1]), -1))
    sums = [np.bincount(np.asarray(groups), row, count) for row in rows]
    return np.array(sums, values.dtype).reshape(shape)


def as_numbers(value: Any, what: str) -> Any:
    """A float array that stays on the host unless it is traced, so that nothing compiles."""
    try:
        if is_traced(value):
            return jnp.asarray(value, float_type())
        return np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise CTBNError(f"{what} must be a number or a rectangular array of numbers") from None


def to_device(value: Any, what: str) -> Float[Array, "..."]:
    """An array in the caller's precision. A number that it cannot hold is an error."""
    value = as_numbers(value, what)
    if is_traced(value):
        return value
    check_range(value, what)
    return from_host(value.astype(float_type()))


def check_range(values: np.ndarray, what: str) -> None:
    """Refuse finite numbers that the caller's precision would turn into zero or infinity."""
    limits = np.finfo(float_type())
    size = np.abs(values[np.isfinite(values) & (values != 0)])
    if (lost := size[(size < float(limits.tiny)) | (size > float(limits.max))]).size:
        hint = "; enable float64 with jax_enable_x64" if limits.bits < 64 else ""
        raise CTBNError(f"{what}: {lost[0]:g} is outside the range of {limits.dtype}{hint}")


def as_times(value: Any, what: str) -> Float[Array, "..."]:
    """Times as an array, checked to be finite and not negative where their values are known."""
    times = to_device(value, what)
    known = concrete(times)
    if known is not None and (bad := known[~(np.isfinite(known) & (known >= 0))]).size:
        raise CTBNError(f"{what} must be finite and not negative, but one is {bad[0]:g}")
    return times


def matmul(left: Array, right: Array) -> Array:
    """A matrix product in full precision, which GPUs do not use for float32 by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def lookup(table: Any, index: Any) -> Array:
    """`table[index]` for indices known to be in range."""
    return jnp.asarray(table).at[index].get(**IN_RANGE)


def divide(top: Any, bottom: Any) -> Array:
    """`top / bottom`, and `top` where `bottom` is zero, with a finite gradient there."""
    return top / jnp.where(bottom == 0, 1, bottom)


def as_whole(value: Any, what: str, least: int, most: int = 2**30) -> int:
    """A count or an index, which may be written as `1e6`."""
    if is_traced(value):
        raise CTBNError(f"{what} sets a shape, so under jit it must be a static argument")
    number: Any = int(value) if isinstance(value, float) and value.is_integer() else value
    with contextlib.suppress(TypeError):
        if not isinstance(value, bool) and least <= operator.index(number) <= most:
            return operator.index(number)
    raise CTBNError(
        f"{what} must be a whole number from {least:,} to {most:,}, not {quoted(value)}"
    )


def as_key(key: Any, who: str) -> PRNGKeyArray:
    dtype, shape = getattr(key, "dtype", np.dtype(float)), getattr(key, "shape", None)
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        with contextlib.suppress(TypeError):  # raw words do not say what kind of key they are
            return jax.random.wrap_key_data(key)
        return jax.random.wrap_key_data(key, impl="threefry2x32" if shape == (2,) else "rbg")
    raise CTBNError(f"{who} needs one key, such as jax.random.key(0), not {quoted(key)}")


def without_derivative(tree: Any, message: str) -> Any:
    """The same arrays. Differentiating through them raises `message`, and never gives a false 0."""

    def refuse(*_: Any) -> Any:
        raise CTBNError(message)

    same = jax.custom_jvp(lambda tree: tree)
    same.defjvp(refuse)
    return same(tree)
