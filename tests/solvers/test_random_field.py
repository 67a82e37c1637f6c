"""A `RandomField` as the initial value, against the covariance that the matrix exponential carries forward."""

import numpy as np
import pytest
import skfem
from references import derivative, stiffness, weighted_mass
from rod import line
from scipy.linalg import expm

import fechaos as fc
from fechaos.probes import start_cut

every_run = pytest.mark.parametrize("run", [fc.solve, fc.march])
BASIS = line(20)
START = fc.RandomField(fc.Matern(0.2, 1.5, 1.0), mean=2.0)
TIMES = [0.002, 0.05]


def carried(t, s=None):
    """The covariance of the heat equation from `START`, at one time or between two."""
    distances = np.sqrt(3) * np.abs(BASIS.doflocs.T - BASIS.doflocs) / 0.2
    left, right = (
        expm(-time * np.linalg.solve(weighted_mass(BASIS), stiffness(BASIS))) for time in (t, t if s is None else s)
    )
    return left @ ((1 + distances) * np.exp(-distances)) @ right.T


@every_run
def test_a_random_start_needs_no_terms(run, tmp_path):
    run(fc.Problem(BASIS, initial=START), 0.05, times=TIMES).save(tmp_path / "start.h5")
    solution = fc.load_solution(tmp_path / "start.h5")
    for t in (0.0, *TIMES):
        assert solution.mean(t) == pytest.approx(2.0)
        assert solution.variance(t) == pytest.approx(np.diag(carried(t)), rel=0.01)
    point = solution.at(0.0)
    assert point.quantile(0.8413447) == pytest.approx(2 + point.std())
    correlation = carried(0.0, 0.002)[0, 0] / np.sqrt(carried(0.002)[0, 0])
    early, late = (point.sample(4000, t) for t in (0.0, 0.002))
    assert np.corrcoef(early, late)[0, 1] == pytest.approx(correlation, abs=0.01)
    assert late.std() == pytest.approx(point.std(0.002), rel=0.05)


@every_run
@pytest.mark.parametrize("product", ["wick", "ordinary"])
def test_it_is_independent_of_the_noise(run, product):
    noise = fc.Exponential(0.02)
    problem = fc.Problem(BASIS, initial=START, terms=[fc.Term(noise, multiplier=2.0, product=product)])
    solution = run(problem, 0.05, times=TIMES)
    for t in TIMES:
        spread = 4 * noise.covariance(t, t)
        gain = np.exp(spread / 2) if product == "ordinary" else 1.0
        assert solution.mean(t) == pytest.approx(2 * gain, rel=1e-3)
        expected = gain**2 * (np.exp(spread) * (4 + np.diag(carried(t))) - 4)
        assert solution.variance(t) == pytest.approx(expected, rel=0.012)


def test_its_share_is_the_last_sobol_index():
    problem = fc.Problem(BASIS, initial=START, terms=[fc.Term(fc.White(), additive=3.0)])
    solution = fc.solve(problem, 0.05)
    parts = np.array([9 * 0.05, carried(0.05)[0, 0]])
    assert solution.at(0.0).sobol() == pytest.approx(parts / parts.sum(), rel=0.01)
    assert solution.at(0.0).realize([[0.5]]) == pytest.approx(2 + 3 * 0.5, rel=1e-3)
    assert fc.estimate_error(problem, solution).relative < 0.05


def test_in_a_subspace_and_by_hand():
    problem = fc.Problem(BASIS, initial=START)
    for options in ({"reduce": 1e-3}, {"degree": 1, "modes": 1}):
        assert fc.solve(problem, 0.05, **options).variance() == pytest.approx(np.diag(carried(0.05)), rel=0.01)


def node_error(found, exact):
    return np.max(np.abs(found - exact) / np.maximum(exact, 0.01 * exact.max()))


def turing_pair():
    """Short waves grow, and a smooth start has next to none of them. Returns the problem and its variance at t."""
    reaction, scalar, covariance = 1000 * np.array([[1.0, -2.0], [2.0, -3.0]]), line(40), fc.Matern(1.0, 2.5, 1.0)
    operator = skfem.BilinearForm(
        lambda u, v, w: np.einsum("ij,j...,i...", reaction, u, v) - 19 * u.grad[1, 0] * v.grad[1, 0]
    )
    basis = skfem.Basis(scalar.mesh, skfem.ElementVector(scalar.elem, 2))
    diffusion = -np.linalg.solve(weighted_mass(scalar), stiffness(scalar))
    drift = np.kron(np.eye(scalar.N), reaction) + np.kron(diffusion, np.diag([1.0, 20.0]))
    start = np.kron(covariance(scalar.doflocs[:, :, None], scalar.doflocs[:, None]), np.eye(2))
    problem = fc.Problem(basis, operator=operator, initial=fc.RandomField(covariance))
    return problem, lambda t: np.diag(expm(t * drift) @ start @ expm(t * drift).T)


@every_run
def test_a_mode_that_grows_is_kept(run):
    problem, variance = turing_pair()
    solution = run(problem, 0.03, times=[0.01, 0.03])
    for t in solution.times:
        assert node_error(solution.variance(t), variance(t)) < 0.01


@every_run
def test_what_is_cut_is_counted_and_warned_of(run, monkeypatch):
    monkeypatch.setattr(start_cut, "_BLOCKS", ())
    monkeypatch.setattr(start_cut, "WHOLE_UNKNOWNS", 0)
    problem, _ = turing_pair()
    with pytest.warns(fc.AccuracyWarning, match="RandomField has more fine scales"):
        solution = run(problem, 0.03)
    assert solution._source.report.errors.truncation[-1] > 0.1


@every_run
@pytest.mark.parametrize("length", [10.0, 100.0])
def test_a_difference_is_right_under_a_long_covariance(run, length):
    covariance, ends = fc.Matern(length, 2.5, 1.0), np.eye(BASIS.N)[0] - np.eye(BASIS.N)[-1]
    seen = ends @ expm(-0.01 * np.linalg.solve(weighted_mass(BASIS), stiffness(BASIS)))
    exact = seen @ covariance(BASIS.doflocs[:, :, None], BASIS.doflocs[:, None]) @ seen
    solution = run(fc.Problem(BASIS, initial=fc.RandomField(covariance)), 0.01)
    assert solution.functional(ends).variance() == pytest.approx(exact, rel=0.005)


def test_a_difference_at_the_start_warns_if_it_was_cut():
    solution = fc.solve(fc.Problem(BASIS, initial=fc.RandomField(fc.Matern(100.0, 2.5, 1.0))), 100.0)
    with pytest.warns(fc.AccuracyWarning, match="too low"):
        solution.functional(np.eye(BASIS.N)[0] - np.eye(BASIS.N)[-1]).variance(0.0)


@every_run
@pytest.mark.parametrize("dirichlet", [None, 0.0])
def test_a_white_start_under_flow_and_a_multiplier(run, dirichlet, tmp_path):
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 13)] * 2), skfem.ElementQuad1())
    inner = np.arange(basis.N) if dirichlet is None else basis.complement_dofs(basis.get_dofs())
    mass, drift = (
        matrix[np.ix_(inner, inner)] for matrix in (weighted_mass(basis), stiffness(basis) + derivative(basis))
    )
    terms = [fc.Term(fc.White(), multiplier=1.0)]
    problem = fc.Problem(basis, velocity=[1.0, 0.0], initial=fc.RandomField("white"), dirichlet=dirichlet, terms=terms)
    solution = fc.load_solution(run(problem, 0.1, times=[0.02, 0.1]).save(tmp_path / "white.h5"))
    for t in solution.times:
        flow = expm(-t * np.linalg.solve(mass, drift))
        exact = np.exp(t) * np.diag(flow @ np.linalg.solve(mass, flow.T))
        assert node_error(solution.variance(t)[inner], exact) < 0.01
        assert solution.sample(500, t)[:, inner].var(axis=0).sum() == pytest.approx(exact.sum(), rel=0.25)
    if dirichlet is None:
        assert solution.functional(skfem.LinearForm(lambda v, w: v)).variance(0.0) == pytest.approx(1.0, rel=1e-6)


def test_a_rough_start_is_whole_at_every_time():
    basis, covariance = line(560), fc.Matern(0.02, 0.5, 1.0)
    solution = fc.solve(fc.Problem(basis, initial=fc.RandomField(covariance)), 1e-3)
    flow = expm(-1e-3 * np.linalg.solve(weighted_mass(basis), stiffness(basis)))
    exact = np.diag(flow @ covariance(basis.doflocs[:, :, None], basis.doflocs[:, None]) @ flow.T)
    assert solution.variance(0.0) == pytest.approx(1.0, rel=1e-6)
    assert solution.variance() == pytest.approx(exact, rel=0.005)


def test_a_white_start_on_a_large_mesh_is_right_once_it_has_spread(monkeypatch):
    monkeypatch.setattr(start_cut, "WHOLE_UNKNOWNS", 100)
    basis = line(400)
    with pytest.warns(fc.AccuracyWarning, match=r"off by 10 % at the saved times up to t = 0\. "):
        solution = fc.solve(fc.Problem(basis, initial=fc.RandomField("white")), 0.01)
    waves = np.pi * np.arange(1, 50)[:, None]
    exact = 1 + 2 * np.sum(np.cos(waves * basis.doflocs) ** 2 * np.exp(-0.02 * waves**2), axis=0)
    assert solution.variance() == pytest.approx(exact, rel=0.005)


def test_samples_through_many_saved_times_carry_the_start():
    start = fc.RandomField(lambda x, y: 1.0 + 0 * x[0] * y[0])
    problem = fc.Problem(skfem.MeshLine(), reaction=-3.0, initial=start, terms=fc.Term(fc.White(), additive=1.0))
    point = fc.solve(problem, 1.0, times=np.linspace(0, 1, 51)).at(0.5)
    first, later = point.sample(4000, 0.0), point.sample(4000, 0.2)
    assert np.mean(first * later) == pytest.approx(np.exp(-0.6), rel=0.06)
    assert later.var() == pytest.approx(np.exp(-1.2) - np.expm1(-1.2) / 6, rel=0.06)
