"""Every solver chooses the terms of a series, and says so where it cannot take enough."""

import numpy as np
import pytest
from field_references import Dense, line

import fechaos as fc


def sources(decay, cells=24, **data):
    """Narrow sources from left to right, so that each node depends on terms of its own."""

    def term(number):
        centre = (number % 12 + 0.5) / 12
        return fc.Term(fc.White(), additive=lambda x: decay(number) * np.exp(-(((x[0] - centre) / 0.1) ** 2)))

    return fc.Problem(line(cells), diffusion=0.01, reaction=-4.0, terms=fc.Series(term), **data), term


@pytest.mark.parametrize("solver", ["march", "stationary"])
def test_a_weak_term_is_kept_for_the_nodes_that_it_drives(solver):
    problem, term = sources(lambda number: 0.8**number)
    dense = Dense(problem.basis, 0.01, reaction=-4.0, dirichlet=False)
    loads = np.array([dense.inverse @ dense.mass(term(number).additive).sum(axis=1) for number in range(100)])
    solution = fc.stationary(problem) if solver == "stationary" else fc.march(problem, 3.0, times=[0.2, 3.0])
    for t in [None] if solver == "stationary" else solution.times[1:]:
        exact = np.diag(dense.covariance(loads.T @ loads, t or 100.0))
        assert solution.variance(t) == pytest.approx(exact, rel=0.01, abs=1e-4 * exact.max())
    assert "of an infinite series" in str(solution)


def test_stationary_warns_of_a_series_that_decays_too_slowly():
    with pytest.warns(fc.AccuracyWarning, match="decays too slowly"):
        fc.stationary(sources(lambda number: (1 + number) ** -0.6, cells=6)[0])


def test_march_warns_of_a_series_that_decays_too_slowly():
    terms = fc.Series(lambda number: fc.Term(fc.White(), multiplier=0.02 / (1 + number)))
    with pytest.warns(fc.AccuracyWarning, match="decays too slowly for march.*first 40"):
        solution = fc.march(fc.Problem(line(1), initial=1.0, terms=terms), 1.0)
    assert solution.variance() == pytest.approx(0.02**2 * np.sum(np.arange(1, 41.0) ** -2), rel=3e-3)


def test_a_random_start_follows_the_kept_terms_of_a_series():
    start = fc.RandomField(lambda x, y: 1.0 + 0 * x[0] * y[0])
    terms = fc.Series(lambda number: fc.Term(fc.White(), additive=0.5**number))
    solution = fc.solve(fc.Problem(line(2), initial=start, terms=terms), 1.0)
    shares = solution.sobol()
    assert solution.variance() == pytest.approx(1 + 4 / 3, rel=3e-3)
    assert shares[-1] == pytest.approx(3 / 7, rel=3e-3)
    assert abs(solution.coefficient([(len(shares) - 1, 0)])) == pytest.approx(1.0, rel=1e-3)


@pytest.mark.parametrize("solver", ["solve", "march", "stationary"])
@pytest.mark.parametrize(("late", "has_tail"), [(50, False), (100, True)])
def test_a_strong_term_far_down_is_found(solver, late, has_tail):
    """Among the first 64 terms it always is, and further down if `tail` tells of it."""

    def term(number):
        return fc.Term(fc.White(), multiplier=0.1 * (number == 0) + 0.2 * (number == late))

    series = fc.Series(term, tail=(lambda r: 0.01 * (r == 0) + 0.04 * (r <= late)) if has_tail else None)
    problem = fc.Problem(line(1), reaction=-2.0, source=2.0, initial=1.0, terms=series)
    if solver == "march":  # It keeps the first so many terms, and says that it cannot keep enough.
        with pytest.warns(fc.AccuracyWarning, match="decays too slowly for march"):
            fc.march(problem, 2.0)
        return
    solution = fc.stationary(problem) if solver == "stationary" else fc.solve(problem, 2.0)
    assert solution.variance() == pytest.approx(0.05 / 3.95, rel=0.01)
