"""A geometry is one small class. These two exist only here."""

import pickle

import numpy as np
import pytest
import skfem
from scipy.special import j0, j1, jn_zeros

import fechaos as fc
from fechaos.fem.integration.geometry import Geometry
from fechaos.fem.problem import assembly_of, restated

ROOTS = jn_zeros(0, 400)


class Disc(Geometry):
    """x is the radius."""

    def weight(self, basis):
        return 2 * np.pi * np.asarray(basis.global_coordinates())[0]


class Arc(Geometry):
    """x is the angle on a unit circle, and distance is taken along the chord."""

    def positions(self, points):
        return np.array([np.cos(points[0]), np.sin(points[0])])


def radius(geometry, cells=32, end=1.0):
    mesh = skfem.MeshLine(np.linspace(0, end, cells + 1)).with_boundaries({"rim": lambda x: x[0] == end})
    return geometry.weighted(skfem.Basis(mesh, skfem.ElementLineP2()))


def slowest_mode(x):
    return j0(ROOTS[0] * x[0])


def test_a_disc_cools_as_a_bessel_function():
    problem = fc.Problem(radius(Disc()), initial=slowest_mode, dirichlet={"rim": 0.0})
    solution = fc.solve(pickle.loads(pickle.dumps(problem)), 0.1, steps=200)
    decay = np.exp(-0.1 * ROOTS[0] ** 2)
    np.testing.assert_allclose(solution.mean(), decay * slowest_mode(problem.basis.doflocs), atol=1e-4)
    assert solution.mean_square() == pytest.approx(np.pi * (decay * j1(ROOTS[0])) ** 2, rel=2e-4)
    flux = solution.functional(skfem.Functional(lambda w: w.u.grad[0]), boundary="rim")
    assert flux.mean() == pytest.approx(-2 * np.pi * decay * ROOTS[0] * j1(ROOTS[0]), rel=1e-3)


def test_white_noise_on_a_disc_has_the_variance_of_the_bessel_series():
    noise = fc.Term(fc.White(), additive=1.0, space="white")
    state = fc.stationary(fc.Problem(radius(Disc()), dirichlet={"rim": 0.0}, terms=noise))
    # A normalised mode has the variance 1 / 2λ and the squared integral 4π / λ.
    heat = state.functional(skfem.LinearForm(lambda v, _: v))
    assert heat.variance() == pytest.approx(np.sum(2 * np.pi / ROOTS**4), rel=1e-5)


def test_forms_boundaries_and_fine_quadrature_are_weighted():
    basis = radius(Disc(), cells=16, end=2.0)
    unweighted, one = skfem.Basis(basis.mesh, basis.elem), skfem.LinearForm(lambda v, _: v)
    parts = [{"additive": one}, {"additive": (one, unweighted)}, {"additive": {"rim": one}}, {"neumann": {"rim": 3.0}}]
    parts.append({"additive": lambda x: np.cos(100 * x[0])})
    terms = assembly_of(fc.Problem(basis, terms=[fc.Term(fc.White(), **part) for part in parts])).first_terms(5)
    wave = 2 * np.sin(200) / 100 + (np.cos(200) - 1) / 100**2
    totals = [term.additive[()].constant.sum() for term in terms]
    np.testing.assert_allclose(totals, 2 * np.pi * np.array([2, 2, 2, 6, wave]), rtol=1e-3)


def test_random_fields_take_the_distance_of_the_geometry():
    basis = radius(Arc(), end=6.0)
    terms = fc.karhunen_loeve(basis, fc.Matern(1.0, 0.5, 1.0), fc.White(), count=basis.N)
    modes, angles = np.array([term.multiplier for term in terms]), basis.doflocs[0]
    np.testing.assert_allclose(modes.T @ modes, np.exp(-2 * np.abs(np.sin((angles - angles[:, None]) / 2))), atol=1e-9)


def test_a_restated_problem_keeps_its_geometry():
    problem = restated(fc.Problem(radius(Disc())), skfem.MeshLine(np.linspace(0, 3, 4)))
    assert problem.triple.mass.sum() == pytest.approx(9 * np.pi)
