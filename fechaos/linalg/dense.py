"""Operators in a small subspace whose basis is orthonormal in L2.

They offer what the sparse ones do, so that one stepper serves both.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri, dgetrs

from fechaos.linalg import costs
from fechaos.linalg.simd.kernels import (
    FEW_MATRICES,
    add_dense_mixed_product,
    add_weighted_blocks,
    dense_products,
    paired_blocks,
)
from fechaos.linalg.symmetry import is_symmetric
from fechaos.support.threads import Threads
from fechaos.support.types import Array

PANEL_NUMBERS = 1 << 15  # Few unknowns get wider panels, or Python would take most of the time.
_BLAS_WIDTH = 128  # BLAS reaches its speed from about this many columns.
_DENSE_MIXED_NUMBERS = 1 << 23  # Premixed matrices may take an eighth of a gigabyte.
_LAPACK_BLOCK = 64  # columns of room, without which the inverse is not made in blocks


class DenseStack:
    """Matrices along the first axis of `entries`."""

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        self.count, self.size = entries.shape[:2]

    @property
    def nbytes(self) -> int:
        return self.entries.nbytes

    def combined(self, weights: Array, firsts: Array) -> "DenseStack":
        """Weighted sums of neighbouring matrices. Sum k begins at matrix `firsts[k]`."""
        if len(firsts) == 1:
            return DenseStack((weights @ self.entries.reshape(self.count, -1)).reshape(1, self.size, self.size))
        return DenseStack(np.add.reduceat(self.entries * weights[:, None, None], firsts))

    def products(self, runs: Array, source: Array, out: Array, threads: Threads | None = None) -> None:
        """For each run (matrix, from, to, length), fill those columns of `out` with a product."""
        if threads is None:
            dense_products(self.entries, runs, source, out)
        else:
            threads.map(lambda part: self.products(part, source, out), np.array_split(runs, threads.count))

    def mixture(self, weights: Array) -> Callable[[Array, Array], None]:
        """As for sparse matrices. Many are mixed once, for all the terms of a step's series."""
        if self.count > FEW_MATRICES and weights.shape[1] * self.size**2 < _DENSE_MIXED_NUMBERS:
            mixed = (weights.view(float).T @ self.entries.reshape(self.count, -1)).reshape(-1, self.size, self.size)
            return lambda source, out: add_dense_mixed_product(mixed, source.view(complex), out.view(complex))
        return lambda source, out: add_weighted_blocks(self._products(source.view(complex)), weights, out.view(complex))

    def pairings(self, left: Array, right: Array) -> Array:
        """left[:, p]ᵀ B_l right[:, p] for complex panels, shape (matrices, columns)."""
        return paired_blocks(self._products(right), left)

    def images(self, source: Array) -> Array:
        """B_l source[:, k] for a real panel, shape (columns, matrices, unknowns)."""
        return (source.T @ self.entries.reshape(-1, self.size).T).reshape(-1, self.count, self.size)

    def _products(self, source: Array) -> Array:
        """B_l source for all l, by one matrix product."""
        products = self.entries.reshape(-1, self.size) @ source.view(float)
        return products.view(complex).reshape(self.count, *source.shape)

    def projected(self, tests: Array, vectors: Array) -> Array:
        """testsᵀ B_l vectors for each matrix."""
        return tests.T @ self.entries @ vectors

    def is_symmetric(self, components: Array | None) -> bool:
        return all(is_symmetric(matrix, components) for matrix in self.entries)

    def transposed(self) -> "DenseStack":
        return DenseStack(self.entries.swapaxes(1, 2))


class DenseInverse:
    """A lone column is solved with the LU. The inverse costs twice that again, and is made for the first panel."""

    def __init__(self, matrix: Array) -> None:
        self._lu, self._pivots, singular = dgetrf(matrix)
        if singular:
            raise np.linalg.LinAlgError("Singular matrix")
        self._inverse: Array | None = None
        self.entries = matrix.size

    def solve_panel(self, panel: Array) -> None:
        if self._inverse is None:
            if panel.shape[1] == 1:
                panel[:] = dgetrs(self._lu, self._pivots, panel)[0]
                return
            self._inverse = dgetri(self._lu, self._pivots, lwork=_LAPACK_BLOCK * len(panel))[0]
        panel[:] = self._inverse @ panel


class DiagonalInverse:
    def __init__(self, diagonal: Array) -> None:
        self._inverse = 1 / diagonal[:, None]
        self.entries = len(diagonal)

    def solve_panel(self, panel: Array) -> None:
        panel *= self._inverse


class DenseSpace:
    """The coordinates of a subspace. Its capacity and its mass matrix are both the identity.

    In a system of equations, `component_masses` split the mass matrix by component. `gram` is Vᵀ C V, by which the
    equations were divided, unless that is the identity. `diagonal` says that all operators are, and so cost next to
    nothing.
    """

    def __init__(
        self, size: int, component_masses: Array | None = None, gram: Array | None = None, diagonal: bool = False
    ) -> None:
        self.gram = gram
        self._component_masses = component_masses
        self.component_count = 1 if component_masses is None else len(component_masses)
        self.size = size
        self.panel_width = max(_BLAS_WIDTH, 8 * (PANEL_NUMBERS // 8 // size))
        self.factor_bytes = 16 * size**2
        self.column_seconds = costs.dense_step_seconds(size, diagonal)
        self.factor_seconds = costs.dense_factor_seconds(size)
        self.root_volumes = np.ones((size, 1))

    @property
    def adjoint(self) -> "DenseSpace":
        return self

    def capacity_times(self, source: Array, out: Array | None = None) -> Array:
        if out is None:
            return source.copy()
        out[:] = source
        return out

    def adjoint_starts(self, functionals: Array) -> Array:
        return functionals

    def squared_norms(self, panel: Array) -> Array:
        """The squared L2 norm of each component of each column, shape (components, columns)."""
        if self._component_masses is None:
            return np.einsum("ij,ij->j", panel, panel)[None]
        return np.maximum(np.einsum("ij,cij->cj", panel, self._component_masses @ panel), 0.0)

    def subspace(self, basis: Array, diagonal: bool = False) -> "DenseSpace":
        """The coordinates in an orthonormal `basis`."""
        masses = None if self._component_masses is None else basis.T @ self._component_masses @ basis
        gram = None if self.gram is None else basis.T @ self.gram @ basis
        return DenseSpace(basis.shape[1], masses, gram, diagonal)

    def factor(self, drift: DenseStack, weight: float) -> DenseInverse | DiagonalInverse:
        """The inverse of I − weight · A."""
        matrix = drift.entries[0]
        if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
            return DiagonalInverse(1 - weight * matrix.diagonal())
        return DenseInverse(np.eye(self.size) - weight * matrix)
