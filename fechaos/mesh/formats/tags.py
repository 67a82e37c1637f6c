"""Groups that converters store as cell data, in formats that have no groups of their own."""

import re

import numpy as np
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri

from fechaos.mesh.building import HEXAHEDRON_ORDER
from fechaos.mesh.raw import Block, RawMesh
from fechaos.mesh.rows import rows_by_value
from fechaos.support.types import Array

# Fields that hold group numbers, best first, each with the least number that stands for a group.
_TAG_FIELDS = {
    "gmsh:physical": 1, "cellentityids": 1, "medit:ref": 1, "nastran:ref": 1, "netgen:index": 1, "su2:tag": 1,
    "ugrid:ref": 1, "tetgen:ref": 1, "name_to_read": 1, "subdomain": 1, "materialids": 0, "material": 0, "mat_id": 0,
    "geometryids": 1,
}  # fmt: skip
# The names that people give to such a field, in lower case and without separators.
_TAG_NAME = re.compile(
    r"(cell|element|elem|mesh|facet|face|volume|surface|line|edge|physical)?"
    r"((sub)?domain|region|material|mat|marker|tag|label|zone|group|block|part|attribute|ref|physical|boundary"
    r"|boundarie|entity)s?(ids?|index|numbers?|markers?|tags?|labels?)?"
)
_TAG_WORD = re.compile(r"domain|region|marker|tags?$|material(id|s?$)|boundar|physical")
_SKFEM_FACETS = {
    "line": RefLine.facets,
    "triangle": RefTri.facets,
    "quadrilateral": RefQuad.facets,
    "tetrahedron": RefTet.facets,
    "hexahedron": np.array(HEXAHEDRON_ORDER)[RefHex.facets].tolist(),
}


def add_tagged_groups(raw: RawMesh) -> None:
    """Add the groups that scikit-fem's `Mesh.save` encodes or, if there are no others, those of a field of tags."""
    for block in list(raw.blocks):
        raw.blocks += _decode_skfem(block)
    raw.point_data = {name: values for name, values in raw.point_data.items() if not name.startswith("skfem:")}
    if any(block.groups for block in raw.blocks):
        return
    for dim in sorted({block.shape.dim for block in raw.blocks}):
        _add_tags([block for block in raw.blocks if block.shape.dim == dim], raw.doubts)


def _add_tags(blocks: list[Block], doubts: list[str]) -> None:
    """Group cells of one dimension by the field that holds their tags."""
    fields = {name: _tags(blocks, name) for block in blocks for name in block.data}
    names = {name.lower(): name for name, parts in fields.items() if parts}
    plain = {name: re.sub(r"[\W_]", "", key) for key, name in names.items()}
    likely = [name for name in plain if _TAG_NAME.fullmatch(plain[name])]
    if "f" in names and fields[names["f"]][0][1].dtype.kind in "iu":  # FEniCS's name for any mesh function
        likely.append(names["f"])
    if known := next((tag for tag in _TAG_FIELDS if tag in names), None):
        name, least = names[known], _TAG_FIELDS[known]
    elif len(likely) == 1:
        name, least = likely[0], 0 if "mat" in plain[likely[0]] else 1
    else:
        if unread := likely or [name for name in plain if _TAG_WORD.search(plain[name])]:
            doubts.append(
                f"no groups were made from the cell fields {unread}, which may hold tags. "
                "To use one, call it 'subdomain' in the file."
            )
        return
    for block, values in fields[name]:
        for number, rows in rows_by_value(values):
            if number >= least:
                block.add_group(str(number), rows)


def _tags(blocks: list[Block], name: str) -> list[tuple[Block, Array]]:
    """The blocks in which a field is one whole number for each cell, with these numbers."""
    parts = [(block, block.data[name].ravel()) for block in blocks if name in block.data]
    return [
        (block, values)
        for block, values in parts
        if len(values) == len(block.nodes) and (values.dtype.kind in "iu" or (values % 1 == 0).all())
    ]


def _decode_skfem(block: Block) -> list[Block]:
    """Move subdomains from the block's data to its groups, and give the facets of its boundaries."""
    facets = []
    for key in [key for key in block.data if key.startswith(("skfem:s:", "skfem:b:"))]:
        _, kind, name = key.split(":", 2)
        flags = block.data.pop(key).ravel().astype(np.int64)
        if kind == "s":
            block.add_group(name, np.flatnonzero(flags))
            continue
        for bit, corners in enumerate(_SKFEM_FACETS[block.shape.name]):
            cells = block.corners[flags >> bit & 1 == 1]
            facets.append(Block.of(block.shape.dim - 1, cells[:, corners], name))
            facets[-1].owners = cells
    return facets
