"""SU2's text format. Markers are groups. meshio loses their names, and misreads Windows line ends."""

import re
from collections.abc import Iterator
from pathlib import Path

from fechaos.mesh.formats.plain_text import by_first_word, columns, content_lines, taken
from fechaos.mesh.formats.source import decoded, integers
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported
from fechaos.support.errors import MeshError

# The dimension and the number of nodes of each of VTK's types.
_TYPES = {1: (0, 1), 3: (1, 2), 5: (2, 3), 9: (2, 4), 10: (3, 4), 12: (3, 8), 13: (3, 6), 14: (3, 5)}


def read(data: bytes, path: Path) -> RawMesh:
    lines = content_lines(data, b"%")
    raw, dim, marker, markers_due = RawMesh(), 0, "", 0
    for index in (index for index, line in enumerate(lines) if b"=" in line):
        key, value = (part.strip() for part in lines[index].split(b"=", 1))
        if key == b"MARKER_TAG":
            marker = decoded(value).strip("\"'")
        if key not in (b"NDIME", b"NPOIN", b"NELEM", b"NMARK", b"MARKER_ELEMS"):
            continue
        count = int(re.split(rb"\s", value)[0])
        if key == b"NDIME":
            if dim:
                raise MeshError("it holds several zones. Export each to a file of its own.")
            dim = count
        elif key == b"NMARK":
            markers_due = count
        elif key == b"NPOIN":
            raw.points = columns(taken(lines, index + 1, count, "nodes"), dim, "nodes")
        elif key == b"NELEM":
            raw.blocks += _blocks(taken(lines, index + 1, count, "cells"))
        else:
            markers_due -= 1
            if marker != "SEND_RECEIVE":  # the nodes that partitions exchange
                raw.blocks += _blocks(taken(lines, index + 1, count, f"cells of {marker}"), marker)
    if not dim:
        raise MeshError("it has no line NDIME=, so it is no SU2 mesh. Export the mesh again.")
    if markers_due > 0:
        raise damaged("it holds fewer markers than it claims")
    return raw


def _blocks(lines: list[bytes], marker: str | None = None) -> Iterator[Block]:
    for kind, rows in by_first_word(lines):
        if int(kind) not in _TYPES:
            raise unsupported(f"cells of SU2's type {int(kind)}")
        dim, width = _TYPES[int(kind)]
        yield Block.of(dim, integers(columns(rows, width, "cells")), marker)
