"""The index of a parallel run, .pvtu or .pvtp. VTK's reader of it does not join the pieces."""

from pathlib import Path

from fechaos.mesh.formats import vtk_xml, vtu
from fechaos.mesh.formats.pieces import assembled
from fechaos.mesh.formats.source import beside, read_bytes, xml_root
from fechaos.mesh.raw import RawMesh


def read(data: bytes, path: Path) -> RawMesh:
    files = [beside(path, piece.attrib["Source"]) for piece in xml_root(data).iter("Piece") if piece.get("Source")]
    return assembled([piece for piece in map(_piece, files) if piece.blocks])


def _piece(path: Path) -> RawMesh:
    data = read_bytes(path)
    return vtk_xml.read(data, path) if b"vtkLZ4DataCompressor" in data else vtu.read(data, path)
