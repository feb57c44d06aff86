"""Where the nodes of a network are drawn, by sparse stress majorisation.

The places z_i minimise the stress Σ (|z_i − z_j| − d_ij)² / d_ij², where d_ij counts the branches between two nodes.
Over all pairs that takes time that grows with the square of the nodes. So Kamada and Kawai's method places only some
pivots that lie far apart, and every node then minimises its stress against the pivots and its neighbours. Places are
complex numbers until the end.
"""

from __future__ import annotations

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

# More pivots or sweeps give a truer picture of a large network, and take longer.
_MOST_PIVOTS = 150
_SWEEPS = 20
# The weight of a node's last place in its next. It damps the swinging of neighbours that move at once.
_INERTIA = 0.3


def layout(count: int, ends: np.ndarray) -> np.ndarray:
    """Places (nodes x 2) whose distances follow the number of branches (branches x 2) between the nodes."""
    graph = sp.csr_array((np.ones(len(ends)), ends.T), shape=(count, count))
    graph = sp.csr_array(graph + graph.T > 0, dtype=float)
    pivots, hops = _far_apart(graph)
    pivot_hops = hops[:, pivots]
    # The pivots start at the two principal components of their distances.
    shape, sizes, _ = np.linalg.svd(pivot_hops - pivot_hops.mean(axis=0), full_matrices=False)
    # Leaves of one node have the same distances, and would stay on one spot.
    jitter = np.random.default_rng(0).normal(0, 0.2, (count, 2))
    start = dict(enumerate(shape[:, :2] * sizes[:2] / np.sqrt(len(pivots)) + jitter[pivots]))
    distances = {pivot: dict(enumerate(row)) for pivot, row in enumerate(pivot_hops)}
    anchors = np.array(list(nx.kamada_kawai_layout(nx.empty_graph(len(pivots)), distances, start).values())) @ [1, 1j]
    anchors *= pivot_hops.mean() / abs(anchors - anchors[:, None]).mean()
    points = anchors[hops.argmin(axis=0)]
    if count > len(pivots):
        points = _majorised(points + jitter @ [1, 1j], graph, anchors, hops)
    points *= np.exp(-0.5j * np.angle(((points - points.mean()) ** 2).sum()))  # the long axis lies flat
    return np.column_stack([points.real, points.imag])


def _far_apart(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Pivots, each as far as can be from those before it, and their distances (pivots x nodes)."""
    # Unseen branches tie the islands to a node at the rim of the largest.
    island = connected_components(graph)[1]
    firsts = np.unique(island, return_index=True)[1]
    rim = np.nan_to_num(dijkstra(graph, indices=firsts[np.bincount(island).argmax()]), posinf=-1).argmax()
    ties = (2.0 * (island[firsts] != island[rim]), (firsts, np.full_like(firsts, rim)))
    tied = graph + sp.csr_array(ties, shape=graph.shape)
    pivots = []
    hops = []
    nearest = np.full(len(island), np.inf)
    for _ in range(min(_MOST_PIVOTS, len(island))):
        pivots.append(nearest.argmax())
        hops.append(dijkstra(tied, directed=False, indices=pivots[-1]))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.array(hops)


def _majorised(points: np.ndarray, graph: sp.csr_array, anchors: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """Each node moves to the mean of the places that are at the right distance from the pivots and its neighbours."""
    node, neighbour = graph.nonzero()
    pull = 1 / np.maximum(hops, 1) ** 2
    by_node = sp.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=(len(points), len(node)))
    for _ in range(_SWEEPS):
        far = pull * (anchors[:, None] + hops * np.sign(points - anchors[:, None]))
        near = points[neighbour] + np.sign(points[node] - points[neighbour])
        points = (far.sum(axis=0) + by_node @ near + _INERTIA * points) / (
            pull.sum(axis=0) + graph.sum(axis=1) + _INERTIA
        )
    return points
