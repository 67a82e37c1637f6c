"""Samples of real runs follow one path of the noise through all saved times."""

import numpy as np
import pytest
import skfem

import fechaos as fc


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
