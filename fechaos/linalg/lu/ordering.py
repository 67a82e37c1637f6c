"""The order of the unknowns that keeps the factors sparse.

Nested dissection finds a small separator that splits the graph in two, numbers it last, and repeats on both halves. No
fill joins the halves. METIS finds the separators, or `level_sets` where it is missing. A postorder of the elimination
tree then makes the columns of each supernode adjacent, without changing the fill.
"""

import contextlib
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.linalg.lu import level_sets, metis
from fechaos.linalg.lu.elimination import Graph, elimination_tree, graph_of, postorder, square_matrix
from fechaos.support.types import Array

_LARGE_GRAPH = 2_000_000  # neighbours from which METIS takes seconds


def nested_dissection(pattern: Any) -> Array:
    """An order such that `A[order][:, order]` has sparse factors with wide blocks. Equal patterns give equal orders."""
    rows = square_matrix(pattern)
    graph = graph_of(rows)
    if not len(graph.neighbours):
        return np.arange(rows.shape[0])
    order = _interruptible_metis(graph) if metis.is_usable() else level_sets.dissect(graph)
    graph = graph_of(rows[order][:, order])
    parent, counts = elimination_tree(graph)
    gathered = _gather(parent, counts)
    return order[gathered[_sort_separators(graph, parent, counts, gathered)]]


def gather_subtrees(pattern: Any) -> Array:
    """An order with the same fill and pivots as the given one, in which columns of like structure are adjacent."""
    return _gather(*elimination_tree(graph_of(pattern)))


def _gather(parent: Array, counts: Array) -> Array:
    return postorder(parent, np.argsort(counts, kind="stable"))


def _sort_separators(graph: Graph, parent: Array, counts: Array, order: Array) -> Array:
    """Within `order`, sort each run of columns with the same rows by their first neighbour, which adds no fill.

    The columns that touch one subdomain are then adjacent, so that it updates few blocks.
    """
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    first_neighbour = np.minimum.reduceat(np.append(place[graph.neighbours], len(order)), graph.starts[:-1])
    breaks = (parent[order[:-1]] != order[1:]) | (np.diff(counts[order]) != -1)
    return np.lexsort((first_neighbour[order], np.append(0, np.cumsum(breaks))))


def _interruptible_metis(graph: Graph) -> Array:
    """METIS holds the interpreter and so defers Ctrl-C. A large graph goes to another process, if one can be had."""
    if len(graph.neighbours) >= _LARGE_GRAPH and Path(sys.executable or "").name.startswith("python"):
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            message = np.concatenate([[len(graph.starts)], *graph]).tobytes()
            reply = subprocess.run(
                [sys.executable, "-P", metis.__file__], input=message, capture_output=True, check=True
            )
            if len(reply.stdout) == graph.starts[1:].nbytes:
                return np.frombuffer(reply.stdout, np.int64)
    return metis.dissect(*graph)
