"""Telling a file's format, by its contents first, and handing it to its reader."""

import re
from importlib import import_module
from pathlib import Path

from fechaos.mesh.formats.source import read_bytes
from fechaos.mesh.formats.tags import add_tagged_groups
from fechaos.mesh.raw import RawMesh, damaged
from fechaos.support.errors import MeshError

_HEAD = 2**16  # bytes that tell the format: room for the comments that open a deck
# The reader for each mark in the head of a file. The first that matches wins.
_MARKS = {
    "med": rb"\A\x89HDF",
    "vtk": rb"(?i)\A# vtk DataFile",
    "gmsh": rb"(?m)^\$MeshFormat",
    "vtu": rb"<VTKFile",
    "xdmf": rb"<Xdmf",
    "medit": rb"(?mi)^MeshVersionFormatted",
    "netgen": rb"(?m)^mesh3d\s*$",
    "fluent": rb"\A\(\s*\d+[\s(\"]",
    "apdl": rb"(?mi)^NBLOCK\s*,",
    "abaqus": rb"(?mi)^\*(node|part|heading|include)\s*(,|$)",
    "nastran": rb"(?mi)^(BEGIN +BULK|GRID\*?[ ,\t]+\d)",
}
# For formats whose mark may come late or not at all.
_SUFFIXES = {".inp": "abaqus", ".bdf": "nastran", ".nas": "nastran", ".fem": "nastran", ".cdb": "apdl"}


def read_file(path: Path) -> RawMesh:
    """The contents of a mesh file in any format."""
    try:
        data = read_bytes(path)
        if not data or data.isspace():
            raise MeshError("the file is empty. Export the mesh again.")
        raw = import_module(f"fechaos.mesh.formats.{_format(data, path)}").read(data, path)
        add_tagged_groups(raw)
    except (MeshError, MemoryError):
        raise
    except PermissionError as error:
        raise MeshError(f"permission to read {error.filename} is denied. Change its permissions.") from None
    except Exception as error:  # A damaged file can trip a parser, ours or a library's, in any way.
        raise damaged(f"reading it failed with {type(error).__name__}: {str(error)[:200]}") from error
    return raw


def _format(data: bytes, path: Path) -> str:
    head = data[:_HEAD].replace(b"\r", b"\n")
    if head.startswith(b"version https://git-lfs"):
        raise MeshError("it is a Git LFS pointer, not the mesh. Run git lfs pull.")
    head = b"\n".join(filter(None, map(bytes.strip, head.split(b"\n"))))
    for name, mark in _MARKS.items():
        if re.search(mark, head):
            return name
    return _SUFFIXES.get(Path(path.name.lower().removesuffix(".gz")).suffix, "via_meshio")
