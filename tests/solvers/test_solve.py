"""The arguments of solve: saved times, refusals, warnings, progress and Ctrl-C."""

import signal
import subprocess
import sys

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from rod import initial, line, rod

import fechaos as fc
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.grid import subdivide
from fechaos.stepping.saved_times import saved_times


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(1e-6, 2.0), min_size=1, max_size=12), st.integers(1, 200))
def test_grid_hits_every_saved_time_with_the_steps_asked_for(times, steps):
    marks = saved_times(2.0, times)
    grid, nodes = subdivide(marks, 2.0, steps)
    assert np.array_equal(grid[nodes], marks)
    assert np.diff(grid).min() > 0
    assert steps <= len(grid) - 1 <= max(steps, len(marks))


def test_saved_times_on_the_uniform_grid_leave_it_uniform():
    grid, _ = subdivide(saved_times(0.7, np.arange(1, 8) * 0.1), 0.7, 70)
    np.testing.assert_allclose(grid, np.linspace(0, 0.7, 71), atol=1e-15)


def test_times_off_the_grid_are_exact():
    times = [0.7, 1 / 3, 0.0123]
    solution = fc.solve(fc.Problem(line(2), source=1.0), 1.0, steps=10, times=times)
    assert solution.times.tolist() == [0.0, *sorted(times)]
    for t in times:
        np.testing.assert_allclose(solution.mean(t), t, rtol=1e-12)


def test_constant_operators_are_factored_once_for_each_length(monkeypatch):
    factor, calls = SparseSpace.factor, []
    monkeypatch.setattr(SparseSpace, "factor", lambda *arguments: calls.append(arguments[2]) or factor(*arguments))
    fc.solve(rod("white"), 0.7, steps=70, times=[0.3, 0.7], degree=3, modes=12)
    assert len(calls) == len(set(calls)) < 20
    assert sum(weight == pytest.approx(0.005) for weight in calls) == 1


@pytest.mark.parametrize("options", [{}, {"reduce": 1e-3}, {"degree": 3, "modes": 3}])
def test_the_same_call_gives_the_same_result_in_silence(options, capfd):
    first, second = (fc.solve(rod("smooth"), 1.0, steps=20, **options).sample(2) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert capfd.readouterr() == ("", "")


def test_progress_is_shown_on_request(capfd):
    fc.solve(rod("white"), 1.0, steps=10, progress=True)
    shown = capfd.readouterr()
    assert "100%" in shown.err
    assert not shown.out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t_end": 0}, "t_end"),
        ({"t_end": np.inf}, "t_end"),
        ({"steps": 0}, "steps"),
        ({"steps": 10.5}, "steps"),
        ({"steps": 10**9}, "at most"),
        ({"times": [2.0]}, "between 0 and t_end"),
        ({"times": [np.nan]}, "between 0 and t_end"),
        ({"times": []}, "after 0"),
        ({"times": ["soon"]}, "numbers"),
        ({"degree": -1, "modes": 1}, "degree"),
        ({"degree": 2, "modes": 0}, "modes"),
        ({"degree": 2, "modes": 11, "steps": 10}, "Raise steps"),
        ({"noises": 2}, "1 terms"),
        ({"tol": 0}, "tol"),
        ({"tol": 1.5}, "tol"),
        ({"scheme": "rk4"}, "'crank-nicolson', 'euler'"),
        ({"time_basis": "haar"}, "'legendre', 'cosine'"),
        ({"reduce": "yes"}, "'auto', False"),
        ({"reduce": -1.0}, "reduce"),
        ({"executor": 4}, "Executor"),
        ({"progress": "bar"}, "progress"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises(fc.InputError, match=words):
        fc.solve(rod("white"), **({"t_end": 1.0} | options))


def test_other_refusals():
    with pytest.raises(fc.InputError, match=r"fechaos\.Problem"):
        fc.solve(line(), 1.0)
    series = fc.Problem(line(), terms=fc.Series(lambda k: fc.Term(fc.White(), additive=0.5**k)))
    with pytest.raises(fc.InputError, match="give noises"):
        fc.solve(series, 1.0, degree=1, modes=1)
    with pytest.raises(fc.InputError, match="covariance"):
        fc.solve(rod(fc.Gaussian(lambda s, t: -np.minimum(s, t))), 1.0)
    with pytest.raises(fc.InputError, match=r"diffusion must be positive"):
        fc.solve(fc.Problem(line(), diffusion=lambda x, t: 0.5 - t), 1.0)
    with pytest.raises(fc.InputError, match="floating point"):
        fc.solve(fc.Problem(line(), reaction=1000.0, initial=1.0), 1.0, steps=2000)


@pytest.mark.parametrize("truncation", [(8, 20), (50, 100), (10**6, 100)])
def test_a_run_that_cannot_fit_is_refused_at_once(truncation):
    problem = fc.Problem(line(), initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.1)] * 10)
    with pytest.raises(fc.MemoryLimitError, match=r"need about .* GB.*Lower degree, modes or noises"):
        fc.solve(problem, 1.0, degree=truncation[0], modes=truncation[1])


@pytest.mark.filterwarnings("ignore:This truncation misses")
@pytest.mark.filterwarnings("ignore:The time grid of")
def test_transport_noise_is_weighed_against_the_diffusion():
    def run(*sizes):
        terms = [fc.Term(fc.White(), transport=size) for size in sizes]
        fc.solve(fc.Problem(line(), diffusion=0.5, initial=initial, terms=terms), 0.1, steps=4, degree=1, modes=1)

    run(0.99)
    for sizes in ([1.01], [0.8, -0.8]):
        with pytest.warns(fc.AccuracyWarning, match="transport noise is too strong"):
            run(*sizes)


def test_a_coarse_mesh_is_weighed_against_the_velocity():
    def run(velocity):
        fc.solve(fc.Problem(skfem.MeshTri().refined(3), diffusion=0.1, velocity=[0.0, velocity]), 0.1, steps=2)

    run(1.5)
    with pytest.warns(fc.AccuracyWarning, match="too coarse for the velocity.* reaches 2,") as caught:
        run(3.2)
    assert caught[0].filename == __file__


LONG_RUN = """
import skfem, fechaos as fc
def source(x, t):
    if 1e-5 < t < 2e-5:
        print("stepping", flush=True)
    return 1.0
terms = [fc.Term(fc.White(), multiplier=0.1)] * 4
problem = fc.Problem(skfem.MeshTri().refined(6), source=source, terms=terms)
try:
    fc.solve(problem, 1.0, steps=100_000, degree=3, modes=4, reduce=False)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_a_run_of_hours():
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + LONG_RUN
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "stepping\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].endswith("stopped\n")
        finally:
            child.kill()


@pytest.mark.filterwarnings("ignore:The time grid of")
def test_a_step_that_cannot_follow_the_reaction_is_reported():
    with pytest.warns(fc.AccuracyWarning, match="too long for the reaction"):
        fc.solve(fc.Problem(line(), reaction=300.0, initial=1.0), 1.0, steps=100)
