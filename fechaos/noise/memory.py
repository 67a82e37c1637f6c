"""A noise cut into windows, with a few Gaussian variables z that carry what the future needs of its past.

In a window the noise is Σ_k Y_k p_k(t), and Y = a z + b η with new independent variables η. The covariance of all
later Y with (z, η) has a few large singular values. Its singular vectors rotate (z, η) to (z', w): z' is the next z,
and w is never needed again. Every z is an exact functional of the noise; the one approximation is to take w as
independent of the future.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.processes import Noise, is_white
from fechaos.support.types import Array

MOST_VARIABLES = 8
_AIM = 5e-4  # for the relative error of the variances that `_Sums` follows
_SINGULAR = 1e-11  # of a window's variance
_NUMBERS_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Memory:
    """With m memory variables and n modes, v = (z', w) has m + n entries in each window.

    rotations (windows, m + n, m + n): v = rotation @ (z, η).
    integrals (steps, m + n): the noise's increments are integrals @ v.
    carries (windows, m + n, m), weights (steps, m + n): v = carry @ z + weights.T @ (recorded increments).
    error: the largest relative error in the variance of a damped or undamped integral of the noise.
    """

    rotations: Array
    integrals: Array
    carries: Array
    weights: Array
    error: float = 0.0

    @property
    def count(self) -> int:
        """m, the number of memory variables."""
        return self.carries.shape[2]

    @property
    def width(self) -> int:
        """m + n, the number of variables in a window."""
        return self.carries.shape[1]


def window_shapes(nodes: Array, modes: int, time_basis: str) -> Array:
    """The p_k, orthonormal over the steps of each window, shape (steps, modes); zero past a window's steps."""
    shapes, known = np.zeros((nodes[-1], modes)), {}
    for first, last in pairwise(nodes):
        count = min(modes, last - first)
        if last - first not in known:
            middles = (np.arange(last - first) + 0.5) / (last - first)
            if time_basis == "cosine":
                columns = np.cos(np.pi * np.outer(middles, np.arange(count)))
            else:
                columns = np.polynomial.legendre.legvander(2 * middles - 1, count - 1)
            orthonormal, triangle = np.linalg.qr(columns)
            known[last - first] = orthonormal * np.sign(triangle.diagonal())
        shapes[first:last, :count] = known[last - first]
    return shapes


def remember(noise: Noise, increments: Increments, nodes: Array, shapes: Array, count: int | None) -> Memory:
    """The noise with `count` memory variables, or as many as it needs for None. With 0 each window starts anew."""
    if count == 0 or is_white(noise):
        return _restarted(noise, increments.grid, nodes, shapes)
    for variables in range(MOST_VARIABLES + 1 if count is None else count + 1):
        memory = _sweep(increments, nodes, shapes, variables)
        if memory.error <= (_AIM if variables and count is None else 1e-9):
            break
    return memory


def _roots(covariance: Array, scale: float) -> tuple[Array, Array]:
    """The symmetric root of a covariance, and its pseudo-inverse."""
    values, vectors = np.linalg.eigh(covariance)
    live = values > _SINGULAR * scale
    roots, vectors = np.sqrt(values[live]), vectors[:, live]
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _restarted(noise: Noise, grid: Array, nodes: Array, shapes: Array) -> Memory:
    integrals, weights = np.zeros((2, *shapes.shape))
    known: dict[tuple[int, str], tuple[Array, Array]] = {}
    for first, last in pairwise(nodes):
        local, shape = grid[first : last + 1] - grid[first], shapes[first:last]
        key = (last - first, f"{local[-1]:.9e}")
        if key not in known:
            covariance = shape.T @ increment_covariance(noise, local).dot(shape)
            known[key] = _roots(covariance, np.trace(covariance))
        integrals[first:last], weights[first:last] = (shape @ root for root in known[key])
    windows, modes = len(nodes) - 1, shapes.shape[1]
    return Memory(np.tile(np.eye(modes), (windows, 1, 1)), integrals, np.zeros((windows, modes, 0)), weights, 0.0)


def _covariance_columns(increments: Increments, nodes: Array, shapes: Array) -> Iterator[Array]:
    """For each window, the covariance of its Y with those of itself and all later windows."""
    (steps, modes), windows = shapes.shape, len(nodes) - 1
    group = max(_NUMBERS_AT_ONCE // (steps * modes**2), 1)
    for start in range(0, windows, group):
        chosen = range(start, min(start + group, windows))
        columns = np.zeros((steps, len(chosen), modes))
        for place, window in enumerate(chosen):
            columns[nodes[window] : nodes[window + 1], place] = shapes[nodes[window] : nodes[window + 1]]
        products = increments.dot(columns.reshape(steps, -1))[nodes[start] :]
        blocks = np.add.reduceat(shapes[nodes[start] :, :, None] * products[:, None], nodes[start:-1] - nodes[start])
        for place in range(len(chosen)):
            yield blocks[place:, :, place * modes : (place + 1) * modes].reshape(-1, modes)


class _Sums:
    """The variance of S ← ρ S + (X's increment over the window) for some ρ: the true one, and the model's."""

    def __init__(self, windows: int, modes: int, count: int) -> None:
        self._decays = np.append(1.0, np.exp(-1.0 / np.geomspace(1, max(windows / 2, 1), 4)))
        self._true, self._modelled = np.zeros((2, len(self._decays)))
        self._with_later = np.zeros((windows * modes, len(self._decays)))
        self._with_memory = np.zeros((count, len(self._decays)))
        self.error = 0.0

    def add(self, total: Array, column: Array, loadings: Array, rotation: Array) -> None:
        """`total` @ Y is the increment, and Y = `loadings` @ (z, η)."""
        modes, count, decays = len(total), len(self._with_memory), self._decays
        own = total @ column[:modes] @ total
        self._true = decays**2 * self._true + 2 * decays * (total @ self._with_later[:modes]) + own
        remembered = total @ loadings[:, :count] @ self._with_memory
        self._modelled = decays**2 * self._modelled + 2 * decays * remembered + own
        self._with_later = decays * self._with_later[modes:] + (column[modes:] @ total)[:, None]
        self._with_memory = rotation[:count, :count] @ (decays * self._with_memory)
        self._with_memory += (rotation[:count] @ loadings.T @ total)[:, None]
        if own > 0:
            self.error = max(
                self.error, float(np.max(np.abs(self._modelled - self._true) / np.maximum(self._true, own)))
            )


def _sweep(increments: Increments, nodes: Array, shapes: Array, count: int) -> Memory:
    modes, windows = shapes.shape[1], len(nodes) - 1
    rotations, carries = np.zeros((windows, count + modes, count + modes)), np.zeros((windows, count + modes, count))
    integrals, weights = np.zeros((2, len(shapes), count + modes))
    with_memory, sums = np.zeros((windows * modes, count)), _Sums(windows, modes, count)
    for window, column in enumerate(_covariance_columns(increments, nodes, shapes)):
        steps = slice(nodes[window], nodes[window + 1])
        a, later = with_memory[:modes], with_memory[modes:]
        b, inverse = _roots(column[:modes] - a @ a.T, np.trace(column[:modes]))
        future = np.hstack([later, (column[modes:] - later @ a.T) @ inverse])
        padded = np.vstack([future, np.zeros((count + modes, count + modes))])
        rotation = rotations[window] = np.linalg.svd(padded, full_matrices=False)[2]
        loadings, with_memory = np.hstack([a, b]), future @ rotation[:count].T
        integrals[steps] = shapes[steps] @ loadings @ rotation.T
        weights[steps] = shapes[steps] @ inverse @ rotation[:, count:].T
        carries[window] = rotation[:, :count] - rotation[:, count:] @ inverse @ a
        sums.add(shapes[steps].sum(axis=0), column, loadings, rotation)
    return Memory(rotations, integrals, carries, weights, sums.error)
