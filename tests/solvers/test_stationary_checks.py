"""Each check of `stationary` fires when what it checks is broken. The reference is SciPy's Lyapunov solver."""

import numpy as np
import pytest
import skfem
from plans import planned
from scipy.linalg import solve_continuous_lyapunov
from skfem.helpers import dot

import fechaos as fc
from fechaos.discrete.plan import Method
from fechaos.solvers import stationary
from fechaos.solvers.settling import covariance, subspace

BASIS = skfem.Basis(skfem.MeshTri.init_tensor(np.linspace(0, 1, 25), np.linspace(0, 0.5, 13)), skfem.ElementTriP1())


def two_materials(ratio):
    """A problem with a source in each that heats it at the same rate, and its variance."""

    def material(x):
        return np.where(x[0] > 0.5, ratio, 1.0)

    sources = [lambda x: 1.0 * (x[0] < 0.125), lambda x: material(x) * (x[0] > 0.875)]
    capacity = skfem.BilinearForm(lambda u, v, w: material(w.x) * u * v).assemble(BASIS).toarray()
    stiffness = skfem.BilinearForm(lambda u, v, w: material(w.x) * dot(u.grad, v.grad)).assemble(BASIS).toarray()
    loads = np.array([skfem.LinearForm(lambda v, w, f=f: f(w.x) * v).assemble(BASIS) for f in sources]).T
    scale = capacity.diagonal()[:, None]
    rates, kicks = (np.linalg.solve(capacity / scale, part / scale) for part in (stiffness + capacity, loads))
    terms = [fc.Term(fc.White(), additive=source) for source in sources]
    problem = fc.Problem(BASIS, capacity=material, diffusion=material, reaction=lambda x: -material(x), terms=terms)
    return problem, solve_continuous_lyapunov(rates, kicks @ kicks.T).diagonal()


@pytest.fixture
def only_subspaces():
    with planned(Method.KRYLOV):
        yield


@pytest.mark.parametrize("ratio", [3e-4, 1e-9])
def test_sources_in_very_unlike_materials(ratio, only_subspaces):
    problem, exact = two_materials(ratio)
    np.testing.assert_allclose(fc.stationary(problem).variance(), exact, rtol=1e-3)


def test_the_witness_sees_a_load_that_the_builder_overlooks(monkeypatch, only_subspaces):
    problem, exact = two_materials(3e-4)
    monkeypatch.setattr(subspace._Subspace, "_groups", lambda self: [(next(iter(self._loads.values()))[:, :1], 1.0)])
    with pytest.warns(fc.AccuracyWarning, match="short of tol"):
        assert np.abs(fc.stationary(problem).variance() / exact - 1).max() > 1e-3  # the default tol


def test_a_subspace_that_stops_early_is_warned_of(monkeypatch, only_subspaces):
    monkeypatch.setattr(stationary, "_MOST_RANK", 16)
    with pytest.warns(fc.AccuracyWarning, match="short of tol"):
        state = fc.stationary(two_materials(3e-4)[0], tol=1e-9)
    with pytest.warns(fc.AccuracyWarning, match="values of this variance may be off"):
        state.at([0.6, 0.1]).variance()


def test_modes_that_rounding_has_spoilt_are_warned_of(monkeypatch):
    generator, modes_of = np.random.default_rng(0), covariance.modes_of

    def spoilt(equation, capacity, stiffness, *rest):
        return modes_of(equation, capacity, stiffness * (1 + 1e-3 * generator.normal(size=stiffness.shape)), *rest)

    monkeypatch.setattr(covariance, "modes_of", spoilt)
    terms = [fc.Term(fc.White(), additive=1.0)]
    with pytest.warns(fc.AccuracyWarning, match="Rounding changes the variance"):
        fc.stationary(fc.Problem(skfem.MeshLine().refined(4), velocity=1.0, dirichlet=0.0, terms=terms))


def test_a_second_moment_that_is_not_solved_for_is_warned_of(monkeypatch):
    monkeypatch.setattr(covariance, "gmres", lambda operator, right, **options: (right, 1))
    terms = [fc.Term(fc.White(), multiplier=1.0)]
    with pytest.warns(fc.AccuracyWarning, match="keeps a residual"):
        fc.stationary(fc.Problem(skfem.MeshLine().refined(2), reaction=-1.0, source=1.0, terms=terms))


def test_rates_too_far_apart_for_floats_are_warned_of():
    terms = [fc.Term(fc.White(), additive=1.0)]
    with pytest.warns(fc.AccuracyWarning, match="rounding may cost"):
        fc.stationary(fc.Problem(skfem.MeshLine().refined(3), diffusion=1e11, reaction=-1.0, terms=terms))
