"""The order of the unknowns that keeps the factors sparse."""

from typing import Any

import numpy as np
import pymetis
import scipy.sparse as sp

from fechaos.checks import Array


def nested_dissection(pattern: Any) -> Array:
    """An order such that `A[order][:, order]` has sparse factors."""
    entries = sp.coo_array(pattern)
    off = entries.row != entries.col
    if not off.any():
        return np.arange(pattern.shape[0])
    graph = sp.csr_array((np.ones(off.sum(), bool), (entries.row[off], entries.col[off])), shape=pattern.shape)
    graph = graph + graph.T
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(graph.indptr, graph.indices))
    return np.array(order, dtype=np.intp)
