"""A mesh whose sides are joined.

Its vertices, edges and facets are numbered as on the joined domain, so every Lagrange basis on it is periodic.
The shapes of its cells come from the mesh as it was before, which has the same cells with their corners in the same
order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import skfem
from skfem.mesh.mesh_dg import MeshDG

from fechaos.mesh import skfem_internals
from fechaos.mesh.measures import SAME_PLACE
from fechaos.mesh.orientation import OrientedFacets
from fechaos.mesh.placement import Placement, placement_of
from fechaos.support.errors import InputError
from fechaos.support.types import Array

# scikit-fem's own periodic meshes give each cell its own corners. These are the plain classes of the same shapes.
PLAIN_CLASS = {
    skfem.MeshLine1DG.elem: skfem.MeshLine1,
    skfem.MeshTri1DG.elem: skfem.MeshTri1,
    skfem.MeshQuad1DG.elem: skfem.MeshQuad1,
    skfem.MeshHex1DG.elem: skfem.MeshHex1,
}


@dataclass(repr=False)
class PeriodicMesh(skfem_internals.MeshWithOwnMapping):
    """`opened` is the mesh before its sides were joined, and `p` holds each joined node once."""

    opened: Any = None

    @property
    def placement(self) -> Placement:
        return placement_of(self.opened)

    def own_mapping(self) -> skfem.Mapping:
        return mapping_through(self, self.opened)

    def facets_satisfying(
        self, test: Callable[[Array], Array], boundaries_only: bool = False, normal: Array | None = None
    ) -> Array:
        facets = carried_facets(self.opened.facets_satisfying(test, normal=normal), self.opened, self)
        return chosen_facets(facets, self.f2t[1, facets] < 0) if boundaries_only else facets

    def elements_satisfying(self, test: Callable[[Array], Array]) -> Array:
        return self.opened.elements_satisfying(test)

    def with_defaults(self) -> skfem.Mesh:
        named = self.opened.with_defaults().boundaries
        sides = {name: carried_facets(facets, self.opened, self) for name, facets in named.items()}
        return self.with_boundaries({name: facets for name, facets in sides.items() if self.f2t[1, facets[0]] < 0})

    def element_finder(self, mapping: Any = None) -> Any:
        return self.opened.element_finder(mapping)

    def param(self) -> float:
        return float(self.opened.param())

    def _too_late(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError(
            "A periodic mesh cannot be refined, moved, cut, drawn or written by scikit-fem. Do that to the mesh before "
            "fechaos.periodic joins its sides."
        )

    refined = scaled = translated = morphed = mirrored = smoothed = restrict = _too_late
    remove_unused_nodes = remove_duplicate_nodes = draw = save = to_dict = __add__ = __matmul__ = _too_late


def is_periodic(mesh: skfem.Mesh) -> bool:
    """Whether this is a `PeriodicMesh`, or one of scikit-fem's periodic kind."""
    return isinstance(mesh, PeriodicMesh | MeshDG)


def opened(mesh: skfem.Mesh) -> skfem.Mesh:
    """A plain mesh with the same cells in the same places. Of scikit-fem's periodic meshes, the cells share no node."""
    if isinstance(mesh, PeriodicMesh):
        return mesh.opened
    if isinstance(mesh, MeshDG):
        return PLAIN_CLASS[mesh.elem](mesh.doflocs, mesh.dofs.element_dofs, sort_t=False, validate=False)
    return mesh


def with_cells(plain: skfem.Mesh, cells: Array) -> PeriodicMesh:
    """`plain` with the joined vertices `cells` as the corners of its cells. It has no groups."""
    mesh = PeriodicMesh(plain.doflocs, cells, elem=plain.elem, affine=plain.affine, validate=False, opened=plain)
    mesh.doflocs = np.ascontiguousarray(plain.doflocs[:, kept_nodes(mesh)])
    return mesh


def kept_nodes(mesh: skfem.Mesh) -> Array:
    """For each node of a periodic mesh, the one of its copies in the opened mesh that is lowest along the periods."""
    plain = opened(mesh)
    joined = np.zeros(plain.doflocs.shape[1], np.int64) - 1
    joined[plain.dofs.element_dofs] = skfem.assembly.Dofs(mesh, plain.elem()).element_dofs
    used = np.flatnonzero(joined >= 0)
    order = used[np.argsort(plain.doflocs[:, used].sum(axis=0), kind="stable")]
    return order[np.unique(joined[order], return_index=True)[1]]


def same_place(plain: skfem.Mesh) -> float:
    """The distance below which two nodes of a plain mesh are taken to coincide."""
    corners = plain.doflocs[:, plain.t]
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=0).min()
    return float(SAME_PLACE * shortest + 8 * np.finfo(float).eps * np.abs(corners).max())


def periods_of(mesh: skfem.Mesh) -> Array | None:
    """The shifts that repeat the mesh, as columns: none for a plain mesh, and None if its joins are no shifts."""
    periods = np.zeros((mesh.dim(), 0))
    if not is_periodic(mesh):
        return periods
    plain = opened(mesh)
    kept = kept_nodes(mesh)[skfem.assembly.Dofs(mesh, plain.elem()).element_dofs]
    shifts = plain.doflocs[:, plain.dofs.element_dofs.ravel()] - plain.doflocs[:, kept.ravel()]
    tolerance = 4 * same_place(plain)  # a corner is joined up to three times
    shifts = shifts[:, np.linalg.norm(shifts, axis=0) > tolerance]
    while True:
        counts = np.round(np.linalg.pinv(periods) @ shifts)
        unexplained = shifts[:, np.linalg.norm(shifts - periods @ counts, axis=0) > tolerance]
        if unexplained.size == 0:
            return periods
        periods = np.column_stack([periods, unexplained[:, np.linalg.norm(unexplained, axis=0).argmin()]])
        if np.linalg.matrix_rank(periods, tolerance) < periods.shape[1]:
            return None


def carried_facets(facets: Array, source: skfem.Mesh, target: skfem.Mesh) -> Array:
    """`facets` of `source` in the numbers of `target`, which has the same cells with corners in the same order."""
    numbers = np.empty(source.nfacets, np.int32)
    numbers[source.t2f] = target.t2f
    return renumbered_facets(facets, numbers[facets], source, target)


def renumbered_facets(facets: Array, numbers: Array, source: skfem.Mesh, target: skfem.Mesh) -> Array:
    """The `numbers` that `facets` have in `target`, facing the same cells if they are oriented."""
    if getattr(facets, "ori", None) is None:
        return np.asarray(numbers)
    cells = source.f2t[facets.ori, facets]  # type: ignore[attr-defined]
    return OrientedFacets(numbers, (target.f2t[0, numbers] != cells).astype(np.int32))


def chosen_facets(facets: Array, mask: Array) -> Array:
    """Those of `facets` in the mask, with their orientations if they have any."""
    orientations = getattr(facets, "ori", None)
    chosen = np.asarray(facets)[mask]
    return chosen if orientations is None else OrientedFacets(chosen, orientations[mask])


class _ThroughOpened:
    """A mapping of an opened mesh that is asked for facets by their joined numbers."""

    facets: Array

    def G(self, X: Array, find: Array | None = None) -> Array:
        return super().G(X, self.facets if find is None else self.facets[find])  # type: ignore[misc]

    def detDG(self, X: Array, find: Array | None = None) -> Array:
        return super().detDG(X, self.facets if find is None else self.facets[find])  # type: ignore[misc]


class _Affine(_ThroughOpened, skfem.MappingAffine):
    pass


class _Isoparametric(_ThroughOpened, skfem.MappingIsoparametric):
    pass


def mapping_through(mesh: skfem.Mesh, plain: skfem.Mesh) -> skfem.Mapping:
    """The mapping of `plain` for a basis on `mesh`. A facet on a seam lies where its first cell has it."""
    mapping = _Affine(plain) if plain.affine else _Isoparametric(plain, plain.elem(), plain.bndelem)
    cells = mesh.f2t[0]
    sides = (mesh.t2f[:, cells] == np.arange(len(cells))).argmax(axis=0)
    mapping.facets = plain.t2f[sides, cells]
    return mapping


def without_groups(plain: skfem.Mesh, cells: Array) -> skfem.Mesh:
    """A copy of `plain` with these cells, whose corners stay in the order given."""
    return replace(plain, t=cells, sort_t=False, validate=False, _boundaries=None, _subdomains=None)


def with_nodes_of_mesh(basis: skfem.CellBasis) -> skfem.CellBasis:
    """A basis that was just built, with the nodes on a seam put on the side where its mesh has them."""
    if isinstance(basis.mesh, PeriodicMesh) and type(basis.elem) is basis.mesh.elem:
        basis.doflocs = basis.mesh.doflocs.copy()
    return basis
