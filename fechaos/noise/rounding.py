"""Increments from the covariance C of a path, where rounding hides those of the shortest steps.

The variance of X(t) − X(s) is C_tt − 2 C_st + C_ss, so it is known only to the rounding of C. Neighbouring steps that
fall below that level are joined into cells that rise above it, and X is taken to be linear in each cell. Steps that
cannot make up such a cell, and hold nothing but rounding, get no increment.
"""

from itertools import pairwise

import numpy as np

from fechaos.support.types import Array

_RESOLVED = 2e-13  # An increment with this share of the path's variance still has about three digits of its own.
_LOST = 1e-15  # With less than this share, it has none.


def increment_factor(grid: Array, matrix: Array, path_factor: Array) -> Array:
    """F with F @ F.T = D, from the covariance `matrix` of X on the grid and its factor."""
    factor = np.diff(path_factor, axis=0)
    steps = np.arange(len(factor))
    hidden = ~_exceeds(matrix, steps, steps + 1, _RESOLVED)
    runs = np.flatnonzero(np.diff(hidden, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in runs:
        for first, last in pairwise(_cell_edges(matrix, start, stop)):
            shares = np.diff(grid[first : last + 1]) / (grid[last] - grid[first])
            rise = path_factor[last] - path_factor[first]
            factor[first:last] = np.outer(shares, rise) if _exceeds(matrix, first, last, _LOST) else 0.0
    return factor


def _exceeds(matrix: Array, first: Array | int, last: Array | int, share: float) -> Array:
    """Whether the increment between two points has more than a share of the path's variance there."""
    before = matrix[first, first]
    after = matrix[last, last]
    return before + after - 2 * matrix[first, last] > share * np.maximum(before, after)


def _cell_edges(matrix: Array, start: int, stop: int) -> list[int]:
    """Points from `start` to `stop` with resolved increments between them. What is left over joins the last cell."""
    edges = [start]
    for point in range(start + 1, stop):
        if _exceeds(matrix, edges[-1], point, _RESOLVED) and _exceeds(matrix, point, stop, _RESOLVED):
            edges.append(point)
    return [*edges, stop]


def nearest_factor(matrix: Array) -> Array:
    """A factor of a slightly indefinite covariance, less the directions no larger than its most negative one."""
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    scale = np.where(deviations > 0, deviations, np.inf)
    values, vectors = np.linalg.eigh(matrix / scale[:, None] / scale)
    live = values > max(-values[0], _LOST * values[-1])
    return deviations[:, None] * vectors[:, live] * np.sqrt(values[live])
