"""The sparse LU and its block solve."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fechaos.checks import Array
from fechaos.errors import InputError


class Analysis:
    """The symbolic work for an ordered pattern."""

    def __init__(self, pattern: Any) -> None:
        self.factor_entries = 20 * pattern.nnz
        self.factor_bytes = 8 * self.factor_entries


class BlockLU:
    """The factors of an ordered matrix."""

    def __init__(self, matrix: Any, analysis: Analysis | None = None) -> None:
        try:
            self._lu = splu(sp.csc_array(matrix, dtype=float), permc_spec="NATURAL", diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise InputError("The matrix is singular.") from error
        self.entries = self._lu.nnz

    def solve_panel(self, panel: Array) -> None:
        """Overwrite a C-contiguous (n, width) array with the solution."""
        panel[:] = self._lu.solve(panel)

    def solve(self, rhs: Array) -> Array:
        """The solution, as a new array."""
        return np.ascontiguousarray(self._lu.solve(np.asarray(rhs, dtype=float)))
