"""Covariances on periodic meshes, against closed forms and Fourier sums."""

import math

import numpy as np
import pytest
import skfem as sk

import fechaos as fc
from fechaos.fem.integration.triple import as_basis
from fechaos.fem.random_fields.wrapping import covariance_on
from fechaos.mesh.joining import periodic


def joined(kind, cells, axes, lengths=(1.0, 1.0, 1.0)):
    return periodic(
        kind.init_tensor(*[np.linspace(0, end, cells + 1) for end in lengths[: kind.elem.refdom.dim()]]), axes
    )


def on_a_circle(distance, length):
    """The images of exp(−|d| / length) with the period 1, scaled to the variance 1."""
    return np.cosh((np.abs(distance) - 0.5) / length) / np.cosh(0.5 / length)


def covariance_of(terms):
    fields = np.column_stack([term.multiplier for term in terms])
    return fields @ fields.T


@pytest.mark.parametrize("length", [0.1, 1.0, 30.0])
@pytest.mark.parametrize(
    "mesh", [joined(sk.MeshLine1, 40, 0), sk.MeshLine1DG.init_tensor(np.linspace(0, 1, 41), periodic=[0])]
)
def test_an_exponential_covariance_on_a_circle(mesh, length):
    x = as_basis(mesh).doflocs[0]
    terms = fc.karhunen_loeve(mesh, fc.Matern(length, 0.5, 2.0), fc.White(), count=40)
    np.testing.assert_allclose(covariance_of(terms), 4 * on_a_circle(x[:, None] - x, length), atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "axes"), [(sk.MeshTri, [1]), (sk.MeshQuad, [0, 1]), (sk.MeshTet, [0, 2]), (sk.MeshHex, [0, 1, 2])]
)
def test_a_gaussian_covariance_is_its_fourier_series(kind, axes):
    ends = np.array([1.0, 1.5, 0.8])
    basis = as_basis(joined(kind, 3, axes, ends))
    x, y = np.random.default_rng(0).random((2, basis.mesh.dim(), 200)) * ends[: basis.mesh.dim(), None]
    exact = 9.0
    for axis, distance in enumerate(x - y):
        k = 2 * np.pi * np.arange(-30, 31) / ends[axis]
        spectrum = np.exp(-((0.6 * k) ** 2) / 2)
        wrapped = np.cos(distance[:, None] * k) @ spectrum / spectrum.sum()
        exact = exact * (wrapped if axis in axes else np.exp(-((distance / 0.6) ** 2) / 2))
    np.testing.assert_allclose(covariance_on(basis, fc.Matern(0.6, math.inf, 3.0))(x, y), exact, atol=1e-8)


def test_a_users_covariance_with_kinks_and_a_variance_that_varies():
    def std(x):
        return 2 + np.sin(2 * np.pi * x[0]) + x[1]

    def covariance(x, y):
        return std(x) * std(y) * np.exp(-np.abs(x - y).sum(axis=0) / 0.7)

    x, y = np.random.default_rng(0).random((2, 2, 200))
    exact = std(x) * std(y) * on_a_circle(x[0] - y[0], 0.7) * np.exp(-np.abs(x[1] - y[1]) / 0.7)
    np.testing.assert_allclose(covariance_on(as_basis(joined(sk.MeshTri, 4, 0)), covariance)(x, y), exact, atol=1e-8)


def test_a_covariance_is_not_summed_where_it_is_periodic_already():
    basis = as_basis(joined(sk.MeshQuad, 4, [0, 1]))
    wrapped = covariance_on(basis, lambda x, y: np.cos(2 * np.pi * (x[0] - y[0])) * np.exp(-np.abs(x[1] - y[1])))
    x, y = np.random.default_rng(0).random((2, 2, 50))
    np.testing.assert_allclose(
        wrapped(x, y), np.cos(2 * np.pi * (x[0] - y[0])) * on_a_circle(x[1] - y[1], 1.0), atol=1e-8
    )
    assert covariance_on(basis, wrapped) is wrapped


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (lambda x, y: np.minimum(x[0], y[0]), "both points"),
        (lambda x, y: (1 + (x[0] - y[0]) ** 2) ** -0.3, "died away"),
    ],
)
def test_a_covariance_that_has_no_sum_warns(covariance, cause):
    with pytest.warns(fc.AccuracyWarning, match=cause):
        assert covariance_on(as_basis(joined(sk.MeshLine1, 8, 0)), covariance) is covariance


def test_neighbours_reach_across_the_seam_of_a_large_mesh(monkeypatch):
    monkeypatch.setattr("fechaos.fem.random_fields.vecchia.EXACT_POINTS", 40)
    mesh = joined(sk.MeshLine1, 200, 0)
    terms = fc.karhunen_loeve(mesh, fc.Matern(0.1, 0.5, 1.0), fc.White(), count=200)
    np.testing.assert_allclose(covariance_of(terms), on_a_circle(mesh.p.T - mesh.p, 0.1), atol=1e-3)


def test_noise_on_a_torus_converges_to_the_fourier_sum():
    k = 2 * np.pi * np.array(np.meshgrid(*[np.arange(-20, 21)] * 2))
    squares = (k**2).sum(axis=0)
    spectrum, rates = np.exp(-squares * 0.25**2 / 2), 0.02 * squares + 0.5
    errors = []
    for cells in (12, 24):
        mesh = joined(sk.MeshQuad, cells, "xy")
        terms = fc.karhunen_loeve(mesh, fc.Matern(0.25, math.inf, 1.0), fc.White(), count=37, additive=True)
        problem = fc.Problem(mesh, diffusion=0.02, reaction=-0.5, velocity=[0.2, -0.2], terms=terms)
        solution = fc.solve(problem, 1.0, times=[0.4, 1.0], tol=0.003)
        exact = [np.sum(spectrum * -np.expm1(-2 * rates * t) / (2 * rates)) / spectrum.sum() for t in (0.4, 1.0)]
        variances = np.array([solution.variance(t) for t in (0.4, 1.0)])
        assert np.ptp(variances, axis=1).max() < 1e-4
        errors.append(1 - variances.mean(axis=1) / exact)
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.15)
    assert errors[1].max() < 2e-3


def test_a_random_start_wraps():
    problem = fc.Problem(joined(sk.MeshLine1, 64, 0), diffusion=0.05, initial=fc.RandomField(fc.Matern(0.3, 1.5, 1.0)))
    k = 2 * np.pi * np.arange(-500, 501)
    spectrum = (3 / 0.3**2 + k**2) ** -2.0
    solution = fc.solve(problem, 0.2)
    exact = np.cos(np.outer(problem.basis.doflocs[0], k)) @ (spectrum * np.exp(-0.02 * k**2)) / spectrum.sum()
    np.testing.assert_allclose(solution.covariance(1.0), exact, atol=2e-3)
