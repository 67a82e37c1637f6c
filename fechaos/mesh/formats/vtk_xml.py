"""VTK's XML formats. An index is followed to its data sets, which are joined, and a named block is a group.

VTK's own readers of an index pass over a file that is missing, and do not join the pieces.
"""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from fechaos.mesh.formats import vtk_grids, vtu
from fechaos.mesh.formats.source import beside, read_bytes, xml_root
from fechaos.mesh.formats.via_vtk import named_and_joined
from fechaos.mesh.formats.vtk_grids import XmlFile
from fechaos.mesh.raw import RawMesh
from fechaos.support.errors import MeshError

Names = tuple[str, ...]

_UNSTRUCTURED = ("UnstructuredGrid", "PolyData")
_INDEXES = (
    "PUnstructuredGrid", "PPolyData", "Collection", "vtkMultiBlockDataSet", "vtkMultiPieceDataSet",
    "vtkPartitionedDataSet", "vtkPartitionedDataSetCollection",
)  # fmt: skip


def read(data: bytes, path: Path) -> RawMesh:
    members = list(_members(XmlFile(data, path), (), []))
    by_vtk = iter(vtk_grids.read_all([file for _, file in members if _needs_vtk(file)]))
    parts = [(names, next(by_vtk) if _needs_vtk(file) else vtu.read(file.data)) for names, file in members]
    if len(parts) == 1 and not any(parts[0][0]):
        return parts[0][1]
    return named_and_joined(parts)


def _needs_vtk(file: XmlFile) -> bool:
    return file.kind not in _UNSTRUCTURED or file.header.get("compressor") == "vtkLZ4DataCompressor"


def _members(file: XmlFile, names: Names, chain: list[Path]) -> Iterator[tuple[Names, XmlFile]]:
    """The data sets that `file` is or lists, with the names of their blocks. `chain` has the indexes that led here."""
    if file.kind in _INDEXES:
        if file.path.resolve() in chain:
            raise MeshError(f"{file.path} lists itself. Remove that entry.")
        root = xml_root(file.data)
        _keep_last_step(root)
        for inner_names, source in _entries(root, names):
            path = beside(file.path, source)
            yield from _members(XmlFile(read_bytes(path), path), inner_names, [*chain, file.path.resolve()])
    elif file.kind in (*_UNSTRUCTURED, *vtk_grids.STRUCTURED):
        yield names, file
    elif not (chain and file.kind == "Table"):
        raise MeshError(f"it holds a VTK {file.kind[:40]}, which is not read. Convert it to a .vtu file.")


def _keep_last_step(root: Element) -> None:
    """Remove the entries of a series that belong to earlier times."""
    for series in root.iter("Collection"):
        last = max((float(entry.attrib["timestep"]) for entry in series if entry.get("timestep")), default=0.0)
        series[:] = [entry for entry in series if float(entry.get("timestep") or last) == last]


def _entries(element: Element, names: Names) -> Iterator[tuple[Names, str]]:
    for child in element:
        inner_names = (*names, child.get("name", ""))
        if child.tag in ("Piece", "DataSet") and (source := child.get("Source") or child.get("file")):
            yield inner_names, source
        else:
            yield from _entries(child, inner_names)
