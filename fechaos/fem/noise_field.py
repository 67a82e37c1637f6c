"""A term whose noise X is a random field in space.

Its load on the test function v is ∫ (multiplier u + transport·∇u + additive) · v dX(x) dx. On a boundary, the flux
plays the part of `additive`, so the quadrature points are those of up to two patches: the cells, and some facets. The
additive part is G R ξ, for independent copies ξ of the noise in time. Its covariance is G R Rᵀ Gᵀ times the noise's.

White in space: ξ has an entry for each quadrature point, R = 1, and G holds √weight · additive · v there. Then G Gᵀ
is ∫ (additive · v_i)(additive · v_j) dx. With a covariance: X is interpolated between nodes, R Rᵀ is the covariance
matrix of those, and G_ij = ∫ additive · v_i φ_j dx.
"""

from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
import skfem
from skfem.generic_utils import OrientedBoundary

from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.terms import Term
from fechaos.fem.data.types import Covariance
from fechaos.fem.forms.assembled import Assembled, total
from fechaos.fem.forms.boundary import Flux
from fechaos.fem.forms.builder import Builder
from fechaos.fem.forms.noisy_values import NoisyValues
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.integration.places import NODAL_ROUNDING, QuadraturePoints, values_at_nodes
from fechaos.fem.integration.region import Region
from fechaos.fem.random_fields.karhunen_loeve import warn_if_coarse
from fechaos.fem.random_fields.vecchia import CovarianceFactor, coarse_to_fine, covariance_block, pairwise
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_TESTED_ROWS = 48  # of a covariance matrix, whose average error is then known to a small part of itself
_HIGHER_ORDERS = 6  # of quadrature that are tried for one whose weights are all positive


class NoiseField:
    """The coefficients of a term with `space`. `covariance` is None for white.

    `multiplier` and `transport` are at the quadrature points of `cells`. `additive` includes the `fluxes`, and has the
    shape (components, points of all `patches`). `dirichlet` is the load of the noisy values where X is 1.
    """

    def __init__(self, builder: Builder, term: Term, suffix: str, fluxes: list[Flux], noisy: NoisyValues) -> None:
        self._builder = builder
        self.covariance: Covariance | None = (
            None if term.space is None or isinstance(term.space, str) else covariance_on(builder.basis, term.space)
        )
        needs_roots = self.is_white and (term.multiplier is not None or term.additive is not None)
        self.cells = _with_positive_weights(builder) if needs_roots else builder.tested
        self.multiplier = self._placed(f"multiplier {suffix}", term.multiplier, Kind.scalar())
        self.transport = self._placed(f"transport {suffix}", term.transport, Kind.vector(builder.dim))
        additive = self._placed(f"additive {suffix}", term.additive, Kind.data(builder.cells.components))
        self.dirichlet = noisy.load(term, suffix)

        boundaries = [region for region, _ in fluxes] + noisy.boundaries(term)
        self.patches = [_joined(builder.cells, boundaries)] if boundaries else []
        self._is_on_cells = additive is not None or not self.is_additive or not boundaries
        if self._is_on_cells:
            self.patches.insert(0, self.cells)
        self.point_count = sum(patch.basis.dx.size for patch in self.patches)
        if additive is not None:
            fluxes = [(self.cells, Assembled.linear_in(additive, additive.field.kind.widen)), *fluxes]
        self.additive = total(Assembled.linear_in(size, partial(self._spread, region)) for region, size in fluxes)

        if self.covariance is not None:
            pairwise(self.covariance, self.points, self.points)  # A bad function is refused with the problem.
            warn_if_coarse(builder.basis, self.covariance, None if self._is_on_cells else self.patches[0])
        elif self.multiplier is not None and (dim := builder.basis.mesh.dim()) > 1:
            raise InputError(
                f"multiplier {suffix} is white in space, and in {dim}D that has no limit as the mesh is "
                "refined. Give the noise a correlation length: space=fechaos.Matern(length, smoothness, std)."
            )

    @property
    def is_white(self) -> bool:
        return self.covariance is None

    @property
    def is_additive(self) -> bool:
        return self.multiplier is None and self.transport is None

    @cached_property
    def nodes(self) -> Array:
        """The degrees of freedom between which a field with a covariance is interpolated, from coarse to fine."""
        components = self._builder.require_nodes("A covariance in space", "the terms of fechaos.karhunen_loeve")
        nodes = np.flatnonzero(components == 0)
        if not self._is_on_cells:
            facets = self.patches[0]
            has_trace = np.abs(np.array(facets.values)[:, 0]).max(axis=2) > NODAL_ROUNDING
            nodes = np.unique(facets.basis.element_dofs[has_trace])
        return nodes[coarse_to_fine(self._builder.basis.doflocs[:, nodes])]

    @property
    def points(self) -> Array:
        """The coordinates of the nodes."""
        nodes = self.nodes
        return self._builder.basis.doflocs[:, nodes]

    def mass(self) -> sp.csr_matrix:
        """The L2 product of values at the nodes."""
        where = self._builder.cells if self._is_on_cells else self.patches[0]
        return where.mass()[self.nodes][:, self.nodes]

    @cached_property
    def interpolation(self) -> sp.csr_matrix:
        """From values at the nodes to those at all quadrature points."""
        parts = [self.by_point(patch, np.array(patch.values)[:, :1]) for patch in self.patches]
        return sum(parts[1:], parts[0])[:, self.nodes]

    def on_cells(self, values: Array) -> Array:
        """Of values at the nodes, in the shape (cells, points)."""
        weights = self.cells.basis.dx
        return (self.interpolation @ values)[: weights.size].reshape(weights.shape)

    def at_dofs(self, values: Array) -> Array:
        """Of values at the nodes. Other components may have their degrees of freedom between those."""
        basis = self._builder.basis
        whole = np.zeros(basis.N)
        whole[self.nodes] = values
        whole[basis.element_dofs] = values_at_nodes(basis)[:, 0].T @ whole[basis.element_dofs]
        return whole

    @cached_property
    def tests(self) -> sp.csr_matrix:
        """The test functions as `by_point` gives them, times the weights, or under white noise their roots."""
        power = 0.5 if self.is_white else 1.0
        parts = [self.by_point(patch, np.array(patch.tests) * patch.basis.dx**power) for patch in self.patches]
        return sum(parts[1:], parts[0])

    @cached_property
    def root(self) -> CovarianceFactor | None:
        """R, or None for white noise."""
        return None if self.covariance is None else CovarianceFactor(self.covariance, self.points)

    def root_error(self) -> float:
        """The relative error of R Rᵀ over some rows: the worst in the variance, and in two integrals of a row."""
        if self.root is None or self.covariance is None or self.root.is_exact:
            return 0.0
        points = self.points
        tested = np.linspace(0, points.shape[1] - 1, _TESTED_ROWS).astype(int)
        units = (np.arange(points.shape[1])[:, None] == tested).astype(float)
        exact = covariance_block(self.covariance, points, points[:, tested])
        errors = self.root.apply(self.root.apply_transposed(units.copy())) - exact
        volumes = self.mass().diagonal()[:, None]
        return max(
            float(np.abs(np.sum(weights * errors, axis=0)).sum() / (np.abs(weights * exact).sum() or 1.0))
            for weights in (units, volumes * exact, volumes)
        )

    @cached_property
    def load_factor(self) -> Assembled | None:
        """G, a sparse matrix with a row for every degree of freedom, Dirichlet values too. None without `additive`."""
        return None if self.additive is None else Assembled.linear_in(self.additive, self._load_factor)

    def load_covariance(self, t: float = 0.0) -> sp.csr_matrix | Array:
        """G R Rᵀ Gᵀ at time t: sparse for white noise, and otherwise dense."""
        size = self._builder.basis.N
        factor = sp.csr_matrix((size, 1)) if self.load_factor is None else self.load_factor.at(t)
        if self.root is None or self.load_factor is None:
            return sp.csr_matrix(factor @ factor.T)
        columns = self.root.apply_transposed(factor.T.toarray(order="C"))
        return columns.T @ columns

    def _load_factor(self, sizes: Array) -> sp.csr_matrix:
        factor = sp.csr_matrix(self.tests.T @ sp.vstack([sp.diags(row, format="csr") for row in sizes]))
        return factor if self.is_white else factor @ self.interpolation

    def by_point(self, region: Region, local: Array) -> sp.csr_matrix:
        """Values (local functions, components, rows, points) as a matrix from the degrees of freedom.

        It has a row for each quadrature point of all patches, for one component after another.
        """
        components, basis = local.shape[1], region.basis
        rows = self._numbers(region) + self.point_count * np.arange(components)[:, None, None]
        rows, columns = np.broadcast_arrays(rows, basis.element_dofs[:, None, :, None])
        present = local != 0
        shape = components * self.point_count, basis.N
        return sp.csr_matrix((local[present], (rows[present], columns[present])), shape)

    def _numbers(self, region: Region) -> Array:
        """Of the quadrature points of the cells or of some facets, among those of all patches."""
        rows, points = region.basis.dx.shape
        if region is self.cells:
            return np.arange(rows * points).reshape(rows, points)
        facets = self.patches[-1].basis
        first = self.point_count - facets.dx.size + points * np.searchsorted(facets.find, region.basis.find)
        return np.asarray(first)[:, None] + np.arange(points)

    def _spread(self, region: Region, values: Array) -> Array:
        """`values` at the points of a region, and zero at all others."""
        numbers = self._numbers(region)
        rows = np.broadcast_to(values, (len(values), *numbers.shape))
        return np.array([np.bincount(numbers.ravel(), row.ravel(), self.point_count) for row in rows])

    def _placed(self, name: str, value: object, kind: Kind) -> PlacedField | None:
        if value is None or (np.isscalar(value) and value == 0):
            return None
        field = Field(name, value, kind)
        return None if field.is_zero else PlacedField(field, QuadraturePoints(self.cells))


def _joined(cells: Region, boundaries: list[Region]) -> Region:
    """Their facets in order and once each, so that boundaries which overlap share the noise there."""
    facets, first = np.unique(np.concatenate([region.basis.find for region in boundaries]), return_index=True)
    inside = np.concatenate([region.cells for region in boundaries])[first]
    return cells.on_facets(OrientedBoundary(facets, (cells.basis.mesh.f2t[0, facets] != inside).astype(int)))


def _with_positive_weights(builder: Builder) -> Region:
    """The cells with a quadrature whose weights have square roots."""
    basis = builder.basis
    if basis.W.min() >= 0:
        return builder.tested
    if builder.tested is builder.cells:
        for order in 2 * basis.elem.maxdeg + np.arange(_HIGHER_ORDERS):
            try:
                points, weights = skfem.quadrature.get_quadrature(basis.elem.refdom, int(order))
            except NotImplementedError:
                break
            if weights.min() >= 0:
                return Region(builder.cells.geometry.on_cells(basis, basis.elem, quadrature=(points, weights)))
    raise InputError(
        "Noise that is white in space needs a quadrature without negative weights. Give the basis another intorder."
    )
