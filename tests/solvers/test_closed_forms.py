"""solve against answers that are known exactly."""

import math

import numpy as np
import pytest
import skfem
from references import damped_variance, derivative, relative_gap, stiffness, weighted_mass, white_noise_moments
from rod import MEAN_AT_ORIGIN, NOISES, TABLE, initial, line, rod, table_entry

import fechaos as fc

ALL_NOISES = [
    *NOISES.values(),
    fc.Exponential(0.3),
    fc.Gaussian(lambda s, t: np.minimum(s, t) + s * t),
    fc.Volterra(lambda t, s: 1 + t - s),
]


@pytest.mark.parametrize("noise", ALL_NOISES, ids=repr)
def test_constant_multiplier_is_lognormal(noise):
    problem = fc.Problem(line(), diffusion=0.1, initial=initial, terms=[fc.Term(noise, multiplier=0.5)])
    solution = fc.solve(problem, 0.8, steps=200, degree=8, modes=1)
    spread, x = 0.25 * noise.covariance(0.8, 0.8), solution.basis.doflocs[0]
    flow = 1 + 0.5 * np.exp(-0.08 * np.pi**2) * np.cos(np.pi * x)
    np.testing.assert_allclose(solution.mean(), flow, rtol=3e-5)
    for k in range(1, 5):
        expected = flow**2 * spread**k / math.factorial(k)
        np.testing.assert_allclose(solution.coefficient([(0, 0)] * k) ** 2, expected, rtol=2e-3)
    np.testing.assert_allclose(solution.variance(), flow**2 * np.expm1(spread), rtol=1e-4)
    increments = np.full((1, 200), 0.7 / 200)
    np.testing.assert_allclose(solution.realize(increments), flow * np.exp(0.35 - spread / 2), rtol=1e-4)


@pytest.mark.parametrize("noise", ALL_NOISES, ids=repr)
def test_additive_noise_on_an_eigenfunction(noise):
    terms = [fc.Term(noise, additive=lambda x: np.sin(np.pi * x[0]))]
    problem = fc.Problem(line(), diffusion=0.2, dirichlet=0.0, terms=terms)
    solution = fc.solve(problem, 1.0, steps=200, times=[0.3, 1.0], tol=0.01)
    for t in (0.3, 1.0):
        expected = np.sin(np.pi * solution.basis.doflocs[0]) ** 2 * damped_variance(noise, 0.2 * np.pi**2, t)
        assert relative_gap(solution.variance(t), expected) < 5e-4
    assert max(map(len, solution.indices)) == 1


def test_white_noises_follow_the_lyapunov_equation():
    """Three noises of all kinds that do not commute, with flow, a source and a boundary value."""
    basis = line(10, skfem.ElementLineP1)
    terms = [
        fc.Term(fc.White(), multiplier=lambda x: 0.5 * x[0]),
        fc.Term(fc.White(), transport=lambda x: 0.1 * (1 + x[0]), additive=0.1),
        fc.Term(fc.White(), additive=lambda x: 0.2 * x[0]),
    ]
    problem = fc.Problem(
        basis,
        diffusion=0.1,
        velocity=0.4,
        reaction=-0.3,
        source=0.5,
        initial=initial,
        dirichlet={"left": 1.5},
        terms=terms,
    )
    solution = fc.solve(problem, 0.5, steps=200, times=[0.2, 0.5], tol=0.03)
    mass, x = weighted_mass(basis), basis.doflocs[0]
    drift = -0.1 * stiffness(basis) - 0.4 * derivative(basis) - 0.3 * mass
    operators = [weighted_mass(basis, lambda x: 0.5 * x[0]), derivative(basis, lambda x: 0.1 * (1 + x[0])), 0 * mass]
    loads = [0 * x, mass @ (0.1 + 0 * x), mass @ (0.2 * x)]
    expected = white_noise_moments(
        mass[1:, 1:],
        drift[1:, 1:],
        [b[1:, 1:] for b in operators],
        initial([x[1:]]),
        [0.2, 0.5],
        source=0.5 * mass.sum(axis=1)[1:] + 1.5 * drift[1:, 0],
        additive=[g[1:] + 1.5 * b[1:, 0] for g, b in zip(loads, operators, strict=True)],
    )
    for t, (mean, variance) in zip((0.2, 0.5), expected, strict=True):
        np.testing.assert_allclose(solution.mean(t), np.append(1.5, mean), rtol=2e-5)
        assert relative_gap(solution.variance(t), np.append(0.0, variance)) < 1.5e-3


def _domain(name):
    ticks, across = np.linspace(0, 1, 11), np.linspace(0, 1, 2)
    if name == "square":
        return skfem.Basis(skfem.MeshTri.init_tensor(ticks, np.linspace(0, 1, 4)), skfem.ElementTriP2())
    if name == "cube":
        return skfem.Basis(skfem.MeshHex.init_tensor(ticks, across, across), skfem.ElementHex2(), intorder=5)
    return line()


@pytest.mark.parametrize(
    ("name", "domain"), [*((name, "line") for name in NOISES), ("white", "square"), ("rough", "square"), ("ou", "cube")]
)
def test_rod_table(name, domain):
    problem = rod(name, _domain(domain))
    for t in (0.25, 0.5, 1):
        solution = fc.solve(problem, t, degree=6, modes=5)
        np.testing.assert_allclose(table_entry(solution), TABLE[name][t], rtol=1e-3)
    assert solution.mean()[0] == pytest.approx(MEAN_AT_ORIGIN, rel=1e-4)


def test_mixed_noises_add_their_exponents():
    noises = [fc.White(), fc.Fractional(0.8), fc.OrnsteinUhlenbeck(1.0), fc.White()]
    problem = fc.Problem(line(2), initial=2.0, terms=[fc.Term(noise, multiplier=0.3) for noise in noises])
    for kept in (4, 3):
        spread = sum(0.09 * noise.covariance(1.0, 1.0) for noise in noises[:kept])
        with pytest.warns(fc.AccuracyWarning, match="misses") if kept == 3 else np.errstate():
            solution = fc.solve(problem, 1.0, degree=6, modes=1, noises=kept)
        assert solution.total_variance() == pytest.approx(4 * np.expm1(spread), rel=1e-4)


def test_time_dependent_multiplier_and_reaction():
    terms = [fc.Term(fc.White(), multiplier=lambda x, t: 0.4 + 0.5 * t)]
    problem = fc.Problem(line(2), initial=1.0, reaction=lambda x, t: -t, terms=terms)
    solution = fc.solve(problem, 1.0, times=[0.5, 1.0], tol=0.01)
    for t in (0.5, 1.0):
        spread = ((0.4 + 0.5 * t) ** 3 - 0.4**3) / 1.5
        assert solution.total_variance(t) == pytest.approx(np.exp(-(t**2)) * np.expm1(spread), rel=4e-4)


def test_data_that_depend_on_the_noise():
    """u = (1 + ξ) ⋄ exp⋄(σ ξ) at t = 1, whose coefficient of degree k is (σ^k + k σ^(k−1)) / √k!."""
    start = fc.Expansion({(): 1.0, ((0, 0),): 1.0})
    problem = fc.Problem(line(2), initial=start, terms=[fc.Term(fc.White(), multiplier=0.5)])
    exact = [(0.5**k + k * 0.5 ** (k - 1)) / math.sqrt(math.factorial(k)) for k in range(1, 20)]
    by_hand = fc.solve(problem, 1.0, degree=7, modes=1)
    np.testing.assert_allclose([by_hand.coefficient([(0, 0)] * k)[0] for k in (1, 2, 3)], exact[:3], rtol=1e-4)
    chosen = fc.solve(problem, 1.0, times=[0.5, 1.0], tol=0.02)
    assert chosen.total_variance() == pytest.approx(np.sum(np.square(exact)), rel=5e-4)
    # E|(1 + z) exp(w)|² for complex z and w with E z w̄ = σ t and E|w|² = σ² t.
    assert chosen.total_variance(0.5) == pytest.approx(np.exp(0.125) * (1.25**2 + 1) - 1, rel=5e-4)
    assert chosen.total_variance(0.0) == pytest.approx(1.0)
