"""Exodus II. Blocks, element sets, side sets and node sets are groups.

VTK scrambles cells with extra nodes, renames fields and rounds the nodes, and meshio leaves out the side sets.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.exodus_arrays import ExodusArrays, read_arrays
from fechaos.mesh.formats.exodus_cells import Sides, cell_block, numbered_as_shells, side_blocks
from fechaos.mesh.formats.via_meshio import ADVICE
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_COORDINATES = ("coord", "coordx", "coordy", "coordz")  # one array for all axes, or one for each
_UNWRITTEN = np.float32(9.969209968386869e36)  # what netCDF fills an array with
_NO_STEPS = np.zeros(0)


@dataclass
class _ElementBlock:
    """A block, with its place among the file's blocks from 1 on."""

    place: int
    cell_type: str
    cells: Block


def read(data: bytes, path: Path) -> RawMesh:
    arrays = read_arrays(data, path)
    if not (axes := [arrays.values[name] for name in _COORDINATES if name in arrays.values]):
        raise MeshError(f"it is a netCDF file that holds no Exodus mesh, or no cells. {ADVICE}")
    points = np.vstack(axes).T.astype(float)
    blocks = list(_element_blocks(arrays, len(points)))
    raw = RawMesh(points, [block.cells for block in blocks])
    if blocks:
        _add_element_sets(arrays, blocks)
        _add_side_sets(raw, arrays, blocks)
        _add_node_sets(raw, arrays)
        _add_maps(raw, arrays, blocks)
        _add_fields(raw, arrays, blocks)
    return raw


def _groups(arrays: ExodusArrays, kind: str, members: str) -> Iterator[tuple[int, str]]:
    """The place from 1 on and the name of each group that has an array of `members`. One without goes by its number."""
    names, numbers = arrays.names(f"{kind}_names"), arrays.values.get(f"{kind}_prop1")
    for place in sorted(int(found[1]) for key in arrays.values if (found := re.fullmatch(rf"{members}(\d+)", key))):
        if arrays.values[f"{members}{place}"].size:
            name = names[place - 1] if names else ""
            yield place, name or str(place if numbers is None else numbers[place - 1])


def _element_blocks(arrays: ExodusArrays, node_count: int) -> Iterator[_ElementBlock]:
    for place, name in _groups(arrays, "eb", "connect"):
        cell_type, nodes = arrays.cell_types.get(f"connect{place}", ""), arrays.integers(f"connect{place}") - 1
        if nodes.ndim != 2:
            raise unsupported("polygons or polyhedra")
        cells = cell_block(cell_type, nodes)
        if cells.corners.min() < 0 or cells.nodes.max() >= node_count:
            raise damaged("a cell refers to a node that does not exist")
        cells.add_group(name)
        yield _ElementBlock(place, cell_type, cells)


def _by_block(blocks: list[_ElementBlock], elements: Array) -> Iterator[tuple[_ElementBlock, Array, Array]]:
    """Each block that holds some of `elements`, which of them it holds, and their rows in it."""
    starts = np.cumsum([1, *(len(block.cells.nodes) for block in blocks)])
    if elements.min() < 1 or elements.max() >= starts[-1]:
        raise damaged("a set refers to an element that does not exist")
    for index, members in rows_by_value(np.searchsorted(starts, elements, side="right") - 1):
        yield blocks[index], members, elements[members] - starts[index]


def _add_element_sets(arrays: ExodusArrays, blocks: list[_ElementBlock]) -> None:
    block_names = {name for block in blocks for name in block.cells.groups}
    for place, name in _groups(arrays, "els", "elem_els"):
        for block, _, rows in _by_block(blocks, arrays.integers(f"elem_els{place}")):
            block.cells.add_group(f"element set {name}" if name in block_names else name, rows)


def _add_side_sets(raw: RawMesh, arrays: ExodusArrays, blocks: list[_ElementBlock]) -> None:
    named_sides = []
    for place, name in _groups(arrays, "ss", "elem_ss"):
        numbers = arrays.integers(f"side_ss{place}")
        for block, members, rows in _by_block(blocks, arrays.integers(f"elem_ss{place}")):
            named_sides.append((name, Sides(block.cells, block.cell_type, rows, numbers[members])))
    shells = numbered_as_shells([sides for _, sides in named_sides], raw)
    _add_sides(raw, [(name, facets) for name, sides in named_sides for facets in side_blocks(sides, shells)])


def _add_sides(raw: RawMesh, named_facets: list[tuple[str, Block]]) -> None:
    """Where a block and a side set have one name, a subdomain is the block, and a boundary the side set."""
    dim = raw.dim
    subdomains = {name for block in raw.blocks if block.shape.dim == dim for name in block.groups}
    boundaries = {name for name, facets in named_facets if facets.shape.dim == dim - 1}
    for block in raw.blocks:
        for name in [name for name in block.groups if name in boundaries and block.shape.dim == dim - 1]:
            block.groups[f"block {name}"] = block.groups.pop(name)
    for name, facets in named_facets:
        facets.add_group(f"side set {name}" if facets.shape.dim == dim and name in subdomains else name)
        raw.blocks.append(facets)


def _add_node_sets(raw: RawMesh, arrays: ExodusArrays) -> None:
    """Many writers repeat each side set as a node set. One that shares only its name gets another."""
    dim = raw.dim
    is_corner = np.zeros(len(raw.points), dtype=bool)
    for block in raw.blocks:
        is_corner[block.corners] = True
    for place, name in _groups(arrays, "ns", "node_ns"):
        nodes = np.unique(arrays.integers(f"node_ns{place}")) - 1
        if nodes[0] < 0 or nodes[-1] >= len(raw.points):
            raise damaged(f"the node set {name!r} refers to a node that does not exist")
        namesakes = [block for block in raw.blocks if block.shape.dim == dim - 1 and name in block.groups]
        if namesakes:
            corners = np.concatenate([block.corners[block.groups[name]].ravel() for block in namesakes])
            if np.array_equal(np.unique(corners), nodes[is_corner[nodes]]):
                continue
            name = f"node set {name}"
        raw.add_node_set(name, nodes)


def _add_maps(raw: RawMesh, arrays: ExodusArrays, blocks: list[_ElementBlock]) -> None:
    """A named map is a field of whole numbers, such as the processor of each cell."""
    for number, name in enumerate(arrays.names("nmap_names"), 1):
        if name and f"node_map{number}" in arrays.values:
            raw.point_data[name] = arrays.integers(f"node_map{number}")
    ends = np.cumsum([len(block.cells.nodes) for block in blocks])
    for number, name in enumerate(arrays.names("emap_names"), 1):
        if name and f"elem_map{number}" in arrays.values:
            for block, values in zip(blocks, np.split(arrays.integers(f"elem_map{number}"), ends[:-1]), strict=True):
                block.cells.data[name] = values


def _add_fields(raw: RawMesh, arrays: ExodusArrays, blocks: list[_ElementBlock]) -> None:
    together = arrays.values.get("vals_nod_var")  # Older files have one array for all.
    for number, name in _field_names(arrays, "name_nod_var"):
        steps = arrays.values.get(f"vals_nod_var{number}", _NO_STEPS) if together is None else together[:, number - 1]
        if len(steps):
            raw.point_data[name] = _written(steps[-1])
    for number, name in _field_names(arrays, "name_elem_var"):
        for block in blocks:
            if len(steps := arrays.values.get(f"vals_elem_var{number}eb{block.place}", _NO_STEPS)):
                block.cells.data[name] = _written(steps[-1])


def _field_names(arrays: ExodusArrays, key: str) -> Iterator[tuple[int, str]]:
    """Each field's number from 1 on, and its name. Writers cut long names, so a repeated one gets the number too."""
    names = arrays.names(key)
    for number, name in enumerate(names, 1):
        yield number, name if name and name not in names[: number - 1] else f"{name} {number}".strip()


def _written(values: Array) -> Array:
    return np.where(values == _UNWRITTEN, np.nan, values.astype(float))
