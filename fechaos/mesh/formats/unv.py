"""The I-DEAS universal format, as Salome, Gmsh and NX write it. Its groups of elements and of nodes are read."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.plain_text import block_along_edges
from fechaos.mesh.formats.source import decoded, integers, numbers, records, unix_lines
from fechaos.mesh.formats.via_meshio import ADVICE
from fechaos.mesh.raw import Block, Labels, RawMesh, damaged, node_labels, unsupported
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_NODE_DATASETS, _CELL_DATASET = {b"2411", b"781", b"15"}, b"2412"
_OLD_ELEMENTS, _OLD_GROUPS = {b"71", b"780"}, {b"752"}
# The numbers that a member takes up in each kind of group.
_GROUPS = {b"2417": 2, b"2429": 2, b"2430": 2, b"2432": 2, b"2435": 4, b"2452": 4, b"2467": 4, b"2477": 4}
_NODE_MEMBER, _ELEMENT_MEMBER = 7, 8
_BEAMS, _SURFACES, _SOLIDS = range(11, 40), range(40, 100), {*range(100, 120), 312}
_CUBIC = {*range(43, 100, 10), *range(46, 100, 10), 117}


def read(data: bytes, path: Path) -> RawMesh:
    datasets = list(_datasets(unix_lines(data)))
    kinds = {kind for kind, _ in datasets}
    if kinds & _OLD_ELEMENTS:
        raise MeshError(f"its elements are in the old datasets 71 or 780, and only 2412 is read. {ADVICE}")
    nodes = numbers(b"\n".join(body for kind, body in datasets if kind in _NODE_DATASETS))
    if len(nodes) % 7:
        raise damaged("a node is incomplete")
    nodes = nodes.reshape(-1, 7)
    raw = RawMesh(nodes[:, 4:])
    labels = node_labels(integers(nodes[:, 0]), raw.points)
    elements = _elements(numbers(b"\n".join(body for kind, body in datasets if kind == _CELL_DATASET), np.int64), raw)
    for block, _ in elements:
        block.nodes = labels.rows(block.nodes)
        raw.blocks.append(block)
    for kind, body in datasets:
        for name, members in _groups(body, _GROUPS[kind]) if kind in _GROUPS else []:
            for block, known in elements:
                rows = known.find(members[members[:, 0] == _ELEMENT_MEMBER, 1])
                block.add_group(name, rows[rows >= 0])
            if (members[:, 0] == _NODE_MEMBER).any():
                rows = labels.find(members[members[:, 0] == _NODE_MEMBER, 1])
                raw.node_sets[name] = rows[rows >= 0]
    for block in raw.blocks:  # An empty group would hide a node set of its name.
        block.groups = {name: rows for name, rows in block.groups.items() if len(rows)}
    if kinds & _OLD_GROUPS:
        raw.doubts.append("the groups in the old dataset 752 are left out. Export them as dataset 2467.")
    return raw


def _datasets(text: bytes) -> Iterator[tuple[bytes, bytes]]:
    parts = re.split(rb"(?m)^[ \t]{0,5}-1[ \t]*$", text)
    if len(parts) % 2 == 0 or parts[-1].strip():
        raise damaged("it ends inside a dataset")
    for part in parts[1::2]:
        head, _, body = part.lstrip().partition(b"\n")
        yield head.split()[0], body


def _elements(values: Array, raw: RawMesh) -> list[tuple[Block, Labels]]:
    """The blocks, which still hold the labels of their nodes, each with the labels of its elements."""
    found, view, position, others = defaultdict(list), values.data, 0, set()
    while position < len(values):
        label, kind, width = view[position], view[position + 1], view[position + 5]
        start = position + (9 if kind in _BEAMS else 6)
        position = start + width
        if width < 1 or position > len(values):
            raise damaged(f"element {label} is incomplete")
        if kind in _CUBIC:
            raise unsupported("cubic cells")
        if dim := 1 if kind in _BEAMS else 2 if kind in _SURFACES else 3 if kind in _SOLIDS else 0:
            found[dim, width].append((label, start))
        else:
            others.add(kind)
    if others:
        raw.doubts.append(f"the elements of the types {sorted(others)} are left out, as they are no cells.")
    blocks = []
    for (dim, width), places in found.items():
        labels, starts = np.array(places).T
        blocks.append((block_along_edges(dim, records(values, starts, width)), Labels(labels)))
    return blocks


def _groups(body: bytes, width: int) -> Iterator[tuple[str, Array]]:
    """The name of each group, and a row for each member, which begins with its kind and its label."""
    lines = [line for line in body.split(b"\n") if line.strip()]
    position = 0
    while position < len(lines):
        header = numbers(lines[position], np.int64)
        position, name, count = position + 1, str(header[0]), int(header[-1])
        if position < len(lines) and not re.fullmatch(rb"\s+\d+(\s+\d+)+\s*", lines[position]):
            position, name = position + 1, decoded(lines[position].strip())
        words: list[bytes] = []
        while len(words) < count * width:
            words += lines[position].split()
            position += 1
        yield name, numbers(b" ".join(words), np.int64).reshape(count, width)
