"""VTK's cell types, which its legacy and XML formats share. meshio skips or fails on several of them."""

import numpy as np

from fechaos.mesh.formats.source import records
from fechaos.mesh.raw import Block, damaged, unsupported, within_limit
from fechaos.mesh.rows import rows_by_value
from fechaos.support.types import Array

# The dimension of each type, and the numbers of nodes with which it can be used.
_TYPES = {
    3: (1, 2), 5: (2, 3), 7: (2, 3, 4), 8: (2, 4), 9: (2, 4), 10: (3, 4), 11: (3, 8), 12: (3, 8), 13: (3, 6, 15, 18),
    14: (3, 5, 13, 14), 21: (1, 3), 22: (2, 6), 23: (2, 8), 24: (3, 10), 25: (3, 20), 26: (3, 15), 27: (3, 13),
    28: (2, 9), 29: (3, 27), 32: (3, 18), 34: (2, 7),
    68: (1, 2, 3), 69: (2, 3, 6), 70: (2, 4, 9), 71: (3, 4, 10), 72: (3, 8, 27), 73: (3, 6, 18),
}  # fmt: skip
_EMPTY, _VERTEX, _POLY_VERTEX, POLY_LINE, TRIANGLE_STRIP, POLYGON, PIXEL, VOXEL = 0, 1, 2, 4, 6, 7, 8, 11
_CHAINS = {_VERTEX: 1, _POLY_VERTEX: 1, POLY_LINE: 2, TRIANGLE_STRIP: 3}  # each run of so many nodes is a cell
_COLUMNS = {PIXEL: [0, 1, 3, 2], VOXEL: [0, 1, 3, 2, 4, 5, 7, 6], 34: [0, 1, 2, 3, 4, 5]}
# The type of the cells in each list of polygonal data, in the order of their fields.
POLY_DATA = {"VERTS": _POLY_VERTEX, "LINES": POLY_LINE, "POLYS": POLYGON, "STRIPS": TRIANGLE_STRIP}

CellList = tuple[Array, Array, Array]  # where the nodes of each cell start, how many they are, and all the nodes


def vtk_blocks(types: Array, cells: CellList, data: dict[str, Array]) -> list[Block]:
    """The cells, with their `data`, sorted into blocks."""
    starts, sizes, nodes = cells
    if len(types) != len(starts) or (sizes < 0).any() or (starts < 0).any() or (starts + sizes > len(nodes)).any():
        raise damaged("the cells do not match their types or their offsets")
    if any(len(values) != len(types) for values in data.values()):
        raise damaged("a field does not have one value for each cell")
    blocks = []
    for kind, of_kind in rows_by_value(types.astype(np.int64)):
        for size, of_size in rows_by_value(sizes[of_kind]) if kind != _EMPTY else []:
            rows = of_kind[of_size]
            block = _block(kind, records(nodes, starts[rows], size))
            pieces = len(block.nodes) // len(rows)
            block.data = {name: values[rows].repeat(pieces, axis=0) for name, values in data.items()}
            blocks.append(block)
    return blocks


def _block(kind: int, nodes: Array) -> Block:
    if width := _CHAINS.get(kind):
        return Block.of(width - 1, np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1).reshape(-1, width))
    if kind not in _TYPES or nodes.shape[1] not in _TYPES[kind][1:]:
        raise unsupported(f"cells of VTK's type {kind} with {nodes.shape[1]} nodes")
    return Block.of(_TYPES[kind][0], nodes[:, _COLUMNS[kind]] if kind in _COLUMNS else nodes)


def grid_block(dimensions: list[int], data: dict[str, Array]) -> Block:
    """The cells of a structured grid with so many points along each axis, the first of which runs fastest."""
    counts = [count for count in reversed(dimensions) if count > 1]
    lattice = np.arange(within_limit(int(np.prod(counts, dtype=object)), "nodes")).reshape(counts)
    windows = np.lib.stride_tricks.sliding_window_view(lattice, [2] * len(counts)).reshape(-1, 2 ** len(counts))
    block = _block([POLY_LINE, PIXEL, VOXEL][len(counts) - 1], windows)
    block.data = data
    return block


def poly_data_cells(lists: dict[str, CellList]) -> tuple[Array, CellList]:
    """The types and the one list of the cells of polygonal data, which come in up to four lists."""
    types = starts = sizes = nodes = np.zeros(0, dtype=np.int64)
    for name in filter(lists.__contains__, POLY_DATA):
        more_starts, more_sizes, more_nodes = lists[name]
        types = np.append(types, np.full(len(more_starts), POLY_DATA[name]))
        starts, sizes = np.append(starts, len(nodes) + more_starts), np.append(sizes, more_sizes)
        nodes = np.append(nodes, more_nodes)
    return types, (starts, sizes, nodes)
