"""Reading conditions. Names may hold any sign, so it is they that say where a term ends."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .._errors import CTBNError, error_context, index_of, quoted
from .condition import (
    MAX_CONDITION,
    MAX_NESTING,
    Condition,
    Derived,
    Is,
    Not,
    all_of,
    at_least,
)
from .variable import States, Variable, parse_states, whole_names

if TYPE_CHECKING:
    from .structure import Structure

AnyCondition = str | Mapping[str, States] | Sequence[str | Mapping[str, States]]
"""Text; a mapping, all of which must hold; or a list of those, of which one must."""

_COUNT = re.compile(r"\s*([0-9]{1,9})\s+of(?:\s|(?=\())")
_NOT = re.compile(r"\s*not(?=[\s(])", re.IGNORECASE)
_END = re.compile(r"[&|)]|\Z")
_SIGN = re.compile(r"[!=,&|()]")
_SPACE = re.compile(r"\s*")
_TOO_DEEP = f"its nesting is deeper than the limit of {MAX_NESTING} levels"
_EXPECTED = "expected VARIABLE=STATE, as in Pain=no; & joins two, and | means 'or'"


def read_condition(structure: "Structure", condition: AnyCondition) -> Condition:
    return ConditionReader(structure.variables, structure.derived).read(condition)


@functools.lru_cache(maxsize=8)
def condition_writer(structure: "Structure") -> Callable[[Condition], str]:
    """Exact names beat any other reading, so where they hold signs a text is read back to check."""
    reader = ConditionReader(structure.variables, structure.derived)
    names = (name for own in reader.variables.values() for name in (own.name, *own.states))
    if not any(map(_SIGN.search, names)):
        return str

    def write(condition: Condition) -> str:
        if reader.read(text := str(condition)) != condition:
            raise CTBNError(
                f"the condition {quoted(text)} would be read back as another, since it spells out "
                "the name of some variable or state; rename that one"
            )
        return text

    return write


class UndefinedError(Exception):
    """A derived variable, by its number, is used before its definition has been read."""


class ConditionReader:
    def __init__(self, variables: Sequence[Variable], derived: Sequence[Derived]) -> None:
        """A derived variable's definition may be None, and be set in `definitions` later."""
        self.variables = dict(enumerate(variables))
        self.variables |= {~number: own.variable for number, own in enumerate(derived)}
        self.definitions = [own.definition for own in derived]
        exact = {variable.name: index for index, variable in self.variables.items()}
        self.positions = {_composed(name): index for name, index in exact.items()} | exact
        self.longest = 3 * max(map(len, exact))  # an accent may be typed apart
        self._known: dict[str, Condition] = {}

    def read(self, condition: Any) -> Condition:
        with error_context(f"the condition {quoted(condition)}"):
            listed = [condition] if isinstance(condition, str | Mapping) else condition
            if not isinstance(listed, Sequence) or not listed:
                raise CTBNError(
                    "expected text, a mapping from variables to states, or a list of those"
                )
            found = at_least(1, [*map(self._alternative, listed)])
            if found.depth > MAX_NESTING:
                raise CTBNError(_TOO_DEEP)
            return found

    def find(self, name: str) -> int | None:
        return self.positions.get(name, self.positions.get(_composed(name)))

    def index(self, name: str) -> int:
        if isinstance(name, str) and (found := self.find(name)) is not None:
            return found
        names = [variable.name for variable in self.variables.values()]
        return list(self.variables)[index_of(name, names, "a variable of the model")]

    def term(self, index: int, mask: Any) -> Is:
        definition = self.definitions[~index] if index < 0 else None
        if index < 0 and definition is None:
            raise UndefinedError(~index)
        digest = definition.fingerprint if definition else ""
        return Is(index, self.variables[index], tuple(mask.tolist()), definition, digest)

    def _alternative(self, given: object) -> Condition:
        if isinstance(given, Mapping) and given:
            pairs = zip(map(self.index, given), given.values(), strict=True)
            return all_of([self.term(i, self.variables[i].mask(states)) for i, states in pairs])
        if not isinstance(given, str):
            raise CTBNError("expected text, or a mapping from variables to states")
        if len(given) > MAX_CONDITION:
            raise CTBNError(f"it is longer than the limit of {MAX_CONDITION:,} characters")
        if given not in self._known:
            self._known[given] = _Parser(self, given).whole()
        return self._known[given]


class _Parser:
    """By recursive descent: `&` binds closer than `|`, and `k of` counts the alternatives."""

    def __init__(self, reader: ConditionReader, text: str) -> None:
        self.reader, self.text, self.at = reader, text, 0

    def whole(self) -> Condition:
        found = self._alternatives(0)
        if self._takes(")"):
            raise CTBNError(f"the bracket at character {self.at} closes nothing")
        if self.text[self.at :].strip():
            raise CTBNError(f"expected & or | before {quoted(self.text[self.at :].strip())}")
        return found

    def _alternatives(self, depth: int) -> Condition:
        needed, counted = 1, _COUNT.match(self.text, self.at)
        if counted and not self._names():
            needed, self.at = int(counted[1]), counted.end()
        parts = [self._conjunction(depth)]
        while self._takes("|"):
            parts.append(self._conjunction(depth))
        if not 1 <= needed <= len(parts):
            raise CTBNError(f"it asks for {needed} of {len(parts)} alternatives")
        return at_least(needed, parts)

    def _conjunction(self, depth: int) -> Condition:
        parts = [self._factor(depth)]
        while self._takes("&"):
            parts.append(self._factor(depth))
        return all_of(parts)

    def _factor(self, depth: int) -> Condition:
        if depth > MAX_NESTING:
            raise CTBNError(_TOO_DEEP)
        names = self._names()
        if term := self._exact_term(names):
            return term
        if negated := not names and _NOT.match(self.text, self.at):
            self.at = negated.end()
            opens = self.text.startswith("(", self._next())  # `not (` is one level
            return Not(self._factor(depth + (not opens)))
        if not names and self._takes("("):
            opened, found = self.at, self._alternatives(depth + 1)
            if not self._takes(")"):
                raise CTBNError(f"the bracket at character {opened} is not closed")
            return found
        return self._plain_term(names)

    def _names(self) -> list[tuple[int, bool, int]]:
        """Each variable that may be named here, whether by `!=`, and where its states begin."""
        found, limit = [], self._next() + self.reader.longest + 8
        sign = self.text.find("=", self.at, limit)
        while sign >= 0:
            written = self.text[self.at : sign]
            for differs in (False, True)[: 1 + written.endswith("!")]:
                name = written[: len(written) - differs]
                for index in dict.fromkeys(map(self.reader.find, (name, name.strip()))):
                    found += [] if index is None else [(index, differs, sign + 1)]
            sign = self.text.find("=", sign + 1, limit)
        return found

    def _exact_term(self, names: list[tuple[int, bool, int]]) -> Is | None:
        """Exact names beat any other reading, and a longer one beats a shorter."""
        for index, differs, start in names:
            variable = self.reader.variables[index]
            signs = len(_END.findall("".join(variable.states)))
            ends = [end.start() for end in itertools.islice(_END.finditer(self.text, start), signs)]
            for end in reversed(ends):
                if (mask := whole_names(self.text[start:end], variable)) is not None:
                    self.at = end
                    return self.reader.term(index, mask ^ differs)
        return None

    def _plain_term(self, names: list[tuple[int, bool, int]]) -> Is:
        """This says what is wrong with a term that has no exact reading."""
        start = names[0][2] if names else self.at
        end = next(_END.finditer(self.text, start)).start()
        name, _, states = self.text[self.at : end].partition("=")
        if names:
            (index, differs, _), states = names[0], self.text[start:end]
        elif _COUNT.match(name):
            raise CTBNError("a count within a condition needs brackets, as in (2 of ...)")
        elif name.strip() and states.strip():
            index, differs = self.reader.index(name.removesuffix("!").strip()), name.endswith("!")
        else:
            raise CTBNError(_EXPECTED)
        if not states.strip():
            raise CTBNError(_EXPECTED)
        self.at = end
        return self.reader.term(index, parse_states(states, self.reader.variables[index]) ^ differs)

    def _next(self) -> int:
        return next(_SPACE.finditer(self.text, self.at)).end()

    def _takes(self, sign: str) -> bool:
        if found := self.text.startswith(sign, at := self._next()):
            self.at = at + 1
        return found


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)
