"""Formulas over nodes, simplified as they are built, and written as a model's conditions."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from ..._errors import CTBNError
from ..._model.condition import MAX_CONDITION, MAX_NESTING

_SEARCH_BUDGET = 20_000_000  # characters of formula evaluated


@dataclasses.dataclass(frozen=True, slots=True)
class Formula:
    """A node in a state, the negation of one part, or at least `needed` of several parts.

    Two are equal if their texts are. A part may be shared, but no text passes the limit, and so
    neither does the work of visiting every part.
    """

    text: str
    parts: tuple["Formula", ...] = dataclasses.field(default=(), compare=False)
    needed: int = dataclasses.field(default=0, compare=False)
    nesting: int = dataclasses.field(default=0, compare=False)

    @property
    def nodes(self) -> list[str]:
        if not self.parts:
            return [self.text[:-2]] if "=" in self.text else []
        return list(dict.fromkeys(node for part in self.parts for node in part.nodes))


TRUE, FALSE = Formula("true"), Formula("false")


def is_on(node: str) -> Formula:
    return Formula(f"{node}=1")


def negation(formula: Formula) -> Formula:
    if formula in (TRUE, FALSE):
        return FALSE if formula == TRUE else TRUE
    if not formula.parts:
        return Formula(formula.text[:-1] + ("0" if formula.text[-1] == "1" else "1"))
    if len(formula.parts) == 1:
        return formula.parts[0]
    return _joined("not ", "", [formula], 0)


def all_of(parts: Iterable[Formula]) -> Formula:
    return _chain(parts, TRUE, FALSE)


def any_of(parts: Iterable[Formula]) -> Formula:
    return _chain(parts, FALSE, TRUE)


def at_least(needed: int, parts: Sequence[Formula]) -> Formula:
    """A part that is listed twice counts twice."""
    needed -= parts.count(TRUE)
    parts = [part for part in parts if part not in (TRUE, FALSE)]
    if not 0 < needed <= len(parts):
        return TRUE if needed <= 0 else FALSE
    if needed in (1, len(parts)):
        return any_of(parts) if needed == 1 else all_of(parts)
    return _joined(f"{needed} of ", " | ", parts, needed)


def exactly(count: int, parts: Sequence[Formula]) -> Formula:
    fewer = at_least(len(parts) - count, [negation(part) for part in parts])
    return all_of([at_least(count, parts), fewer])


def parity(parts: Sequence[Formula]) -> Formula:
    """An odd number of the parts hold. The text grows only as the square of their number."""
    return any_of(exactly(count, parts) for count in range(1, len(parts) + 1, 2))


def may_hold(formula: Formula) -> bool:
    """False only if no state of the nodes satisfies it. The search gives up on hard formulas."""
    nodes, pending = formula.nodes, [{}]
    for _ in range(_SEARCH_BUDGET // len(formula.text)):
        if not pending:
            return False
        states = pending.pop()
        if holds := _truth(formula, states):
            break
        if holds is None:
            pending += [{**states, nodes[len(states)]: state} for state in "01"]
    return True


def _truth(formula: Formula, states: Mapping[str, str]) -> bool | None:
    """None where it depends on a node that has no state yet."""
    if formula in (TRUE, FALSE):
        return formula == TRUE
    if not formula.parts:
        state = states.get(formula.text[:-2])
        return None if state is None else state == formula.text[-1]
    values = [_truth(part, states) for part in formula.parts]
    if len(values) == 1:
        return None if values[0] is None else not values[0]
    if values.count(True) >= formula.needed:
        return True
    return None if len(values) - values.count(False) >= formula.needed else False


def _chain(parts: Iterable[Formula], neutral: Formula, deciding: Formula) -> Formula:
    is_and = neutral is TRUE
    kept: dict[str, Formula] = {}
    size = 0
    for part in parts:
        alike = part.needed == (len(part.parts) if is_and else 1) and len(part.parts) > 1
        for member in part.parts if alike else [part]:
            size += len(member.text) * (member.text not in kept)
            kept[member.text] = member
        _check_size(size)
    kept.pop(neutral.text, None)
    opposites = (negation(part).text for part in kept.values() if len(part.parts) < 2)
    if deciding.text in kept or any(text in kept for text in opposites):
        return deciding
    if len(kept) < 2:
        return next(iter(kept.values()), neutral)
    return _joined("", " & " if is_and else " | ", [*kept.values()], len(kept) if is_and else 1)


def _check_size(size: int) -> None:
    if size > MAX_CONDITION:
        raise CTBNError(f"as a condition, this is over the limit of {MAX_CONDITION:,} characters")


def _joined(start: str, sign: str, parts: Sequence[Formula], needed: int) -> Formula:
    _check_size(sum(len(part.text) + 3 + 2 * bool(part.parts) for part in parts) + len(start))
    nesting = 1 + max(part.nesting for part in parts)
    if nesting > MAX_NESTING:
        raise CTBNError(f"as a condition, this nests deeper than the limit of {MAX_NESTING}")
    texts = (f"({part.text})" if len(part.parts) > 1 else part.text for part in parts)
    return Formula(start + sign.join(texts), tuple(parts), needed, nesting)
