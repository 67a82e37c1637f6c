"""What the one interface of all solutions gives, against an Ornstein–Uhlenbeck process."""

import numpy as np
import pytest
from field_references import line

import fechaos as fc
from fechaos.results.base import source_of
from fechaos.results.frames.view import View

TIMES = np.array([0.3, 0.6, 1.0])
SOURCE = fc.Term(fc.White(), additive=2.0)
TERMS = {
    "plain": [SOURCE],
    "field": [fc.Term(fc.White(), additive=2.0, space="white")],
    "closed": [SOURCE, fc.Term(fc.White(), multiplier=0.05, space="white")],
}


def vessel(kind):
    return fc.Problem(line(2), diffusion=1e4, reaction=-2.0, terms=TERMS[kind])


@pytest.mark.parametrize("kind", TERMS)
@pytest.mark.parametrize("solver", [fc.solve, fc.march])
def test_paths_and_covariance_through_the_saved_times(solver, kind):
    source = source_of(solver(vessel(kind), 1.0, times=TIMES))
    exact = np.exp(-2 * (TIMES - 0.3)) - np.exp(-2 * (TIMES + 0.3))
    found = source.covariance_in_time(View.whole(3), 0.3, TIMES)
    assert found[0] == pytest.approx(exact[0], rel=5e-3)
    assert found[:, 1] == pytest.approx(exact, abs=0.025)
    paths = source.paths(View.whole(3), [3, 1], 4, seed=2)
    assert paths[::-1] == pytest.approx(source.paths(View.whole(3), [1, 3], 6, seed=2)[:, :4])


def test_that_of_a_stationary_state_is_exact():
    found = source_of(fc.stationary(vessel("plain"))).covariance_in_time(View.whole(3), 0.3, TIMES)
    assert found[:, 1] == pytest.approx(np.exp(-2 * (TIMES - 0.3)), rel=1e-8)


def test_moments_alone_need_no_truncation_by_hand():
    terms = [SOURCE, fc.Term(fc.White(), multiplier=0.3)]
    lean = fc.solve(fc.Problem(line(2), reaction=-2.0, terms=terms), 1.0, times=TIMES, keep="moments")
    assert [lean.total_variance(t) for t in TIMES] == pytest.approx(-4 / 3.91 * np.expm1(-3.91 * TIMES), rel=6e-3)
    assert "method: a chaos whose indices are chosen for tol" in str(lean)
    assert max(len(frame.weights) for frame in source_of(lean).frames) <= 3
