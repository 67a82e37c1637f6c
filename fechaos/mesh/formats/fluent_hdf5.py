"""Fluent's HDF5 format, .msh.h5 and .cas.h5.

VTK builds the cells from their faces. It leaves out the names and the face zones, and rounds the nodes, so those are
read here.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.hdf5 import hdf5_file, stored
from fechaos.mesh.formats.source import decoded, records
from fechaos.mesh.formats.via_vtk import read_file_pieces
from fechaos.mesh.raw import Block, RawMesh, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError

_INTERIOR = 2  # the type of the zones that hold the faces between cells


def read(data: bytes, path: Path) -> RawMesh:
    pieces = read_file_pieces("fluent", "Fluent HDF5", data, path)
    with hdf5_file(data) as file:
        mesh = file["meshes/1"]
        raw = RawMesh(np.concatenate([stored(section) for section in _sections(mesh["nodes/coords"])]))
        zones = sorted(_zones(mesh["cells"]), key=lambda zone: zone[1])
        if [len(piece.types) for piece in pieces] != [end - start for _, start, end, _ in zones]:
            raise MeshError("its cell zones hold refined or inactive cells, which are not read. Export it as CGNS.")
        for piece, (name, *_) in zip(pieces, zones, strict=True):
            raw.blocks += piece.mesh(name).blocks
        raw.blocks += _face_zones(mesh["faces"], raw.points.shape[1] - 1)
    return raw


def _sections(group: Any) -> list[Any]:
    return sorted(group.values(), key=lambda section: int(np.ravel(section.attrs["minId"])[0]))


def _zones(group: Any) -> Iterator[tuple[str, int, int, int]]:
    """The name of each zone, where its members start and end, and its type."""
    topology = group["zoneTopology"]
    labels, firsts, lasts = (stored(topology[key]).tolist() for key in ("id", "minId", "maxId"))
    names = decoded(b";".join(stored(topology["name"]).ravel())).split(";") if "name" in topology else labels
    kinds = stored(topology["zoneType"]).tolist() if "zoneType" in topology else [0] * len(labels)
    for name, first, last, kind in zip(names, firsts, lasts, kinds, strict=False):
        yield str(name), first - 1, last, kind


def _face_zones(faces: Any, dim: int) -> Iterator[Block]:
    sections = _sections(faces["nodes"])
    sizes = np.concatenate([stored(section["nnodes"]) for section in sections]).astype(np.int64)
    nodes = np.concatenate([stored(section["nodes"]) for section in sections]).astype(np.int64) - 1
    starts = np.cumsum(sizes) - sizes
    for name, start, end, kind in _zones(faces):
        if kind == _INTERIOR and name.startswith(("interior", "int_", "default-interior")):
            continue
        for size, rows in rows_by_value(sizes[start:end]):
            if size > 4:
                raise unsupported("polyhedra")
            yield Block.of(dim, records(nodes, starts[start + rows], size), name)
