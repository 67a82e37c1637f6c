"""Upper bounds on the growth rate of the drift and on the norms of the noise operators.

Both are top eigenvalues of symmetric pencils. The growth rate μ is that of (A + Aᵀ, M), and ‖B‖ that of
([[0, B], [Bᵀ, 0]], diag(M, M)). Shift-invert Lanczos finds the eigenvalue. By Sylvester's law of inertia, σ lies above
the whole spectrum of (S, M) exactly if σM − S has only positive pivots, which turns the estimate into a bound.

Throughout this package M is the matrix of the capacity, and ‖v‖² = ∫ capacity v². In that norm the equation is one
with a capacity of 1 and the operators M⁻¹ A and M⁻¹ B.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh, splu

from fechaos.fem.assembly import AssembledTerm, Assembly
from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.forms.coefficients import EIGENVALUE_ROUNDING
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.linalg.lu.block import sparse_solver
from fechaos.linalg.lu.ordering import nested_dissection
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_DENSE_SIZE = 200  # Up to this many unknowns, a dense eigensolver takes milliseconds and needs no confirmation.
_SHIFT_GROWTH = 4  # Each shift that is too low costs a factorisation, so the steps grow quickly.
_LANCZOS_TOLERANCE = 1e-4  # It can be loose, since a factorisation confirms the result.
_LANCZOS_RESTARTS = 200  # A cap on the cost. Past it the shift itself is returned, which is a looser bound.
# Fractions of the way from Lanczos's value to the shift, tried in turn. The third is twice its tolerance.
_MARGINS = (1e-9, 1e-6, 2e-4, 1e-2)
# A multiplier's norm is about its largest effect on a smooth function, while a derivative's grows as 1 / h.
_DERIVATIVE_RATIO = 3
_GUESS_MARGIN = 1.1  # Row sums nearly give a multiplier's norm, so a first shift this far above them tends to hold.


def top_eigenvalue(matrix: Any, mass: Any, scale: float) -> float:
    """A number just above the top eigenvalue of a symmetric pencil. `scale` is a first guess of its size.

    An iteration only approaches it from below, so a factorisation confirms each number that is returned.
    """
    rounding = EIGENVALUE_ROUNDING * float(np.max(abs(matrix) @ np.ones(mass.shape[0]) / mass.diagonal()))
    if mass.shape[0] <= _DENSE_SIZE:
        return float(eigh(matrix.toarray(), mass.toarray(), eigvals_only=True)[-1]) + rounding
    order = nested_dissection(abs(matrix) + abs(mass))
    matrix = matrix[order][:, order]
    mass = mass[order][:, order]
    ones = np.ones(len(order))
    shift = max(float(ones @ matrix @ ones / (ones @ mass @ ones)), 0.0) + scale + rounding
    while (solve := _definite_solve(shift * mass - matrix)) is None:
        scale *= _SHIFT_GROWTH
        shift += scale
    inverse = LinearOperator(mass.shape, lambda vector: -solve(vector), dtype=float)
    start = np.random.default_rng(0).random(len(order))
    try:
        values, _ = eigsh(
            matrix, 1, mass, sigma=shift, OPinv=inverse, v0=start, tol=_LANCZOS_TOLERANCE, maxiter=_LANCZOS_RESTARTS
        )
    except ArpackNoConvergence:
        return shift
    below = values[0]
    for margin in _MARGINS:
        above = float(below + margin * (shift - below) + rounding)
        if _definite_solve(above * mass - matrix) is not None:
            return above
    return shift


def _definite_solve(matrix: Any) -> Callable[[Array], Array] | None:
    """The solve of an ordered symmetric matrix, or None unless its pivots show it to be positive definite."""
    try:
        lu = splu(matrix.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return lu.solve if np.array_equal(lu.perm_r, lu.perm_c) and lu.U.diagonal().min() > 0 else None


class Operators:
    """A problem's matrices on its free degrees of freedom. A squared L2 norm is at most `to_l2` times the one here."""

    def __init__(self, assembly: Assembly, t_end: float) -> None:
        self.assembly = assembly
        self.t_end = t_end
        self.mass = self.restricted(assembly.capacity)
        self._has_positive_weights = assembly.builder.basis.dx.min() >= 0
        self.to_l2 = 1 / float(assembly.capacity_values.min())
        if not self._has_positive_weights and np.ptp(assembly.capacity_values):
            self.to_l2 = top_eigenvalue(assembly.mass, assembly.capacity, self.to_l2)
        self.has_lift = assembly.lift.varying or bool(assembly.lift.at(0.0).any())
        self._solve_mass: Callable[[Array], Array] | None = None

    def restricted(self, matrix: Any) -> Any:
        return matrix[self.assembly.free][:, self.assembly.free] if len(self.assembly.fixed) else matrix

    def project(self, load: Array) -> Array:
        """M⁻¹ load, the projection of a load on the free degrees of freedom."""
        if self._solve_mass is None:
            self._solve_mass = sparse_solver(self.mass)
        return self._solve_mass(load[self.assembly.free])

    def load_norm(self, load: Array) -> float:
        return float(np.sqrt(abs(load[self.assembly.free] @ self.project(load)))) if load.any() else 0.0

    def symmetric_drift(self, t: float) -> Any:
        """A + Aᵀ on the free degrees of freedom."""
        drift = self.restricted(self.assembly.drift.at(t))
        return drift + drift.T

    def growth_rate(self, t: float) -> float:
        """μ, with d/dt ‖v‖² ≤ μ ‖v‖² for the noise-free flow."""
        return top_eigenvalue(self.symmetric_drift(t), self.mass, 1 / self.t_end)

    def norm_at(self, number: int, term: AssembledTerm) -> Callable[[float], float]:
        """‖B(t)‖ for a term that has an operator."""
        assert term.operator is not None
        operator = term.operator
        cells = self.assembly.builder.cells
        if term.transport is not None:
            raise _unbounded(number, "has transport, which takes a derivative")
        if term.term.operator is not None:
            return self._own_operator_norm(number, term)
        if not self._has_positive_weights or (cells.basis.N <= _DENSE_SIZE and not operator.varying):
            return lambda t: self._matrix_norm(operator.at(t))
        # With positive quadrature weights, no function is multiplied by more than the largest value.
        multiplier = Field(f"multiplier of term {number}", term.term.multiplier, Kind.scalar())
        return lambda t: float(np.abs(multiplier.at(QuadraturePoints(cells), t) / self.assembly.capacity_values).max())

    def _own_operator_norm(self, number: int, term: AssembledTerm) -> Callable[[float], float]:
        given = term.term.operator
        operator = term.operator
        assert operator is not None
        if isinstance(given, dict) or (isinstance(given, tuple) and not isinstance(given[1], skfem.CellBasis)):
            raise _unbounded(number, "has an operator on a boundary")
        smooth = self._smooth_functions()

        def norm(t: float) -> float:
            matrix = operator.at(t)
            size = self._matrix_norm(matrix)
            # Derivatives show as a norm far above what the operator does to constant and linear functions.
            if size > _DERIVATIVE_RATIO * np.abs(self.project(matrix @ smooth)).max():
                raise _unbounded(number, "has an operator that acts like a derivative")
            return size

        return norm

    def _smooth_functions(self) -> Array:
        """Constant functions in each component, and linear ones for a nodal element, as columns."""
        components = self.assembly.builder.components
        if components is None:
            basis = self.assembly.builder.basis
            cells = self.assembly.builder.cells
            units = np.eye(cells.components)[:, :, None, None]
            loads = [cells.load(unit * np.ones(basis.dx.shape)) for unit in units]
            return sparse_solver(self.assembly.mass)(np.column_stack(loads))
        nodes = self.assembly.builder.basis.doflocs
        shapes = [1.0, *((nodes - nodes.min(axis=1, keepdims=True)) / np.ptp(nodes, axis=1).max())]
        return np.column_stack(
            [np.where(components == part, shape, 0.0) for part in np.unique(components) for shape in shapes]
        )

    def _matrix_norm(self, matrix: Any) -> float:
        """The top singular value. Boundary values that are not zero are among the inputs."""
        rows = matrix[self.assembly.free] if self.has_lift else self.restricted(matrix)
        scale = float(np.max(abs(rows) @ np.ones(rows.shape[1]) / (abs(self.mass) @ np.ones(rows.shape[0]))))
        if scale == 0:
            return 0.0
        masses = sp.block_diag([self.mass, self.assembly.capacity if self.has_lift else self.mass], format="csr")
        return top_eigenvalue(sp.bmat([[None, rows], [rows.T, None]], format="csr"), masses, _GUESS_MARGIN * scale)


def _unbounded(number: int, cause: str) -> InputError:
    return InputError(
        f"There is no a priori bound: it assumes that every noise operator is bounded on L2, and term {number} "
        f"{cause}. Measure the error with fechaos.estimate_error instead."
    )
