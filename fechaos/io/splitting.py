"""Splitting cells into simplices that meet face to face.

Every four-sided face of a solid is cut from its lowest-numbered corner, so both of its cells cut it alike. A solid is
then the cone from its own lowest corner over the faces that do not hold that corner.
"""

import numpy as np

from fechaos.checks import Array
from fechaos.io.raw import Block, RawMesh
from fechaos.io.rows import has_repeats
from fechaos.io.shapes import QUADRILATERAL
from fechaos.io.validity import refuse_cells

_HALVES = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])  # along either diagonal
_INSET = 0.04  # quadrature points keep at least this far from the sides of a cell
_SLIVER = 1e-4  # a piece with a smaller share of its cell is as good as flat


def needs_splitting(cells: list[Block], points: Array) -> bool:
    """Whether scikit-fem cannot take the cells as they are."""
    shape, corners = cells[0].shape, cells[0].nodes
    if len(cells) > 1 or shape.corners in (5, 6):
        return True
    if shape.is_simplex:
        return False
    return bool(has_repeats(corners).any()) or (shape is QUADRILATERAL and _has_arrowheads(points, corners))


def split_cells(cells: list[Block], raw: RawMesh) -> tuple[Array, Array]:
    """The simplices, and for each the number of the cell that it is part of. May add nodes to `raw`."""
    pieces, parents, start = [], [], 0
    for block in cells:
        if block.shape.is_simplex:
            simplices, rows = block.nodes, np.arange(len(block.nodes))
        elif block.shape is QUADRILATERAL:
            simplices, rows = _split_quadrilaterals(block.nodes, raw.points)
        else:
            simplices, rows = _split_solids(block, raw)
        refuse_cells(np.bincount(rows, minlength=len(block.nodes)) == 0, raw.points, block.nodes, "collapsed")
        pieces.append(simplices)
        parents.append(start + rows)
        start += len(block.nodes)
    parent = np.concatenate(parents)
    order = np.argsort(parent, kind="stable")
    return np.concatenate(pieces)[order], parent[order]


def split_faces(faces: Array) -> tuple[Array, Array]:
    """The triangles of faces with three or four corners, and for each the row of its face."""
    if faces.shape[1] == 3:
        return faces, np.arange(len(faces))
    return _halves(faces, faces.argmin(axis=1) % 2)


def _halves(corners: Array, diagonal: Array) -> tuple[Array, Array]:
    rows = np.arange(len(corners))
    return _without_repeats(corners[rows[:, None, None], _HALVES[diagonal]].reshape(-1, 3), rows.repeat(2))


def _without_repeats(simplices: Array, rows: Array) -> tuple[Array, Array]:
    """Some programs write a triangle as a quadrilateral with one corner twice, and a prism as such a hexahedron."""
    proper = ~has_repeats(simplices)
    return simplices[proper], rows[proper]


def _signed_sizes(points: Array, simplices: Array) -> Array:
    return np.asarray(np.linalg.det(points[simplices[:, 1:]] - points[simplices[:, :1]]))


def _corner_areas(points: Array, corners: Array) -> Array:
    """The Jacobian at each corner of each quadrilateral, with the sign that makes their sum positive."""
    areas = np.array([_signed_sizes(points, corners[:, [i, (i + 1) % 4, i - 1]]) for i in range(4)])
    return areas * np.sign(areas.sum(axis=0))


def _has_arrowheads(points: Array, corners: Array) -> bool:
    """Whether a quadrilateral is so far from convex that its bilinear map folds at a quadrature point."""
    areas = _corner_areas(points, corners)
    return bool(((1 - _INSET) * areas + _INSET * np.roll(areas, 2, axis=0) < 0).any())


def _split_quadrilaterals(corners: Array, points: Array) -> tuple[Array, Array]:
    """In a plane either diagonal conforms, so take the one whose smaller triangle is larger."""
    areas = _corner_areas(points, corners)
    first, second = areas[1::2].min(axis=0), areas[::2].min(axis=0)
    refuse_cells(np.maximum(first, second) < -1e-9 * areas.max(axis=0), points, corners, "twisted")
    return _halves(corners, (second > first * (1 + 1e-6)).astype(int))


def _split_solids(block: Block, raw: RawMesh) -> tuple[Array, Array]:
    """Cones from the lowest corner; or, in a cell so distorted that these would overlap, from a new central node."""
    faces = [split_faces(block.nodes[:, facet]) for facet in block.shape.facets]
    apexes = block.nodes.min(axis=1)
    pieces, rows = _cones(faces, apexes)
    distorted = _badly_split(raw.points, pieces, rows, len(apexes))
    if distorted.any():
        weights = np.full(block.shape.corners, 1 / block.shape.corners)
        apexes[distorted] = raw.add_nodes(block.nodes[distorted], weights)
        pieces, rows = _cones(faces, apexes)
        refuse_cells(_badly_split(raw.points, pieces, rows, len(apexes), 0.0), raw.points, block.nodes, "twisted")
    return pieces, rows


def _cones(faces: list[tuple[Array, Array]], apexes: Array) -> tuple[Array, Array]:
    cones = [_without_repeats(np.column_stack([triangles, apexes[rows]]), rows) for triangles, rows in faces]
    return np.concatenate([pieces for pieces, _ in cones]), np.concatenate([rows for _, rows in cones])


def _badly_split(points: Array, pieces: Array, rows: Array, count: int, least: float = _SLIVER) -> Array:
    """Which cells have a piece with less than the share `least` of their volume."""
    volumes = _signed_sizes(points, pieces)
    whole = np.bincount(rows, volumes, count)[rows]
    return np.bincount(rows[volumes * np.sign(whole) < least * np.abs(whole)], minlength=count) > 0
