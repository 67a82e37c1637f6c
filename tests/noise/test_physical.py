"""`Fluctuation` and `Frozen`."""

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.noise.increments import increment_covariance
from fechaos.noise.processes import operator_norm_squared

# Each with Var X(t).
NOISES = [
    (fc.Fluctuation(0.6, 0.25), lambda t: 2 * 0.6**2 * 0.25 * (t + 0.25 * np.expm1(-t / 0.25))),
    (fc.Frozen(), lambda t: t**2),
]
pytestmark = pytest.mark.parametrize(("noise", "variance"), NOISES, ids=["fluctuation", "frozen"])


def test_increments(noise, variance):
    grid = np.array([0.0, 0.1, 0.15, 0.7, 2.0])
    s, t = grid[:, None], grid
    exact = (variance(s) + variance(t) - variance(abs(t - s))) / 2
    np.testing.assert_allclose(noise.covariance(s, t), exact, atol=1e-14)
    increments = increment_covariance(noise, grid)
    matrix = np.diff(np.diff(exact, axis=0), axis=1)
    np.testing.assert_allclose(increments.dot(np.eye(4)), matrix, atol=1e-14)
    np.testing.assert_allclose(increments.path_variance(), variance(grid), atol=1e-14)
    draws = increments.sample(np.random.default_rng(0), 40_000)
    np.testing.assert_allclose(draws.var(axis=1), np.diag(matrix), rtol=0.03)
    even = increment_covariance(noise, np.linspace(0, 2, 101)).dot(np.eye(100))
    assert 1 - 1e-12 <= operator_norm_squared(noise, 2.0) / (50 * np.linalg.eigvalsh(even)[-1]) < 1.15


@pytest.mark.parametrize(
    "run",
    [
        fc.solve,
        fc.march,
        lambda *arguments: fc.solve(*arguments, time_basis="cosine"),
        lambda *arguments: fc.solve(*arguments, reduce=1e-3),
        lambda *arguments: fc.march(*arguments, windows=8, time_basis="cosine"),
    ],
)
def test_a_multiplier_is_lognormal(noise, variance, run, tmp_path):
    problem = fc.Problem(skfem.MeshLine().refined(2), initial=1.0, terms=[fc.Term(noise, multiplier=0.3)])
    solution = run(problem, 1.0)
    np.testing.assert_allclose(solution.variance(), np.expm1(0.09 * variance(1.0)), rtol=5e-3)
    loaded = fc.load_solution(solution.save(tmp_path / "u.h5"))
    np.testing.assert_allclose(loaded.sample(2), solution.sample(2), rtol=1e-12)
    assert fc.error_bounds(problem, 1.0, degree=2).mean_square >= np.exp(0.09 * variance(1.0))
