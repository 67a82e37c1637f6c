"""Noise fields that multiply u or carry it, against closed forms and second moments."""

import numpy as np
import pytest
import skfem
from field_references import Dense, integrated, line, lyapunov
from scipy.linalg import expm
from scipy.special import erfc

import fechaos as fc
from fechaos.discrete import facts
from fechaos.mesh.joining import periodic

ANDERSON = fc.Term(fc.White(), multiplier=1.0, space="white")


def second_moments(cells, diffusion, covariance, times, growth=0.0):
    """E u(x)² of du = (diffusion u'' + growth u) dt + u dW from u = 1 without flux, by finite differences."""
    x = np.linspace(0, 1, cells + 1)[None]
    drift = diffusion * cells**2 * (np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1) - 2 * np.eye(cells + 1))
    drift[0, 1] = drift[-1, -2] = 2 * drift[0, 1]
    rates = covariance(x[:, :, None], x[:, None]) + 2 * growth
    found = integrated(lambda t, own: drift @ own + own @ drift.T + rates * own, np.ones(drift.shape), times)
    return np.diagonal(found, axis1=1, axis2=2)


def test_white_noise_converges_to_the_closed_form():
    times = np.array([1.0, 4.0])
    exact = np.exp(times / 4) * erfc(-np.sqrt(times) / 2)
    errors = []
    for cells in (24, 48):
        ring = periodic(line(cells, 12.0), [0])
        solution = fc.march(fc.Problem(ring, diffusion=0.5, initial=1.0, terms=ANDERSON), 4.0, times=times)
        errors.append(np.array([solution.variance(t).mean() + 1 for t in times]) / exact - 1)
        np.testing.assert_allclose(solution.mean(), 1.0)
    assert np.abs(errors[1]).max() < 0.01
    assert np.abs(errors[0]).max() > 2.5 * np.abs(errors[1]).max()


def test_the_second_moment_takes_in_data_other_terms_and_a_random_start():
    """The noise is weak, so that the variance is that of the additive noise of the size multiplier × mean."""
    start = fc.RandomField(fc.Matern(0.5, 2.5, 0.01), mean=lambda x: 1 + x[0])
    given = {"diffusion": 0.2, "velocity": 0.5, "source": 0.5, "capacity": 2.0, "initial": start}
    given["dirichlet"] = lambda x: 1 + x[0]  # The mean stays 1 + x.

    def solved(run, field, plain):
        terms = [fc.Term(fc.White(), space="white", **field), fc.Term(fc.White(), **plain)]
        return run(fc.Problem(line(12), terms=terms, **given), 1.0, times=[0.2, 1.0])

    closed = solved(fc.march, {"multiplier": lambda t: 0.01 * t, "additive": 0.01}, {"multiplier": 0.02})
    field = {"additive": lambda x, t: 0.01 * t * (1 + x[0]) + 0.01}
    linear = solved(fc.solve, field, {"additive": lambda x: 0.02 * (1 + x[0])})
    for t in (0.2, 1.0):
        np.testing.assert_allclose(closed.variance(t), linear.variance(t), rtol=0.01)
    np.testing.assert_allclose(closed.variance(0.0)[1:-1], 1e-4, rtol=0.01)


def test_white_multipliers_without_a_limit_or_a_closure_are_refused():
    with pytest.raises(fc.InputError, match="no limit"):
        fc.Problem(skfem.MeshTri(), terms=ANDERSON)
    for run in (fc.solve, fc.march):
        with pytest.raises(fc.InputError, match="closed second moment, but term 1"):
            run(fc.Problem(line(8), terms=[ANDERSON, fc.Term(fc.Fractional(0.7), additive=1.0)]), 1.0)


def test_the_ordinary_product_gains_half_the_variance_as_growth():
    covariance = fc.Matern(0.5, 2.5, 0.6)
    term = fc.Term(fc.White(), multiplier=1.0, space=covariance, product="ordinary")
    solution = fc.solve(fc.Problem(line(30), diffusion=0.05, initial=1.0, terms=term), 0.5)
    np.testing.assert_allclose(solution.mean(), np.exp(0.09), rtol=1e-3)
    exact = second_moments(30, 0.05, covariance, [0.5], growth=0.18)[0] - np.exp(0.18)
    np.testing.assert_allclose(solution.variance(), exact, rtol=0.01)


def test_a_field_that_is_the_same_everywhere_is_a_plain_term(tmp_path):
    def solved(**space):
        term = fc.Term(fc.Fractional(0.7), transport=0.1, multiplier=0.3, additive=lambda x: x[0], **space)
        terms = [term, fc.Term(fc.White(), multiplier=0.3)]
        return fc.solve(fc.Problem(line(12), diffusion=0.2, initial=lambda x: np.cos(3 * x[0]), terms=terms), 0.5)

    field, plain = solved(space=lambda x, y: 1.0), solved()
    field = fc.load_solution(field.save(tmp_path / "field.h5"))
    np.testing.assert_allclose(field.variance(), plain.variance(), rtol=1e-6)
    np.testing.assert_allclose(field.sample(3), plain.sample(3), atol=1e-6)
    for total in (False, True):
        np.testing.assert_allclose(field.sobol(total=total), plain.sobol(total=total), atol=1e-6)


def test_an_additive_field_beside_a_multiplier_and_a_random_start():
    covariance, start = fc.Matern(0.3, 1.5, 1.0), fc.Matern(0.5, 2.5, 0.5)
    terms = [fc.Term(fc.White(), additive=1.0, space=covariance), fc.Term(fc.White(), multiplier=0.5)]
    solution = fc.solve(
        fc.Problem(line(16), diffusion=0.1, reaction=-1.0, initial=fc.RandomField(start), terms=terms), 0.5
    )
    dense = Dense(solution.basis, 0.1, reaction=-1.0, dirichlet=False)
    load, x = dense.correlated(covariance), solution.basis.doflocs
    growing = dense.drift + 0.125 * np.eye(17)  # The multiplier adds 0.5² P to the rate of the covariance P.
    step = expm(0.5 * growing)
    of_field = lyapunov(growing, load, 0.5).diagonal()
    of_start = np.diag(step @ start(x[:, :, None], x[:, None]) @ step.T)
    variance = of_field + of_start
    np.testing.assert_allclose(solution.variance(), variance, rtol=0.01)
    np.testing.assert_allclose(solution.sobol(total=True)[[0, 2]], [of_field, of_start] / variance, atol=0.01)
    np.testing.assert_allclose(solution.sobol()[0], dense.covariance(load, 0.5).diagonal() / variance, atol=0.01)


def test_a_correlated_transport_of_a_ramp_starts_as_additive_noise():
    covariance = fc.Matern(0.3, 1.5, 0.01)
    term = fc.Term(fc.White(), transport=1.0, space=covariance)
    ramp = {"initial": lambda x: 2 * x[0], "dirichlet": lambda x: 2 * x[0]}
    problem = fc.Problem(line(20), diffusion=0.1, terms=term, **ramp)
    solution = fc.solve(problem, 0.5)
    dense = Dense(solution.basis, 0.1)
    exact = dense.covariance(4 * dense.correlated(covariance), 0.5).diagonal()
    np.testing.assert_allclose(solution.at(np.linspace(0.05, 0.95, 19)[None]).variance(), exact, rtol=0.01)
    np.testing.assert_allclose(fc.solve(problem, 0.5, tol=0.01).variance()[1:-1], exact, rtol=2e-3)


def test_a_strong_correlated_transport_is_warned_of():
    term = fc.Term(fc.White(), transport=1.0, space=fc.Matern(1.0, 2.5, 0.5))
    with pytest.warns(fc.AccuracyWarning, match="too strong"):
        fc.solve(fc.Problem(line(4), diffusion=0.1, initial=lambda x: x[0], terms=term), 0.01)


def test_scales_beyond_the_modes_are_counted_and_warned_of(monkeypatch):
    monkeypatch.setattr(facts, "_MOST_MODES", 4)
    covariance = fc.Matern(0.1, 0.5, 0.3)
    term = fc.Term(fc.White(), multiplier=1.0, space=covariance)
    with pytest.warns(fc.AccuracyWarning, match="fine scales"):
        solution = fc.solve(fc.Problem(line(40), diffusion=0.01, initial=1.0, terms=term), 0.2)
    exact = second_moments(40, 0.01, covariance, [0.2])[0] - 1
    assert solution.variance().mean() == pytest.approx(exact.mean(), rel=0.1)
    assert float(str(solution).split("truncation error: ")[1].split()[0]) > 30


def test_march_refuses_more_modes_than_it_can_carry():
    term = fc.Term(fc.Fractional(0.7), multiplier=1.0, space=fc.Matern(0.1, 0.5, 1.0))
    with pytest.raises(fc.InputError, match="Use solve"):
        fc.march(fc.Problem(line(100), initial=1.0, terms=term), 1.0)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
def test_a_difference_is_right_under_a_long_covariance(run):
    """One mode holds all but 2e-4 of this field, and nothing of the difference."""
    covariance = fc.Matern(30.0, 2.5, 1.0)
    terms = [fc.Term(fc.White(), additive=1.0, space=covariance), fc.Term(fc.White(), multiplier=1e-6)]
    solution = run(fc.Problem(line(10), terms=terms), 0.1)
    dense, ends = Dense(solution.basis, 1.0, dirichlet=False), np.eye(11)[0] - np.eye(11)[-1]
    exact = integrated(
        lambda t, p: dense.drift @ p + p @ dense.drift.T + 1e4 * dense.correlated(covariance), np.zeros((11, 11)), [0.1]
    )
    assert 1e4 * solution.functional(ends).variance() == pytest.approx(ends @ exact[0] @ ends, rel=0.01)
