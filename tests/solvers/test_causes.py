"""A run that fails says why, and the remedy works."""

import re
import warnings

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

import fechaos as fc

MESH = skfem.MeshLine().refined(4)


def diffusing(noise, size, product):
    form = skfem.BilinearForm(lambda u, v, w: -size * dot(u.grad, v.grad))
    return fc.Problem(MESH, source=1.0, dirichlet=0.0, terms=[fc.Term(noise, operator=form, product=product)])


def decaying(noise, size, product):
    term = fc.Term(noise, multiplier=300 * size, product=product)
    return fc.Problem(MESH, source=1.0, reaction=-300.0, terms=[term])


@pytest.mark.parametrize("product", ["wick", "ordinary"])
@pytest.mark.parametrize(
    ("problem", "noise", "run"),
    [
        (diffusing, fc.Frozen(), fc.solve),
        (diffusing, fc.Fluctuation(1.0, 1.0), fc.march),
        (diffusing, fc.White(), fc.march),
        (decaying, fc.Frozen(), fc.solve),
    ],
)
def test_a_negative_coefficient_is_named_before_the_run_and_the_remedy_works(problem, noise, run, product):
    with pytest.raises(fc.AccuracyWarning, match=r"Term 0 makes a .* turns negative") as caught:
        run(problem(noise, 0.4, product), 0.5)
    factor = float(re.search(r"under (\S+) times", str(caught.value))[1])
    solution = run(problem(noise, 0.4 * factor, product), 0.5)
    assert solution.std().max() < solution.mean().max()


def test_the_distance_of_the_tail_is_that_of_the_coefficient():
    with pytest.raises(fc.AccuracyWarning, match="at 4 standard deviations"):
        fc.solve(diffusing(fc.Frozen(), 0.25, "ordinary"), 2.0)


def test_an_overflow_is_put_down_to_its_cause_and_to_no_other():
    negative = diffusing(fc.White(), 0.4, "wick")
    growing = fc.Problem(MESH, initial=1.0, reaction=2000.0)
    for problem, words in ((negative, "floating point. Term 0 makes"), (growing, "unit of time")):
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.raises(fc.InputError, match=words),
        ):
            fc.solve(problem, 1.0)


@pytest.mark.parametrize("h", [1e32, 1e200])
@pytest.mark.parametrize("run", [lambda p: fc.solve(p, 1.0), lambda p: fc.march(p, 1.0), fc.stationary])
def test_a_huge_robin_coefficient_is_named(run, h):
    terms = [fc.Term(fc.Fluctuation(1.0, 0.1), additive=1.0)]
    with pytest.raises((fc.AccuracyWarning, fc.InputError), match=r"Robin h is so large.*use dirichlet"):
        run(fc.Problem(MESH, robin=(h, 1.0), terms=terms))


def test_a_penalty_that_floats_can_hold_still_passes():
    np.testing.assert_allclose(fc.solve(fc.Problem(MESH, robin=(1e13, 1.0)), 5.0).mean(), 1.0, rtol=1e-4)
