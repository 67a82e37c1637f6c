"""A random field at one time, as a mean and uncorrelated rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgeqrt

from fechaos.support.chunks import chunks
from fechaos.support.threads import Threads
from fechaos.support.types import Array

_BAND = 96  # rows of a triangle at once: enough for BLAS to reach its speed
_QR_BLOCK = 32  # columns, LAPACK's usual choice
_CACHED_NUMBERS = 1 << 17  # Fields are squared while they are still in the cache.


@dataclass(frozen=True, eq=False)
class Frame:
    """The field mean + Σ_i η_i row_i, for orthonormal random variables η_i of mean zero.

    Row i is `vectors @ weights[i]`, or `weights[i]` itself where `vectors` is None.
    """

    mean: Array  # (dofs,)
    weights: Array  # (rows, rank)
    vectors: Array | None = None  # (dofs, rank)
    #: A few rows whose variance estimates the variance that the truncation left out. Their mean is not used.
    missing: "Frame | None" = None

    def expand(self, weights: Array) -> Array:
        """The fields, one to a row, that these combinations of the vectors stand for."""
        return weights if self.vectors is None else weights @ self.vectors.T

    @cached_property
    def compact(self) -> "Frame":
        """A frame with the same covariance, and no more rows than vectors."""
        return self if self.vectors is None else Frame(self.mean, _triangle(self.weights), self.vectors)

    @cached_property
    def magnitude(self) -> float:
        """The largest mean plus the largest standard deviation: the size to which rounding errors are relative."""
        return float(np.abs(self.mean).max() + np.sqrt(self.variance().max()))

    def variance(self, rows: Array | None = None) -> Array:
        """The variance that the numbered rows hold, by default all."""
        variance = np.zeros(len(self.mean))
        if self.vectors is None:
            for weights in _row_chunks(self.weights, rows):
                variance += np.einsum("ij,ij->j", weights, weights)
            return variance
        triangle = self.compact.weights if rows is None else _triangle(self.weights, rows)
        vectors = self.vectors
        # A triangle has half the entries of a square, so the later rows skip the first vectors.
        starts = range(0, len(triangle), _BAND)

        def fill(part: slice) -> None:
            for start in starts:
                fields = vectors[part, start:] @ triangle[start : start + _BAND, start:].T
                variance[part] += np.einsum("ij,ij->i", fields, fields)

        with Threads() as threads:
            threads.map(fill, chunks(len(variance), vectors.shape[1], _CACHED_NUMBERS))
        return variance


def _row_chunks(weights: Array, rows: Array | None) -> Iterator[Array]:
    for part in chunks(len(weights if rows is None else rows), weights.shape[1]):
        yield weights[part if rows is None else rows[part]]


def _triangle(weights: Array, rows: Array | None = None) -> Array:
    """R of the rows' QR. Unlike their Gram matrix, it keeps small variances accurate and never negative."""
    triangle = weights[:0]
    for block in _row_chunks(weights, rows):
        stacked = np.vstack([triangle, block[block.any(axis=1)]])
        if stacked.size:
            # This form of the QR is recursive, and three times as fast on tall blocks.
            factored = dgeqrt(min(_QR_BLOCK, *stacked.shape), stacked)[0]
            triangle = np.triu(factored[: weights.shape[1]])
    return triangle
