"""The order of the unknowns that keeps the factors sparse."""

from typing import Any

import numpy as np
import pymetis

from fechaos.checks import Array
from fechaos.linalg.elimination import elimination_tree, graph_of, postorder, square_matrix


def nested_dissection(pattern: Any) -> Array:
    """An order such that `A[order][:, order]` has sparse factors with wide blocks. Equal patterns give equal orders."""
    rows = square_matrix(pattern)
    graph = graph_of(rows)
    if not len(graph.neighbours):
        return np.arange(rows.shape[0])
    options = pymetis.Options(niter=1)
    order = np.array(pymetis.nested_dissection(pymetis.CSRAdjacency(*graph), options=options)[0], dtype=np.intp)
    return order[gather_subtrees(rows[order][:, order])]


def gather_subtrees(pattern: Any) -> Array:
    """An order with the same fill and pivots as the given one, in which columns of like structure are adjacent."""
    parent, counts = elimination_tree(graph_of(pattern))
    return postorder(parent, np.argsort(counts, kind="stable"))
