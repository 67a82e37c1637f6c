"""Splitting cells into simplices that meet face to face.

Every four-sided face of a solid is cut from its lowest-numbered corner, so both of its cells cut it alike. A solid is
then the cone from its own lowest corner over the faces that do not hold that corner.
"""

import numpy as np
from scipy.optimize import linprog

from fechaos.mesh.raw import Block, RawMesh
from fechaos.mesh.repair.validity import refuse_cells
from fechaos.mesh.rows import has_repeats
from fechaos.mesh.shapes import QUADRILATERAL
from fechaos.support.types import Array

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
        cells = Block(block.shape, block.nodes[distorted])
        apexes[distorted] = raw.add_nodes(cells.nodes, _inner_points(cells, raw.points))
        pieces, rows = _cones(faces, apexes)
    return pieces, rows


def _inner_points(cells: Block, points: Array) -> Array:
    """For each cell, the weights of its corners that give a point from which all of its faces can be seen."""
    count = cells.shape.corners
    volumes = np.zeros((len(cells.nodes), 2 * len(cells.shape.facets), count))  # of each half face with each corner
    for side, facet in enumerate(cells.shape.facets):
        triangles, rows = split_faces(cells.nodes[:, facet])
        half = np.diff(rows, prepend=-1) == 0
        for corner in range(count):
            cones = np.column_stack([triangles, cells.nodes[rows, corner]])
            volumes[rows, 2 * side + half, corner] = _signed_sizes(points, cones)
    volumes /= volumes.sum(axis=1).mean(axis=1)[:, None, None]
    weights = np.full((len(volumes), count), 1 / count)
    is_face = np.asarray(volumes.any(axis=2))
    for cell in np.flatnonzero((is_face & ~(volumes.mean(axis=2) > _SLIVER)).any(axis=1)).tolist():
        best = _widest_view(volumes[cell, is_face[cell]])
        if best is None:
            refuse_cells(np.array([True]), points, cells.nodes[[cell]], "twisted")
        weights[cell] = best
    return weights


def _widest_view(volumes: Array) -> Array | None:
    """The weights that make the least of `volumes @ weights` greatest, if it is then positive."""
    if not (np.abs(volumes) < 1 / _SLIVER).all():
        return None
    last = np.eye(volumes.shape[1] + 1)[-1]  # The unknowns are the weights, and that least volume.
    best = linprog(-last, np.column_stack([-volumes, np.ones(len(volumes))]), 0 * volumes[:, 0], [1 - last], [1])
    return best.x[:-1] if best.success and best.x[-1] > 1e-9 else None


def _cones(faces: list[tuple[Array, Array]], apexes: Array) -> tuple[Array, Array]:
    cones = [_without_repeats(np.column_stack([triangles, apexes[rows]]), rows) for triangles, rows in faces]
    return np.concatenate([pieces for pieces, _ in cones]), np.concatenate([rows for _, rows in cones])


def _badly_split(points: Array, pieces: Array, rows: Array, count: int) -> Array:
    """Which cells have a piece that is flat or inside out."""
    volumes = _signed_sizes(points, pieces)
    whole = np.bincount(rows, volumes, count)[rows]
    return np.bincount(rows[volumes * np.sign(whole) < _SLIVER * np.abs(whole)], minlength=count) > 0
