"""Polynomials and cosines as functions that are constant on each step of a grid.

The polynomials are orthogonal in Σ_i h_i f(s_i) g(s_i), over the widths h and the middles s of the steps. That is the
midpoint rule for ∫ f g dt, so on any fine grid they tend to Legendre's. Arnoldi's iteration builds √h p_k, each from
the one before. The cosines are the means over the steps of cos(π k t / T).
"""

import numpy as np

from fechaos.linalg.simd.compile import kernel
from fechaos.support.types import Array

_PASSES = 2  # Of Gram–Schmidt. The second removes what rounding left of the first.


def unit_polynomials(grid: Array, count: int) -> Array:
    """The first polynomials, at most one for each step, as columns of unit length."""
    widths = np.diff(grid) / grid[-1]
    # Measured from the end, where short steps gather, the middles keep all their digits.
    middles = (grid[1:] - grid[-1]) / grid[-1] - widths / 2
    roots = np.sqrt(widths)
    rows = np.empty((min(count, widths.size), widths.size))
    rows[0] = roots / np.linalg.norm(roots)
    # The three-term recurrence is stable until the degree begins to feel the spacing of the points.
    _arnoldi(middles, widths.max() ** -0.5, rows)
    columns = rows.T / roots[:, None]
    return columns / np.linalg.norm(columns, axis=0)


@kernel
def _arnoldi(points: Array, short_below: float, rows: Array) -> None:
    """Fill the rows after the first. Degrees below `short_below` take the three-term recurrence."""
    for degree in range(1, rows.shape[0]):
        first = max(degree - 2, 0) if degree < short_below else 0
        row = points * rows[degree - 1]
        for _ in range(_PASSES):
            for earlier in range(first, degree):
                overlap = 0.0
                for i in range(row.size):
                    overlap += rows[earlier, i] * row[i]
                for i in range(row.size):
                    row[i] -= overlap * rows[earlier, i]
        length = np.sqrt(np.sum(row * row))
        for i in range(row.size):
            rows[degree, i] = row[i] / length if length > 0 else rows[degree - 1, i]


def cosine_means(grid: Array, count: int) -> Array:
    """The mean of each of the first cosines over each step, shape (steps, count)."""
    widths = np.diff(grid)[:, None] / grid[-1]
    middles = (grid[:-1] + grid[1:])[:, None] / (2 * grid[-1])
    orders = np.arange(count)
    return np.cos(np.pi * orders * middles) * np.sinc(orders * widths / 2)


def unit_cosines(grid: Array, count: int) -> Array:
    """The first cosines, at most one for each step, as columns of unit length."""
    means = cosine_means(grid, min(count, grid.size - 1))
    return means / np.linalg.norm(means, axis=0)
