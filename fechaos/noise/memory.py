"""A noise cut into windows, with a few Gaussian variables z that carry what the future needs of its past.

In a window the noise is Σ_k Y_k p_k(t), and Y = a z + b η with new independent variables η. The covariance of the
future, as damped integrals at all scales of time, with (z, η) has a few large singular values. Its singular vectors
rotate (z, η) to (z', w): z' is the next z, and w is never needed again. Every z is an exact functional of the noise;
the one approximation is to take w as independent of the future.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fechaos.noise.damped import Future, ModelledPast, Past
from fechaos.noise.fractional import fractional_form
from fechaos.noise.increments import Increments, increment_covariance
from fechaos.noise.markov import Markov
from fechaos.noise.processes import Fractional, Noise, is_white
from fechaos.noise.shapes import unit_cosines, unit_polynomials
from fechaos.noise.structures import Factored
from fechaos.noise.windowed import Latent, Recursive, Windowed, symmetric_roots
from fechaos.support.types import Array

MOST_VARIABLES = 16  # Rough fractional noise takes 10 on 20,000 graded windows. This leaves room for longer runs.
_AIM = 7e-4  # for `Memory.error`, times a `strictness`. It keeps the rates between those measured within 0.1 %.
_EXACT = 1e-9  # An error this small is rounding, so more variables cannot help.
_TIE_BREAK = 1e-9  # Too small to sway the future's choice, and far above rounding.
_SAME_DIGITS = 9  # Windows whose steps agree to this many digits share one covariance.


@dataclass(frozen=True)
class Memory:
    """With m memory variables and n modes, v = (z', w) has m + n entries in each window.

    rotations (windows, m + n, m + n): v = rotation @ (z, η).
    integrals (steps, m + n): the noise's increments are integrals @ v.
    carries (windows, m + n, m), weights (steps, m + n): v = carry @ z + weights.T @ (recorded increments).
    error: the largest relative error in the variance of ∫ exp(−λ(t − s)) dX(s), over the ends t of all windows
    and the rates λ from 0 to 1 / the shortest window.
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
    family = unit_cosines if time_basis == "cosine" else unit_polynomials
    shapes = np.zeros((nodes[-1], modes))
    sizes = np.diff(nodes)
    for size in np.unique(sizes):
        columns = family(np.arange(size + 1.0), modes)
        steps = np.asarray(nodes)[:-1][sizes == size, None] + np.arange(size)
        shapes[steps, : columns.shape[1]] = columns
    return shapes


def remember(
    noise: Noise, increments: Increments, nodes: Array, shapes: Array, count: int | None, strictness: float = 1.0
) -> Memory:
    """The noise with at most `count` memory variables, or as many as it needs for None. With 0 each window restarts."""
    nodes = np.asarray(nodes)
    if count == 0 or is_white(noise):
        return _restarted(noise, increments.grid, nodes, shapes)
    windowed = _windowed(noise, increments, nodes, shapes)
    past = Past(windowed, increments.grid, nodes, shapes)
    future = Future(windowed, increments.grid, nodes, shapes)
    most = min(MOST_VARIABLES if count is None else count, windowed.size)
    fewest = 1 if isinstance(increments, Markov) and len(nodes) > 2 else 0
    for variables in range(fewest, most):
        limit = max(strictness * _AIM, _EXACT) if variables and count is None else _EXACT
        memory = _sweep(windowed, past, future, nodes, shapes, variables, limit)
        if memory is not None:
            return memory
    memory = _sweep(windowed, past, future, nodes, shapes, most, np.inf)
    assert memory is not None
    return memory


def _windowed(noise: Noise, increments: Increments, nodes: Array, shapes: Array) -> Windowed:
    if isinstance(increments, Markov):
        return Recursive(increments.form(), nodes, shapes)
    if isinstance(noise, Fractional):
        return Recursive(fractional_form(noise.hurst, increments.grid), nodes, shapes)
    assert isinstance(increments, Factored)
    return Latent(increments.factor, nodes, shapes)


def _restarted(noise: Noise, grid: Array, nodes: Array, shapes: Array) -> Memory:
    windows = len(nodes) - 1
    modes = shapes.shape[1]
    products = np.diff(grid)[:, None] * shapes if is_white(noise) else _restarted_products(noise, grid, nodes, shapes)
    variances = np.stack([np.add.reduceat(products * shape[:, None], nodes[:-1]) for shape in shapes.T], axis=1)
    roots, inverses = symmetric_roots(variances, np.trace(variances, axis1=1, axis2=2))
    return Memory(
        rotations=np.tile(np.eye(modes), (windows, 1, 1)),
        integrals=_on_steps(roots, nodes, shapes),
        carries=np.zeros((windows, modes, 0)),
        weights=_on_steps(inverses, nodes, shapes),
    )


def _restarted_products(noise: Noise, grid: Array, nodes: Array, shapes: Array) -> Array:
    """D @ shapes, for the noise that starts anew in each window."""
    products = np.empty(shapes.shape)
    labels = np.log(np.diff(grid)).round(_SAME_DIGITS)
    known: dict[bytes, Array] = {}
    for first, last in pairwise(nodes):
        key = labels[first:last].tobytes()
        if key not in known:
            known[key] = increment_covariance(noise, grid[first : last + 1] - grid[first]).dot(shapes[first:last])
        products[first:last] = known[key]
    return products


def _on_steps(matrices: Array, nodes: Array, shapes: Array) -> Array:
    """The shapes of each window times its matrix, shape (steps, columns)."""
    owners = np.repeat(np.arange(len(matrices)), np.diff(nodes))
    product = np.zeros((len(shapes), matrices.shape[2]))
    for mode, shape in enumerate(shapes.T):
        product += shape[:, None] * matrices[owners, mode]
    return product


def _sweep(
    windowed: Windowed, past: Past, future: Future, nodes: Array, shapes: Array, count: int, limit: float
) -> Memory | None:
    """The memory with `count` variables, or None as soon as its error passes `limit`."""
    windows = len(nodes) - 1
    modes = shapes.shape[1]
    rotations = np.tile(np.eye(count + modes), (windows, 1, 1))
    factors = np.empty((windows, modes, count + modes))
    inverses = np.empty((windows, modes, modes))
    with_memory = np.zeros((windowed.size, count))
    modelled = ModelledPast(past, count)
    for window in range(windows):
        a, b, inverses[window], with_variables = windowed.split(window, with_memory)
        factors[window, :, :count] = a
        factors[window, :, count:] = b
        if window + 1 < windows:
            with_future = future.covariance(window + 1, with_variables)
            if isinstance(windowed, Latent):
                # Where the future has no preference, unit vectors must not be mixed with those of unused variables.
                with_future = np.vstack([with_future, _TIE_BREAK * with_variables.T @ with_variables])
            rotations[window] = np.linalg.svd(with_future, full_matrices=len(with_future) < count + modes)[2]
        kept = rotations[window, :count]
        with_memory = with_variables @ kept.T
        modelled.add(window, factors[window], kept)
        if modelled.error > limit:
            return None
    from_window = rotations[:, :, count:] @ inverses
    return Memory(
        rotations=rotations,
        integrals=_on_steps(factors @ rotations.mT, nodes, shapes),
        carries=rotations[:, :, :count] - from_window @ factors[:, :, :count],
        weights=_on_steps(from_window.mT, nodes, shapes),
        error=modelled.error,
    )
