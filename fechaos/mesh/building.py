"""From the contents of a file to a checked scikit-fem mesh."""

from itertools import combinations

import numpy as np
import skfem
from scipy.spatial import KDTree
from skfem import Mesh

from fechaos.mesh import groups, skfem_internals
from fechaos.mesh.joining import Seam, joined
from fechaos.mesh.midpoints import Midpoints
from fechaos.mesh.periodic_mesh import same_place
from fechaos.mesh.placement import Placement, placed
from fechaos.mesh.raw import NO_NODE, Block, RawMesh, damaged, within_limit
from fechaos.mesh.repair.cleaning import distinct_cells, merge_nodes
from fechaos.mesh.repair.contact import covered_facets
from fechaos.mesh.repair.flattening import flattened
from fechaos.mesh.repair.ghosts import drop_ghost_cells
from fechaos.mesh.repair.splitting import needs_splitting, split_cells
from fechaos.mesh.repair.validity import CellError, check_cells, folded_cells, folded_facets
from fechaos.mesh.rows import distinct_rows
from fechaos.support.errors import InputError, MeshError
from fechaos.support.types import Array

# By dimension and number of corners: the linear class and the quadratic one.
_CLASSES = {
    (1, 2): (skfem.MeshLine1, None),
    (2, 3): (skfem.MeshTri1, skfem.MeshTri2),
    (2, 4): (skfem.MeshQuad1, skfem.MeshQuad2),
    (3, 4): (skfem.MeshTet1, skfem.MeshTet2),
    (3, 8): (skfem.MeshHex1, skfem.MeshHex2),
}
_LARGEST_COORDINATE = np.float64(1e75)  # beyond this, squared areas overflow
HEXAHEDRON_ORDER = [0, 4, 3, 1, 7, 5, 2, 6]  # the corner of a file's hexahedron that is each of scikit-fem's


def build_mesh(raw: RawMesh, merge: bool, periodic: bool) -> Mesh:
    """The mesh of the cells of highest dimension. Uses `raw` up, and adds to its doubts."""
    blocks = _highest_blocks(raw)
    raw.points, placement = flattened(raw.points, _used_nodes(raw, blocks), blocks[0].shape.dim)
    if merge:
        merge_nodes(raw, blocks)
    try:
        mesh = _clean_mesh(raw, blocks, placement, merge)
    except CellError as error:
        place = _place(placement, error.place)
        raise MeshError(f"{error}, near {place}. Repair the geometry there and mesh it again.") from None
    mesh = placed(mesh, placement)
    return _joined_as_declared(mesh, raw) if periodic else mesh


def _joined_as_declared(mesh: Mesh, raw: RawMesh) -> Mesh:
    try:
        links = raw.periodic_links()
    except (ValueError, DeprecationWarning):
        raise damaged("its $Periodic section holds a word that is no number") from None
    # Cleaning has renumbered and merged nodes, so they are found again by their places.
    vertices, tolerance = KDTree(mesh.doflocs[:, : mesh.nvertices].T), same_place(mesh)
    seams = []
    for dim, pairs in links:
        gaps, found = vertices.query(np.nan_to_num(raw.points[pairs]), distance_upper_bound=2 * tolerance)
        found = found[:, np.isfinite(gaps).all(axis=0)]
        if found.size:
            if np.ptp(mesh.doflocs[:, found[0]] - mesh.doflocs[:, found[1]], axis=1).max() > 2 * tolerance:
                raise MeshError(
                    "its $Periodic section turns or mirrors one side onto another, and only shifted sides can be "
                    "joined. Mesh the whole domain, or load it without periodic=True."
                )
            seams.append(Seam(found, "that $Periodic joins" if dim == mesh.dim() - 1 else None))
    if not any(seam.name for seam in seams):
        raise MeshError(
            "periodic=True needs a Gmsh file whose $Periodic section joins sides of the mesh, and this has none. "
            "Declare them with Periodic Curve or Periodic Surface and save with -format msh41, "
            "or join flat sides with fechaos.periodic(mesh, axes)."
        )
    try:
        return joined(mesh, seams)
    except InputError as error:
        raise MeshError(str(error)[0].lower() + str(error)[1:]) from None


def _highest_blocks(raw: RawMesh) -> list[Block]:
    raw.blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = raw.dim
    if dim == 0:
        raise MeshError("it holds no cells. Generate the mesh before you save it, and export its elements too.")
    within_limit(len(raw.points), "nodes")
    for block in raw.blocks:
        if block.corners.min() < 0 or block.nodes.min() < NO_NODE or block.nodes.max() >= len(raw.points):
            raise damaged("a cell refers to a node that does not exist")
        if any(len(values) != len(block.nodes) for values in block.data.values()):
            raise damaged("a field does not have one value for each cell")
    if any(len(values) != len(raw.points) for values in raw.point_data.values()):
        raise damaged("a field does not have one value for each node")
    drop_ghost_cells(raw)
    blocks = [block for block in raw.blocks if block.shape.dim == dim]
    if not blocks:
        raise MeshError("all its cells are marked as ghosts or as hidden. Load the piece that owns them.")
    within_limit(sum(len(block.nodes) for block in blocks), "cells")
    return blocks


def _used_nodes(raw: RawMesh, blocks: list[Block]) -> Array:
    used = np.zeros(len(raw.points), dtype=bool)
    for block in blocks:
        used[block.nodes[block.nodes != NO_NODE]] = True
    faulty = used & ~(np.abs(raw.points) < _LARGEST_COORDINATE).all(axis=1)
    if faulty.any():
        raise MeshError(
            f"a node has a coordinate that is NaN or not finite in arithmetic: {raw.points[faulty.argmax()].tolist()}. "
            "Repair the geometry and mesh it again."
        )
    return used


def _clean_mesh(raw: RawMesh, blocks: list[Block], placement: Placement, merged: bool) -> Mesh:
    cells, numbers = distinct_cells(blocks)
    if needs_splitting(cells, raw.points):
        corners, parent = split_cells(cells, raw)
    else:
        corners, parent = cells[0].nodes, np.arange(len(cells[0].nodes))
    linear, quadratic = _CLASSES[raw.points.shape[1], corners.shape[1]]
    nodes = np.flatnonzero(np.bincount(corners.ravel()))
    vertex_of = np.full(len(raw.points), -1, dtype=np.int32)
    vertex_of[nodes] = np.arange(len(nodes))
    corners = corners[:, HEXAHEDRON_ORDER] if linear is skfem.MeshHex1 else corners
    mesh = _mesh(linear, raw.points[nodes], vertex_of[corners].T)
    check_cells(mesh)
    raw.doubts += _doubts(mesh, placement, merged)
    boundaries = groups.boundaries(mesh, raw, vertex_of)
    if quadratic and any(block.nodes.shape[1] > block.shape.corners for block in blocks):
        mesh = _mesh(quadratic, raw.points[nodes], mesh.t)
        nodes = _all_nodes(mesh, nodes, Midpoints(raw, blocks, cells))
        mesh.doflocs = np.ascontiguousarray(raw.points[nodes].T)
        raw.doubts += _curved_doubts(mesh, placement)
    skfem_internals.set_groups(mesh, boundaries, groups.subdomains(blocks, numbers, parent))
    mesh.point_data = {name: groups.as_field(values[nodes]) for name, values in raw.point_data.items()}
    mesh.cell_data = groups.cell_data(blocks, numbers, parent)
    return mesh


def _mesh(kind: type[Mesh], points: Array, corners: Array) -> Mesh:
    """A mesh with its facets, and if it is quadratic its edges, already numbered."""
    mesh = kind(np.ascontiguousarray(points.T), np.ascontiguousarray(corners), validate=False)
    skfem_internals.number_entities(mesh, _build_entities)
    return mesh


def _build_entities(t: Array, indices: list[list[int]], sort: bool = True) -> tuple[Array, Array]:
    """What `skfem.Mesh.build_entities` gives, many times as fast: it sorts integers, not records."""
    entities = np.hstack([t[corners] for corners in indices])
    ordered = np.sort(entities, axis=0)
    first, inverse = distinct_rows(ordered.T)
    return np.ascontiguousarray((ordered if sort else entities)[:, first]), inverse.reshape(len(indices), -1)


def _all_nodes(mesh: Mesh, vertices: Array, midpoints: Midpoints) -> Array:
    """The file's node for each degree of freedom of a quadratic mesh."""
    places, corners, dofs = mesh.elem.doflocs, len(mesh.t), mesh.dofs.element_dofs
    pair_at = {tuple(places[list(pair)].mean(axis=0)): pair for pair in combinations(range(corners), 2)}
    ends = np.empty((mesh.dofs.N, 2), dtype=np.int64)
    for place, numbers in zip(places[corners:], dofs[corners:], strict=True):
        ends[numbers] = mesh.t[list(pair_at[tuple(place)])].T
    return np.concatenate([vertices, midpoints.between(vertices[ends[len(vertices) :]])])


def _doubts(mesh: Mesh, placement: Placement, merged: bool) -> list[str]:
    def near(facets: Array) -> str:
        return _place(placement, mesh.p[:, mesh.facets[:, facets[0]]].mean(axis=1))

    if len(folded := folded_facets(mesh)):
        return [f"the mesh is tangled: cells fold over their neighbours near {near(folded)}. Mesh it again."]
    if len(covered := covered_facets(mesh)):
        remedy = (
            "Their nodes or facets do not match, so merge=True could not join them:"
            if merged
            else "load_mesh(..., merge=True) joins duplicate nodes, which coincide. If the parts' nodes do not match,"
        )
        return [
            f"parts of the mesh touch or overlap but are not joined, so nothing flows between them, near "
            f"{near(covered)}. {remedy} mesh the parts together (in Gmsh, with Coherence or BooleanFragments)."
        ]
    return []


def _curved_doubts(mesh: Mesh, placement: Placement) -> list[str]:
    if not len(folded := folded_cells(mesh)):
        return []
    place = _place(placement, mesh.p[:, mesh.t[:, folded[0]]].mean(axis=1))
    return [
        f"{len(folded):,} of the cells are so curved that they fold over, one near {place}. "
        "Refine the mesh there, or set Mesh.HighOrderOptimize in Gmsh."
    ]


def _place(placement: Placement, point: Array) -> str:
    return "(" + ", ".join(f"{value:.9g}" for value in placement.to_world(point[:, None])[0]) + ")"
