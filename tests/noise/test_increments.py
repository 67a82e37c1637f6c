"""Every form of the increments' covariance against the dense matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fechaos.noise.fractional import Mixture, Stationary
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import Exponential, Fractional, Gaussian, OrnsteinUhlenbeck, Volterra, White
from fechaos.support.errors import InputError


class EveryDirection:
    """Stands in for a generator. Its draws are the unit vectors, so the samples are a factor of their covariance."""

    def __init__(self):
        self.used = 0

    def standard_normal(self, shape):
        self.used += shape[1]
        assert self.used <= shape[0]
        return np.eye(*shape, k=shape[1] - self.used)


def check(noise, increments, draws=100):
    grid = increments.grid
    path = noise.covariance(grid[:, None], grid)
    dense = np.diff(np.diff(path, axis=0), axis=1)
    samples = increments.sample(EveryDirection(), draws)
    for found, expected in [
        (increments.dot(np.eye(len(dense))), dense),
        (samples @ samples.T, dense),
        (increments.diagonal(), dense.diagonal()),
        (increments.path_variance(), path.diagonal() - 2 * path[0] + path[0, 0]),
    ]:
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * path.max())


scales = st.floats(-4, 4).map(lambda power: 10.0**power)
hursts = st.floats(0.01, 0.99)
grids = st.lists(st.floats(1e-3, 1.0), min_size=1, max_size=12).map(lambda widths: np.cumsum([0.0, *widths]))
noises = st.one_of(
    st.sampled_from([White(), Gaussian(lambda s, t: np.cos(s - t)), Volterra(lambda t, s: (t - s) ** 0.3)]),
    st.builds(OrnsteinUhlenbeck, scales),
    st.builds(Exponential, scales),
    st.builds(Fractional, hursts),
)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(noises, grids)
def test_products_and_samples_have_the_covariance(noise, grid):
    check(noise, increment_covariance(noise, grid))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(hursts, st.integers(1, 40), scales)
def test_circulant_embedding(hurst, steps, t_end):
    check(Fractional(hurst), Stationary(hurst, np.linspace(0, t_end, steps + 1)))


@pytest.mark.parametrize("hurst", [0.01, 0.3, 0.499, 0.501, 0.75, 0.99])
def test_mixture_of_markov_noises(hurst):
    check(Fractional(hurst), Mixture(hurst, np.array([0, 1e-4, 0.3, 0.31, 0.9, 7.0])), draws=1200)


@pytest.mark.parametrize("pieces", [1, 2])
@pytest.mark.parametrize("noise", [White(), OrnsteinUhlenbeck(2), Exponential(0.1), Fractional(0.3)], ids=repr)
def test_a_hundred_thousand_steps(noise, pieces):
    grid = np.linspace(0, 1, 100_001)
    if pieces == 2:
        grid = np.interp(grid, [0, 0.5, 1], [0, 0.3, 1])
    increments = increment_covariance(noise, grid)
    with_path = increments.dot((np.arange(100_000) < 70_000)[:, None] * 1.0)[:, 0]
    np.testing.assert_allclose(np.cumsum(with_path), noise.covariance(grid[1:], grid[70_000]), atol=1e-10)
    if not isinstance(noise, Exponential):
        standardised = increments.sample(np.random.default_rng(0), 1)[:, 0] ** 2 / increments.diagonal()
        assert standardised.mean() == pytest.approx(1, abs=0.02)


def test_too_many_steps_are_refused_before_any_call():
    with pytest.raises(InputError, match="at most 5000 time steps"):
        increment_covariance(Gaussian(lambda s, t: pytest.fail("called")), np.linspace(0, 1, 100_001))


@pytest.mark.parametrize("grid", [[0], [1, 2], [0, 1, 1], [0, np.nan], [[0, 1]]])
def test_bad_grids_are_refused(grid):
    with pytest.raises(InputError, match="grid"):
        increment_covariance(White(), grid)
