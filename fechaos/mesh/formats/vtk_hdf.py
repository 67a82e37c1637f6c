"""VTK's HDF5 format, through VTK. The last step is read, parts are joined, and a named block is a group."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fechaos.mesh.formats.hdf5 import hdf5_file, stored
from fechaos.mesh.formats.via_vtk import BYTES_PER_NODE, named_and_joined, read_file_pieces
from fechaos.mesh.raw import RawMesh, within_limit
from fechaos.support.errors import MeshError

_REFINED = ("OverlappingAMR", "HyperTreeGrid")


def read(data: bytes, path: Path) -> RawMesh:
    with hdf5_file(data) as file:
        root = file["VTKHDF"]
        kind = root.attrs.get("Type", "")
        if (kind := kind.decode() if isinstance(kind, bytes) else kind) in _REFINED:
            raise MeshError(f"it holds a VTK {kind}, whose cells have hanging nodes. Export a conforming mesh.")
        groups = [root, *(member for member in root.values() if isinstance(member, h5py.Group))]
        nodes = within_limit(sum(map(_node_count, groups)), "nodes")
    pieces = read_file_pieces("hdf", "VTKHDF", data, path, BYTES_PER_NODE * nodes)
    return named_and_joined([(piece.names, piece.mesh()) for piece in pieces])


def _node_count(group: Any) -> int:
    """The nodes that an image claims, or the largest part of another data set."""
    if "WholeExtent" in group.attrs:
        extent = np.ravel(group.attrs["WholeExtent"]).tolist()
        return math.prod(last - first + 1 for first, last in zip(extent[::2], extent[1::2], strict=True))
    return int(np.max(stored(group["NumberOfPoints"]), initial=0)) if "NumberOfPoints" in group else 0
