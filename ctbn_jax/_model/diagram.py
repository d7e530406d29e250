"""A network as nodes and arcs to draw: its variables, derived variables and terminal condition."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from .condition import Condition, Is
from .structure import Structure

Role = Literal["table", "when", "per", "ratio", "defines"]


class Diagram(NamedTuple):
    labels: list[str]
    """The variables, and then the nodes that stand for conditions."""
    arcs: dict[tuple[int, int], tuple[Role, ...]]
    """From each parent to each child, with the ways in which it acts."""


def diagram(structure: Structure) -> Diagram:
    count, book = len(structure.names), structure.rules
    labels = [*structure.names, *structure.derived_by_name]
    arcs: dict[tuple[int, int], tuple[Role, ...]] = {}

    def link(parents: Iterable[int], child: int, role: Role) -> None:
        for parent in (own if own >= 0 else count + ~own for own in parents):
            if parent != child and role not in (known := arcs.get((parent, child), ())):
                arcs[parent, child] = (*known, role)

    for child, parents in enumerate(structure.table_parents):
        link(parents, child, "table")
    for rule in book.rules if book else ():
        link(_named([rule.when] if rule.when else []), rule.variable, "when")
        link(_named(rule.per or ()), rule.variable, "per")
        link(_named(condition for condition, _ in rule.ratios), rule.variable, "ratio")
    for number, (_, definition) in enumerate(structure.derived, count):
        link(_named([definition]), number, "defines")
    if structure.terminal:
        link(_named([structure.terminal]), len(labels), "defines")
        labels.append("terminal")
    return Diagram(labels, arcs)


def _named(conditions: Iterable[Condition]) -> Iterator[int]:
    for condition in conditions:
        yield from [condition.index] if isinstance(condition, Is) else _named(condition.parts)
