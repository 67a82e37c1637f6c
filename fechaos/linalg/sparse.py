"""Operators on the full mesh, applied to panels of vectors."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.linalg import costs
from fechaos.linalg.dense import PANEL_NUMBERS, DenseSpace
from fechaos.linalg.lu.block import PANEL_WIDTH, Analysis, BlockLU
from fechaos.linalg.simd.kernels import FEW_MATRICES, add_mixed_product, add_sparse_mixture, sparse_products
from fechaos.linalg.simd.lanes import aligned_empty
from fechaos.linalg.symmetry import is_symmetric
from fechaos.linalg.tall import inner_products
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_ENTRIES_AT_ONCE = 1 << 14  # Their products with a few probes stay in the cache.
_PROJECTED_NUMBERS = 1 << 18  # of the products B_l V are made at once, and projected while in the cache,
_PROJECTED_ROWS = 512  # but no fewer rows, or adding up the results would take as long.
_MIXED_NUMBERS = 1 << 24  # Premixed matrices may take a quarter of a gigabyte.


class SparseStack:
    """Matrices on one CSR pattern; `entries` has a column for each."""

    def __init__(self, starts: Array, columns: Array, entries: Array) -> None:
        self.starts = np.asarray(starts, np.int64)
        self.columns = np.asarray(columns, np.int32)
        self.entries = np.ascontiguousarray(entries, np.float64)
        self.size, self.count = len(self.starts) - 1, self.entries.shape[1]

    @classmethod
    def restricted(cls, matrices: Sequence[sp.csr_matrix], kept: Array) -> "SparseStack":
        """The rows and columns `kept`, in that order, of each of `matrices`."""
        if not matrices:
            return cls(np.zeros(len(kept) + 1), np.zeros(0), np.zeros((0, 0)))
        union = joint_pattern(matrices)
        union.data = np.arange(1.0, union.nnz + 1)
        taken = union[kept][:, kept]
        taken.sort_indices()
        source = taken.data.astype(np.intp) - 1
        entries = np.empty((taken.nnz, len(matrices)))
        for first in range(0, len(matrices), 8):  # Eight fill a cache line of each row.
            aligned = [_aligned(matrix, union) for matrix in matrices[first : first + 8]]
            for start in range(0, taken.nnz, _ENTRIES_AT_ONCE):
                part = slice(start, start + _ENTRIES_AT_ONCE)
                entries[part, first : first + 8] = np.array([data.take(source[part]) for data in aligned]).T
        return cls(taken.indptr, taken.indices, entries)

    @property
    def nbytes(self) -> int:
        return self.entries.nbytes + self.columns.nbytes

    def matrix(self, number: int = 0) -> sp.csr_matrix:
        return sp.csr_matrix((self.entries[:, number].copy(), self.columns, self.starts), (self.size, self.size))

    def with_entries(self, entries: Array) -> "SparseStack":
        return SparseStack(self.starts, self.columns, entries)

    def combined(self, weights: Array, firsts: Array) -> "SparseStack":
        """Weighted sums of neighbouring matrices. Sum k begins at matrix `firsts[k]`."""
        return self.with_entries(combined_columns(self.entries, weights, firsts))

    def products(self, runs: Array, source: Array, out: Array, threads: Threads | None = None) -> None:
        """For each run (matrix, from, to, length), fill those columns of `out` with a product."""

        def fill(rows: tuple[int, int]) -> None:
            sparse_products(self.starts, self.columns, self.entries, runs, source, out, *rows)

        if threads is None:
            fill((0, self.size))
        else:
            bounds = np.linspace(0, self.size, threads.count + 1).astype(int).tolist()
            threads.map(fill, pairwise(bounds))

    def times(self, number: int, source: Array, out: Array | None = None) -> Array:
        """One of the matrices times a panel."""
        out = np.empty_like(source) if out is None else out
        runs = np.array([[number, 0, 0, source.shape[1]]])
        sparse_products(self.starts, self.columns, self.entries, runs, source, out, 0, self.size)
        return out

    def mixture(self, weights: Array) -> Callable[[Array, Array], None]:
        """A function that adds Σ_l weights[l, p] B_l source[:, p] to out[:, p].

        All are complex, with a multiple of four columns, and the two panels are seen as real. Many matrices are mixed
        once, by BLAS.
        """
        if self.count > FEW_MATRICES and len(self.columns) * weights.shape[1] < _MIXED_NUMBERS:
            return partial(add_mixed_product, self.starts, self.columns, self.entries @ weights.view(float))
        padded = aligned_empty((-(-self.count // 4) * 4, 2 * weights.shape[1]))
        padded[: self.count], padded[self.count :] = weights.view(float), 0.0
        return partial(add_sparse_mixture, self.starts, self.columns, self.entries, padded)

    def pairings(self, left: Array, right: Array) -> Array:
        """left[:, p]ᵀ B_l right[:, p] for complex panels, shape (matrices, columns)."""
        total = np.zeros((self.count, 2 * left.shape[1]))
        for start in range(0, len(self.columns), _ENTRIES_AT_ONCE):
            part = slice(start, start + _ENTRIES_AT_ONCE)
            products = left.take(self._rows[part], axis=0) * right.take(self.columns[part], axis=0)
            total += self.entries[part].T @ products.view(float)
        return total.view(complex)

    def images(self, source: Array) -> Array:
        """B_l source[:, k] for a real panel, shape (columns, matrices, unknowns)."""
        width = source.shape[1]
        matrices = np.arange(self.count)
        runs = np.column_stack([matrices, 0 * matrices, width * matrices, 0 * matrices + width])
        products = np.empty((self.size, self.count * width))
        self.products(runs, source, products)
        return np.ascontiguousarray(products.reshape(self.size, self.count, width).T)

    @cached_property
    def _rows(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.starts))

    def row_sums(self) -> Array:
        """Of the absolute entries, shape (rows, matrices)."""
        count = len(self.columns)
        return sp.csr_array((np.ones(count), np.arange(count), self.starts), (self.size, count)) @ np.abs(self.entries)

    def is_symmetric(self, components: Array) -> bool:
        return all(is_symmetric(self.matrix(number), components) for number in range(self.count))

    def transposed(self) -> "SparseStack":
        order = np.argsort(self.columns, kind="stable")
        starts = np.searchsorted(self.columns[order], np.arange(self.size + 1))
        return SparseStack(starts, self._rows[order], self.entries[order])

    def projected(self, tests: Array, vectors: Array) -> Array:
        """testsᵀ B_l vectors for each matrix."""
        rank = vectors.shape[1]
        numbers = np.arange(self.count)
        runs = np.column_stack([numbers, 0 * numbers, rank * numbers, 0 * numbers + rank])
        height = max(_PROJECTED_NUMBERS // max(self.count * rank, 1), _PROJECTED_ROWS)

        def over(rows: tuple[int, int]) -> Array:
            total = np.zeros((rank, self.count * rank))
            room = np.empty((height, self.count * rank))
            for first in range(*rows, height):
                count = min(height, rows[1] - first)
                sparse_products(self.starts[first:], self.columns, self.entries, runs, vectors, room, 0, count)
                total += tests[first : first + count].T @ room[:count]
            return total

        with Threads() as threads:
            totals = threads.map(over, pairwise(np.linspace(0, self.size, threads.count + 1).astype(int).tolist()))
        return np.sum(totals, axis=0).reshape(rank, self.count, rank).swapaxes(0, 1)


class SparseSpace:
    """The unknowns of the full mesh.

    `capacity` is the matrix C in front of du/dt, and `mass` the matrix of the L2 inner product, in which all errors
    are measured. `pattern` holds the entries of C and of the drift. In a system of equations, `components` tells
    which one each unknown belongs to.
    """

    def __init__(
        self, capacity: SparseStack, mass: SparseStack, pattern: sp.csr_matrix, components: Array | None = None
    ) -> None:
        self.components = np.zeros(mass.size, np.intp) if components is None else components
        self.component_count = int(self.components.max()) + 1
        self.capacity = capacity
        self.mass = mass
        self.size = mass.size
        self.panel_width = max(PANEL_WIDTH, 8 * (PANEL_NUMBERS // 8 // self.size))
        self._pattern = pattern

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return SparseSpace, (self.capacity, self.mass, self._pattern, self.components)

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self._pattern)

    @property
    def factor_bytes(self) -> int:
        return int(self.analysis.factor_bytes)

    @property
    def column_seconds(self) -> float:
        """Roughly what one step of one vector costs."""
        return costs.sparse_step_seconds(self.size, self.analysis.factor_entries)

    @property
    def factor_seconds(self) -> float:
        return costs.SPARSE_FACTOR_COLUMNS * self.column_seconds

    @cached_property
    def root_volumes(self) -> Array:
        """Scaled by these, shape (unknowns, 1), a vector's plain length is close to its L2 norm."""
        return self.mass.matrix().diagonal()[:, None] ** 0.5

    @cached_property
    def edges(self) -> sp.csr_array:
        """Takes values to their differences between neighbouring unknowns of one component."""
        pairs = sp.triu(self.mass.matrix(), 1).tocoo()
        ends = np.column_stack([pairs.row, pairs.col])[self.components[pairs.row] == self.components[pairs.col]]
        signs = np.tile([1.0, -1.0], len(ends))
        return sp.csr_array((signs, ends.ravel(), 2 * np.arange(len(ends) + 1)), (len(ends), self.size))

    @property
    def edge_components(self) -> Array:
        return self.components[self.edges.indices[::2]]

    @cached_property
    def adjoint(self) -> "SparseSpace":
        """The same with C transposed."""
        if self.capacity.is_symmetric(self.components):
            return self
        return SparseSpace(self.capacity.transposed(), self.mass, self._pattern, self.components)

    def capacity_times(self, source: Array, out: Array | None = None) -> Array:
        return self.capacity.times(0, source, out)

    def adjoint_starts(self, functionals: Array) -> Array:
        """C⁻ᵀ times columns of weights: an adjoint solve from there gives the sensitivity of those functionals."""
        return self._transposed_capacity.solve(functionals)

    @cached_property
    def _transposed_capacity(self) -> BlockLU:
        return BlockLU(self.adjoint.capacity.matrix(), self.analysis)

    def mass_times(self, source: Array) -> Array:
        return self.mass.times(0, source)

    def squared_norms(self, panel: Array) -> Array:
        """The squared L2 norm of each component of each column, shape (components, columns)."""
        weighted = self.mass_times(panel)
        if self.component_count == 1:
            return np.einsum("ij,ij->j", panel, weighted)[None]
        weighted *= panel
        return (self.components == np.arange(self.component_count)[:, None]) @ weighted

    def subspace(self, basis: Array) -> DenseSpace:
        """The coordinates in an L2-orthonormal `basis`."""
        gram = None if self.capacity is self.mass else inner_products(basis, self.capacity_times(basis))
        if self.component_count == 1:
            return DenseSpace(basis.shape[1], gram=gram)
        weighted = self.mass_times(basis)
        masks = self.components == np.arange(self.component_count)[:, None]
        return DenseSpace(basis.shape[1], np.array([basis[mask].T @ weighted[mask] for mask in masks]), gram)

    def factor(self, drift: SparseStack, weight: float) -> BlockLU:
        """The factors of C − weight · A."""
        capacity = self.capacity
        if np.array_equal(capacity.starts, drift.starts) and np.array_equal(capacity.columns, drift.columns):
            return BlockLU(drift.with_entries(capacity.entries - weight * drift.entries[:, :1]).matrix(), self.analysis)
        return BlockLU(capacity.matrix() - weight * drift.matrix(), self.analysis)


def combined_columns(columns: Array, weights: Array, firsts: Array) -> Array:
    """Weighted sums of neighbouring columns. Sum k begins at column `firsts[k]`."""
    if len(firsts) == 1:
        return (columns @ weights)[:, None]
    if len(firsts) == len(weights):
        return columns * weights
    return np.add.reduceat(columns * weights, firsts, axis=1)


def joint_pattern(matrices: Sequence[sp.csr_matrix]) -> sp.csr_matrix:
    """A matrix of positive entries wherever one of `matrices` stores one."""
    union = _ones(matrices[0])
    for matrix in matrices[1:]:
        if not _same_pattern(matrix, union):
            union = union + _ones(matrix)
    union.sum_duplicates()
    return union


def _ones(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix((np.ones(matrix.nnz), matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def _same_pattern(first: sp.csr_matrix, second: sp.csr_matrix) -> bool:
    return np.array_equal(first.indptr, second.indptr) and np.array_equal(first.indices, second.indices)


def _aligned(matrix: sp.csr_matrix, pattern: sp.csr_matrix) -> Array:
    """The entries of `matrix` at the places of a pattern that holds it."""
    if _same_pattern(matrix, pattern):
        return matrix.data

    def places(of: sp.csr_matrix) -> Array:
        return np.repeat(np.arange(of.shape[0]) * of.shape[1], np.diff(of.indptr)) + of.indices

    return np.bincount(np.searchsorted(places(pattern), places(matrix)), matrix.data, pattern.nnz)
