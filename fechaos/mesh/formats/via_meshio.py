"""A `meshio.Mesh`, and through it every format that has no reader here."""

import re
import sys
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.apart import LibraryError, plain_file, quoted, read_apart
from fechaos.mesh.formats.source import plain_name, unix_lines
from fechaos.mesh.raw import Block, RawMesh, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

ADVICE = "Export it as Gmsh, Abaqus, MED, Medit, Netgen, Nastran, ANSYS, VTK, VTU or XDMF."
OR_COPY_AGAIN = f"If it is truncated, copy it again. Or: {ADVICE}"
# A file of these kinds would have been told by its contents.
_TOLD_BY_CONTENTS = {
    ".msh", ".med", ".mesh", ".vol", ".vtk", ".vtu", ".vtkhdf", ".pvd", ".xdmf", ".xmf", ".xml", ".e", ".exo",
    ".mphtxt",
}  # fmt: skip
_GEOMETRY = {".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".poly", ".smesh"}
# The corners of each of meshio's families of cells.
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}


def read(data: bytes, path: Path) -> RawMesh:
    import meshio

    name = Path(plain_name(path).lower())
    suffix = name.suffix
    if suffix in _GEOMETRY:
        raise MeshError("it holds a geometry and no cells. Mesh it first, for example with Gmsh.")
    if suffix == ".mphbin":
        raise MeshError("it is in COMSOL's binary format, which is not read. Export it as text, .mphtxt.")
    if suffix in _TOLD_BY_CONTENTS:
        raise MeshError(f"it does not begin as a {suffix} mesh does: it is cut, or in another format. {ADVICE}")
    if not any("".join(name.suffixes[-count:]) in meshio.extension_to_filetypes for count in (1, 2)):
        raise MeshError(f"its format is not known. {ADVICE}")
    if b"\n" not in data and b"\0" not in data:  # text whose lines end in carriage returns
        data = unix_lines(data)
    try:
        with plain_file(data, path) as file:
            mesh, printed = read_apart("meshio", file, len(data))
    except LibraryError as error:
        raise MeshError(f"meshio cannot read it as a {suffix} mesh ({error}). {OR_COPY_AGAIN}") from None
    raw = converted(mesh)
    if complaint := quoted(printed):
        raw.doubts.append(f"meshio may have left something out. It says: {complaint}")
    return raw


def is_meshio_mesh(value: object) -> bool:
    return "meshio" in sys.modules and isinstance(value, sys.modules["meshio"].Mesh)


def converted(mesh: Any) -> RawMesh:
    """A copy of a `meshio.Mesh`, which shares no array with it."""
    points = np.array(mesh.points, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] > 3:
        raise MeshError(f"its points have the shape {points.shape}. Give a row of up to three coordinates for each.")
    raw = RawMesh(points, [], _numeric(mesh.point_data))
    raw.node_sets = {str(name): _rows(nodes, len(points), name) for name, nodes in mesh.point_sets.items()}
    for index, cells in enumerate(mesh.cells):
        if not len(cells.data):
            continue
        block = _block(cells)
        block.data = _numeric({name: parts[index] for name, parts in mesh.cell_data.items()})
        for name, parts in mesh.cell_sets.items():
            if name != "gmsh:bounding_entities" and index < len(parts) and parts[index] is not None:
                block.add_group(str(name), _rows(parts[index], len(block.nodes), name))
        _add_named_tags(block, mesh)
        raw.blocks.append(block)
    links = [(int(dim), np.array(pairs, dtype=np.int64).T) for dim, _, _, pairs in mesh.gmsh_periodic or []]
    raw.periodic_links = lambda: links
    return raw


def _block(cells: Any) -> Block:
    family, nodes = (
        re.sub(r"\d+$", "", cells.type),
        np.array(cells.data, dtype=object if "poly" in cells.type else None),
    )
    if family not in _CORNERS and not (family == "polygon" and nodes.shape[1:] in ((3,), (4,))):
        raise unsupported(f"cells of the type {cells.type}")
    block = Block.of(cells.dim, nodes)
    if block.shape.corners != _CORNERS.get(family, block.shape.corners):  # A cubic tetrahedron has 20 nodes too.
        raise unsupported(f"cells of the type {cells.type} with {nodes.shape[1]} nodes")
    return block


def _rows(members: Any, count: int, name: str) -> Array:
    rows = np.array(members, dtype=np.int64).ravel()
    if ((rows < 0) | (rows >= count)).any():
        raise MeshError(f"the set {name!r} refers to a node or cell that does not exist. Count from 0 in each block.")
    return rows


def _add_named_tags(block: Block, mesh: Any) -> None:
    """meshio keeps the names of Gmsh's physical groups, and of MED's families, apart from their numbers."""
    if "gmsh:physical" in block.data:
        pairs = {name: np.ravel(value) for name, value in mesh.field_data.items() if np.size(value) == 2}
        names = {int(tag): name for name, (tag, dim) in pairs.items() if dim == block.shape.dim}
        block.add_numbered_groups(block.data["gmsh:physical"].ravel(), names)
    if "cell_tags" in block.data:
        for family, rows in rows_by_value(block.data["cell_tags"].ravel()):
            for name in getattr(mesh, "cell_tags", {}).get(family, []):
                block.add_group(name, rows)


def _numeric(fields: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: np.array(values) for name, values in fields.items()}
    return {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}
