"""The normal triple H1 ⊂ L2 ⊂ H-1 of a basis."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem
from numpy.typing import ArrayLike

from fechaos.fem.integration.region import Region
from fechaos.linalg.lu.block import sparse_solver
from fechaos.mesh.elements import leaf_elements
from fechaos.mesh.periodic_mesh import PeriodicMesh, opened, with_nodes_of_mesh
from fechaos.mesh.skfem_internals import linear_simplex_basis
from fechaos.support.checks import one_of
from fechaos.support.errors import InputError
from fechaos.support.types import Array

NORMS = ("H1", "L2", "H-1")
_STRAIGHT_SIMPLICES = (skfem.MeshLine1, skfem.MeshTri1, skfem.MeshTet1)


def as_basis(domain: skfem.Mesh | skfem.CellBasis) -> skfem.CellBasis:
    """The basis that a user's `domain` stands for."""
    if isinstance(domain, skfem.Mesh):
        with np.errstate(divide="ignore", invalid="ignore"):
            basis = _own_basis(domain)
    elif isinstance(domain, skfem.CellBasis):
        basis = domain
    else:
        raise InputError(
            f"domain must be a skfem.Mesh or a skfem.CellBasis; got {type(domain).__name__}. "
            "Read a mesh file with fechaos.load_mesh(path)."
        )
    if isinstance(basis.mesh, skfem.MeshWedge1):
        raise InputError(
            "scikit-fem integrates wrongly over prisms. Split them with mesh.to_meshtet(), as load_mesh does."
        )
    if isinstance(basis.mesh, PeriodicMesh):
        for element in leaf_elements(basis.elem):
            if not isinstance(element, skfem.ElementH1):
                raise InputError(
                    f"{type(element).__name__} cannot be used on a periodic mesh: its degrees of freedom have "
                    "directions, which may not agree across the seam. Use Lagrange elements, or vectors of them."
                )
    if basis.nelems != basis.mesh.nelements:
        raise InputError("The basis covers only some cells of its mesh. Build it on mesh.restrict(cells) instead.")
    collapsed = np.flatnonzero(~(np.abs(basis.dx) @ np.ones(basis.dx.shape[1]) > 0))
    if len(collapsed):
        raise InputError(f"Cell {collapsed[0]} of the mesh is collapsed or has a NaN coordinate. Repair the mesh.")
    return basis


def _own_basis(mesh: skfem.Mesh) -> skfem.CellBasis:
    element = opened(mesh).elem()
    if type(mesh) in _STRAIGHT_SIMPLICES and mesh.affine:
        return linear_simplex_basis(mesh, element)
    return with_nodes_of_mesh(skfem.CellBasis(mesh, element))


class Triple:
    """The spaces H1 ⊂ L2 ⊂ H-1 on a finite element basis, with their norms.

    For a vector v over all degrees of freedom, with mass matrix M and stiffness matrix K,
    the squared norms are vᵀ(M + K)v, vᵀMv, and (Mv)ᵀ(M + K)⁻¹(Mv), the dual of the first.

    Examples:
        >>> import skfem, fechaos as fc
        >>> triple = fc.Problem(skfem.MeshLine()).triple
        >>> print(f"{triple.norm([0.0, 1.0], 'H1') ** 2:.3f}")
        1.333
    """

    def __init__(self, basis: skfem.CellBasis) -> None:
        self.region = Region(basis)

    @cached_property
    def mass(self) -> sp.csr_matrix:
        """The matrix of ∫ u v."""
        return self.region.mass().copy()

    @cached_property
    def stiffness(self) -> sp.csr_matrix:
        """The matrix of ∫ ∇u · ∇v."""
        return self.region.stiffness().copy()

    def norm(self, v: ArrayLike, kind: str = "L2") -> float:
        """The norm of the function with coefficients `v`: `kind` is "H1", "L2" or "H-1"."""
        vector = np.asarray(v, dtype=float)
        if vector.shape != self.mass.shape[:1]:
            raise InputError(
                f"v must have shape {self.mass.shape[:1]}, a value for each degree of freedom; got {vector.shape}."
            )
        return float(np.sqrt(max(self.squared_norms(vector[:, None], kind)[0], 0.0)))

    def squared_norms(self, columns: Array, kind: str = "L2") -> Array:
        """The squared norm of each column of a (dofs, count) array."""
        return np.einsum("ij,ij->j", columns, self._riesz(columns, kind))

    def gram(self, columns: Array, kind: str = "L2") -> Array:
        """The inner products of the columns of a (dofs, count) array."""
        return columns.T @ self._riesz(columns, kind)

    @cached_property
    def _h1_solve(self) -> Callable[[Array], Array]:
        return sparse_solver(self.mass + self.stiffness)

    def _riesz(self, columns: Array, kind: str) -> Array:
        one_of("norm", kind, NORMS)
        weighted = self.mass @ columns
        if kind == "L2":
            return weighted
        if kind == "H1":
            return weighted + self.stiffness @ columns
        return self.mass @ self._h1_solve(weighted)
