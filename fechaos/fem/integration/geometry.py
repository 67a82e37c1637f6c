"""The space that a mesh stands for: the weight of its integrals, its dimension, and distance in it.

A basis carries its geometry, and has the weight in its `dx`. So every integral over it is weighted: the equation's,
users' forms, white noise, norms and functionals. A new geometry is a subclass, and `weighted` puts it on a basis.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import skfem

from fechaos.mesh import skfem_internals
from fechaos.mesh.periodic_mesh import is_periodic, mapping_through, opened, periods_of
from fechaos.support.types import Array

_FAR_FROM_ORIGIN = 10  # in sizes of the mesh: up to here, coordinates lose one digit at most


@dataclass(frozen=True)
class Geometry:
    """Flat space, in the coordinates of the mesh."""

    def weight(self, basis: skfem.AbstractBasis) -> Array | float:
        """Of integrals, at the quadrature points of cells or facets."""
        return 1.0

    def dim(self, mesh: skfem.Mesh) -> int:
        """The size of points and vectors. That of the cells is `mesh.dim()`."""
        return int(mesh.dim())

    def positions(self, points: Array) -> Array:
        """Coordinates whose Euclidean distance is that of the `points`, which are returned if they are such."""
        return points

    def periods(self, mesh: skfem.Mesh) -> Array | None:
        """As columns, the shifts that bring a point back to itself. None if joined sides are no shifted copies."""
        return periods_of(mesh)

    def diameter(self, mesh: skfem.Mesh) -> float:
        return float(np.linalg.norm(np.ptp(self.positions(mesh.p), axis=1)))

    def weighted(self, basis: skfem.AbstractBasis) -> skfem.AbstractBasis:
        """`basis` in this geometry, unless it has one."""
        if self == FLAT or geometry_of(basis) != FLAT:
            return basis
        other = copy.copy(basis)
        other.geometry, other.dx = self, basis.dx * self.weight(basis)
        return other

    def on_cells(self, basis: skfem.CellBasis, element: skfem.Element, **options: Any) -> skfem.CellBasis:
        """A basis to integrate with, on the cells of another. The `options` are those of `skfem.CellBasis`."""
        return self.weighted(skfem.CellBasis(basis.mesh, element, basis.mapping, disable_doflocs=True, **options))

    def on_facets(self, basis: skfem.AbstractBasis, facets: Array, **options: Any) -> skfem.FacetBasis:
        """The element of `basis` on some facets. The `options` are those of `skfem.FacetBasis`."""
        mesh, element = basis.mesh, basis.elem
        if np.shape(getattr(facets, "ori", ())) != np.shape(facets):
            facets = np.asarray(facets)  # What NumPy derives from oriented facets has their class, and no orientation.
        plain = opened(mesh)
        centre = plain.doflocs.mean(axis=1, keepdims=True)
        if plain.affine or np.abs(centre).max() < _FAR_FROM_ORIGIN * np.ptp(plain.doflocs, axis=1).max():
            mapping = mapping_through(mesh, plain) if is_periodic(mesh) else basis.mapping
            return self.weighted(skfem.FacetBasis(mesh, element, mapping, facets=facets, **options))
        # scikit-fem inverts a curved map by Newton's method, which stalls far from the origin.
        element = skfem_internals.unbound_copy(element)
        moved = replace(plain, doflocs=plain.doflocs - centre)
        mapping = mapping_through(mesh, moved)
        found = skfem.FacetBasis(mesh if is_periodic(mesh) else moved, element, mapping, facets=facets, **options)
        skfem_internals.set_global_coordinates(found, np.asarray(found.global_coordinates()) + centre[..., None])
        return self.weighted(found)


FLAT = Geometry()


def geometry_of(basis: skfem.AbstractBasis) -> Geometry:
    return getattr(basis, "geometry", FLAT)
