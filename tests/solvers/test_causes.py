"""A run that fails says why, and the remedy works."""

import re
import warnings

import numpy as np
import pytest
import skfem
from skfem.helpers import dot

import fechaos as fc
from fechaos.solvers.expansion import workspace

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


def test_runaway_probes_give_no_figure_and_no_advice_to_march():
    """The median is good, though the variance rests on conductivities near zero."""
    conduction = skfem.BilinearForm(lambda u, v, w: -0.18 * dot(u.grad, v.grad))
    term = fc.Term(fc.Frozen(), operator=conduction, product="ordinary")
    with warnings.catch_warnings(record=True, action="always") as caught:
        median = fc.solve(fc.Problem(MESH, source=1.0, dirichlet=0.0, terms=[term]), 1.0).at(0.5).quantile(0.5)
    said = " ".join(str(warning.message) for warning in caught)
    assert median == pytest.approx(1 / 8, rel=0.02)
    assert "the error is unknown" in said
    assert "this quantity is unknown" in said
    assert not re.search("march|too low|lower tol|Raise tol", said)


@pytest.mark.parametrize("kind", ["list", "series", "expansion"])
def test_march_is_advised_only_in_a_form_that_it_takes(kind, monkeypatch):
    monkeypatch.setattr(workspace, "MOST_INDICES", 4)
    series = fc.Series(lambda n: fc.Term(fc.White(), multiplier=0.1**n), tail=lambda n: 0.01**n)
    start = fc.Expansion({(): 1.0, ((0, 0),): 0.1}) if kind == "expansion" else 1.0
    problem = fc.Problem(MESH, initial=start, terms=series if kind == "series" else [series.term(0)])
    with pytest.warns(fc.AccuracyWarning, match="not reached") as caught:
        fc.solve(problem, 1.0)
    is_advised = "march" in str(caught[0].message)
    assert is_advised == (kind != "expansion")
    if is_advised:
        marched = fc.march(problem, 1.0)
        assert marched.total_variance() == pytest.approx(np.e - 1, rel=0.03)
