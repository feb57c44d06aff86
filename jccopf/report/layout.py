"""Places for the nodes of a network that has no coordinates.

Distances on the page follow the number of branches between nodes. Only those to neighbours and to a few pivots are
used, so the time is linear in the size of the network.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

_PIVOTS, _SWEEPS, _MOST_PAIR_SWEEPS = 50, 150, 10_000_000
_ASPECT = 1.45


def layout(count: int, ends: np.ndarray) -> np.ndarray:
    """Places (nodes x 2) for a network whose branches join these positions (branches x 2)."""
    graph = sp.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(count, count))
    graph = sp.csr_array((graph + graph.T) > 0, dtype=float)
    part_of = connected_components(graph, directed=False)[1]
    parts = np.split(np.argsort(part_of, kind="stable"), np.bincount(part_of).cumsum()[:-1])
    parts.sort(key=len, reverse=True)
    shapes = [
        _connected(graph[nodes][:, nodes]) if len(nodes) > 2 else np.arange(len(nodes))[:, None] * [1.0, 0.0]
        for nodes in parts
    ]
    places = np.zeros((count, 2))
    places[np.concatenate(parts)] = np.concatenate(_side_by_side(shapes))
    return places


def _connected(graph: sp.csr_array) -> np.ndarray:
    pivots, hops = _far_apart(graph)
    # Classical scaling of the distances to the pivots gives the rough shape.
    squares = hops.T**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    rough = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:]
    points = rough[:, 1] + 1j * rough[:, 0]
    points *= hops.mean() / abs(points - points[pivots, None]).mean()
    # Leaves of one node have the same distances, and would stay on one spot.
    points += np.random.default_rng(0).normal(0, 0.05, (len(points), 2)) @ [1, 1j]
    points = _relaxed(points, *_springs(graph, pivots, hops))
    points -= points.mean()
    points *= np.exp(-0.5j * np.angle((points**2).sum()))  # the long axis lies flat
    return np.column_stack([points.real, points.imag])


def _far_apart(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Pivots, each as far as can be from those before it, and their distances (pivots x nodes)."""
    pivots, hops, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        pivots.append(int(nearest.argmax()))
        hops.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _springs(graph: sp.csr_array, pivots: np.ndarray, hops: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each pull on a node: that node, the other one, the length at rest, and the strength."""
    count = graph.shape[0]
    pivot, node = np.nonzero(hops > 1)
    # A far pivot stands for the nodes around it.
    crowd = np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    length = hops[pivot, node]
    springs = [(node, pivots[pivot], length, np.minimum(crowd[pivot], length**2 / 4) / length**2)]
    near = [graph]
    if count > _PIVOTS:
        # Paths through a hub are left out, as there are too many of them.
        second = graph @ sp.diags_array((graph.sum(axis=1) <= 30).astype(float)) @ graph
        near.append((second > 0) > (graph + sp.eye_array(count) > 0))
    for distance, pairs in enumerate(near, start=1):
        first, other = pairs.nonzero()
        springs.append((first, other, np.full(len(first), distance), np.full(len(first), distance**-2.0)))
    return tuple(np.concatenate(column) for column in zip(*springs, strict=True))


def _relaxed(points: np.ndarray, *springs: np.ndarray) -> np.ndarray:
    """Stress majorization: each node moves to the mean of the places where its springs would be at rest."""
    node, other, length, strength = springs
    shares = strength / np.bincount(node, strength)[node]
    mean = sp.csr_array((shares, (node, np.arange(len(node)))), shape=(len(points), len(node)))
    for _ in range(np.clip(_MOST_PAIR_SWEEPS // len(node), 15, _SWEEPS)):
        anchor = points[other]
        away = points[node] - anchor
        points = 0.15 * points + 0.85 * (mean @ (anchor + away * (length / np.maximum(abs(away), 1e-9))))
    return points


def _side_by_side(shapes: list[np.ndarray]) -> list[np.ndarray]:
    """The connected parts in rows, the largest first."""
    sizes = np.array([np.ptp(shape, axis=0) for shape in shapes]) + 1
    width = max(sizes[:, 0].max(), np.sqrt(_ASPECT * sizes.prod(axis=1).sum()) * 1.25)
    x, top, bottom, placed = 0.0, 0.0, 0.0, []
    for shape, (wide, high) in zip(shapes, sizes, strict=True):
        if x + wide > width:
            x, top = 0.0, bottom
        placed.append(shape - [shape[:, 0].min() - x, shape[:, 1].max() - top])
        x, bottom = x + wide, min(bottom, top - high)
    return placed
