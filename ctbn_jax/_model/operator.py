"""The joint process of some of a network's variables, as an operator."""

from collections.abc import Sequence

from .._ctmc.generator import Jumps
from .cim import off_diagonal
from .network import Network


def joint_jumps(net: Network, kept: Sequence[int]) -> Jumps:
    """The jumps of the variables at these positions, which must include all of their parents."""
    structure, stacks = net.structure, [*map(off_diagonal, net.rate_stacks)]
    axis = {variable: place for place, variable in enumerate(kept)}
    return Jumps(
        tuple(structure.sizes[variable] for variable in kept),
        tuple(
            tuple(axis[v] for v in (*structure.parents[variable], variable)) for variable in kept
        ),
        tuple(structure.rate_layout.take(stacks, variable) for variable in kept),
    )
