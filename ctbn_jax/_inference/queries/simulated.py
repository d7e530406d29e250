"""Marginals by simulation, for a network of any size."""

from collections.abc import Callable, Iterable, Sequence
from typing import final

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..._errors import CTBNError
from ..._jax.arrays import as_times, as_whole, to_device, to_host
from ..._jax.backend import follows_device
from ..._jax.devices import Devices
from ..._model.condition_reader import ConditionReader
from ..._model.network import Network
from ..._model.schedule import Schedule, as_schedule
from ..._model.variable import Variable, sizes_of
from ..._simulate.summaries import Run, frequencies
from ..answer import Answer
from ..belief import AbstractSampledBelief
from ..exact.filtered_start import asked_names
from ..query import Query


@final
class _Frequencies(AbstractSampledBelief):
    variables: tuple[Variable, ...] = eqx.field(static=True)
    frequencies: Float[Array, "time state"]
    """Of each variable in turn."""
    resolution: Float[Array, " time"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        if len(variables) != 1:
            raise CTBNError(
                "simulate_marginals keeps each variable's distribution alone; for several "
                "together, ask about a derived variable"
            )
        first = sum(sizes_of(self.variables[: self.variables.index(variables[0])]))
        return to_host(self.frequencies)[:, first : first + variables[0].size]

    def replicates(self, variables: tuple[Variable, ...]) -> None:
        return None


@follows_device
def simulate_marginals(
    net: Network | Schedule,
    key: PRNGKeyArray,
    times: Float[ArrayLike, "*time"] | Sequence[float],
    *,
    paths: int,
    variables: str | Iterable[str] | None = None,
    max_events: int | None = None,
    first_path: int = 0,
    devices: Devices | None = None,
    progress: Callable[[int], object] | None = None,
) -> Answer:
    """Estimate each variable's distribution at some times by simulation, for a network of any size.

    Only a batch of paths is in memory at once. The batches are driven from Python, so this is not
    for use under `jit`.

    Args:
        net: The network, or a schedule of networks.
        key: A JAX random key.
        times: A time, or an array of them in any order.
        paths: The number of paths to draw.
        variables: The names of the variables to report, which may be derived ones. The default is
            all.
        max_events: A run is refused if a path's early pace would take it past the limits on events
            and memory. Paths may have this many events whatever their pace.
        first_path: The index of the first path, as in `simulate`.
        devices: A mesh or a list of JAX devices, which share the work. By default one does it all.
        progress: Called with the number of paths in each finished batch. A `tqdm` bar's `update`
            will do.

    Returns:
        An answer with binomial standard errors in `stderr`. It has each variable's marginal, but no
        joint distribution.

    Examples:
        >>> import jax
        >>> import ctbn_jax as ctbn
        >>> answer = simulate_marginals(ctbn.load("drug"), jax.random.key(0), 2.0, paths=10_000)
        >>> f"{answer.stderr.prob(Pain='yes'):.3f}"
        '0.005'
    """
    schedule, paths = as_schedule(net), as_whole(paths, "the number of paths", 1, 2**32)
    structure, times = schedule.networks[0].structure, as_times(times, "the times")
    asked = tuple(map(structure.named, asked_names(structure, variables)))
    reader = ConditionReader(structure.variables, structure.derived)
    states = [reader.term(reader.index(v.name), v.mask(s)) for v in asked for s in v.states]
    run = Run(key, paths, max_events, first_path, devices, progress)
    found = frequencies(schedule, states, times, run)
    parts = (to_device(part, "a frequency") for part in (found, np.full(len(found), 1 / paths)))
    return Answer(Query(schedule, times, None, asked, False), _Frequencies(asked, *parts))  # pyright: ignore[reportArgumentType]
