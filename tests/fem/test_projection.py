"""Terms that are finer than the mesh, against exact integrals and the white noise of the same mesh."""

import numpy as np
import pytest
import skfem as sk
from scipy.linalg import eigh

import fechaos as fc
from fechaos.fem.problem import assembly_of

LINE = sk.MeshLine(np.linspace(0, 1, 17))


def assembled(domain, **parts):
    return assembly_of(fc.Problem(domain, terms=fc.Term(fc.White(), **parts))).first_terms(1)[0]


def test_the_load_of_every_wave_is_its_projection():
    frequencies = np.exp(np.random.default_rng(0).uniform(2, 8, 300))
    terms = [fc.Term(fc.White(), additive=lambda x, k=k: np.sin(k * x[0] + 1)) for k in frequencies]
    x, h = LINE.p[0, 1:-1], 1 / 16
    for k, term in zip(frequencies, assembly_of(fc.Problem(LINE, terms=terms)).first_terms(300), strict=True):
        exact = np.sin(k * x + 1) * np.sinc(k * h / (2 * np.pi)) ** 2
        assert np.abs(term.additive[()].constant[1:-1] / h - exact).max() < (5e-3 if k * h < 5 else 1e-3), k


@pytest.mark.parametrize("kind", [sk.MeshTri, sk.MeshQuad, sk.MeshTet, sk.MeshHex])
def test_multipliers_transports_and_loads_in_cells_of_every_shape(kind):
    dim = kind.elem.refdom.dim()
    mesh = kind.init_tensor(*[np.linspace(0, 1, 3)] * dim)
    k = np.array([31.0, 17.0, 9.0])[:dim]

    def wave(x):
        return np.cos(np.tensordot(k, x, 1))

    term, ones = assembled(mesh, additive=wave, multiplier=wave), np.ones(mesh.nvertices)
    moved = assembled(mesh, transport=[wave] + [0.0] * (dim - 1)).operator.constant @ mesh.p[0]
    exact = np.prod(np.expm1(1j * k) / (1j * k)).real
    for load in (term.additive[()].constant, term.operator.constant @ ones, moved):
        assert load.sum() == pytest.approx(exact, abs=1e-5)


def test_a_smooth_field_or_a_jump_keeps_the_quadrature_of_the_basis():
    basis = sk.Basis(sk.MeshTri().refined(4), sk.ElementTriP1())
    for field in (
        lambda x: np.sin(9 * x[0]),
        lambda x: 1.0 * (np.hypot(*x) < 0.6),
        lambda x: basis.interpolate(basis.doflocs[0]),
    ):
        exact = sk.LinearForm(lambda v, w, field=field: field(w.x) * v).assemble(basis)
        np.testing.assert_allclose(assembled(basis, additive=field).additive[()].constant, exact, atol=1e-15)


def sine(number):
    return fc.Term(fc.White(), additive=lambda x: 2**0.5 * np.sin((number + 1) * np.pi * x[0]))


def test_the_sine_series_is_the_white_noise_of_the_mesh():
    problem = fc.Problem(LINE, diffusion=0.1, dirichlet=0.0, terms=fc.Series(sine))
    with pytest.warns(fc.AccuracyWarning) as seen:
        solution = fc.solve(problem, 0.1, times=[0.03, 0.1], tol=0.02)
    assert any('space="white"' in str(warning.message) for warning in seen)
    inner = (matrix.toarray()[1:-1, 1:-1] for matrix in (problem.triple.stiffness, problem.triple.mass))
    rates = 0.1 * eigh(*inner, eigvals_only=True)
    for t in (0.03, 0.1):
        assert solution.mean_square(t) == pytest.approx(np.sum(-np.expm1(-2 * rates * t) / (2 * rates)), rel=2e-3)


@pytest.mark.parametrize("options", [{}, {"velocity": 1.0, "stabilise": True}])
def test_a_fine_wave_that_grows_in_time_has_no_effect(options):
    """Two Gauss points take this wave for a constant."""

    def variance(k):
        term = fc.Term(fc.White(), additive=lambda x, t: t * np.cos(k * x[0]))
        return fc.solve(fc.Problem(LINE, terms=term, **options), 1.0).total_variance()

    assert variance(0.0) == pytest.approx(1 / 3, rel=1e-2)
    assert variance(5 * 32 * np.pi) < 1e-6


def test_a_wave_too_fine_to_integrate_warns(monkeypatch):
    monkeypatch.setattr("fechaos.fem.integration.projection._MOST_VALUES", 320)
    with pytest.warns(fc.AccuracyWarning, match='too fast.*space="white"'):
        assembled(LINE, additive=lambda x: np.sin(2000 * x[0]))
