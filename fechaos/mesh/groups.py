"""Carrying a file's groups and cell data over to the cleaned mesh."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from skfem import Mesh

from fechaos.mesh.orientation import normals_of, oriented
from fechaos.mesh.raw import Block, Labels, RawMesh
from fechaos.mesh.repair.splitting import split_faces
from fechaos.mesh.rows import row_keys, sorted_set
from fechaos.support.types import Array


class CellValues(np.ndarray[Any, Any]):
    """An array whose last axis runs over the cells. It stays one under arithmetic."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else array.view(CellValues)


def subdomains(blocks: list[Block], numbers: list[Array], parent: Array) -> dict[str, Array]:
    """The mesh's cells in each group. `numbers` leads from the blocks to the distinct cells, as `parent` does."""
    members = defaultdict(list)
    for block, number in zip(blocks, numbers, strict=True):
        for name, rows in block.groups.items():
            members[name].append(number[rows])
    pieces = csr_array((np.ones(len(parent), dtype=bool), (parent, np.arange(len(parent)))))
    found = {name: pieces[sorted_set(np.concatenate(parts))].indices for name, parts in members.items()}
    return {name: cells.astype(np.int32) for name, cells in found.items() if len(cells)}


def cell_data(blocks: list[Block], numbers: list[Array], parent: Array) -> dict[str, Array]:
    """Each field on the mesh's cells, with NaN where the file gives none."""
    given = defaultdict(list)
    for block, number in zip(blocks, numbers, strict=True):
        for name, values in block.data.items():
            given[name].append((number, values))
    fields: dict[str, Array] = {}
    for name, parts in given.items():
        cells, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        known = ~np.isnan(values).reshape(len(values), -1).all(axis=1)  # of a repeated cell, one copy may have it
        rows = Labels(np.where(known, cells, -1)).find(parent)
        field = values[rows]
        if (rows < 0).any():
            field = field.astype(float)
            field[rows < 0] = np.nan
        fields[name] = as_field(field).view(CellValues)
    return fields


def as_field(values: Array) -> Array:
    """An array with a row for each node or cell, turned so that these run along the last axis."""
    values = values.reshape(len(values)) if values.size == len(values) else np.moveaxis(values, 0, -1)
    return np.ascontiguousarray(values, dtype=float if values.dtype.kind == "f" else np.int64)


def boundaries(mesh: Mesh, raw: RawMesh, vertex_of: Array) -> dict[str, Array]:
    """The mesh's facets in each group. `vertex_of` gives the vertex for each of the file's nodes, or -1."""
    groups = {}
    for name, (facets, normals) in _facet_groups(mesh, raw, vertex_of).items():
        if facets[0] < 0:
            facets, normals = facets[1:], normals[1:]
            raw.doubts.append(
                f"{'part' if len(facets) else 'all'} of the group {name!r} is left out, because it does not lie on "
                "the sides of the cells. Embed it in the domain, or save the cells next to it too."
            )
        groups[name] = facets[mesh.f2t[1, facets] < 0] if name in raw.outer_only else oriented(mesh, facets, normals)
    outer = mesh.boundary_facets()
    for name, nodes in raw.node_sets.items():
        if name not in groups:
            groups[name] = outer[np.isin(mesh.facets[:, outer], vertex_of[nodes]).all(axis=0)]
    return {name: facets.astype(np.int32) for name, facets in groups.items() if len(facets)}


def _facet_groups(mesh: Mesh, raw: RawMesh, vertex_of: Array) -> dict[str, tuple[Array, Array]]:
    """The sorted facets of each group, led by -1 if some of its cells are no facets, and their normals in the file."""
    blocks = [block for block in raw.blocks if block.shape.dim == mesh.dim() - 1 and block.groups]
    if not blocks:
        return {}
    pieces = [_as_facets(vertex_of[block.corners], len(mesh.facets)) for block in blocks]
    found = _find_facets(mesh, np.concatenate([corners for corners, _ in pieces]))
    members, start = defaultdict(list), 0
    for block, (_, parent) in zip(blocks, pieces, strict=True):
        normals = normals_of(block, raw.points)
        for name, rows in block.groups.items():
            first, last = np.searchsorted(parent, rows), np.searchsorted(parent, rows, side="right") - 1
            chosen = np.concatenate([first[first <= last], last[first < last]])
            members[name].append((found[start + chosen], normals[parent[chosen]] * (-1 if name in block.turned else 1)))
        start += len(parent)
    groups = {}
    for name, parts in members.items():
        facets, normals = (np.concatenate(column) for column in zip(*parts, strict=True))
        facets, first = np.unique(facets, return_index=True)
        if len(facets):
            groups[name] = facets, normals[first]
    return groups


def _as_facets(corners: Array, width: int) -> tuple[Array, Array]:
    """Rows of `width` corners, one or two for each row of `corners`, and the row that each comes from."""
    if corners.shape[1] > width:
        strays = (corners < 0).any(axis=1, keepdims=True)  # made distinct, lest they pass for collapsed faces
        return split_faces(np.where(strays, -1 - np.arange(4), corners))
    return np.pad(corners, [(0, 0), (0, width - corners.shape[1])], constant_values=-1), np.arange(len(corners))


def _find_facets(mesh: Mesh, corners: Array) -> Array:
    """The number of the facet with each row of `corners`, or -1."""
    corners = np.maximum(corners, -1)
    candidates = np.flatnonzero(np.isin(mesh.facets, corners).all(axis=0))
    keys = row_keys(np.sort(np.concatenate([mesh.facets[:, candidates].T, corners]), axis=1) + 1)
    return np.append(candidates, -1)[Labels(keys[: len(candidates)]).find(keys[len(candidates) :])]
