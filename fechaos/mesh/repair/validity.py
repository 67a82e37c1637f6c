"""Cells on which no equation can be solved: collapsed, twisted or overlapping ones."""

import numpy as np
from skfem import Mesh
from skfem.quadrature import get_quadrature

from fechaos.mesh.measures import facet_planes, jacobians
from fechaos.support.chunks import chunks
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_NUMBERS_PER_FACET = 32  # its corners, its normal and the centres of its cells
_ROUNDINGS = 16  # of a coordinate, that add up in the height of a flat cell
_FAULTS = {
    "collapsed": "collapsed (degenerate, of zero size)",
    "twisted": "twisted (degenerate: the corners are out of order, or the sides cross)",
    "overlapping": "overlapping, for more than two of them share a facet",
}


class CellError(MeshError):
    """A fault in some cells. The message lacks the place, which only the caller can give in the file's coordinates."""

    def __init__(self, message: str, place: Array) -> None:
        super().__init__(message)
        self.place = place


def refuse_cells(faulty: Array, points: Array, corners: Array, fault: str) -> None:
    """Raise an error if any of the cells, whose `corners` are rows of `points`, is `faulty`."""
    if faulty.any():
        count = int(faulty.sum())
        cells = "1 cell is" if count == 1 else f"{count:,} cells are"
        raise CellError(f"{cells} {_FAULTS[fault]}", points[corners[faulty.argmax()]].mean(axis=0))


def check_cells(mesh: Mesh) -> None:
    """Refuse a mesh of straight cells if one is collapsed or twisted, or if three share a facet."""
    points = get_quadrature(mesh.refdom, 3)[0] if not mesh.affine else mesh.refdom.p[:, :1]
    heights = np.concatenate([_heights(chunk) for chunk in jacobians(mesh, np.arange(mesh.nelements), points)])
    rounding = _ROUNDINGS * np.finfo(float).eps * np.abs(mesh.p).max(axis=0)[mesh.t].max(axis=0)
    lowest, highest = heights.min(axis=1), heights.max(axis=1)
    refuse_cells((lowest < -rounding) & (highest > rounding), mesh.p.T, mesh.t.T, "twisted")
    refuse_cells(np.abs(heights).min(axis=1) <= rounding, mesh.p.T, mesh.t.T, "collapsed")
    crowded = np.bincount(mesh.t2f.ravel()) > 2
    refuse_cells(crowded[mesh.t2f].any(axis=0), mesh.p.T, mesh.t.T, "overlapping")


def _heights(jacobian: Array) -> Array:
    """The signed least height of the parallelepiped that the columns span."""
    dim = jacobian.shape[-1]
    if dim == 1:
        return jacobian[..., 0, 0]
    columns = np.moveaxis(jacobian, -1, 0)
    bases = columns if dim == 2 else np.cross(columns, np.roll(columns, 1, axis=0))
    return np.linalg.det(jacobian) / np.maximum(np.linalg.norm(bases, axis=-1).max(axis=0), np.finfo(float).tiny)


def folded_facets(mesh: Mesh) -> Array:
    """The inner facets whose two cells lie on the same side."""
    points, inner = mesh.p.T, np.flatnonzero(mesh.f2t[1] >= 0)
    centres = points[mesh.t].mean(axis=0)
    folded = np.zeros(len(inner), dtype=bool)
    for part in chunks(len(inner), _NUMBERS_PER_FACET):
        facets = inner[part]
        middle, normal = facet_planes(points[mesh.facets[:, facets]])
        one, other = np.sign(((centres[mesh.f2t[:, facets]] - middle) * normal).sum(axis=2))
        folded[part] = one == other
    return inner[folded]


def folded_cells(mesh: Mesh) -> Array:
    """The curved cells whose Jacobian changes sign."""
    parts = jacobians(mesh, np.arange(mesh.nelements), get_quadrature(mesh.refdom, 4)[0])
    return np.flatnonzero(np.concatenate([np.ptp(np.sign(np.linalg.det(chunk)), axis=1) for chunk in parts]))
