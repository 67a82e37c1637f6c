"""Exodus II, through VTK. Blocks, element sets, side sets and node sets are groups.

VTK rounds the nodes to single precision, so those are read here.
"""

import io
import re
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from fechaos.mesh.formats.hdf5 import stored
from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.via_vtk import Piece, read_pieces
from fechaos.mesh.raw import Block, RawMesh
from fechaos.support.types import Array

_COORDINATES = ("coord", "coordx", "coordy", "coordz")  # one array for all axes, or one for each


def read(data: bytes, path: Path) -> RawMesh:
    pieces = read_pieces("exodus", "Exodus", data, path)
    labels = [piece.point_data.pop("ImplicitNodeId") for piece in pieces]
    meshes: list[RawMesh] = []
    for piece in pieces:  # The element blocks come first.
        name = _name(piece)
        piece.cell_data.pop("ObjectId", None)
        if piece.names[0] == "Node Sets":
            meshes.append(RawMesh(piece.points, [], node_sets={name: piece.nodes}))
            continue
        if piece.names[0] != "Element Blocks":
            piece.cell_data = {}
        cells = [block for mesh in meshes for block in mesh.blocks]
        meshes.append(piece.mesh(name))
        if piece.names[0] == "Side Sets" and _is_quadratic_surface(cells):
            # VTK takes any side with three nodes for a triangle.
            meshes[-1].blocks = [_as_edges(block) for block in meshes[-1].blocks]
    raw = assembled(meshes, labels)
    if data.startswith(b"CDF\x05"):
        raw.doubts.append("the nodes are rounded to seven digits. To keep all, convert it with nccopy -k netCDF-4.")
    else:
        raw.points = _points(data)[np.concatenate(labels) - 1]
    return raw


def _points(data: bytes) -> Array:
    if data.startswith(b"CDF"):
        with netcdf_file(io.BytesIO(data)) as file:
            axes = [file.variables[name].data for name in _COORDINATES if name in file.variables]
    else:
        with h5py.File(io.BytesIO(data)) as file:
            axes = [stored(file[name]) for name in _COORDINATES if name in file]
    return np.vstack(axes).T.astype(float)


def _name(piece: Piece) -> str:
    """VTK makes up a name around the number of a group that has none."""
    unnamed = re.match(r"Unnamed (?:block|set) ID: (-?\d+)", piece.names[-1])
    return unnamed[1] if unnamed else piece.names[-1]


def _is_quadratic_surface(cells: list[Block]) -> bool:
    highest = [block for block in cells if block.shape.dim >= 2]
    return all(block.shape.dim == 2 and block.nodes.shape[1] > block.shape.corners for block in highest)


def _as_edges(block: Block) -> Block:
    if block.nodes.shape[1] != 3:
        return block
    edges = Block.of(1, np.array(block.nodes))
    edges.groups = block.groups
    return edges
