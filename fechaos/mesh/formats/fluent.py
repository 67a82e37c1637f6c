"""The mesh format of ANSYS Fluent, as text or binary. Its zones become groups.

Fluent lists faces, each with the cells on its two sides. meshio does not put the cells together from them.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.source import decoded, numbers, records, table
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported, within_limit
from fechaos.mesh.rows import rows_by_value
from fechaos.support.chunks import chunks
from fechaos.support.types import Array

_NODE_LIST, _CELL_LIST, _FACE_LIST = 10, 12, 13  # the numbers of their sections
# The dimension and the number of nodes of each type of cell.
_TYPES = {1: (2, 3), 2: (3, 4), 3: (2, 4), 4: (3, 8), 5: (3, 5), 6: (3, 6)}
# By the numbers of faces with 2, 3 and 4 corners: the corners of a cell's base, and which of them have one above.
_ERECTIONS = {
    (3, 0, 0): (2, [0]), (4, 0, 0): (2, [1, 0]), (0, 4, 0): (3, [0]), (0, 4, 1): (4, [0]), (0, 2, 3): (3, [0, 1, 2]),
    (0, 0, 6): (4, [0, 1, 2, 3]),
}  # fmt: skip
_HEADING = re.compile(
    rb"\(\s*(?:[01]\s*\"[^\"]*\"|([23]0)?(10|12|13|58|59)\s*\(([\s\da-fA-F]*)\)\s*(\(\s*\)\s*\)|[()]|End of Binary))"
)
_ZONE = re.compile(rb"\(\s*(?:39|45)\s*\(\s*(\d+)\s+[^\s()]+\s+([^\s()]+)")
_EDGE_ENDS = 96  # both ends of each edge of each face of a hexahedron, in both directions


def read(data: bytes, path: Path) -> RawMesh:
    names = {int(zone): decoded(name) for zone, name in _ZONE.findall(data)}
    nodes, zones, faces = [], [], []
    claimed: dict[int, int] = {}
    raw = RawMesh()
    for section, precision, (zone, first, last, *kinds), body in _sections(data):
        count, name = within_limit(last - first + 1, "nodes, faces or cells"), names.get(zone, str(zone))
        if zone == 0:
            claimed[section] = claimed.get(section, 0) + count
            continue
        claimed[section] = claimed.get(section, 0) - count
        if count and section == _NODE_LIST:
            nodes.append((first, table(_reals(body, precision), count, "nodes")))
        elif count and section == _FACE_LIST:
            for corners, sides in _faces(_whole_numbers(body, precision and 4), count, kinds[1]):
                raw.blocks.append(Block.of(min(corners.shape[1] - 1, 2), corners - 1, name))
                if corners.shape[1] > 2:  # Flux counts from a face's first cell, to which its right-hand normal points.
                    raw.blocks[-1].turned.add(name)
                faces.append((corners - 1, sides))
        elif section == _CELL_LIST and kinds[1:] and kinds[1] in _TYPES and _lists_nodes(body, precision, count):
            dim, width = _TYPES[kinds[1]]
            raw.blocks.append(Block.of(dim, _whole_numbers(body, precision).reshape(count, width) - 1))
        elif section == _CELL_LIST:
            zones.append((name, first, last))
    if (
        not nodes
        or claimed.get(_NODE_LIST, 0) > 0
        or claimed.get(_FACE_LIST, 0) > 0
        or (claimed.get(_CELL_LIST, 0) > 0 and not faces)
    ):
        raise damaged("it does not hold all the nodes, faces and cells that it claims")
    raw.points = np.concatenate([points for _, points in sorted(nodes, key=lambda part: part[0])])
    for block, labels in _cells(faces) if faces else []:
        for name, first, last in zones:
            block.add_group(name, np.arange(*np.searchsorted(labels, [first, last + 1])))
        raw.blocks.append(block)
    if faces and zones and claimed[_CELL_LIST] > 0:
        raw.doubts.append(f"{claimed[_CELL_LIST]:,} cells are in no zone that could be read. Export the mesh as text.")
    return raw


def _lists_nodes(body: bytes, precision: int, count: int) -> bool:
    """In meshio's dialect a cell zone lists the nodes of its cells. Fluent's lists their types, or nothing."""
    return (len(body) // precision if precision else len(body.split(maxsplit=2 * count))) > 2 * count


def _sections(data: bytes) -> Iterator[tuple[int, int, list[int], bytes]]:
    """The number, the bytes of a binary value or 0, the header and the body of each section of the mesh."""
    position = 0
    while heading := _HEADING.search(data, position):
        position, body = heading.end(), b""
        if not heading[2]:  # a comment
            continue
        if int(heading[2]) > _FACE_LIST:
            raise unsupported("cells with hanging nodes")
        if heading[4] == b"(":
            end = re.compile(rb"\)\s*End of Binary Section" if heading[1] else rb"\)\s*\)").search(data, position)
            if not end:
                raise damaged("it ends inside a section")
            body, position = data[position : end.start()], end.end()
        precision = {b"20": 4, b"30": 8}.get(heading[1], 0)
        if precision and len(body) % 4 == 2:  # meshio sets the values off with line ends
            body = body[1:-1]
        body = body[: len(body) // 4 * 4] if precision else body
        yield int(heading[2]), precision, [int(word, 16) for word in heading[3].split()], body


def _reals(body: bytes, precision: int) -> Array:
    return np.frombuffer(body, f"<f{precision}") if precision else numbers(body)


def _whole_numbers(body: bytes, precision: int) -> Array:
    if precision:
        return np.frombuffer(body, f"<i{precision}").astype(np.int64)
    return np.fromiter((int(word[0], 16) for word in re.finditer(rb"\S+", body)), np.int64)


def _faces(values: Array, count: int, kind: int) -> Iterator[tuple[Array, Array]]:
    """The corners of faces, and the cells on their two sides. In a mixed zone each face starts with its size."""
    starts, sizes, position = [], [], 0
    if kind in (2, 3, 4):  # Netgen miscounts its faces. Any that are missing show when the cells are put together.
        rows = values.reshape(-1, kind + 2)
        yield rows[:, :kind], rows[:, kind:]
        return
    view = values.data
    while position < len(values) and kind in (0, 5):
        if not 2 <= view[position] <= 4:
            raise unsupported("polyhedra")
        starts.append(position + 1)
        sizes.append(view[position])
        position += view[position] + 3
    if len(starts) != count or position != len(values):
        raise damaged(f"a zone does not hold the {count:,} faces that it claims")
    for size, members in rows_by_value(np.array(sizes)):
        rows = records(values, np.array(starts)[members], size + 2)
        yield rows[:, :size], rows[:, size:]


def _cells(faces: list[tuple[Array, Array]]) -> Iterator[tuple[Block, Array]]:
    """The cells of each shape, with their labels in order."""
    corners = np.concatenate([np.pad(part, [(0, 0), (0, 4 - part.shape[1])], mode="edge") for part, _ in faces])
    sizes = np.concatenate([np.full(len(part), part.shape[1]) for part, _ in faces])
    sides = np.concatenate([part for _, part in faces]).ravel()
    order = np.argsort(sides, kind="stable")[np.count_nonzero(sides <= 0) :]
    labels, starts, cell = np.unique(sides[order], return_index=True, return_inverse=True)
    face = order // 2
    census = np.column_stack([np.bincount(cell, sizes[face] == size).astype(int) for size in (2, 3, 4)])
    for _, members in rows_by_value(census @ [2**32, 2**16, 1]):
        counts = tuple(census[members[0]].tolist())
        if counts not in _ERECTIONS:
            raise unsupported("polyhedra, or cells that lack some of their faces")
        cell_faces = records(face, starts[members], sum(counts))
        parts = [cell_faces[part] for part in chunks(len(cell_faces), _EDGE_ENDS)]
        nodes = np.concatenate([_erected(corners[part], sizes[part], *_ERECTIONS[counts]) for part in parts])
        yield Block.of(2 if counts[0] else 3, nodes), labels[members]


def _erected(faces: Array, sizes: Array, base_size: int, raised: list[int]) -> Array:
    """The corners of cells from their `faces`: a base, then the nodes that edges lead to from it."""
    cells = np.arange(len(faces))
    base = faces[cells, (sizes == base_size).argmax(axis=1), :base_size]
    one, other = faces.reshape(len(faces), -1), np.roll(faces, 1, axis=2).reshape(len(faces), -1)
    start, end = np.hstack([one, other]), np.hstack([other, one])
    leaves_base = (end[:, :, None] != base[:, None, :]).all(axis=2)
    above = [end[cells, (leaves_base & (start == base[:, [corner]])).argmax(axis=1)] for corner in raised]
    return np.column_stack([base, *above])
