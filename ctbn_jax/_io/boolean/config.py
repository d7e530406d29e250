"""MaBoSS's `.cfg` files: the values of `$names`, the initial distribution, and run settings."""

import dataclasses
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

from ..._errors import quoted
from .expressions import Meaning, Variables, look_up
from .syntax import Fault, Tree

MAX_LINKED = 16
"""The nodes of a joint `istate` that are random, given those before them."""

_ATTRIBUTES = ("istate", "is_internal", "refstate", "in_graph")


@dataclasses.dataclass
class Start:
    """Weights of the joint states of some nodes. Bit i of a key is the state of node i."""

    nodes: Sequence[str]
    weights: dict[int, float]
    line: int


class Config:
    """What the statements of one or more files have set so far."""

    def __init__(self, nodes: Collection[str]) -> None:
        self.nodes = nodes
        self.variables = Variables()
        self.starts: dict[str, Start] = {}
        self.settings: dict[str, float] = {}
        self.notes: list[str] = []

    def read(self, statement: Tree) -> None:
        match statement.kind:
            case "variable":
                value = self._number(statement.parts[0], statement.word)
                self.variables.values[statement.word[1:]] = value
            case "setting":
                self.settings[statement.word.lower()] = self._number(statement.parts[0], "this")
            case "attribute":
                self._attribute(statement)
            case "joint":
                self._joint(statement)
            case _:
                cause = "a schedule sets a node at fixed times, which a network cannot do"
                raise Fault(statement.line, cause)

    def _number(self, tree: Tree, what: str) -> float:
        meaning = Meaning(self.variables, {}, {})
        (value,) = meaning.branches(tree)
        meaning.check(value, tree.line, what)
        return value

    def _attribute(self, statement: Tree) -> None:
        node, attribute = statement.word, statement.words[1].lower()
        self._require_node(statement, node)
        look_up(statement, _ATTRIBUTES, "a setting of a node", attribute)
        value = self._number(statement.parts[0], f"{node}.{attribute}")
        if attribute != "istate":
            self.settings[attribute] = value
            return
        if 0 < value < 1:
            self.notes.append(
                f"{node}.istate = {value:g} starts the node at 1, as in MaBoSS; a probability is "
                f"written [{node}].istate = {1 - value:g} [0], {value:g} [1]"
            )
        weights = {0: 1.0, 1: 1.0} if value < 0 else {int(value != 0): 1.0}
        self._add(Start([node], weights, statement.line))

    def _joint(self, statement: Tree) -> None:
        group, *outcomes = statement.parts
        look_up(statement, ["istate"], "a setting of a list of nodes", statement.word.lower())
        for node in group.words:
            self._require_node(statement, node)
        weights: dict[int, float] = defaultdict(float)
        for outcome in outcomes:
            weight, *states = (self._number(part, "the istate") for part in outcome.parts)
            if len(states) != len(group.words):
                counts = f"{len(group.words)}, not {len(states)}"
                raise Fault(outcome.line, f"an istate needs a state for each node: {counts}")
            if weight < 0:
                raise Fault(outcome.line, f"the weight {weight:g} of an istate is negative")
            if weight or len(outcomes) == 1:  # MaBoSS does not look at a lone weight
                weights[sum(1 << i for i, state in enumerate(states) if state)] += weight or 1
        if not 0 < sum(weights.values()) < float("inf"):
            raise Fault(statement.line, "the weights of an istate need a sum above 0, and finite")
        self._add(Start(group.words, weights, statement.line))

    def _require_node(self, statement: Tree, node: str) -> None:
        if node not in self.nodes:
            look_up(statement, self.nodes, "a node of the network", node)

    def _add(self, start: Start) -> None:
        for node in start.nodes:
            if node in self.starts:
                raise Fault(start.line, f"{quoted(node)} already has an istate")
            self.starts[node] = start
        initial_entries(start, ())  # refuses one that is too large, while its file is known


def initial_entries(start: Start, left_out: Collection[str]) -> dict[str, Any]:
    """Each node's `initial`, by the chain rule, given only the nodes that matter to it."""
    entries, random = {}, []
    for bit, node in enumerate(start.nodes):
        if node in left_out:
            continue
        rows = _conditionals(start, bit, random)
        parents = list(random)
        for parent in random:
            others = [other for other in parents if other != parent]
            fewer, mask = _conditionals(start, bit, others), sum(1 << other for other in others)
            if all(fewer[given & mask] == row for given, row in rows.items()):
                parents = others
        cases = _cases(start, _conditionals(start, bit, parents), parents, {})
        entries[node] = cases if parents else cases[0]["probabilities"]
        if any(min(row) > 0 for row in rows.values()):
            random.append(bit)
        if len(random) > MAX_LINKED:
            raise Fault(
                start.line,
                f"more nodes of this istate are random than the limit of {MAX_LINKED}; give "
                "independent nodes an istate each",
            )
    return entries


def _conditionals(start: Start, bit: int, parents: Sequence[int]) -> dict[int, list[float]]:
    mask = sum(1 << parent for parent in parents)
    sums: dict[int, list[float]] = defaultdict(lambda: [0.0, 0.0])
    for states, weight in start.weights.items():
        sums[states & mask][states >> bit & 1] += weight
    return {given: [off / (off + on), on / (off + on)] for given, (off, on) in sums.items()}


def _cases(
    start: Start, rows: dict[int, list[float]], parents: Sequence[int], given: dict[str, str]
) -> list[dict[str, Any]]:
    """Cases that cover every configuration. Those that cannot occur need some row too."""
    if not (rows and parents):
        return [{"given": given, "probabilities": next(iter(rows.values()), [0.5, 0.5])}]
    cases, bit = [], parents[0]
    for state in (0, 1):
        half = {states: row for states, row in rows.items() if states >> bit & 1 == state}
        cases += _cases(start, half, parents[1:], {**given, start.nodes[bit]: str(state)})
    return cases
