"""A variable and its named states."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, final

import numpy as np
from jaxtyping import Bool

from .._errors import CTBNError, find, index_of, quoted

States = str | Sequence[str]
"""One state's name, or several that mean "any of these"."""


@final
@dataclasses.dataclass(frozen=True, init=False)
class Variable:
    """A discrete variable with named states, such as `Variable("Pain", ["no", "yes"])`.

    Args:
        name: The variable's name.
        states: The names of its states, in order. Each is turned into text, and they must differ.
    """

    name: str
    """The variable's name."""
    states: tuple[str, ...]
    """The names of its states, in the order that arrays use."""

    def __init__(self, name: str, states: Iterable[object]) -> None:
        if not isinstance(name, str) or not name.strip():
            raise CTBNError(f"a variable's name must be text that is not blank, not {name!r}")
        if isinstance(states, str) or not isinstance(states, Iterable):
            raise CTBNError(f"the states of {name} must be a list of names")
        names = tuple(str(state) for state in states)
        if not names or not all(state.strip() for state in names):
            raise CTBNError(f"{name} needs at least one state, and none may be blank")
        require_distinct(names, f"the states of {name}")
        object.__setattr__(self, "name", str(name))
        object.__setattr__(self, "states", names)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.states)

    def index(self, state: str) -> int:
        """The position of a state.

        Args:
            state: The state's name.

        Returns:
            Its position in `states`, from 0.

        Raises:
            CTBNError: If there is no such state. The message suggests the nearest name.
        """
        return index_of(state, self.states, f"a state of {self.name}")

    def mask(self, states: States) -> Bool[np.ndarray, " state"]:
        """A set of states as a Boolean array.

        Args:
            states: The name of a state, or several.

        Returns:
            An entry for each of the variable's states, which is true at those named.
        """
        mask = np.zeros(self.size, bool)
        mask[[self.index(str(state)) for state in as_list(states)]] = True
        return mask


def parse_states(text: str, variable: Variable) -> Bool[np.ndarray, " state"]:
    """A state, or several with commas between them. A state's exact name wins."""
    mask = whole_names(text, variable)
    return variable.mask([part.strip() for part in text.split(",")]) if mask is None else mask


def find_state(text: str, variable: Variable) -> int | None:
    exact = find(text, variable.states)
    return find(text.strip(), variable.states) if exact is None else exact


def whole_names(text: str, variable: Variable) -> Bool[np.ndarray, " state"] | None:
    """Split at commas into names, which may hold commas themselves; the longest name wins."""
    parts = text.split(",")
    longest = 1 + max(state.count(",") for state in variable.states)
    tails: dict[int, list[int]] = {len(parts): []}
    for start in reversed(range(len(parts))):
        for stop in range(min(len(parts), start + longest), start, -1):
            state = find_state(",".join(parts[start:stop]), variable)
            if state is not None and stop in tails:
                tails[start] = [state, *tails[stop]]
                break
    return np.isin(np.arange(variable.size), tails[0]) if 0 in tails else None


def as_variables(variables: Variable | Iterable[Variable]) -> tuple[Variable, ...]:
    listed = tuple(variables) if isinstance(variables, Iterable) else (variables,)
    if not all(isinstance(variable, Variable) for variable in listed):
        raise CTBNError(f"expected Variable objects, not {quoted(variables)}")
    return listed


def as_list(given: Any) -> list[Any]:
    """Several names or states, or one, as a list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def as_mapping(given: Any, what: str, content: str) -> Mapping[str, Any]:
    """None is an empty one."""
    if hasattr(given, "items") and hasattr(given, "keys"):
        return dict(given.items())
    if given is None or (isinstance(given, list | tuple) and not given):
        return {}
    raise CTBNError(f"{what} must map {content}, but is of the type {type(given).__name__}")


def as_name_lists(lists: Any, what: str) -> tuple[tuple[str, ...], ...]:
    listed = as_list(lists)
    if any(isinstance(names, str) or not isinstance(names, Iterable) for names in listed):
        raise CTBNError(f'{what} must be lists of names, as in [["A", "B"]], not {quoted(lists)}')
    return tuple(tuple(map(str, names)) for names in listed)


def names_of(variables: Iterable[Variable]) -> tuple[str, ...]:
    return tuple(variable.name for variable in variables)


def sizes_of(variables: Iterable[Variable]) -> tuple[int, ...]:
    return tuple(variable.size for variable in variables)


def require_distinct(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise CTBNError(f"{quoted(name)} appears more than once among {what}")


def describe_setting(variables: Sequence[Variable], states: Iterable[int | None]) -> str:
    """`Stomach=empty, Uptake=yes`, leaving out the variables whose state is None."""
    pairs = zip(variables, states, strict=True)
    return ", ".join(f"{v.name}={v.states[state]}" for v, state in pairs if state is not None)


def describe_given(parents: Sequence[Variable], states: Iterable[int | None]) -> str:
    """` given Stomach=empty`, to follow a noun, or nothing if there is no condition."""
    setting = describe_setting(parents, states)
    return f" given {setting}" if setting else ""
