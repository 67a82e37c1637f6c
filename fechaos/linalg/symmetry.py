"""Whether an assembled matrix is symmetric, whatever the sizes of its rows."""

import numpy as np
import scipy.sparse as sp

from fechaos.support.types import Array

SYMMETRY = 1e-13  # Assembly leaves a symmetric matrix this close to its transpose.


def is_symmetric(matrix: sp.csr_matrix | Array, components: Array | None = None) -> bool:
    """Each entry is set against the diagonal, and a coupling of two `components` against the largest such.

    Set against the largest entry of all, a flow would be lost beside one stiff row, such as a penalty's.
    """
    skew = sp.coo_matrix(matrix - matrix.T)
    roots = np.sqrt(np.abs(matrix.diagonal()))
    scales = roots[skew.row] * roots[skew.col]
    if components is not None and components.any():
        entries = sp.coo_matrix(matrix)
        largest = np.zeros(2 * (components.max() + 1,))
        np.maximum.at(largest, (components[entries.row], components[entries.col]), np.abs(entries.data))
        rows, columns = components[skew.row], components[skew.col]
        scales = np.where(rows == columns, scales, largest[rows, columns])
    return bool(np.all(np.abs(skew.data) <= SYMMETRY * scales))
