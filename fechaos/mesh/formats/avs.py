"""AVS UCD in text, through meshio. Material numbers are groups. VTK would round the nodes to single precision."""

import io
from pathlib import Path

import meshio

from fechaos.mesh.formats.plain_text import content_lines, taken
from fechaos.mesh.formats.source import decoded
from fechaos.mesh.formats.via_meshio import ADVICE, converted
from fechaos.mesh.raw import RawMesh, unsupported
from fechaos.support.errors import MeshError

_TYPES = {b"pt", b"line", b"tri", b"quad", b"tet", b"pyr", b"prism", b"hex"}


def read(data: bytes, path: Path) -> RawMesh:
    lines = content_lines(data, b"#")
    if not lines or len(header := lines[0].split()) != 5 or not all(map(bytes.isdigit, header)):
        raise MeshError(f"only AVS files in text, with one step and five counts at their head, are read. {ADVICE}")
    nodes, cells = int(header[0]), int(header[1])
    taken(lines, 1, nodes, "nodes")
    for kind in {line.split()[2] for line in taken(lines, 1 + nodes, cells, "cells")} - _TYPES:
        raise unsupported(f"cells of AVS's type {decoded(kind)}")
    raw = converted(meshio.avsucd.read(io.StringIO(decoded(b"\n".join(lines)))))
    for block in raw.blocks:
        block.add_numbered_groups(block.data["avsucd:material"], with_zero=True)
    return raw
