"""VTK's XML formats for unstructured grids and polygonal data.

meshio keeps only the last piece of a file, and skips or fails on voxels and on quadratic prisms and pyramids.
"""

import base64
import lzma
import re
import zlib
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fechaos.mesh.formats.source import numbers, table, xml_root
from fechaos.mesh.formats.vtk_cells import POLY_DATA, CellList, poly_data_cells, vtk_blocks
from fechaos.mesh.raw import MAX_BYTES, RawMesh, damaged, within_limit
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_UNPACKERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read(data: bytes) -> RawMesh:
    document = _Document(data)
    pieces = [_piece(document, piece) for piece in document.root.iter("Piece") if int(piece.attrib["NumberOfPoints"])]
    if not pieces:
        return RawMesh()
    raw, start = RawMesh(np.concatenate([piece.points for piece in pieces])), 0
    for piece in pieces:
        for block in piece.blocks:
            if block.nodes.min() < 0 or block.nodes.max() >= len(piece.points):
                raise damaged("a cell refers to a node that does not exist")
            block.nodes = block.nodes + start
        raw.blocks += piece.blocks
        start += len(piece.points)
    raw.point_data = {
        name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in pieces[0].point_data
    }
    return raw


class _Document:
    """The XML of a file, and the decoding of its arrays."""

    def __init__(self, data: bytes) -> None:
        self.appended, self.is_raw = b"", False
        if mark := re.search(rb"<AppendedData([^>]*)>\s*_", data):
            if (end := data.rfind(b"</AppendedData>")) < 0:
                raise damaged("it ends inside its appended data")
            self.appended, self.is_raw = data[mark.end() : end], b"raw" in mark[1]
            data = data[: mark.start()] + b"</VTKFile>"
        self.root = xml_root(data)
        self.byte_order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = self._dtype(self.root.get("header_type", "UInt32"))
        offsets = sorted({int(item.attrib["offset"]) for item in self.root.iter() if "offset" in item.attrib})
        self.ends = dict(zip(offsets, [*offsets[1:], None], strict=False))

    def _dtype(self, name: str) -> np.dtype[Any]:
        return np.dtype(name.lower()).newbyteorder(self.byte_order)  # type: ignore[arg-type]

    def array(self, item: Element) -> Array:
        dtype, encoding = self._dtype(item.attrib["type"]), item.get("format", "ascii")
        text = "".join([item.text or "", *(child.tail or "" for child in item)]).encode()
        if encoding == "ascii":
            return numbers(text, float if dtype.kind == "f" else np.int64)
        if encoding == "appended":
            text = self.appended[int(item.attrib["offset"]) : self.ends[int(item.attrib["offset"])]]
        if encoding != "appended" or not self.is_raw:  # The header and the values may each have their own padding.
            text = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))
        return np.frombuffer(self._unpacked(text), dtype).astype(dtype.newbyteorder("="))

    def _unpacked(self, data: bytes) -> bytes:
        step, compressor = self.header.itemsize, self.root.get("compressor")
        count = int(np.frombuffer(data, self.header, 1)[0])  # of bytes, or of compressed blocks
        if count * (step if compressor else 1) > len(data) - step:
            raise damaged("an array claims more than the file holds")
        if not compressor:
            return data[step : step + count]
        if compressor not in _UNPACKERS:
            raise MeshError(f"{compressor} is not supported. Save it with zlib compression, or with none.")
        _, size, _, *lengths = np.frombuffer(data, self.header, 3 + count).tolist()
        within_limit(count * size, "bytes in one array", MAX_BYTES)
        blocks, start = [], (3 + count) * step
        for length in lengths:
            unpacker = _UNPACKERS[compressor]()
            blocks.append(unpacker.decompress(data[start : start + length], size + 1))
            if not unpacker.eof:
                raise damaged("a compressed block is incomplete")
            start += length
        return b"".join(blocks)

    def fields(self, piece: Element, section: str, count: int) -> dict[str, Array]:
        fields = {}
        for item in piece.iterfind(f"{section}/DataArray"):
            if count and re.match("U?Int|Float", item.attrib["type"]):
                values = table(self.array(item), count, f"values in {section}")
                if values.shape[1] != int(item.get("NumberOfComponents") or 1):
                    raise damaged(f"an array in {section} does not have the {count:,} values that it claims")
                fields[item.get("Name", "")] = values
        return fields


def _piece(document: _Document, piece: Element) -> RawMesh:
    count = within_limit(int(piece.attrib["NumberOfPoints"]), "nodes")
    (points,) = document.fields(piece, "Points", count).values()
    lists = {}
    for section in piece:
        if section.tag.upper() in ("CELLS", *POLY_DATA) and int(piece.get(f"NumberOf{section.tag}", 0)):
            arrays = {item.attrib["Name"]: document.array(item).astype(np.int64) for item in section}
            if len(arrays["offsets"]) != int(piece.attrib[f"NumberOf{section.tag}"]):
                raise damaged("it does not hold as many cells as it claims")
            lists[section.tag.upper()] = _cell_list(arrays)
    types, cells = (arrays["types"], lists["CELLS"]) if "CELLS" in lists else poly_data_cells(lists)
    blocks = vtk_blocks(types, cells, document.fields(piece, "CellData", len(types)))
    return RawMesh(points, blocks, document.fields(piece, "PointData", count))


def _cell_list(arrays: dict[str, Array]) -> CellList:
    sizes = np.diff(arrays["offsets"], prepend=0)
    return arrays["offsets"] - sizes, sizes, arrays["connectivity"]
