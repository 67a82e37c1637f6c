"""The archives (.cdb) and input files of ANSYS Mechanical. Components and material numbers become groups."""

from pathlib import Path

import numpy as np

from fechaos.mesh.formats.apdl_commands import Deck, Interpreter, Runs
from fechaos.mesh.formats.source import decoded, unix_lines
from fechaos.mesh.raw import Block, Labels, RawMesh, node_labels, unsupported
from fechaos.support.errors import MeshError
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
_NO_CELLS = {14, 21, 31, 34, 39, 40, 71, *range(151, 155), 156, *range(169, 179), 184, 201, 251, 252}
_MESH200 = 200  # the type that is only a mesh, whose KEYOPT(1) picks one of these cells
_MESH200_CELLS = dict(enumerate([(1, 2)] * 4 + [(2, 3), (2, 6), (2, 4), (2, 8), (3, 4), (3, 10), (3, 8), (3, 20)]))
_EXPORT = "Run it in ANSYS, and write the mesh with CDWRITE."


def read(data: bytes, path: Path) -> RawMesh:
    deck = Interpreter(decoded(unix_lines(data))).deck
    unread = ", ".join(sorted(deck.unread))
    if unread and not deck.solid_types:
        raise MeshError(f"it builds its mesh with commands that cannot be followed: {unread}. {_EXPORT}")
    table = np.array(deck.nodes).reshape(-1, 4)
    known = node_labels(table[:, 0].astype(np.int64), table[:, 1:])
    raw = RawMesh(table[:, 1:])
    cells = _cells(deck, raw.doubts)
    highest = max((dim for dim, _ in cells.values()), default=0)
    for number, (dim, width) in cells.items():
        has_material = deck.types[number] != _MESH200 or dim == highest
        raw.blocks.append(_block(dim, width, deck.elements[number], known, deck.components, has_material))
    raw.node_sets = {name: _members(known, runs) for name, kind, runs in deck.components if kind == "NODE"}
    if unread:
        raw.doubts.append(f"commands that may change the mesh are passed over: {unread}. {_EXPORT}")
    if deck.lost_components:
        raw.doubts.append(
            f"the components {deck.lost_components} are left out: they are not chosen by label. {_EXPORT}"
        )
    return raw


def _cells(deck: Deck, doubts: list[str]) -> dict[int, tuple[int, int]]:
    """The dimension and the number of nodes for each of the deck's types that are cells."""
    cells = {}
    for number in deck.elements:
        if (kind := deck.types.get(number, 0)) in _NO_CELLS:
            continue
        cell = _MESH200_CELLS.get(deck.shapes[number]) if kind == _MESH200 else _CELL_OF.get(kind)
        what = f"elements of ANSYS's type {kind or 'that no ET command names'}"
        if cell and number not in deck.lost_types:
            cells[number] = cell
        elif deck.solid_types and number not in deck.solid_types:  # Workbench adds loads and contacts after the mesh.
            doubts.append(f"{what}, listed outside the solid blocks, are left out. {_EXPORT}")
        elif cell:
            raise MeshError(f"the nodes of some {what} are expressions, which cannot be followed. {_EXPORT}")
        else:
            raise unsupported(what)
    return cells


def _members(known: Labels, runs: Runs) -> Array:
    spans = np.searchsorted(known.sorted, np.reshape(runs, (-1, 2)) + np.array([0, 1]))
    return known.find(np.concatenate([known.sorted[:0], *(known.sorted[start:stop] for start, stop in spans)]))


def _block(
    dim: int,
    width: int,
    rows: list[list[int]],
    known: Labels,
    components: list[tuple[str, str, Runs]],
    has_material: bool,
) -> Block:
    if (dim, width) == (2, 8) and all(len(row) == 8 for row in rows):  # the six-node form of these types
        width = 6
    table = np.array([(row + [0] * width)[: 2 + width] for row in rows])
    block, labels = Block.of(dim, known.optional_rows(table[:, 2:])), Labels(table[:, 0])
    if has_material:
        block.add_numbered_groups(table[:, 1].clip(0))
    for name, entity, runs in components:
        if entity == "ELEM":
            block.add_group(name, _members(labels, runs))
    return block
