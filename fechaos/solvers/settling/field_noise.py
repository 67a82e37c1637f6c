"""The loads of a term whose noise is a field in space.

At the quadrature points the term is (E u + g) dX, and T sums such values into a load. So the load that a fluctuation
with the covariance P adds has the covariance T ((E P Eᵀ) ∘ W) Tᵀ, where W is that of X times the quadrature weights.
For white noise W is diagonal.
"""

import itertools

import numpy as np
import scipy.sparse as sp

from fechaos.fem.noise_field import NoiseField
from fechaos.linalg.triangular import covariance_root
from fechaos.support.ram import require_memory
from fechaos.support.types import Array


class FieldProduct:
    """E and T, one of each for every component."""

    def __init__(self, field: NoiseField, spread: sp.csr_matrix) -> None:
        cells = field.cells
        acted = np.zeros((len(cells.values), cells.components, *cells.basis.dx.shape))
        if field.multiplier is not None:
            acted += field.multiplier.at(0.0) * np.array(cells.values)
        if field.transport is not None:
            acted += np.sum(field.transport.at(0.0) * np.array(cells.gradients), axis=2)
        self.values = [field.by_point(own).T.tocsr() for own in acted.swapaxes(0, 1)]
        self.tests = [spread.T @ field.by_point(own) for own in np.array(cells.tests).swapaxes(0, 1)]
        self._weights = cells.basis.dx.ravel()
        if field.root is None:
            self.root = sp.diags(np.sqrt(self._weights))
            return
        points = len(self._weights)
        require_memory(24.0 * points**2, f"A multiplier with space at {points:,} points", "Use a coarser mesh.")
        self.root = self._weights[:, None] * (field.interpolation @ field.root.apply(np.eye(field.root.width)))
        self._weights = self.root @ self.root.T

    def load_covariance(self, covariance: Array) -> Array:
        """Given the covariance of the whole field."""
        total = np.zeros(2 * self.tests[0].shape[:1], covariance.dtype)
        for (values, tests), (others, other_tests) in itertools.product(
            zip(self.values, self.tests, strict=True), repeat=2
        ):
            half = values @ covariance
            if self._weights.ndim == 1:
                local = sp.diags(self._weights * np.asarray(others.multiply(half).sum(axis=1)).ravel())
                total += (tests @ local @ other_tests.T).toarray()
            else:
                total += other_tests @ (tests @ ((others @ half.T).T * self._weights)).T
        return total


def field_loads(field: NoiseField, mean: Array, spread: sp.csr_matrix) -> tuple[Array, FieldProduct | None]:
    """Columns whose outer products sum to the covariance of the load at the `mean`, and what a fluctuation adds."""
    if field.is_additive:
        return _root(spread.T @ field.load_covariance() @ spread), None
    product = FieldProduct(field, spread)
    values = np.array([own @ mean for own in product.values])
    if field.additive is not None:
        given = field.additive.field.kind.widen(field.additive.at(0.0))
        values += np.broadcast_to(given, (len(values), *field.cells.basis.dx.shape)).reshape(values.shape)
    factor: sp.csr_matrix | Array = sum(
        tests @ sp.diags(own) @ product.root for tests, own in zip(product.tests, values, strict=True)
    )
    return _root(factor @ factor.T), product


def _root(covariance: sp.csr_matrix | Array) -> Array:
    return covariance_root(covariance if isinstance(covariance, np.ndarray) else covariance.toarray())
