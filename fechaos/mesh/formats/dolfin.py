"""DOLFIN's XML, with the markers in its <domains> or in files of their own. meshio reads no markers of facets."""

import glob
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fechaos.mesh.formats.source import plain_name, read_bytes, xml_root
from fechaos.mesh.raw import Block, Labels, RawMesh, damaged, unsupported
from fechaos.mesh.rows import distinct_rows
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# The dimension of each type of cell, and its corners in our order.
_TYPES = {
    "interval": (1, [0, 1]), "triangle": (2, [0, 1, 2]), "tetrahedron": (3, [0, 1, 2, 3]),
    "quadrilateral": (2, [0, 1, 3, 2]), "hexahedron": (3, [0, 1, 3, 2, 4, 5, 7, 6]),
}  # fmt: skip
UNSET = 2**31 - 1  # DOLFIN fills what is not marked with the largest integer of its type
_FUNCTION_TAGS = ("mesh_value_collection", "mesh_function", "meshfunction")


def read(data: bytes, path: Path) -> RawMesh:
    mesh = xml_root(data).find(".//mesh")
    if mesh is None:
        raise MeshError("it holds DOLFIN's values and no mesh. Load the mesh, and give a file of markers as facets=.")
    if (kind := mesh.attrib["celltype"]) not in _TYPES:
        raise unsupported(f"cells of the type {kind}")
    dim, corners = _TYPES[kind]
    vertices = _table(mesh.findall("vertices")[0], ["index", *"xyz"[: int(mesh.attrib["dim"])]])
    cells = _table(mesh.findall("cells")[0], ["index", *(f"v{corner}" for corner in corners)]).astype(np.int64)
    vertices, cells = vertices[np.argsort(vertices[:, 0])], cells[np.argsort(cells[:, 0])]
    labels = Labels(vertices[:, 0].astype(np.int64))
    raw = RawMesh(vertices[:, 1:], [Block.of(dim, labels.rows(cells[:, 1:]))])
    for function in mesh.iterfind("domains/mesh_value_collection"):
        _add_markers(raw, function, zero_is_group=True)
    for entry in mesh.iterfind("data/*"):
        raw.doubts.append(f"the data {entry.get('name')!r} are left out. If they are markers, save them in <domains>.")
    return raw


def add_files_beside(raw: RawMesh, path: Path, with_facets: bool) -> None:
    """Add the markers that dolfin-convert writes beside a mesh, and the cell fields that meshio writes there."""
    stem = Path(plain_name(path)).stem
    cells = raw.blocks[0]
    for file in sorted(path.parent.glob(f"{glob.escape(stem)}_*.xml*"), reverse=True):  # regions before facets
        name = plain_name(file).removesuffix(".xml")[len(stem) + 1 :]
        if name == "physical_region" or (name == "facet_region" and with_facets):
            add_marker_file(raw, read_bytes(file))
        if plain_name(file).endswith(".xml") and b"<mesh_function" in (data := read_bytes(file)) and b"<entity" in data:
            function = _function(data)
            if len(function) == len(cells.nodes) and not name.endswith("facet_region"):
                cells.data[name] = _in_order(function)


def add_marker_file(raw: RawMesh, data: bytes) -> None:
    """Add the groups in the file of a MeshFunction, which refers to the cells of `raw` by their order."""
    _add_markers(raw, _function(data), zero_is_group=False)


def _function(data: bytes) -> Element:
    root = xml_root(data)
    for tag in _FUNCTION_TAGS:
        if (function := root.find(f".//{tag}")) is not None:
            return function
    raise MeshError("it holds no MeshFunction. Give the file of markers, such as mesh_facet_region.xml.")


def _table(parent: Element, keys: list[str]) -> Array:
    if len(parent) != int(parent.get("size", len(parent))):
        raise damaged(f"<{parent.tag}> does not hold as many entries as it claims")
    words = [[entry.attrib[key].replace("true", "1").replace("false", "0") for key in keys] for entry in parent]
    return np.array(words, dtype=float).reshape(-1, len(keys))


def _in_order(function: Element) -> Array:
    rows = _table(function, ["index", "value"])
    return rows[np.argsort(rows[:, 0]), 1]


def _add_markers(raw: RawMesh, function: Element, zero_is_group: bool) -> None:
    top = raw.dim
    cells, *others = (block for block in raw.blocks if block.shape.dim == top)
    dim = int(function.attrib["dim"])
    if dim < top - 1 or not len(function):
        return
    if others or (dim < top and not cells.shape.is_simplex):
        raw.doubts.append("markers are left out: DOLFIN's are read on simplices only. Save them as XDMF.")
        return
    # DOLFIN sorts the corners of a cell, and its facet number i lies opposite corner i. An interval's is corner i.
    sides = list(combinations(range(top + 1), top))[:: -1 if top > 1 else 1]
    facets = np.sort(cells.corners, axis=1)[:, sides]
    if function.tag == "mesh_value_collection":
        rows = _table(function, ["cell_index", "local_entity", "value"])
        (owners, places), values = rows[:, :2].astype(np.int64).T, rows[:, 2]
        if owners.min() < 0 or owners.max() >= len(facets) or dim > top:
            raise _other_mesh()
        nodes = cells.nodes[owners] if dim == top else facets[owners, places]
    else:
        values = _in_order(function)
        nodes = cells.nodes if dim == top else _numbered_facets(raw, cells, facets, values)
        if len(nodes) != len(values):
            raise _other_mesh()
    kept = (np.abs(values) < UNSET) & (values == np.round(values)) & ((values != 0) | zero_is_group | (dim == top))
    raw.blocks.append(block := Block.of(dim, nodes[kept]))
    block.add_numbered_groups(values[kept].astype(np.int64), with_zero=True)
    if dim == top:  # The groups go to the cells themselves, so that these stay one block.
        numbers = (owners if function.tag == "mesh_value_collection" else np.arange(len(values)))[kept]
        for name, members in raw.blocks.pop().groups.items():
            cells.add_group(name, numbers[members])


def _numbered_facets(raw: RawMesh, cells: Block, facets: Array, values: Array) -> Array:
    """The facets in the order of `values`.

    DOLFIN numbers them by their corners or, in old versions, as the cells meet them. The right order leaves the facets
    inside the subdomains alike, unless some of those are marked.
    """
    every = facets.reshape(-1, facets.shape[2])
    first, inverse = distinct_rows(every)
    if len(first) != len(values):
        raise _other_mesh()
    regions = np.zeros(len(facets))
    for number, members in enumerate(cells.groups.values()):
        regions[members] = number + 1
    region = np.repeat(regions, facets.shape[1])
    inside = (np.bincount(inverse) == 2) & (np.bincount(inverse, region) == 2 * region[first])
    orders = [np.arange(len(first)), np.argsort(first)]
    strays = [inside.sum() - np.unique(values[inside[order]], return_counts=True)[1].max(initial=0) for order in orders]
    if min(strays):
        raw.doubts.append(
            "facets inside a subdomain are marked, so DOLFIN's numbering of the facets cannot be checked. "
            "Look at the boundaries, or save the markers as XDMF."
        )
    return np.asarray(every[first[orders[int(np.argmin(strays))]]])


def _other_mesh() -> MeshError:
    return MeshError("its file of markers belongs to another mesh. Convert the two again, together.")
