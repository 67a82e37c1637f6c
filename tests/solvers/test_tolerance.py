"""solve(tol=...), against known errors."""

import math
from itertools import combinations

import numpy as np
import pytest
import skfem
from references import slope
from rod import NOISES, TABLE, initial, line, rod
from scipy.special import polygamma

import fechaos as fc

by_hand = pytest.mark.filterwarnings("ignore:This truncation misses")


def lognormal(*terms):
    return fc.Problem(line(2), initial=1.0, terms=terms[0] if isinstance(terms[0], fc.Series) else terms)


@pytest.mark.parametrize("reduce", [False, 1e-3])
@pytest.mark.parametrize("name", NOISES)
def test_rod_table_is_met_at_every_saved_time(name, reduce):
    solution = fc.solve(rod(name), 1.0, times=[0.25, 0.5, 1], tol=0.03, reduce=reduce)
    assert (solution.rank is not None) == bool(reduce)
    for t in (0.25, 0.5, 1):
        assert solution.total_variance(t) == pytest.approx(TABLE[name][t][0], rel=1e-3)
    kept = {tuple(index) for index in solution.indices}
    assert all(parent in kept for index in kept for parent in combinations(index, max(len(index) - 1, 0)))


@pytest.mark.parametrize(("size", "tol"), [(1e-6, 0.05), (0.5, 0.2), (0.5, 0.005), (2.0, 0.05)])
def test_tolerance_holds_from_weak_to_strong_noise(size, tol):
    times = np.linspace(0.1, 1, 10)
    solution = fc.solve(lognormal(fc.Term(fc.Fractional(0.7), multiplier=size)), 1.0, steps=400, times=times, tol=tol)
    for t in times:
        assert solution.total_variance(t) == pytest.approx(np.expm1(size**2 * t**1.4), rel=tol**2, abs=0)


def test_a_long_run_with_one_expansion():
    solution = fc.solve(rod("ou"), 8.0, steps=400)
    assert solution.total_variance() == pytest.approx(TABLE["ou"][8][0], rel=0.05**2)


def test_a_noise_that_acts_only_on_what_another_makes():
    """The mean is zero, so the multiplier has no coefficient of degree one. E u² = (exp(σ² t) − 1) / σ²."""
    terms = [fc.Term(fc.White(), multiplier=0.6), fc.Term(fc.White(), additive=1.0)]
    solution = fc.solve(fc.Problem(line(2), terms=terms), 1.0, tol=0.05)
    assert solution.total_variance() == pytest.approx(np.expm1(0.36) / 0.36, rel=0.05**2)


def test_samples_of_different_times_follow_one_path():
    solution = fc.solve(lognormal(fc.Term(fc.Fractional(0.75), multiplier=0.3)), 1.0, times=[0.5, 1.0], tol=0.01)
    early, late = (np.log(solution.sample(20_000, t, seed=3)[:, 0]) for t in (0.5, 1.0))
    assert np.cov(early, late)[0, 1] == pytest.approx(0.09 * 0.5, rel=0.03)


def test_two_hundred_noises_need_few_indices():
    def term(k):
        return fc.Term(fc.White(), multiplier=lambda x: 0.5 / (k + 1) * np.cos(k * np.pi * x[0]))

    basis = line(200, skfem.ElementLineP1)
    problem = fc.Problem(basis, diffusion=0.01, initial=initial, terms=[term(k) for k in range(200)])
    solution = fc.solve(problem, 1.0, tol=0.05)
    degree = max(map(len, solution.indices))
    noises, modes = np.max([pair for index in solution.indices for pair in index], axis=0) + 1
    assert len(solution.indices) <= math.comb(noises * modes + degree, degree) / 100
    assert fc.estimate_error(problem, solution, seed=5).relative < 0.05
    assert solution.sobol().shape == (200, basis.N)


def _series(tail):
    """Multipliers 0.5 / (l + 1)^1.5, so that ε(r) = −ψ''(r + 1) / 8."""
    return fc.Series(lambda k: fc.Term(fc.White(), multiplier=0.5 / (k + 1) ** 1.5), tail)


def epsilon(r):
    return float(-polygamma(2, r + 1) / 8)


@pytest.mark.parametrize("tail", [epsilon, None])
def test_tolerance_chooses_the_number_of_noises(tail):
    counts = []
    for tol in (0.1, 0.03):
        solution = fc.solve(lognormal(_series(tail)), 1.0, steps=50, tol=tol)
        assert solution.total_variance() == pytest.approx(np.expm1(epsilon(0)), rel=tol**2)
        counts.append(len(solution.sobol()))
    assert 2 * counts[0] < counts[1] < 200


@by_hand
def test_error_in_the_number_of_noises_follows_the_tail():
    problem, counts, true, measured = lognormal(_series(epsilon)), [2, 4, 8], [], []
    for count in counts:
        solution = fc.solve(problem, 1.0, steps=50, degree=5, modes=1, noises=count)
        true.append(np.expm1(epsilon(0)) - solution.total_variance())
        measured.append(fc.estimate_error(problem, solution).noises)
    assert slope([epsilon(count) for count in counts], true) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(measured, true, rtol=0.3)


def test_a_series_that_does_not_decay_is_reported(monkeypatch):
    monkeypatch.setattr("fechaos.probes.series_pool.MOST_TERMS", 128)
    with pytest.warns(fc.AccuracyWarning, match="decays too slowly"):
        fc.solve(lognormal(fc.Series(lambda k: fc.Term(fc.White(), multiplier=0.05))), 1.0, steps=10)


def test_a_tolerance_beyond_memory_gives_the_best_result(monkeypatch):
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.0004")
    with pytest.warns(fc.AccuracyWarning, match=r"not reached: the relative error is 0\.0\d+.*memory"):
        solution = fc.solve(rod("ou"), 1.0, tol=0.002)
    assert solution.total_variance() == pytest.approx(TABLE["ou"][1][0], rel=0.003)
    assert "not reached" in str(solution)


@pytest.mark.parametrize("limit", [{"degree": 1}, {"modes": 1}])
def test_a_lone_degree_or_modes_limits_the_search(limit):
    with pytest.warns(fc.AccuracyWarning, match=f"leave out {next(iter(limit))}"):
        solution = fc.solve(rod("white"), 1.0, tol=0.01, **limit)
    assert all(len(index) <= 1 if "degree" in limit else not any(k for _, k in index) for index in solution.indices)


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (rod("white"), {"degree": 4, "modes": 1, "times": [0.25, 1.0]}),
        (rod("white"), {"degree": 1, "modes": 6}),
        (rod("white"), {"degree": 3, "modes": 2, "tol": 0.02}),
        (fc.Problem(line(2), reaction=-10.0, terms=[fc.Term(fc.White(), additive=1.0)]), {"degree": 1, "modes": 2}),
        (lognormal(fc.Term(fc.White(), multiplier=3.0)), {"degree": 6, "modes": 1}),
    ],
)
def test_a_poor_truncation_by_hand_is_reported(problem, options):
    with pytest.warns(fc.AccuracyWarning, match="misses roughly"):
        fc.solve(problem, 1.0, **options)


def test_expansion_data_outside_the_truncation_are_reported():
    start = fc.Expansion({(): 1.0, ((0, 3),): 0.01})
    problem = fc.Problem(line(2), initial=start, terms=[fc.Term(fc.White(), multiplier=0.5)])
    with pytest.warns(fc.AccuracyWarning, match=r"leaves out the index \[\(0, 3\)\]"):
        solution = fc.solve(problem, 1.0, degree=7, modes=1)
    with pytest.warns(fc.AccuracyWarning, match="leaves out the index"):
        fc.solve(problem, 1.0, modes=2)
    assert fc.estimate_error(problem, solution).modes == pytest.approx(1e-4 * np.exp(0.25), rel=0.3)


def test_no_variance_is_no_error():
    for problem in (
        fc.Problem(line(), terms=[fc.Term(fc.White(), multiplier=1.0)]),
        lognormal(fc.Term(fc.White(), transport=0.5)),
    ):
        solution = fc.solve(problem, 1.0, steps=20)
        assert solution.total_variance() < 1e-25
        assert fc.estimate_error(problem, solution, probes=8).relative == 0


def test_a_noise_that_matters_at_one_saved_time_only():
    def pulse(x, t):
        return 3.0 * (0.2 < t < 0.3)

    terms = [fc.Term(fc.White(), additive=0.1), fc.Term(fc.White(), additive=pulse)]
    problem = fc.Problem(line(2), reaction=-50.0, terms=terms)
    solution = fc.solve(problem, 1.0, steps=200, times=np.linspace(0.1, 1, 10))
    assert solution.total_variance(0.3) == pytest.approx(9.01 / 100, rel=0.05**2)


def test_a_subspace_is_looked_for_again_when_the_set_grows():
    solution = fc.solve(rod("rough", line(40)), 1.0, steps=150, tol=0.007)
    assert solution.rank is not None
    assert solution.total_variance() == pytest.approx(TABLE["rough"][1][0], rel=5e-4)


def test_the_tail_keeps_the_search_going_past_terms_that_do_nothing():
    def term(k):
        return fc.Term(fc.White(), multiplier=0.3 if k in (0, 100) else 0.0)

    series = fc.Series(term, tail=lambda r: 0.09 * (r <= 100))
    assert fc.solve(lognormal(series), 1.0, steps=20).total_variance() == pytest.approx(np.expm1(0.18), rel=0.05**2)
