"""Sparse, nearly planar networks on points in a square."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay


@dataclass(frozen=True)
class Graph:
    """Edges are pairs of positions. The `tree` reaches every point; `spare` edges, short ones first, close loops."""

    points: np.ndarray
    tree: np.ndarray
    spare: np.ndarray

    def lengths(self, edges: np.ndarray) -> np.ndarray:
        """About 1 between neighbours, and never tiny."""
        gaps = self.points[edges[:, 0]] - self.points[edges[:, 1]]
        return 0.3 + np.linalg.norm(gaps, axis=1) * np.sqrt(len(self.points))


def random_graph(count: int, rng: np.random.Generator) -> Graph:
    """Random points, joined by their Delaunay triangulation. Its minimum spanning tree is the `tree`."""
    points = rng.random((count, 2))
    if count < 4:
        edges = np.transpose(np.triu_indices(count, 1))
    else:
        corners = np.sort(Delaunay(points).simplices, axis=1)
        edges = np.unique(corners[:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2), axis=0)
    length = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    tree = minimum_spanning_tree(sp.csr_array((length, edges.T.astype(np.int32)), shape=(count, count))).tocoo()
    tree_codes = np.minimum(tree.row, tree.col) * np.int64(count) + np.maximum(tree.row, tree.col)
    in_tree = np.isin(edges @ [count, 1], tree_codes)  # each edge (i, j) is coded as i · count + j
    order = np.argsort(length * rng.uniform(0.5, 1.5, len(length)))
    return Graph(points, edges[in_tree], edges[order[~in_tree[order]]])


def incidence_of(edges: np.ndarray, count: int) -> sp.csr_array:
    """Edges x points: 1 where an edge starts, and -1 where it ends."""
    rows = np.repeat(np.arange(len(edges)), 2)
    return sp.csr_array((np.tile([1.0, -1.0], len(edges)), (rows, edges.ravel())), shape=(len(edges), count))


def far_apart(graph: Graph, count: int) -> np.ndarray:
    """Some points, each as far along the tree from those before it as can be."""
    ends = abs(incidence_of(graph.tree, len(graph.points)))
    neighbours = ends.T @ ends

    def farthest(sources: list[int]) -> int:
        return int(dijkstra(neighbours, indices=sources, unweighted=True, min_only=True).argmax())

    chosen = [farthest([0])]
    while len(chosen) < count:
        chosen.append(farthest(chosen))
    return np.sort(chosen)


def numbered(prefix: str, positions: np.ndarray | int) -> list[str]:
    """Ids such as b1, b2 and b3, for a count or for positions from 0."""
    listed = range(positions) if isinstance(positions, int) else positions.tolist()
    return [f"{prefix}{position + 1}" for position in listed]
