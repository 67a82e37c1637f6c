"""Operators in a small subspace whose basis is orthonormal in the mass inner product.

They offer what the sparse ones do, so that one stepper serves both.
"""

import numpy as np

from fechaos.checks import Array
from fechaos.linalg.kernels import dense_products
from fechaos.linalg.threads import Threads


class DenseStack:
    """Matrices along the first axis of `entries`."""

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        self.count, self.size = entries.shape[:2]

    @property
    def nbytes(self) -> int:
        return self.entries.nbytes

    def products(self, runs: Array, source: Array, out: Array, threads: Threads | None = None) -> None:
        """For each run (matrix, from, to, length), fill those columns of `out` with a product."""
        if threads is None:
            dense_products(self.entries, runs, source, out)
        else:
            threads.map(lambda part: self.products(part, source, out), np.array_split(runs, threads.count))

    def add_mixture(self, weights: Array, source: Array, out: Array) -> None:
        """out[:, p] += Σ_l weights[l, p] B_l source[:, p], all complex."""
        products = (self.entries.reshape(-1, self.size) @ source.view(float)).view(complex)
        out += np.einsum("lip,lp->ip", products.reshape(self.count, *source.shape), weights)

    def pairings(self, left: Array, right: Array) -> Array:
        """left[:, p]ᵀ B_l right[:, p] for complex panels, shape (matrices, columns)."""
        outer = (left[:, None] * right[None]).reshape(self.size**2, -1)
        return (self.entries.reshape(self.count, self.size**2) @ outer.view(float)).view(complex)

    def transposed(self) -> "DenseStack":
        return DenseStack(self.entries.swapaxes(1, 2))


class DenseInverse:
    def __init__(self, matrix: Array) -> None:
        self._inverse = np.linalg.inv(matrix)
        self.entries = matrix.size

    def solve_panel(self, panel: Array) -> None:
        panel[:] = self._inverse @ panel


class DenseSpace:
    """The identity as mass matrix, and the inverting of I − weight · A."""

    has_mass = False

    def __init__(self, size: int) -> None:
        self.size = size
        self.panel_width = max(128, 8 * (4096 // size))
        self.factor_bytes = 8 * size**2
        self.column_seconds = 1.2e-10 * size**2 + 6e-9 * size

    def mass_times(self, source: Array, out: Array | None = None) -> Array:
        if out is None:
            return source.copy()
        out[:] = source
        return out

    def factor(self, drift: DenseStack, weight: float) -> DenseInverse:
        return DenseInverse(np.eye(self.size) - weight * drift.entries[0])

    def white_noise_scale(self) -> Array:
        return np.ones((self.size, 1))
