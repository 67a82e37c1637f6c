"""Parts of a mesh that touch or overlap without being joined."""

import numpy as np
from scipy.spatial import KDTree
from skfem import Mesh

from fechaos.mesh.measures import facet_planes
from fechaos.support.types import Array

_STEP = 2e-3  # outwards from a facet, as a share of its distance from the centre of its cell
_CANDIDATES = 8  # cells tried for each probe: as many as meet at a node of hexahedra
_ON_FACET = 1e-9  # of the distance from the cell's centre: a probe between two cells is inside one despite rounding


def covered_facets(mesh: Mesh) -> Array:
    """The outer facets that have a cell just outside them.

    This finds repeated nodes, hanging nodes, interfaces whose nodes do not match, and parts that overlap.
    """
    points = mesh.p.T - mesh.p[:, 0]
    centres = points[mesh.t].mean(axis=0)
    facets = mesh.boundary_facets()
    middles = points[mesh.facets[:, facets]].mean(axis=0)
    probes = middles + _STEP * (middles - centres[mesh.f2t[0, facets]])
    # A cell that touches the probe is among the nearest by its centre or, if it is long and thin, by its outer facet.
    candidates = np.hstack([_nearest(centres, probes), mesh.f2t[0, facets[_nearest(middles, probes)]]])
    covered = np.zeros(len(facets), dtype=bool)
    for cells in candidates.T:
        rows = np.flatnonzero(~covered & (cells != mesh.f2t[0, facets]))
        covered[rows] = _inside(mesh, points[mesh.t[:, cells[rows]]], probes[rows])
    return facets[covered]


def _nearest(points: Array, probes: Array) -> Array:
    ranks = np.arange(1, min(_CANDIDATES, len(points)) + 1)
    return np.asarray(KDTree(points, balanced_tree=False, compact_nodes=False).query(probes, k=ranks)[1])


def _inside(mesh: Mesh, corners: Array, probes: Array) -> Array:
    """Whether each probe is on the inner side of every facet of its cell."""
    centres, inside = corners.mean(axis=0), np.ones(len(probes), dtype=bool)
    for facet in mesh.refdom.facets:
        middle, normal = facet_planes(corners[facet])
        inside &= ((probes - middle) * normal).sum(axis=1) / ((centres - middle) * normal).sum(axis=1) > -_ON_FACET
    return inside
