"""Saved times with grids of their own: one seed is one path, whichever way the variables are drawn."""

import pickle

import numpy as np
import pytest
from made_solutions import graded_grid, on_own_grids

import fechaos as fc
from fechaos.noise import processes
from fechaos.noise.increments import increment_covariance
from fechaos.results.base import source_of
from fechaos.results.sampling import chaos_paths, grids, sampler
from fechaos.results.sampling.shared_path import SharedPath, loadings
from fechaos.results.storage.noises import NAMED_NOISES

NOISES = {
    "white": fc.White(),
    "ou": fc.OrnsteinUhlenbeck(2.0),
    "exponential": fc.Exponential(0.3),
    "rough": fc.Fractional(0.3),
    "smooth": fc.Fractional(0.75),
    "own": fc.Gaussian(lambda s, t: np.minimum(s, t) + s * t),
}
TIMES = [0.3, 0.5, 1.0]
each_noise = pytest.mark.parametrize("noise", NOISES.values(), ids=NOISES)


@pytest.fixture(params=["jointly", "by paths"])
def either_law(request, monkeypatch):
    if request.param == "by paths":
        monkeypatch.setattr(chaos_paths, "_JOINT_VARIABLES", 0)


def dense_covariance(noise, solution, positions):
    """That of the variables at some saved times, from E X(s) X(t) alone."""
    variables = source_of(solution).model.time_modes
    on_values = {j: -np.diff(variables.modes[j].weights, axis=0, prepend=0.0, append=0.0) for j in positions}

    def block(i, j):
        return on_values[i].T @ noise.covariance(variables.grids[i][:, None], variables.grids[j]) @ on_values[j]

    return np.block([[block(i, j) for j in positions] for i in positions])


@each_noise
def test_samples_have_the_joint_law_of_the_noise(noise, either_law):
    made = on_own_grids([noise, noise], TIMES, steps=15)
    samples = np.array([made.sample(30_000, t, seed=2) for t in TIMES])
    first, second = np.hstack(samples[:, :, :2]), np.hstack(samples[:, :, 2:])
    expected = np.kron(np.eye(2), dense_covariance(noise, on_own_grids([noise], TIMES, steps=15), [1, 2, 3]))
    assert np.cov(first.T, second.T) == pytest.approx(expected, abs=0.03)
    assert made.sample(5, 0.5, seed=2) == pytest.approx(samples[1, :5])
    assert on_own_grids([noise, noise], TIMES, steps=15).sample(5, 0.5, seed=2) == pytest.approx(samples[1, :5])
    assert not np.allclose(made.sample(5, 0.5, seed=3), samples[1, :5])


@each_noise
@pytest.mark.parametrize(("steps", "error"), [(2048, 1e-7), (30, 0.02)])
def test_thinning_keeps_each_time_standard_normal(noise, steps, error, monkeypatch):
    monkeypatch.setattr(grids, "SHARED_STEPS", steps)
    made = on_own_grids([noise], TIMES, steps=100, modes=3)
    path = SharedPath(source_of(made).model.time_modes, made.times)
    assert len(path.grid) <= steps + 1
    found = loadings(path.increments(0), [path.averages(j) for j in (1, 2, 3)])
    shared = np.hstack([each.shared for each in found])
    covariance = shared.T @ increment_covariance(noise, path.grid).dot(shared)
    for j, each in enumerate(found):
        own = slice(3 * j, 3 * j + 3)
        covariance[own, own] += each.private @ each.private.T
        assert covariance[own, own] == pytest.approx(np.eye(3), abs=1e-11)
    assert covariance == pytest.approx(dense_covariance(noise, made, [1, 2, 3]), abs=error)


def test_a_mode_that_averaging_spoils_leaves_the_earlier_alone():
    white = increment_covariance(fc.White(), np.arange(3.0))
    (found,) = loadings(white, [np.array([[1.0, 30.0], [0.0, 1.0]])])
    assert found.shared == pytest.approx(np.array([[1.0, 0.0], [0.0, 0.0]]))
    assert found.private == pytest.approx(np.diag([0.0, 1.0]))


def test_a_thousand_saved_times_are_one_brownian_path():
    times = np.linspace(0.001, 1.0, 1000)
    made = on_own_grids([fc.White()], times)
    paths = np.array([made.sample(100, t)[:, 0] * t**0.5 for t in times])
    steps = np.diff(paths, axis=0) / 0.001**0.5
    assert steps.var() == pytest.approx(1, abs=0.015)
    assert abs((steps[1:] * steps[:-1]).mean()) < 0.012


def test_samples_do_not_depend_on_what_is_kept(monkeypatch):
    monkeypatch.setattr(chaos_paths, "_JOINT_VARIABLES", 0)
    made = on_own_grids([fc.White(), fc.Exponential(0.3)], TIMES)
    expected = [made.sample(300, t) for t in TIMES]
    for numbers in (1, 2000):
        monkeypatch.setattr(sampler, "_KEPT_NUMBERS", numbers)
        fresh = pickle.loads(pickle.dumps(made))
        for j in (2, 0, 1):
            assert fresh.sample(300, TIMES[j]) == pytest.approx(expected[j])


def test_files_and_pickles_give_the_same_samples_without_the_functions(either_law, tmp_path):
    noises = [*NOISES.values(), fc.Volterra(lambda t, s: np.exp(s - t)), NOISES["own"]]
    made = on_own_grids(noises, TIMES, steps=20, t_end=2.0)
    loaded = fc.load_solution(made.save(tmp_path / "u.h5"))
    record = np.random.default_rng(0).standard_normal((len(noises), 7))
    for copy in (loaded, fc.load_solution(loaded.save(tmp_path / "v.h5")), pickle.loads(pickle.dumps(made))):
        assert str(copy) == str(made)
        for t in TIMES:
            assert copy.sample(4, t, seed=5) == pytest.approx(made.sample(4, t, seed=5), abs=1e-9)
            assert copy.realize(record, t) == pytest.approx(made.realize(record, t))


def test_every_noise_can_be_saved():
    kinds = {kind for kind in processes.Noise.__subclasses__() if kind.__module__.startswith("fechaos")}
    assert kinds == {processes.Custom, *(kind for kind, _ in NAMED_NOISES.values())}


def test_nothing_is_computed_before_a_sample_is_asked_for():
    calls = []
    made = on_own_grids([fc.Gaussian(lambda s, t: calls.append(1) or np.minimum(s, t))], TIMES)
    calls.clear()
    str(made), made.variance(), made.realize([1.0]), made.sample(2, 0.0)
    assert not calls
    made.sample(1)
    assert calls


@pytest.mark.parametrize("steps", [1, 7, 100, 5000])
@pytest.mark.parametrize("t_end", [None, 2.0])
def test_any_number_of_equal_increments(steps, t_end):
    made = on_own_grids([fc.White()], TIMES, t_end=t_end)
    increments = np.random.default_rng(steps).standard_normal(steps)
    path = np.interp(TIMES, np.linspace(0, t_end or 1.0, steps + 1), np.append(0.0, np.cumsum(increments)))
    assert [made.realize(increments, t)[0] * t**0.5 for t in TIMES] == pytest.approx(path)


def test_the_shortest_steps_keep_their_digits():
    grid = graded_grid(1.0)
    lengths = grids.overlaps(grid, np.linspace(0, 1, 8)).sum(axis=1)
    assert lengths == pytest.approx(np.diff(grid), rel=1e-14, abs=0)


def test_the_steps_are_reported_for_each_saved_time():
    made = on_own_grids([fc.White()], [0.3, 1.0])
    assert "40 steps for each saved time" in str(made)
    assert made.step_times.tolist() == sorted({*graded_grid(0.3), *graded_grid(1.0)})
