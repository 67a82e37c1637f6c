"""Finds the cell that holds a point, for cells of any shape, size and position."""

from itertools import chain

import numpy as np
import skfem
from scipy.spatial import KDTree
from skfem.refdom import RefTet, RefTri

from fechaos.mesh.evaluation import cell_geometry
from fechaos.mesh.periodic_mesh import opened
from fechaos.support.chunks import chunks
from fechaos.support.errors import InputError
from fechaos.support.types import Array

# Distances from a cell, as shares of its radius. A curved boundary only approximates the one that users have in mind.
INSIDE = 1e-12  # rounding: no other cell can be nearer
NEAR_STRAIGHT = 1e-6  # coordinates typed with six digits, or stored in single precision
NEAR_CURVED = 2e-3  # the gap between a coarse quadratic cell and its circle
SIMPLEX_AXES = {RefTri: 2, RefTet: 3}  # the reference coordinates that sum to at most 1
_NEIGHBOURS = (1, 12, None)  # cells tried: the nearest holds most points, a dozen nearly all, then all within reach
_NUMBERS_PER_POINT = 512  # for its candidate cells
_NUMBERS_PER_CANDIDATE = 128  # for the nodes and the Jacobian of a cell
_BULGE = 0.5  # of its radius: how far a curved cell may reach beyond the box of its nodes
_NEWTON_STEPS = 30  # A point inside needs about five; one outside may never settle.
_NEWTON_MARGIN = 0.1  # Iterates stay this near the reference cell, where the map is invertible.
_SETTLED = 1e-13  # a step in reference coordinates that is only rounding


class Locator:
    """Point location in the mesh of `basis`."""

    def __init__(self, basis: skfem.CellBasis) -> None:
        self.basis = basis
        self._mesh = mesh = opened(basis.mesh)
        self._shape = mesh.elem()
        self._nodes = mesh.dofs.element_dofs
        self._curved = len(self._nodes) > self._shape.refdom.nnodes
        points = mesh.doflocs.T
        low, high = points[self._nodes[0]], points[self._nodes[0]]
        for node in self._nodes[1:]:
            low, high = np.minimum(low, points[node]), np.maximum(high, points[node])
        self._rounding = 8 * np.finfo(float).eps * np.abs(points).max()
        self._centres, self._radii = (low + high) / 2, np.linalg.norm(high - low, axis=1) / 2
        margin = (_BULGE if self._curved else 2 * NEAR_STRAIGHT) * self._radii + self._rounding
        self._reach = (high - low) / 2 + margin[:, None]
        self._tree = KDTree(self._centres, balanced_tree=False)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The cell of each column of `points`, and the reference coordinates in it."""
        cells, local = np.empty(points.shape[1], dtype=int), np.empty(points.shape)
        for part in chunks(points.shape[1], _NUMBERS_PER_POINT):
            cells[part], local[:, part], gaps = self._search(points[:, part].T)
            outside = np.flatnonzero(gaps > (NEAR_CURVED if self._curved else NEAR_STRAIGHT))
            if len(outside):
                raise InputError(self._outside_message(points[:, part.start + outside[0]]))
        return cells, local

    def _search(self, points: Array) -> tuple[Array, Array, Array]:
        """The nearest cell to each row of `points`, the nearest place in it, and the gap to that place."""
        cells, local, gaps = np.zeros(len(points), dtype=int), np.zeros(points.T.shape), np.full(len(points), np.inf)
        for neighbours in _NEIGHBOURS:
            sought = np.flatnonzero(gaps > INSIDE)
            if not len(sought):
                break
            owners, candidates = self._candidates(points[sought], neighbours)
            for part in chunks(len(owners), _NUMBERS_PER_CANDIDATE):
                tried, cell = sought[owners[part]], candidates[part]
                within = (np.abs(points[tried] - self._centres[cell]) <= self._reach[cell]).all(axis=1)
                tried, cell = tried[within], cell[within]
                place, gap = self._nearest_place(points[tried].T, cell)
                np.minimum.at(gaps, tried, gap)
                best = gap == gaps[tried]
                tried, first = np.unique(tried[best], return_index=True)
                cells[tried], local[:, tried] = cell[best][first], place[:, best][:, first]
        return cells, local, gaps

    def _candidates(self, points: Array, neighbours: int | None) -> tuple[Array, Array]:
        """Pairs (point, cell): the cells with the nearest centres, or for None every cell within reach."""
        if neighbours is not None:
            neighbours = min(neighbours, len(self._centres))
            span = np.linalg.norm(self._reach, axis=1).max()
            cells = self._tree.query(points, neighbours, distance_upper_bound=span)[1].ravel()
            found = cells < len(self._centres)
            return np.repeat(np.arange(len(points)), neighbours)[found], cells[found]
        tree, reach = KDTree(points), self._reach.max(axis=1)
        counts = tree.query_ball_point(self._centres, reach, p=np.inf, return_length=True)
        cells = np.flatnonzero(counts)
        owners = tree.query_ball_point(self._centres[cells], reach[cells], p=np.inf)
        return np.fromiter(chain.from_iterable(owners), dtype=int), np.repeat(cells, counts[cells])

    def _nearest_place(self, points: Array, cells: Array) -> tuple[Array, Array]:
        """Newton's method on each cell's map, in coordinates centred on the cell and scaled to it."""
        centres, radii = self._centres[cells].T, self._radii[cells]
        nodes = (self._mesh.doflocs[:, self._nodes[:, cells]] - centres[:, None]) / radii
        target = (points - centres) / radii
        local = np.tile(self._shape.refdom.p.mean(axis=1, keepdims=True), len(cells))
        moving = np.arange(len(cells))
        for _ in range(_NEWTON_STEPS):
            position, jacobian = cell_geometry(self._shape, nodes[:, :, moving], local[:, moving])
            jacobian[np.linalg.det(jacobian) == 0] = np.eye(len(points))
            step = np.linalg.solve(jacobian, (target[:, moving] - position).T[:, :, None])[:, :, 0].T
            moved = np.clip(local[:, moving] + step, -_NEWTON_MARGIN, 1 + _NEWTON_MARGIN)
            unsettled = np.abs(moved - local[:, moving]).max(axis=0) > _SETTLED
            local[:, moving] = moved
            moving = moving[unsettled]
            if not len(moving):
                break
        local = np.clip(local, 0.0, 1.0)
        axes = SIMPLEX_AXES.get(self._shape.refdom, 0)
        local[:axes] /= np.maximum(local[:axes].sum(axis=0), 1.0)
        gaps = np.linalg.norm(cell_geometry(self._shape, nodes, local)[0] - target, axis=0)
        return local, np.maximum(gaps - self._rounding / radii, 0.0)

    def _outside_message(self, point: Array) -> str:
        nodes = self._mesh.doflocs
        box = " x ".join(f"[{axis.min():.10g}, {axis.max():.10g}]" for axis in nodes)
        nearest = nodes[:, np.abs(nodes - point[:, None]).max(axis=0).argmin()]
        return (
            f"The point {point.tolist()} is outside the mesh, which spans {box}; the nearest node is "
            f"{nearest.tolist()}. Give points in the mesh's coordinates, with shape (dim, count)."
        )
