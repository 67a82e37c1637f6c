"""Low-rank tools: a basis that grows with the snapshots it is shown, and compression by energy.

Both are proper orthogonal decompositions (POD). For snapshots in the rows of S, the best subspace of rank r is spanned
by the r leading eigenvectors of SᵀS, and the energy (squared Frobenius norm) that it leaves out is the sum of the
other eigenvalues. Those are found from a small Gram matrix, which is quick but squares the condition number. So
`GrowingBasis` takes the strong directions of a block first, subtracts them, and repeats on the remainder.
"""

import numpy as np
import scipy.linalg

from fechaos.linalg.tall import inner_products, tall_times
from fechaos.support.types import Array

_GRAM_ROUNDING = 1e-14  # energy below this fraction of the trace is the rounding of the Gram matrix
_GRAM_RANGE = 1e-12  # eigenvalues of a Gram matrix below this fraction of the largest are too inexact to use
_FIRST_CAPACITY = 64  # rows; enough for a smooth problem, and the array doubles when it is full


def dominant_directions(gram: Array, dropped: float) -> Array:
    """The leading eigenvectors, as columns, that leave out at most the energy `dropped`."""
    values, vectors = np.linalg.eigh(gram)
    cut = int(np.searchsorted(np.cumsum(np.maximum(values, 0.0)), dropped, side="right"))
    return np.ascontiguousarray(vectors[:, cut:][:, ::-1])


def orthonormalised(vectors: Array, weighted: Array) -> Array:
    """A basis of the same span that is orthonormal in the inner product with `weighted` = M @ `vectors`."""
    triangle = np.linalg.cholesky(inner_products(vectors, weighted))
    return tall_times(vectors, scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)), lower=True).T)


class GrowingBasis:
    """An orthonormal basis, one vector to a row, that holds every block of snapshots to within `resolution`."""

    def __init__(self, size: int, resolution: float) -> None:
        self.resolution = resolution
        self.rank = 0
        self._rows = np.empty((_FIRST_CAPACITY, size))
        self._gram = np.zeros((0, 0))  # of the coordinates of all snapshots so far

    def add(self, snapshots: Array) -> Array:
        """Take in the rows of `snapshots`, which are overwritten. Returns, as rows, the mixtures that were new."""
        news = np.zeros((0, len(snapshots)))
        known = self._rows[: self.rank]
        coordinates = snapshots @ known.T
        if self.rank:
            scipy.linalg.blas.dgemm(-1.0, known.T, coordinates.T, 1.0, snapshots.T, overwrite_c=True)
        while self.rank < self._rows.shape[1]:
            values, mixtures = np.linalg.eigh(snapshots @ snapshots.T)
            floor = _GRAM_RANGE * values[-1]
            new = np.flatnonzero(values > max(self.resolution**2, floor))[self.rank - self._rows.shape[1] :]
            if not len(new):
                break
            news = np.vstack([news, mixtures[:, new].T])
            directions = self._append((mixtures[:, new] / np.sqrt(values[new])).T @ snapshots)
            coordinates = np.hstack([coordinates, snapshots @ directions.T])
            if floor <= self.resolution**2:
                break
            snapshots -= coordinates[:, -len(new) :] @ directions
        gram = coordinates.T @ coordinates
        gram[: len(self._gram), : len(self._gram)] += self._gram
        self._gram = gram
        return news

    def _append(self, directions: Array) -> Array:
        """Orthonormalise nearly orthonormal rows against the basis and each other, store them and return them."""
        known = self._rows[: self.rank]
        directions -= (directions @ known.T) @ known
        start = self.rank
        self.rank = self.rank + len(directions)
        if self.rank > len(self._rows):
            self._rows = np.empty((2 * self.rank, known.shape[1]))
            self._rows[:start] = known
        whitening = np.linalg.inv(np.linalg.cholesky(directions @ directions.T))
        return np.matmul(whitening, directions, out=self._rows[start : self.rank])

    def leading(self, dropped: float) -> Array:
        """The proper orthogonal modes, as columns, that leave out at most the energy `dropped`."""
        return self._rows[: self.rank].T @ dominant_directions(self._gram, dropped)

    def summary(self) -> Array:
        """A few rows that have the modes and the energies of all the snapshots."""
        values, vectors = np.linalg.eigh(self._gram)
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T @ self._rows[: self.rank]


def compress(rows: Array, dropped: float, most: int) -> tuple[Array, float]:
    """Replace `rows` by fewer, strongest first, with nearly the same rowsᵀ rows. Returns them and the energy lost.

    The loss is at most `dropped`, unless that would take more than `most` rows.
    """
    tall = len(rows) > rows.shape[1]
    gram = rows.T @ rows if tall else rows @ rows.T
    vectors = dominant_directions(gram, max(dropped, _GRAM_ROUNDING * np.trace(gram)))[:, :most]
    values = np.einsum("ij,ij->j", vectors, gram @ vectors)
    kept = np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T if tall else vectors.T @ rows
    return kept, max(float(np.trace(gram) - values.sum()), 0.0)


def compressed_rows(rows: Array) -> Array:
    """Fewer rows with the same rowsᵀ rows, to rounding."""
    return compress(rows, 0.0, len(rows))[0]
