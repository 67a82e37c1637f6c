"""Fields as a `meshio.Mesh`, and the formats besides .vtu in which meshio keeps them."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import quote

import numpy as np

from fechaos.io.atomic import replacing
from fechaos.io.paraview.cells import CELL_TYPES
from fechaos.io.paraview.grid import ExportGrid, Fields, split_wider_than
from fechaos.support.errors import InputError

if TYPE_CHECKING:  # meshio is imported when it is needed, as that takes time.
    import meshio

# meshio mirrors solids on their way to AVS, and ParaView then finds negative volumes. These orders undo that.
_AVS_MIRRORS = {"tetra": [0, 1, 3, 2], "hexahedron": [4, 5, 6, 7, 0, 1, 2, 3]}


def as_meshio(grid: ExportGrid, fields: Fields, spelt: Callable[[str], str] = str) -> "meshio.Mesh":
    """The grid with copies of `fields`. The field data give each subdomain's number and dimension, as for Gmsh."""
    import meshio

    dim = grid.cell_type.element.refdom.dim()
    return meshio.Mesh(
        grid.points,
        [(grid.cell_type.meshio, grid.cells)],
        point_data={spelt(name): np.array(values, order="C") for name, values in fields},
        cell_data={spelt(name): [values] for name, values in grid.cell_data.items()},
        field_data={spelt(name): np.array([number, dim]) for name, number in grid.subdomain_numbers.items()},
    )


def for_vtk(mesh: "meshio.Mesh") -> "meshio.Mesh":
    """meshio mirrors wedges on their way to VTK, which then finds a negative volume. This mirrors them beforehand."""
    (block,) = mesh.cells
    if block.type == "wedge":
        block.data = block.data[:, [0, 2, 1, 3, 5, 4]]
    return mesh


def _write_vtk(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    for_vtk(mesh).write(file.name, "vtk42")


def _write_gmsh(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    tags = mesh.cell_data.pop("subdomain", [np.zeros(len(mesh.cells[0]), np.int32)])
    mesh.cell_data |= {"gmsh:physical": tags, "gmsh:geometrical": [tags[0] + 1]}
    mesh.write(file.name, "gmsh22")


def _write_med(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    """In memory first, since HDF5 can crash on a full disk."""
    buffer = io.BytesIO()
    mesh.field_data = {}
    mesh.write(buffer, "med")
    file.write(buffer.getbuffer())


def _write_tecplot(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    mesh.write(file.name, "tecplot")


def _write_avs(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    """meshio takes whole numbers for materials, and complains if there is then another array."""
    if len(mesh.cell_data) > 1:
        mesh.cell_data = {name: [values.astype(float)] for name, (values,) in mesh.cell_data.items()}
    (block,) = mesh.cells
    if block.type in _AVS_MIRRORS:
        block.data = block.data[:, _AVS_MIRRORS[block.type]]
    mesh.write(file.name, "avsucd")


def _write_ply(file: BinaryIO, mesh: "meshio.Mesh") -> None:
    mesh.cells[0].data = mesh.cells[0].data.astype(np.int32)
    mesh.write(file.name, "ply")


@dataclass(frozen=True)
class MeshioFormat:
    """A format for one time, and the kinds of cell that meshio writes rightly in it."""

    cells: tuple[str, ...]
    write_mesh: Callable[[BinaryIO, "meshio.Mesh"], None]

    def write(self, path: Path, grid: ExportGrid, fields: Fields) -> None:
        """These formats have no escapes, and few have vectors. So names are spelt as in a URL, and vectors split."""
        if grid.cell_type.meshio not in self.cells:
            raise InputError(
                f"Cannot export to {path.name!r}: meshio does not write {grid.cell_type.meshio} cells rightly in that "
                "format. End the name in .vtu, which holds every kind."
            )
        mesh = as_meshio(grid, split_wider_than(1, fields), partial(quote, safe="", errors="replace"))
        with replacing(path) as file:
            self.write_mesh(file, mesh)


_ALL = tuple(cell.meshio for cell in CELL_TYPES)
_LINEAR = ("line", "triangle", "quad", "tetra", "hexahedron")
_TECPLOT = MeshioFormat(_LINEAR, _write_tecplot)

MESHIO_FORMATS = {
    ".vtk": MeshioFormat(_ALL, _write_vtk),
    ".msh": MeshioFormat(_ALL, _write_gmsh),
    # MED numbers the nodes of solids in its own way, which meshio does not follow.
    ".med": MeshioFormat(("line", "line3", "triangle", "triangle6", "quad", "quad8"), _write_med),
    ".dat": _TECPLOT,
    ".tec": _TECPLOT,
    ".avs": MeshioFormat(_LINEAR, _write_avs),
    ".ply": MeshioFormat(("triangle", "quad"), _write_ply),
}
