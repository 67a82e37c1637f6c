"""Streamline upwinding (SUPG): the whole equation is tested with v + τ b·∇v in each cell, for the velocity b.

The added part multiplies the residual, with the capacity, the diffusion, the sources and the noise in it. So the exact
solution still solves the discrete equation, whatever τ is. With the spacing h of the nodes along the flow and the cell
Péclet number P = |b| h / 2k, τ = (coth P − 1/P) h / 2|b| makes a steady layer exact at the nodes of a line.

The residual holds ∇·(k ∇u). In each cell the flux k ∇u is projected onto the cell's own functions, and that is
differentiated. This is exact for a constant k on an affine cell, and else errs no more than the element does.
"""

import numpy as np
import scipy.sparse as sp

from fechaos.fem.data.fields import Field
from fechaos.fem.integration.places import QuadraturePoints
from fechaos.fem.integration.region import Region
from fechaos.support.errors import InputError
from fechaos.support.types import Array

_SMALL_PECLET = 1e-3  # Below this coth P − 1/P cancels, and is P/3 to seven digits.
_LEAST_DIAGONAL = 0.2  # of Galerkin's capacity. The free inflow end of a line keeps a quarter, and is sound.
_MOST_HALVINGS = 8  # of τ, after which nothing is left of it


class Upwinded(Region):
    """The cells, with upwinded test functions. `drift` is τ b at the quadrature points."""

    def __init__(self, cells: Region, drift: Array) -> None:
        super().__init__(cells.basis, cells.pattern)
        self._drift = drift
        self._added = [np.einsum("aeq,caeq->ceq", drift, gradient) for gradient in self.gradients]
        self._tests = [value + added for value, added in zip(self.values, self._added, strict=True)]

    @property
    def tests(self) -> list[Array]:
        return self._tests

    def tested_alike(self, other: Region) -> Region:
        """With each cell's mean drift."""
        return Upwinded(other, self._drift.mean(axis=2, keepdims=True) * np.ones_like(other.basis.dx))

    def stiffness(self, coefficient: Array | float = 1.0) -> sp.csr_matrix:
        """∫ (c ∇u) · ∇v − ∫ ∇·(c ∇u) τ b·∇v"""
        values, gradients = np.array(self.values), np.array(self.gradients)
        weighted = values * self.basis.dx
        duals = np.einsum("eij,jceq->iceq", np.linalg.inv(np.einsum("iceq,jceq->eij", weighted, values)), weighted)
        scale = coefficient * np.ones_like(self.basis.dx)

        def divergence(gradient: Array) -> Array:
            flux = scale * gradient if scale.ndim == 2 else np.einsum("abeq,cbeq->caeq", scale, gradient)
            return np.einsum("iae,icaeq->ceq", np.einsum("iceq,caeq->iae", duals, flux), gradients)

        divergences = [self.basis.dx * divergence(gradient) for gradient in self.gradients]
        residual = self._pair(self._added, lambda cells: [values[:, cells] for values in divergences])
        return super().stiffness(coefficient) - residual


def upwinded(cells: Region, velocity: Field, diffusion: Field, capacity: Array | float, free: Array) -> Upwinded:
    """The cells as they are tested for this flow. `free` are the degrees of freedom without Dirichlet values."""
    for field in (velocity, diffusion):
        if field.varying:
            raise InputError(
                f"stabilise=True needs a {field.name} that is constant in time: the upwinding follows it, and is part "
                "of the matrix in front of du/dt, which cannot vary. Leave stabilise out and refine the mesh."
            )
    first_cell = np.array([value[:, 0].ravel() for value in cells.values])
    if np.linalg.matrix_rank(first_cell) < len(first_cell):
        raise InputError("stabilise=True needs more quadrature points than this basis has. Raise its intorder.")
    places = QuadraturePoints(cells)
    flow = velocity.kind.widen(velocity.at(places, 0.0)) * np.ones_like(cells.basis.dx)
    times = _upwind_times(cells, flow, diffusion.kind.widen(diffusion.at(places, 0.0)))
    plain = cells.mass(capacity).diagonal()
    for _ in range(_MOST_HALVINGS):
        tested = Upwinded(cells, times[:, None] * flow)
        # Where the flow enters with no Dirichlet value, a corner can lose all of its capacity to the upwinding.
        weak = np.zeros(len(plain), bool)
        weak[free] = (tested.mass(capacity).diagonal() < _LEAST_DIAGONAL * plain)[free]
        if not weak.any():
            break
        times[weak[cells.basis.element_dofs].any(axis=0)] /= 2
    return tested


def _upwind_times(cells: Region, flow: Array, diffusion: Array) -> Array:
    """τ in each cell. Σ |b·∇φ| over its functions φ is 2 |b| / h."""
    slopes = sum(np.abs((gradient * flow).sum(axis=1)).sum(axis=0) for gradient in cells.gradients)
    crossing = np.mean(slopes, axis=1) / cells.components
    along = (flow * (diffusion * flow).sum(axis=1)).sum(axis=0).mean(axis=1)
    with np.errstate(all="ignore"):
        peclet = (flow**2).sum(axis=0).mean(axis=1) ** 2 / (crossing * np.abs(along))
        share = np.where(peclet < _SMALL_PECLET, peclet / 3, 1 / np.tanh(peclet) - 1 / peclet)
        return np.where(np.isfinite(share / crossing), share / crossing, 0.0)
