"""Splitting a batch over JAX's devices, on one host or many."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import CTBNError, quoted

Devices = Mesh | Sequence[jax.Device]
"""A `jax.sharding.Mesh` of any shape, or a list such as `jax.devices()`."""

_SPLIT, _WHOLE = PartitionSpec("batch"), PartitionSpec()


def current_platform() -> str:
    """That of `jax.default_device`, which entry points set to where their work is placed."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def all_devices() -> list[Any]:
    """Those of the current platform, on all hosts."""
    is_default = current_platform() == jax.default_backend()
    return jax.devices(None if is_default else current_platform())


def sharded(function: Callable[..., Any], devices: Devices | None = None) -> Callable[..., Any]:
    """`function(batch, *shared)`, jitted, with each device taking a part of the batch.

    Every array in `batch`, and in the result, has the same leading axis, of any length. The other
    arguments go whole to each device. `devices` defaults to all, on all hosts: each host then
    passes the same arguments and gets the whole result.

    >>> scale = sharded(jax.vmap(lambda x, factor: x * factor, (0, None)))
    >>> scale(jnp.arange(3.0), 2.0).tolist()
    [0.0, 2.0, 4.0]
    """
    mesh = as_mesh(devices)

    def on_device(part: Any, shared: Any) -> Any:
        result = function(part, *shared)
        if _length(result, "the result") != _length(part, "the batch"):
            raise CTBNError("a sharded function must return one row for each row of its batch")
        return result

    split = jax.shard_map(
        on_device, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False
    )

    @functools.wraps(function, assigned=("__name__", "__doc__"), updated=())
    def run(batch: Any, *shared: Any) -> Any:
        length = _length(batch, "the batch")
        if spare := -length % mesh.size:
            # Copies of the last row are valid input, which zeros might not be.
            rows = np.minimum(np.arange(length + spare), length - 1)
            batch = jax.tree.map(lambda x: jnp.asarray(x)[rows], batch)
        result = jax.tree.map(lambda x: x[:length], split(batch, shared))
        if mesh.is_multi_process:
            return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, _WHOLE))
        return result

    del run.__wrapped__  # or `jit` would take the function's signature for this one's
    return jax.jit(run)


def as_mesh(devices: Devices | None) -> Mesh:
    """The same devices along one axis."""
    listed = devices.devices if isinstance(devices, Mesh) else devices
    flat = np.array(all_devices() if listed is None else listed, object).ravel()
    if not flat.size or not all(isinstance(device, jax.Device) for device in flat):
        raise CTBNError(f"devices must be a Mesh or a list of JAX devices, not {quoted(devices)}")
    return Mesh(flat, ("batch",))


def device_names(mesh: Mesh) -> list[tuple[str, int]]:
    """The platform and number of each device, which unlike the device can be pickled."""
    return [(device.platform, device.id) for device in mesh.devices.flat]


def named_mesh(names: list[tuple[str, int]]) -> Mesh:
    """The inverse of `device_names`, in any process that has those devices."""
    present = {}
    with contextlib.suppress(RuntimeError):  # there is no such platform
        present = {(device.platform, device.id): device for device in jax.devices(names[0][0])}
    for platform, number in (name for name in names if name not in present):
        raise CTBNError(f"`devices` held {platform} device {number}, which this process lacks")
    return as_mesh([present[name] for name in names])


def replicate(tree: Any, mesh: Mesh) -> Any:
    """A copy on each device, so that calls which share it need not make one each time."""
    return jax.device_put(jax.device_get(tree), NamedSharding(mesh, _WHOLE))


def by_device(tree: Any) -> list[Any]:
    """A result with a row for each device, as one for each row, on a device of this host."""

    def rows(array: jax.Array) -> list[jax.Array]:
        shards = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
        if len(shards[0].data) > 1:  # with several hosts, each device has every row
            return jnp.split(shards[0].data, len(array))
        return [shard.data for shard in shards]

    leaves, structure = jax.tree.flatten(tree)
    return [*map(structure.unflatten, zip(*map(rows, leaves), strict=True))]


def _length(tree: Any, what: str) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise CTBNError(
            f"the arrays of {what} need one leading axis that is not empty, but their shapes are "
            f"{quoted(shapes)}"
        )
    return shapes[0][0]
