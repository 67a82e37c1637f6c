"""Everything that depends on private parts of scikit-fem.

No other module sets or reads an attribute that scikit-fem does not document. Check each function here before you
raise the bound on its version in pyproject.toml.
"""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import skfem
from skfem.assembly.form.form import FormExtraParams
from skfem.quadrature import get_quadrature

from fechaos.mesh.elements import leaf_elements
from fechaos.support.types import Array


class MeshWithOwnMapping(skfem.Mesh):
    """A mesh whose bases take their geometry from `own_mapping`, and not from its nodes and cells."""

    def own_mapping(self) -> skfem.Mapping:
        raise NotImplementedError

    def _mapping(self) -> skfem.Mapping:
        if "_cached_mapping" not in vars(self):
            self._cached_mapping = self.own_mapping()
        return self._cached_mapping

    def _init_facets(self) -> None:
        # The corners of a quadrilateral facet stay in their order round it, as in `MeshHex1`.
        facets = self.refdom.facets
        self._facets, self._t2f = self.build_entities(self.t, facets, sort=len(facets[0]) < 4)


def set_groups(mesh: skfem.Mesh, boundaries: dict[str, Array] | None, subdomains: dict[str, Array] | None) -> None:
    """Name facets and cells in place. `with_boundaries` would copy the mesh and number its facets again."""
    mesh._boundaries = boundaries
    mesh._subdomains = subdomains


def number_entities(mesh: skfem.Mesh, build_entities: Callable[..., tuple[Array, Array]]) -> None:
    """Number the facets now, and the edges of a quadratic 3D mesh, with a stand-in for `Mesh.build_entities`."""
    mesh.build_entities = build_entities
    mesh._init_facets()
    is_quadratic = len(mesh.elem.doflocs) > len(mesh.t)
    if is_quadratic and mesh.dim() == 3:
        mesh._init_edges()
    del mesh.build_entities


def copy_as(mesh: skfem.Mesh, kind: type) -> skfem.Mesh:
    """A shallow copy of another class, with the tables that the mesh has cached. A constructor would drop them."""
    result = copy.copy(mesh)
    result.__class__ = kind
    return result


def with_own_cache(mapping: skfem.Mapping) -> skfem.Mapping:
    """A copy whose Jacobians are freed with it. The original keeps each for as long as the mesh lives."""
    result = copy.copy(mapping)
    result._cache = {}
    return result


def forget_last_values(element: skfem.ElementLinePp) -> None:
    """The element returns its last values whenever the number of points is the same."""
    element.P = np.zeros((0, 0))


def unbound_copy(element: skfem.Element) -> skfem.Element:
    """A copy for use on another mesh. An `ElementGlobal` keeps the functions of the first mesh that it meets."""
    result = copy.deepcopy(element)
    for leaf in leaf_elements(result):
        for cached in ("V", "_pbasis"):
            vars(leaf).pop(cached, None)
    return result


def set_global_coordinates(basis: skfem.AbstractBasis, x: Array) -> None:
    """Make `x` the quadrature points that fields and forms see."""
    basis._global_coordinates = skfem.DiscreteField(x)


def watching(form: skfem.assembly.Form, on_read: Callable[[str], None]) -> skfem.assembly.Form:
    """A copy of `form` that calls `on_read` with the name of each parameter that it takes from `w`."""

    class Watched(FormExtraParams):
        def __getitem__(self, name: str) -> Any:
            on_read(name)
            return super().__getitem__(name)

        def get(self, name: str, default: Any = None) -> Any:
            on_read(name)
            return super().get(name, default)

    def integrand(*arguments: Any) -> Any:
        *functions, parameters = arguments
        return form.form(*functions, Watched(parameters))

    result = copy.copy(form)
    result.form = integrand
    return result


def linear_simplex_basis(mesh: skfem.Mesh, element: skfem.Element) -> skfem.CellBasis:
    """`CellBasis(mesh, element)` on straight simplices, with each gradient found and stored once for each cell."""
    points, weights = get_quadrature(mesh.refdom, 2 * element.maxdeg)
    basis = skfem.CellBasis(mesh, element, quadrature=(points[:, :1], np.ones(1)), disable_doflocs=True)
    basis.X, basis.W, basis.dx, basis.doflocs = points, weights, basis.dx * weights, np.array(mesh.p, float, order="C")
    for number, (function,) in enumerate(basis.basis):
        value = np.broadcast_to(element.lbasis(points, number)[0], basis.dx.shape)
        basis.basis[number] = (skfem.DiscreteField(value, np.broadcast_to(function.grad, (len(points), *value.shape))),)
    return basis
