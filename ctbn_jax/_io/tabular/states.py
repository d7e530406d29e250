"""What a cell says about a variable: a state, a set of states, or nothing."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import CTBNError, quoted, warn_caller
from ..._model.variable import Variable
from .grid import Coded, Grid, is_missing, tidy, unguarded

MAX_FOUND_STATES = 100

_BLANK_UNLESS_STATES = ("none", "-", "--", "\N{EN DASH}", "\N{EM DASH}")
_SYNONYMS = {"true": "yes", "false": "no", "yes": "true", "no": "false"}


class Readings(NamedTuple):
    """Each row's mask over a variable's states, as a position among the few distinct masks."""

    codes: Int[np.ndarray, " row"]
    masks: Bool[np.ndarray, "code state"]


def plain(text: str) -> str:
    return tidy(unguarded(tidy(text)))


def loosely(text: str) -> str | Decimal:
    """What two spellings of one name share: `Yes` and `yes`, or `2`, `2.0` and `2,0`."""
    text = unicodedata.normalize("NFKC", plain(text)).casefold()
    number = text.replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        return Decimal(number) if "_" not in text and math.isfinite(float(number)) else text
    except (ValueError, ArithmeticError):
        return text


class Names:
    """Finds a name from its exact text or, failing that, from ever looser spellings."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self.names = names
        self.spellings: list[tuple[Callable[[str], object], dict[object, list[int]]]] = []
        for spell in (str, unguarded, tidy, plain, lambda text: plain(text).casefold(), loosely):
            positions: dict[object, list[int]] = {}
            for position, name in enumerate(names):
                key = name if spell is unguarded else spell(name)
                positions.setdefault(key, []).append(position)
            self.spellings.append((spell, positions))

    def find(self, text: str) -> int | None:
        for spell, positions in self.spellings:
            if found := positions.get(spell(text)):
                if len(found) > 1:
                    first, second = (quoted(self.names[position]) for position in found[:2])
                    raise CTBNError(f"{quoted(text)} could be {first} or {second}")
                return found[0]
        return None


def read_states(variable: Variable, cells: Coded, grid: Grid) -> Readings:
    names, masks = Names(variable.states), []
    for code, text in enumerate(cells.texts):
        try:
            masks.append(_mask(text, variable, names))
        except CTBNError as error:
            raise grid.error(cells.first_row(code), error) from None
    return Readings(cells.codes, np.array(masks, bool).reshape(-1, variable.size))


def _mask(text: str, variable: Variable, names: Names) -> Bool[np.ndarray, " state"]:
    mask = np.zeros(variable.size, bool)
    if (state := names.find(text)) is not None:
        if is_missing(text) and tidy(text) != tidy(variable.states[state]):
            raise CTBNError(
                f"{quoted(text)} could be the state {quoted(variable.states[state])} of "
                f"{variable.name}, or not observed; write the state exactly, or leave a blank"
            )
        mask[state] = True
    elif is_missing(text) or tidy(text).casefold() in _BLANK_UNLESS_STATES:
        mask[:] = True
    else:
        for part in unguarded(text).split("|"):
            state = names.find(part)
            if state is None and (synonym := _SYNONYMS.get(tidy(part).casefold())):
                state = names.find(synonym)
            mask[variable.index(tidy(part) or text) if state is None else state] = True
    return mask


def usual_spellings(cells: Coded, what: str, grid: Grid) -> list[str]:
    """Each text in the commonest of the spellings that differ only in case or a number's form."""
    groups: dict[object, Counter[str]] = {}
    for text, count in zip(cells.texts, np.bincount(cells.codes).tolist(), strict=True):
        key = "" if is_missing(text) else loosely(text)
        name = "" if key == "" else plain(text)
        if isinstance(key, Decimal) and name.replace(",", ".").rstrip("0").endswith("."):
            name = name.rstrip("0")[:-1] or "0"  # a frame with a blank in it makes 2 into 2.0
        groups.setdefault(key, Counter())[name] += count
    usual = {key: min(names, key=lambda n: (-names[n], n)) for key, names in groups.items()}
    for key, names in groups.items():
        if len(names) > 1:
            spellings = " and ".join(map(quoted, sorted(names)[:4]))
            warn_caller(
                f"{grid.source}: {spellings} in {what} are all read as {quoted(usual[key])}"
            )
    return ["" if is_missing(text) else usual[loosely(text)] for text in cells.texts]


def discover(name: str, cells: Coded, grid: Grid) -> tuple[Variable, Readings]:
    """A variable with the states that its cells name, in order of number and then of text."""
    advice = "if it is not a variable, list those that are with `variables=`"
    texts = usual_spellings(cells, quoted(name), grid)
    states = {tidy(part) for text in texts for part in text.split("|")} - {""}
    if len(states) > MAX_FOUND_STATES:
        raise CTBNError(
            f"{grid.source}: {quoted(name)} has {len(states):,} different values, and the limit "
            f"for states that no model names is {MAX_FOUND_STATES}; {advice}"
        )
    if not states:
        raise CTBNError(f"{grid.source}: {quoted(name)} is blank on every row; {advice}")

    def rank(state: str) -> tuple[bool, object, str]:
        return isinstance(loosely(state), str), loosely(state), state

    variable = Variable(name, sorted(states, key=rank))
    return variable, read_states(variable, Coded(cells.codes, texts), grid)
