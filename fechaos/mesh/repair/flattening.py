"""Finding the line or plane in which a mesh lies."""

import numpy as np

from fechaos.mesh.placement import Placement
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

FLAT = 2e-5  # share of its size by which a mesh may leave its plane: text files often hold six digits
_ALIGNED = 8  # A mesh no thicker along an axis than this many times its own unevenness is normal to that axis.
_FIT_ROUNDING = 1e-12  # of the size: what rotating a mesh into a coordinate plane leaves

_NOT_FLAT = {
    1: "it holds only line cells, and they do not lie on one straight line: a curve, a network or an outline. "
    "Equations on curved or branched lines are not supported; a single curve can be given as a straight line of its "
    "length. If a plane domain was meant, its cells were not saved: in Gmsh, add a Physical Surface.",
    2: "its cells form a curved surface, {gap:.3g} out of their plane, and a 2D mesh must be flat. Equations on "
    "curved surfaces, such as a sphere or a shell, are not supported. If a solid was meant, its cells were not saved: "
    "in Gmsh, add a Physical Volume.",
}


def flattened(points: Array, used: Array, dim: int) -> tuple[Array, Placement]:
    """`points` with `dim` coordinates each, and the way back. Only the points that are `used` must fit."""
    world = np.zeros((len(points), 3))
    world[:, : points.shape[1]] = points
    if dim == 3:
        return world, Placement(np.zeros(3), np.eye(3))
    cloud = world[used]
    precision = np.finfo(np.float32 if points.dtype.itemsize == 4 else float).eps
    rounding = 2 * precision * np.abs(cloud).max(axis=0)
    extent = np.ptp(cloud, axis=0)
    centre, directions, gap = _best_fit(cloud, dim)
    size, normals = np.linalg.norm(extent), directions[:, dim:]
    if gap > FLAT * size + (rounding @ np.abs(normals)).max():
        raise MeshError(_NOT_FLAT[dim].format(gap=gap))
    thin = np.argsort(extent, kind="stable")[: 3 - dim]
    if (extent[thin] <= _ALIGNED * gap + _FIT_ROUNDING * size + rounding[thin]).all():
        kept = np.setdiff1d(np.arange(3), thin)
        origin = np.median(cloud, axis=0)
        origin[kept] = 0.0
        return world[:, kept], Placement(origin, np.eye(3)[:, kept])
    axes = _natural_axes(directions[:, :dim])
    return world @ axes, Placement(normals @ (centre @ normals), axes)


def _best_fit(cloud: Array, dim: int) -> tuple[Array, Array, float]:
    """The centre, the principal directions as columns, and the largest distance from the first `dim` of them."""
    offsets = cloud - cloud[0]
    mean = offsets.mean(axis=0)
    offsets -= mean
    directions = np.linalg.svd(np.linalg.qr(offsets, mode="r"))[2].T
    return cloud[0] + mean, directions, float(np.linalg.norm(offsets @ directions[:, dim:], axis=1).max())


def _natural_axes(span: Array) -> Array:
    """The shadows on `span` of the file's axes that lie closest to it, made orthonormal."""
    shadows = span @ span.T
    closest = np.sort(np.argsort(-np.diag(shadows).round(4), kind="stable")[: span.shape[1]])
    axes, triangle = np.linalg.qr(shadows[:, closest])
    return axes * np.sign(np.diag(triangle))
