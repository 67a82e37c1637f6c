"""Jacobians, lengths, areas and volumes, in memory that does not grow with the quadrature rule."""

from collections.abc import Iterator

import numpy as np
from skfem import Mesh
from skfem.quadrature import get_quadrature

from fechaos.support.chunks import chunks
from fechaos.support.types import Array

SAME_PLACE = 1e-3  # Nodes this near, as a share of the shortest edge, coincide: single precision moves them less.
_NUMBERS_PER_CELL = 256  # about what the nodes and Jacobians of a curved cell take


def jacobians(mesh: Mesh, cells: Array, points: Array) -> Iterator[Array]:
    """The Jacobians at the reference `points`, of shape (cells, points, dim, dim), for a few `cells` at a time."""
    element = mesh.elem()
    dofs = mesh.t if len(element.doflocs) == len(mesh.t) else mesh.dofs.element_dofs
    gradients = np.array([element.lbasis(points, i)[1] for i in range(len(dofs))])
    for part in chunks(len(cells), _NUMBERS_PER_CELL):
        nodes = mesh.doflocs[:, dofs[:, cells[part]]]
        yield np.tensordot(nodes - nodes[:, :1], gradients, axes=(1, 0)).transpose(1, 3, 0, 2)


def cell_measures(mesh: Mesh) -> Array:
    """The length, area or volume of each cell."""
    points, weights = get_quadrature(mesh.refdom, 1 if mesh.affine else 5)
    parts = jacobians(mesh, np.arange(mesh.nelements), points)
    return np.concatenate([np.abs(np.linalg.det(chunk)) @ weights for chunk in parts])


def facet_measure(mesh: Mesh, facets: Array) -> float:
    """The total length or area of `facets`; in 1D, their number."""
    if mesh.dim() == 1:
        return float(len(facets))
    points, weights = get_quadrature(mesh.brefdom, 1 if mesh.affine else 7)
    owners, total = mesh.f2t[0, facets], 0.0
    for side, corners in enumerate(mesh.refdom.facets):
        origin = mesh.refdom.p[:, corners[:1]]
        tangents = mesh.refdom.p[:, [corners[1], corners[-1]][: mesh.dim() - 1]] - origin
        for chunk in jacobians(mesh, owners[mesh.t2f[side, owners] == facets], origin + tangents @ points):
            total += (np.linalg.norm(normals(np.moveaxis(chunk @ tangents, -1, 0)), axis=-1) @ weights).sum()
    return total


def normals(tangents: Array) -> Array:
    """The vectors normal to a pair of `tangents` in space, or to one in the plane, as long as the area they span."""
    return np.cross(*tangents) if len(tangents) == 2 else tangents[0][..., ::-1] * [1, -1]


def facet_planes(corners: Array) -> tuple[Array, Array]:
    """The centre and a normal of facets whose `corners` have shape (corners, facets, dim)."""
    if len(corners) == 1:
        return corners[0], np.ones_like(corners[0])
    tangents = corners[2:] - corners[:2] if len(corners) == 4 else corners[1:] - corners[0]
    return corners.mean(axis=0), normals(tangents)
