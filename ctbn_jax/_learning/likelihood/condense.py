"""Many independent gaps as a few weighted ones.

Gaps with the same cells at both ends differ only in length, and the log-likelihood is a smooth
function of that. Over a narrow range of lengths it is interpolated at Chebyshev nodes, so its sum
over any number of gaps is a weighted sum over the nodes. A fit that uses this checks its result
against the full data.
"""

import jax
import numpy as np

from ..._jax.backend import settings
from .packing import Steps

_FEWEST_GAPS, _LEAST_SAVING = 16_384, 2
_NODES, _WIDTH = 8, 0.2  # the width is in the log of the length


def condense(steps: Steps) -> tuple[Steps, list[Steps]] | None:
    """The weighted gaps, and all the gaps in pieces of the same shape; None if little is saved."""
    steps = jax.device_get(steps)
    real = steps.row >= 0
    if real.sum() < _FEWEST_GAPS or not steps.fresh.all() or steps.source is not None:
        return None
    gaps = jax.tree.map(lambda x: np.moveaxis(x, -1, 2)[real], steps)
    gaps = _select(gaps, np.argsort(gaps.row))
    own = np.ones(len(gaps.row)) if gaps.weight is None else gaps.weight
    gaps = gaps._replace(weight=None)
    place = np.log(np.where(gaps.duration > 0, gaps.duration, 1)) / _WIDTH
    kinds = gaps._replace(row=None, duration=np.where(gaps.duration > 0, np.floor(place), -1e6))  # pyright: ignore[reportArgumentType]
    groups = np.zeros(len(place), int)
    for column in (c for leaf in jax.tree.leaves(kinds) for c in leaf.reshape(len(place), -1).T):
        column = column.astype(int) - int(column.min())
        if groups.max() > 2**32:
            groups = np.unique(groups, return_inverse=True)[1]
        groups = groups * (column.max() + 1) + column
    _, firsts, groups, sizes = np.unique(groups, True, True, True)
    crowded = sizes > _NODES
    single = np.flatnonzero(~crowded[groups])
    if _LEAST_SAVING * (len(single) + _NODES * crowded.sum()) > len(place):
        return None
    nodes = np.polynomial.chebyshev.chebpts1(_NODES)
    terms = np.polynomial.chebyshev.chebvander(2 * (place % 1) - 1, _NODES - 1)
    moments = np.stack([np.bincount(groups, own * term) for term in terms.T], 1)[crowded]
    weights = moments @ np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _NODES - 1))
    firsts = firsts[crowded, None]
    lengths = np.exp(_WIDTH * (np.floor(place[firsts]) + (nodes + 1) / 2)) * (
        gaps.duration[firsts] > 0
    )
    few = _select(gaps, np.concatenate([single, np.repeat(firsts, _NODES)]))
    few = few._replace(duration=np.concatenate([gaps.duration[single], lengths.ravel()]))
    weights = np.concatenate([own[single], weights.ravel()])
    # The few gaps are padded to fill their lanes, so more lanes would only add work.
    shards, lanes = len(real), min(real.shape[-1], settings().subject_lanes[0])
    shape = (shards, -(-len(weights) // (shards * lanes)), lanes)
    return _pieces(few, weights, shape)[0], _pieces(gaps, own, shape)


def _select(gaps: Steps, chosen: np.ndarray) -> Steps:
    return jax.tree.map(lambda x: x[chosen], gaps)


def _pieces(gaps: Steps, weights: np.ndarray, shape: tuple[int, ...]) -> list[Steps]:
    """The last piece is filled with copies that weigh nothing."""
    count, size = len(weights), int(np.prod(shape))
    pieces = []
    for slots in np.arange(-(-count // size) * size).reshape(-1, *shape):
        chosen = np.minimum(slots, count - 1)
        steps = jax.tree.map(lambda x: np.moveaxis(x, 2, -1), _select(gaps, chosen))
        pieces.append(jax.device_put(steps._replace(weight=weights[chosen] * (slots < count))))
    return pieces
