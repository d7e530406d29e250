"""Enormous rates, such as 1e100, by which MaBoSS's tools make a node jump at once."""

from collections.abc import Mapping

from .expressions import ENORMOUS, Term
from .logic import any_of, may_hold, negation
from .syntax import Fault

SPEED_UP = 1e6
"""How much faster than the fastest ordinary rate a jump is made, if it cannot be at once."""

Rates = dict[tuple[str, int], list[Term]]
"""By node, and the state that the jump leads to."""


def hold_mutants(rates: Rates) -> dict[str, int]:
    """Remove the rules of nodes that reach one state at once and stay, and return those states."""
    instant = {jump: [t for t in terms if t.value >= ENORMOUS] for jump, terms in rates.items()}
    # A node that such a rule reads takes part in a race at time 0, so its start matters.
    racing = {
        node
        for terms in instant.values()
        for term in terms
        for factor in (term, *term.ratios)
        for node in factor.when.nodes
    }
    held = {}
    for (node, state), terms in instant.items():
        certain = [term.when for term in terms if not term.ratios]
        is_free = certain and not instant[node, 1 - state] and node not in racing
        if is_free and not may_hold(negation(any_of(certain))):
            held[node] = state
            rates[node, 0], rates[node, 1] = [], []
    return held


def slow_down(rates: Rates, lines: Mapping[tuple[str, int], int]) -> tuple[list[str], float]:
    """Scale the enormous rates by one factor, which keeps the odds of their races.

    Returns their nodes, and what the least of them has become.
    """
    values = [(term.value, jump) for jump, terms in rates.items() for term in terms]
    enormous = [(value, jump) for value, jump in values if value >= ENORMOUS]
    if not enormous:
        return [], 0
    (least, _), (most, jump) = min(enormous), max(enormous)
    if most / least > SPEED_UP:
        raise Fault(
            lines[jump],
            f"{jump[0]} has the rate {most:g}, and another jump has {least:g}; where such rates "
            f"depend on other nodes, they must be within a factor of {SPEED_UP:g}",
        )
    fast = SPEED_UP * max((value for value, _ in values if 0 < value < ENORMOUS), default=1)
    for terms in rates.values():
        terms[:] = [
            Term(t.when, t.value / least * fast, None, t.ratios) if t.value >= ENORMOUS else t
            for t in terms
        ]
    return list(dict.fromkeys(node for _, (node, _) in enormous)), fast
