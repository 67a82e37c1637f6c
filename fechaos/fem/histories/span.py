"""The space that a field moves in: orthonormal shapes q_k with f(t) ≈ Σ c_k(t) q_k.

The shapes come from snapshots f(t) by pivoted QR, the worst represented first. Each adds the point where its
interpolation by the earlier ones errs most (the discrete empirical interpolation method). The c_k can then be fitted
to the field's values at a few points, and the residual there tells when another snapshot is needed.
"""

import numpy as np
from scipy.linalg import lu, qr

from fechaos.fem.histories.knots import norms
from fechaos.support.errors import InputError
from fechaos.support.ram import require_memory
from fechaos.support.types import Array

_LOW_RANK = 12  # Up to here shapes are cheap, so all above rounding are kept and data of low rank are exact.
_SNAPSHOT_ROUNDING = 3e-13  # of the largest snapshot
_TRUNCATION = 1e-7  # of the variation, beyond the low rank: the fit may magnify it to near the knots' tolerance
_SMALLEST = 1e-150  # A norm whose square underflows cannot be normalised.
_SURVIVING = 0.5  # of its length: a true direction keeps nearly all of it, and rounding nearly none
_SHAPE_COPIES = 4  # of the shapes: themselves, their growth, their place in the whole field, and their assembled values
REMEDY = "Make it smoother in space or time, shorten the run, or use a coarser mesh."


class Span:
    """Shapes of a field with `components` numbers at each of `points` points, as the rows of `shapes`."""

    def __init__(self, name: str, components: int, points: int) -> None:
        self.name = name
        self.components = components
        self.points = points
        self.shapes = np.zeros((0, components * points))
        self.pivots: list[int] = []  # a column for each shape
        self.peak = 0.0
        self.variation = 0.0  # the farthest that a snapshot has been from the first
        self._first: Array | None = None

    @property
    def rank(self) -> int:
        return len(self.shapes)

    @property
    def is_low_rank(self) -> bool:
        return self.rank < _LOW_RANK

    @property
    def threshold(self) -> float:
        """The norm of a residual that calls for another shape."""
        return self._threshold_at(self.rank)

    def extend(self, snapshots: Array) -> bool:
        """Add the shapes that these rows need, and say whether there were any."""
        if self._first is None:
            self._first = snapshots[0].copy()
        self.peak = max(self.peak, float(norms(snapshots).max()))
        if not np.isfinite(self.peak):
            raise InputError(f"{self.name} is so large that its square overflows. Choose other units.")
        self.variation = max(self.variation, float(norms(snapshots - self._first).max()))
        residuals = self._remainders(snapshots)
        if norms(residuals).max() <= self.threshold:
            return False
        directions, triangle, _ = qr(residuals.T, mode="economic", pivoting=True)
        sizes = np.abs(triangle.diagonal())
        is_needed = [size > self._threshold_at(self.rank + number) for number, size in enumerate(sizes)]
        # A second pass, as one leaves rounding behind. A direction that does not survive it was only rounding.
        shapes = self._remainders(directions.T[np.array(is_needed)])
        shapes = shapes[norms(shapes) > _SURVIVING]
        if len(shapes):
            self._append(np.linalg.qr(shapes.T).Q.T)
        return len(shapes) > 0

    def _threshold_at(self, rank: int) -> float:
        truncation = 0.0 if rank < _LOW_RANK else _TRUNCATION * self.variation
        return max(_SNAPSHOT_ROUNDING * self.peak, truncation, _SMALLEST)

    def _remainders(self, rows: Array) -> Array:
        return rows - (rows @ self.shapes.T) @ self.shapes

    def _append(self, shapes: Array) -> None:
        needed = _SHAPE_COPIES * (self.shapes.nbytes + shapes.nbytes)
        require_memory(needed, f"{self.name}, which takes {self.rank + len(shapes):,} shapes or more in time,", REMEDY)
        weights = np.linalg.solve(self.shapes[:, self.pivots].T, shapes[:, self.pivots].T)
        # Elimination with partial pivoting takes the largest error of interpolation, shape by shape.
        order = lu((shapes - weights.T @ self.shapes).T, p_indices=True)[0]
        pivots = np.argsort(order)[: len(shapes)]
        signs = np.where(shapes[np.arange(len(shapes)), pivots] < 0, -1.0, 1.0)
        self.pivots.extend(pivots.tolist())
        self.shapes = np.vstack([self.shapes, signs[:, None] * shapes])


class Fit:
    """Least squares for the coefficients of a span, from values at its pivots and at the `watched` points."""

    def __init__(self, span: Span, watched: Array) -> None:
        self.points = np.union1d(watched, np.array(span.pivots, dtype=int) % span.points)
        whole = span.shapes.reshape(span.rank, span.components, span.points)
        width = span.components * len(self.points)
        self._basis, triangle = np.linalg.qr(whole[:, :, self.points].reshape(span.rank, width).T)
        self._to_coefficients = np.linalg.inv(triangle).T
        # A field that is the same at all points needs only the images of its components.
        uniform = np.repeat(np.eye(span.components), len(self.points), axis=1)
        self._uniform_basis = uniform @ self._basis
        self._uniform_residual = np.linalg.qr((uniform - self._uniform_basis @ self._basis.T).T).R.T

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The coefficients and the norms of the residuals, for values of shape (times, components, points or 1)."""
        rows = values.reshape(len(values), -1)
        if values.shape[2] == 1:
            return rows @ self._uniform_basis @ self._to_coefficients, norms(rows @ self._uniform_residual)
        if len(self._to_coefficients) < _LOW_RANK:
            return self._fitted(rows)
        # The highest ranks come from a moving edge, which changes the values only as it passes a point.
        is_new = np.append(True, (rows[1:] != rows[:-1]).any(axis=1))
        coefficients, residuals = self._fitted(rows[is_new])
        latest = np.cumsum(is_new) - 1
        return coefficients[latest], residuals[latest]

    def _fitted(self, rows: Array) -> tuple[Array, Array]:
        projected = rows @ self._basis
        residuals = np.dot(projected, self._basis.T)
        residuals -= rows
        return projected @ self._to_coefficients, norms(residuals)
