"""A network with one variable for each node of a graph, all under the same rules."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from .._errors import CTBNError, quoted
from .network import Network
from .rules import Rule, Rules
from .variable import Variable, as_list, as_mapping


def from_graph(
    graph: Any,
    states: Iterable[str],
    rules: Iterable[Rule],
    *,
    initial: Mapping[str, Any] | None = None,
    default: Any = None,
    prefix: str = "",
    **options: Any,
) -> Network:
    """A process on a graph, such as an epidemic. `graph` is from networkx, or is a list of edges.

    Each node is a variable, named by `prefix` and the node. In these rules, `per` is a state or
    several, and counts the node's neighbours that are in one; in a directed graph, those with an
    edge to it. Edges' weights are not read. `initial` goes by the variables' names, and the others
    start as `default`. `options`, such as `parameters`, go to `Network`.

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
    return Network(parts, {part.variable.name: default for part in parts} | {**given}, **options)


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
