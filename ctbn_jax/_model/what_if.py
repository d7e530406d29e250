"""A network with some rates changed, or a variable held in a state, for all time or for a while."""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_times, concrete, from_host, namespace, to_host
from .._jax.strictness import lenient
from .._jax.undefined import scaled
from .cim import check_shape, off_diagonal, unchecked
from .network import Network, rate_leaves, with_fields, with_rate_leaves
from .rate_sets import Rates, cells_of, find_parameter, overlap, parse_all
from .restart import restarted_in
from .rule_edits import Edit, with_slots
from .schedule import Schedule, as_schedule, network_in_phase, with_networks
from .structure import RateSet, Structure
from .variable import as_mapping

Named = Rates | Iterable[Rates]
"""Some rates: one name, or several, as a tuple or with ` & ` between them."""

Value = TypeVar("Value")
"""What is given for each name of rates."""

# A mapping's type of key is invariant, so each kind is listed.
ByRate = (
    Mapping[str, Value]
    | Mapping[tuple[str, ...], Value]
    | Mapping[str | tuple[str, ...], Value]
    | Iterable[tuple[Named, Value]]
)
"""A value for each of some names of rates, as a mapping or as pairs."""

_Held = dict[int, Bool[np.ndarray, " state"]]


@overload
def what_if(
    model: Network,
    *,
    parameters: Mapping[str, Float[ArrayLike, ""]] | None = None,
    rates: ByRate[Float[ArrayLike, ""]] = (),
    scale: ByRate[Float[ArrayLike, ""]] = (),
    hold: Mapping[str, str] | None = None,
    at: None = None,
    until: None = None,
) -> Network: ...


@overload
def what_if(
    model: Network | Schedule,
    *,
    parameters: Mapping[str, Float[ArrayLike, ""]] | None = None,
    rates: ByRate[Float[ArrayLike, ""]] = (),
    scale: ByRate[Float[ArrayLike, ""]] = (),
    hold: Mapping[str, str] | None = None,
    at: Float[ArrayLike, ""] | None = None,
    until: Float[ArrayLike, ""] | None = None,
) -> Network | Schedule: ...


def what_if(
    model: Network | Schedule,
    *,
    parameters: Mapping[str, Float[ArrayLike, ""]] | None = None,
    rates: ByRate[Float[ArrayLike, ""]] = (),
    scale: ByRate[Float[ArrayLike, ""]] = (),
    hold: Mapping[str, str] | None = None,
    at: Float[ArrayLike, ""] | None = None,
    until: Float[ArrayLike, ""] | None = None,
) -> Network | Schedule:
    """A changed model: with parameters or rates set, rates scaled, or variables held in a state.

    The changes apply in that order. Rates are named as in `"Pain=no->yes|Barometer=falling"`.
    `"Pain"` is all of its rates, a tuple of names is all of theirs, and a parameter goes by its
    name. Values and times may be traced.

    Args:
        model: The network, or a schedule of networks.
        parameters: A new value for each of some of the rules' parameters.
        rates: A new value for each of some names of rates, as a mapping or as pairs.
        scale: A factor for each of some names of rates, likewise.
        hold: For each of some variables, a state that it is put in and keeps. That is an
            intervention: unlike an observation, it says nothing about the variable's parents.
        at: The time at which the changes begin. By default they hold from the start.
        until: The time at which they end. By default they never do. If it equals `at`, a held
            variable is put in its state and let go at once.

    Returns:
        A `Schedule` if `model` is one, or if `at` or `until` is given. Otherwise a `Network`.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> slower = what_if(ctbn.load("drug"), scale={"Uptake=yes->no": 0.5})
        >>> slower.cims["Uptake"].rates.tolist()
        [[0.0, 0.0], [0.25, 0.0]]
    """
    before = as_schedule(model)
    structure = before.networks[0].structure
    edits = [
        (_parameter(structure, name), _number(value, f"the parameter {quoted(name)}"), False)
        for name, value in as_mapping(parameters, "`parameters`", "names to numbers").items()
    ]
    edits += [
        (named(structure, name), _number(value, f"the {kind} for {quoted(name)}"), scales)
        for kind, scales, changes in (("rate", False, rates), ("factor", True, scale))
        for name, value in pairs_of(changes)
    ]
    held = _read_held(structure, hold)
    unchanged, networks = zip(*(_changed(net, edits, held) for net in before.networks), strict=True)
    before = with_networks(before, unchanged)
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


def pairs_of(values: ByRate[Any]) -> list[tuple[Named, Any]]:
    pairs: Any = list(values.items()) if isinstance(values, Mapping) else values
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise CTBNError(f"expected a mapping from names of rates to values, not {quoted(values)}")
    return list(pairs)


class Selection(NamedTuple):
    """What a name stands for."""

    rates: tuple[RateSet, ...] = ()
    parameters: tuple[int, ...] = ()

    def overlaps(self, other: "Selection") -> bool:
        pairs = itertools.product(self.rates, other.rates)
        return any(itertools.starmap(overlap, pairs)) or bool(
            {*self.parameters} & {*other.parameters}
        )


def named(structure: Structure, name: Named) -> Selection:
    parts: Any = [name] if isinstance(name, str | Mapping) else list(name)
    if isinstance(name, str) and name not in structure.parameters:
        # A state's name may hold the sign too, so each part must start with a known name.
        known = structure.positions | structure.parameters
        if all(p in known or p.partition("=")[0].strip() in known for p in name.split(" & ")):
            parts = name.split(" & ")
    found = [find_parameter(structure, part) for part in parts]
    rest = [part for part, place in zip(parts, found, strict=True) if place is None]
    return Selection(
        parse_all(structure, rest), tuple(place for place in found if place is not None)
    )


def named_cells(structure: Structure, rates: Iterable[RateSet]) -> Bool[np.ndarray, " cell"]:
    """True at these rates, among all the entries of the rate stacks laid end to end."""
    cells = np.zeros(structure.rate_layout.size, bool)
    cells[cells_of(structure, rates)] = True
    for stack in structure.rate_layout.unflatten(cells):
        stack[...] = off_diagonal(stack)
    return cells


def _parameter(structure: Structure, name: str) -> Selection:
    name = name if name in structure.parameters else str(name).removeprefix("$")
    return Selection((), (index_of(name, list(structure.parameters), "a parameter of the model"),))


def _changed(net: Network, edits: list[Any], held: _Held) -> tuple[Network, Network]:
    """The network before and after. Rules gain parameters for the edits, idle in the first."""
    structure, book = net.structure, net.structure.rules
    stacks, values, signs = rate_leaves(net)
    of_rules = [Edit(chosen.rates, value, scales) for chosen, value, scales in edits]
    stopped = [RateSet(v, (None,) * len(structure.parents[v]), None, None) for v in held]
    masked = []
    for chosen, value, scales in [*edits, (Selection(tuple(stopped)), 0.0, False)]:
        cells = named_cells(structure, [r for r in chosen.rates if structure.has_table(r.variable)])
        parameters = book and np.isin(np.arange(len(values)), chosen.parameters)
        if cells.any() or chosen.parameters:
            masked.append(((structure.rate_layout.unflatten(cells), parameters), value, scales))
    stacks, edited = _edited((stacks, values), masked) if masked else (stacks, values)
    before = with_fields(net, **with_slots(structure, values, signs, of_rules)[0])
    after = with_fields(
        net, rate_stacks=stacks, **with_slots(structure, edited, signs, of_rules)[1]
    )
    if (book := after.structure.rules) and held:
        off, signs = np.array([r.variable in held for r in book.rules]), to_host(after.rule_signs)
        after = with_fields(after, rule_signs=from_host(namespace(signs).where(off, -1, signs)))
    return before, _started_in(after, held)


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
    if net._initial_residual is not None:
        return restarted_in(net, held) if held else net
    stacks = net.initial_stacks
    for variable, state in held.items():
        stacks = net.structure.initial_layout.put(stacks, variable, state)
    return with_fields(net, initial_stacks=stacks)


@lenient
@jax.jit
def _edited(numbers: Any, edits: list[Any]) -> Any:
    def edit(value: Array, scales: Array, mask: Array, old: Array) -> Array:
        return jnp.where(mask, scaled(jnp.where(scales, old, 1), value), old)

    for masks, value, scales in edits:
        numbers = jax.tree.map(functools.partial(edit, value, scales), masks, numbers)
    return numbers


@lenient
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
        choose = functools.partial(jnp.where, is_active)
        networks.append(with_rate_leaves(old, jax.tree.map(choose, *map(rate_leaves, (new, old)))))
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
