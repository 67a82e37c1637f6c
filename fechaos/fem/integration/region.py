"""Integrals of basis functions over the cells of a mesh or over some of its facets."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import skfem

from fechaos.fem.integration.geometry import geometry_of
from fechaos.fem.integration.pattern import Pattern
from fechaos.support.errors import InputError
from fechaos.support.types import Array


def stacked(parts: list[Array], trailing: int) -> Array:
    """The components of a scalar, vector or composite function along one leading axis."""
    flat = [np.asarray(part).reshape(-1, *part.shape[-trailing:]) for part in parts]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


class Region:
    """A cell or facet basis. Coefficients are arrays that broadcast to (cells, quadrature points)."""

    def __init__(self, basis: skfem.AbstractBasis, pattern: Pattern | None = None) -> None:
        self.basis, self.geometry = basis, geometry_of(basis)
        self._given_pattern = pattern

    @cached_property
    def pattern(self) -> Pattern:
        return self._given_pattern or Pattern(self.basis.element_dofs, int(self.basis.N))

    @cached_property
    def x(self) -> Array:
        """The quadrature points, shape (dim, cells, points)."""
        return np.asarray(self.basis.global_coordinates())

    @cached_property
    def cells(self) -> Array:
        """The cell of the mesh that each row of quadrature points belongs to."""
        return np.arange(self.basis.nelems) if self.basis.tind is None else np.asarray(self.basis.tind)

    @cached_property
    def values(self) -> list[Array]:
        """Each local function, shape (components, cells, points)."""
        return [stacked(list(function), 2) for function in self.basis.basis]

    @property
    def tests(self) -> list[Array]:
        """The functions that the equation is tested with."""
        return self.values

    @property
    def components(self) -> int:
        return len(self.values[0])

    @property
    def has_gradients(self) -> bool:
        return all(part.grad is not None for part in self.basis.basis[0])

    @cached_property
    def gradients(self) -> list[Array]:
        """Each local function's gradient, shape (components, dim, cells, points)."""
        if not self.has_gradients:
            raise InputError(
                f"{type(self.basis.elem).__name__} has no gradient, which diffusion, velocity, transport and the H1 "
                "norm need. Use a continuous element, or set diffusion=0 and give your own operator."
            )
        return [stacked([part.grad for part in function], 3) for function in self.basis.basis]

    @cached_property
    def _slots(self) -> Array:
        return self.pattern.slots(self.basis.element_dofs)

    @cached_property
    def _shared_values(self) -> Array | None:
        """The local functions, shape (functions, components, points), where they are the same in every cell."""
        if any(value.strides[1] for value in self.values):
            return None
        return np.array([value[:, 0] for value in self.values])

    def _pair(self, tests: list[Array], trials: Callable[[slice], list[Array]]) -> sp.csr_matrix:
        """The matrix of Σ test · trial over components and points. The `trials` of some cells carry the weights."""

        def local(cells: slice) -> Array:
            left = np.array([stacked([test[..., cells, :]], 2) for test in tests])
            right = np.array(trials(cells)).reshape(left.shape)
            products = np.empty((len(left), len(left), left.shape[2]))
            return np.einsum("ikeq,jkeq->ije", left, right, out=products).reshape(len(left) ** 2, -1).T

        return self.pattern.matrix(self._slots, local)

    def mass(self, coefficient: Array | float = 1.0) -> sp.csr_matrix:
        """∫ c u v"""
        weight = coefficient * self.basis.dx
        shared = self._shared_values
        if self.tests is self.values and shared is not None:
            products = np.einsum("icq,jcq->qij", shared, shared).reshape(weight.shape[1], -1)
            return self.pattern.matrix(self._slots, lambda cells: weight[cells] @ products)
        return self._pair(self.tests, lambda cells: [weight[cells] * value[:, cells] for value in self.values])

    def stiffness(self, coefficient: Array | float = 1.0) -> sp.csr_matrix:
        """∫ (c ∇u) · ∇v, for a scalar or a tensor c"""
        weight, gradients = coefficient * self.basis.dx, self.gradients
        if not any(gradient.strides[-1] for gradient in gradients):  # They are constant in each cell.
            weight = (weight @ np.ones(weight.shape[-1]))[..., None]
            gradients = [gradient[..., :1] for gradient in gradients]

        def fluxes(cells: slice) -> list[Array]:
            if weight.ndim == 2:
                return [weight[cells] * gradient[:, :, cells] for gradient in gradients]
            return [np.einsum("abeq,cbeq->caeq", weight[:, :, cells], gradient[:, :, cells]) for gradient in gradients]

        return self._pair(gradients, fluxes)

    def advection(self, vector: Array) -> sp.csr_matrix:
        """∫ (b · ∇u) v"""
        weight = vector * self.basis.dx

        def slopes(cells: slice) -> list[Array]:
            return [np.einsum("aeq,caeq->ceq", weight[:, cells], gradient[:, :, cells]) for gradient in self.gradients]

        return self._pair(self.tests, slopes)

    def load(self, field: Array) -> Array:
        """∫ f · v, for f with one entry a component"""
        weight = field * self.basis.dx
        shared = self._shared_values
        if self.tests is self.values and shared is not None:
            local = np.tensordot(shared, weight, ((1, 2), (0, 2)))
        else:
            local = np.array([np.einsum("ceq,ceq->e", weight, test) for test in self.tests])
        return np.bincount(self.basis.element_dofs.ravel(), local.ravel(), self.basis.N)

    def interpolate(self, coefficients: Array) -> Array:
        """A finite element function at the quadrature points, shape (components, cells, points)."""
        local = coefficients.take(self.basis.element_dofs)
        if self._shared_values is not None:
            return local.T @ self._shared_values.transpose(1, 0, 2)
        total = np.zeros(self.values[0].shape)
        for weights, value in zip(local, self.values, strict=True):
            total += weights[:, None] * value
        return total

    def tested_alike(self, other: "Region") -> "Region":
        """`other`, the same cells with another quadrature, with test functions of this region's kind."""
        return other

    def on_facets(self, facets: Array) -> "Region":
        """The same element on some facets."""
        return Region(self.geometry.on_facets(self.basis, facets), self.pattern)
