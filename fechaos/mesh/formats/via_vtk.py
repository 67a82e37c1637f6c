"""The formats that the optional package VTK reads for us."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.apart import LibraryError, is_installed, plain_file, read_apart
from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.tags import add_tagged_groups
from fechaos.mesh.formats.via_meshio import OR_COPY_AGAIN
from fechaos.mesh.formats.vtk_cells import vtk_blocks
from fechaos.mesh.raw import RawMesh
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

BYTES_PER_NODE = 50  # of a grid that VTK builds from its extent alone: this sets the time that it may take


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


def read_pieces(reader: str, title: str, argument: Any, size: int) -> list[Piece]:
    """The data sets of a format called `title`, as `read_apart` gives them."""
    if not is_installed("vtkmodules"):
        raise MeshError(f'{title} files need the package VTK. Install it with: pip install "fechaos[vtk]"')
    try:
        pieces, errors = read_apart(reader, argument, size)
    except LibraryError as error:
        pieces, errors = [], [str(error)]
    if errors:
        raise MeshError(f"VTK cannot read it as {title} ({errors[0][:300]}). {OR_COPY_AGAIN}")
    return [Piece(**piece) for piece in pieces]


def read_file_pieces(reader: str, title: str, data: bytes, path: Path, size: int = 0) -> list[Piece]:
    """The data sets in the file at `path`, whose plain contents are `data`, and unpack to `size` bytes."""
    with plain_file(data, path) as file:
        pieces = read_pieces(reader, title, file, max(size, len(data)))
    if not pieces:
        raise MeshError(f"VTK finds no cells in it as {title}. {OR_COPY_AGAIN}")
    return pieces


def named_and_joined(parts: list[tuple[tuple[str, ...], RawMesh]]) -> RawMesh:
    """One mesh of the blocks of a composite data set, each in a group for each of its names."""
    if any(name for names, _ in parts for name in names):
        for names, mesh in parts:
            add_tagged_groups(mesh)  # A mesh that has groups is not searched for tags later.
            for block in mesh.blocks:
                for name in filter(None, dict.fromkeys(names)):
                    block.add_group(name)
    return assembled([mesh for _, mesh in parts if mesh.blocks])
