"""Salome's MED format, whose groups are reached through families.

meshio fails on quadratic prisms, pyramids and full quadratic cells, and on families without a group.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fechaos.mesh.formats.hdf5 import hdf5_file, stored
from fechaos.mesh.formats.source import decoded, table
from fechaos.mesh.raw import Block, RawMesh, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# The dimension and the number of nodes of each kind of cell.
_TYPES = {
    "PO1": (0, 1), "SE2": (1, 2), "SE3": (1, 3), "TR3": (2, 3), "TR6": (2, 6), "TR7": (2, 7), "QU4": (2, 4),
    "QU8": (2, 8), "QU9": (2, 9), "TE4": (3, 4), "T10": (3, 10), "PY5": (3, 5), "P13": (3, 13), "PE6": (3, 6),
    "P15": (3, 15), "P18": (3, 18), "HE8": (3, 8), "H20": (3, 20), "H27": (3, 27),
}  # fmt: skip
_NAME_WIDTH = 80  # bytes, fixed by the format


def read(data: bytes, path: Path) -> RawMesh:
    with hdf5_file(data) as file:
        if len(names := list(file["ENS_MAA"])) != 1:
            raise MeshError(f"it holds {len(names)} meshes ({', '.join(names)}). Export one to a file of its own.")
        mesh = file["ENS_MAA"][names[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        families = mesh.get("FAS") or step.get("FAS") or file.get("FAS", {}).get(names[0], {})
        if "COO" not in step.get("NOE", {}):
            raise MeshError("it holds no cells, or only a structured grid. Export an unstructured mesh.")
        blocks = {kind: _block(kind, cells) for kind, cells in step.get("MAI", {}).items()}
        raw = RawMesh(_columns(step["NOE/COO"], int(mesh.attrs.get("ESP") or mesh.attrs["DIM"])), list(blocks.values()))
        raw.node_sets = _groups(step["NOE"], _families(families.get("NOEUD", families)))
        cell_families = _families(families.get("ELEME", families))
        for kind, block in blocks.items():
            block.groups = _groups(step["MAI"][kind], cell_families)
        for name, support, values in _fields(file, len(raw.points), blocks):
            (raw.point_data if support == "NOE" else blocks[support[4:]].data)[name] = values
    return raw


def _columns(dataset: Any, width: int) -> Array:
    """MED stores a table column by column."""
    return stored(dataset).reshape(width, -1).T


def _block(kind: str, cells: Any) -> Block:
    if kind not in _TYPES:
        raise unsupported(f"cells of MED's type {kind}")
    dim, width = _TYPES[kind]
    nodes = _columns(cells["NOD"], width) - 1
    return Block.of(dim, nodes[:, :6] if kind == "TR7" else nodes)


def _families(families: Any) -> dict[int, list[str]]:
    """The names of the groups to which each family belongs."""
    return {int(family.attrs["NUM"]): _group_names(family["GRO"]) for family in families.values() if "GRO" in family}


def _group_names(groups: Any) -> list[str]:
    """Each name has a fixed width. Version 2 puts one more byte after the last."""
    text = stored(groups["NOM"]).tobytes()
    starts = range(0, len(text) - _NAME_WIDTH + 1, _NAME_WIDTH)
    return [decoded(text[start : start + _NAME_WIDTH].partition(b"\0")[0]).strip() for start in starts]


def _groups(entities: Any, families: dict[int, list[str]]) -> dict[str, Array]:
    members = defaultdict(list)
    for number, rows in rows_by_value(stored(entities["FAM"])) if "FAM" in entities else []:
        for name in families.get(number, []):
            members[name].append(rows)
    return {name: np.concatenate(parts) for name, parts in members.items()}


def _fields(file: Any, nodes: int, blocks: dict[str, Block]) -> Iterator[tuple[str, str, Array]]:
    """The last step of each field that has one value a node or a cell, with the name of its support."""
    counts = {"NOE": nodes} | {f"MAI.{kind}": len(block.nodes) for kind, block in blocks.items()}
    for name, field in file.get("CHA", {}).items():
        for support, profile, part in _last_step(field):
            if support not in counts or part.attrs.get("NGA", 1) != 1:
                continue
            whole = profile in ("", "MED_NO_PROFILE_INTERNAL")
            rows = np.arange(counts[support]) if whole else stored(file["PROFILS"][profile]["PFL"]) - 1
            given = _columns(part["CO"], table(stored(part["CO"]), len(rows), f"values of {name}").shape[1])
            values = np.full((counts[support], given.shape[1]), np.nan)
            values[rows] = given
            yield name, support, values


def _last_step(field: Any) -> Iterator[tuple[str, str, Any]]:
    """The support and the profile of each part of a field.

    Version 2 nests supports, steps and meshes. Later ones nest steps, supports and profiles.
    """
    if any(key.startswith(("NOE", "MAI")) for key in field):
        for support, steps in field.items():
            for part in steps[max(steps)].values():
                yield support, decoded(bytes(part.attrs.get("PFL", b""))).strip("\0 "), part
    elif len(field):
        for support, profiles in field[max(field)].items():
            yield from ((support, name, part) for name, part in profiles.items() if isinstance(part, h5py.Group))
