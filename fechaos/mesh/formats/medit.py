"""Medit's text format. Cells are grouped by their reference.

meshio fails on quadratic cells and on keywords that it does not know.
"""

import re
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.source import numbers, table, unix_lines
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported
from fechaos.mesh.shapes import SHAPE_OF
from fechaos.support.types import Array

# The dimension and the number of nodes of each kind of cell.
_TYPES = {
    "edges": (1, 2), "triangles": (2, 3), "quadrilaterals": (2, 4), "quadrangles": (2, 4), "tetrahedra": (3, 4),
    "pyramids": (3, 5), "prisms": (3, 6), "pentahedra": (3, 6), "hexahedra": (3, 8), "hexaedra": (3, 8),
    "edgesp2": (1, 3), "trianglesp2": (2, 6), "quadrilateralsq2": (2, 9), "tetrahedrap2": (3, 10),
    "pyramidsp2": (3, 14), "prismsp2": (3, 18), "hexahedraq2": (3, 27),
}  # fmt: skip
_KEYWORD = re.compile(rb"([A-Za-z][A-Za-z]{2}(?<!(?i:nan|inf))\w*)")


def read(data: bytes, path: Path) -> RawMesh:
    text = re.sub(rb'"[^"\n]*"|#.*', b"", unix_lines(data))
    pieces = _KEYWORD.split(text)
    raw = RawMesh()
    keywords = [keyword.decode().lower() for keyword in pieces[1::2]]
    for keyword, body in zip(keywords, pieces[2::2], strict=True):
        if keyword == "vertices":
            values = numbers(body)
            raw.points = _points(table(values[1:], int(values[0]), keyword) if values[0] else raw.points, text)
        elif keyword in _TYPES:
            raw.blocks.append(_block(keyword, numbers(body, np.int64)))
        elif re.fullmatch(r"[a-z]+[pq][3-9]|poly(gons|hedra)", keyword):
            raise unsupported(keyword)
    if keywords[-1] not in ("end", "vertices", *_TYPES) and any(name.startswith(keywords[-1]) for name in _TYPES):
        raise damaged("it ends inside a keyword")
    return raw


def _points(rows: Array, text: bytes) -> Array:
    """The coordinates, without the reference that follows them."""
    stated = re.search(rb"(?i)dimension\s+([123])", text[:4096])
    if len(rows) and rows.shape[1] not in ((int(stated[1]) + 1, 4) if stated else (3, 4)):
        raise damaged("the number of vertices is not the one that it claims")
    return rows[:, :-1]


def _block(keyword: str, values: Array) -> Block:
    (dim, width), count = _TYPES[keyword], int(values[0])
    full = SHAPE_OF[dim, width].node_counts  # Gmsh lists quadratic cells under the linear keyword.
    width = next((more for more in full if more >= width and len(values) - 1 == count * (more + 1)), 0)
    if not width:
        raise damaged(f"it does not hold the {count:,} {keyword} that it claims")
    rows = values[1:].reshape(count, width + 1)
    block = Block.of(dim, rows[:, :-1] - 1)
    block.add_numbered_groups(rows[:, -1])
    return block
