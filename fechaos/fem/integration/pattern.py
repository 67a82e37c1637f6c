"""The sparsity pattern that all matrices of a basis share."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.simd.compile import kernel
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_ENTRIES_AT_ONCE = 1 << 16  # of local matrices, which then stay in the cache


@kernel
def _find_slots(indptr: Array, indices: Array, dofs: Array, slots: Array) -> None:
    for cell in range(dofs.shape[1]):
        for i in range(dofs.shape[0]):
            row = dofs[i, cell]
            for j in range(dofs.shape[0]):
                slot = indptr[row]
                while indices[slot] < dofs[j, cell]:
                    slot += 1
                slots[cell, i * dofs.shape[0] + j] = slot


@kernel
def _add_up(slots: Array, local: Array, data: Array) -> None:
    for cell in range(slots.shape[0]):
        for entry in range(slots.shape[1]):
            data[np.uint64(slots[cell, entry])] += local[cell, entry]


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
        """Where each entry of each local matrix belongs, shape (cells, local²)."""
        slots = np.empty((element_dofs.shape[1], len(element_dofs) ** 2), self.indptr.dtype)
        _find_slots(self.indptr, self.indices, np.ascontiguousarray(element_dofs, np.int32), slots)
        return slots

    def matrix(self, slots: Array, local: Callable[[slice], Array]) -> sp.csr_matrix:
        """Add local matrices up. `local` gives those of some cells, shaped as their slots."""
        data = np.zeros(len(self.indices))
        for cells in chunks(len(slots), slots.shape[1], _ENTRIES_AT_ONCE):
            _add_up(slots[cells], np.ascontiguousarray(local(cells)), data)
        return sp.csr_matrix((data, self.indices, self.indptr), (self.size, self.size))
