"""VTK's structured XML formats, and its LZ4 compression, through VTK.

Asked for a whole grid, VTK leaves what no piece covers uninitialised. So it is asked for each piece by its extent.
"""

import math
import re
import tempfile
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.source import beside, read_bytes, xml_root
from fechaos.mesh.formats.via_vtk import BYTES_PER_NODE, read_pieces
from fechaos.mesh.raw import RawMesh, damaged, within_limit

Extent = list[int]  # the first and the last node along each of three axes

_PARALLEL = ("PImageData", "PRectilinearGrid", "PStructuredGrid")
STRUCTURED = ("ImageData", "RectilinearGrid", "StructuredGrid", *_PARALLEL)
_WIDE_DECLARATION = re.compile(rb"(?i)\A\s*<\?xml[^>]*utf-(16|32)[^>]*>")  # untrue of the plain contents


@dataclass
class XmlFile:
    """One of VTK's XML files, with its plain contents."""

    data: bytes
    path: Path

    @cached_property
    def header(self) -> dict[str, str]:
        """The attributes of the root."""
        tag = re.search(rb"<VTKFile\b[^>]*?(?=/?>)", self.data)
        if not tag:
            raise damaged(f"{self.path.name} does not begin as VTK's XML files do")
        return xml_root(tag[0] + b"/>").attrib

    @property
    def kind(self) -> str:
        return self.header.get("type", "file of no type")

    @cached_property
    def extents(self) -> list[Extent]:
        """The extent of each piece that has nodes."""
        markup = re.sub(rb"(?s)<!--.*?-->", b"", self.data.partition(b"<AppendedData")[0])
        found = [_extent(text) for text in re.findall(rb"<Piece\b[^>]*?\bExtent\s*=\s*[\"']([^\"']*)", markup)]
        return [extent for extent in found if _node_count(extent)]


def read_all(files: list[XmlFile]) -> list[RawMesh]:
    """The mesh in each file. One process reads them all."""
    if not files:
        return []
    nodes = within_limit(sum(_node_count(extent) for file in files for extent in file.extents), "nodes")
    meshes = defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        copies = [str(_plain_copy(file, Path(folder, str(number)))) for number, file in enumerate(files)]
        requests = [
            (copy, file.kind, file.extents)
            for copy, file in zip(copies, files, strict=True)
            if file.extents or file.kind not in STRUCTURED
        ]
        size = BYTES_PER_NODE * nodes + sum(copy.stat().st_size for copy in Path(folder).iterdir())
        for piece in read_pieces("xml", "VTK XML", requests, size):
            meshes[piece.names[0]].append(piece.mesh())
    return [assembled(meshes[copy]) for copy in copies]


def _plain_copy(file: XmlFile, copy: Path) -> Path:
    """Write `file`, and the pieces of a parallel grid beside it, unpacked and under names that need no escapes."""
    if file.kind not in _PARALLEL:
        copy.write_bytes(_WIDE_DECLARATION.sub(b"", file.data, count=1))
        return copy
    root = xml_root(file.data)
    (grid,) = root.findall(file.kind)
    for number, piece in enumerate(grid.findall("Piece")):
        extent = _extent(piece.attrib["Extent"])
        if not _node_count(extent):
            grid.remove(piece)
            continue
        path = beside(file.path, piece.attrib["Source"])
        member = XmlFile(read_bytes(path), path)
        if member.kind != file.kind.removeprefix("P") or not _holds(member, extent):
            raise damaged(f"{path.name} does not hold the extent {extent} that the index gives it")
        piece.set("Source", _plain_copy(member, copy.with_name(f"{copy.name}_{number}")).name)
    copy.write_bytes(ElementTree.tostring(root))
    return copy


def _holds(file: XmlFile, extent: Extent) -> bool:
    """Whether the pieces of `file` cover all cells of `extent`."""
    firsts = np.array(extent[::2])
    counts = np.maximum(extent[1::2] - firsts, 1)
    covered = np.zeros(counts, dtype=bool)
    for piece in file.extents:
        starts, ends = piece[::2] - firsts, piece[1::2] - firsts + (firsts == extent[1::2])
        covered[tuple(map(slice, starts.clip(0), ends.clip(0)))] = True
    return bool(covered.all())


def _extent(text: str | bytes) -> Extent:
    extent = [int(word) for word in text.split()]
    if len(extent) != 6:
        raise damaged("an extent does not have six numbers")
    return extent


def _node_count(extent: Extent) -> int:
    return math.prod(max(last - first + 1, 0) for first, last in zip(extent[::2], extent[1::2], strict=True))
