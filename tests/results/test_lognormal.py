"""Every statistic against the closed forms of a lognormal field."""

import numpy as np
import pytest
import skfem
from made_solutions import STEPS, STRENGTHS, lognormal, profile
from scipy import stats

POWER = STRENGTHS @ STRENGTHS
POINTS = np.array([[0.1, 0.7, 1.0], [0.3, 0.25, 0.4]])
pytestmark = pytest.mark.parametrize("t", [0.25, 1.0])


@pytest.fixture(scope="module", params=[True, False], ids=["subspace", "full mesh"])
def solution(request):
    return lognormal(request.param)


@pytest.fixture(params=["field", "points", "integral"])
def case(request, solution):
    """Something with statistics, and its mean."""
    if request.param == "field":
        return solution, profile(solution.basis.doflocs)
    if request.param == "points":
        return solution.at(POINTS), profile(POINTS)
    return solution.functional(skfem.LinearForm(lambda v, _: v)), 2.5


def law(t):
    return stats.lognorm(np.sqrt(POWER * t), scale=np.exp(-POWER * t / 2))


def test_moments(case, t):
    subject, mean = case
    assert np.shape(subject.mean(t)) == np.shape(subject.std(t)) == np.shape(mean)
    assert subject.mean(t) == pytest.approx(mean, rel=1e-13)
    assert subject.variance(t) == pytest.approx(mean**2 * law(t).var(), rel=1e-12)
    assert subject.std(t) == pytest.approx(mean * law(t).std(), rel=1e-12)
    assert subject.covariance([0.5, 0.1], t) == pytest.approx(mean * 1.7 * law(t).var(), rel=1e-12)
    assert np.all(subject.variance(0) == 0)


def test_integrals(solution, t):
    square, slope = 20 / 3, 5.0
    assert solution.total_variance(t) == pytest.approx(square * np.expm1(POWER * t), rel=1e-12)
    assert solution.mean_square(t) == pytest.approx(square * np.exp(POWER * t), rel=1e-12)
    assert solution.mean_square(t, "H1") == pytest.approx((square + slope) * np.exp(POWER * t), rel=1e-12)
    assert solution.mean_square(t, "H-1") == pytest.approx(solution.mean_square(0, "H-1") * np.exp(POWER * t))
    assert 2.5**2 < solution.mean_square(0, "H-1") < square


def test_coefficients_in_any_order(case, t):
    subject, mean = case
    expected = mean * 0.5**2 * 0.3 * t**1.5 / np.sqrt(2)
    assert subject.coefficient([(0, 0), (1, 0), (0, 0)], t) == pytest.approx(expected)
    assert subject.coefficient([], t) == pytest.approx(mean)
    assert np.all(subject.coefficient([(1, 0)], 0) == 0)


def test_sobol_shares(case, t):
    subject, mean = case
    alone = np.multiply.outer(np.expm1(STRENGTHS**2 * t) / np.expm1(POWER * t), np.ones_like(mean))
    assert subject.sobol(t) == pytest.approx(alone, rel=1e-10)
    assert subject.sobol(t, total=True) == pytest.approx(1 - alone[::-1], rel=1e-10)
    assert np.array_equal(subject.sobol(0), 0 * alone)


def test_quantiles(case, t):
    subject, mean = case
    q = [0.05, 0.5, 0.95]
    assert subject.quantile(q, t, count=100_000) == pytest.approx(np.multiply.outer(law(t).ppf(q), mean), rel=0.012)
    assert subject.quantile(0.9, 0) == pytest.approx(mean)
    assert subject.quantile(0.3, t, count=50, seed=4) == pytest.approx(np.quantile(subject.sample(50, t, 4), 0.3, 0))


def test_exceedance(case, t):
    subject, mean = case
    expected = law(t).sf(np.divide.outer([2.0, 3.0], mean))
    assert subject.exceedance([2.0, 3.0], t, count=100_000) == pytest.approx(expected, abs=0.005)
    assert np.shape(subject.exceedance(2.0, t, count=2000)) == np.shape(mean)


def test_recorded_noise(case, t):
    subject, mean = case
    increments = np.random.default_rng(1).normal(0, STEPS**-0.5, (2, STEPS))
    expected = mean * np.exp(STRENGTHS @ increments[:, : round(t * STEPS)].sum(axis=1) - POWER * t / 2)
    assert subject.realize(increments, t) == pytest.approx(expected, rel=1e-6)
    finer = np.repeat(increments / 3, 3, axis=1)
    assert subject.realize(finer, t, grid=np.linspace(0, 1, 3 * STEPS + 1)) == pytest.approx(expected, rel=1e-6)


def test_one_seed_is_one_path(solution, t):
    point = solution.at([0.0, 0.0])
    early, late = (np.log(point.sample(40_000, time, seed=3)) for time in (t, 1.0))
    assert np.cov(early, late) == pytest.approx(POWER * np.array([[t, t], [t, 1.0]]), rel=0.03)
    assert np.log(solution.sample(5, t, seed=3)[:, 0]) == pytest.approx(early[:5])
    assert not np.allclose(np.log(point.sample(5, t, seed=4)), early[:5])
