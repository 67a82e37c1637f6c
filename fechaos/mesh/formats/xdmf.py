"""XDMF 2 and 3, with inline, HDF5 or binary data. Of a time series, the last step is read.

meshio fails on files with several grids, such as those of DOLFINx and all time series.
"""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fechaos.mesh.formats.hdf5 import stored
from fechaos.mesh.formats.source import (
    beside,
    check_file,
    integers,
    numbers,
    plain_name,
    read_bytes,
    records,
    table,
    xml_root,
)
from fechaos.mesh.raw import Block, RawMesh, damaged, unsupported
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# By the start of its name: the dimension of each topology, and its corners. A name may end in its number of nodes.
_FAMILIES = {
    "polyvertex": (0, 1), "polyline": (1, 2), "edge": (1, 2), "polygon": (2, 0), "tri": (2, 3), "quad": (2, 4),
    "tet": (3, 4), "pyramid": (3, 5), "wedge": (3, 6), "hex": (3, 8),
}  # fmt: skip
# The dimension and the number of nodes for each code in a mixed topology; 0 where the number follows the code.
_CODES = {
    1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8), 34: (1, 3),
    35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10), 39: (3, 13), 40: (3, 15), 41: (3, 18), 48: (3, 20), 50: (3, 27),
}  # fmt: skip
_AS_A_GRID = "To make groups, write the facets as a grid of their own, with tags."


def read(data: bytes, path: Path) -> RawMesh:
    document = _Document(xml_root(data), path)
    raw, spans = RawMesh(), {}
    point_data: dict[str, list[tuple[slice, Array]]] = defaultdict(list)
    for grid in _grids(document.root.iterfind("Domain/Grid")):
        geometry = document.part(grid, "Geometry")
        if (key := " ".join(geometry.itertext()).strip()) not in spans:  # Grids may share their points.
            points = document.points(geometry)
            spans[key] = slice(len(raw.points), len(raw.points) + len(points))
            raw.points = np.concatenate([raw.points, points]) if len(raw.points) else points
        cells = _cells(document, document.part(grid, "Topology"))
        for block, _ in cells:
            block.nodes = block.nodes + spans[key].start
            raw.blocks.append(block)
        for attribute in grid.iterfind("Attribute"):
            if attribute.get("ItemType") == "FiniteElementFunction":
                continue
            name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
            if centre == "Node":
                point_data[name].append((spans[key], document.values(attribute)))
            elif centre == "Cell":
                _add_cell_data(cells, name, document.values(attribute), is_tag=name == grid.get("Name"))
            elif centre in ("Face", "Edge"):
                raw.doubts.append(f"the values {name!r} on {centre.lower()}s are left out. {_AS_A_GRID}")
        for members in grid.iterfind("Set"):
            _add_set(document, members, raw, cells, spans[key].start)
    raw.point_data = {name: _point_field(parts, len(raw.points)) for name, parts in point_data.items()}
    return raw


def _add_set(
    document: "_Document", members: Element, raw: RawMesh, cells: list[tuple[Block, Array]], first_node: int
) -> None:
    name, kind = members.get("Name", ""), members.get("SetType") or members.get("Type")
    if kind == "Node":
        raw.node_sets[name] = first_node + integers(document.values(members).ravel())
    elif kind == "Cell":
        chosen = document.values(members)
        for block, rows in cells:
            block.add_group(name, np.flatnonzero(np.isin(rows, chosen)))
    else:
        raw.doubts.append(f"the set {name!r}, of the type {kind}, is left out. {_AS_A_GRID}")


def _grids(grids: Iterator[Element]) -> Iterator[Element]:
    for grid in grids:
        members = grid.findall("Grid")
        if members:
            yield from _grids(iter(members[-1:] if grid.get("CollectionType") == "Temporal" else members))
        else:
            yield grid


class _Document:
    def __init__(self, root: Element, path: Path) -> None:
        self.root, self.path = root, path
        self._unpacked: dict[Path, bytes] = {}

    def _target(self, pointer: str) -> Element | None:
        path = re.sub(r"\[@(\w+)=\"([^\"']*)\"\]", r"[@\1='\2']", pointer.strip())
        return self.root.find("." + path.removeprefix("/Xdmf"))

    def _followed(self, element: Element) -> Element:
        """The element itself, or the one to which it refers."""
        if (reference := element.get("Reference")) is None:
            return element
        target = self._target(element.text or "" if reference == "XML" else reference)
        if target is None:
            raise damaged(f"a {element.tag} refers to nothing")
        return self._followed(target)

    def part(self, grid: Element, tag: str) -> Element:
        """The grid's own Geometry or Topology, or the one that it includes."""
        if (child := grid.find(tag)) is not None:
            return self._followed(child)
        for include in grid.iterfind("{*}include"):
            if pointer := re.fullmatch(r"xpointer\((.*)/([^/]*)\)", include.get("xpointer", "")):
                source = self._target(pointer[1])
                if source is not None and tag in pointer[2] and (found := source.find(tag)) is not None:
                    return found
        if len(candidates := list(self.root.iter(tag))) != 1:
            raise damaged(f"a grid has no {tag}")
        return candidates[0]

    def points(self, geometry: Element) -> Array:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([self.array(item).ravel() for item in geometry.iterfind("DataItem")])
        elif kind in ("X", "XY", "XYZ"):
            points = self.values(geometry).reshape(-1, len(kind))
        else:
            raise MeshError(f"its geometry is of the type {kind}. Export an unstructured mesh.")
        return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])

    def values(self, parent: Element) -> Array:
        """The array of an element, which may hold notes beside it."""
        if (item := self._followed(parent).find("DataItem")) is None:
            raise MeshError(f"a {parent.tag} has no DataItem of its own. Export plain arrays.")
        return self.array(item)

    def array(self, item: Element) -> Array:
        item = self._followed(item)
        if (item.get("ItemType") or item.get("Type", "")).lower() == "hyperslab":
            slab, source = item.findall("DataItem")
            return _shaped(self.array(source)[_slab(integers(self.array(slab)).reshape(3, -1))], item)
        if item.get("ItemType", "Uniform") != "Uniform":
            raise MeshError(f"data of the type {item.get('ItemType')} are not supported. Export plain arrays.")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage.startswith("H"):
            place, _, selection = text.partition("|")  # OpenGeoSys adds start:stride:count:shape.
            name, dataset = place.rsplit(":", 1)
            with h5py.File(self._heavy_data(name), "r") as file:
                if dataset not in file:
                    raise MeshError(f"{name} has no array {dataset}. Keep the two files of one export together.")
                if not selection:
                    return stored(file[dataset])
                rows = [numbers(part.encode(), np.int64)[: file[dataset].ndim] for part in selection.split(":")[:3]]
                return _shaped(stored(file[dataset], _slab(np.array(rows))), item)
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        kind = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        values = numbers(text.encode()) if storage == "XML" else self._binary(item, kind, math.prod(shape))
        if values.size != math.prod(shape):
            raise damaged(f"an array claims {math.prod(shape):,} values and holds {values.size:,}")
        return (values if kind == "float" else integers(values)).reshape(shape)

    def _heavy_data(self, name: str) -> Path | io.BytesIO:
        """The path of a file of arrays, or its contents if it is gzipped."""
        file = beside(self.path, name)
        if file.name == plain_name(file):
            return file
        if file not in self._unpacked:
            self._unpacked[file] = read_bytes(file)
        return io.BytesIO(self._unpacked[file])

    def _binary(self, item: Element, kind: str, count: int) -> Array:
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
        code = kind[0].replace("c", "i") + ("1" if "char" in kind else item.get("Precision", "4"))
        source, offset = self._heavy_data(item.text or ""), int(item.get("Seek", 0))
        if isinstance(source, Path):
            check_file(source)
            return np.fromfile(source, order + code, offset=offset)[:count]
        return np.frombuffer(source.getvalue(), order + code, count, offset)


def _slab(selection: Array) -> tuple[slice, ...]:
    """The part of an array with a start, a stride and a count along each axis, which are the rows of `selection`."""
    return tuple(slice(start, start + stride * count, stride) for start, stride, count in selection.T.tolist())


def _shaped(values: Array, item: Element) -> Array:
    """A slab in the shape that `item` gives it, without the axis of its one time step."""
    shape = [int(size) for size in item.get("Dimensions", "").split()]
    values = values.reshape(shape) if shape and math.prod(shape) == values.size else values
    return values[0] if values.ndim > 1 and len(values) == 1 else values


def _cells(document: _Document, topology: Element) -> list[tuple[Block, Array]]:
    """The blocks of a topology, each with the numbers of its cells."""
    kind = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
    family = next((name for name in _FAMILIES if kind.startswith(name)), None)
    if kind != "mixed" and (family is None or not len(topology)):
        raise unsupported(f"a topology of the type {kind}")
    values = integers(document.values(topology).ravel())
    if family is None:
        return _mixed_cells(values)
    dim, corners = _FAMILIES[family]
    width = int(kind.partition("_")[2] or topology.get("NodesPerElement") or corners)
    if family.startswith("poly") and width > 2 * dim + (dim == 0):
        raise unsupported(f"{family}s of {width} nodes")
    nodes = values.reshape(-1, width) - int(topology.get("BaseOffset", 0))
    if len(nodes) != int(topology.get("NumberOfElements", len(nodes))):
        raise damaged("it does not hold as many cells as it claims")
    return [(Block.of(dim, nodes), np.arange(len(nodes)))]


def _mixed_cells(values: Array) -> list[tuple[Block, Array]]:
    found, view, position, number = defaultdict(list), values.data, 0, 0
    while position < len(values):
        if view[position] not in _CODES:
            raise unsupported(f"cells with XDMF's code {view[position]}")
        dim, width = _CODES[view[position]]
        if not width:
            position, width = position + 1, view[position + 1]
            if not 0 < width <= max(2 * dim, 1):
                raise unsupported(f"polygons or polylines of {width} nodes")
        found[dim, width].append((position + 1, number))
        position, number = position + 1 + width, number + 1
    columns = {kind: np.array(places).T for kind, places in found.items()}
    return [(Block.of(dim, records(values, starts, width)), rows) for (dim, width), (starts, rows) in columns.items()]


def _add_cell_data(cells: list[tuple[Block, Array]], name: str, values: Array, is_tag: bool) -> None:
    """DOLFINx writes each set of tags as a grid with one attribute of the grid's own name."""
    count = sum(len(rows) for _, rows in cells)
    for block, rows in cells if count else []:
        block.data[name] = (values if len(values) == count else table(values, count, f"values of {name}"))[rows]
        if is_tag and values.dtype.kind in "iu" and values.size == count:
            block.add_numbered_groups(block.data[name].ravel())


def _point_field(parts: list[tuple[slice, Array]], count: int) -> Array:
    if len(parts[-1][1]) == count:
        return parts[-1][1]
    tables = [(span, table(values, span.stop - span.start, "values of a field")) for span, values in parts]
    field = np.full((count, tables[0][1].shape[1]), np.nan)
    for span, values in tables:
        field[span] = values
    return field
