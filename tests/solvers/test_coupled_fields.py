"""An additive field beside a multiplier, on a square. A frozen multiplier is integrated out by Gauss's rule."""

from functools import cache

import numpy as np
import pytest
import skfem
from field_references import Dense, line, lyapunov
from plans import planned

import fechaos as fc
from fechaos.discrete.plan import Route

BASIS = skfem.Basis(skfem.MeshQuad().refined(3), skfem.ElementQuad1())
TIMES = [0.2, 1.0]
FIELD = fc.Term(fc.White(), additive=1.0, space="white")


def rate(x):
    return 0.8 * x[0]


PROBLEM = fc.Problem(
    BASIS, diffusion=0.1, dirichlet=0.0, terms=[FIELD, fc.Term(fc.Frozen(), multiplier=rate, product="ordinary")]
)


@cache
def exact(t, strength=1.0):
    dense, variance = Dense(BASIS, 0.1), np.zeros(BASIS.N)
    values, weights = np.polynomial.hermite_e.hermegauss(8)
    for value, weight in zip(values, weights / weights.sum(), strict=True):
        drift = dense.drift + strength * value * dense.inverse @ dense.mass(rate)
        variance[dense.free] += weight * np.diag(lyapunov(drift, dense.white(), t))
    return variance


@cache
def solved(solver=fc.solve, route=None):
    with planned(routes=route and {0: route}):
        return solver(PROBLEM, 1.0, times=TIMES)


@pytest.mark.parametrize(
    ("solver", "route"), [(fc.solve, None), (fc.solve, Route.COLUMNS), (fc.solve, Route.SAMPLED), (fc.march, None)]
)
def test_every_node_feels_the_multiplier(solver, route):
    assert np.max(exact(1.0) / (exact(1.0, 0.0) + 1e-12)) > 1.015
    for t in TIMES:
        assert solved(solver, route).variance(t) == pytest.approx(exact(t), rel=0.007)
    assert "slowest modes in space feel the noise" in str(solved(solver, route))


def test_samples_have_the_variance_and_are_saved(tmp_path):
    solution = solved(fc.solve, None)
    loaded = fc.load_solution(solution.save(tmp_path / "coupled.h5"))
    assert str(loaded) == str(solution)
    for t in TIMES:
        samples = loaded.sample(3000, t)
        assert samples.var(axis=0).sum() == pytest.approx(exact(t).sum(), rel=0.02)
        assert samples[:5] == pytest.approx(solution.sample(5, t), abs=1e-9)


def test_fine_scales_that_the_multiplier_reaches_are_warned_of():
    """Without diffusion every scale is slow."""
    terms = [FIELD, fc.Term(fc.Frozen(), multiplier=0.25, product="ordinary")]
    with pytest.warns(fc.AccuracyWarning, match="also acts on the fine scales of term 0"):
        fc.solve(fc.Problem(line(400), diffusion=1e-9, terms=terms), 1.0, degree=1, modes=1)
