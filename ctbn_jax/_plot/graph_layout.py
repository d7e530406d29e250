"""Places for a graph's nodes, so that distances on the page follow distances along the arcs."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, shortest_path

_STEPS = 150
_TURNS = 24


def layout(
    arcs: Int[np.ndarray, "arc 2"], boxes: Float[np.ndarray, "node 2"], gap: float
) -> Float[np.ndarray, "node 2"]:
    """The centres of boxes of these sizes, at least `gap` apart, with the lowest corner at 0."""
    links = coo_array((np.ones(len(arcs)), tuple(arcs.T)), (len(boxes),) * 2).tocsr()
    distances = shortest_path(links, directed=False, unweighted=True)
    count, labels = connected_components(links, directed=False)
    parts = []
    for label in range(count):
        nodes = np.flatnonzero(labels == label)
        own = np.searchsorted(nodes, arcs[labels[arcs[:, 0]] == label])
        places = np.zeros((1, 2))
        if len(nodes) > 1:
            places = _turned(
                _untangled(distances[np.ix_(nodes, nodes)], own), own, boxes[nodes] + gap
            )
        parts.append((nodes, places - (places - boxes[nodes] / 2).min(0)))
    return _packed(parts, boxes, gap)


def _untangled(distances: np.ndarray, arcs: np.ndarray) -> Float[np.ndarray, "node 2"]:
    """Stress majorization from several starts. The one with the fewest crossings is kept."""
    count, random = len(distances), np.random.default_rng(0)
    weights = (1 - np.eye(count)) / np.maximum(distances, 1) ** 2
    solver = np.linalg.inv(np.diag(weights.sum(1)) - weights + 1 / count)
    centring = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centring @ distances**2 @ centring / 2)
    classical = vectors[:, -2:] * np.sqrt(np.abs(values[-2:]))
    options = []
    for noise in [1e-3] + [1.0] * (7 if count <= 40 else 0):
        places = classical + noise * random.normal(size=(count, 2))
        for _ in range(_STEPS):
            lengths = np.hypot(*(axis[:, None] - axis for axis in places.T))
            pulls = weights * distances / np.maximum(lengths, 1e-9)
            places = solver @ (pulls.sum(1)[:, None] * places - pulls @ places)
        lengths = np.hypot(*(axis[:, None] - axis for axis in places.T))
        stress = (weights * (lengths - distances) ** 2).sum()
        options.append(
            (round(stress, 1) + (_crossings(places, arcs) if count <= 40 else 0), places)
        )
    return min(options, key=lambda option: option[0])[1]


def _crossings(places: np.ndarray, arcs: np.ndarray) -> float:
    starts, ends = places[arcs[:, 0]], places[arcs[:, 1]]
    normals = (ends - starts) @ np.array([[0, 1], [-1, 0]])
    sides = [((tips[None] - starts[:, None]) * normals[:, None]).sum(-1) for tips in (starts, ends)]
    straddles = sides[0] * sides[1] < -1e-9
    return np.count_nonzero(straddles & straddles.T) / 2


def _turned(places: np.ndarray, arcs: np.ndarray, boxes: np.ndarray) -> Float[np.ndarray, "node 2"]:
    """Turned so that the picture is compact and arcs run rightwards, and spread so boxes fit."""
    first, second = np.triu_indices(len(places), 1)
    needed = (boxes[first] + boxes[second]) / 2
    stretch = np.array([boxes[:, 0].mean() / boxes[:, 1].mean(), 1])
    one_arc = places[arcs[0, 1]] - places[arcs[0, 0]]
    options = []
    for turn in np.arange(_TURNS) * 2 * np.pi / _TURNS - np.arctan2(one_arc[1], one_arc[0]):
        turned = places @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        flow = (turned[arcs[:, 1]] - turned[arcs[:, 0]]).mean(0) @ [1, -0.3]
        turned *= stretch
        apart = np.maximum(np.abs(turned[first] - turned[second]), 1e-2)
        turned *= (needed / apart).min(1).max()
        width, height = np.ptp(turned, axis=0) + boxes.max(0)
        options.append((np.log(max(width, 1.8 * height) * height) - 3 * flow, turned))
    return min(options, key=lambda option: option[0])[1]


def _packed(
    parts: list[tuple[np.ndarray, np.ndarray]], boxes: np.ndarray, gap: float
) -> Float[np.ndarray, "node 2"]:
    """Unconnected parts side by side in rows, the largest first."""
    parts = sorted(parts, key=lambda part: -len(part[0]))
    sizes = np.array([(places + boxes[nodes] / 2).max(0) + gap for nodes, places in parts])
    width = max(sizes[:, 0].max(), 1.5 * np.sqrt(sizes.prod(1).sum()))
    centres, left, top, tallest = np.zeros_like(boxes), 0.0, 0.0, 0.0
    for (nodes, places), size in zip(parts, sizes, strict=True):
        if left + size[0] > width:
            left, top, tallest = 0.0, top - tallest, 0.0
        centres[nodes] = places + np.array([left, top - size[1]])
        left, tallest = left + size[0], max(tallest, size[1])
    return centres - (centres - boxes / 2).min(0)
