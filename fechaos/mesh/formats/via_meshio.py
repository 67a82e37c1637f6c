"""Every other format, through meshio, whose printing and exits are kept from the user."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.raw import Block, RawMesh, unsupported
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_ADVICE = "Export it as Gmsh, Abaqus, MED, Medit, Netgen, Nastran, ANSYS, VTK, VTU or XDMF."
# A file of these kinds would have been told by its contents.
_TOLD_BY_CONTENTS = {".msh", ".med", ".mesh", ".vol", ".vtk", ".vtu", ".xdmf", ".xmf"}
_GEOMETRY = {".geo", ".step", ".stp", ".iges", ".igs", ".brep"}


def read(data: bytes, path: Path) -> RawMesh:
    import meshio

    suffix = path.suffix.lower()
    if suffix in _GEOMETRY:
        raise MeshError("it holds a geometry and no cells. Mesh it first, for example with Gmsh.")
    if suffix in _TOLD_BY_CONTENTS:
        raise MeshError(f"it does not begin as a {suffix} file does: it is corrupt, or in another format. {_ADVICE}")
    if not any("".join(path.suffixes[-count:]).lower() in meshio.extension_to_filetypes for count in (1, 2)):
        raise MeshError(f"its format is not known. {_ADVICE}")
    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as complaints:
            raw = _converted(meshio.read(path))
    except SystemExit:
        raise MeshError(f"it is corrupt, or not a {suffix} mesh. {_ADVICE}") from None
    except ImportError as error:
        raise MeshError(f"its format needs the package {error.name}. Install that. Or: {_ADVICE}") from None
    if complaint := " ".join(complaints.getvalue().split()):
        raw.doubts.append(f"meshio may have left something out. It says: {complaint[:300]}")
    return raw


def _converted(mesh: Any) -> RawMesh:
    raw = RawMesh(np.asarray(mesh.points), [], _numeric(mesh.point_data))
    raw.node_sets = {str(name): np.asarray(nodes, dtype=np.int64) for name, nodes in mesh.point_sets.items()}
    for index, cells in enumerate(mesh.cells):
        if not re.match("vertex|line|triangle|quad|tetra|pyramid|wedge|hexahedron", cells.type):
            raise unsupported(f"cells of the type {cells.type}")
        block = Block.of(cells.dim, cells.data)
        block.data = _numeric({name: parts[index] for name, parts in mesh.cell_data.items()})
        for name, parts in mesh.cell_sets.items():
            if parts[index] is not None:
                block.add_group(str(name), np.asarray(parts[index], dtype=np.int64))
        raw.blocks.append(block)
    return raw


def _numeric(fields: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: np.asarray(values) for name, values in fields.items()}
    return {name: values for name, values in arrays.items() if values.dtype.kind in "biuf"}
