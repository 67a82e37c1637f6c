"""The formats that the optional package VTK reads for us."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.apart import LibraryError, read_apart
from fechaos.mesh.formats.via_meshio import ADVICE
from fechaos.mesh.formats.vtk_cells import vtk_blocks
from fechaos.mesh.raw import RawMesh
from fechaos.support.errors import MeshError
from fechaos.support.types import Array


@dataclass
class Piece:
    """One of VTK's data sets, with the names of the blocks that lead to it."""

    names: tuple[str, ...]
    points: Array
    types: list[int]
    offsets: Array
    nodes: Array
    point_data: dict[str, Array]
    cell_data: dict[str, Array]

    def mesh(self, group: str | None = None) -> RawMesh:
        """The piece, with all its cells in `group`."""
        cells = (self.offsets[:-1], np.diff(self.offsets), self.nodes)
        blocks = vtk_blocks(np.array(self.types), cells, self.cell_data)
        for block in blocks if group else []:
            block.add_group(str(group))
        return RawMesh(self.points, blocks, self.point_data)


def read_pieces(reader: str, title: str, data: bytes | None, path: Path) -> list[Piece]:
    """The data sets in a file of the format `title`, from a `reader` in library_readers.py."""
    if not _has_vtk():
        raise MeshError(f'{title} files need the package VTK. Install it with: pip install "fechaos[vtk]"')
    try:
        (pieces, errors), _ = read_apart(reader, path, data)
    except LibraryError as error:
        pieces, errors = [], [str(error)]
    if errors or not pieces:
        reason = errors[0][:300] if errors else "it finds no cells"
        raise MeshError(f"VTK cannot read it as {title} ({reason}). If it is truncated, copy it again. Or: {ADVICE}")
    return [Piece(**piece) for piece in pieces]


def _has_vtk() -> bool:
    try:
        return find_spec("vtkmodules") is not None
    except ImportError:
        return False
