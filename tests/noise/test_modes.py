"""The adapted Legendre basis and the cosine basis."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import hyp1f1

from fechaos.noise.fractional import fractional_kernel
from fechaos.noise.increments import increment_covariance
from fechaos.noise.modes import cosine_modes, legendre_modes
from fechaos.noise.processes import Exponential, Fractional, Gaussian, OrnsteinUhlenbeck, Volterra, White
from fechaos.support.errors import InputError

REGULAR = [White(), OrnsteinUhlenbeck(2), Exponential(0.2), Fractional(0.3), Fractional(0.9)]
BRIDGE = Gaussian(lambda s, t: np.minimum(s, t) - s * t)
SMOOTH = Gaussian(lambda s, t: np.exp(-((s - t) ** 2)))
UNEVEN = np.concatenate([np.linspace(0, 0.3, 8), np.linspace(0.3, 1, 34)[1:]])


def uniform(noise, steps, t_end=1.0):
    return increment_covariance(noise, np.linspace(0, t_end, steps + 1))


def dense(increments):
    return increments.dot(np.eye(increments.grid.size - 1))


def live_count(modes, increments):
    """How many modes are not zero, once it is checked that they come first and are independent standard normals."""
    live = int(modes.weights.any(axis=0).sum())
    identity = np.diag(np.arange(modes.weights.shape[1]) < live)
    sizes = np.linalg.norm(modes.weights, axis=0)
    rounding = 1e-14 * np.linalg.norm(dense(increments), 2) * np.outer(sizes, sizes)
    assert np.all(np.abs(modes.weights.T @ modes.integrals - identity) <= 1e-10 + rounding)
    expected = increments.dot(modes.weights)
    np.testing.assert_allclose(modes.integrals, expected, atol=1e-7 * np.abs(expected).max())
    return live


@pytest.mark.parametrize("noise", REGULAR, ids=repr)
@pytest.mark.parametrize(("upto", "leading"), [(40, 0), (17, 0), (17, 2)])
def test_legendre_modes_are_the_cholesky_construction(noise, upto, leading):
    increments = increment_covariance(noise, UNEVEN)
    sums = UNEVEN[:-1] + UNEVEN[1:]
    whole = np.polynomial.legendre.legvander(sums - 1, 5)
    early = np.polynomial.legendre.legvander(sums / UNEVEN[upto] - 1, 5) * (np.arange(40) < upto)[:, None]
    polynomials = np.hstack([whole[:, :leading], early[:, : 6 - leading]])
    weights = polynomials @ np.linalg.inv(np.linalg.cholesky(polynomials.T @ dense(increments) @ polynomials)).T
    modes = legendre_modes(increments, 6, upto=upto, leading=leading)
    np.testing.assert_allclose(modes.weights, weights, atol=1e-10)
    np.testing.assert_allclose(modes.integrals, dense(increments) @ weights, atol=1e-12)


@pytest.mark.parametrize("noise", [*REGULAR, OrnsteinUhlenbeck(1e9), Exponential(1e-9)], ids=repr)
@pytest.mark.parametrize("t_end", [1.0, 1e6])
def test_as_many_modes_as_steps_hold_everything(noise, t_end):
    increments = uniform(noise, 300, t_end)
    modes = legendre_modes(increments, 303)
    assert live_count(modes, increments) == 300
    matrix = dense(increments)
    np.testing.assert_allclose(modes.integrals @ modes.integrals.T, matrix, atol=1e-10 * matrix.max())


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from([*REGULAR, BRIDGE, SMOOTH, Exponential(1e9), Fractional(0.999999)]),
    st.integers(1, 45),
    st.integers(1, 40),
    st.integers(0, 12),
)
def test_modes_are_nested_independent_and_hold_the_path_at_their_end(noise, count, upto, leading):
    increments = increment_covariance(noise, UNEVEN)
    modes, more = (legendre_modes(increments, n, upto=upto, leading=leading) for n in (count, count + 7))
    assert live_count(modes, increments) <= leading + upto
    np.testing.assert_allclose(modes.integrals, more.integrals[:, :count], atol=1e-7)
    held = np.sum(np.cumsum(modes.integrals, axis=0) ** 2, axis=1)
    assert np.all(held <= increments.path_variance()[1:] + 1e-9 * held.max())
    if count > leading:
        assert held[upto - 1] == pytest.approx(increments.path_variance()[upto], abs=1e-9 * held.max())


@pytest.mark.parametrize(
    ("noise", "rank"),
    [
        (BRIDGE, 99),
        (Gaussian(lambda s, t: s * t), 1),
        (Gaussian(lambda s, t: np.cos(2 * np.pi * (s - t))), 2),
        (Gaussian(lambda s, t: 0.0), 0),
    ],
)
def test_singular_directions_are_skipped(noise, rank):
    increments = uniform(noise, 100)
    modes = legendre_modes(increments, rank + 2)
    assert live_count(modes, increments) == rank
    np.testing.assert_allclose(modes.integrals @ modes.integrals.T, dense(increments), atol=1e-13)
    assert live_count(legendre_modes(increments, 1), increments) == min(rank, 1)


def test_a_tiny_first_step_keeps_its_own_mode():
    increments = increment_covariance(Fractional(0.9), [0, 1e-12, 0.5, 1])
    modes = legendre_modes(increments, 2, upto=1, leading=1)
    assert np.sum(modes.integrals[0] ** 2) / 1e-12**1.8 == pytest.approx(1)


def test_cosine_figures_for_fractional_noise():
    def at_end(hurst, count):
        return cosine_modes(Fractional(hurst), uniform(Fractional(hurst), 10), count).integrals.sum(axis=0)

    np.testing.assert_allclose(at_end(0.75, 4), [0.950461, 0.262448, 0.020624, 0.086964], atol=5e-7)
    missed = 1 - np.cumsum(at_end(0.9, 64) ** 2)
    np.testing.assert_allclose(missed[[0, 3, 15, 63]], [0.41, 0.24, 0.18, 0.14], atol=5e-3)


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.75, 0.98])
def test_fractional_cosine_modes_against_the_fractional_integral_of_a_cosine(hurst):
    """K applied to cos(ωs) is a constant times t^(H − 1/2) Re ₁F₁(3/2 − H; 1; iωt)."""
    size = math.sqrt(2 * hurst * math.gamma(1.5 - hurst) ** 3 * math.gamma(hurst + 0.5) / math.gamma(2 - 2 * hurst))
    paths = np.cumsum(cosine_modes(Fractional(hurst), uniform(Fractional(hurst), 4, 2.0), 4).integrals, axis=0)
    for step, mode in [(0, 1), (2, 3), (3, 2)]:
        integral, _ = quad(
            lambda t, mode=mode: hyp1f1(1.5 - hurst, 1, 0.5j * np.pi * mode * t).real,
            *(0, (step + 1) / 2),
            weight="alg",
            wvar=(hurst - 0.5, 0),
        )
        assert paths[step, mode] == pytest.approx(size * integral, abs=1e-8)


@pytest.mark.parametrize(
    ("noise", "kernel"),
    [
        (White(), lambda t, s: 1.0),
        (OrnsteinUhlenbeck(1e-9), lambda t, s: 1.0),
        (OrnsteinUhlenbeck(2), lambda t, s: np.exp(-2 * (t - s))),
        (Fractional(0.3), partial(fractional_kernel, 0.3)),
        (Fractional(0.75), partial(fractional_kernel, 0.75)),
    ],
)
def test_cosine_modes_agree_with_the_kernel(noise, kernel):
    built_in, by_kernel = (cosine_modes(n, increment_covariance(n, 3 * UNEVEN), 50) for n in (noise, Volterra(kernel)))
    np.testing.assert_allclose(built_in.integrals, by_kernel.integrals, atol=1e-7)
    np.testing.assert_allclose(built_in.weights, by_kernel.weights, atol=1e-5)


@pytest.mark.parametrize("noise", REGULAR, ids=repr)
@pytest.mark.parametrize("grid", [UNEVEN, np.linspace(0, 1, 20_001), np.linspace(0, 1, 5002) ** 1.2], ids=len)
def test_cosine_weights_give_the_conditional_mean(noise, grid):
    increments = increment_covariance(noise, grid)
    modes = cosine_modes(noise, increments, 3)
    np.testing.assert_allclose(increments.dot(modes.weights), modes.integrals, atol=1e-8 * modes.integrals.max())
    explained = np.linalg.eigvalsh(modes.weights.T @ modes.integrals)
    assert 0.9 < explained.min() <= explained.max() <= 1 + 1e-8


def test_noises_without_a_kernel_converge_in_the_cosine_basis():
    as_white = cosine_modes(Gaussian(np.minimum), uniform(Gaussian(np.minimum), 400), 4)
    np.testing.assert_allclose(as_white.integrals, cosine_modes(White(), uniform(White(), 400), 4).integrals, rtol=1e-4)
    increments = uniform(Exponential(2.0), 400)
    paths = np.cumsum(cosine_modes(Exponential(2.0), increments, 8).integrals, axis=0)
    np.testing.assert_allclose(np.sum(paths**2, axis=1), increments.path_variance()[1:], atol=1e-5)


def peak_and_end(noise, t_end, count):
    """For each mode, the largest square of its running integral, and the last."""
    squares = np.cumsum(cosine_modes(noise, uniform(noise, 2039, t_end), count).integrals, axis=0) ** 2
    return np.array([squares.max(axis=0), squares[-1]])


@pytest.mark.parametrize(
    ("noise", "deltas", "gammas"),
    [
        (OrnsteinUhlenbeck(2), (1, 3), (2, 4)),
        (Fractional(0.75), (1.5, 1.5), (1.5, 1.5)),
        (Fractional(0.9), (1.8, 1.8), (1.2, 1.2)),
        (Fractional(0.25), (0.5, 0.5), (1.5, 1.5)),  # Beyond the paper: 1 + 2H takes the place of 3 − 2H.
    ],
)
def test_the_papers_table_of_exponents(noise, deltas, gammas):
    short, shorter = (peak_and_end(noise, t_end, 4)[:, 3] for t_end in (2e-3, 1e-3))
    np.testing.assert_allclose(np.log2(short / shorter), deltas, atol=0.01)
    sizes = peak_and_end(noise, 1.0, 258)
    pairs = sizes[:, :-1] + sizes[:, 1:]  # Odd and even modes differ by a factor.
    early, late = np.log2(pairs[:, [32, 128]] / pairs[:, [64, 256]]).T
    # The slopes near their limit as k^−|2H − 1|, or as 1/k for Ornstein–Uhlenbeck noise.
    shrink = 4 ** abs(2 * getattr(noise, "hurst", 1) - 1)
    np.testing.assert_allclose(late + (late - early) / (shrink - 1), gammas, atol=0.05)


def test_the_papers_table_for_white_noise():
    (peak, end), (short_peak, _) = peak_and_end(White(), 1.0, 65), peak_and_end(White(), 0.5, 65)
    assert np.log2(peak[3] / short_peak[3]) == pytest.approx(1, abs=1e-6)
    assert np.log2(peak[32] / peak[64]) == pytest.approx(2, abs=1e-3)
    assert end[1:].max() < 1e-28


@pytest.mark.parametrize("upto", [-1, 3])
def test_modes_cannot_reach_beyond_the_grid(upto):
    with pytest.raises(InputError, match="upto must be between 0 and the number of steps, 2"):
        legendre_modes(increment_covariance(White(), [0, 1, 2]), 1, upto=upto)
