"""A set of joint states: `Pain=no`, `Pain=no & Drowsy=no`, `2 of A=down | B=down | C=down`."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from .._errors import CTBNError, error_context, find, quoted
from .._jax.memory import format_count, require_memory_on_both
from .._jax.tables import spread
from .._model.state_space import AbstractSpace, Listed
from .._model.structure import Structure
from .._model.variable import States, Variable, sizes_of
from .observation import parse_states

AnyCondition = str | Mapping[str, States] | Sequence[str | Mapping[str, States]]
"""Text; a mapping, all of which must hold; or a list of those, of which one must."""

_Term = tuple[Variable, tuple[bool, ...]]


@dataclasses.dataclass(frozen=True)
class Condition:
    """It holds where at least `needed` of the alternatives do, each in all of its terms."""

    alternatives: tuple[tuple[_Term, ...], ...]
    needed: int = 1

    @property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(v for terms in self.alternatives for v, _ in terms))

    def table(self, variables: Sequence[Variable]) -> Bool[np.ndarray, "*sizes"]:
        """One axis for each of `variables`, of length 1 for those that it does not name."""
        size = math.prod(sizes_of(self.variables))
        require_memory_on_both(8 * size, f"a condition on {format_count(size)} joint states")
        count = np.zeros([1] * len(variables), np.int32)
        for terms in self.alternatives:
            holds = True
            for variable, mask in terms:
                holds = holds & spread(np.array(mask), [variables.index(variable)], len(variables))
            count = count + holds
        return count >= self.needed

    def over(self, space: AbstractSpace, *, flat: bool = True) -> Bool[np.ndarray, "..."]:
        """Where it holds among some joint states; unless `flat`, as `stopped` takes it."""
        if not isinstance(space, Listed):
            return (self.mask if flat else self.table)(space.variables)
        met = [
            np.all([np.array(mask)[space.states_of(variable)] for variable, mask in terms], 0)
            for terms in self.alternatives
        ]
        return np.sum(met, 0) >= self.needed

    def mask(self, variables: Sequence[Variable]) -> Bool[np.ndarray, " joint"]:
        return np.broadcast_to(self.table(variables), sizes_of(variables)).reshape(-1)


def read_condition(structure: Structure, condition: AnyCondition) -> Condition:
    with error_context(f"the condition {quoted(condition)}"):
        if isinstance(condition, str):
            return _parse(structure, condition)
        listed = [condition] if isinstance(condition, Mapping) else condition
        if not isinstance(listed, Sequence) or not listed:
            raise CTBNError("expected text, a mapping from variables to states, or a list of those")
        return Condition(tuple(_terms(structure, alternative) for alternative in listed))


def _parse(structure: Structure, text: str) -> Condition:
    if (whole := _exact_term(structure, text)) is not None:
        return Condition(((whole,),))
    counted = re.fullmatch(r"\s*([0-9]{1,9}) of (.*)", text, re.DOTALL)
    if counted and find(text.partition("=")[0].strip(), structure.names) is not None:
        counted = None
    needed, rest = (int(counted[1]), counted[2]) if counted else (1, text)
    alternatives = tuple(_terms(structure, part) for part in rest.split("|"))
    if not 1 <= needed <= len(alternatives):
        raise CTBNError(f"it asks for {needed} of {len(alternatives)} alternatives")
    return Condition(alternatives, needed)


def _terms(structure: Structure, alternative: object) -> tuple[_Term, ...]:
    if isinstance(alternative, Mapping) and alternative:
        variables = structure.select(map(structure.index, alternative))
        pairs = zip(variables, alternative.values(), strict=True)
        return tuple((variable, tuple(variable.mask(states))) for variable, states in pairs)
    if not isinstance(alternative, str):
        raise CTBNError("expected text, or a mapping from variables to states")
    if (whole := _exact_term(structure, alternative)) is not None:
        return (whole,)
    return tuple(_term(structure, part) for part in alternative.split("&"))


def _term(structure: Structure, text: str) -> _Term:
    if (whole := _exact_term(structure, text.strip())) is not None:
        return whole
    name, _, states = text.partition("=")
    if not (name.strip() and states.strip()):
        raise CTBNError("expected VARIABLE=STATE, as in Pain=no; & joins two, and | means 'or'")
    variable = structure.variables[structure.index(name.strip())]
    return variable, tuple(parse_states(states, variable))


def _exact_term(structure: Structure, text: str) -> _Term | None:
    """Exact names beat any other reading, whatever signs they hold."""
    for sign in re.finditer("=", text[:1000]):
        if (index := structure.positions.get(text[: sign.start()])) is not None:
            variable = structure.variables[index]
            if find(text[sign.end() :], variable.states) is not None:
                return variable, tuple(variable.mask(text[sign.end() :]))
    return None
