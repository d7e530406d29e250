"""All that is static in a network: names, graphs and cases. Variables go by their positions."""

import dataclasses
import graphlib
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from .._errors import CTBNError, find, index_of
from .cases import Case, Cases
from .condition import Condition, Derived
from .outcomes import Outcome
from .rule_book import RuleBook
from .stacked import StackLayout
from .variable import Variable, as_list, names_of, sizes_of

Graph = tuple[tuple[int, ...], ...]
"""The parents of each variable."""


class RateSet(NamedTuple):
    """Some of one variable's rates. None stands for any state."""

    variable: int
    case: Case
    source: int | None
    target: int | None


class Covariate(NamedTuple):
    name: str
    levels: tuple[str, ...]
    """Empty for a number. The first level is the reference, and has no effects."""
    reference: float = 0.0
    """The value of a number that the rates refer to."""
    grows: bool = False
    """Whether a number rises by 1 in each unit of time."""
    step: float | None = None
    """The longest time for which one that grows is held still, if that has been chosen."""
    changes: tuple[float, ...] = ()
    """For the period: the times at which its levels, after the first, begin."""


class Effect(NamedTuple):
    """One log hazard ratio: of a numeric covariate, or of one level, on these rates."""

    covariate: str
    level: str | None
    rates: tuple[RateSet, ...]
    shared: bool = False
    """Whether a fit reports it once, and not for each of its rates."""


@dataclasses.dataclass(frozen=True)
class Structure:
    variables: tuple[Variable, ...]
    parents: Graph
    """As written. A terminal condition adds to them: see `all_parents`."""
    cases: tuple[Cases, ...]
    initial_parents: Graph
    initial_cases: tuple[Cases, ...]
    misclassified: tuple[int, ...]
    name: str | None
    time_unit: str | None
    fixed: tuple[RateSet, ...] = ()
    tied: tuple[tuple[RateSet, ...], ...] = ()
    covariates: tuple[Covariate, ...] = ()
    effects: tuple[Effect, ...] = ()
    rules: RuleBook | None = None
    derived: tuple[Derived, ...] = ()
    unstated: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    """The variables that were given no initial distribution. It decides only a warning."""
    outcomes: tuple[Outcome, ...] = ()
    horizon: float | None = None
    """In a schedule that follows a growing covariate: the time past which it no longer does."""

    def __post_init__(self) -> None:
        self.initial_order  # noqa: B018 - refuses a cycle now, not on first use

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Structure({self.name or 'unnamed'}: {len(self.variables)} variables)"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The cached hash holds in this process only.
        return Structure, self._fields()

    def _fields(self, compared: bool = False) -> tuple[object, ...]:
        fields = (field for field in dataclasses.fields(self) if field.compare or not compared)
        return tuple(getattr(self, field.name) for field in fields)

    @cached_property
    def _hash(self) -> int:
        return hash(self._fields(compared=True))  # `jit` asks on every call

    @cached_property
    def names(self) -> tuple[str, ...]:
        return names_of(self.variables)

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        return sizes_of(self.variables)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def terms(self) -> tuple[tuple[str, str | None], ...]:
        """The columns of a design matrix: each numeric covariate, and each level but the first."""
        return tuple(
            (own.name, level) for own in self.covariates for level in own.levels[1:] or [None]
        )

    @cached_property
    def changes(self) -> tuple[float, ...]:
        """The times at which one period gives way to the next."""
        return next((own.changes for own in self.covariates if own.changes), ())

    @cached_property
    def growing(self) -> tuple[str, ...]:
        return tuple(own.name for own in self.covariates if own.grows)

    @cached_property
    def children(self) -> Graph:
        children: list[list[int]] = [[] for _ in self.variables]
        for child, parents in enumerate(self.parents):
            for parent in parents:
                children[parent].append(child)
        return tuple(map(tuple, children))

    @property
    def terminal(self) -> Condition | None:
        return self.rules.terminal if self.rules else None

    def all_parents(self, variable: int) -> tuple[int, ...]:
        """All that its rates depend on: its parents, and then the terminal condition's."""
        stoppers = self.terminal.members if self.terminal else ()
        return tuple(
            v for v in dict.fromkeys((*self.parents[variable], *stoppers)) if v != variable
        )

    def ancestors(self, variables: Iterable[int], *, initial: bool = False) -> tuple[int, ...]:
        """These and all that bear on their jumps; with `initial`, on their start too."""
        graph: Sequence[Sequence[int]] = self.parents
        if initial:
            graph = [a + b for a, b in zip(graph, self.initial_parents, strict=True)]
        return reachable(graph, (*variables, *(self.terminal.members if self.terminal else ())))

    def has_table(self, variable: int) -> bool:
        return not self.rules or self.rules.beside_tables or variable not in self.rules.by_variable

    @cached_property
    def table_parents(self) -> Graph:
        """Those of the stored tables. A variable with rules has a blank one, with none."""
        return tuple(own if self.has_table(v) else () for v, own in enumerate(self.parents))

    @cached_property
    def parameters(self) -> dict[str, int]:
        names = self.rules.names(self.variables) if self.rules else ()
        return {name: number for number, name in enumerate(names)}

    @cached_property
    def derived_by_name(self) -> dict[str, Derived]:
        return {own.variable.name: own for own in self.derived}

    def named(self, name: str) -> Variable:
        """A variable, which may be derived."""
        if name in self.positions:
            return self.variables[self.positions[name]]
        known = (*self.variables, *(own.variable for own in self.derived))
        return known[index_of(name, names_of(known), "a variable of the model")]

    def members(self, names: str | Iterable[str] | None) -> tuple[int, ...]:
        """As `indices`, but a derived variable stands for those that decide it."""
        if names is None or not self.derived:
            return self.indices(names)
        found: list[int] = []
        for name in (self.named(name).name for name in as_list(names)):
            own = self.derived_by_name.get(name)
            found += own.definition.members if own else [self.positions[name]]
        return tuple(dict.fromkeys(found))

    def derived_among(self, names: str | Iterable[str] | None) -> tuple[Derived, ...]:
        if names is None or not self.derived:
            return self.derived
        wanted = {self.named(name).name for name in as_list(names)}
        return tuple(own for own in self.derived if own.variable.name in wanted)

    @cached_property
    def initial_order(self) -> tuple[int, ...]:
        """The variables, each after its parents in the initial network."""
        sorter = graphlib.TopologicalSorter(dict(enumerate(self.initial_parents)))
        try:
            return tuple(sorter.static_order())
        except graphlib.CycleError as error:
            cycle = " -> ".join(self.names[index] for index in error.args[1])
            raise CTBNError(f"the initial distribution has a cycle: {cycle}") from None

    @cached_property
    def rate_layout(self) -> StackLayout:
        return StackLayout({i: self._shape(*p, i, i) for i, p in enumerate(self.table_parents)})

    @cached_property
    def initial_layout(self) -> StackLayout:
        return StackLayout({i: self._shape(*p, i) for i, p in enumerate(self.initial_parents)})

    @cached_property
    def misclassification_layout(self) -> StackLayout:
        return StackLayout({i: self._shape(i, i) for i in self.misclassified})

    def _shape(self, *variables: int) -> tuple[int, ...]:
        return tuple(self.sizes[variable] for variable in variables)

    def index(self, name: str) -> int:
        """The position of a variable, or an error that suggests the nearest name."""
        if name in self.positions:
            return self.positions[name]
        if find(name, list(self.derived_by_name)) is not None:
            raise CTBNError(f"{name} is derived from other variables; here, name one of those")
        return index_of(name, self.names, "a variable of the model")

    def indices(self, names: str | Iterable[str] | None) -> tuple[int, ...]:
        """The positions of one variable, or of several without repeats. None is all of them."""
        return tuple(
            dict.fromkeys(map(self.index, self.names if names is None else as_list(names)))
        )

    def select(self, positions: Iterable[int]) -> tuple[Variable, ...]:
        return tuple(self.variables[index] for index in positions)


def reachable(graph: Sequence[Sequence[int]], start: Iterable[int]) -> tuple[int, ...]:
    """`start` and all that its links lead to, in order. On a graph of parents: the ancestors."""
    found = set(start)
    pending = list(found)
    while pending:
        new = set(graph[pending.pop()]) - found
        found |= new
        pending.extend(new)
    return tuple(sorted(found))
