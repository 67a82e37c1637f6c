"""Covariances, modes and memories on steps that shrink to 1e-13 of the run, against matrices in 60 digits."""

from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pytest

from fechaos.noise.adapted import adapted_modes
from fechaos.noise.fractional import Mixture
from fechaos.noise.increments import increment_covariance
from fechaos.noise.memory import remember, window_shapes
from fechaos.noise.modes import legendre_modes
from fechaos.noise.processes import Exponential, Fractional, Gaussian, OrnsteinUhlenbeck, Volterra, White
from fechaos.noise.rounding import nearest_factor

# Steps shrink towards 1, jump back to long, and shrink towards 2.
GRID = np.concatenate([1 - 0.5 ** np.arange(44), 2 - 0.25 ** np.arange(22), [2.0]])
NODES = np.array([*range(0, 40, 2), 40, 41, 44, 45, *range(46, 67, 2)])
ROUGH_TO_SMOOTH = [Fractional(0.1), Fractional(0.3), Fractional(0.75), Fractional(0.95)]
MARKOV = [Exponential(1e-6), Exponential(1.0), OrnsteinUhlenbeck(1e6), OrnsteinUhlenbeck(1.0)]
SMOOTH = Gaussian(lambda s, t: np.exp(-((s - t) ** 2)))


def lag_term(noise, s, t):
    """E X(s) X(t) for s ≤ t, less the terms in one time alone, which the increments do not see."""
    if isinstance(noise, Fractional):
        return -((t - s) ** Decimal(2 * noise.hurst)) / 2
    if isinstance(noise, Exponential):
        theta = Decimal(noise.correlation_time)
        return -(t - s + theta * ((s - t) / theta).exp()) / 2
    if isinstance(noise, OrnsteinUhlenbeck):
        rate = Decimal(noise.rate)
        return ((rate * (s - t)).exp() - (-rate * (s + t)).exp()) / (2 * rate)
    return s if noise == White() else (-((t - s) ** 2)).exp()


@cache
def exact(noise):
    times = [Decimal(t) for t in GRID]
    path = np.empty((GRID.size, GRID.size), dtype=object)
    with localcontext(prec=60):
        for i, j in zip(*np.triu_indices(GRID.size), strict=True):
            path[i, j] = path[j, i] = lag_term(noise, times[i], times[j])
        return np.diff(np.diff(path, axis=0), axis=1).astype(float)


def correlation_error(increments, expected):
    deviations = np.sqrt(expected.diagonal())
    return np.abs((increments.dot(np.eye(len(expected))) - expected) / np.outer(deviations, deviations)).max()


@pytest.mark.parametrize("noise", ROUGH_TO_SMOOTH + MARKOV, ids=repr)
def test_every_correlation_is_right(noise):
    assert correlation_error(increment_covariance(noise, GRID), exact(noise)) < 1e-12


@pytest.mark.parametrize("noise", ROUGH_TO_SMOOTH, ids=repr)
def test_mixture_and_factor_of_fractional_noise(noise):
    assert correlation_error(Mixture(noise.hurst, GRID), exact(noise)) < 1e-10
    factor = increment_covariance(noise, GRID).factor
    np.testing.assert_allclose(np.sum(factor**2, axis=1), exact(noise).diagonal(), rtol=1e-12)


@pytest.mark.parametrize(
    ("noise", "same"),
    [
        (SMOOTH, SMOOTH),
        (Gaussian(Exponential(1.0).covariance), Exponential(1.0)),
        (Gaussian(Fractional(0.1).covariance), Fractional(0.1)),
        (Volterra(lambda t, s: np.exp(s - t)), OrnsteinUhlenbeck(1.0)),
    ],
)
def test_custom_noises_continue_through_steps_that_rounding_hides(noise, same):
    assert correlation_error(increment_covariance(noise, GRID), exact(same)) < 0.01


def test_a_formula_that_cancels_at_the_start_is_not_refused():
    noise = Gaussian(lambda s, t: np.exp(-((s - t) ** 2)) - np.exp(-(s**2)) - np.exp(-(t**2)) + 1)
    grid = 1e-3 * np.union1d(GRID[:44], 0.5 ** np.arange(44))
    variances = increment_covariance(noise, grid).path_variance()
    np.testing.assert_allclose(variances, -2 * np.expm1(-(grid**2)), rtol=0, atol=1e-14)


def test_a_lone_hidden_step_has_no_increment():
    variances = increment_covariance(SMOOTH, [0, 1, 1 + 1e-13, 2]).diagonal()
    np.testing.assert_allclose(variances, [2 - 2 / np.e, 0, 2 - 2 / np.e], rtol=1e-11)


def test_a_slightly_indefinite_matrix_is_mended():
    times = np.arange(6.0)
    matrix = np.outer(times, times)
    factor = nearest_factor(matrix - 1e-5 * np.diag(times))
    np.testing.assert_allclose(factor @ factor.T, matrix, rtol=2e-5)


@pytest.mark.parametrize("noise", [White(), Exponential(1e-6), Fractional(0.1), Fractional(0.95)], ids=repr)
def test_functions_on_the_shortest_steps_keep_their_modes(noise):
    functions = np.column_stack([np.full(66, 66**-0.5), np.eye(66)[:, [43, 65, 43, 30]]])
    modes = adapted_modes(increment_covariance(noise, GRID), lambda size: functions[:, :size], 3)
    distinct = functions[:, :3]
    weights = distinct @ np.linalg.inv(np.linalg.cholesky(distinct.T @ exact(noise) @ distinct)).T
    np.testing.assert_allclose(modes.weights.T @ exact(noise) @ weights, np.eye(3), atol=1e-7)
    repeated = adapted_modes(increment_covariance(noise, GRID), lambda size: functions[:, :size], 5)
    assert repeated.weights.shape[1] == 4


def test_legendre_modes_of_white_noise_are_legendre_polynomials():
    grid = np.concatenate([np.linspace(0, 1, 400)[:-1], 1 - 0.5 ** (np.arange(1, 100) / 3) / 399, [1.0]])
    modes = legendre_modes(increment_covariance(White(), grid), 8)
    expected = np.polynomial.legendre.legvander(grid[:-1] + grid[1:] - 1, 7) * np.sqrt(2 * np.arange(8) + 1)
    np.testing.assert_allclose(modes.weights, expected, atol=0.02)


@pytest.mark.parametrize("noise", [White(), Fractional(0.1), Fractional(0.95)], ids=repr)
def test_legendre_modes_start_with_the_path_and_are_independent(noise):
    weights = legendre_modes(increment_covariance(noise, GRID), 40).weights
    np.testing.assert_allclose(weights[:, 0], noise.covariance(2, 2) ** -0.5, rtol=1e-12)
    np.testing.assert_allclose(weights.T @ exact(noise) @ weights, np.eye(40), atol=1e-9)


def modelled_covariance(memory):
    """The covariance of the increments that the memory draws, each as a combination of all the η."""
    modes = memory.width - memory.count
    fresh = np.eye(modes * len(memory.rotations))
    values = np.zeros((memory.width, len(fresh)))
    rows = []
    for window, rotation in enumerate(memory.rotations):
        values = rotation @ np.vstack([values[: memory.count], fresh[window * modes : (window + 1) * modes]])
        rows.append(memory.integrals[NODES[window] : NODES[window + 1]] @ values)
    return np.vstack(rows) @ np.vstack(rows).T


def worst_error(memory, matrix, shapes):
    """Of the damped variances at all window ends, against the noise projected on the windows' shapes."""
    owners = np.searchsorted(NODES, np.arange(len(shapes)), side="right")
    projector = shapes @ shapes.T * (owners[:, None] == owners)
    true = projector @ matrix @ projector
    difference = modelled_covariance(memory) - true
    rates = np.geomspace(1e-9, 1 / np.diff(GRID[NODES]).min(), 200)[:, None]
    worst = 0.0
    for end in NODES[1:]:
        widths = rates * np.diff(GRID[: end + 1])
        weights = np.exp(-rates * (GRID[end] - GRID[1 : end + 1])) * -np.expm1(-widths) / widths
        error, variance = (np.sum(weights @ m[:end, :end] * weights, axis=1) for m in (difference, true))
        worst = max(worst, np.abs(error / variance).max())
    return worst


@pytest.mark.parametrize("noise", [*ROUGH_TO_SMOOTH, SMOOTH], ids=repr)
def test_memory_is_accurate_small_and_honest(noise):
    shapes = window_shapes(NODES, 2, "legendre")
    increments = increment_covariance(noise, GRID)
    memory = remember(noise, increments, NODES, shapes, None)
    assert worst_error(memory, exact(noise), shapes) < 1e-3
    fewer = remember(noise, increments, NODES, shapes, memory.count - 1)
    assert fewer.error > 5e-4
    assert fewer.error == pytest.approx(worst_error(fewer, exact(noise), shapes), rel=0.25)


@pytest.mark.parametrize("noise", [White(), *MARKOV], ids=repr)
@pytest.mark.parametrize("modes", [1, 3])
def test_markov_noises_need_one_variable_and_white_none(noise, modes):
    shapes = window_shapes(NODES, modes, "cosine")
    memory = remember(noise, increment_covariance(noise, GRID), NODES, shapes, None)
    assert memory.count == (noise != White())
    assert worst_error(memory, exact(noise), shapes) < 1e-8


@pytest.mark.parametrize("noise", [Fractional(0.3), Gaussian(Fractional(0.3).covariance), MARKOV[2]], ids=repr)
def test_variables_of_a_recorded_path_give_it_back(noise):
    shapes = window_shapes(NODES, 3, "legendre")
    increments = increment_covariance(noise, GRID)
    memory = remember(noise, increments, NODES, shapes, None)
    recorded = increments.sample(np.random.default_rng(0), 1)[:, 0]
    values = np.zeros(memory.width)
    for window, carry in enumerate(memory.carries):
        steps = slice(NODES[window], NODES[window + 1])
        values = carry @ values[: memory.count] + memory.weights[steps].T @ recorded[steps]
        np.testing.assert_allclose(memory.integrals[steps] @ values, recorded[steps], rtol=1e-8)


def test_fractional_memory_over_many_windows():
    noise = Fractional(0.75)
    grid = np.append(np.add.outer(np.arange(25), 1 - 0.5 ** np.arange(12)), 25)
    nodes = np.arange(grid.size)
    memory = remember(noise, increment_covariance(noise, grid), nodes, window_shapes(nodes, 1, "legendre"), None)
    with_memory = np.zeros(memory.count)
    variance = 0.0
    for rotation, loading in zip(memory.rotations, memory.integrals, strict=True):
        carried = rotation[:, : memory.count] @ with_memory
        variance += loading @ (loading + 2 * carried)
        with_memory = (carried + loading)[: memory.count]
    assert variance == pytest.approx(25**1.5, rel=1e-3)


@pytest.mark.parametrize(("covariance", "count"), [(lambda s, t: 0.0, 0), (lambda s, t: s * t, 1)])
def test_noises_of_low_rank(covariance, count):
    noise = Gaussian(covariance)
    memory = remember(noise, increment_covariance(noise, GRID), NODES, window_shapes(NODES, 2, "legendre"), None)
    assert memory.count == count
    np.testing.assert_allclose(modelled_covariance(memory).sum(), covariance(2, 2), rtol=1e-9)


def test_restarts_tell_uneven_windows_of_one_length_apart():
    noise = Fractional(0.75)
    grid = np.array([0, 0.25, 1, 1.75, 2])
    nodes = np.array([0, 2, 4])
    memory = remember(noise, increment_covariance(noise, grid), nodes, window_shapes(nodes, 2, "legendre"), 0)
    np.testing.assert_allclose(np.sum(memory.integrals**2, axis=1), np.diff(grid) ** 1.5)
