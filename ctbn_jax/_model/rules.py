"""Rates as rules, as users write them, and their binding to a network's variables."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import ArrayLike, Float

from .._display import MOST_ROWS, Printable, Summary
from .._errors import CTBNError, index_of, quoted
from .._jax.arrays import as_numbers, check_range, concrete
from .._jax.readable import is_readable
from .._text import number as format_number
from .condition import Condition, Derived, derived_variable
from .condition_reader import AnyCondition, ConditionReader, UndefinedError
from .rule_book import BoundRule, RuleBook
from .variable import States, Variable, as_list, as_mapping, require_distinct

_MOST_ITEMS = 4  # that are printed, of a list or a mapping in a rule


@final
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rule:
    """One way for a variable to jump, at a rate that may depend on other variables.

    It adds rate × (1 if `when` holds) × (how many of `per` hold) × (the `ratios` whose conditions
    hold) to the rate of its jump. Rules for the same jump add up.

    Args:
        source: The state that the jump leaves, or several.
        target: The state that it enters.
        rate: A number, which may be traced, or the name of one of the network's `parameters`.
        when: A condition, such as `"Load=high"`, without which the rule adds nothing.
        per: Conditions, such as that each neighbour is infected. The rate is multiplied by how many
            hold.
        ratios: A factor for each of some conditions, which multiplies the rate while that condition
            holds. Each is a number or a name, like `rate`.
    """

    source: States
    """The state or states that the jump leaves."""
    target: str
    """The state that the jump enters."""
    rate: Float[ArrayLike, ""] | str
    """A number, or the name of a parameter."""
    _: dataclasses.KW_ONLY
    when: AnyCondition | None = None
    """The condition under which the rule applies."""
    per: Iterable[AnyCondition] | str | None = None
    """The conditions that are counted."""
    ratios: Mapping[str, Float[ArrayLike, ""] | str] | None = None
    """The factor for each condition."""

    def __repr__(self) -> str:
        keywords = ((key, getattr(self, key)) for key in ("when", "per", "ratios"))
        parts = [_literal(value) for value in (self.source, self.target, self.rate)]
        parts += [f"{key}={_literal(value)}" for key, value in keywords if value is not None]
        return f"Rule({', '.join(parts)})"


@final
@dataclasses.dataclass(frozen=True, eq=False, init=False, repr=False)
class Rules(Printable):
    """A variable's rules, which a `Network` takes in place of its CIM.

    Its parents are the variables that the rules name. A jump with no rule never happens.

    Args:
        variable: The variable that jumps.
        transitions: A `Rule`, or several.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> a, b = Variable("A", ["up", "down"]), Variable("B", ["up", "down"])
        >>> wear = Rule("up", "down", "wear", ratios={"A=down": 3})
        >>> net = ctbn.Network([Rules(a, [Rule("up", "down", "wear")]), Rules(b, [wear])],
        ...                    parameters={"wear": 0.5})
        >>> net.cims["B"].rates[:, 0, 1].tolist()
        [0.5, 1.5]
    """

    variable: Variable
    """The variable that jumps."""
    transitions: tuple[Rule, ...]
    """Its rules, in the order given."""

    def __init__(self, variable: Variable, transitions: Rule | Iterable[Rule]) -> None:
        listed = tuple(as_list(transitions))
        if not isinstance(variable, Variable) or not all(isinstance(r, Rule) for r in listed):
            raise CTBNError("Rules takes a Variable, and a list of Rule")
        object.__setattr__(self, "variable", variable)
        object.__setattr__(self, "transitions", listed)

    def _summary(self) -> Summary:
        header = ("from", "to", "rate", "when", "per", "ratios")
        rows = [
            (rule.source, rule.target, rule.rate, rule.when, rule.per, rule.ratios)
            for rule in self.transitions[:MOST_ROWS]
        ]
        used = [i for i in range(len(header)) if any(row[i] is not None for row in rows)]
        return Summary(
            f"Rules({self.variable.name}: rules={len(self.transitions):,})",
            [header[i] for i in used],
            [[_cell(row[i]) for i in used] for row in rows],
            len(self.transitions),
        )


def _cell(value: object) -> str:
    return value if isinstance(value, str) else "" if value is None else _literal(value)


def _literal(value: Any) -> str:
    """As it would be typed, but short. A rule's parts are unchecked, and may be anything."""
    if isinstance(value, Mapping | list | tuple):
        is_mapping = isinstance(value, Mapping)
        items = [
            f"{_literal(item)}: {_literal(value[item])}" if is_mapping else _literal(item)
            for item in itertools.islice(value, _MOST_ITEMS)
        ]
        if (more := len(value) - len(items)) > 0:
            items.append(f"... and {more:,} more")
        return ("{%s}" if is_mapping else "[%s]") % ", ".join(items)
    if isinstance(value, float) or is_readable(value, ndim=0):
        return format_number(value)
    return repr(str(value) if isinstance(value, str) else value)


class PlacedError(CTBNError):
    """A fault at `keys` of the model, were it laid out as a file. A reader adds the line."""

    keys: tuple[str | int, ...] = ()
    cause = ""


@contextlib.contextmanager
def _at(*keys: str | int) -> Iterator[None]:
    try:
        yield
    except CTBNError as error:
        path = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys)
        placed = PlacedError(f"{path[1:]}: {error}")
        placed.keys, placed.cause = keys, str(error)
        raise placed from None


class Binder:
    """Checks the names in a network's rules, and gathers their numbers."""

    def __init__(self, variables: Sequence[Variable], parameters: Any, derived: Any) -> None:
        self.variables = variables
        parameters = as_mapping(parameters, "`parameters`", "names to numbers")
        self.positions = {str(name): number for number, name in enumerate(parameters)}
        self.values = []
        for name, value in parameters.items():
            with _at("parameters", str(name)):
                if not str(name).strip() or is_number(str(name)):
                    raise CTBNError("a parameter's name must not be blank, or a number")
                self.values.append(as_parameter(value, "the parameter"))
        self._define(as_mapping(derived, "`derived`", "names to conditions"))

    def book(self, rules: Mapping[int, Rules], terminal: Any) -> RuleBook | None:
        bound = [
            self._bind(index, rule, ("variables", own.variable.name, "transitions", number))
            for index, own in rules.items()
            for number, rule in enumerate(own.transitions)
        ]
        with _at("terminal"):
            terminal = None if terminal is None else self.reader.read(terminal)
        if not rules and not self.positions and terminal is None:
            return None
        return RuleBook(tuple(rules), tuple(bound), tuple(self.positions), terminal)

    def _define(self, texts: Mapping[str, Any]) -> None:
        """Each in turn, after those that it turns out to use."""
        names, taken, own = list(texts), {v.name for v in self.variables}, []
        for name in names:
            with _at("derived", str(name)):
                if name in taken:
                    raise CTBNError("a variable has this name already")
                own.append(derived_variable(name))
        self.reader = ConditionReader(self.variables, [Derived(v, None) for v in own])  # pyright: ignore[reportArgumentType]
        definitions, pending = self.reader.definitions, {}
        for first in range(len(names)):
            pending[first] = None
            while pending:
                with _at("derived", names[number := next(reversed(pending))]):
                    try:
                        definitions[number] = self.reader.read(texts[names[number]])
                        del pending[number]
                    except UndefinedError as needed:
                        if (used := needed.args[0]) in pending:
                            cycle = [*pending, used][list(pending).index(used) :]
                            listed = " -> ".join(names[member] for member in cycle)
                            raise CTBNError(f"derived variables make a cycle: {listed}") from None
                        pending[used] = None
        self.derived = tuple(map(Derived, own, definitions))

    def _bind(self, index: int, rule: Rule, keys: tuple[str | int, ...]) -> BoundRule:
        variable = self.variables[index]

        def condition(given: Any, *key: str | int) -> Condition:
            with _at(*keys, *key):
                return self.reader.read(given)

        def parameter(given: Any, *key: str) -> int:
            with _at(*keys, *key):
                return self._parameter(given)

        with _at(*keys, "to"):
            target = variable.index(str(rule.target))
        with _at(*keys, "from"):
            sources = [variable.index(str(state)) for state in as_list(rule.source)]
            require_distinct((variable.states[state] for state in sources), "these states")
            if not sources or target in sources:
                raise CTBNError("a transition must change the state")
        with _at(*keys, "ratios"):
            ratios = as_mapping(rule.ratios, "the ratios", "conditions to numbers")
        per = [rule.per] if isinstance(rule.per, Mapping) else as_list(rule.per)
        return BoundRule(
            index,
            tuple(sources),
            target,
            parameter(rule.rate, "rate"),
            None if rule.when is None else condition(rule.when, "when"),
            None if rule.per is None else tuple(condition(c, "per", n) for n, c in enumerate(per)),
            tuple(
                (condition(text, "ratios", text), parameter(value, "ratios", text))
                for text, value in ratios.items()
            ),
        )

    def _parameter(self, given: Any) -> int:
        if not isinstance(given, str):
            self.values.append(as_parameter(given, "it"))
            return len(self.values) - 1
        if given in self.positions:
            return self.positions[given]
        return index_of(given, list(self.positions), "a number, or a parameter of the model")


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def as_parameter(value: Any, what: str) -> Any:
    number = as_numbers(value, what)
    if number.ndim:
        raise CTBNError(f"{what} must be one number, not {quoted(value)}")
    if (known := concrete(number)) is not None:
        if not 0 <= known < math.inf:
            raise CTBNError(f"{what} is {'negative' if known < 0 else 'not finite'} ({known:g})")
        check_range(np.atleast_1d(known), what)
    return number


def parents_of(book: RuleBook, variable: int) -> tuple[int, ...]:
    """Those that its rules name, in the network's order."""
    rules = book.of(variable)
    named = {member for rule in rules for own in rule.conditions() for member in own.members}
    return tuple(sorted(named - {variable}))


def written(
    book: RuleBook,
    number: int,
    variable: Variable,
    values: Any,
    on: bool,
    write: Callable[[Condition], str],
) -> Rule:
    """The inverse of binding. A rule that a hold has turned off gets a rate of 0."""
    rule, ratios = book.rules[number], {}

    def value(parameter: int) -> Any:
        return book.declared[parameter] if parameter < len(book.declared) else values[parameter]

    for condition, parameter in rule.ratios:
        text = write(condition)
        while text in ratios:
            text = f"({text})"
        ratios[text] = value(parameter)
    sources = [variable.states[state] for state in rule.sources]
    return Rule(
        sources if sources[1:] else sources[0],
        variable.states[rule.target],
        value(rule.rate) if on else 0.0,
        when=rule.when and write(rule.when),
        per=None if rule.per is None else [*map(write, rule.per)],
        ratios=ratios or None,
    )
