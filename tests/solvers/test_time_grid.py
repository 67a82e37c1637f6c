"""The measured error of a time grid, the work that chosen grids take, and the promises that they keep."""

import re
import warnings

import numpy as np
import pytest
import skfem
from references import slope, stiffness, weighted_mass
from rod import rod
from scipy.linalg import eigh

import fechaos as fc
from fechaos.stepping.pathwise import Probes
from fechaos.stepping.stepper import Stepper

BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 11)), skfem.ElementLineP1())
RATES, VECTORS = eigh(stiffness(BASIS)[1:-1, 1:-1], weighted_mass(BASIS)[1:-1, 1:-1])
LOADS = VECTORS.T @ weighted_mass(BASIS).sum(axis=1)[1:-1]
FREQUENCY = 40.0
both_solvers = pytest.mark.parametrize("run", [fc.solve, fc.march])


def held(additive=1.0, **data):
    return fc.Problem(BASIS, dirichlet=0.0, terms=[fc.Term(fc.White(), additive=additive)], **data)


def cycling():
    return held(source=lambda t: np.sin(FREQUENCY * t))


def variance_error(solution, t):
    return abs(solution.total_variance(t) / (LOADS**2 @ (-np.expm1(-2 * RATES * t) / (2 * RATES))) - 1)


def rough_variance_error(solution):
    """Of the second derivative at t = 1, which weighs the stiff modes most."""
    found = [solution.functional(weights).variance() for weights in VECTORS.T @ weighted_mass(BASIS)[1:-1]]
    return abs(RATES**2 @ found / (RATES @ (LOADS**2 * -np.expm1(-2 * RATES)) / 2) - 1)


def flux_variance_error(solution):
    """At the left wall and t = 1."""
    sums = np.add.outer(RATES, RATES)
    shapes = VECTORS[0] * LOADS
    return abs(solution.variance()[1] / (shapes @ (-np.expm1(-sums) / sums) @ shapes) - 1)


def mean_error(solution, t):
    """Of `cycling`, over the range of the true mean up to `t`."""
    times = np.linspace(0, t, 2000)[:, None]
    responses = ((np.exp(1j * FREQUENCY * times) - np.exp(-RATES * times)) / (RATES + 1j * FREQUENCY)).imag
    means = (responses * LOADS) @ VECTORS.T
    return np.abs(solution.mean(t)[1:-1] - means[-1]).max() / np.ptp(means)


def printed(solution, what):
    return float(re.search(rf"measured time grid error in the {what}[^:]*: (\S+) %", str(solution))[1]) / 100


def given_steps(run, problem, steps, **options):
    """Every step has its own variable, so that only the grid is wrong."""
    if run is fc.solve:
        return fc.solve(problem, 1.0, steps=steps, degree=1, modes=steps, **options)
    return fc.march(problem, 1.0, steps=steps, windows=steps // 2, times=[1.0], **options)


@both_solvers
@pytest.mark.parametrize(("scheme", "steps"), [("crank-nicolson", 4), ("euler", 20), ("euler", 80)])
def test_given_steps_report_the_error_of_stiff_modes(run, scheme, steps):
    """The report covers fluxes too, so it lies between the errors of a wall flux and of the second derivative."""
    with pytest.warns(fc.AccuracyWarning, match=f"{steps} even steps is off by .* of the variance"):
        solution = given_steps(run, held(), steps, scheme=scheme)
    assert solution.step_times == pytest.approx(np.linspace(0, 1, steps + 1))
    least = max(variance_error(solution, 1.0), flux_variance_error(solution))
    most = rough_variance_error(solution)
    assert least < printed(solution, "variance") < most
    if run is fc.solve:
        assert least < fc.estimate_error(held(), solution, probes=8).time_grid < most


@both_solvers
@pytest.mark.parametrize(("scheme", "steps"), [("crank-nicolson", 2), ("euler", 20), ("euler", 120)])
def test_given_steps_report_their_error_under_additive_noise(run, scheme, steps):
    problem = fc.Problem(BASIS, reaction=-4.0, terms=[fc.Term(fc.White(), additive=1.0)])
    with pytest.warns(fc.AccuracyWarning, match=f"{steps} even steps is off by .* of the variance"):
        solution = given_steps(run, problem, steps, scheme=scheme)
    true = abs(solution.total_variance() / (-np.expm1(-8) / 8) - 1)
    assert printed(solution, "variance") == pytest.approx(true, rel=0.2)
    if run is fc.solve:
        assert fc.estimate_error(problem, solution, probes=8).time_grid == pytest.approx(true, rel=0.2)


@both_solvers
@pytest.mark.parametrize(("scheme", "steps"), [("crank-nicolson", 8), ("euler", 8), ("euler", 64)])
def test_given_steps_report_their_error_under_a_multiplier(run, scheme, steps):
    problem = fc.Problem(BASIS, initial=1.0, reaction=-4.0, terms=[fc.Term(fc.White(), multiplier=0.2)])
    with pytest.warns(fc.AccuracyWarning, match="even steps is off by"):
        solution = run(problem, 1.0, steps=steps, scheme=scheme)
    true = abs(solution.total_variance() / (np.exp(-8) * np.expm1(0.04)) - 1)
    assert printed(solution, "variance") == pytest.approx(true, rel=0.2)
    if run is fc.solve:
        assert fc.estimate_error(problem, solution, probes=8).time_grid == pytest.approx(true, rel=0.2)


@both_solvers
@pytest.mark.parametrize(("scheme", "steps"), [("crank-nicolson", 30), ("euler", 100)])
def test_given_steps_report_their_error_in_the_mean(run, scheme, steps):
    with pytest.warns(fc.AccuracyWarning) as caught:
        solution = given_steps(run, cycling(), steps, scheme=scheme)
    assert any("of the mean's range" in str(warning.message) for warning in caught)
    true = mean_error(solution, 1.0)
    assert printed(solution, "mean") == pytest.approx(true, rel=0.2)
    if run is fc.solve:
        assert fc.estimate_error(cycling(), solution, probes=8).time_grid_mean == pytest.approx(true, rel=0.2)


@both_solvers
def test_enough_given_steps_are_silent(run):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        solution = run(cycling(), 1.0, steps=1000)
    assert variance_error(solution, 1.0) < 0.003
    assert mean_error(solution, 1.0) < 0.003


def test_the_error_of_chosen_grids_falls_in_proportion_to_tol():
    tols = [0.1, 0.01, 0.001]
    problem = held(lambda t: np.cos(FREQUENCY * t), source=lambda t: np.sin(FREQUENCY * t))
    steady, turning = (((np.exp(w) - np.exp(-2 * RATES)) / (2 * RATES + w)).real for w in (0, 2j * FREQUENCY))
    variance = LOADS**2 @ (steady + turning) / 2
    errors = []
    for tol in tols:
        solution = fc.solve(problem, 1.0, tol=tol)
        errors.append(abs(solution.total_variance() / variance - 1))
        assert errors[-1] < tol / 10
        assert mean_error(solution, 1.0) < tol / 10
        assert printed(solution, "variance") < tol / 10
    assert slope(tols, errors) > 0.7


@pytest.fixture
def work(monkeypatch):
    """Gives the steps of coefficients and probes that a call takes."""
    counts = []
    advance, step = Stepper.advance, Probes.step

    def counted_advance(self, state, integrals, *arguments, **options):
        counts.append(len(integrals))
        return advance(self, state, integrals, *arguments, **options)

    def counted_step(self, *arguments, **options):
        counts.append(1)
        return step(self, *arguments, **options)

    monkeypatch.setattr(Stepper, "advance", counted_advance)
    monkeypatch.setattr(Probes, "step", counted_step)

    def steps_of(run, *arguments, **options):
        counts.clear()
        run(*arguments, **options)
        assert counts
        return sum(counts)

    return steps_of


@both_solvers
def test_work_is_linear_in_the_saved_times(run, work):
    few, many = (work(run, held(), count, times=np.arange(1, count + 1)) for count in (10, 40))
    assert many < 1.25 * 4 * few


@both_solvers
def test_work_hardly_grows_with_the_length_of_the_run(run, work):
    short, long = (work(run, held(source=1.0), t_end) for t_end in (10.0, 1e5))
    assert long < 2 * short


def test_a_pulse_needs_few_coefficients():
    pulse = fc.Term(fc.White(), multiplier=fc.TimeSeries([0, 1000, 1015], [0, 0.1, 0], between="hold"))
    solution = fc.solve(fc.Problem(BASIS, initial=1.0, terms=[pulse]), 3600.0)
    assert solution.variance() == pytest.approx(np.expm1(0.15), rel=0.01)
    assert len(solution.indices) < 20


@pytest.mark.parametrize("noise", [fc.White(), fc.Fractional(0.75), fc.Exponential(0.5)], ids=repr)
def test_mode_zero_is_the_noise_over_its_standard_deviation(noise):
    """One component is X itself, and the other forgets so fast that it needs adapted modes."""
    pair = skfem.Basis(BASIS.mesh, skfem.ElementVector(skfem.ElementLineP1(), 2))
    forgetting = skfem.BilinearForm(lambda u, v, w: -100 * u[1] * v[1])
    solution = fc.solve(fc.Problem(pair, operator=forgetting, terms=[fc.Term(noise, additive=1.0)]), 9.0, times=[2, 9])
    assert "adapted" in str(solution)
    for t in (2.0, 9.0):
        assert solution.at(0.5).coefficient([(0, 0)], t)[0] == pytest.approx(noise.covariance(t, t) ** 0.5, rel=1e-6)


@pytest.mark.parametrize("noise", ["white", "ou"])
def test_legendre_modes_stay_where_they_serve(noise):
    chosen, legendre = (fc.solve(rod(noise), 1.0, time_basis=basis) for basis in ("auto", "legendre"))
    for mode in (0, 1):
        assert chosen.coefficient([(0, mode)]) == pytest.approx(legendre.coefficient([(0, mode)]))


@pytest.mark.parametrize("count", [2, 100, 778])
def test_realize_takes_any_number_of_increments(count):
    problem = fc.Problem(BASIS, initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.2)])
    solution = fc.solve(problem, 1.0, times=[0.5, 1.0], tol=0.005)
    increments = np.random.default_rng(0).normal(0, count**-0.5, count)
    for t in (0.5, 1.0):
        path = increments[: round(t * count)].sum()
        assert solution.realize(increments, t) == pytest.approx(np.exp(0.2 * path - 0.02 * t), rel=0.005)


@both_solvers
def test_one_seed_is_one_path_also_after_saving(run, tmp_path):
    """u is an Ornstein–Uhlenbeck process of rate 1, whose correlation fades with the lag."""
    times = np.array([50.0, 50.25, 51.0, 100.0])
    solution = run(fc.Problem(BASIS, reaction=-1.0, terms=[fc.Term(fc.White(), additive=1.0)]), 100.0, times=times)
    solution.save(tmp_path / "u.h5")
    paths, loaded = (
        np.array([own.at(0.5).sample(4000, t, seed=3) for t in times])
        for own in (solution, fc.load_solution(tmp_path / "u.h5"))
    )
    assert np.corrcoef(paths) == pytest.approx(np.exp(-np.abs(times[:, None] - times)), abs=0.05)
    assert loaded == pytest.approx(paths)
