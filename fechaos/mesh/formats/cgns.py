"""CGNS, in HDF5 or ADF, through VTK. Zones, element sections and boundary conditions are groups.

VTK leaves out the sections and most kinds of condition, so in HDF5 those are read here.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.hdf5 import hdf5_file, stored
from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.source import decoded, records
from fechaos.mesh.formats.via_vtk import read_file_pieces
from fechaos.mesh.formats.vtk_cells import grid_block
from fechaos.mesh.raw import Block, Labels, RawMesh, damaged, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.mesh.shapes import HEXAHEDRON, PRISM, SHAPE_OF
from fechaos.support.types import Array

# The dimension and the number of nodes of each type of element.
_TYPES = {
    2: (0, 1), 3: (1, 2), 4: (1, 3), 5: (2, 3), 6: (2, 6), 7: (2, 4), 8: (2, 8), 9: (2, 9), 10: (3, 4), 11: (3, 10),
    12: (3, 5), 13: (3, 14), 14: (3, 6), 15: (3, 15), 16: (3, 18), 17: (3, 8), 18: (3, 20), 19: (3, 27), 21: (3, 13),
}  # fmt: skip
_MIXED = 20
# For CGNS's sides from 1 on, the number of each among its shape's facets, where the two orders differ.
_FACETS = {PRISM: (2, 3, 4, 0, 1), HEXAHEDRON: (0, 2, 3, 4, 5, 1)}


def read(data: bytes, path: Path) -> RawMesh:
    zones: dict[tuple[str, ...], RawMesh] = {}
    patches: list[RawMesh] = []
    for piece in read_file_pieces("cgns", "CGNS", data, path):
        if piece.names[2:3] == ("Patches",):
            patches.append(piece.mesh(piece.names[-1]))
        else:
            zones[piece.names[:2]] = piece.mesh(piece.names[1])
    if not data.startswith(b"\x89HDF"):
        raw = assembled([*zones.values(), *patches])
        if len(re.findall(rb"(?<!Zone)(?<!Family)BC_t", data)) > len(patches):
            raw.doubts.append("boundary conditions are left out. Convert the file to HDF5 with cgnsconvert -h.")
        return raw
    with hdf5_file(data) as file:
        for (base, name), mesh in zones.items():
            zone = file[base][name]
            for block in mesh.blocks:
                for family in _families(zone):
                    block.add_group(family)
            (_add_groups if _text(zone["ZoneType"]) == "Unstructured" else _add_ranges)(mesh, zone)
    return assembled(list(zones.values()))


def _children(node: Any, label: str) -> list[tuple[str, Any]]:
    return [(name, child) for name, child in node.items() if child.attrs.get("label") == label.encode()]


def _text(node: Any) -> str:
    return decoded(stored(node[" data"]).tobytes()).strip("\0 ") if " data" in node else ""


def _values(node: Any) -> Array:
    return stored(node[" data"]).ravel().astype(np.int64)


def _families(node: Any) -> list[str]:
    """The families of a node, and those that they belong to in turn, as Gmsh's physical groups do."""
    base = node.file[node.name.split("/")[1]]
    found: list[str] = []
    members = [node]
    for member in members:
        for _, child in [*_children(member, "FamilyName_t"), *_children(member, "AdditionalFamilyName_t")]:
            name = _text(child)
            if name and name not in found:
                found.append(name)
                family = base.get(name)  # A name may also be a path from the root.
                if family is not None and family.attrs.get("label") == b"Family_t":
                    members.append(family)
    last_parts = [name.rpartition("/")[2] for name in found if name.startswith("/")]
    return list(dict.fromkeys(found + last_parts))


def _conditions(zone: Any) -> list[tuple[str, Any]]:
    return [condition for _, group in _children(zone, "ZoneBC_t") for condition in _children(group, "BC_t")]


def _location(condition: Any) -> str:
    return _text(condition["GridLocation"]) if "GridLocation" in condition else "Vertex"


def _add_ranges(mesh: RawMesh, zone: Any) -> None:
    """Add the boundaries of a structured zone, whose first index runs fastest."""
    sizes = _values(zone).reshape(3, -1)[0]
    lattice = np.arange(sizes.prod()).reshape(sizes, order="F")
    for name, condition in _conditions(zone):
        location = _location(condition)
        if "PointRange" not in condition or not re.fullmatch("Vertex|[IJK]FaceCenter", location):
            mesh.doubts.append(f"the boundary {name!r} is left out. Export it as a range of vertices.")
            continue
        firsts, lasts = np.sort(_values(condition["PointRange"]).reshape(2, -1), axis=0)
        if location != "Vertex":
            lasts = lasts + (np.arange(len(sizes)) != "IJK".index(location[0]))
        nodes = lattice[tuple(map(slice, firsts - 1, lasts))]
        block = grid_block(list(nodes.shape), {}) if nodes.size > 1 else Block.of(0, np.zeros((1, 1)))
        block.nodes = nodes.ravel(order="F")[block.nodes]
        for group in dict.fromkeys([name, *_families(condition)]):
            block.add_group(group)
        mesh.blocks.append(block)


def _add_groups(mesh: RawMesh, zone: Any) -> None:
    sections = [(name, section, list(_section(section))) for name, section in _children(zone, "Elements_t")]
    cells = [(block, labels) for *_, parts in sections for block, labels in parts if block.nodes.min() >= 0]
    elements = []
    for name, section, parts in sections:
        if not parts or any(block.nodes.min() < 0 for block, _ in parts):
            parts = list(_sides_of_parents(name, section, cells))
        for block, labels in parts:
            for group in dict.fromkeys([name, *_families(section)]):
                block.add_group(group)
            elements.append((block, labels))
    for name, condition in [*_conditions(zone), *_children(zone, "ZoneSubRegion_t")]:
        place = condition
        if "BCRegionName" in condition:  # a subregion that is another name for a condition
            place = dict(_conditions(zone)).get(_text(condition["BCRegionName"]), condition)
        key = next((key for key in ("PointList", "PointRange", "ElementList", "ElementRange") if key in place), "")
        if not key:
            continue
        members = _values(place[key])
        members = np.arange(members.min(), members.max() + 1) if key.endswith("Range") else members
        for group in dict.fromkeys([name, *_families(condition)]):
            if _location(place) == "Vertex" and key.startswith("Point"):
                mesh.add_node_set(group, members - 1)
            else:
                for block, labels in elements:
                    block.add_group(group, np.flatnonzero(np.isin(labels, members)))
    mesh.blocks += [block for block, _ in elements]


def _section(section: Any) -> Iterator[tuple[Block, Array]]:
    """The blocks of a section, each with the labels of its elements."""
    kind, first = int(_values(section)[0]), _values(section["ElementRange"])[0]
    if " data" not in section.get("ElementConnectivity", ()):
        return
    values = _values(section["ElementConnectivity"])
    if kind == _MIXED:
        places, position = [], 0
        while position < len(values):
            places.append(position + 1)
            position += 1 + _type(values[position])[1]
        starts = np.array(places)
        kinds = values[starts - 1]
    else:
        starts = np.arange(0, len(values), _type(kind)[1])
        kinds = np.full(len(starts), kind)
    for kind, rows in rows_by_value(kinds):
        dim, width = _type(kind)
        corners = SHAPE_OF[dim, width].corners  # VTK has given the other nodes, in an order of its own.
        yield Block.of(dim, records(values, starts[rows], corners) - 1), first + rows


def _sides_of_parents(name: str, section: Any, cells: list[tuple[Block, Array]]) -> Iterator[tuple[Block, Array]]:
    """The blocks of a section that lists no nodes, but the cell that each element is a side of, and which side."""
    first, last = _values(section["ElementRange"])
    if last < first:
        return
    if "ParentElements" in section and "ParentElementsPosition" in section:
        parents, sides = (_values(section[key]).reshape(2, -1) for key in ("ParentElements", "ParentElementsPosition"))
    elif "ParentData" in section:  # before version 3.1
        parents, sides = np.split(_values(section["ParentData"]).reshape(4, -1), 2)
    else:
        raise damaged(f"the section {name!r} refers to a node that does not exist")
    has_left = parents[0] > 0  # A face has a parent on its left, on its right or on both.
    parents, sides = np.where(has_left, parents[0], parents[1]), np.where(has_left, sides[0], sides[1])
    placed = 0
    for block, labels in cells:
        rows = Labels(labels).find(parents)
        members = np.flatnonzero(rows >= 0)
        facets = _FACETS.get(block.shape, range(len(block.shape.facets)))
        for side, chosen in rows_by_value(sides[members]):
            if 1 <= side <= len(facets):
                placed += len(chosen)
                yield block.facets(facets[side - 1], rows[members[chosen]]), first + members[chosen]
    if placed != last - first + 1:
        raise damaged(f"the section {name!r} refers to a cell or a side that does not exist")


def _type(kind: int) -> tuple[int, int]:
    if kind not in _TYPES:
        raise unsupported(f"polyhedra or cells above second order (CGNS's type {kind})")
    return _TYPES[kind]
