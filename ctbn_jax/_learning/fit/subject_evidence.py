"""One subject's rows as evidence for `infer`, padded so that few shapes are compiled."""

import numpy as np

from ..._data.evidence import BoundEvidence, Intervals, Points, Transitions
from ..._jax.arrays import to_device
from ..._model.network import Network, on_host
from ..likelihood.gaps import Gaps


def subject_evidence(gaps: Gaps, net: Network, subject: int) -> BoundEvidence:
    structure, net = gaps.structure, on_host(net)
    rows = np.arange(*gaps.table.starts[subject : subject + 2])
    times = gaps.table.times[rows] - gaps.table.times[rows[0]]
    columns = [(structure.names[v], gaps.masks[v], gaps.entries[:, v]) for v in gaps.observed]
    columns += [own[1:] for own in gaps.derived]
    width = max(mask.shape[1] for _, mask, _ in columns)
    points, intervals, transitions = [], [], []
    for name, mask, entered in columns:
        mask, entered, weights = mask[rows], entered[rows], mask[rows].astype(float)
        if name in net.misclassification and not gaps.complete:
            weights = np.where(entered[:, None], weights, weights @ net.misclassification[name].T)
        anything = np.ones(mask.shape[1])
        read = np.flatnonzero(~mask.all(1) & ((rows == rows[-1]) | (not gaps.complete)))
        points.append(([(times[row], weights[row]) for row in read], (0, anything)))
        begins = np.flatnonzero(np.append(True, (mask[1:] != mask[:-1]).any(1)))
        runs = zip(begins, np.append(begins[1:], len(rows) - 1), strict=True)
        held = [(times[a], times[b], weights[a]) for a, b in runs if gaps.complete]
        intervals.append((held, (0, 0, anything)))
        jumps = [(times[row], 1 - weights[row], weights[row]) for row in np.flatnonzero(entered)]
        transitions.append((jumps, None))
    return BoundEvidence(
        tuple(structure.named(name) for name, _, _ in columns),
        Points(*_columns(points, (0, 1), width)),
        Intervals(*_columns(intervals, (0, 0, 1), width)),
        Transitions(*_columns(transitions, (0, 1, 1), width)),
    )


def _columns(parts: list, ranks: tuple[int, ...], width: int) -> list:
    """Each variable's observations, filled up with one that says nothing, as arrays."""
    most = max(len(observations) for observations, _ in parts)
    capacity = most and 1 << (most - 1).bit_length()
    listed = [
        (variable, observation)
        for variable, (own, filler) in enumerate(parts)
        for observation in own + [filler] * (capacity - len(own) if filler else 0)
    ]
    columns = [np.zeros((len(listed), *[width] * rank)) for rank in ranks]
    for row, (_, observation) in enumerate(listed):
        for column, value in zip(columns, observation, strict=True):
            column[(row, *map(slice, np.shape(value)))] = value
    return [tuple(variable for variable, _ in listed), *(to_device(c, "the rows") for c in columns)]
