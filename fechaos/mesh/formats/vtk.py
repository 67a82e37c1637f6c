"""VTK's legacy format, as text or binary.

meshio fails on polygonal data, voxels, normals and strings, and skips cells that it does not know.
"""

import math
import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fechaos.mesh.formats.source import decoded, numbers, unix_lines
from fechaos.mesh.formats.vtk_cells import CellList, grid_block, poly_data_cells, vtk_blocks
from fechaos.mesh.raw import RawMesh, damaged, within_limit
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_DTYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2", "int": "i4",
    "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "float": "f4", "double": "f8", "vtkidtype": "i4",
} | {f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)}  # fmt: skip
_COMPONENTS = {
    "VECTORS": (3,),
    "NORMALS": (3,),
    "TENSORS": (3, 3),
    "TENSORS6": (6,),
    "GLOBAL_IDS": (),
    "PEDIGREE_IDS": (),
    "EDGE_FLAGS": (),
}
_CELL_LISTS = {
    "CELLS": "CELLS",
    "VERTICES": "VERTS",
    "LINES": "LINES",
    "POLYGONS": "POLYS",
    "TRIANGLE_STRIPS": "STRIPS",
}
_DATASETS = ("UNSTRUCTURED_GRID", "POLYDATA", "STRUCTURED_POINTS", "STRUCTURED_GRID", "RECTILINEAR_GRID")
_TEXTS = ("string", "utf8_string", "variant")
_TEXT_LINE = re.compile(rb"\s*(.*)\n?")


class _Cursor:
    """Lines of words, and the arrays that follow them."""

    def __init__(self, data: bytes) -> None:
        self.binary = bool(re.match(rb"(?i)\s*.*\n.*\n\s*BINARY", data))
        self.data = data if self.binary else unix_lines(data)
        start = re.search(rb"(?i)\n\s*(ASCII|BINARY)\s+(?=DATASET|FIELD)", self.data)
        if not start:
            raise damaged("its header lacks ASCII or BINARY, or DATASET")
        self.position = start.end()
        self.components = 1  # of the last array

    def words(self) -> list[str]:
        """The next line that is not blank, and not part of a METADATA block."""
        while (line := _TEXT_LINE.match(self.data, self.position)) and line[1].strip().upper() == b"METADATA":
            self.position = line.end()
            if self.is_at(b"COMPONENT_NAMES"):  # A component without a name has a blank line.
                self._skip_lines(1 + self.components)
            end = re.compile(rb"\n[ \t\r]*\n|\Z").search(self.data, self.position - 1)
            self.position = end.end() if end else len(self.data)
        self.position = line.end() if line else len(self.data)
        return decoded(line[1]).split() if line else []

    def is_at(self, keyword: bytes) -> bool:
        """Whether the next line starts with `keyword`."""
        return bool(re.compile(rb"(?i)\s*" + keyword).match(self.data, self.position))

    def array(self, kind: str, *shape: int) -> Array:
        count, dtype = math.prod(shape), np.dtype(">" + _DTYPES.get(kind.lower(), "u1"))
        size = count * (dtype.itemsize if self.binary else 1)
        if kind.lower() not in (*_DTYPES, "bit"):
            raise MeshError(f"it holds an array of the type {kind[:40]!r}, which cannot be read. Save it as .vtu.")
        self.components = math.prod(shape[1:])
        if kind.lower() == "bit" and self.binary:
            return np.unpackbits(self.array("unsigned_char", -(-count // 8)))[:count].reshape(shape)
        if not 0 <= size <= len(self.data) - self.position:
            raise damaged(f"it claims {count:,} values of the type {kind}, which it does not hold")
        if self.binary:
            self.position += size
            return np.frombuffer(self.data, dtype, count, self.position - size).reshape(shape)
        return numbers(self._text(count), float if dtype.kind == "f" else np.int64).reshape(shape)

    def _text(self, count: int) -> bytes:
        """The next `count` words."""
        start, window = self.position, min(32 * count + 32, 2**22)
        while count:
            chunk = self.data[self.position : self.position + window + 1].ljust(window + 1)
            filled = np.frombuffer(chunk, np.uint8) > ord(" ")
            ends = 1 + np.flatnonzero(filled[:-1] > filled[1:])[:count]
            count -= len(ends)
            self.position += window if count else int(ends[-1])
            if count and self.position >= len(self.data):
                raise damaged("it ends inside an array")
        return self.data[start : self.position]

    def field(self, name: str, kind: str, *shape: int) -> dict[str, Array]:
        """The next array under its name, or nothing if it holds text."""
        if kind.lower() not in _TEXTS:
            return {name: self.array(kind, *shape)}
        self.components = math.prod(shape[1:])
        count = within_limit(math.prod(shape), "strings", len(self.data))
        if not self.binary or kind.lower() == "variant":
            self._skip_lines(count)
            return {}
        for _ in range(count):  # The first two bits tell how many bytes hold the length.
            width = 8 >> (self.data[self.position] >> 6)
            length = int.from_bytes(self.data[self.position : self.position + width]) % 2 ** (8 * width - 2)
            self.position += width + length
        return {}

    def _skip_lines(self, count: int) -> None:
        for _ in range(count):
            self.position = self.data.index(b"\n", self.position) + 1


def read(data: bytes, path: Path) -> RawMesh:
    cursor = _Cursor(data)
    geometry: dict[str, Array] = {}
    cells: dict[str, CellList] = {}
    fields: dict[str, dict[str, Array]] = {"DATASET": {}, "POINT_DATA": {}, "CELL_DATA": {}}
    section, count = "DATASET", 0
    while words := cursor.words():
        keyword = words[0].upper()
        if keyword == "DATASET" and words[1].upper() not in _DATASETS:
            raise MeshError(f"it holds a VTK {words[1][:40]}, which is not a grid. Save it as an unstructured grid.")
        if keyword in fields:
            section, count = keyword, int(words[1]) if keyword != "DATASET" else 0
        elif keyword == "POINTS":
            geometry[keyword] = cursor.array(words[2], int(words[1]), 3)
        elif keyword in ("CELL_TYPES", "X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            geometry[keyword] = cursor.array([*words, "int"][2], int(words[1]))
        elif keyword in ("DIMENSIONS", "EXTENT", "DIRECTION", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            geometry[keyword.replace("ASPECT_RATIO", "SPACING")] = np.array(words[1:], dtype=float)
        elif keyword in _CELL_LISTS:
            cells[_CELL_LISTS[keyword]] = _cell_list(cursor, int(words[1]), int(words[2]))
        else:
            fields[section] |= _attribute(cursor, words, count)
    if "EXTENT" in geometry:
        geometry["DIMENSIONS"] = geometry["EXTENT"][1::2] - geometry["EXTENT"][::2] + 1
    if not geometry and fields["DATASET"]:
        raise MeshError("it holds fields, but no cells. Save them with their grid.")
    if "DIMENSIONS" in geometry:
        dimensions = geometry["DIMENSIONS"].astype(int).tolist()
        block = grid_block(dimensions, fields["CELL_DATA"])
        return RawMesh(_grid_points(geometry, dimensions), [block], fields["POINT_DATA"])
    if "POINTS" not in geometry or ("CELLS" in cells) != ("CELL_TYPES" in geometry):
        raise damaged("POINTS, CELLS or CELL_TYPES is missing")
    types, listed = (geometry["CELL_TYPES"], cells["CELLS"]) if "CELLS" in cells else poly_data_cells(cells)
    return RawMesh(geometry["POINTS"], vtk_blocks(types, listed, fields["CELL_DATA"]), fields["POINT_DATA"])


def _cell_list(cursor: _Cursor, count: int, size: int) -> CellList:
    if cursor.is_at(b"OFFSETS"):
        offsets = cursor.array(cursor.words()[1], count).astype(np.int64)
        return offsets[:-1], np.diff(offsets), cursor.array(cursor.words()[1], size).astype(np.int64)
    nodes = cursor.array("int", size).astype(np.int64)
    values, starts, position = nodes.data, [], 0
    while position < size and values[position] >= 0:
        starts.append(position + 1)
        position += 1 + values[position]
    if len(starts) != count or position != size:
        raise damaged(f"it does not hold the {count:,} cells that it claims")
    first = np.array(starts, dtype=np.int64)
    return first, nodes[first - 1], nodes


def _attribute(cursor: _Cursor, words: list[str], count: int) -> dict[str, Array]:
    """The fields that start with the line `words`."""
    keyword, name = words[0].upper(), unquote(words[1]) if len(words) > 1 else ""
    colour = "unsigned_char" if cursor.binary else "float"
    if keyword == "SCALARS":
        if cursor.is_at(b"LOOKUP_TABLE"):
            cursor.words()
        if len(words) == 3 and (joined := re.fullmatch(r"(?i)(int|float|double)([1-4])", words[2])):
            words = [*words[:2], *joined.groups()]  # FreeFEM leaves out the space before the count.
        return cursor.field(name, words[2], count, int([*words, "1"][3]))
    if keyword in _COMPONENTS:
        return cursor.field(name, words[2], count, *_COMPONENTS[keyword])
    if keyword == "TEXTURE_COORDINATES":
        return {name: cursor.array(words[3], count, int(words[2]))}
    if keyword == "FIELD":
        return _field_arrays(cursor, int(words[2]), count)
    if keyword not in ("COLOR_SCALARS", "LOOKUP_TABLE"):
        raise damaged(f"{words[0][:40]!r} stands where a keyword should")
    cursor.array(colour, int(words[2]), count if keyword == "COLOR_SCALARS" else 4)
    return {}


def _field_arrays(cursor: _Cursor, arrays: int, count: int) -> dict[str, Array]:
    fields: dict[str, Array] = {}
    for _ in range(arrays):
        if (words := cursor.words()) == ["NULL_ARRAY"]:
            continue
        name, width, rows, kind = words
        fields |= cursor.field(unquote(name), kind, int(rows), int(width))
    return {name: values for name, values in fields.items() if len(values) == count or not count}


def _grid_points(geometry: dict[str, Array], dimensions: list[int]) -> Array:
    if "POINTS" in geometry:
        return geometry["POINTS"]
    if "X_COORDINATES" in geometry:
        axes = [geometry[f"{axis}_COORDINATES"] for axis in "XYZ"]
    else:
        first, spacing = geometry.get("EXTENT", np.zeros(6))[::2], geometry.get("SPACING", np.ones(3))
        axes = [spacing[i] * (first[i] + np.arange(dimensions[i])) for i in range(3)]
    if list(map(len, axes)) != dimensions:
        raise damaged("the coordinates do not match DIMENSIONS")
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, 3)
    if "DIRECTION" in geometry:
        points = points @ geometry["DIRECTION"].reshape(3, 3).T
    return points + geometry.get("ORIGIN", 0.0)
