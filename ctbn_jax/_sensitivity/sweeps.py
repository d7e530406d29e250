"""A target at many settings of some rates, in one `vmap`."""

import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._errors import CTBNError, NumericalError, TooLargeError, quoted
from .._inference.exact.filtered_start import structure_of
from .._jax.arrays import as_times, concrete, float_type
from .._jax.backend import follows_device, settings
from .._jax.devices import Devices, sharded
from .._jax.memory import format_count, memory_limit, require_memory
from .._model.network import Network
from .._model.schedule import Schedule
from .._model.structure import Structure
from .._model.what_if import ByRate, Selection, named, pairs_of, what_if
from .target import AnyTarget, Target, as_target

_LARGEST_DENSE = 2048
_MATRICES, _VECTORS = 8, 40  # held at once for one setting


@follows_device
def sweep(
    net: Network | Schedule,
    target: AnyTarget,
    values: ByRate[Float[ArrayLike, " value"] | Sequence[float]],
    *,
    scale: bool = False,
    devices: Devices | None = None,
) -> Float[Array, "*values"]:
    """Compute a target at every combination of values of some rates or parameters.

    Args:
        net: The network. In a schedule, a value holds in every phase.
        target: A `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
            number.
        values: A list of values for each name of rates or of a parameter, as `what_if` takes names.
        scale: Whether the values are factors that multiply the network's own.
        devices: The devices that share the combinations. By default, all of JAX's.

    Returns:
        The target, with one axis for each name, in their order.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> wait = ctbn.Target.mean_passage("Barometer=falling")
        >>> means = sweep(ctbn.load("barometer"), wait, {"Barometer": [1.0, 2.0]}, scale=True)
        >>> [round(mean, 2) for mean in means.tolist()]
        [25.45, 12.73]
    """
    structure = structure_of(net)
    target, pairs = as_target(target), pairs_of(values)
    names = [name for name, _ in pairs]
    axes = [as_times(listed, f"the values for {quoted(name)}") for name, listed in pairs]
    if not axes or any(axis.ndim != 1 or not axis.size for axis in axes):
        raise CTBNError("a sweep needs at least one rate, and a list of values for each")
    both = itertools.combinations([named(structure, name) for name in names], 2)
    if not scale and any(itertools.starmap(Selection.overlaps, both)):
        raise CTBNError("a sweep cannot set one rate along two of its axes")
    shape = tuple(map(len, axes))
    count = math.prod(shape)
    require_memory(4 * count * len(axes) * 8, f"a sweep over {format_count(count)} settings")

    def at(point: Float[Array, " axis"]) -> Float[Array, ""]:
        changes = list(zip(names, point, strict=True))
        return target(what_if(net, scale=changes) if scale else what_if(net, rates=changes))

    grid = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), -1).reshape(count, len(axes))
    return at_each(at, grid, structure, target, devices).reshape(shape)


def at_each(
    function: Callable[[Array], Array],
    points: Float[Array, "point value"],
    structure: Structure,
    target: Target,
    devices: Devices | None,
) -> Float[Array, " point"]:
    """`vmap`, in as few batches as memory allows. Outside `jit`, a failure is raised."""
    if target._is_sampled:  # under `vmap`, a sampler could neither warn nor run to a precision
        return jnp.stack([function(point) for point in points])
    size = math.prod(structure.sizes)
    each = (_MATRICES * min(size, _LARGEST_DENSE) ** 2 + _VECTORS * size) * float_type().itemsize
    batch = max(min(memory_limit() // 4, settings().sweep_bytes) // each, 1)
    try:
        values = sharded(lambda part: _in_batches(function, part, batch), devices)(points)
    except TooLargeError:  # alone, a setting shows its zeros, and may reach few states
        return jnp.stack([function(point) for point in points])
    if (known := concrete(values)) is not None:
        # Alone, a setting can have a better engine chosen for it, or else say what went wrong.
        for failed in np.flatnonzero(np.isnan(known)):
            values = values.at[failed].set(function(points[failed]))
            if concrete(jnp.isnan(values[failed])):
                raise NumericalError(f"the target is not a number at setting {failed}")
    return values


def _in_batches(function: Callable[[Array], Array], points: Array, most: int) -> Array:
    """Equal batches, the last one padded, so that the function is compiled only once."""
    count = len(points)
    batches = -(-count // most)
    padded = jnp.pad(points, ((0, -count % batches), (0, 0)), mode="edge")
    values = jax.lax.map(jax.vmap(function), padded.reshape(batches, -1, points.shape[1]))
    return values.reshape(-1)[:count]
