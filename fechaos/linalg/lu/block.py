"""The sparse LU and its block solve.

A = L D U is first factored with the pivots on the diagonal, which keeps the order and its low fill. That is stable for
the definite matrices of diffusion but not for all, so test solves measure the componentwise backward error
max |b − A x| / (|A| |x| + |b|). If it is at rounding, the factors are kept. If it is just above, each solve gets one
step of iterative refinement. Otherwise SuperLU's partial pivoting chooses the pivots. A panel is a C-contiguous array
of right-hand sides, which are solved together so that the factors are read once for all of them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from fechaos.linalg.costs import THREAD_ENTRIES
from fechaos.linalg.lu.analysis import Analysis
from fechaos.linalg.lu.elimination import square_matrix
from fechaos.linalg.lu.factor import Rows, factor
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.linalg.lu.pivoting import PivotedLU, singular_error
from fechaos.linalg.lu.residual import judge
from fechaos.linalg.lu.sweeps import sweep, sweep_column
from fechaos.support.errors import InputError, warn_accuracy
from fechaos.support.threads import Threads
from fechaos.support.types import Array

__all__ = ["Analysis", "BlockLU", "sparse_solver"]

PANEL_WIDTH = 64  # columns: enough to share the cost of reading the factors, few enough to stay in the cache
_PANEL_MULTIPLE = 4  # columns in a 256-bit vector, so that none is left part empty
_STABLE_ERROR = 50 * np.finfo(float).eps  # the backward error allowed, for each root of the length of the longest sum
_REFINEMENT_LIMIT = 1e-8  # a backward error that one step of refinement cannot be trusted to remove
_MOST_EXTRA_FILL = 6  # over SuperLU's entries; past this its own solve is as quick as ours


class BlockLU:
    """The factors of a square sparse matrix whose unknowns are already in a good order.

    `analysis` saves the symbolic work, and is ignored if the matrix has entries outside its pattern. `entries` counts
    the numbers stored. If diagonal pivots narrowly fail a residual check, each solve is refined once. If they fail
    badly, SuperLU chooses others, and `pivoted` is true.
    """

    def __init__(self, matrix: Any, analysis: Analysis | None = None) -> None:
        rows = _checked_rows(matrix)
        self.size = len(rows.starts) - 1
        along_diagonal = _factor_along_diagonal(rows, analysis)
        self.pivoted = along_diagonal is None
        self._solver = along_diagonal or _factor_with_pivoting(rows)
        self.entries = self._solver.entries

    def solve_panel(self, panel: Array) -> None:
        """Overwrite a C-contiguous float64 (n, width) array with the solution. Several threads may call at once."""
        if panel.ndim != 2 or len(panel) != self.size or panel.dtype != np.float64 or not panel.flags.carray:
            raise InputError(
                f"A panel must be a writable, C-contiguous float64 array of shape ({self.size}, width); "
                f"got {panel.dtype} of shape {panel.shape}. Use solve for other arrays."
            )
        if panel.size:
            self._solver.solve_panel(panel)

    def solve(self, rhs: Any) -> Array:
        """The solution for `rhs` of shape (n,) or (n, k), as a new array."""
        rhs = np.asarray(rhs)
        if rhs.ndim not in (1, 2) or len(rhs) != self.size or rhs.dtype.kind not in "biuf":
            raise InputError(
                f"The right-hand side must be real, of shape ({self.size},) or ({self.size}, k); "
                f"got {rhs.dtype} of shape {rhs.shape}."
            )
        count = 1 if rhs.ndim == 1 else rhs.shape[1]
        threads = Threads()
        width = _panel_width(count, threads.count if self.entries * count >= THREAD_ENTRIES else 1)
        if width >= count:
            solution = np.array(rhs, dtype=np.float64, order="C")
            self.solve_panel(solution.reshape(self.size, count))
            return solution
        solution = np.empty(rhs.shape)

        def solve_from(start: int) -> None:
            panel = np.array(rhs[:, start : start + width], dtype=np.float64, order="C")
            self.solve_panel(panel)
            solution[:, start : start + width] = panel

        with threads:
            threads.map(solve_from, range(0, count, width))
        return solution


def sparse_solver(matrix: Any) -> Callable[[Array], Array]:
    """Order and factor a CSR matrix, and return its solve."""
    order = nested_dissection(matrix)
    return partial(_solve_in_order, BlockLU(matrix[order][:, order]), order, np.argsort(order))


def _solve_in_order(factors: BlockLU, order: Array, back: Array, rhs: Array) -> Array:
    return factors.solve(rhs[order])[back]


class _DiagonalLU:
    """Our own factors, with the pivots on the diagonal."""

    def __init__(self, rows: Rows, analysis: Analysis | None) -> None:
        size = len(rows.starts) - 1
        if analysis is not None and analysis.size != size:
            raise InputError(f"The analysis is for {analysis.size} unknowns, but the matrix has {size}.")
        factors = None if analysis is None else factor(rows, analysis)
        if analysis is None or factors is None:
            analysis = Analysis(_as_matrix(rows))
            factors = factor(rows, analysis)
            assert factors is not None  # the analysis is of this very pattern
        # Numba finds the types of plain tuples several times as fast as those of named ones.
        self._blocks, self._factors = tuple(analysis.blocks), tuple(factors)
        self.entries = analysis.triangle_entries * (1 if factors.lower is factors.upper else 2)
        self.rounding = float(_STABLE_ERROR * analysis.tallest**0.5)

    def solve_panel(self, panel: Array) -> None:
        (sweep_column if panel.shape[1] == 1 else sweep)(self._blocks, self._factors, panel)


class _RefinedLU:
    """Slightly inaccurate factors, made good by one step of iterative refinement."""

    def __init__(self, rough: _DiagonalLU, rows: Rows) -> None:
        self._rough = rough
        self._matrix = _as_matrix(rows)
        self.entries = rough.entries

    def solve_panel(self, panel: Array) -> None:
        correction = panel.copy()
        self._rough.solve_panel(panel)
        correction -= self._matrix @ panel
        self._rough.solve_panel(correction)
        panel += correction


class _ReorderedLU:
    """Our own factors of a matrix whose rows and columns were moved to bring good pivots to the diagonal."""

    def __init__(self, moved: _DiagonalLU, row_order: Array, column_order: Array) -> None:
        self._moved = moved
        self._row_order = row_order
        self._column_order = column_order
        self.entries = moved.entries

    def solve_panel(self, panel: Array) -> None:
        work = panel.take(self._row_order, axis=0)
        self._moved.solve_panel(work)
        panel[self._column_order] = work


def _factor_along_diagonal(rows: Rows, analysis: Analysis | None) -> _DiagonalLU | _RefinedLU | None:
    """Factors that pass the residual check, or None if that takes other pivots."""
    plain = _DiagonalLU(rows, analysis)
    verdict = judge(rows, plain.solve_panel)
    solver: _DiagonalLU | _RefinedLU = plain
    if plain.rounding < verdict.backward_error <= _REFINEMENT_LIMIT:
        solver = _RefinedLU(plain, rows)
        verdict = judge(rows, solver.solve_panel)
    if verdict.backward_error > plain.rounding:
        return None
    if verdict.singular:
        raise singular_error()
    return solver


def _factor_with_pivoting(rows: Rows) -> _ReorderedLU | PivotedLU:
    """Factor again with SuperLU's pivots, for our faster sweeps. Keep SuperLU's factors if ours are larger or worse."""
    matrix = _as_matrix(rows)
    superlu = PivotedLU(matrix)
    verdict = judge(rows, superlu.solve_panel)
    if verdict.singular:
        raise singular_error()
    row_order, column_order = superlu.orders()
    moved = matrix[row_order][:, column_order]
    analysis = Analysis(moved)
    if analysis.factor_entries <= _MOST_EXTRA_FILL * superlu.entries:
        plain = _DiagonalLU(_checked_rows(moved), analysis)
        ours = _ReorderedLU(plain, row_order, column_order)
        if judge(rows, ours.solve_panel).backward_error <= max(
            plain.rounding, min(verdict.backward_error, _REFINEMENT_LIMIT)
        ):
            return ours
    if verdict.backward_error > _REFINEMENT_LIMIT:
        warn_accuracy(
            f"Solves with the system matrix leave a relative residual of {verdict.backward_error:.0e}. "
            "Choose units in which the unknowns are of like size."
        )
    return superlu


def _panel_width(count: int, threads: int) -> int:
    """A width of whole vectors that gives each thread the same number of panels."""
    panels = threads * max(1, math.ceil(count / (threads * PANEL_WIDTH)))
    return _PANEL_MULTIPLE * math.ceil(count / (_PANEL_MULTIPLE * panels))


def _checked_rows(matrix: Any) -> Rows:
    rows = square_matrix(matrix)
    if rows.dtype.kind not in "biuf":
        raise InputError(f"Only a real matrix can be factored; got {rows.dtype}.")
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if not np.isfinite(rows.data).all():
        raise InputError("The system matrix holds NaN or infinity. Check the coefficients, operators and mesh.")
    return Rows(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data.astype(np.float64))


def _as_matrix(rows: Rows) -> Any:
    size = len(rows.starts) - 1
    return sp.csr_array((rows.values, rows.columns, rows.starts.astype(np.int32)), shape=(size, size))
