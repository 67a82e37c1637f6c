"""FreeFEM's own .msh, of triangles or tetrahedra. Regions and labels are groups."""

from pathlib import Path

import numpy as np

from fechaos.mesh.formats.source import integers, numbers, unix_lines
from fechaos.mesh.raw import Block, RawMesh, damaged

# The coordinates of a node and the corners of a cell: in a plane, in a solid, and on a surface in space.
_LAYOUTS = [(2, 3), (3, 4), (3, 3)]


def read(data: bytes, path: Path) -> RawMesh:
    values = numbers(unix_lines(data))
    nodes, cells, facets = integers(values[:3]).tolist()
    for coordinates, corners in _LAYOUTS:
        ends = np.cumsum([3, nodes * (coordinates + 1), cells * (corners + 1), facets * corners])
        if ends[-1] == len(values):
            break
    else:
        raise damaged(f"it does not hold the {nodes:,} nodes, {cells:,} cells and {facets:,} facets that it claims")
    _, node_values, cell_values, facet_values = np.split(values, ends[:-1])
    raw = RawMesh(node_values.reshape(-1, coordinates + 1)[:, :-1])
    for width, part in ((corners, cell_values), (corners - 1, facet_values)):
        rows = integers(part).reshape(-1, width + 1)
        raw.blocks.append(Block.of(width - 1, rows[:, :-1] - 1))
        raw.blocks[-1].add_numbered_groups(rows[:, -1], with_zero=True)
    return raw
