"""The cosine basis: ξ_k = ∫ m_k dW, where m_k are the orthonormal cosines and W is the Brownian motion behind X."""

from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import qr, solve_triangular

from fechaos.noise.adapted import Modes, adapted_modes
from fechaos.noise.fractional import Pairwise, Stationary, fractional_kernel
from fechaos.noise.functions import TimeFunction
from fechaos.noise.markov import relaxed
from fechaos.noise.processes import Fractional, Noise, OrnsteinUhlenbeck, Volterra, is_white, kernel_of
from fechaos.noise.shapes import cosine_means, unit_cosines
from fechaos.noise.structures import Factored, Increments
from fechaos.noise.volterra import kernel_rules
from fechaos.support.errors import warn_accuracy
from fechaos.support.types import Array


def cosine_modes(noise: Noise, increments: Increments, count: int) -> Modes:
    """The first `count` cosine modes. For a recorded path, weights.T @ ΔX is E[ξ | ΔX].

    A noise that comes with no W, such as `Exponential`, takes the integrals of the cosines dX, made independent.
    """
    grid = increments.grid
    if is_white(noise):
        weights = _waves(grid[-1], count)[1] * cosine_means(grid, count)
        return Modes(np.diff(grid)[:, None] * weights, weights)
    if isinstance(noise, OrnsteinUhlenbeck):
        return _ornstein_uhlenbeck_modes(noise.rate, grid, count)
    if isinstance(noise, Fractional):
        integrals = np.diff(_fractional_paths(noise.hurst, grid, count), axis=0)
    elif isinstance(noise, Volterra):
        integrals = np.diff(_volterra_paths(kernel_of(noise), grid, count), axis=0)
    else:
        return adapted_modes(increments, partial(unit_cosines, grid), count).padded(count)
    if isinstance(increments, Factored | Pairwise):
        return Modes(integrals, _pseudo_solve(increments.factor, integrals))
    assert isinstance(noise, Fractional)
    return Modes(integrals, _iterative_solve(noise.hurst, increments, integrals))


def _waves(t_end: float, count: int) -> tuple[Array, Array]:
    """The frequency and the amplitude of each m_k."""
    order = np.arange(count)
    return np.pi * order / t_end, np.sqrt(np.where(order == 0, 1.0, 2.0) / t_end)


def _ornstein_uhlenbeck_modes(rate: float, grid: Array, count: int) -> Modes:
    frequencies, amplitudes = _waves(grid[-1], count)

    def response(time: Array) -> Array:
        """∫ exp(−rate (time − s) + i frequency s) ds over (0, time), times the amplitude."""
        return amplitudes * (np.expm1(1j * frequencies * time) - np.expm1(-rate * time)) / (rate + 1j * frequencies)

    starts, widths = grid[:-1, None], np.diff(grid)[:, None]
    # The kicks X(t + h) − exp(−rate h) X(t) are independent, and each is its increment plus a share of those before.
    kicks = (np.exp(1j * frequencies * starts) * response(widths)).real
    shares = -np.expm1(-rate * widths)
    weights = kicks / relaxed(2 * rate, widths)
    weights[:-1] += np.cumsum((shares * weights)[:0:-1], axis=0)[::-1]
    return Modes(kicks - shares * response(starts).real, weights)


def _volterra_paths(kernel: TimeFunction, grid: Array, count: int) -> Array:
    """Cov(X(t), ξ_k) on the grid."""
    frequencies, amplitudes = _waves(grid[-1], count)
    paths = np.zeros((grid.size, count))
    for nodes, weights in kernel_rules(kernel, grid[1:], count):
        paths[-len(weights) :] += weights @ np.cos(nodes[:, None] * frequencies)
    return amplitudes * paths


def _fractional_paths(hurst: float, grid: Array, count: int) -> Array:
    """Cov(X(t), ξ_k) on the grid. By self-similarity all come from one smooth function of frequency × time."""
    frequencies, amplitudes = _waves(grid[-1], count)
    phases = np.arange(-2.0, np.pi * count + 2, 0.25)
    rules = kernel_rules(partial(fractional_kernel, hurst), np.ones(1), 2 * count)
    transform = sum(weights[0] @ np.cos(nodes[:, None] * phases) for nodes, weights in rules)
    spline = make_interp_spline(phases, transform, k=7)
    return amplitudes * grid[:, None] ** (hurst + 0.5) * spline(frequencies[:, None] * grid).T


def _pseudo_solve(factor: Array, columns: Array) -> Array:
    """(factor @ factor.T)⁺ @ columns, for a factor with independent columns."""
    if factor.size == 0:
        return np.zeros_like(columns)
    basis, triangle = qr(factor, mode="economic")
    return basis @ solve_triangular(triangle, solve_triangular(triangle, basis.T @ columns), trans="T")


def _iterative_solve(hurst: float, increments: Increments, columns: Array) -> Array:
    """D⁻¹ @ columns for fractional noise, by conjugate gradients on all the columns at once."""
    even = Stationary(hurst, np.arange(increments.grid.size, dtype=float))
    deviations = np.sqrt(increments.diagonal())[:, None]
    solution, direction, residual = np.zeros_like(columns), np.zeros_like(columns), columns.copy()
    previous = np.ones(columns.shape[1])
    goal, tiny = 1e-10 * np.linalg.norm(columns / deviations), np.finfo(float).tiny
    for _ in range(500):
        if np.linalg.norm(residual / deviations) <= goal:
            return solution
        smoothed = even.rough_solve(residual / deviations) / deviations
        current = np.einsum("ij,ij->j", residual, smoothed)
        direction, previous = smoothed + current / (previous + tiny) * direction, current
        image = increments.dot(direction)
        length = current / (np.einsum("ij,ij->j", direction, image) + tiny)
        solution += length * direction
        residual -= length * image
    warn_accuracy('The cosine modes of a recorded path cannot be found accurately here. Use time_basis="legendre".')
    return solution
