"""Noise that is correlated in space, against closed forms and dense eigenproblems."""

import math

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigh
from scipy.optimize import brentq
from scipy.special import gammaln, kve
from skfem.models import mass as mass_form

from fechaos.fem.data.matern import Matern
from fechaos.fem.integration.triple import as_basis
from fechaos.fem.problem import Problem
from fechaos.fem.random_fields.karhunen_loeve import karhunen_loeve
from fechaos.noise.processes import White
from fechaos.support.errors import AccuracyWarning, InputError, MemoryLimitError

pytestmark = pytest.mark.filterwarnings("ignore:count=.* leaves out")
ROUGH = Matern(0.3, 0.5, 1.0)
SMOOTH = Matern(0.3, 1.5, 1.0)
SQUARE = skfem.MeshTri().refined(3)
GRID = skfem.MeshTri().refined(5)


def layered(x, y):
    return np.cos(9 * (x[0] - y[0])) * np.exp(-np.hypot(x[0] - y[0], 4 * (x[1] - y[1])))


def line(cells):
    return skfem.MeshLine(np.linspace(0, 1, cells + 1))


def expand(domain, covariance, count):
    """The eigenvalues and the fields, once these are checked to be orthogonal and in order."""
    terms = karhunen_loeve(domain, covariance, White(), count=count)
    fields = np.column_stack([term.multiplier for term in terms])
    gram = fields.T @ (mass_form.assemble(as_basis(domain)) @ fields)
    values = gram.diagonal()
    np.testing.assert_allclose(gram, np.diag(values), atol=1e-10 * values[0])
    assert len(terms) == count
    assert np.all(np.diff(values) <= 1e-12 * values[0])
    return values, fields


def exponential_frequencies(length, count):
    """For exp(−|x − y| / length) on (0, 1)."""
    roots = [
        brentq(lambda w, k=k: w + 2 * math.atan(length * w) - k * math.pi, 0, k * math.pi, xtol=1e-14)
        for k in range(1, count + 1)
    ]
    return np.array(roots)


def exponential_eigenvalues(length, count):
    return 2 * length / (1 + (length * exponential_frequencies(length, count)) ** 2)


@pytest.mark.parametrize("cells", [50, 3000])
def test_exponential_eigenvalues_converge_at_second_order(cells):
    exact = exponential_eigenvalues(0.3, 8)
    coarse, fine = (expand(line(n), ROUGH, 8)[0] / exact - 1 for n in (cells, 2 * cells))
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.05)
    assert np.abs(coarse).max() < 50 / cells**2


def test_exponential_eigenfunctions_with_their_signs_on_a_large_graded_mesh():
    x = np.linspace(0, 1, 20_001) ** 3
    _, fields = expand(skfem.MeshLine(x), Matern(0.3, 0.5, 2.0), 4)
    w = exponential_frequencies(0.3, 4)
    shapes = 0.3 * w * np.cos(w * x[:, None]) + np.sin(w * x[:, None])
    sizes = 2 * np.sqrt(exponential_eigenvalues(0.3, 4) / (((0.3 * w) ** 2 + 1) / 2 + 0.3))
    np.testing.assert_allclose(fields, sizes * shapes, atol=1e-5)


@pytest.mark.parametrize(
    ("mesh", "tolerance"),
    [
        (skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 121)] * 2), 3e-3),
        (skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 21)] * 3), 5e-2),
    ],
    ids=["square", "cube"],
)
def test_a_users_separable_covariance_on_a_large_mesh(mesh, tolerance):
    exact = along = exponential_eigenvalues(0.8, 10)
    for _ in range(mesh.dim() - 1):
        exact = np.outer(exact, along).ravel()
    values, _ = expand(mesh, lambda x, y: np.exp(-np.abs(x - y).sum(axis=0) / 0.8), 10)
    np.testing.assert_allclose(values, np.sort(exact)[::-1][:10], rtol=tolerance)


def dense_eigenvalues(domain, covariance):
    basis = as_basis(domain)
    root = np.linalg.cholesky(mass_form.assemble(basis).toarray())
    matrix = covariance(basis.doflocs[:, :, None], basis.doflocs[:, None, :])
    return eigh(root.T @ matrix @ root, eigvals_only=True)[::-1], matrix


@pytest.mark.parametrize(
    "covariance",
    [
        ROUGH,
        Matern(0.5, math.inf, 3.0),
        lambda x, y: np.cos(4 * (x[0] - y[0])) * np.exp(-np.linalg.norm(x - y, axis=0) - (x[1] - y[1]) ** 2),
        lambda x, y: (x[0] > 0.2) * (y[0] > 0.2) * x[1] * y[1] * ROUGH(x, y),
    ],
)
@pytest.mark.parametrize("mesh", [skfem.MeshTri.init_circle(4), skfem.MeshTet().refined(3)], ids=["disc", "cube"])
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_the_path_for_large_meshes_is_within_a_percent_of_the_dense_one(mesh, covariance, monkeypatch):
    monkeypatch.setattr("fechaos.fem.random_fields.vecchia.EXACT_POINTS", 200)
    monkeypatch.setattr("fechaos.fem.random_fields.modes._MOST_INDUCING", 0)
    np.testing.assert_allclose(expand(mesh, covariance, 12)[0], dense_eigenvalues(mesh, covariance)[0][:12], rtol=0.01)


@pytest.mark.parametrize(
    ("mesh", "covariance"),
    [
        (line(2000), lambda x, y: np.exp(-np.abs(x % 0.125 - y % 0.125) / 0.01)),
        (
            skfem.MeshTet().refined(3),
            layered,
        ),
    ],
    ids=["periodic", "layered"],
)
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_a_covariance_that_neighbours_cannot_predict_warns(mesh, covariance, monkeypatch):
    monkeypatch.setattr("fechaos.fem.random_fields.vecchia.EXACT_POINTS", 200)
    monkeypatch.setattr("fechaos.fem.random_fields.modes._MOST_INDUCING", 0)
    with pytest.warns(AccuracyWarning, match="off by"):
        karhunen_loeve(mesh, covariance, White(), count=12)


def with_a_spot(x, y):
    """A smooth field, and a stronger one that lives on a few nodes."""
    first, second = (np.exp(-((z[0] - 0.7) ** 2 + (z[1] - 0.3) ** 2) / 0.03**2) for z in (x, y))
    return SMOOTH(x, y) + 30 * first * second


@pytest.mark.parametrize(
    ("mesh", "covariance"),
    [
        (GRID, SMOOTH),
        (GRID, Matern(0.5, math.inf, 3.0)),
        (GRID, with_a_spot),
        (GRID, lambda x, y: (x[0] > 0.2) * (y[0] > 0.2) * x[1] * y[1] * SMOOTH(x, y)),
        (skfem.MeshTri(GRID.p**3, GRID.t), Matern(0.5, 2.0, 1e-4)),
        (skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP2()), Matern(0.5, 2.5, 1.0)),
        (skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 10)] * 3), Matern(1.0, 2.5, 1.0)),
        (skfem.MeshTet().refined(3), layered),
    ],
    ids=["matern", "gaussian", "spot", "partly zero", "graded", "quadratic", "cube", "layered"],
)
@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_inducing_points_alone_give_the_dense_eigenpairs_of_a_smooth_covariance(mesh, covariance, monkeypatch):
    monkeypatch.setattr("fechaos.fem.random_fields.vecchia.EXACT_POINTS", 200)
    monkeypatch.delattr("fechaos.fem.random_fields.modes._from_neighbours")
    values, fields = expand(mesh, covariance, 12)
    exact, matrix = dense_eigenvalues(mesh, covariance)
    np.testing.assert_allclose(values, exact[:12], rtol=5e-5)
    images = matrix @ (mass_form.assemble(as_basis(mesh)) @ fields) / values
    assert np.all(np.linalg.norm(images - fields, axis=0) < 1e-3 * np.linalg.norm(fields, axis=0))


@pytest.mark.parametrize(
    ("covariance", "cause"),
    [
        (lambda x, y: SMOOTH(x, y) - 0.01 * (x == y).all(axis=0), "not positive semidefinite"),
        (lambda x, y: SMOOTH(x, y) * (1 + 1e-4 * (x[0] - y[0])), "not symmetric"),
        (lambda x, y: -SMOOTH(x, y), "negative"),
    ],
)
def test_inducing_points_pass_no_false_covariance(covariance, cause, monkeypatch):
    monkeypatch.setattr("fechaos.fem.random_fields.vecchia.EXACT_POINTS", 200)
    with pytest.raises(InputError, match=cause):
        karhunen_loeve(GRID, covariance, White(), count=3)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(
    st.sampled_from([line(12), SQUARE, skfem.MeshHex().refined(2), skfem.Basis(SQUARE, skfem.ElementTriP2())]),
    st.builds(Matern, st.floats(0.8, 5), st.floats(0.5, 6), st.floats(-6, 6).map(lambda power: 10**power)),
)
def test_all_the_terms_together_give_back_the_covariance(domain, covariance):
    exact, matrix = dense_eigenvalues(domain, covariance)
    values, fields = expand(domain, covariance, len(exact))
    np.testing.assert_allclose(values, exact, atol=1e-10 * exact[0])
    np.testing.assert_allclose(fields @ fields.T, matrix, atol=1e-9 * matrix.max())


@pytest.mark.parametrize(
    "element",
    [skfem.ElementLineP0(), skfem.ElementLineP1DG(), skfem.ElementLineHermite(), skfem.ElementLineMini()],
    ids=lambda element: type(element).__name__,
)
def test_other_elements(element):
    values, _ = expand(skfem.Basis(line(100), element), ROUGH, 4)
    np.testing.assert_allclose(values, exponential_eigenvalues(0.3, 4), rtol=2e-3)


@pytest.mark.parametrize("mesh", [line(10), line(2600), skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 51)] * 2)])
@pytest.mark.parametrize("variance", [0, 4])
def test_terms_beyond_the_rank_are_zero(mesh, variance):
    terms = karhunen_loeve(mesh, lambda x, y: variance, White(), count=3, additive=True)
    np.testing.assert_allclose(terms[0].additive, math.sqrt(variance), rtol=1e-6)
    np.testing.assert_allclose([term.additive for term in terms[1:]], 0, atol=1e-6)
    assert all(term.multiplier is None and term.noise == White() for term in terms)


def test_terms_are_reproducible_and_make_a_problem():
    first, second = (karhunen_loeve(line(2600), ROUGH, White(), count=3) for _ in range(2))
    assert all(np.array_equal(a.multiplier, b.multiplier) for a, b in zip(first, second, strict=True))
    assert len(Problem(line(2600), terms=first).terms) == 3


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1, 1.5, 2.5, 7.3, 60])
def test_matern_is_the_bessel_formula(smoothness):
    distance = np.geomspace(1e-3, 30, 200)
    z = math.sqrt(2 * smoothness) * distance / 2
    logarithm = (1 - smoothness) * math.log(2) - gammaln(smoothness) + smoothness * np.log(z) - z
    covariance = Matern(2, smoothness, 3)
    found = covariance([0.6 * distance, 0.8 * distance], [0, 0])
    np.testing.assert_allclose(found, 9 * np.exp(logarithm + np.log(kve(smoothness, z))), atol=1e-11)
    assert covariance([1, 2], [1, 2]) == 9
    assert covariance(0, 1e9) == pytest.approx(0, abs=1e-100)


def test_matern_tends_to_the_squared_exponential():
    assert Matern(2, math.inf, 1)(0, 2) == pytest.approx(math.exp(-0.5))
    assert Matern(2, 1000, 1)(0, 2) == pytest.approx(math.exp(-0.5), rel=1e-3)


@pytest.mark.parametrize("arguments", [(0, 1, 1), (1, -1, 1), (1, 1e4, 1), (1, 1, math.nan), (1, "1", 1)])
def test_bad_matern_parameters_are_refused(arguments):
    with pytest.raises(InputError, match="must be"):
        Matern(*arguments)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"covariance": lambda x, y: np.abs(x[0] - y[0]) < 0.3}, "not positive semidefinite"),
        ({"covariance": lambda x, y: np.exp(x[0] - y[0])}, "not symmetric"),
        ({"covariance": lambda x, y: -1.0}, "negative"),
        ({"covariance": lambda x, y: 1 / (x[0] - y[0])}, "finite"),
        ({"covariance": lambda x, y: 1j * x[0]}, "real"),
        ({"covariance": lambda x, y: math.exp(x[0] * y[0])}, "NumPy"),
        ({"covariance": lambda x, y: np.exp(-np.abs(x - y))}, "one value"),
        ({"covariance": lambda x, y: np.exp(-np.linalg.norm(x - y))}, "axis=0"),
        ({"covariance": 0.3}, "Matern"),
        ({"noise": "white"}, "noise"),
        ({"count": 0}, "count"),
        ({"count": 82}, "only 81"),
        ({"additive": "no"}, "additive"),
        ({"domain": skfem.Basis(SQUARE, skfem.ElementVector(skfem.ElementTriP1()))}, "scalar"),
    ],
)
def test_bad_arguments_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        karhunen_loeve(**{"domain": SQUARE, "covariance": ROUGH, "noise": White(), "count": 3, **changes})


def test_too_many_modes_are_refused_at_once():
    with pytest.raises(MemoryLimitError, match="Lower count"):
        karhunen_loeve(line(50_000), ROUGH, White(), count=20_000)


@pytest.mark.parametrize("element", [skfem.ElementLineP1(), skfem.ElementLineP2(), skfem.ElementLineHermite()])
@pytest.mark.filterwarnings("error:count=.* leaves out")
def test_too_few_terms_warn_of_the_share_that_they_leave_out(element):
    basis, covariance = skfem.Basis(line(200), element), Matern(0.1, 0.5, 3.0)
    left_out = 1 - exponential_eigenvalues(0.1, 5).sum()
    with pytest.warns(AccuracyWarning, match=f"leaves out {left_out:.0%} .* Raise count, .*space=covariance"):
        karhunen_loeve(basis, covariance, White(), count=5)
    assert 1 - exponential_eigenvalues(0.1, 25).sum() < 0.1
    assert len(karhunen_loeve(basis, covariance, White(), count=25)) == 25


def test_a_length_below_the_cells_warns():
    with pytest.warns(AccuracyWarning, match="too coarse"):
        karhunen_loeve(SQUARE, Matern(0.05, 1.5, 1), White(), count=3)
