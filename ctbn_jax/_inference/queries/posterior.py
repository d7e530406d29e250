"""Paths given evidence."""

from jaxtyping import ArrayLike, Float, PRNGKeyArray

from ..._data.evidence import AnyEvidence
from ..._data.paths import Paths
from ..._jax.arrays import as_key, as_whole
from ..._jax.backend import follows_device
from ..._model.network import Network
from ..._model.schedule import Schedule
from ..exact.method import EXACT
from ..method import AbstractMethod, as_method, checked
from .expected import horizon_query


@follows_device
def posterior_paths(
    net: Network | Schedule,
    key: PRNGKeyArray,
    evidence: AnyEvidence = None,
    *,
    horizon: Float[ArrayLike, ""],
    paths: int,
    method: AbstractMethod = EXACT,
    max_jumps: int | None = None,
) -> Paths:
    """Paths from 0 to `horizon`, drawn given all the evidence, also any after the horizon.

    Args:
        net: The network, or a schedule of networks.
        key: The source of randomness.
        evidence: What was observed.
        horizon: The time at which the paths end.
        paths: How many to draw.
        method: With `Exact()` the paths are independent and exact. Those of `Importance()` are
            resampled from its particles, so some repeat, and those of `Gibbs()` are spaced evenly
            along its chains.
        max_jumps: The capacity for each variable's jumps. Left out, it grows as needed; under `jit`
            it cannot, and is 32.

    Returns:
        The paths. A failure under `jit` makes every one incomplete.

    Examples:
        >>> import jax
        >>> import ctbn_jax as ctbn
        >>> seen = ctbn.Evidence.parse("Barometer=rising@1")
        >>> net, key = ctbn.load("barometer"), jax.random.key(0)
        >>> posterior_paths(net, key, seen, horizon=2.0, paths=4).at(1.0, "Barometer").tolist()
        [2, 2, 2, 2]
    """
    paths = as_whole(paths, "paths", 1)
    if max_jumps is not None:
        max_jumps = as_whole(max_jumps, "max_jumps", 1)
    query, labels = horizon_query(net, horizon, evidence, None)
    key = as_key(key, "posterior_paths")
    drawn = as_method(method).paths(query, key, labels, paths, max_jumps)
    return checked(drawn, Paths, method, "paths")
