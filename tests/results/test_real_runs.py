"""Samples of real runs follow one path of the noise through all saved times, and their tails are checked."""

from dataclasses import replace

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.results.frames.report import MeasuredErrors


@pytest.mark.parametrize("hurst", [0.5, 0.75])
def test_the_logarithm_of_a_lognormal_solution_has_the_covariance_of_the_noise(hurst):
    terms = [fc.Term(fc.Fractional(hurst), multiplier=0.4)]
    times = np.array([0.31, 1.0])
    solution = fc.solve(fc.Problem(skfem.MeshLine(), initial=1.0, terms=terms), 1.0, steps=20, times=times, tol=0.005)
    noise = [np.log(solution.at(0.5).sample(40_000, t)) / 0.4 for t in times]
    s, t = np.meshgrid(times, times)
    assert np.cov(noise) == pytest.approx(
        (s ** (2 * hurst) + t ** (2 * hurst) - abs(t - s) ** (2 * hurst)) / 2, rel=0.04
    )


@pytest.mark.filterwarnings("ignore:(?!This quantile):fechaos.AccuracyWarning")
def test_a_march_of_one_window_cannot_reach_a_far_tail():
    problem = fc.Problem(skfem.MeshLine(), initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.5)])
    solution = fc.march(problem, 1.0, windows=1, degree=3, modes=1, steps=8)
    left_out = 1 - (0.25 + 0.25**2 / 2 + 0.25**3 / 6) / np.expm1(0.25)
    solution._source.report = replace(solution._source.report, errors=MeasuredErrors([0.0, left_out**0.5]))
    assert solution.at(0.5).quantile(0.05, count=20_000) == pytest.approx(np.exp(-0.5 * 1.645 - 0.125), abs=0.03)
    with pytest.warns(fc.AccuracyWarning, match="degree 3.*more windows"):
        solution.at(0.5).quantile(1e-3, count=20_000)
