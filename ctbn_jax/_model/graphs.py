"""A network with one variable for each node of a graph, all under the same rules."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypedDict, Unpack

from jaxtyping import ArrayLike, Float

from .._errors import CTBNError, quoted
from .condition_reader import AnyCondition
from .initial import Initial
from .network import Network
from .rules import Rule, Rules
from .variable import Variable, as_list, as_mapping


class NetworkxGraph(Protocol):
    """Any of networkx's graphs, without importing it."""

    def is_directed(self) -> bool: ...


class NetworkOptions(TypedDict, total=False):
    """The keywords of `Network`."""

    misclassification: (
        Mapping[str, Float[ArrayLike, "true recorded"] | Sequence[Sequence[float]]] | None
    )
    name: str | None
    time_unit: str | None
    parameters: Mapping[str, Float[ArrayLike, ""]] | None
    derived: Mapping[str, AnyCondition] | None
    terminal: AnyCondition | None


def from_graph(
    graph: NetworkxGraph | Iterable[Sequence[Hashable]],
    states: Iterable[str],
    rules: Iterable[Rule],
    *,
    initial: Mapping[str, str | Float[ArrayLike, " state"] | Sequence[float] | Initial]
    | None = None,
    default: str | Float[ArrayLike, " state"] | Sequence[float] | None = None,
    prefix: str = "",
    **options: Unpack[NetworkOptions],
) -> Network:
    """A process on a graph, such as an epidemic, with a variable for each node.

    Args:
        graph: A networkx graph, or a list of undirected edges as pairs of nodes. Weights and loops
            are ignored.
        states: The names of the states that every node has.
        rules: The rules of every node. Here `per` is a state or several, and counts the node's
            neighbours that are in one; in a directed graph, those with an edge to it.
        initial: A state or probabilities at time 0 for some of the variables, by name.
        default: A state or probabilities at time 0 for the others. The default is uniform.
        prefix: Each variable's name is this text, and then the node.
        **options: Passed to `Network`: `parameters`, `derived`, `terminal`, `misclassification`,
            `name` and `time_unit`.

    Returns:
        A network with `Rules` for each node.

    Examples:
        >>> rules = [Rule("S", "I", "beta", per="I"), Rule("I", "R", "gamma")]
        >>> net = from_graph([(1, 2), (2, 3)], ["S", "I", "R"], rules, prefix="P", default="S",
        ...                  initial={"P1": "I"}, parameters={"beta": 0.5, "gamma": 1})
        >>> net.rules["P2"].transitions[0].per
        ['P1=I', 'P3=I']
    """
    states, rules = list(Variable("a node", states).states), as_list(rules)
    if not all(isinstance(rule, Rule) for rule in rules):
        raise CTBNError(f"the rules must be a list of Rule, not {quoted(rules)}")
    parts = []
    for node, others in _neighbours(graph).items():

        def own(rule: Rule, others: Iterable[Any] = others) -> Rule:
            per = [{f"{prefix}{other}": rule.per} for other in others]
            return rule if rule.per is None else dataclasses.replace(rule, per=per)

        parts.append(Rules(Variable(f"{prefix}{node}", states), map(own, rules)))
    given = as_mapping(initial, "`initial`", "variables to states or probabilities")
    defaults = {} if default is None else {part.variable.name: default for part in parts}
    return Network(parts, defaults | {**given}, **options)


def _neighbours(graph: Any) -> dict[Any, list[Any]]:
    """A loop is left out, and an edge that is given twice counts once."""
    if hasattr(graph, "adj"):
        found = graph.pred if graph.is_directed() else graph.adj
    else:
        found = {}
        for edge in as_list(graph):
            if len(ends := as_list(edge)) != 2:
                raise CTBNError(f"an edge is a pair of nodes, not {quoted(edge)}")
            for node, other in (ends, ends[::-1]):
                found.setdefault(node, {})[other] = None
    return {node: [other for other in own if other != node] for node, own in found.items()}
