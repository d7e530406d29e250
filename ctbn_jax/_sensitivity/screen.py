"""A target under each of many interventions, such as knocking out each gene in turn."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._data.tidy import from_columns, setting
from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError
from .._jax.arrays import as_key, as_whole
from .._jax.backend import follows_device
from .._jax.devices import Devices
from .._jax.memory import require_memory_on_both
from .._model.condition_reader import read_condition
from .._model.network import Network, check_network
from .._model.what_if import what_if
from .._simulate.summaries import Run, binomial_error, frequencies
from .ranking import require_known
from .sweeps import at_each
from .target import AnyTarget, as_target

if TYPE_CHECKING:
    from pandas import DataFrame


@final
@dataclasses.dataclass(frozen=True, repr=False)
class Screen(Printable):
    """A target under each of some interventions, as `screen` returns it."""

    description: str
    """The target, in words."""
    holds: tuple[dict[str, str], ...]
    """The interventions, each with the state of every variable that it holds. The first is empty:
    the network as it is."""
    values: Float[np.ndarray, " hold"]
    """The target under each of them."""
    stderr: Float[np.ndarray, " hold"] | None
    """The standard error of each value, or None unless they were simulated."""

    def to_frame(self) -> "DataFrame":
        """A pandas frame: each `hold` as text, its `value`, and its `stderr` if simulated."""
        errors = {} if self.stderr is None else {"stderr": self.stderr}
        return from_columns({"hold": [*map(setting, self.holds)], "value": self.values} | errors)

    def _summary(self) -> Summary:
        columns = {"value": self.values} | ({} if self.stderr is None else {"stderr": self.stderr})
        holds = [setting(hold) or "(none)" for hold in self.holds[:MOST_ROWS]]
        rows = [*zip(holds, *columns.values(), strict=False)]
        return Summary(f"Screen: {self.description}", ["hold", *columns], rows, len(self.holds))


@follows_device
def screen(
    net: Network,
    target: AnyTarget,
    holds: Iterable[Mapping[str, str]] | None = None,
    *,
    samples: int | None = None,
    key: PRNGKeyArray | None = None,
    devices: Devices | None = None,
    progress: Callable[[int], object] | None = None,
) -> Screen:
    """Compute a target under each of many interventions, such as knocking out each gene in turn.

    An intervention, or hold, keeps variables in given states. It changes only numbers, so all of
    them share one compilation.

    Args:
        net: The network.
        target: A `Target`, a probability such as `"Pain=yes@3"`, or a function from a network to a
            number.
        holds: The interventions, each a mapping from variables to states, as `what_if` takes it. By
            default, each state of each variable in turn.
        samples: Estimate each value from this many simulated paths, on the same random numbers. The
            target must then be a probability at a time, with no evidence.
        key: A JAX random key, for `samples`.
        devices: The devices that share the work. By default, all of JAX's, or one for a simulation.
        progress: Called after each batch of a simulation with the number of paths in it.

    Returns:
        The target with no intervention, and then under each.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> found = screen(ctbn.load("example-4.1"), "Z=z1@9", [{"Y": "y1"}, {"Y": "y2"}])
        >>> found.values.round(2).tolist()
        [0.71, 0.83, 0.44]
    """
    check_network(net)
    require_known(net, "screen")
    target = as_target(target)
    if holds is None:
        holds = [{name: s} for name, variable in net.variables.items() for s in variable.states]
    listed: list[Any] = [holds] if isinstance(holds, Mapping | str) else list(holds)
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(net))
    require_memory_on_both(3 * size * len(listed), f"a screen over {len(listed):,} holds")
    networks = [what_if(net, hold=hold) for hold in ({}, *listed)]
    named = tuple({name: str(state) for name, state in hold.items()} for hold in ({}, *listed))
    if samples is None:
        if key is not None:
            raise CTBNError("a key is for simulation, which needs `samples` too")
        batch = jax.tree.map(lambda *leaves: jax.device_put(np.stack(leaves)), *networks)

        def at(point: Float[Array, " 1"]) -> Float[Array, ""]:
            return target(jax.tree.map(lambda leaf: leaf[point[0]], batch))

        values = at_each(at, jnp.arange(len(named))[:, None], net.structure, target, devices)
        return Screen(target.description, named, np.asarray(values), None)
    if target._event is None:
        raise CTBNError("simulation screens a probability at a time, with no observations")
    samples = as_whole(samples, "`samples`", 1, 2**32)
    run = Run(as_key(key, "simulation"), samples, devices=devices, progress=progress)
    condition, time = read_condition(net.structure, target._event[0]), target._event[1]
    values = np.array([frequencies(own, [condition], time, run)[0, 0] for own in networks])
    return Screen(target.description, named, values, binomial_error(values, samples))
