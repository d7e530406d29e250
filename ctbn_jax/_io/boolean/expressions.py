"""What an expression means: a formula, a number that depends on the nodes, or a sum of rules.

The work grows with the branches of an expression, and never with the configurations of its nodes.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._errors import CTBNError, index_of, quoted
from . import logic
from .logic import FALSE, TRUE, Formula, all_of, any_of, at_least, negation
from .syntax import MAX_DEPTH, Fault, Tree, too_deep

MAX_BRANCHES = 4096
MAX_TEXT = 2**27
"""In all the conditions made on the way from one file, which aliases could blow up."""
ENORMOUS = 1e20
"""A rate from here on stands for "at once"."""
_MAX_WEIGHT = 16  # in a count, a node is repeated as often as its weight says

_COMPARISONS = {
    **{"<": operator.lt, "<=": operator.le, "==": operator.eq},
    **{">": operator.gt, ">=": operator.ge, "!=": operator.ne},
}
_COUNTS = ("all", "any", "maj", "sumgt", "sumis", "sumlt")
_TIMES = ("timeis", "timegt", "timelt")
_T = TypeVar("_T")

Branches = dict[float, Formula]
"""Each value that an expression may take, and where. One of the formulas holds at a time."""


class Term(NamedTuple):
    """`value` where `when` holds, times each ratio where its own `when` does."""

    when: Formula
    value: float
    name: str | None = None
    ratios: tuple["Term", ...] = ()


@dataclasses.dataclass
class Variables:
    """The `$names`, without their sign. Those in `folded` have gone into other numbers."""

    values: dict[str, float] = dataclasses.field(default_factory=dict)
    folded: set[str] = dataclasses.field(default_factory=set)
    text_made: int = 0

    def value(self, tree: Tree) -> float:
        if tree.word[1:] not in self.values:
            look_up(tree, [f"${name}" for name in self.values], "set in the configuration")
        return self.values[tree.word[1:]]


def look_up(tree: Tree, names: Iterable[str], what: str, word: str | None = None) -> None:
    try:
        index_of(word or tree.word, list(names), what)
    except CTBNError as error:
        raise Fault(tree.line, error) from None


def literal(word: str) -> float | None:
    """The value of a constant that is spelt like a name."""
    return {"true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}.get(word.lower())


def _once(method: Callable[["Meaning", Tree], _T]) -> Callable[["Meaning", Tree], _T]:
    """Remember each tree's result, keep within the limits, and give any error its line."""

    def remembered(self: "Meaning", tree: Tree) -> _T:
        if (key := (method, tree)) not in self.known:
            if len(self.path) > MAX_DEPTH:
                raise too_deep(tree.line)
            is_new = not self.path or self.path[-1] is not tree
            self.path += [tree] * is_new
            try:
                self.known[key] = method(self, tree)
            except CTBNError as error:
                raise error if isinstance(error, Fault) else Fault(tree.line, error) from None
            del self.path[len(self.path) - is_new :]
        return self.known[key]

    return remembered


class Meaning:
    """Expressions as seen by one node in one state. Like MaBoSS, it skips branches not taken.

    The aliases must have no cycle.
    """

    def __init__(
        self, variables: Variables, nodes: Mapping[str, Formula], aliases: Mapping[str, Tree]
    ) -> None:
        self.variables, self.nodes, self.aliases = variables, nodes, aliases
        self.known: dict[tuple[Any, Tree], Any] = {}
        self.path: list[Tree] = []
        self.divides_by_zero = False

    def check(self, value: float, line: int, what: str) -> None:
        if not math.isfinite(value):
            cause = "divides by zero" if self.divides_by_zero else "is not a finite number"
            raise Fault(line, f"{what} {cause}")

    @_once
    def truth(self, tree: Tree) -> Formula:
        """Where it is not zero."""
        match tree.kind:
            case "name" if tree.word in self.nodes:
                return self.nodes[tree.word]
            case "alias":
                return self.truth(self._target(tree))
            case "not":
                found = negation(self.truth(tree.parts[0]))
            case "and" | "or" | "xor":
                join = {"and": all_of, "or": any_of, "xor": logic.parity}[tree.kind]
                found = join([self.truth(part) for part in tree.parts])
            case "compare":
                found = self._comparison(tree.parts[0], tree.word, tree.parts[1])
            case "sum":
                found = self._comparison(tree, "!=", Tree("number", ["0"], [], tree.line))
            case "call" if tree.word.lower() in _COUNTS:
                found = self._count(tree)
            case _:
                found = any_of(when for value, when in self.branches(tree).items() if value)
        return self._charged(found)

    @_once
    def branches(self, tree: Tree) -> Branches:
        """Its values, by the same operations in the same order as MaBoSS."""
        match tree.kind:
            case "number":
                return {_number(tree.word): TRUE}
            case "name" if tree.word not in self.nodes:
                if (value := literal(tree.word)) is None:
                    raise CTBNError(f"{quoted(tree.word)} is not a number or a $name")
                return {value: TRUE}
            case "dollar":
                self.variables.folded.add(tree.word[1:])
                return {self.variables.value(tree): TRUE}
            case "alias":
                return self.branches(self._target(tree))
            case "minus":
                return self._apply(operator.sub, {0.0: TRUE}, self.branches(tree.parts[0]))
            case "choice":
                return self._merged(
                    (value, all_of([taken, when]))
                    for taken, part in self._taken(tree)
                    for value, when in self.branches(part).items()
                )
            case "sum" | "product":
                total = self.branches(tree.parts[0])
                for part in tree.parts[1:]:
                    operation = operator.add if tree.kind == "sum" else operator.mul
                    if part.kind == "over":
                        operation, part = self._divide, part.parts[0]
                    total = self._apply(operation, total, self.branches(part))
                return total
            case "call" if tree.word.lower() not in _COUNTS:
                return self._function(tree)
        holds = self.truth(tree)
        return self._merged([(1.0, holds), (0.0, negation(holds))])

    @_once
    def terms(self, tree: Tree) -> list[Term]:
        """As rules that add up, in which a `$name` survives unless arithmetic changes it."""
        found = None
        match tree.kind:
            case "dollar":
                return [Term(TRUE, self.variables.value(tree), tree.word[1:])]
            case "alias":
                return self.terms(self._target(tree))
            case "choice":
                return self._bounded(
                    term._replace(when=all_of([taken, term.when]))
                    for taken, part in self._taken(tree)
                    for term in self.terms(part)
                )
            case "sum":
                found = self._bounded(term for part in tree.parts for term in self.terms(part))
            case "product":
                found = self._product(tree)
            case "name" | "not" | "and" | "or" | "xor" | "compare":
                return self._bounded([Term(self.truth(tree), 1.0)])
        if found is not None and _are_rates(found):
            return found
        return [Term(when, value) for value, when in self.branches(tree).items() if value]

    def _target(self, alias: Tree) -> Tree:
        if alias.word not in self.aliases:
            raise CTBNError(f"@{alias.word} means something only inside a node")
        return self.aliases[alias.word]

    def _taken(self, choice: Tree) -> list[tuple[Formula, Tree]]:
        holds = self.truth(choice.parts[0])
        pairs = zip((holds, negation(holds)), choice.parts[1:], strict=True)
        return [(when, part) for when, part in pairs if when != FALSE]

    def _charged(self, formula: Formula) -> Formula:
        self.variables.text_made += len(formula.text) + 20
        if self.variables.text_made > MAX_TEXT:
            raise CTBNError(f"written out, the rules are over the limit of {MAX_TEXT >> 20} MiB")
        return formula

    def _bounded(self, terms: Iterable[Term]) -> list[Term]:
        kept = []
        for term in terms:
            if self._charged(term.when) != FALSE:
                kept.append(term)
            if len(kept) > MAX_BRANCHES:
                raise CTBNError(f"this has more branches than the limit of {MAX_BRANCHES:,}")
        return kept

    def _merged(self, pairs: Iterable[tuple[float, Formula]]) -> Branches:
        merged: dict[float, list[Formula]] = {}
        for term in self._bounded(Term(when, value) for value, when in pairs):
            merged.setdefault(term.value, []).append(term.when)
        if len(merged) == 1:
            return dict.fromkeys(merged, TRUE)
        return {value: any_of(whens) for value, whens in merged.items()}

    def _apply(self, operation: Callable[..., Any], left: Branches, right: Branches) -> Branches:
        with np.errstate(all="ignore"):
            return self._merged(
                (float(operation(np.float64(a), np.float64(b))), all_of([here, there]))
                for a, here in left.items()
                for b, there in right.items()
            )

    def _divide(self, a: np.float64, b: np.float64) -> np.float64:
        self.divides_by_zero |= bool(b == 0)
        return a / b

    def _function(self, call: Tree) -> Branches:
        if call.word.lower() in _TIMES:
            raise CTBNError(f"{call.word} counts steps, which have no meaning in continuous time")
        look_up(call, ["exp", "log", *_COUNTS], "a known function", call.word.lower())
        if len(call.parts) > 2:
            raise CTBNError(f"{call.word} takes a value, and perhaps a base")
        base = self.branches(call.parts[1]) if call.parts[1:] else {math.e: TRUE}
        operation = _log if call.word.lower() == "log" else _exp
        return self._apply(operation, self.branches(call.parts[0]), base)

    def _count(self, call: Tree) -> Formula:
        """BoolNet's functions."""
        name, parts = call.word.lower(), call.parts
        if not name.startswith("sum"):
            needed = {"all": len(parts), "any": 1, "maj": len(parts) // 2 + 1}[name]
            return at_least(needed, [self.truth(part) for part in parts])
        *parts, last = parts
        if not (parts and last.words and last.word.isdecimal() and len(last.word) < 10):
            raise CTBNError(f"{call.word} takes conditions, and then a whole number")
        sign = {"sumgt": ">", "sumlt": "<", "sumis": "=="}[name]
        return _counted([self.truth(part) for part in parts], sign, int(last.word))

    def _comparison(self, left: Tree, relation: str, right: Tree) -> Formula:
        """A sum of nodes against a threshold becomes `k of`, which stays short for many nodes."""
        summands = [
            (sign, self.branches(part))
            for sign, side in ((1, left), (-1, right))
            for part in self._summands(side)
        ]
        if all(value.is_integer() for _, each in summands for value in each) and all(
            max(each) - min(each) <= _MAX_WEIGHT and abs(min(each)) < 2**40 for _, each in summands
        ):
            counted, threshold = [], 0
            for sign, each in summands:
                threshold -= (least := int(min(sign * value for value in each)))
                for value, when in each.items():
                    counted += [when] * (int(sign * value) - least)
            return _counted(counted, relation, threshold)
        outcome = self._apply(_COMPARISONS[relation], self.branches(left), self.branches(right))
        return outcome.get(1.0, FALSE)

    def _summands(self, tree: Tree) -> Sequence[Tree]:
        while tree.kind == "alias":
            tree = self._target(tree)
        return tree.parts if tree.kind == "sum" else [tree]

    def _product(self, tree: Tree) -> list[Term] | None:
        """Multiplied out, or None if a factor is no rate and so the whole must be computed."""
        total = self.terms(tree.parts[0])
        for part in tree.parts[1:]:
            if not _are_rates(total):
                return None
            if (ratio := self._ratio(part)) and not any(_has(t, ratio) for t in total):
                total = [term._replace(ratios=(*term.ratios, ratio)) for term in total]
                continue
            if part.kind == "over":
                factors = [Term(w, v) for v, w in self.branches(part.parts[0]).items()]
                if not all(factor.value for factor in factors):
                    return None
            elif any(factor.ratios for factor in self.terms(part)):
                factors = [Term(w, v) for v, w in self.branches(part).items()]
            else:
                factors = self.terms(part)
            if not _are_rates(factors):
                return None
            times = functools.partial(self._times, divide=part.kind == "over")
            total = self._bounded(times(term, factor) for term in total for factor in factors)
        return [term for term in total if term.value or term.name]

    def _times(self, term: Term, factor: Term, divide: bool) -> Term:
        value = term.value / factor.value if divide else term.value * factor.value
        plain = [part for part in (term, factor) if part.value == 1 and not part.name]
        name = term.name or factor.name if plain else None
        if not plain:
            self.variables.folded.update(filter(None, (term.name, factor.name)))
        return Term(all_of([term.when, factor.when]), value, name, term.ratios)

    def _ratio(self, tree: Tree) -> Term | None:
        """`(A ? 3 : 1)` as a ratio: n of them would otherwise multiply out to 2ⁿ rules."""
        if tree.kind != "choice" or tree.parts[1].kind not in ("number", "dollar"):
            return None
        holds, otherwise = self.truth(tree.parts[0]), tree.parts[2]
        if holds in (TRUE, FALSE) or otherwise.kind != "number" or _number(otherwise.word) != 1:
            return None
        (ratio,) = self.terms(tree.parts[1]) or [Term(TRUE, 0.0)]
        return ratio._replace(when=holds) if 0 <= ratio.value < ENORMOUS else None


def _has(term: Term, ratio: Term) -> bool:
    return any(other.when == ratio.when for other in term.ratios)


def _are_rates(terms: Iterable[Term]) -> bool:
    return all(0 <= term.value < math.inf for term in terms)


def _number(text: str) -> float:
    try:
        return float.fromhex(text) if text[:2].lower() == "0x" else float(text)
    except OverflowError:
        return math.inf


def _log(value: np.float64, base: np.float64) -> np.float64:
    return np.log(value) / np.log(base)


def _exp(value: np.float64, base: np.float64) -> np.float64:
    return np.exp(value * np.log(base))


def _counted(parts: Sequence[Formula], sign: str, threshold: int) -> Formula:
    """Where the number of parts that hold compares so with the threshold."""
    if sign in ("==", "!="):
        found = logic.exactly(threshold, parts)
    else:
        found = at_least(threshold + (sign in (">", "<=")), parts)
    return negation(found) if sign in ("!=", "<", "<=") else found
