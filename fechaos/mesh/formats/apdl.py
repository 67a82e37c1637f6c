"""The archives (.cdb) and input files of ANSYS Mechanical. Components and material numbers become groups."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.source import Labels, decoded, node_labels, unix_lines
from fechaos.mesh.raw import NO_NODE, Block, RawMesh, damaged, unsupported
from fechaos.support.types import Array

# The element types with each dimension and number of nodes. Triangles, prisms and others repeat some of the nodes.
_TYPES = {
    (1, 2): (1, 3, 4, 8, 32, 33, 180, 188, 189, 288, 289),
    (2, 4): (13, 25, 41, 42, 43, 55, 57, 63, 67, 75, 131, 157, 181, 182, 222, 292),
    (2, 6): (2, 35),
    (2, 8): (53, 77, 78, 82, 83, 93, 121, 132, 183, 223, 230, 233, 238, 281, 293),
    (3, 4): (285,),
    (3, 8): (5, 30, 45, 65, 69, 70, 96, 97, 185, 190, 225, 278),
    (3, 10): (87, 92, 98, 123, 187, 221, 227, 232, 237, 240, 291),
    (3, 20): (90, 95, 122, 186, 220, 226, 231, 236, 239, 279),
}
_CELL_OF = {number: cell for cell, members in _TYPES.items() for number in members}
_NO_CELLS = {14, 21, 31, 34, 39, 40, 71, *range(151, 155), 156, *range(169, 179), 184, 200, 201, 251, 252}


def read(data: bytes, path: Path) -> RawMesh:
    lines = iter(line for line in decoded(unix_lines(data)).split("\n") if line.strip())
    nodes: list[list[float]] = []
    elements: dict[int, list[list[int]]] = defaultdict(list)  # label, material and nodes, by the deck's type number
    types, components = {}, []
    for line in lines:
        command, *words = (word.strip() for word in line.partition("!")[0].split(","))
        command = command.upper()
        if command == "ET" and words[0].isdecimal():
            types[int(words[0])] = int(re.sub(r"\D", "", words[1]))
        elif command == "ETBLOCK":
            types.update((int(row[0]), int(row[1])) for row in _rows(lines))
        elif command == "NBLOCK":
            nodes += _nodes(lines)
        elif command == "EBLOCK" and words[1].upper() == "SOLID":
            _read_elements(_rows(lines), elements)
        elif command == "EBLOCK" and words[1].upper() == "COMPACT":
            raise unsupported("a COMPACT block of elements")
        elif command == "CMBLOCK":
            components.append((words[0], words[1].upper(), _component(lines, int(words[2]))))
    table = np.array(nodes).reshape(-1, 4)
    known = node_labels(table[:, 0].astype(np.int64), table[:, 1:])
    raw = RawMesh(table[:, 1:], [])
    for number, rows in elements.items():
        if types.get(number) not in _NO_CELLS:
            raw.blocks.append(_block(types.get(number), rows, known, components))
    raw.node_sets = {name: _members(known, ranges) for name, kind, ranges in components if kind == "NODE"}
    return raw


def _columns(layout: str) -> list[tuple[slice, str]]:
    """The place and the letter of each field of a Fortran format, such as (3i9,6e21.13e3)."""
    columns, start = [], 0
    for count, letter, width in re.findall(r"[(,]\s*(\d*)([iefga])(\d+)", layout.lower()):
        for _ in range(min(int(count or 1), 100)):
            columns.append((slice(start, start + int(width)), letter))
            start += int(width)
    return columns


def _rows(lines: Iterator[str], columns: list[tuple[slice, str]] | None = None) -> Iterator[list[str]]:
    """The fields of each line of a block, up to the line that closes it."""
    columns = columns or _columns(next(lines))
    for line in lines:
        if line.strip() == "-1" or line.lstrip()[:2].upper() == "N,":
            return
        yield [line[place] for place, _ in columns if place.start < len(line.rstrip())]
    raise damaged("it ends inside a block")


def _nodes(lines: Iterator[str]) -> Iterator[list[float]]:
    columns = _columns(next(lines))
    first = sum(letter == "i" for _, letter in columns)
    for row in _rows(lines, columns):
        yield [int(row[0]), *(float(word.strip() or 0) for word in [*row[first:], "", "", ""][:3])]


def _read_elements(rows: Iterator[list[str]], elements: dict[int, list[list[int]]]) -> None:
    for row in rows:
        material, kind, _, _, _, _, _, _, count, _, label, *nodes = map(int, row)
        while len(nodes) < count:
            nodes += map(int, next(rows))
        elements[kind].append([label, material, *nodes])


def _component(lines: Iterator[str], count: int) -> list[list[int]]:
    """The first and last label of each run. A negative entry extends the run before it."""
    rows, runs = _rows(lines), list[list[int]]()
    while count > 0:
        for value in map(int, row := next(rows)):
            if value < 0:
                runs[-1][1] = -value
            else:
                runs.append([value, value])
        count -= len(row)
    return runs


def _members(known: Labels, runs: list[list[int]]) -> Array:
    spans = np.searchsorted(known.sorted, np.reshape(runs, (-1, 2)) + np.array([0, 1]))
    return known.find(np.concatenate([known.sorted[:0], *(known.sorted[start:stop] for start, stop in spans)]))


def _block(
    kind: int | None, rows: list[list[int]], known: Labels, components: list[tuple[str, str, list[list[int]]]]
) -> Block:
    if kind not in _CELL_OF:
        raise unsupported(f"elements of ANSYS's type {kind or 'that no ET command names'}")
    dim, width = _CELL_OF[kind]
    if (dim, width) == (2, 8) and all(len(row) == 8 for row in rows):  # the six-node form of these types
        width = 6
    table = np.array([(row + [0] * width)[: 2 + width] for row in rows])
    nodes, given = np.full((len(rows), width), NO_NODE), table[:, 2:] != 0
    nodes[given] = known.rows(table[:, 2:][given])
    block, labels = Block.of(dim, nodes), Labels(table[:, 0])
    block.add_numbered_groups(table[:, 1])
    for name, entity, runs in components:
        if entity.startswith("ELEM"):
            block.add_group(name, _members(labels, runs))
    return block
