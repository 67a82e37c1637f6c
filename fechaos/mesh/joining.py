"""Joining the sides of a mesh."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import skfem
from scipy.spatial import KDTree

from fechaos.mesh import skfem_internals
from fechaos.mesh.periodic_mesh import (
    PeriodicMesh,
    chosen_facets,
    is_periodic,
    kept_nodes,
    periods_of,
    renumbered_facets,
    same_place,
    with_cells,
    without_groups,
)
from fechaos.mesh.rows import clusters, distinct_rows
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_AXES = "xyz"
_MATCH_THEM = "Mesh opposite sides alike: in Gmsh with Periodic Curve or Periodic Surface, or with init_tensor."


@dataclass(frozen=True)
class Seam:
    """Vertices that are one, as the columns of `pairs`. If they make up whole sides, `name` says which."""

    pairs: Array
    name: str | None


def periodic(mesh: skfem.Mesh, axes: int | str | Iterable[int | str]) -> skfem.Mesh:
    """The mesh with its opposite sides joined along `axes`: 0, 1, 2 or "x", "y", "z", one or several.

    The two sides must be flat and meshed alike. Subdomains and the other boundaries keep their names.

    Examples:
        >>> import skfem, fechaos as fc
        >>> ring = fc.periodic(skfem.MeshLine().refined(3), "x")
        >>> int(fc.Problem(ring).basis.N)
        8
    """
    if not isinstance(mesh, skfem.Mesh):
        raise InputError(
            f"periodic takes a skfem.Mesh; got {type(mesh).__name__}. Join the mesh first, and build a basis on that."
        )
    if is_periodic(mesh):
        raise InputError("This mesh is periodic already. Give the plain mesh, and all axes in one call.")
    if isinstance(mesh, skfem.MeshWedge1):
        raise InputError("A mesh of prisms cannot be joined. Split them with mesh.to_meshtet(), as load_mesh does.")
    if not np.isfinite(mesh.doflocs).all():
        raise InputError("The mesh has a coordinate that is NaN or infinite. Repair the mesh.")
    return joined(mesh, [_seam_across(mesh, axis) for axis in _checked_axes(axes, mesh.dim())])


def _checked_axes(axes: Any, dim: int) -> list[int]:
    given = list(axes) if np.iterable(axes) else [axes]
    known = {name: axis for axis in range(dim) for name in (axis, _AXES[axis])}
    if not given or not all(isinstance(a, Integral | str) and not isinstance(a, bool) and a in known for a in given):
        raise InputError(f"axes must be one or several of {', '.join(map(repr, known))}; got {axes!r:.60}.")
    return sorted({known[axis] for axis in given})


def _seam_across(mesh: skfem.Mesh, axis: int) -> Seam:
    facets = mesh.facets[:, mesh.boundary_facets()]
    along, tolerance = mesh.doflocs[axis, facets], same_place(mesh)
    ends = along.min(), along.max()
    name = f"{_AXES[axis]} = {ends[0]:.9g} and {_AXES[axis]} = {ends[1]:.9g}"
    low, high = (np.unique(facets[:, (np.abs(along - end) <= tolerance).all(axis=0)]) for end in ends)
    if not (len(low) and len(high)):
        raise InputError(
            f"The mesh does not have flat sides at both {name}. For sides that are slanted or curved, make them "
            "periodic in Gmsh, and read the file with load_mesh(path, periodic=True)."
        )
    if len(low) != len(high):
        raise InputError(f"The sides {name} do not match: they have {len(low)} and {len(high)} vertices. {_MATCH_THEM}")
    shifted = mesh.doflocs[:, low].copy()
    shifted[axis] = ends[1]
    gaps, partners = KDTree(mesh.doflocs[:, high].T).query(shifted.T)
    if gaps.max() > tolerance:
        raise InputError(
            f"The sides {name} do not match: no vertex lies opposite the one at "
            f"{mesh.doflocs[:, low[gaps.argmax()]].tolist()}; the nearest is off by {gaps.max():.3g}. {_MATCH_THEM}"
        )
    return Seam(np.array([low, high[partners]]), name)


def joined(mesh: skfem.Mesh, seams: list[Seam]) -> PeriodicMesh:
    """`mesh` with the vertices of the seams made one."""
    if not np.bincount(mesh.t.ravel()).all():
        raise InputError("The mesh has nodes that no cell uses. Drop them with mesh.remove_unused_nodes().")
    vertex = clusters(np.hstack([seam.pairs for seam in seams]), mesh.nvertices).astype(np.int32)
    _require_three_cells(mesh, vertex)
    # Elements with several nodes on an edge rely on corners in rising order.
    cells = np.take_along_axis(mesh.t, np.argsort(vertex[mesh.t], axis=0), axis=0) if mesh.sort_t else mesh.t
    plain = without_groups(mesh, cells)
    result = with_cells(plain, vertex[cells])

    facet = np.empty(mesh.nfacets, np.int32)
    facet[plain.t2f] = result.t2f  # The order of corners has no part in the numbers of facets.
    on_seam = np.bincount(facet)[facet] > 1
    for seam in seams:
        _require_matching_facets(mesh, seam, on_seam)
    if periods_of(result) is None:
        raise InputError(
            "The joined sides are not shifted copies of each other. Sides that are turned or mirrored cannot be "
            "joined, and the nodes inside second-order facets must match too."
        )
    boundaries = {}
    for name, facets in (mesh.boundaries or {}).items():
        rest = chosen_facets(facets, ~on_seam[facets])
        if len(rest):
            boundaries[name] = renumbered_facets(rest, facet[rest], mesh, result)
    skfem_internals.set_groups(result, boundaries, dict(mesh.subdomains or {}))
    if hasattr(mesh, "point_data"):
        nodes = kept_nodes(result)
        result.point_data = {name: values[..., nodes] for name, values in mesh.point_data.items()}
        result.cell_data = dict(getattr(mesh, "cell_data", {}))
    return result


def _require_three_cells(mesh: skfem.Mesh, vertex: Array) -> None:
    """With fewer across a period, two different edges have the same ends, which is how edges are told apart."""
    cells = mesh.t[:, (np.bincount(vertex)[vertex[mesh.t]] > 1).any(axis=0)]
    ends = np.hstack([cells[list(pair)] for pair in combinations(range(len(cells)), 2)])
    ends = np.where(vertex[ends[0]] < vertex[ends[1]], ends, ends[::-1])
    first, same = distinct_rows(vertex[ends].T)
    edges = mesh.doflocs[:, ends[1]] - mesh.doflocs[:, ends[0]]
    lengths = np.linalg.norm(edges, axis=0)
    opposed = np.linalg.norm(edges - edges[:, first[same]], axis=0) > lengths
    if opposed.any() or (vertex[ends[0]] == vertex[ends[1]]).any():
        raise InputError("A periodic mesh needs at least three cells from one side to the other. Refine it first.")


def _require_matching_facets(mesh: skfem.Mesh, seam: Seam, on_seam: Array) -> None:
    if seam.name is None:
        return
    left = np.flatnonzero((mesh.f2t[1] < 0) & ~on_seam)
    for side in seam.pairs:
        unmatched = left[np.isin(mesh.facets[:, left], side).all(axis=0)]
        if len(unmatched):
            place = mesh.doflocs[:, mesh.facets[:, unmatched[0]]].mean(axis=1)
            raise InputError(
                f"The sides {seam.name} do not match: their vertices do, but no facet lies opposite the one at "
                f"{place.tolist()}. {_MATCH_THEM}"
            )
