"""All that differs between a CPU and an accelerator, and which of them the work is on.

It changes how soon an answer comes, and its rounding, but not the answer.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .arrays import is_traced
from .devices import as_mesh, current_platform
from .strictness import Arguments, Result, lenient

_MOST_SLICES, _FEWEST_TO_SLICE = 9, 2**14


class Settings(NamedTuple):
    """A CPU wants its work to stay in the cache. An accelerator wants enough to keep busy."""

    path_lanes: tuple[int, int, int]
    """Paths that advance together: the fewest, the most, and the numbers that all may hold."""
    steps_per_wait: int
    """Of a simulation, between tests of whether it is done. The host waits for each test."""
    lanes_per_sum: int
    """Those that add to one copy of a table of sums. A GPU takes their additions in turn."""
    batch_events: tuple[int, int]
    """The room for one batch: at first, for each lane; and at most, unless one path needs more."""
    subject_lanes: tuple[int, int]
    """Subjects side by side in a likelihood: the most, and the numbers that all may hold."""
    busy_numbers: int
    """Subjects with few states go past that most, until all hold this many numbers."""
    doubles_powers: bool
    """Whether a series for those subjects takes its powers in a few products, or one by one."""
    particle_lanes: int
    sweep_bytes: int
    """For the settings of a sweep that are solved together."""
    series_bytes: int
    """For the terms that the gradient of uniformization keeps, and need not compute again."""
    series_block: int
    """The terms of a series between two tests, each of which makes an accelerator's host wait."""
    stores_padding: bool
    """Whether a product reads a padded copy of its vector, or tests the bounds of each read."""
    step_overhead: int
    """The fixed cost of a step of uniformization, in the multiply-adds of its product."""
    matmul_advantage: int
    """The multiply-adds of a matrix product that cost as much as one of those."""


CPU = Settings(
    path_lanes=(32, 512, 2**17),
    steps_per_wait=1,
    lanes_per_sum=2**10,
    batch_events=(2**12, 2**24),
    subject_lanes=(1024, 2**17),
    busy_numbers=0,
    doubles_powers=False,
    particle_lanes=2**14,
    sweep_bytes=2**30,
    series_bytes=2**29,
    series_block=1,
    stores_padding=True,
    step_overhead=20_000,
    matmul_advantage=8,
)
ACCELERATOR = Settings(
    path_lanes=(256, 2**18, 2**27),
    steps_per_wait=64,
    lanes_per_sum=2**11,
    batch_events=(2**9, 2**32),
    subject_lanes=(2**15, 2**22),
    busy_numbers=2**20,
    doubles_powers=True,
    particle_lanes=2**30,
    sweep_bytes=2**33,
    series_bytes=2**33,
    series_block=8,
    stores_padding=False,
    step_overhead=15_000_000,
    matmul_advantage=16,
)

_forced = jax.make_user_context(False)


def as_accelerator() -> contextlib.AbstractContextManager[Any]:
    """Take an accelerator's settings on any device. Kernels are cached apart."""
    return _forced(True)


def is_accelerator() -> bool:
    return _forced.value or current_platform() != "cpu"


def settings() -> Settings:
    return ACCELERATOR if is_accelerator() else CPU


def follows_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For an entry point: settings and limits become those of the device that its work is on.

    That is among its `devices` or its method's, or else where an argument was put. A traced
    argument has no place yet, and leaves the default device. An entry point is `lenient` too.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        chosen: Any = named.get("devices", getattr(named.get("method"), "devices", None))
        devices = _placed((*arguments, *named.values())) if chosen is None else chosen
        device = next(iter([] if devices is None else as_mesh(devices).local_devices), None)
        if device is None or device.platform == current_platform():
            return function(*arguments, **named)
        with jax.default_device(device):
            return function(*arguments, **named)

    return lenient(call)


def placed_like(array: Any, model: Any) -> Any:
    """An array from the host, put where the model was put, so that the work follows it there."""
    devices = _placed((model,))
    return (
        array
        if devices is None or len(devices) > 1 or is_traced(array)
        else jax.device_put(array, devices[0])
    )


def _placed(arguments: tuple[Any, ...]) -> list[Any] | None:
    for leaf in jax.tree.leaves([x for x in arguments if isinstance(x, eqx.Module | jax.Array)]):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return list(leaf.devices())
    return None


def lanes_for(paths: int, numbers: int) -> int:
    """How many paths to take together, if each holds this many numbers while it is worked on."""
    least, most, capacity = settings().path_lanes
    power = 1 << (capacity // numbers).bit_length() >> 1
    # Rows whose length is a power of two would compete for the same cache lines.
    return min(paths, max(least, min(most, power)) + 32)


def unfused(function: Callable[..., Any], *arguments: Any, threaded: bool = False) -> Any:
    """Call a function so that, on a CPU, XLA fuses it with nothing else.

    There, arithmetic that is fused with a gather or a pad is not vectorised, and may be done twice.
    An `optimization_barrier` does not stop that, but a branch does. `threaded` keeps the loop
    around the call from being compiled for one thread, as later versions of XLA would.
    """
    shapes = jax.eval_shape(function, *arguments)

    def never(*arguments: Any) -> Any:
        fill = jnp.sort(lax.stop_gradient(arguments[0][:2]))[0] if threaded else 0
        return jax.tree.map(lambda x: jnp.full(x.shape, fill, x.dtype), shapes)

    return lax.cond(_true_but_hidden_on_cpu(), function, never, *arguments)


@jax.jit
def _true_but_hidden_on_cpu() -> Array:
    """Any other compiler sees that it is true, and drops the branch. `vmap` does not batch it."""
    return lax.platform_dependent(np.True_, cpu=lax.optimization_barrier, default=jnp.asarray)


def largest(function: Callable[..., Array], *vectors: Array) -> Array:
    """The largest entry of an elementwise function of some vectors, in one pass over them.

    On a CPU, XLA would store the function's values first, and then reduce them slowly.
    """
    size = len(vectors[0])
    most = _MOST_SLICES if not is_accelerator() and size > _FEWEST_TO_SLICE else 1
    count = max(n for n in range(1, most + 1) if size % n == 0)
    slices = zip(*(jnp.split(vector, count) for vector in vectors), strict=True)
    return functools.reduce(jnp.maximum, itertools.starmap(function, slices)).max()
