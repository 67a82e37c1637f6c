"""CGNS, in HDF5 or ADF, through VTK. Zones, element sections and boundary conditions are groups.

VTK leaves out the sections and most kinds of condition, so in HDF5 those are read here.
"""

import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fechaos.mesh.formats.hdf5 import stored
from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.source import decoded, records
from fechaos.mesh.formats.via_vtk import read_pieces
from fechaos.mesh.formats.vtk_cells import grid_block
from fechaos.mesh.raw import Block, RawMesh, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.mesh.shapes import SHAPE_OF
from fechaos.support.types import Array

# The dimension and the number of nodes of each type of element.
_TYPES = {
    2: (0, 1), 3: (1, 2), 4: (1, 3), 5: (2, 3), 6: (2, 6), 7: (2, 4), 8: (2, 8), 9: (2, 9), 10: (3, 4), 11: (3, 10),
    12: (3, 5), 13: (3, 14), 14: (3, 6), 15: (3, 15), 16: (3, 18), 17: (3, 8), 18: (3, 20), 19: (3, 27), 21: (3, 13),
}  # fmt: skip
_MIXED = 20


def read(data: bytes, path: Path) -> RawMesh:
    zones: dict[tuple[str, ...], RawMesh] = {}
    patches: list[RawMesh] = []
    for piece in read_pieces("cgns", "CGNS", data, path):
        if piece.names[2:3] == ("Patches",):
            patches.append(piece.mesh(piece.names[-1]))
        else:
            zones[piece.names[:2]] = piece.mesh(piece.names[1])
    if not data.startswith(b"\x89HDF"):
        raw = assembled([*zones.values(), *patches])
        if len(re.findall(rb"(?<!Zone)(?<!Family)BC_t", data)) > len(patches):
            raw.doubts.append("boundary conditions are left out. Convert the file to HDF5 with cgnsconvert -h.")
        return raw
    with h5py.File(io.BytesIO(data)) as file:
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
    return decoded(stored(node[" data"]).tobytes()).strip("\0 ")


def _values(node: Any) -> Array:
    return stored(node[" data"]).ravel().astype(np.int64)


def _families(node: Any) -> list[str]:
    return [_text(child) for _, child in _children(node, "FamilyName_t")]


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
    elements = []
    for name, section in _children(zone, "Elements_t"):
        for block, labels in _section(section):
            for group in (name, *_families(section)):
                block.add_group(group)
            elements.append((block, labels))
    for name, condition in [*_conditions(zone), *_children(zone, "ZoneSubRegion_t")]:
        key = next((key for key in ("PointList", "PointRange", "ElementList", "ElementRange") if key in condition), "")
        if not key:  # A subregion may only point to a condition.
            continue
        members = _values(condition[key])
        members = np.arange(members.min(), members.max() + 1) if key.endswith("Range") else members
        for group in dict.fromkeys([name, *_families(condition)]):
            if _location(condition) == "Vertex" and key.startswith("Point"):
                mesh.node_sets[group] = np.concatenate([mesh.node_sets.get(group, members[:0]), members - 1])
            else:
                for block, labels in elements:
                    block.add_group(group, np.flatnonzero(np.isin(labels, members)))
    mesh.blocks += [block for block, _ in elements]


def _section(section: Any) -> Iterator[tuple[Block, Array]]:
    """The blocks of a section, each with the labels of its elements."""
    kind, first = int(_values(section)[0]), _values(section["ElementRange"])[0]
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


def _type(kind: int) -> tuple[int, int]:
    if kind not in _TYPES:
        raise unsupported(f"polyhedra or cells above second order (CGNS's type {kind})")
    return _TYPES[kind]
