"""Saved times far below the end of the run, against the modes of matrices that scikit-fem assembles."""

import numpy as np
import pytest
import skfem
from scipy.linalg import eigh
from skfem.models import laplace, mass

import fechaos as fc
from fechaos.stepping.grid import TimeGrid

END = 8e6
TIMES = [1e-9, 1e-7, 3e-7, END]
BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 5)), skfem.ElementLineP1())
START = 1 + BASIS.doflocs[0]
M = mass.assemble(BASIS).toarray()


@pytest.mark.parametrize("space", [None, "white"])
@pytest.mark.parametrize(
    ("run", "rate", "options"),
    [(fc.solve, 1e5, {}), (fc.march, 1e5, {}), (fc.solve, 1e-6, {"steps": 200}), (fc.march, 1e-6, {"windows": 10})],
)
def test_every_time_is_saved_and_right(run, rate, options, space):
    term = fc.Term(fc.White(), additive=1.0, space=space)
    problem = fc.Problem(BASIS, diffusion=rate, reaction=-rate, initial=START, terms=[term])
    solution = run(problem, END, times=TIMES, **options)
    assert solution.times.tolist() == [0.0, *TIMES]
    rates, modes = eigh(rate * (laplace.assemble(BASIS).toarray() + M), M)
    load, sums = modes.T @ M.sum(axis=1), rates[:, None] + rates
    for t in TIMES:
        covariance = (np.eye(5) if space else np.outer(load, load)) * -np.expm1(-sums * t) / sums
        assert solution.mean(t) == pytest.approx(modes @ (np.exp(-rates * t) * (modes.T @ M @ START)), abs=1e-3)
        np.testing.assert_allclose(solution.variance(t), np.diag(modes @ covariance @ modes.T), rtol=5e-3)


def test_a_function_of_time_is_followed_up_to_an_early_time():
    problem = fc.Problem(BASIS, diffusion=1e-6, source=lambda t: np.exp(-t / 1e-7) / 1e-7)
    solution = fc.solve(problem, END, times=TIMES)
    for t in TIMES:
        np.testing.assert_allclose(solution.mean(t), -np.expm1(-t / 1e-7), rtol=1e-3)


def test_an_early_time_that_was_not_saved_is_not_taken_for_zero(tmp_path):
    solution = fc.solve(fc.Problem(BASIS, diffusion=1e-6, source=1.0), END, times=TIMES)
    for t in (1e-10, 2e-9):
        with pytest.raises(fc.InputError, match="was not saved"):
            solution.mean(t)
    solution.export(tmp_path / "u.pvd")
    assert 'timestep="1e-09"' in (tmp_path / "u.pvd").read_text()
    assert not fc.solve(fc.Problem(BASIS, source=1.0), 1.0, times=[0.01, 1.0]).mean(0.1 + 0.2 - 0.3).any()


def test_short_steps_of_an_even_grid_keep_their_lengths():
    np.testing.assert_allclose(TimeGrid.even(np.array([0, 1e-9, 4e-9, END])).lengths, [1e-9, 3e-9, END])


def test_a_time_that_floats_cannot_hold_beside_the_end_is_refused():
    with pytest.raises(fc.InputError, match="floats cannot hold"):
        fc.solve(fc.Problem(BASIS), 1.0, times=[1e-200, 1.0])
