"""Marginals by simulation, for a network of any size."""

from collections.abc import Callable, Iterable
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._errors import CTBNError
from ..._jax.arrays import as_times, as_whole, to_device, to_host
from ..._jax.backend import follows_device
from ..._jax.devices import Devices
from ..._model.condition_reader import ConditionReader
from ..._model.network import Network
from ..._model.schedule import Schedule, as_schedule
from ..._model.variable import Variable, sizes_of
from ..._simulate.summaries import Run, frequencies
from ..answer import AbstractSampledBelief, Answer
from ..exact.filtered_start import asked_names
from ..query import Query


@final
class _Shares(AbstractSampledBelief):
    variables: tuple[Variable, ...] = eqx.field(static=True)
    shares: Float[Array, "time state"]
    """Of each variable in turn."""
    resolution: Float[Array, " time"]

    def table(self, variables: tuple[Variable, ...]) -> Float[Array, "time *states"]:
        if len(variables) != 1:
            raise CTBNError(
                "simulate_marginals keeps each variable's distribution alone; for several "
                "together, ask about a derived variable"
            )
        first = sum(sizes_of(self.variables[: self.variables.index(variables[0])]))
        return to_host(self.shares)[:, first : first + variables[0].size]

    def replicates(self, variables: tuple[Variable, ...]) -> None:
        return None


@follows_device
def simulate_marginals(
    net: Network | Schedule,
    key: PRNGKeyArray,
    times: Any,
    *,
    paths: int,
    variables: str | Iterable[str] | None = None,
    max_events: int | None = None,
    first_path: int = 0,
    devices: Devices | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Answer:
    """Each variable's distribution at `times` over simulated paths, with standard errors.

    It holds only a batch of paths in memory. The other arguments are as for `simulate_statistics`.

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
    shares = frequencies(schedule, states, times, run)
    parts = (to_device(part, "a share") for part in (shares, np.full(len(shares), 1 / paths)))
    return Answer(Query(schedule, times, None, asked, False), _Shares(asked, *parts))  # pyright: ignore[reportArgumentType]
