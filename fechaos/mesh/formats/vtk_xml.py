"""VTK's structured and multi-block XML formats, and its LZ4 compression, through VTK. A named block is a group."""

import math
import re
from pathlib import Path

from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.source import beside, decoded
from fechaos.mesh.formats.tags import add_tagged_groups
from fechaos.mesh.formats.via_vtk import read_pieces
from fechaos.mesh.raw import RawMesh, within_limit


def read(data: bytes, path: Path) -> RawMesh:
    if extent := re.search(rb'WholeExtent="([-\d\s]+)"', data):
        ends = list(map(int, extent[1].split()))
        within_limit(math.prod(high - low + 1 for low, high in zip(ends[::2], ends[1::2], strict=True)), "nodes")
    sources = re.findall(rb'<(?:Piece|DataSet)\b[^>]*\b(?:Source|file)="([^"]+)"', data)
    for name in sources:
        beside(path, decoded(name))  # VTK passes over a piece that is missing.
    pieces = read_pieces("xml", "VTK XML", None if sources else data, path)
    meshes = [piece.mesh() for piece in pieces]
    for piece, mesh in zip(pieces, meshes, strict=True):
        if any(piece.names):  # A mesh that has groups is not searched for tags later.
            add_tagged_groups(mesh)
        for block in mesh.blocks:
            for name in filter(None, dict.fromkeys(piece.names)):
                block.add_group(name)
    return assembled(meshes)
