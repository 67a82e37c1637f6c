"""SuperLU with partial pivoting, for matrices that cannot be factored along their diagonal.

It factors R A C, where the diagonal R and C come from Ruiz's equilibration: each round divides every row and column by
the root of its absolute sum. They are rounded to powers of two, so that scaling adds no rounding error.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from fechaos.linalg.lu.ordering import gather_subtrees
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_BALANCING_ROUNDS = 20  # a round about halves the exponent of an imbalance, and the scales need only be within 2


def singular_error() -> InputError:
    """The error for a matrix that has no inverse."""
    return InputError(
        "The system matrix is singular to working precision. Check the units and signs of the coefficients and "
        "operators, look for unknowns that no cell touches, or change the number of steps."
    )


class PivotedLU:
    """SuperLU's factors of a CSR matrix. It is balanced first, so that the pivots do not depend on units."""

    def __init__(self, matrix: Any) -> None:
        if structural_rank(matrix != 0) < matrix.shape[0]:
            raise singular_error()
        self._matrix = matrix
        self._row_scale, self._column_scale = _balance(matrix)
        balanced = sp.diags_array(self._row_scale) @ matrix @ sp.diags_array(self._column_scale)
        try:
            self._lu = splu(_with_c_indices(balanced.tocsc()))
        except RuntimeError as error:
            if "singular" not in str(error):
                raise
            raise singular_error() from None
        self.entries = int(self._lu.nnz)

    def orders(self) -> tuple[Array, Array]:
        """The orders of rows and of columns that bring the pivots to the diagonal."""
        rows = np.argsort(self._lu.perm_r)
        columns = np.argsort(self._lu.perm_c)
        gathered = gather_subtrees(self._matrix[rows][:, columns])
        return rows[gathered], columns[gathered]

    def solve_panel(self, panel: Array) -> None:
        """Overwrite `panel` with the solution."""
        np.multiply(self._lu.solve(panel * self._row_scale[:, None]), self._column_scale[:, None], out=panel)


def _balance(matrix: Any) -> tuple[Array, Array]:
    """Powers of two for rows and columns that bring the sum of each near 1."""
    sizes = abs(matrix)
    transposed = sizes.T
    rows, columns = np.ones((2, matrix.shape[0]))
    for _ in range(_BALANCING_ROUNDS):
        rows, columns = np.sqrt(rows) / np.sqrt(sizes @ columns), np.sqrt(columns) / np.sqrt(transposed @ rows)
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(columns)))


def _with_c_indices(matrix: Any) -> Any:
    return sp.csc_array((matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), matrix.shape)
