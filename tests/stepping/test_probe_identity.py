"""Σ u_α z^α / √α! solves a deterministic equation, which tests every coefficient at once."""

import math
from collections import Counter

import numpy as np
import pytest
import skfem
from references import derivative, slope, stiffness, weighted_mass
from rod import initial, line, multiplier
from scipy.integrate import solve_ivp

import fechaos as fc

STEPS, MODES = 24, 2
BASIS = line(8, skfem.ElementLineP1)
NOISES = (fc.Fractional(0.7), fc.OrnsteinUhlenbeck(1.5))
pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]


def mode_integrals(noise, steps):
    t = np.linspace(0, 1, steps + 1)
    covariance = np.diff(np.diff(noise.covariance(t[:, None], t[None]), axis=0), axis=1)
    polynomials = np.polynomial.legendre.legvander(t[1:] + t[:-1] - 1, MODES - 1)
    return covariance @ polynomials @ np.linalg.inv(np.linalg.cholesky(polynomials.T @ covariance @ polynomials)).T


def problem():
    additive = fc.Expansion({(): 0.2, ((0, 1),): lambda x: x[0]})
    return fc.Problem(
        BASIS,
        diffusion=0.1,
        velocity=0.3,
        initial=fc.Expansion({(): initial, ((1, 0),): 0.3}),
        source=fc.Expansion({((0, 0), (0, 0)): 0.5}),
        terms=[fc.Term(NOISES[0], multiplier=multiplier), fc.Term(NOISES[1], transport=0.2, additive=additive)],
    )


def equation(z):
    """(M, A, F, v(0), the noise's matrix and load for two increments)"""
    mass, x = weighted_mass(BASIS), BASIS.doflocs[0]
    operators = weighted_mass(BASIS, multiplier), 0.2 * derivative(BASIS)
    return (
        mass,
        -0.1 * stiffness(BASIS) - 0.3 * derivative(BASIS),
        mass.sum(axis=1) * 0.5 * z[0, 0] ** 2 / np.sqrt(2),
        initial([x]) + 0.3 * z[1, 0],
        lambda dx: (dx[0] * operators[0] + dx[1] * operators[1], dx[1] * mass @ (0.2 + z[0, 1] * x)),
    )


def increments(z, steps):
    return np.column_stack([mode_integrals(noise, steps) @ row for noise, row in zip(NOISES, z, strict=True)])


def stepped(z, scheme):
    """The same time scheme on dense matrices, with the noise implicit."""
    mass, drift, source, v, noise = equation(z)
    for step, dx in enumerate(increments(z, STEPS)):
        halves = scheme != "euler" and step < 2
        h, theta = 1 / STEPS / (1 + halves), 1.0 if halves or scheme == "euler" else 0.5
        matrix, load = noise(dx / (1 + halves))
        for _ in range(1 + halves):
            rhs = (mass + (1 - theta) * h * drift + matrix / 2) @ v + h * source + load
            v = np.linalg.solve(mass - theta * h * drift - matrix / 2, rhs)
    return v


def truncated_sum(solution, z):
    def monomial(index):
        return math.prod(z[pair] ** power / math.sqrt(math.factorial(power)) for pair, power in Counter(index).items())

    return sum(solution.coefficient(index) * monomial(index) for index in solution.indices)


@pytest.mark.parametrize("scheme", ["crank-nicolson", "euler"])
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_remainder_is_of_the_next_order(degree, scheme):
    solution = fc.solve(problem(), 1.0, steps=STEPS, degree=degree, modes=MODES, scheme=scheme, reduce=False)
    direction, sizes = np.random.default_rng(degree).standard_normal((2, MODES)), [0.1, 0.05, 0.025]
    errors = [np.linalg.norm(truncated_sum(solution, s * direction) - stepped(s * direction, scheme)) for s in sizes]
    assert slope(sizes, errors) == pytest.approx(degree + 1, abs=0.1)


def test_sum_matches_an_ode_solver():
    steps, z = 200, 0.5 * np.random.default_rng(0).standard_normal((2, MODES))
    mass, drift, source, v, noise = equation(z)
    for dx in increments(z, steps):
        matrix, load = noise(dx * steps)
        a, f = np.linalg.solve(mass, drift + matrix), np.linalg.solve(mass, source + load)
        v = solve_ivp(lambda t, y, a=a, f=f: a @ y + f, (0, 1 / steps), v, rtol=1e-10, atol=1e-12).y[:, -1]
    solution = fc.solve(problem(), 1.0, steps=steps, degree=6, modes=MODES, reduce=False)
    np.testing.assert_allclose(truncated_sum(solution, z), v, rtol=2e-5)


@pytest.mark.parametrize("shared_bytes", [0, 1 << 30])
def test_panels_and_threads_change_nothing(monkeypatch, shared_bytes):
    plain = fc.solve(problem(), 1.0, steps=6, degree=5, modes=4, reduce=False)
    monkeypatch.setenv("FECHAOS_THREADS", "3")
    monkeypatch.setattr("fechaos.stepping.coupling.THREAD_SECONDS", 0.0)
    monkeypatch.setattr("fechaos.stepping.coupling.SHARED_BYTES", shared_bytes)
    monkeypatch.setattr("fechaos.linalg.sparse.PANEL_WIDTH", 19)
    monkeypatch.setattr("fechaos.linalg.sparse.PANEL_NUMBERS", 0)
    cut = fc.solve(problem(), 1.0, steps=6, degree=5, modes=4, reduce=False)
    np.testing.assert_allclose(cut.sample(3), plain.sample(3), rtol=1e-12)
