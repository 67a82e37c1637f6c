"""The graph of a sparse matrix, its elimination tree, and the number of entries in each column of its factor.

The parent of column j is the first row below the diagonal in which L has an entry. L_ij is nonzero exactly if j lies on
the path in this tree from some k with A_ik ≠ 0 up to i. So the tree and the column counts follow from the pattern of
A + Aᵀ in nearly linear time, without forming L.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.simd.compile import kernel
from fechaos.support.errors import InputError
from fechaos.support.types import Array


class Graph(NamedTuple):
    """Node i is joined to `neighbours[starts[i]:starts[i + 1]]`, which rise."""

    starts: Array
    neighbours: Array


def square_matrix(matrix: Any) -> Any:
    """`matrix` in CSR form. It may share its arrays with the argument."""
    rows = matrix if getattr(matrix, "format", None) == "csr" else sp.csr_array(matrix)
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1]:
        raise InputError(f"Only a square matrix can be factored; got shape {rows.shape}.")
    return rows


def graph_of(pattern: Any) -> Graph:
    """The graph that joins i and j ≠ i where entry (i, j) or (j, i) is stored, even as a zero."""
    rows = square_matrix(pattern)
    stored = sp.csr_array((np.ones(len(rows.indices), bool), rows.indices, rows.indptr), shape=rows.shape)
    joined = (stored + stored.T) > sp.eye_array(rows.shape[0], dtype=bool, format="csr")
    joined.sort_indices()
    return Graph(joined.indptr.astype(np.int64), joined.indices.astype(np.int64))


def elimination_tree(graph: Graph) -> tuple[Array, Array]:
    """For each column of the factor, its first row below the diagonal (or n), and its entries with the diagonal."""
    size = len(graph.starts) - 1
    parent = np.full(size, size, np.int64)
    _find_parents(*graph, parent, parent.copy())
    visit = postorder(parent, np.arange(size, dtype=np.int64))
    counts = np.zeros(size + 1, np.int64)
    _count_entries(*graph, parent, visit, np.arange(size + 1, dtype=np.int64), np.full(size, -1, np.int64), counts)
    return parent, counts[:size]


def postorder(parent: Array, siblings: Array) -> Array:
    """The nodes, with each subtree in one run that ends at its root. Siblings come in the order of `siblings`."""
    order = np.empty_like(parent)
    descendants = np.zeros(len(parent) + 1, np.int64)
    start = np.zeros_like(descendants)
    _place_subtrees(parent, siblings.astype(np.int64), descendants, start, order)
    return order


@kernel
def _find_parents(starts: Array, neighbours: Array, parent: Array, shortcut: Array) -> None:
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = neighbours[entry]
            while node < row:
                above = shortcut[node]
                shortcut[node] = row
                if above > row:
                    parent[node] = row
                node = above


@kernel
def _place_subtrees(parent: Array, siblings: Array, descendants: Array, start: Array, order: Array) -> None:
    size = len(parent)
    for node in range(size):
        descendants[parent[node]] += descendants[node] + 1
    for i in range(size):  # where each subtree starts within its parent's run
        node = siblings[i]
        order[node] = start[parent[node]]
        start[parent[node]] += descendants[node] + 1
    start[size] = 0
    for node in range(size - 1, -1, -1):
        start[node] = start[parent[node]] + order[node]
    for node in range(size):
        order[start[node] + descendants[node]] = node


@kernel
def _count_entries(
    starts: Array, neighbours: Array, parent: Array, visit: Array, merged: Array, latest: Array, counts: Array
) -> None:
    """Row i of the factor is the union of the paths from i's entries up to i (Gilbert, Ng and Peyton, 1994).

    So put +1 where a path begins, -1 where it meets the path before it and -1 above i, and sum over subtrees.
    """
    for step in range(len(visit)):
        column = visit[step]
        if latest[column] < 0:
            counts[column] += 1
        for entry in range(starts[column], starts[column + 1]):
            row = neighbours[entry]
            if row > column:
                counts[column] += 1
                meeting = latest[row]
                latest[row] = column
                if meeting >= 0:
                    while merged[meeting] != meeting:
                        merged[meeting] = merged[merged[meeting]]
                        meeting = merged[meeting]
                    counts[meeting] -= 1
        counts[parent[column]] += counts[column] - 1
        merged[column] = parent[column]
