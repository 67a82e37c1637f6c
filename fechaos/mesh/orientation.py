"""Which way the facets of an inner group face.

The normal of a line points to the right of its direction, that of a face follows the right-hand rule, and that of a
point is +x. The side of a cell faces out of that cell. Two facets agree if they run through the corner or edge that
they share in opposite senses. Each connected sheet of a group is made to agree with most of its facets, since many
writers list the corners of a facet in no particular order.
"""

from typing import Any

import numpy as np
from skfem import Mesh
from skfem.generic_utils import OrientedBoundary

from fechaos.mesh.measures import facet_planes
from fechaos.mesh.raw import Block
from fechaos.mesh.rows import clusters, distinct_rows
from fechaos.support.types import Array


class OrientedFacets(OrientedBoundary):  # type: ignore[misc]
    """scikit-fem's oriented facets, which here keep their orientations when they are indexed or pickled."""

    def __getitem__(self, index: Any) -> Any:
        chosen = np.asarray(self)[index]
        if np.ndim(chosen) != 1 or np.shape(self.ori) != self.shape:
            return chosen
        return OrientedFacets(chosen, self.ori[index])

    def __reduce__(self) -> Any:
        facets = np.asarray(self)
        return (OrientedFacets, (facets, self.ori)) if np.shape(self.ori) == self.shape else facets.__reduce__()


def normals_of(block: Block, points: Array) -> Array:
    """A normal, of any length, for each of the facets in `block`."""
    centres, normals = facet_planes(points[block.corners.T])
    if block.owners is None:
        return normals
    outwards = centres - points[block.owners].mean(axis=1)
    return normals * np.sign((normals * outwards).sum(axis=1, keepdims=True))


def oriented(mesh: Mesh, facets: Array, normals: Array) -> Array:
    """`facets`, of which the inner ones face along their `normals`. Outer ones always face outwards."""
    is_inner = mesh.f2t[1, facets] >= 0
    if not is_inner.any():
        return facets
    inner = facets[is_inner]
    vertices, points = mesh.facets[:, inner].T, mesh.p.T
    centres, mesh_normals = facet_planes(points[vertices.T])
    forward = _agreeing(vertices, (mesh_normals * normals[is_inner]).sum(axis=1) > 0)
    outwards = centres - points[mesh.t[:, mesh.f2t[0, inner]]].mean(axis=0)
    sides = np.zeros(len(facets), dtype=int)
    sides[is_inner] = forward != ((mesh_normals * outwards).sum(axis=1) > 0)
    return OrientedFacets(facets, sides)


def _agreeing(vertices: Array, forward: Array) -> Array:
    """`forward`, which tells if each facet runs in the order of its `vertices`, with each sheet made to agree."""
    count, width = vertices.shape
    if width == 1:
        return forward
    if width == 2:
        ridges, rising = vertices.reshape(-1, 1), np.tile([False, True], count)
    else:
        ridges = np.column_stack([vertices.ravel(), np.roll(vertices, -1, axis=1).ravel()])
        rising = ridges[:, 0] < ridges[:, 1]
    rising = rising == forward.repeat(width)
    ridge = distinct_rows(np.sort(ridges, axis=1))[1]
    shared = np.flatnonzero(np.bincount(ridge)[ridge] == 2)  # A sheet ends where three or more facets meet.
    one, other = shared[np.argsort(ridge[shared], kind="stable")].reshape(-1, 2).T
    # Node 2 f of this graph is facet f as it is, and node 2 f + 1 is that facet turned over.
    links = np.array([2 * (one // width), 2 * (other // width) + (rising[one] == rising[other])])
    kept, turned = clusters(np.hstack([links, links ^ 1]), 2 * count).reshape(-1, 2).T
    votes = np.bincount(kept, minlength=2 * count)
    return forward ^ ((votes[turned] > votes[kept]) | ((votes[turned] == votes[kept]) & (turned < kept)))
