"""Telling a file's format, by its contents first, and handing it to its reader."""

import contextlib
import io
import re
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from fechaos.mesh.formats import via_meshio
from fechaos.mesh.formats.source import plain_name, read_bytes
from fechaos.mesh.formats.tags import add_tagged_groups
from fechaos.mesh.raw import RawMesh
from fechaos.support.errors import MeshError

_HEAD = 2**16  # bytes that tell the format: room for the comments that open a deck
# The reader for each mark in the head of a file. The first that matches wins.
_MARKS = {
    "exodus": rb"\ACDF[\x01\x02\x05]",
    "cgns": rb"(?s)\A.{0,8}ADF Database",
    "vtk": rb"(?i)\A# vtk DataFile",
    "gmsh": rb"(?m)^\$MeshFormat",
    "vtk_xml": rb"<VTKFile",
    "xdmf": rb"<Xdmf",
    "dolfin": rb"<dolfin",
    "medit": rb"(?mi)^MeshVersionFormatted",
    "netgen": rb"(?m)^mesh3d\s*$",
    "fluent": rb"\A\(\s*\d+[\s(\"]",
    "apdl": rb"(?mi)^(NBLOCK\s*,|ET\s*,\s*\d+\s*,)",
    "abaqus": rb"(?mi)\A(?!(?s:.*)^\*keyword)(?s:.*?)^\*(node|part|heading|include)\s*(,|$)",
    "nastran": rb"(?mi)^(BEGIN +BULK|GRID\*?[ ,\t]+\d)",
    "su2": rb"(?m)^NDIME\s*=",
    "unv": rb"\A-1\n\d+b?\s",
    "comsol": rb"(?m)^4\s+Mesh\s*(#|$)",
    "sms": rb"(?mi)^MESH2D\b",
    "avs": rb"\A(#.*\n)*\d+([ \t]+\d+){4}\n(#.*\n)*\d+([ \t]+[-+.\deE]+){3}\n",
}
# The reader for an HDF5 file that has this entry.
_HDF5_ENTRIES = {
    "ENS_MAA": "med",
    "CGNSLibraryVersion": "cgns",
    "VTKHDF": "vtk_hdf",
    "meshes": "fluent_hdf5",
    "num_nodes": "exodus",
}
# Formats that are known and not read.
_FOREIGN = {
    "MFEM's format": rb"\AMFEM ",
    "Gambit's neutral format": rb"GAMBIT NEUTRAL FILE",
    "OpenFOAM's format": rb"(?m)^FoamFile",
    "Gmsh's format 1": rb"\A\$NOD\s",
    "GiD's format": rb"(?mi)^MESH\b.*\bdimension\b.*\bElemType",
    "LS-DYNA's format": rb"(?mi)^\*keyword",
    "EnSight's format": rb"(?mi)^type:\s*ensight",
}
# For formats whose mark may come late or not at all.
_SUFFIXES = {
    ".inp": "abaqus", ".bdf": "nastran", ".nas": "nastran", ".fem": "nastran", ".cdb": "apdl", ".su2": "su2",
    ".node": "tetgen", ".ele": "tetgen", ".2dm": "sms", ".avs": "avs", ".ucd": "avs", ".unv": "unv",
}  # fmt: skip
_FREEFEM = rb"\A\d+\s+\d+\s+\d+\n[-+.\deE]+([ \t]+[-+.\deE]+){2,3}\n"  # too weak a mark to go without its suffix


def read_source(source: Any, has_facet_file: bool = False) -> RawMesh:
    """The contents of a `meshio.Mesh`, or of the file in any format at a `Path`."""
    with reading():
        raw = _read_file(source, has_facet_file) if isinstance(source, Path) else via_meshio.converted(source)
        add_tagged_groups(raw)
    return raw


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """Turn whatever goes wrong in a reader into a `MeshError`."""
    try:
        yield
    except (MeshError, MemoryError):
        raise
    except PermissionError as error:
        raise MeshError(f"permission to read {error.filename} is denied. Change its permissions.") from None
    except Exception as error:  # A damaged file can trip a parser, ours or a library's, in any way.
        raise MeshError(
            f"reading it failed with {type(error).__name__}: {str(error)[:200]}. If it is truncated or damaged, copy "
            f"it again. If not, it uses a part of its format that is not read. {via_meshio.ADVICE}"
        ) from error


def _read_file(path: Path, has_facet_file: bool) -> RawMesh:
    data = read_bytes(path)
    if not data or data.isspace():
        raise MeshError("the file is empty. Export the mesh again.")
    name = _hdf5_format(data) if data.startswith(b"\x89HDF") else _format(data, path)
    reader = import_module(f"fechaos.mesh.formats.{name}")
    raw: RawMesh = reader.read(data, path)
    if name == "dolfin":
        reader.add_files_beside(raw, path, with_facets=not has_facet_file)
    return raw


def _hdf5_format(data: bytes) -> str:
    import h5py

    with h5py.File(io.BytesIO(data)) as file:
        return next((name for entry, name in _HDF5_ENTRIES.items() if entry in file), "via_meshio")


def _format(data: bytes, path: Path) -> str:
    head = data[:_HEAD].replace(b"\r", b"\n")
    if head.startswith(b"version https://git-lfs"):
        raise MeshError("it is a Git LFS pointer, not the mesh. Run git lfs pull.")
    head = b"\n".join(filter(None, map(bytes.strip, head.split(b"\n"))))
    for name, mark in _MARKS.items():
        if re.search(mark, head):
            return name
    for name, mark in _FOREIGN.items():
        if re.search(mark, head):
            raise MeshError(f"it is in {name}, which is not read. {via_meshio.ADVICE}")
    suffix = Path(plain_name(path).lower()).suffix
    if suffix == ".msh" and re.search(_FREEFEM, head):
        return "freefem"
    if suffix in (".face", ".edge"):
        raise MeshError("it holds only facets. Load the .ele file beside it, which brings them along.")
    return _SUFFIXES.get(suffix, "via_meshio")
