"""Nested dissection without METIS, by level sets (George and Liu).

The nodes at distance d from a root separate those that are nearer from those that are farther. A root at the far end of
a graph gives many thin levels. Of these, the one with the least size / (nearer × farther) is taken: small, and near the
middle. Only its nodes with a farther neighbour are needed. Each round splits all connected pieces at once, and its
separators are numbered after those of later rounds.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from fechaos.linalg.lu.elimination import Graph
from fechaos.support.types import Array

_SMALL_PIECE = 8  # nodes, below which a split saves next to no fill


def dissect(graph: Graph) -> Array:
    """The nodes in an order that keeps the factors sparse."""
    size = len(graph.starts) - 1
    links = sp.csr_matrix((np.ones(len(graph.neighbours)), graph.neighbours, graph.starts), shape=(size, size))
    nodes, rounds = np.arange(size, dtype=np.int64), []
    while len(nodes):
        taken = _separators(links)
        rounds.append(nodes[taken])
        nodes, links = nodes[~taken], links[~taken][:, ~taken]
    return np.concatenate(rounds[::-1])


def _separators(links: Any) -> Array:
    """A mask of a separator in each connected piece, or of the whole piece if it is small or has none."""
    count, piece = connected_components(links, directed=False)
    level = _distances(links, _least_of_each(piece, np.diff(links.indptr)))
    level = _distances(links, _least_of_each(piece, -level))
    rows = np.repeat(np.arange(len(level)), np.diff(links.indptr))
    leads_on = np.zeros(len(level), bool)
    leads_on[rows[level[links.indices] > level[rows]]] = True

    # The levels of all pieces are numbered in one sequence, as layers.
    depths = np.zeros(count, np.int64)
    np.maximum.at(depths, piece, level + 1)
    layer = (np.cumsum(depths) - depths)[piece] + level
    owner = np.repeat(np.arange(count), depths)
    sizes = np.bincount(piece)
    farther = np.cumsum(sizes)[owner] - np.cumsum(np.bincount(layer))
    cut = np.bincount(layer, leads_on)
    pairs = (sizes[owner] - farther - cut) * farther
    cost = np.divide(cut, pairs, out=np.full(len(cut), np.inf), where=pairs > 0)
    best = _least_of_each(owner, cost)
    whole = (sizes <= _SMALL_PIECE) | np.isinf(cost[best])
    return whole[piece] | (leads_on & (layer == best[piece]))


def _distances(links: Any, roots: Array) -> Array:
    return dijkstra(links, indices=roots, min_only=True).astype(np.int64)


def _least_of_each(group: Array, key: Array) -> Array:
    """For each group, the position of its least key."""
    order = np.lexsort((key, group))
    return order[np.flatnonzero(np.diff(group[order], prepend=-1))]
