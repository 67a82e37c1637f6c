"""A `RandomField` as the initial value, against the covariance that the matrix exponential carries forward."""

import numpy as np
import pytest
import skfem
from rod import line
from scipy.linalg import expm

import fechaos as fc

every_run = pytest.mark.parametrize("run", [fc.solve, fc.march])
BASIS = line(20)
START = fc.RandomField(fc.Matern(0.2, 1.5, 1.0), mean=2.0)
TIMES = [0.002, 0.05]


def carried(t, s=None):
    """The covariance of the heat equation from `START`, at one time or between two."""
    mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(BASIS).toarray()
    stiffness = skfem.BilinearForm(lambda u, v, w: u.grad[0] * v.grad[0]).assemble(BASIS).toarray()
    distances = np.sqrt(3) * np.abs(BASIS.doflocs.T - BASIS.doflocs) / 0.2
    left, right = (expm(-time * np.linalg.solve(mass, stiffness)) for time in (t, t if s is None else s))
    return left @ ((1 + distances) * np.exp(-distances)) @ right.T


@every_run
def test_a_random_start_needs_no_terms(run, tmp_path):
    run(fc.Problem(BASIS, initial=START), 0.05, times=TIMES).save(tmp_path / "start.h5")
    solution = fc.load_solution(tmp_path / "start.h5")
    for t in (0.0, *TIMES):
        assert solution.mean(t) == pytest.approx(2.0)
        assert solution.variance(t) == pytest.approx(np.diag(carried(t)), rel=0.01)
    point = solution.at(0.0)
    assert point.quantile(0.8413447) == pytest.approx(2 + point.std())
    correlation = carried(0.0, 0.002)[0, 0] / np.sqrt(carried(0.002)[0, 0])
    early, late = (point.sample(4000, t) for t in (0.0, 0.002))
    assert np.corrcoef(early, late)[0, 1] == pytest.approx(correlation, abs=0.01)
    assert late.std() == pytest.approx(point.std(0.002), rel=0.05)


@every_run
@pytest.mark.parametrize("product", ["wick", "ordinary"])
def test_it_is_independent_of_the_noise(run, product):
    noise = fc.Exponential(0.02)
    problem = fc.Problem(BASIS, initial=START, terms=[fc.Term(noise, multiplier=2.0, product=product)])
    solution = run(problem, 0.05, times=TIMES)
    for t in TIMES:
        spread = 4 * noise.covariance(t, t)
        gain = np.exp(spread / 2) if product == "ordinary" else 1.0
        assert solution.mean(t) == pytest.approx(2 * gain, rel=1e-3)
        expected = gain**2 * (np.exp(spread) * (4 + np.diag(carried(t))) - 4)
        assert solution.variance(t) == pytest.approx(expected, rel=0.012)


def test_its_share_is_the_last_sobol_index():
    problem = fc.Problem(BASIS, initial=START, terms=[fc.Term(fc.White(), additive=3.0)])
    solution = fc.solve(problem, 0.05)
    parts = np.array([9 * 0.05, carried(0.05)[0, 0]])
    assert solution.at(0.0).sobol() == pytest.approx(parts / parts.sum(), rel=0.01)
    assert solution.at(0.0).realize([[0.5]]) == pytest.approx(2 + 3 * 0.5, rel=1e-3)
    assert fc.estimate_error(problem, solution).relative < 0.05


def test_in_a_subspace_and_by_hand():
    problem = fc.Problem(BASIS, initial=START)
    for options in ({"reduce": 1e-3}, {"degree": 1, "modes": 1}):
        assert fc.solve(problem, 0.05, **options).variance() == pytest.approx(np.diag(carried(0.05)), rel=0.01)
