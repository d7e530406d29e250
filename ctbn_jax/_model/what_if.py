"""A network with some rates changed, or a variable held in a state, for all time or for a while."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._errors import CTBNError, quoted
from .._jax.arrays import as_times, concrete
from .._jax.undefined import scaled
from .cim import check_shape, off_diagonal, unchecked
from .network import Network, with_fields
from .rate_sets import Rates, cells_of, parse_all
from .schedule import Schedule, as_schedule, network_in_phase
from .stacked import Stacks
from .structure import Structure

Named = Rates | Iterable[Rates]
"""Some rates: one name, or several, as a tuple or with ` & ` between them."""

ByRate = Mapping[Any, Any] | Iterable[tuple[Named, Any]]
"""A value for each of some names of rates, as a mapping or as pairs."""

_Held = dict[int, Bool[np.ndarray, " state"]]


@overload
def what_if(
    model: Network,
    *,
    rates: ByRate = (),
    scale: ByRate = (),
    hold: Mapping[str, str] | None = None,
    at: None = None,
    until: None = None,
) -> Network: ...


@overload
def what_if(
    model: Network | Schedule,
    *,
    rates: ByRate = (),
    scale: ByRate = (),
    hold: Mapping[str, str] | None = None,
    at: Any = None,
    until: Any = None,
) -> Network | Schedule: ...


def what_if(
    model: Network | Schedule,
    *,
    rates: ByRate = (),
    scale: ByRate = (),
    hold: Mapping[str, str] | None = None,
    at: Any = None,
    until: Any = None,
) -> Network | Schedule:
    """The model with `rates` set, then others multiplied by `scale`, and variables held.

    Rates are named as in `"Pain=no->yes|Barometer=falling"`; `"Pain"` is all of its rates. `hold`
    maps a variable to a state that it is put in and keeps. That is an intervention: unlike an
    observation, it says nothing about the variable's parents.

    With `at` or `until` the change lasts from the one to the other, and the result is a `Schedule`.
    If they are equal, a held variable is put in its state and let go at once. Values and times may
    be traced.

    >>> import ctbn_jax as ctbn
    >>> slower = what_if(ctbn.load("drug"), scale={"Uptake=yes->no": 0.5})
    >>> slower.cims["Uptake"].rates.tolist()
    [[0.0, 0.0], [0.25, 0.0]]
    """
    before = as_schedule(model)
    structure = before.networks[0].structure
    edits: list[Any] = [
        (named_cells(structure, name), _number(value, f"the {kind} for {quoted(name)}"), scales)
        for kind, scales, changes in (("rate", False, rates), ("factor", True, scale))
        for name, value in pairs_of(changes)
    ]
    held = _read_held(structure, hold)
    for variable in held:
        cells = structure.rate_layout.numbers(variable)
        edits.append((np.isin(np.arange(structure.rate_layout.size), cells), 0.0, False))
    edits = [(structure.rate_layout.unflatten(cells), *rest) for cells, *rest in edits]
    networks = tuple(
        with_fields(_started_in(net, held), rate_stacks=_edited(net.rate_stacks, edits))
        for net in before.networks
    )
    forcing = zip(before.forced, before.targets, strict=True)
    after = _schedule(networks, before.changes, {v: rows for v, rows in forcing if v not in held})
    if at is None and until is None:
        return networks[0] if isinstance(model, Network) else after
    start = None if at is None else _number(at, "the time `at`")
    end = None if until is None else _number(until, "the time `until`")
    first, last = concrete(start), concrete(end)
    if first is not None and last is not None and last < first:
        raise CTBNError(f"a change cannot end at {last:g}, before it begins at {first:g}")
    return _spliced(before, after, start, end, held)


def pairs_of(values: ByRate) -> list[tuple[Named, Any]]:
    pairs: Any = list(values.items()) if isinstance(values, Mapping) else values
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise CTBNError(f"expected a mapping from names of rates to values, not {quoted(values)}")
    return list(pairs)


def named_cells(structure: Structure, name: Named) -> Bool[np.ndarray, " cell"]:
    """True at these rates, among all the entries of the rate stacks laid end to end."""
    if isinstance(name, str):
        parts = name.split(" & ")
        # A state's name may hold the sign too, so each part must start with a variable.
        if all(part.partition("=")[0].strip() in structure.positions for part in parts):
            name = parts
    cells = np.zeros(structure.rate_layout.size, bool)
    cells[cells_of(structure, parse_all(structure, name))] = True
    for stack in structure.rate_layout.unflatten(cells):
        stack[...] = off_diagonal(stack)
    return cells


def _number(value: Any, what: str) -> Float[Array, ""]:
    number = as_times(value, what)
    check_shape(number, (), what)
    return number


def _read_held(structure: Structure, hold: Mapping[str, str] | None) -> _Held:
    if not isinstance(hold, Mapping | None):
        raise CTBNError(f"`hold` must map variables to states, not {quoted(hold)}")
    states = {structure.index(name): str(state) for name, state in (hold or {}).items()}
    return {index: structure.variables[index].mask(state) for index, state in states.items()}


def _started_in(net: Network, held: _Held) -> Network:
    stacks = net.initial_stacks
    for variable, state in held.items():
        stacks = net.structure.initial_layout.put(stacks, variable, state)
    return with_fields(net, initial_stacks=stacks)


@jax.jit
def _edited(stacks: Stacks, edits: list[Any]) -> Stacks:
    for masks, value, scales in edits:
        stacks = tuple(
            jnp.where(mask, scaled(jnp.where(scales, stack, 1), value), stack)
            for mask, stack in zip(masks, stacks, strict=True)
        )
    return stacks


@jax.jit
def _spliced(
    before: Schedule, after: Schedule, start: Array | None, end: Array | None, held: _Held
) -> Schedule:
    """`after` from `start` to `end`, and `before` at other times. Any time may come first."""
    cuts = [time for time in (start, end) if time is not None]
    times = jnp.append(jnp.stack(cuts), before.changes)
    order = jnp.argsort(times, stable=True)
    if start is not None and end is not None:
        times = times * jnp.where(start <= end, 1, jnp.nan)
    is_new = order < len(cuts)
    active = jnp.cumsum(is_new) + (start is None) == 1
    networks = [(after if start is None else before).networks[0]]
    for is_active, phase in zip(active, jnp.cumsum(~is_new), strict=True):
        old, new = (network_in_phase(side, phase) for side in (before, after))
        pairs = zip(old.rate_stacks, new.rate_stacks, strict=True)
        stacks = tuple(jnp.where(is_active, changed, plain) for plain, changed in pairs)
        networks.append(with_fields(old, rate_stacks=stacks))
    targets = {
        variable: jnp.pad(rows, ((len(cuts), 0), (0, 0)))[order]
        for variable, rows in zip(before.forced, before.targets, strict=True)
    }
    for variable, state in held.items():
        if start is not None or variable in targets:
            own = (is_new[:, None] & state).astype(times.dtype)
            targets[variable] = jnp.where(active[:, None], own, targets.get(variable, 0))
    return _schedule(networks, times[order], targets)


def _schedule(networks: Sequence[Network], changes: Array, targets: dict[int, Array]) -> Schedule:
    forced = tuple(sorted(targets))
    rows = tuple(targets[variable] for variable in forced)
    return unchecked(
        Schedule, networks=tuple(networks), changes=changes, forced=forced, targets=rows
    )
