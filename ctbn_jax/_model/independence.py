"""What the graph says of independence between whole trajectories (paper §3.4)."""

from collections.abc import Iterable

from .._errors import CTBNError
from .network import Network, check_network
from .structure import reachable


def independent(
    net: Network,
    first: str | Iterable[str],
    second: str | Iterable[str],
    given: str | Iterable[str] = (),
) -> bool:
    """Whether the graph makes two sets of trajectories independent, given a third.

    This is about whole trajectories, not states at one time. It tests separation in the moral graph
    of the variables' ancestors, with the initial network included. It covers Theorem 3.9 of
    Nodelman, Shelton and Koller (2002) wherever that holds: the theorem can fail where the initial
    distribution couples the variables, or a variable's parent descends from it.

    Args:
        net: The network.
        first: The name of a variable, or several.
        second: The name of another variable, or several.
        given: The names of the variables whose whole trajectories are known.

    Returns:
        True if they are independent at any rates, and False if the graph does not promise it.

    Raises:
        CTBNError: If a variable is in more than one of the three sets.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> independent(ctbn.load("drug"), "Pain", "Uptake", given="Concentration")
        True
    """
    check_network(net)
    structure = net.structure
    left, right, seen = (set(structure.indices(names)) for names in (first, second, given))
    if not left or not right:
        raise CTBNError("independence needs at least one variable on each side")
    for repeated in sorted(left & right | (left | right) & seen):
        raise CTBNError(f"{structure.names[repeated]} is in more than one of the three sets")
    # A trajectory is node v, and its start is node count + v.
    count = len(structure.names)
    parents = [(*structure.all_parents(v), count + v) for v in range(count)]
    parents += [tuple(count + p for p in own) for own in structure.initial_parents]
    known = seen | {count + variable for variable in seen}
    links: list[set[int]] = [set() for _ in parents]
    for node in reachable(parents, left | right | seen):
        family = {node, *parents[node]} - known
        for member in family:
            links[member] |= family
    return right.isdisjoint(reachable([tuple(linked) for linked in links], left))


def markov_blanket(net: Network, variables: str | Iterable[str]) -> tuple[str, ...]:
    """The variables whose trajectories make some variables independent of all the others.

    They are the parents, the children and the children's other parents, in the graph of the
    dynamics and in the initial network.

    Args:
        net: The network.
        variables: The name of a variable, or several.

    Returns:
        The names of the blanket's variables, in the network's order.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> markov_blanket(ctbn.load("drug"), "Barometer")
        ('Concentration', 'Pain')
    """
    check_network(net)
    structure = net.structure
    own, blanket = set(structure.indices(variables)), set()
    dynamics = [*map(structure.all_parents, range(len(structure.names)))]
    for graph in (dynamics, structure.initial_parents):
        for family in ({child, *parents} for child, parents in enumerate(graph)):
            blanket |= family if family & own else set()
    return tuple(structure.names[variable] for variable in sorted(blanket - own))
