"""Groups that converters store as cell data, in formats that have no groups of their own."""

import numpy as np
from skfem.refdom import RefHex, RefLine, RefQuad, RefTet, RefTri

from fechaos.mesh.building import HEXAHEDRON_ORDER
from fechaos.mesh.raw import Block, RawMesh
from fechaos.mesh.rows import rows_by_value

# Fields that hold group numbers, best first, each with the least number that stands for a group.
_TAG_FIELDS = {
    "gmsh:physical": 1, "cellentityids": 1, "medit:ref": 1, "nastran:ref": 1, "netgen:index": 1, "su2:tag": 1,
    "ugrid:ref": 1, "tetgen:ref": 1, "name_to_read": 1, "subdomain": 1, "materialids": 0, "material": 0, "mat_id": 0,
}  # fmt: skip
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
    names = {name.lower(): name for block in raw.blocks for name in block.data}
    if tag := next((tag for tag in _TAG_FIELDS if tag in names), None):
        for block in raw.blocks:
            values = block.data.get(names[tag], np.zeros(0)).ravel()
            if len(values) == len(block.nodes) and (values == np.round(values)).all():
                for number, rows in rows_by_value(values):
                    if number >= _TAG_FIELDS[tag]:
                        block.add_group(str(number), rows)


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
            facets.append(Block.of(block.shape.dim - 1, block.nodes[flags >> bit & 1 == 1][:, corners]))
            facets[-1].add_group(name)
    return facets
