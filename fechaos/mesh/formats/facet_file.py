"""Boundaries from a second file, as FEniCS keeps them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fechaos.mesh.formats.detect import read_source, reading
from fechaos.mesh.formats.dolfin import UNSET, add_marker_file
from fechaos.mesh.formats.source import read_bytes
from fechaos.mesh.raw import Block, RawMesh
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_MATCH_DISTANCE = 0.01  # of the distance to the next node: room for coordinates that one of the files has rounded


def add_facets(raw: RawMesh, source: Any) -> None:
    """Add the tagged facets of a `meshio.Mesh`, or of the file at a `Path`."""
    if not any(len(block.nodes) for block in raw.blocks):
        return
    try:
        with reading():
            data = read_bytes(source) if isinstance(source, Path) else b""
            if b"<dolfin" in data and b"<vertices" not in data:
                add_marker_file(raw, data)
            else:
                _add_mesh(raw, read_source(source))
    except MeshError as error:
        name = source if isinstance(source, Path) else "the meshio mesh"
        raise MeshError(f"with facets={name}, {error}") from error.__cause__


def _add_mesh(raw: RawMesh, other: RawMesh) -> None:
    dim = max(block.shape.dim for block in raw.blocks if len(block.nodes))
    facets = [block for block in other.blocks if block.shape.dim == dim - 1 and len(block.nodes)]
    if not facets:
        raise MeshError(f"it holds no cells of dimension {dim - 1}. Give the mesh first, and its facets second.")
    if not any(block.groups for block in facets):
        _group_by_only_field(facets)
    else:
        raw.doubts += other.doubts
    nodes = _matching_nodes(raw, dim, other.points)
    for block in facets:
        if block.corners.min() < 0 or (nodes[block.corners] < 0).any():
            raise MeshError("its nodes are not those of the mesh. Export the two files from the same mesh.")
        groups = {name: rows for name, rows in block.groups.items() if not (name.isdigit() and int(name) >= UNSET)}
        raw.blocks.append(Block(block.shape, nodes[block.corners], groups))


def _group_by_only_field(facets: list[Block]) -> None:
    """In a file of tags, a lone field of whole numbers is the tags, whatever its name."""
    whole = [
        name
        for name, values in facets[0].data.items()
        if values.size == len(values) and (values == np.round(values)).all()
    ]
    if len(whole) != 1:
        raise MeshError(
            f"it has no groups, and its fields of whole numbers are {whole}. Save one field of tags on the facets."
        )
    for block in facets:
        tags = block.data[whole[0]].ravel()
        block.add_numbered_groups(np.where(tags < UNSET, tags, 0).astype(np.int64))


def _matching_nodes(raw: RawMesh, dim: int, points: Array) -> Array:
    """The corner of the mesh at each of `points`, or -1."""
    mesh_points, points = (np.pad(array, [(0, 0), (0, 3 - array.shape[1])]) for array in (raw.points, points))
    if np.array_equal(mesh_points, points):
        return np.arange(len(mesh_points))
    corners = np.unique(np.concatenate([block.corners.ravel() for block in raw.blocks if block.shape.dim == dim]))
    places, first = np.unique(mesh_points[corners], axis=0, return_index=True)
    gaps, found = KDTree(places).query(points, k=2)
    return np.where(gaps[:, 0] <= _MATCH_DISTANCE * gaps[:, 1], corners[first[found[:, 0]]], -1)
