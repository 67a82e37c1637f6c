"""A basis as ParaView will see it: points, cells, and the map from degrees of freedom to point values."""

import re
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.assembly import Dofs

from fechaos.io.paraview.cells import cell_type
from fechaos.mesh.evaluation import evaluation_matrix
from fechaos.mesh.measures import jacobians
from fechaos.mesh.periodic_mesh import opened
from fechaos.mesh.placement import placement_of
from fechaos.support.types import Array

Fields = Iterable[tuple[str, Array]]

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_ESCAPES = str.maketrans({character: f"&#{ord(character)};" for character in '&<>"\t\n\r'})


def escaped(name: str) -> str:
    """`name` as XML text in ASCII. Characters that XML cannot hold become U+FFFD."""
    return _NOT_XML.sub("\ufffd", name).translate(_ESCAPES).encode("ascii", "xmlcharrefreplace").decode()


def quoted(name: str) -> str:
    """`name` as the value of an XML attribute."""
    return f'"{escaped(name)}"'


def split_wider_than(components: int, fields: Fields) -> Fields:
    """Fields with more components than that become one field for each."""
    for name, values in fields:
        if values.ndim == 1 or values.shape[1] <= components:
            yield name, values
        else:
            yield from ((f"{name}_{number}", column) for number, column in enumerate(values.T))


class ExportGrid:
    """The nodes at which fields of `basis` are written. Cells share nodes unless the fields jump between them.

    `points` is (points, 3), in the coordinates of the mesh's file, and `cells` is (cells, nodes), in VTK's order,
    with the `inverted` ones mirrored.
    `matrix` takes degrees of freedom to values at the points, one of the `components` after another.
    """

    def __init__(self, basis: skfem.CellBasis) -> None:
        mesh, self.cell_type = opened(basis.mesh), cell_type(basis)
        element = self.cell_type.element()
        places, numbers = element.doflocs.T, Dofs(mesh, element).element_dofs
        nodal = type(basis.elem) is type(element)
        if not (nodal or _is_continuous(basis, places, numbers)):
            numbers = np.arange(numbers.size).reshape(numbers.shape, order="F")
        _, first, renumbered = np.unique(numbers, return_index=True, return_inverse=True)
        node, cell = np.divmod(first, numbers.shape[1])
        if nodal:
            self.matrix, self.components = sp.eye_array(basis.N, format="csr")[basis.dofs.element_dofs[node, cell]], 1
        else:
            self.matrix, self.components = evaluation_matrix(basis, cell, places[:, node])
        self.points = placement_of(basis.mesh).to_world(_positions(mesh, cell, places[:, node]))
        cells, self.inverted = renumbered.reshape(numbers.shape).T, _inverted(mesh)
        self.cells = cells[:, self.cell_type.node_order()]
        self.cells[self.inverted] = cells[self.inverted][:, self.cell_type.node_order(mirrored=True)]
        self.subdomain_numbers, self.cell_data = _subdomains(basis.mesh)

    def point_data(self, values: Array) -> Array:
        """What `matrix` gives, as (points,) or (points, components)."""
        return values.ravel() if self.components == 1 else values.reshape(self.components, -1).T


def _positions(mesh: skfem.Mesh, cells: Array, local: Array) -> Array:
    shape = mesh.elem()
    nodes = enumerate(mesh.dofs.element_dofs)
    return np.asarray(sum(mesh.doflocs[:, node[cells]] * shape.lbasis(local, number)[0] for number, node in nodes))


def _inverted(mesh: skfem.Mesh) -> Array:
    parts = jacobians(mesh, np.arange(mesh.nelements), mesh.refdom.p.mean(axis=1, keepdims=True))
    return np.concatenate([np.linalg.det(at_centres[:, 0]) < 0 for at_centres in parts])


def _is_continuous(basis: skfem.CellBasis, places: Array, numbers: Array) -> bool:
    """Whether all cells agree about a random field at the nodes that they share."""
    field, cells = np.random.default_rng(0).standard_normal(basis.N), np.arange(numbers.shape[1])
    by_node = [
        (evaluation_matrix(basis, cells, np.tile(place[:, None], len(cells)))[0] @ field).reshape(-1, len(cells))
        for place in places.T
    ]
    for values in np.stack(by_node, axis=1):
        shared = np.empty(numbers.max() + 1)
        shared[numbers] = values
        if np.abs(shared[numbers] - values).max() > 1e-7 * np.abs(values).max():
            return False
    return True


def _subdomains(mesh: skfem.Mesh) -> tuple[dict[str, int], dict[str, Array]]:
    """The number of each subdomain, and cell data. Where they overlap, the larger ones get arrays of their own."""
    groups = {str(name): np.unique(mesh.normalize_elements(cells)) for name, cells in (mesh.subdomains or {}).items()}
    if not groups:
        return {}, {}
    numbered = all(re.fullmatch("[1-9][0-9]{0,8}", name) for name in groups)
    numbers = {name: int(name) if numbered else number for number, name in enumerate(groups, 1)}
    labels = np.zeros(mesh.nelements, np.int32)
    for name in sorted(groups, key=lambda name: -len(groups[name])):
        labels[groups[name]] = numbers[name]
    data = {"subdomain": labels}
    for name, cells in groups.items():
        if (labels[cells] != numbers[name]).any():
            data[f"in {name}"] = np.bincount(cells, minlength=mesh.nelements).astype(np.int32)
    return numbers, data
