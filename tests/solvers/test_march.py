"""march against the rod, closed forms, solve and exact paths."""

import pickle
import re
import xml.etree.ElementTree as ElementTree

import meshio
import numpy as np
import pytest
import skfem
from hard_cases import blob, driven, square, waves
from references import damped_variance, relative_gap, slope, stiffness, weighted_mass, white_noise_moments
from rod import NOISES, TABLE, initial, line, multiplier, rod, table_entry
from scipy.stats import norm

import fechaos as fc
from fechaos.stepping.windows.crossing import Windows

MEMORY = {
    fc.White(): [0],
    fc.OrnsteinUhlenbeck(2.0): [1],
    fc.Exponential(0.5): [1],
    fc.Fractional(0.75): [2, 3, 4],
    fc.Fractional(0.3): [3, 4, 5],
    fc.Gaussian(lambda s, t: np.minimum(s, t) + np.sin(s) * np.sin(t)): [1],
    fc.Gaussian(lambda s, t: np.exp(-((s - t) ** 2)) - np.exp(-(s**2)) - np.exp(-(t**2)) + 1): [1, 2, 3, 4, 5, 6],
}
STIFF = fc.Problem(line(), reaction=-200.0, terms=[fc.Term(fc.White(), additive=1.0)])
QUICK_NOISE = fc.Problem(line(1), reaction=-30.0, terms=[fc.Term(fc.OrnsteinUhlenbeck(50), additive=1.0)])
GROWING = fc.Problem(line(1), reaction=25.0, initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.5)])


def lognormal(*noises, size=0.5):
    return fc.Problem(line(1), initial=1.0, terms=[fc.Term(noise, multiplier=size) for noise in noises])


@pytest.mark.parametrize("name", NOISES)
def test_rod_table(name):
    t_end = max(TABLE[name])
    solution = fc.march(rod(name), t_end, windows=32 if t_end == 8 else 16)
    for t, expected in TABLE[name].items():
        np.testing.assert_allclose(table_entry(solution, t), expected, rtol=5e-3)


@pytest.mark.parametrize("noise", MEMORY, ids=repr)
def test_closed_forms(noise):
    additive = fc.Problem(
        line(), diffusion=0.1, dirichlet=0.0, terms=[fc.Term(noise, additive=lambda x: np.sin(np.pi * x[0]))]
    )
    damped, growing = (fc.march(problem, 2.0, windows=16) for problem in (additive, lognormal(noise)))
    for t in (0.5, 2.0):
        assert growing.total_variance(t) == pytest.approx(np.expm1(0.25 * noise.covariance(t, t)), rel=2e-3)
        assert damped.total_variance(t) == pytest.approx(damped_variance(noise, 0.1 * np.pi**2, t) / 2, rel=2e-3)
    assert int(re.search(r"memory variables by noise: (\d+)", str(growing))[1]) in MEMORY[noise]


def test_mixed_and_many_noises():
    noises = [fc.White(), fc.Fractional(0.7), fc.OrnsteinUhlenbeck(1.0), *[fc.White()] * 12]
    spread = sum(0.04 * noise.covariance(1.0, 1.0) for noise in noises)
    solution = fc.march(lognormal(*noises, size=0.2), 1.0, windows=16, steps=32, modes=1)
    assert solution.total_variance() == pytest.approx(np.expm1(spread), rel=2e-3)


@pytest.mark.parametrize("reduce", [False, 1e-3])
def test_equals_solve_with_every_kind_of_data(reduce):
    problem, _ = driven(8)
    times = [0.37, 1.0]
    marched = fc.march(problem, 1.0, windows=20, modes=3, steps=100, times=times, reduce=reduce)
    solved = fc.solve(problem, 1.0, times=times, tol=0.02)
    assert (marched.rank is not None) == bool(reduce)
    assert marched.times.tolist() == [0.0, *times]
    for t in times:
        assert relative_gap(marched.mean(t), solved.mean(t)) < 1e-3
        assert relative_gap(marched.variance(t), solved.variance(t)) < 3e-3
        assert relative_gap(marched.covariance([0.4, 0.5], t), solved.covariance([0.4, 0.5], t)) < 3e-3


def test_auto_takes_the_subspace():
    problem = fc.Problem(square(24), diffusion=0.05, initial=blob, terms=waves(2, 0.5, fc.OrnsteinUhlenbeck(1.0)))
    reduced, full = (fc.march(problem, 1.0, windows=6, steps=30, reduce=r) for r in ("auto", False))
    assert full.rank is None
    assert reduced.rank < 80
    for t in full.times[1:]:
        assert relative_gap(reduced.variance(t), full.variance(t)) < 1e-3
    assert relative_gap(reduced.sample(2) - reduced.mean(), full.sample(2) - full.mean()) < 2e-3


@pytest.mark.filterwarnings("ignore:Roughly")
@pytest.mark.parametrize(("degree", "modes", "order"), [(1, 4, 1), (2, 4, 2), (6, 1, 2)])
def test_papers_order_in_the_window_length(degree, modes, order, monkeypatch):
    """The mean-square error is of order τ^N from the degree and τ² from the modes."""
    monkeypatch.setattr("fechaos.solvers.marching.moments._COMPRESSION", 1e-10)
    basis, counts = line(6, skfem.ElementLineP1), [4, 8, 16]
    mass = weighted_mass(basis)
    [(_, exact)] = white_noise_moments(
        mass, -0.1 * stiffness(basis), [weighted_mass(basis, multiplier)], initial(basis.doflocs), [0.5]
    )
    options = {"steps": 1024, "degree": degree, "modes": modes, "times": [0.5], "time_basis": "cosine"}
    errors = [exact[0] - fc.march(rod("white", basis), 0.5, windows=count, **options).variance()[0] for count in counts]
    assert -slope(counts, errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", ["ou", "smooth", "rough"])
def test_restart_solves_another_equation_and_says_so(name):
    noise = NOISES[name]
    with pytest.warns(fc.AccuracyWarning, match="memory=0 restarts"):
        solution = fc.march(lognormal(noise), 2.0, windows=8, memory=0)
    assert solution.total_variance() == pytest.approx(np.expm1(0.25 * 8 * noise.covariance(0.25, 0.25)), rel=1e-3)


def test_restart_is_right_for_white_noise():
    assert fc.march(lognormal(fc.White()), 2.0, windows=8, memory=0).total_variance() == pytest.approx(
        np.expm1(0.5), rel=1e-4
    )


@pytest.mark.parametrize("hurst", [0.3, 0.75])
def test_realize_follows_the_exact_lognormal_path(hurst):
    noise, times = fc.Fractional(hurst), np.linspace(0, 2, 129)[1:]
    path = np.linalg.cholesky(noise.covariance(times[:, None], times[None])) @ np.random.default_rng(4).standard_normal(
        128
    )
    solution = fc.march(lognormal(noise, size=0.4), 2.0, windows=16, steps=128, degree=7)
    for t in solution.times[1:]:
        exact = np.exp(0.4 * path[round(64 * t) - 1] - 0.08 * t ** (2 * hurst))
        np.testing.assert_allclose(solution.realize(np.diff(path, prepend=0.0)[None], t), exact, rtol=5e-3)
    np.testing.assert_array_equal(solution.realize(np.ones(128), 0.0), 1.0)


def test_paths_are_consistent_through_time_and_lognormal():
    solution = fc.march(lognormal(fc.Fractional(0.75), size=0.4), 2.0, windows=4, steps=16)
    early, late = (solution.sample(8000, t, seed=1)[:, 0] for t in (1.0, 2.0))
    expected = 0.16 * fc.Fractional(0.75).covariance(np.array([[1.0], [2.0]]), np.array([[1.0, 2.0]]))
    np.testing.assert_allclose(np.cov(np.log(np.abs([early, late]))), expected, rtol=0.05)
    np.testing.assert_allclose(solution.sample(5, 1.0, seed=1)[:, 0], early[:5], rtol=1e-12)
    spread = expected[1, 1] ** 0.5
    assert solution.quantile(0.9)[0] == pytest.approx(np.exp(spread * norm.ppf(0.9) - spread**2 / 2), rel=0.04)
    assert solution.at([0.5]).exceedance(1.0) == pytest.approx(norm.sf(spread / 2), abs=0.02)


@pytest.mark.filterwarnings("ignore:The time grid of")
def test_paths_carry_sources_and_boundary_values():
    problem, _ = driven(4)
    solution = fc.march(problem, 1.0, windows=5, steps=20)
    samples = solution.sample(4000)
    assert np.all(np.abs(samples.mean(axis=0) - solution.mean()) <= 4 * solution.std() / 4000**0.5 + 1e-12)
    assert relative_gap(samples.var(axis=0), solution.variance()) < 0.15
    np.testing.assert_array_equal(solution.sample(2, 0.0), [solution.mean(0.0)] * 2)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (rod("smooth"), {"degree": 2}, "above the top degree, 2.*Raise degree"),
        (rod("white"), {"degree": 1}, "above the top degree"),
        (rod("smooth"), {"memory": 1}, "memory=1.*Raise memory"),
        (STIFF, {"steps": 256}, "256 even steps is off.*more windows"),
        (QUICK_NOISE, {"steps": 256}, "256 even steps is off"),
        (lognormal(fc.Fractional(0.1), size=1.6), {"degree": 7}, "above the top degree"),
        (lognormal(fc.Fractional(0.75), size=1.8), {"memory": 3}, "above the top degree"),
        (GROWING, {"steps": 256}, "Leave steps out"),
    ],
)
def test_what_matters_is_warned_about(problem, options, words):
    with pytest.warns(fc.AccuracyWarning, match=words):
        fc.march(problem, 2.0, windows=16, **options)


@pytest.mark.parametrize("windows", [None, 16])
@pytest.mark.parametrize(
    ("problem", "variance"),
    [(STIFF, 1 / 400), (QUICK_NOISE, 1 / (2 * (30 + 50))), (GROWING, np.exp(100) * np.expm1(0.5))],
)
def test_chosen_steps_mend_what_even_ones_get_wrong(problem, variance, windows):
    assert fc.march(problem, 2.0, windows=windows).total_variance() == pytest.approx(variance, rel=3e-3)


def test_compression_that_matters_is_warned_about(monkeypatch):
    monkeypatch.setattr("fechaos.solvers.marching.whole_march._MOST_COLUMNS", 2)
    with pytest.warns(fc.AccuracyWarning, match="compression"):
        fc.march(rod("white"), 2.0, windows=8)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"windows": 0}, "windows"),
        ({"windows": 10, "steps": 5}, "whole run"),
        ({"windows": 2, "memory": "some"}, "memory"),
        ({"windows": 2, "memory": -1}, "memory"),
        ({"windows": 2, "degree": 0}, "degree"),
        ({"windows": 2, "degree": 10**6}, "at most"),
        ({"windows": 2, "modes": 10**5}, "at most"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(fc.InputError, match=words):
        fc.march(rod("white"), 1.0, **options)


def test_refusals():
    with pytest.raises(fc.MemoryLimitError, match=r"(?i)lower degree"):
        fc.march(lognormal(*[fc.Fractional(0.75)] * 30), 1.0, windows=8, degree=6)
    start = fc.Expansion({((0, 0),): 1.0})
    with pytest.raises(fc.InputError, match="Expansion"):
        fc.march(fc.Problem(line(), initial=start, terms=rod("white").terms), 1.0, windows=2)
    solution = fc.march(rod("white"), 0.5, windows=2)
    for ask in (lambda: solution.indices, solution.sobol, lambda: solution.coefficient([(0, 0)])):
        with pytest.raises(fc.InputError, match="global chaos expansion"):
            ask()


def test_no_noise_is_the_plain_solve():
    problem = fc.Problem(line(), diffusion=0.1, initial=initial)
    solution = fc.march(problem, 1.0, windows=4, steps=20)
    np.testing.assert_allclose(solution.mean(), fc.solve(problem, 1.0, steps=20).mean(), rtol=1e-12)
    np.testing.assert_allclose(solution.sample(2), [solution.mean()] * 2, rtol=1e-12)


@pytest.mark.parametrize("reduce", [False, 1e-3])
@pytest.mark.filterwarnings("ignore:The time grid of")
def test_a_saved_march_is_whole(reduce, tmp_path):
    solution = fc.march(driven(5)[0], 1.0, windows=4, modes=3, steps=12, reduce=reduce)
    assert (solution.rank is not None) == bool(reduce)
    loaded, increments = fc.load_solution(solution.save(tmp_path / "march.h5")), np.full((2, 12), 0.05)
    assert str(loaded) == str(solution)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).sample(3), solution.sample(3))
    np.testing.assert_array_equal(loaded.variance(0.5), solution.variance(0.5))
    np.testing.assert_allclose(loaded.sample(3), solution.sample(3), atol=1e-13)
    np.testing.assert_allclose(loaded.realize(increments, 0.5), solution.realize(increments, 0.5), atol=1e-13)


def _frames(path):
    return {
        float(entry.get("timestep")): path.parent / entry.get("file")
        for entry in ElementTree.parse(path).iter("DataSet")
    }


@pytest.mark.parametrize("reduce", [False, 1e-3])
def test_frames_are_exported_as_they_are_made(reduce, tmp_path):
    problem = rod("ou", line(30, skfem.ElementLineP1))
    held = fc.march(problem, 1.0, windows=4, reduce=reduce)
    streamed = fc.march(problem, 1.0, windows=4, reduce=reduce, export=tmp_path / "u.pvd")
    assert (held.rank is not None) == bool(reduce)
    assert (streamed.rank is not None) == bool(reduce)
    frames = _frames(tmp_path / "u.pvd")
    assert list(frames) == held.times.tolist()
    assert streamed.times.tolist() == [0.0, 1.0]
    np.testing.assert_allclose(meshio.read(frames[0.5]).point_data["variance"].ravel(), held.variance(0.5), rtol=1e-10)
    np.testing.assert_allclose(streamed.sample(2), held.sample(2), rtol=1e-5)


def test_an_interrupted_march_keeps_its_frames(tmp_path, monkeypatch):
    cross = Windows.cross

    def interrupted(windows, stepper, window, *arguments):
        if stepper.system.steps.grid[windows.window_steps[window]] > 0.6:
            raise KeyboardInterrupt
        return cross(windows, stepper, window, *arguments)

    monkeypatch.setattr(Windows, "cross", interrupted)
    problem = fc.Problem(line(8, skfem.ElementLineP1), source=1.0, terms=rod("white").terms)
    with pytest.raises(KeyboardInterrupt):
        fc.march(problem, 1.0, windows=4, export=tmp_path / "u.pvd")
    frames = _frames(tmp_path / "u.pvd")
    assert list(frames) == [0.0, 0.25, 0.5]
    np.testing.assert_allclose(meshio.read(frames[0.5]).point_data["mean"], 0.5)


@pytest.mark.parametrize(
    ("noises", "size", "t_end", "windows"),
    [([fc.Fractional(0.75)], 0.3, 10.0, 20), ([fc.White()] * 3, 0.8, 2.0, 1)],
)
def test_the_degree_rises_with_a_strong_noise(noises, size, t_end, windows):
    spread = sum(size**2 * noise.covariance(t_end, t_end) for noise in noises)
    problem = lognormal(*noises, size=size)
    solution = fc.march(problem, t_end, windows=windows, steps=160, modes=1)
    assert solution.total_variance() == pytest.approx(np.expm1(spread), rel=5e-3)


def test_early_saved_times_do_not_use_up_the_windows():
    problem = fc.Problem(line(1), reaction=-3.0, terms=[fc.Term(fc.White(), additive=1.0)])
    solution = fc.march(problem, 10.0, windows=40, times=np.geomspace(1e-3, 10, 40))
    assert solution.total_variance() == pytest.approx(1 / 6, rel=5e-3)


def test_a_lower_tol_gives_a_smaller_error():
    """The noise's integral has the variance 2 θ (t − θ (1 − exp(−t / θ))), and u is its Wick exponential."""
    term = fc.Term(fc.Fluctuation(1.0, 0.5), multiplier=1.0)
    problem = fc.Problem(skfem.MeshLine(), initial=1.0, terms=term)
    times = np.array([0.5, 2.0])
    exact = np.expm1(times + 0.5 * np.expm1(-2 * times))
    errors = []
    for tol in (0.2, 0.05, 0.002):
        solution = fc.march(problem, 2.0, times=times, tol=tol)
        errors.append(np.abs([solution.total_variance(t) for t in times] / exact - 1).max())
        assert errors[-1] < tol**2 + tol / 10
    assert errors[2] < errors[1] / 4 < errors[0] / 16
