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
_WITH_GEOMETRIC_MODEL = 8  # the first version that may have one before its vertices, and always counts those from 0


def read(data: bytes, path: Path) -> RawMesh:
    commented = [line for line in content_lines(data) if not line.startswith(b"#")]
    lines = [line.partition(b"#")[0].rstrip() for line in commented]
    meshes = _objects(lines, rb"4\s+Mesh")
    if len(meshes) != 1:
        raise MeshError(f"it holds {len(meshes)} meshes. Export one to a file of its own.")
    version, dim = map(int, taken(lines, meshes[0], 2, "lines of a header"))
    starts = _objects(lines, rb"\d\s+(%s)\d?" % b"|".join(_TYPES))
    if version < _WITH_GEOMETRIC_MODEL:
        count, position = int(lines[meshes[0] + 2]), meshes[0] + 4
        lowest = int(lines[position - 1]) if count else 0
    else:
        count, position = _vertices_after_model(lines, meshes[0] + 3, starts, dim)
        lowest = 0
    if not count:
        return RawMesh()
    raw = RawMesh(columns(taken(lines, position, count, "nodes"), dim, "nodes"))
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
        name = _label(commented[start + 1])
        members = numbers(b" ".join(taken(lines, start + 5, int(size), "members of a selection")), np.int64)
        for block, indices in zip(raw.blocks, entities, strict=True):
            if block.shape.dim == int(level):
                block.add_group(name, np.flatnonzero(np.isin(indices, members)))
    return raw


def _vertices_after_model(lines: list[bytes], first: int, starts: list[int], dim: int) -> tuple[int, int]:
    """The number of vertices, and where they start. The model before them is passed over, whatever it holds.

    They end at the count of the types of element, so their own count is the line that gives its distance from there.
    """
    if not starts:
        raise MeshError("it holds no cells. If it is truncated, copy it again. If not, build the mesh and export it.")
    end = starts[0] - 2
    for position in range(first + 1, end):
        if lines[position - 1] == b"%d" % (end - position) and len(lines[position].split()) == dim:
            return end - position, position
    raise damaged("it does not hold as many vertices as it claims")


def _label(line: bytes) -> str:
    """The text in a line of its length, the text and a comment. It may hold the mark of a comment itself.

    The length counts characters in some versions. In others it counts bytes, and NUL bytes pad the text.
    """
    length, text = decoded(line).split(None, 1)
    label, comments = re.subn(r"(?i)#\s*Label$", "", text)
    return (label if comments else text[: int(length)].removesuffix("#")).partition("\0")[0].strip()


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
