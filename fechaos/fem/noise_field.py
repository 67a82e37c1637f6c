"""A term whose noise X is a random field in space.

Its load on the test function v is ∫ (multiplier u + transport·∇u + additive) · v dX(x) dx. The additive part is
G R ξ, for independent copies ξ of the noise in time, so that its covariance is G R Rᵀ Gᵀ times that of the noise.

White in space: ξ has an entry for each quadrature point, R = 1, and G holds √weight · additive · v there. Then G Gᵀ
is ∫ (additive · v_i)(additive · v_j) dx. With a covariance: X is interpolated between nodes, R Rᵀ is the covariance
matrix of those, and G_ij = ∫ additive · v_i φ_j dx.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.data.fields import Field, Kind
from fechaos.fem.data.terms import Term
from fechaos.fem.data.types import Covariance
from fechaos.fem.forms.assembled import Assembled
from fechaos.fem.forms.builder import Builder
from fechaos.fem.histories.placed_field import PlacedField
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.fem.integration.region import Region
from fechaos.fem.random_fields.karhunen_loeve import warn_if_coarse
from fechaos.fem.random_fields.vecchia import CovarianceFactor, coarse_to_fine, covariance_block, pairwise
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_TESTED_ROWS = 48  # of a covariance matrix, whose average error is then known to a small part of itself
_HIGHER_ORDERS = 6  # of quadrature that are tried for one whose weights are all positive


class NoiseField:
    """The coefficients of a term with `space`, at the quadrature points of `cells`. `covariance` is None for white."""

    def __init__(self, builder: Builder, term: Term, suffix: str) -> None:
        self._builder = builder
        self.covariance: Covariance | None = (
            None if term.space is None or isinstance(term.space, str) else covariance_on(builder.basis, term.space)
        )
        self.cells = builder.tested if self.covariance is not None else _with_positive_weights(builder)
        self.multiplier = self._placed(f"multiplier {suffix}", term.multiplier, Kind.scalar())
        self.transport = self._placed(f"transport {suffix}", term.transport, Kind.vector(builder.dim))
        self.additive = self._placed(f"additive {suffix}", term.additive, Kind.data(builder.cells.components))
        if self.covariance is not None:
            pairwise(self.covariance, self.points, self.points)  # A bad function is refused with the problem.
            warn_if_coarse(builder.basis, self.covariance)
        elif self.multiplier is not None and builder.dim > 1:
            raise InputError(
                f"multiplier {suffix} is white in space, and in {builder.dim}D that has no limit as the mesh is "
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
        basis, components = self._builder.basis, self._builder.components
        if components is None:
            raise InputError(
                f"A covariance in space is sampled at the nodes of Lagrange elements, and {type(basis.elem).__name__} "
                "is not one. Use such an element, or the terms of fechaos.karhunen_loeve."
            )
        first = np.flatnonzero(components == 0)
        return first[coarse_to_fine(basis.doflocs[:, first])]

    @property
    def points(self) -> Array:
        """The coordinates of the nodes."""
        nodes = self.nodes
        return self._builder.basis.doflocs[:, nodes]

    @cached_property
    def interpolation(self) -> sp.csr_matrix:
        """From values at the nodes to those at all quadrature points."""
        return self.by_point(np.array([value[0] for value in self.cells.values]))[self.nodes].T.tocsr()

    def at_quadrature_points(self, values: Array) -> Array:
        """Of values at the nodes, in the shape (cells, points)."""
        return (self.interpolation @ values).reshape(self.cells.basis.dx.shape)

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
        volumes = self._builder.cells.mass().diagonal()[self.nodes, None]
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

    def _load_factor(self, values: Array) -> sp.csr_matrix:
        assert self.additive is not None
        weights = self.cells.basis.dx
        weighted = self.additive.field.kind.widen(values) * (np.sqrt(weights) if self.is_white else weights)
        factor = self.by_point(np.array([np.sum(weighted * test, axis=0) for test in self.cells.tests]))
        return factor if self.is_white else factor @ self.interpolation

    def by_point(self, local: Array) -> sp.csr_matrix:
        """Values (local functions, cells, points) as a matrix from quadrature points to degrees of freedom."""
        basis = self.cells.basis
        rows = np.broadcast_to(basis.element_dofs[:, :, None], local.shape)
        columns = np.broadcast_to(np.arange(basis.dx.size).reshape(basis.dx.shape), local.shape)
        return sp.csr_matrix((local.ravel(), (rows.ravel(), columns.ravel())), (basis.N, basis.dx.size))

    def _placed(self, name: str, value: object, kind: Kind) -> PlacedField | None:
        if value is None or (np.isscalar(value) and value == 0):
            return None
        field = Field(name, value, kind)
        return None if field.is_zero else PlacedField(field, QuadraturePoints(self.cells))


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
