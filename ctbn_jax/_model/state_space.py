"""The joint states of some variables, which include all their parents, and the rates among them.

Exact inference meets a network's numbers only here. Large problems take the full product, whose
graph is compiled into the kernel. Small or sparsely reachable ones take a list of states.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._ctmc.elimination import BLOCK
from .._ctmc.engine import solve_bytes
from .._ctmc.generator import AbstractJumps, Jumps, Vector
from .._ctmc.listed import ListedJumps
from .._jax.arrays import (
    all_concrete,
    concrete,
    float_type,
    is_staged,
    is_traced,
    namespace,
    sum_by,
    to_host,
)
from .._jax.backend import placed_like
from .._jax.factors import marginals
from .._jax.kernels import kernel, quickly
from .._jax.loops import padded_length
from .._jax.memory import format_count, memory_limit, require_memory
from .._jax.tables import joint_index, joint_strides, sum_to
from .._jax.undefined import unknown_derivatives
from .cim import off_diagonal
from .condition import Condition, Evaluator
from .flat import Cells, rate_ceilings, rate_cells
from .initial import normalised
from .initial_joint import initial_joint, initial_residual
from .network import Network, on_host, rate_numbers
from .schedule import Schedule, is_valid_schedule
from .solving import rates_of
from .stacked import flatten
from .state_list import (
    StateList,
    Support,
    cells_in,
    evaluator_at,
    list_states,
    support_of,
    terms_in,
)
from .structure import Structure
from .terms import Terms, is_stopped, table_size
from .variable import Variable

MOST_SMALL = 4096
"""The most joint states that are listed whether or not they can be reached."""
FEWEST_TO_PRUNE = 1024
_PRUNING_GAIN = 16  # a listed state costs as much as this many others
_MOST_LISTED, _MOST_LISTED_CELLS = 2**20, 2**25
_TABLE_COPIES = 6
_FEWEST_MOVES, _STATE_UNIT, _MOST_SHARED = 8, 128, 1024


@dataclasses.dataclass(frozen=True)
class AbstractSpace(abc.ABC):
    structure: Structure
    kept: tuple[int, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.structure.select(self.kept)

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(self.structure.sizes[variable] for variable in self.kept)

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @abc.abstractmethod
    def jumps(self, net: Network) -> AbstractJumps: ...

    @abc.abstractmethod
    def initial(self, net: Network, *, support: bool = False) -> Vector:
        """With `support`, 1 where the probability is positive, however small, and 0 elsewhere."""

    @abc.abstractmethod
    def fastest(self, net: Network) -> tuple[float, float]:
        """Bounds on the largest exit rate, for a network that is on the host."""

    @abc.abstractmethod
    def rate_numbers(self) -> Int[np.ndarray, " entry"]:
        """Which of the network's rates each entry of the jumps is, or -1."""

    @abc.abstractmethod
    def forcing(self, forced: Sequence[int], states_put: Any) -> Int[np.ndarray, "change joint"]:
        """The state that each change of a schedule puts each state in, from its `targets`."""

    @abc.abstractmethod
    def where(self, condition: Condition, *, flat: bool = True) -> Bool[np.ndarray, "..."]:
        """The states in which it holds; unless `flat`, in the form that `stopped` takes."""

    @abc.abstractmethod
    def _cell_totals(self, vector: Vector) -> Float[Array, " cell"]: ...

    @abc.abstractmethod
    def _by_variable(self, times: Vector, counts: Array) -> Iterator[tuple[Evaluator, Any, Any]]:
        """For each variable: some states, the time in each, and its jumps from there to each."""

    def at_time_zero(self, schedule: Schedule) -> tuple[AbstractJumps, Vector, Bool[Array, ""]]:
        """The last network's jumps, the initial distribution, and whether the numbers are valid."""
        first, last = schedule.networks[0], schedule.networks[-1]
        return self.jumps(last), self.initial(first), is_valid_schedule(schedule)

    def entries_of(self, name: str, chosen: Bool[np.ndarray, "..."]) -> Bool[np.ndarray, " entry"]:
        """Some of one variable's rates, as a set of entries of the jumps."""
        numbers = self.structure.rate_layout.numbers(self.structure.positions[name])
        return np.isin(self.rate_numbers(), numbers[chosen])

    def own_rates(self) -> Bool[np.ndarray, " rate"]:
        """Which of the network's entries are rates of these variables."""
        cells = rate_cells(self.structure)
        own = np.repeat(np.isin(cells.owners, self.kept), cells.sizes[cells.owners])
        own[cells.first_entries + cells.own_states] = False
        return own

    def totals(
        self, times: Vector, counts: Float[Array, " entry"]
    ) -> tuple[Float[Array, " cell"], Float[Array, " rate"]]:
        """Summed for each cell and rate, and then each rule; NaN for a variable not kept."""
        found = self._table_totals(times, counts)
        if not (book := self.structure.rules):
            return found
        xp = namespace(times, counts)
        totals = [np.full(2, np.nan)] * len(book.rules)
        for variable, (at, spent, made) in zip(
            self.kept, self._by_variable(times, counts), strict=True
        ):
            stopped = is_stopped(self.structure, at)
            for number in book.by_variable.get(variable, ()):
                rule = book.rules[number]
                multiples = rule.multiple(at, self.structure.variables[variable]) * ~stopped
                parts = spent * multiples, made[:, rule.target] * (multiples > 0)
                totals[number] = xp.stack([part.sum() for part in parts])
        columns = xp.reshape(xp.asarray(totals, float_type()), (-1, 2)).T
        return xp.append(found[0], columns[0]), xp.append(found[1], columns[1])

    def _table_totals(self, times: Vector, counts: Array) -> tuple[Array, Array]:
        cells, numbers = rate_cells(self.structure), self.rate_numbers()
        counts = sum_by(counts, numbers + 1, cells.entries + 1)[1:]
        missing = np.where(np.isin(cells.owners, self.kept), 0, np.nan).astype(float_type())
        if is_traced(times):  # a zero for states that are not listed is no better known than these
            missing = missing + 0 * times.sum()
        widths = cells.sizes[cells.owners]
        return self._cell_totals(times) + missing, counts + missing[
            np.repeat(np.arange(cells.count), widths)
        ]


@final
class Product(AbstractSpace):
    """All the joint states, in row-major order. Its methods are for use inside kernels."""

    @property
    def size(self) -> int:
        return math.prod(self.sizes)

    @property
    def families(self) -> tuple[tuple[int, ...], ...]:
        return self._axes(self.structure.all_parents)

    @property
    def rule_entries(self) -> int:
        """The numbers held, with copies, for the tables that wide rules are written out as."""
        parents = self.structure.all_parents
        kept = self.kept if self.structure.rules else ()
        return _TABLE_COPIES * sum(table_size(self.structure, v, parents(v)) for v in kept)

    def fits(self) -> bool:
        if (needed := solve_bytes(self.size, False)) > memory_limit():
            return False
        return needed + self.rule_entries * float_type().itemsize <= memory_limit()

    def require_tables(self) -> None:
        what = f"writing the rules out over {format_count(self.size)} joint states"
        require_memory(self.rule_entries * float_type().itemsize, what, "use a sampling method")

    def _axes(self, parents: Callable[[int], Sequence[int]]) -> tuple[tuple[int, ...], ...]:
        axis = {variable: place for place, variable in enumerate(self.kept)}
        return tuple(tuple(axis[v] for v in (*parents(own), own)) for own in self.kept)

    def jumps(self, net: Network) -> Jumps:
        if self.structure.rules:
            return Jumps(self.sizes, self.families, tuple(rates_of(net, v) for v in self.kept))
        layout, stacks = net.structure.rate_layout, [*map(off_diagonal, net.rate_stacks)]
        return Jumps(self.sizes, self.families, tuple(layout.take(stacks, v) for v in self.kept))

    def where(self, condition: Condition, *, flat: bool = True) -> Bool[np.ndarray, "..."]:
        return (condition.mask if flat else condition.table)(self.variables)

    def initial(self, net: Network, *, support: bool = False) -> Vector:
        return initial_joint(net, self.kept, support=support)

    def fastest(self, net: Network) -> tuple[float, float]:
        cells, ceilings = rate_cells(self.structure), rate_ceilings(net)
        each = [float(cells.table(ceilings, variable).sum(-1).max()) for variable in self.kept]
        return 0 if self.structure.rules else max(each), sum(each)

    def rate_numbers(self) -> Int[np.ndarray, " entry"]:
        structure, found = self.structure, []
        for variable in self.kept:
            numbers = structure.rate_layout.numbers(variable)
            extra = structure.all_parents(variable)[numbers.ndim - 2 :]
            copies = math.prod(structure.sizes[parent] for parent in extra)
            found.append(np.repeat(numbers.reshape(-1, 1, *numbers.shape[-2:]), copies, 1).ravel())
        return np.concatenate(found)

    def forcing(self, forced: Sequence[int], states_put: Any) -> Int[np.ndarray, "change joint"]:
        ends = np.tile(np.arange(self.size, dtype=np.int32), (len(states_put[0]), 1))
        for variable, targets in zip(forced, states_put, strict=True):
            if variable in self.kept:
                axis = self.kept.index(variable)
                shift = targets.argmax(1)[:, None] - joint_index(self.sizes, [axis])
                ends = (
                    ends + (targets.max(1)[:, None] > 0) * shift * joint_strides(self.sizes)[axis]
                )
        return ends

    @functools.partial(jax.jit, static_argnums=0)
    def at_time_zero(self, schedule: Schedule) -> tuple[AbstractJumps, Vector, Bool[Array, ""]]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().at_time_zero(schedule)

    @functools.partial(jax.jit, static_argnums=0)
    def totals(self, times: Vector, counts: Array) -> tuple[Array, Array]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().totals(times, counts)

    def _cell_totals(self, vector: Vector) -> Float[Array, " cell"]:
        cells = rate_cells(self.structure)
        families = self._axes(self.structure.table_parents.__getitem__)
        tables = dict(zip(self.kept, marginals(vector, families, self.sizes), strict=True))
        pairs = zip(cells.order, cells.lengths, strict=True)
        return jnp.concatenate([tables.get(v, jnp.zeros(length)).ravel() for v, length in pairs])

    def _by_variable(self, times: Vector, counts: Array) -> Iterator[tuple[Evaluator, Any, Any]]:
        tables = Jumps(self.sizes, self.families, counts).rates
        for family, made in zip(self.families, tables, strict=True):
            at = Evaluator.over([self.kept[axis] for axis in family], made.shape[:-1], jnp)
            yield at, sum_to(times, family, self.sizes).ravel(), made.reshape(-1, made.shape[-1])


@final
@dataclasses.dataclass(frozen=True)
class Listed(AbstractSpace):
    """A list of states, padded with others that nothing enters or leaves.

    Its methods run on the host, and compile nothing, unless a number is traced.
    """

    listing: StateList
    pruned: bool
    """Whether it leaves out what a zero rate or probability would open."""
    shape: tuple[int, int]
    """The padded numbers of moves and of states."""

    @property
    def size(self) -> int:
        return self.shape[1]

    @property
    def count(self) -> int:
        return len(self.listing.states)

    def padded(self, *, shared: bool) -> "Listed":
        """To one of a few shapes. A `shared` one serves every question on a small network."""
        moves, size = self.listing.neighbours.shape
        whole = math.prod(self.structure.sizes)
        if shared and not self.pruned and whole <= _MOST_SHARED:
            moves, size = sum(self.structure.sizes) - len(self.structure.sizes), whole
        if size <= 2 * _STATE_UNIT:
            size = padded_length(size, *((64, 4) if shared else (16, 2)))
        else:
            size += -size % (_STATE_UNIT if shared else BLOCK)
        return dataclasses.replace(self, shape=(max(moves + -moves % 4, _FEWEST_MOVES), size))

    def states_of(self, variable: Variable) -> Int[np.ndarray, " joint"]:
        """It may be derived."""
        if derived := self.structure.derived_by_name.get(variable.name):
            return self.where(derived.definition).astype(np.int32)
        axis = self.kept.index(self.structure.positions[variable.name])
        return np.pad(self.listing.states[:, axis].astype(np.int32), (0, self.size - self.count))

    def where(self, condition: Condition, *, flat: bool = True) -> Bool[np.ndarray, "..."]:
        states = np.pad(self.listing.states, ((0, self.size - self.count), (0, 0)))
        return evaluator_at(self.kept, states).holds(condition)

    def movers(self) -> Int[np.ndarray, " entry"]:
        """The position in the network of the variable that each entry moves, or -1."""
        return np.append(self.kept, [-1])[self._padded(self.listing.movers, -1)]

    def forcing(self, forced: Sequence[int], states_put: Any) -> Int[np.ndarray, "change joint"]:
        ends = np.tile(np.arange(self.size, dtype=np.int32), (len(states_put[0]), 1))
        for change, row in enumerate(ends):
            states = self.listing.states.copy()
            for variable, targets in zip(forced, states_put, strict=True):
                if variable in self.kept and targets[change].any():
                    states[:, self.kept.index(variable)] = targets[change].argmax()
            row[: self.count] = self.listing.find(states)
        return ends

    def fastest(self, net: Network) -> tuple[float, float]:
        if self.structure.rules:
            rate = self.jumps(net).fastest()
        else:
            rate = float(np.append(flatten(net.rate_stacks), [0])[self.listing.rates].sum(0).max())
        return rate, rate

    def rate_numbers(self) -> Int[np.ndarray, " entry"]:
        return self._padded(self.listing.rates, -1)

    def jumps(self, net: Network) -> ListedJumps:
        if self.structure.rules:
            return self._with_entries(placed_like(self._from_rules(net), net))
        stacks, numbers, unknown = on_host(net).rate_stacks, self.rate_numbers(), None
        if self.pruned and is_traced(stacks):
            unknown = self.own_rates() & (flatten(all_concrete(stacks) or ()) == 0)
        with quickly(self.size <= MOST_SMALL):
            entries = (_traced_entries if is_traced(stacks) else _entries)(stacks, numbers, unknown)
        return self._with_entries(placed_like(entries, net))

    def _from_rules(self, net: Network) -> Float[Array, " entry"]:
        numbers, signs = rate_numbers(net), to_host(net.rule_signs)
        if self.pruned and is_traced(numbers):
            own = np.append(self.own_rates(), np.ones(len(self.structure.parameters), bool))
            numbers = unknown_derivatives(numbers, own & (concrete(numbers) == 0))
        with quickly(self.size <= MOST_SMALL):
            return _listed_terms(self).added_up(numbers, signs, math.prod(self.shape))

    def _entries_by_variable(self) -> Iterator[Int[np.ndarray, "joint state"]]:
        """For each variable, the entry of its jump from each state to each of its own, or -1."""
        listing = self.listing
        order = np.argsort(listing.movers, axis=None)
        ends = np.searchsorted(listing.movers.ravel()[order], np.arange(len(self.kept) + 1))
        for axis, size in enumerate(self.sizes):
            move, state = np.divmod(order[ends[axis] : ends[axis + 1]], self.count)
            entries = np.full((self.count, size), -1, np.int32)
            targets = listing.states[listing.neighbours[move, state], axis]
            entries[state, targets] = move * self.size + state
            yield entries

    def _by_variable(self, times: Vector, counts: Array) -> Iterator[tuple[Evaluator, Any, Any]]:
        at, counts = (
            evaluator_at(self.kept, self.listing.states),
            namespace(counts).append(counts, 0),
        )
        return ((at, times[: self.count], counts[own]) for own in self._entries_by_variable())

    def at_rates(self, rates: Float[Array, " rate"]) -> ListedJumps:
        """The jumps, from all of a network's rates."""
        return self._with_entries(_entries([rates], self.rate_numbers(), None))

    def row_totals(self, values: Float[Array, " rate"]) -> Vector:
        """In each state, the sum of a number for each rate that would hold there, even if zero."""
        cells = rate_cells(self.structure)
        owners = np.repeat(np.arange(cells.count), cells.sizes[cells.owners])
        return sum_by(values * self.own_rates(), owners, cells.count)[self.cells(cells)].sum(1)

    def _with_entries(self, entries: Float[Array, " entry"]) -> ListedJumps:
        move, state = np.divmod(self.listing.reverse, self.count)
        own = np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)
        neighbours = self._padded(self.listing.neighbours, own % self.size).reshape(self.shape)
        reverse = self._padded(move * self.size + state, own)
        return ListedJumps(entries, neighbours, reverse, self.rate_numbers() + 1)  # pyright: ignore[reportArgumentType]

    def initial(self, net: Network, *, support: bool = False) -> Vector:
        stacks, unknown = on_host(net).initial_stacks, None
        if support:
            stacks = [np.sign(stack) for stack in all_concrete(stacks) or ()]
            chances = flatten(stacks)[self.listing.start_cells].all(0).astype(float_type())
            return np.sign(sum_by(chances, self.listing.starts, self.size))  # pyright: ignore[reportReturnType]
        if self.pruned and is_traced(stacks):
            unknown = flatten(all_concrete(stacks) or ()) == 0
        find = _traced_initial if is_traced(stacks) else _initial
        with quickly(self.size <= MOST_SMALL):
            start = find(stacks, self.listing.start_cells, self.listing.starts, unknown, self.size)
        if (residual := initial_residual(net, self.kept)) is None:
            return start
        return start + jnp.pad(residual[self.listing.codes], (0, self.size - self.count))

    def _cell_totals(self, vector: Vector) -> Float[Array, " cell"]:
        cells = rate_cells(self.structure)
        copies = namespace(vector).repeat(vector[: self.count], len(self.kept))
        return sum_by(copies, self.cells(cells).ravel(), cells.count)

    def cells(self, cells: Cells) -> Int[np.ndarray, "joint variable"]:
        """The cell of each variable in each state that is not padding."""
        return cells_in(cells, self.kept, self.kept, self.listing.states)

    def _padded(self, table: np.ndarray, fill: Any) -> Int[np.ndarray, " entry"]:
        whole = np.array(np.broadcast_to(fill, self.shape), np.int32)
        whole[: len(table), : self.count] = table
        return whole.reshape(-1)


@functools.lru_cache(maxsize=4)
def _listed_terms(space: Listed) -> Terms:
    entries = space._entries_by_variable()
    return terms_in(space.structure, space.kept, space.listing.states, entries)


def _entries(stacks: Sequence[Any], numbers: Any, unknown: Any) -> Float[Array, " entry"]:
    rates, xp = flatten(stacks).astype(float_type()), namespace(stacks)
    rates = rates if unknown is None else unknown_derivatives(rates, unknown)
    return xp.where(numbers < 0, 0, rates[numbers])


def _initial(stacks: Sequence[Any], cells: Any, starts: Any, unknown: Any, size: int) -> Vector:
    if unknown is not None:
        flat, ends = (
            unknown_derivatives(flatten(stacks), unknown),
            np.cumsum([x.size for x in stacks]),
        )
        stacks = [
            flat[end - x.size : end].reshape(x.shape) for end, x in zip(ends, stacks, strict=True)
        ]
    with np.errstate(all="ignore"):  # numbers that are not valid get a status
        factors = flatten([*map(normalised, stacks)]).astype(float_type())[cells]
        return sum_by(factors.prod(0), starts, size)


_traced_entries = kernel()(_entries)
_traced_initial = kernel(static_argnums=4)(_initial)


def most_listed(kept: Sequence[int]) -> int:
    return min(_MOST_LISTED, _MOST_LISTED_CELLS // len(kept))


def reachable_states(
    structure: Structure, kept: tuple[int, ...], support: Support
) -> Listed | None:
    """None unless they are few beside the product."""
    most = min(Product(structure, kept).size // _PRUNING_GAIN, most_listed(kept))
    found = list_states(structure, kept, support, most)
    return found and Listed(structure, kept, found, True, found.neighbours.shape)  # pyright: ignore[reportArgumentType]


def space_for(schedule: Schedule, kept: tuple[int, ...], *, zeros: bool = False) -> AbstractSpace:
    """The states that can be reached, if they are few; else a list of all, if that is small.

    A derivative in a zero rate needs the states that the rate opens. So under `grad`, or with
    `zeros`, nothing is left out unless the product would not fit; that derivative is then NaN.
    """
    structure = schedule.networks[0].structure
    product = Product(structure, kept)
    numbers = all_concrete(
        eqx.tree_at(lambda s: s.changes, schedule, np.zeros(len(schedule.changes)))
    )
    if numbers is None or not is_valid_schedule(numbers):
        return product
    zeros = zeros or is_traced(schedule.networks)
    fits = product.fits()
    is_worth_trying = product.size > FEWEST_TO_PRUNE and not (zeros and fits)
    if is_worth_trying and (space := reachable_states(structure, kept, support_of(numbers))):
        return space
    is_small = product.size <= MOST_SMALL and not is_staged()
    if is_small and (found := list_states(structure, kept, None, 4 * MOST_SMALL)):
        return Listed(structure, kept, found, False, found.neighbours.shape)  # pyright: ignore[reportArgumentType]
    return product


def too_many_reached(schedule: Schedule, kept: Sequence[int]) -> str:
    """For a refusal: why the states were not listed."""
    if all_concrete(schedule.networks) is None:
        return "under jit or vmap the rates are unknown, so no state can be left out"
    return f"more than {most_listed(kept):,} of them can be reached"
