"""COMSOL's text format, .mphtxt. Domains, boundaries and selections are groups, numbered as COMSOL shows them."""

import re
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.plain_text import columns, content_lines, corners_first, taken
from fechaos.mesh.formats.source import decoded, integers, numbers
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# The dimension of each type, and its corners in our order: COMSOL's run along one axis after another.
_TYPES = {
    b"vtx": (0, [0]), b"edg": (1, [0, 1]), b"tri": (2, [0, 1, 2]), b"quad": (2, [0, 1, 3, 2]),
    b"tet": (3, [0, 1, 2, 3]), b"pyr": (3, [0, 1, 3, 2, 4]), b"prism": (3, [0, 1, 2, 3, 4, 5]),
    b"hex": (3, [0, 1, 3, 2, 4, 5, 7, 6]),
}  # fmt: skip
_WITHOUT_PARAMETERS = 4  # the first version whose elements are not followed by their parameter values


def read(data: bytes, path: Path) -> RawMesh:
    commented = [line for line in content_lines(data) if not line.startswith(b"#")]
    lines = [line.partition(b"#")[0].rstrip() for line in commented]
    meshes = _objects(lines, rb"4\s+Mesh")
    if len(meshes) != 1:
        raise MeshError(f"it holds {len(meshes)} meshes. Export one to a file of its own.")
    version, dim, count = map(int, taken(lines, meshes[0], 3, "lines of a header"))
    if not count:
        return RawMesh(np.zeros((0, 3)), [])
    lowest, position = int(lines[meshes[0] + 3]), meshes[0] + 4
    raw = RawMesh(columns(taken(lines, position, count, "nodes"), dim, "nodes"), [])
    starts = _objects(lines, rb"\d\s+(%s)\d?" % b"|".join(_TYPES))
    if len(starts) != int(lines[position + count]):
        raise damaged("it does not hold as many types of element as it claims")
    entities = []
    for start in starts:
        block, indices = _elements(lines, start, version)
        block.nodes = block.nodes - lowest
        block.add_numbered_groups(indices + (block.shape.dim < dim))  # Only domains count from 1 in the file.
        raw.blocks.append(block)
        entities.append(indices)
    for start in _objects(lines, rb"9\s+Selection"):
        *_, level, size = taken(lines, start, 5, "lines of a selection")
        length, label = commented[start + 1].split(None, 1)  # A label may hold the mark of a comment.
        name = decoded(label)[: int(length)].removesuffix("#").strip()
        members = numbers(b" ".join(taken(lines, start + 5, int(size), "members of a selection")), np.int64)
        for block, indices in zip(raw.blocks, entities, strict=True):
            if block.shape.dim == int(level):
                block.add_group(name, np.flatnonzero(np.isin(indices, members)))
    return raw


def _objects(lines: list[bytes], heading: bytes) -> list[int]:
    """Where the lines after each `heading` start."""
    pattern = re.compile(heading)
    return [index + 1 for index, line in enumerate(lines) if pattern.fullmatch(line)]


def _elements(lines: list[bytes], start: int, version: int) -> tuple[Block, Array]:
    """The elements of one type, and the geometric entity of each."""
    name = lines[start - 1].split()[1]
    if name[-1:] in b"3456789":
        raise unsupported(f"cells of COMSOL's type {decoded(name)}")
    dim, corners = _TYPES[name.rstrip(b"12")]
    width, count = int(lines[start]), int(lines[start + 1])
    nodes = integers(columns(taken(lines, start + 2, count, "elements"), width, "elements"))
    position = start + 2 + count
    if version < _WITHOUT_PARAMETERS:
        position += 2 + int(lines[position + 1])
    indices = numbers(b" ".join(taken(lines, position + 1, int(lines[position]), "entity indices")), np.int64)
    if len(indices) not in (0, count):
        raise damaged("it does not hold an entity index for each element")
    return Block.of(dim, corners_first(nodes, corners)), indices
