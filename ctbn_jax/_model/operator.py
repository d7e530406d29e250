"""The joint process of some of a network's variables, as an operator."""

from collections.abc import Sequence

from .._numerics.generator import Jumps
from .network import Network, rates_of


def joint_jumps(net: Network, kept: Sequence[int]) -> Jumps:
    """The jumps of the variables at these positions, which must include all of their parents."""
    structure = net.structure
    axis = {variable: place for place, variable in enumerate(kept)}
    return Jumps(
        tuple(structure.sizes[variable] for variable in kept),
        tuple(
            tuple(axis[v] for v in (*structure.parents[variable], variable)) for variable in kept
        ),
        tuple(rates_of(net, variable) for variable in kept),
    )
