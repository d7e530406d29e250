"""Amalgamation: the product of CIMs (paper §3.3)."""

import math
from collections.abc import Sequence

import jax
from jaxtyping import Array, Float

from .._ctmc.generator import joint_matrix
from .._errors import CTBNError, quoted
from .._jax.arrays import float_type
from .._jax.backend import follows_device
from .._jax.memory import format_count, require_memory
from .._jax.tables import joint_strides, over_joint
from .cim import CIM, off_diagonal, unchecked
from .network import Network, warn_if_unset
from .variable import Variable, names_of, require_distinct, sizes_of


@follows_device
def amalgamate(*parts: CIM | Network) -> CIM:
    """Combine CIMs, or all those of a network, into the CIM of their joint process.

    Q(S₁|C₁) ∗ Q(S₂|C₂) = Q(S₁ ∪ S₂ | (C₁ ∪ C₂) − S): each part jumps at its own rates, and no two
    jump at once (Nodelman, Shelton and Koller 2002, §3.3).

    Args:
        *parts: CIMs or networks. No variable may have a CIM in two of them.

    Returns:
        A CIM over all their variables, in the order given, with the last changing fastest. The
        remaining parents are in order of first appearance.

    Raises:
        TooLargeError: If the joint matrix would not fit in memory.

    Examples:
        >>> import ctbn_jax as ctbn
        >>> net = ctbn.load("example-3.4")
        >>> amalgamate(net.cims["Z"], net.cims["W"]).matrix[0].tolist()
        [-6.0, 1.0, 5.0, 0.0]
    """
    cims = [c for p in parts for c in (p.cims.values() if isinstance(p, Network) else [p])]
    for stray in (cim for cim in cims if not isinstance(cim, CIM)):
        raise CTBNError(f"amalgamate takes CIMs or networks, one by one, not {quoted(stray)}")
    warn_if_unset(*(part for part in parts if isinstance(part, Network)))
    if not cims:
        raise CTBNError("amalgamate needs at least one CIM")
    variables = tuple(variable for cim in cims for variable in cim.variables)
    require_distinct(names_of(variables), "the variables of the amalgamated CIMs")
    parents = tuple(dict.fromkeys(p for cim in cims for p in cim.parents if p not in variables))
    require_distinct(names_of(variables + parents), "the variables, with different states")
    size, settings = math.prod(sizes_of(variables)), math.prod(sizes_of(parents))
    require_memory(
        2 * settings * size**2 * float_type().itemsize,
        f"a joint intensity matrix over {format_count(size)} states",
    )
    rates = _joint_rates(cims, variables, parents)
    return unchecked(CIM, variables=variables, rates=rates, parents=parents, cases=None)


@jax.jit(static_argnums=(1, 2))
def _joint_rates(
    cims: Sequence[CIM], variables: tuple[Variable, ...], parents: tuple[Variable, ...]
) -> Float[Array, "*parents state state"]:
    scope, size = parents + variables, math.prod(sizes_of(variables))
    moves = []
    for cim in cims:
        own, family = cim.rates.shape[-1], cim.parents + cim.variables
        table = off_diagonal(cim.rates).reshape(*sizes_of(family), own)
        axes = [scope.index(variable) for variable in family]
        moves.append(over_joint(table, axes, sizes_of(scope)).reshape(-1, size, own))
    strides = joint_strides([cim.rates.shape[-1] for cim in cims])
    joint = jax.vmap(lambda moves: joint_matrix(moves, strides))(moves)
    return joint.reshape(*sizes_of(parents), size, size)
