"""The sparsity pattern that all matrices of a basis share."""

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.simd.compile import kernel
from fechaos.support.types import Array


@kernel
def _find_slots(indptr: Array, indices: Array, dofs: Array, slots: Array) -> None:
    for cell in range(dofs.shape[1]):
        for i in range(dofs.shape[0]):
            row = dofs[i, cell]
            for j in range(dofs.shape[0]):
                slot = indptr[row]
                while indices[slot] < dofs[j, cell]:
                    slot += 1
                slots[i * dofs.shape[0] + j, cell] = slot


class Pattern:
    """Every pair of degrees of freedom that share a cell, in CSR order."""

    def __init__(self, element_dofs: Array, size: int) -> None:
        local, cells = element_dofs.shape
        incidence = sp.csr_matrix(
            (np.ones(local * cells, bool), element_dofs.T.ravel(), np.arange(cells + 1) * local), (cells, size)
        )
        pairs = incidence.T.tocsr() @ incidence
        pairs.sort_indices()
        self.size, self.indptr, self.indices = size, pairs.indptr, pairs.indices

    def slots(self, element_dofs: Array) -> Array:
        """Where each entry of each local matrix belongs, shape (local², cells)."""
        slots = np.empty((len(element_dofs) ** 2, element_dofs.shape[1]), np.intp)
        _find_slots(self.indptr, self.indices, np.ascontiguousarray(element_dofs, np.int32), slots)
        return slots

    def matrix(self, slots: Array, local: Array) -> sp.csr_matrix:
        """Add local matrices up."""
        data = np.bincount(slots.ravel(), local.ravel(), len(self.indices))
        return sp.csr_matrix((data, self.indices, self.indptr), (self.size, self.size))
