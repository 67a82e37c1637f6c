"""The two kinds of points where fields are evaluated: quadrature points and Lagrange nodes.

Both have `x`, of shape (dim, rows, columns). `call` gives a user's function of the points, and the shape of the points
that it was given. `within` gives those in the masked cells, their rows, and the share that those cells have in each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import skfem

from fechaos.fem.integration.geometry import geometry_of
from fechaos.fem.integration.region import Region
from fechaos.support.types import Array

NODAL_ROUNDING = 1e-9  # of a shape function at the nodes; global elements lose digits to a matrix inverse


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def _at_nodes(basis: skfem.CellBasis, element: skfem.Element, **options: Any) -> Region:
    """`element` at the nodes of the basis's element."""
    nodes = np.asarray(basis.elem.doflocs, dtype=float)
    return Region(geometry_of(basis).on_cells(basis, element, quadrature=(nodes.T, np.ones(len(nodes))), **options))


def values_at_nodes(basis: skfem.CellBasis) -> Array:
    """Of the local functions in one cell, with shape (functions, components, nodes)."""
    return np.array(_at_nodes(basis, basis.elem, elements=np.zeros(1, np.int32), dofs=basis.dofs).values)[:, :, 0]


class QuadraturePoints:
    """The quadrature points of some rows of a region."""

    def __init__(self, region: Region, rows: Array | slice = slice(None)) -> None:
        self.region, self.rows, self.basis = region, rows, region.basis

    @property
    def x(self) -> Array:
        return self.region.x[:, self.rows]

    def call(self, function: Callable[[Array], Any]) -> tuple[Any, tuple[int, ...]]:
        x = self.x
        return function(_read_only(x)), x.shape[1:]

    def from_dofs(self, values: Array) -> Array:
        interpolated = self.region.interpolate(values)[:, self.rows]
        return interpolated[0] if len(interpolated) == 1 else interpolated

    def from_nodes(self, values: Array) -> Array:
        return Region(self.basis.with_element(self.basis.mesh.elem())).interpolate(values)[0, self.rows]

    def from_cells(self, values: Array) -> Array:
        return values[self.region.cells[self.rows], None]

    def within(self, cells: Array) -> tuple["QuadraturePoints", Array, Array]:
        rows = np.flatnonzero(cells[self.region.cells[self.rows]])
        chosen = np.arange(len(self.region.cells))[self.rows][rows]
        return QuadraturePoints(self.region, chosen), rows, np.ones(len(rows))


@dataclass(frozen=True)
class NodePoints:
    """The nodes of some degrees of freedom. A field that jumps at a node gets its average over the cells there."""

    basis: skfem.CellBasis
    dofs: Array

    @cached_property
    def x(self) -> Array:
        return self.basis.doflocs[:, self.dofs, None]

    def call(self, function: Callable[[Array], Any]) -> tuple[Any, tuple[int, ...]]:
        return function(_read_only(self.x[..., 0])), (len(self.dofs),)

    def _average(self, local: Array) -> Array:
        dofs = self.basis.element_dofs
        total = np.bincount(dofs.ravel(), np.broadcast_to(local, dofs.shape).ravel())
        return (total / np.bincount(dofs.ravel()))[self.dofs, None]

    def from_dofs(self, values: Array) -> Array:
        return values[self.dofs, None]

    def from_nodes(self, values: Array) -> Array:
        return self._average(_at_nodes(self.basis, self.basis.mesh.elem()).interpolate(values)[0].T)

    def from_cells(self, values: Array) -> Array:
        return self._average(values)

    def within(self, cells: Array) -> tuple["NodePoints", Array, Array]:
        share = self._average(cells.astype(float))[:, 0]
        rows = np.flatnonzero(share)
        return replace(self, dofs=self.dofs[rows]), rows, share[rows]


Places: TypeAlias = QuadraturePoints | NodePoints


def lagrange_components(basis: skfem.CellBasis) -> Array | None:
    """Which component's nodal value each degree of freedom is, or None where the element has other kinds."""
    nodes = np.asarray(getattr(basis.elem, "doflocs", np.nan), dtype=float)
    if nodes.shape[:1] != (basis.Nbfun,) or not np.isfinite(nodes).all() or not hasattr(basis, "doflocs"):
        return None
    values = values_at_nodes(basis)
    local = np.arange(len(nodes))
    component = np.abs(values[local, :, local]).argmax(axis=1)
    if not np.allclose(values[:, component, local], np.eye(len(nodes)), atol=NODAL_ROUNDING):
        return None
    components = np.zeros(basis.N, np.intp)
    components[basis.element_dofs] = component[:, None]
    return components
