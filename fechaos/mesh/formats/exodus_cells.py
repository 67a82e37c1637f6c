"""The types of cell in Exodus, and the numbers of their sides."""

from dataclasses import dataclass

import numpy as np

from fechaos.mesh.raw import NO_NODE, Block, RawMesh, damaged, unsupported
from fechaos.mesh.rows import distinct_rows, rows_by_value
from fechaos.mesh.shapes import HEXAHEDRON, LINE, POINT, PRISM, PYRAMID, QUADRILATERAL, TETRAHEDRON, TRIANGLE, Shape
from fechaos.support.types import Array

# The shape that the start of a type's name stands for. The first that matches wins.
_SHAPES = {
    "SPH": POINT, "CIR": POINT, "POINT": POINT, "NODE": POINT,
    "BAR": LINE, "BEA": LINE, "TRU": LINE, "EDG": LINE, "LINE": LINE, "ROD": LINE, "SPRING": LINE, "STRAIGHT": LINE,
    "TRI": TRIANGLE, "QUA": QUADRILATERAL, "TET": TETRAHEDRON, "PYR": PYRAMID, "WED": PRISM, "HEX": HEXAHEDRON,
}  # fmt: skip
# By the number of nodes, for the types that are just called SHELL.
_SHELL_SHAPES = {2: LINE, 3: TRIANGLE, 6: TRIANGLE, 7: TRIANGLE}
# For a type with more or fewer nodes than a linear or quadratic cell: the nodes of the cell that stands for it.
# A node in a triangle or inside a solid carries only a bubble, and a missing mid-side node leaves its edge straight.
_STAND_INS = {
    TRIANGLE: {4: 3, 7: 6},
    QUADRILATERAL: {5: 4, 6: 8},
    TETRAHEDRON: {5: 4, 8: 4, 11: 10, 14: 10, 15: 10},
    PRISM: {12: 15, 16: 15},
    HEXAHEDRON: {9: 8, 16: 20},
}
# Writers differ on the order of the face nodes of these, so all are kept, and told by their places.
_WITH_FACE_NODES = {PYRAMID: (18, 19), PRISM: (20, 21)}
# For Exodus's sides of a solid from 1 on, the number of each among its shape's facets.
_FACETS = {
    TETRAHEDRON: (1, 2, 3, 0),
    PYRAMID: (1, 2, 3, 4, 0),
    PRISM: (2, 3, 4, 0, 1),
    HEXAHEDRON: (2, 3, 4, 5, 0, 1),
}
_SHELL_FACES = 2  # the top and the bottom, which a shell numbers before its edges


@dataclass
class Sides:
    """The part of a side set that lies in one block: a row of the block, and a side from 1 on, for each member."""

    block: Block
    cell_type: str
    rows: Array
    numbers: Array


def cell_block(cell_type: str, nodes: Array) -> Block:
    """The cells of an element block, whose corners come first."""
    width = nodes.shape[1]
    shape = next((shape for start, shape in _SHAPES.items() if cell_type.startswith(start)), None)
    if cell_type.startswith("SHE"):
        shape = LINE if "LINE" in cell_type else _SHELL_SHAPES.get(width, QUADRILATERAL)
    if shape is not None:
        kept = _STAND_INS.get(shape, {}).get(width, width)
        if kept in (*shape.node_counts, *_WITH_FACE_NODES.get(shape, ())):
            missing = [(0, 0), (0, max(kept - width, 0))]
            return Block(shape, np.pad(nodes[:, :kept], missing, constant_values=NO_NODE))
    raise unsupported(f"cells of Exodus's type {cell_type[:40]} with {width} nodes")


def side_blocks(sides: Sides, shell_shapes: set[Shape]) -> list[Block]:
    """The facets that `sides` names, or the cells themselves for a face of a shell."""
    block, shape = sides.block, sides.block.shape
    faces = _SHELL_FACES if "SHE" in sides.cell_type or shape in shell_shapes else 0
    facets = _FACETS.get(shape, range(len(shape.facets)))
    found = []
    for number, members in rows_by_value(sides.numbers) if shape is not POINT else []:
        if not 1 <= number <= faces + len(facets):
            raise damaged(f"a side set refers to side {number} of a {shape.name}")
        rows = sides.rows[members]
        if number > faces:
            found.append(block.facets(facets[number - faces - 1], rows))
        else:
            found.append(Block(shape, block.corners[rows] if number == 1 else block.corners[rows, ::-1]))
    return found


def numbered_as_shells(all_sides: list[Sides], raw: RawMesh) -> set[Shape]:
    """The shapes whose sides this file numbers as those of a shell, although their types are not called so."""
    plain = [sides for sides in all_sides if "SHE" not in sides.cell_type]
    shapes = {LINE} if raw.dim > 1 else set()  # The sides of a beam are the beam, and those of a rod alone its ends.
    for sides in plain:
        if sides.block.shape.dim == 2 and sides.numbers.max() > sides.block.shape.corners:
            shapes.add(sides.block.shape)
    triangles = [sides for sides in plain if sides.block.shape is TRIANGLE]
    if triangles and TRIANGLE not in shapes and raw.points.shape[1] == 3:
        are_shells = _are_shells(triangles)
        if are_shells is None and raw.dim == 2:
            raw.doubts.append(
                "the side sets may be misplaced. Writers number the edges of triangles with three coordinates from 1 "
                "or from 3, and these fit both or neither; 3 was taken. Export the mesh with two coordinates."
            )
        if are_shells is not False:
            shapes.add(TRIANGLE)
    return shapes


def _are_shells(parts: list[Sides]) -> bool | None:
    """Whether triangles in space, with no side beyond 3, number their edges from 3. None if that cannot be told.

    The specification says that they do, but libMesh and older versions of Cubit number them from 1. A numbering fits
    if its edges lie on the rims of their blocks, and its faces cover whole blocks.
    """
    fits_plane = fits_shell = True
    blocks = {id(sides.block): sides.block for sides in parts}
    rims = {key: _rim_edges(block) for key, block in blocks.items()}
    for sides in parts:
        rim = rims[id(sides.block)]
        fits_plane &= bool(rim[sides.rows, (sides.numbers - 1).clip(0)].all())
        if (sides.numbers == 3).all():
            fits_shell &= bool(rim[sides.rows, 0].all())
        else:
            fits_shell &= bool((sides.numbers < 3).all()) and len(np.unique(sides.rows)) == len(rim)
    if fits_plane != fits_shell:
        return fits_shell
    mixes_faces_and_edges = any(sides.numbers.min() < 3 == sides.numbers.max() for sides in parts)
    return False if mixes_faces_and_edges else None


def _rim_edges(block: Block) -> Array:
    """For each edge of each cell, whether no other cell of the block has it."""
    _, edges = distinct_rows(np.sort(block.corners[:, block.shape.facets], axis=2).reshape(-1, 2))
    return np.asarray(np.bincount(edges)[edges] == 1).reshape(len(block.nodes), -1)
