"""Properties of the grids made by bisection."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fechaos.stepping.grading import SHORTEST_STEP, Bisection, dyadic_below, finest_of, length_unit

seeded = settings(derandomize=True, deadline=None, max_examples=60)


def decades(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def graded(start, end, unit, shortest):
    """No step is longer than its distance from the end, down to `shortest`."""
    steps = Bisection(start, end, unit)
    return steps.refine(lambda _, ends, lengths: lengths > np.maximum(end - ends, shortest)).grid()


def is_dyadic(lengths, unit):
    return np.all(np.frexp(lengths / unit)[0] == 0.5)


def assert_covers(grid, start, end):
    assert (grid.times[0], grid.times[-1]) == (start, end)
    assert np.all(np.diff(grid.times) > 0)
    assert np.abs(np.diff(grid.times) - grid.lengths).max() <= 32 * np.spacing(end)


@seeded
@given(decades(-9, 9), decades(-9, 9))
def test_dyadic_below_is_the_longest_power_of_two_that_fits(length, unit):
    found = dyadic_below(length, unit)
    assert is_dyadic(found, unit)
    assert found * (1 - 1e-14) <= length < 2 * found


@seeded
@given(decades(-9, 9), st.integers(3, 1000))
def test_the_unit_of_even_times_is_their_spacing_despite_an_early_one(end, count):
    times = np.linspace(0, end, count + 1)
    assert length_unit(times) == end / count
    assert length_unit(np.insert(times, 1, 1e-3 * times[1])) == end / count


@seeded
@given(decades(-9, 9), st.floats(0, 0.99), decades(-2, 2), decades(-10, 0))
def test_a_graded_grid_obeys_its_rule_with_few_steps_of_shared_lengths(end, start, unit, shortest):
    grid = graded(start * end, end, unit * end, shortest * end)
    assert_covers(grid, start * end, end)
    assert is_dyadic(grid.lengths[1:], unit * end)
    assert np.all(grid.lengths <= np.maximum(end - grid.times[1:], shortest * end))
    assert len(grid) <= 2 * np.log2(1 / shortest) + 3


@seeded
@given(decades(-9, 9), st.floats(0.01, 1))
def test_a_rule_that_is_never_content_stops_where_floats_do(end, place):
    point = place * end
    grid = Bisection(0.0, end, end).refine(lambda starts, ends, _: (starts < point) & (point <= ends)).grid()
    assert_covers(grid, 0.0, end)
    assert 0.99 * SHORTEST_STEP * point < grid.lengths.min() < 2.01 * SHORTEST_STEP * point


@pytest.mark.parametrize("most", [2, 100, 1000])
def test_refining_stops_at_the_most_steps(most):
    assert most <= len(Bisection(0.0, 0.7, 1.0).refine(lambda _, ends, lengths: lengths > 0, most)) < 2 * most


@pytest.mark.parametrize(("shortest", "last"), [(0.0, 2.0**-5), (0.2, 2.0**-3)])
def test_grading_the_end_halves_the_last_step_only(shortest, last):
    grid = Bisection(0.0, 4.0, 1.0).refine(lambda _, ends, lengths: lengths > 1).grade_end(5, shortest).grid()
    assert grid.lengths[-1] == last
    assert grid.times[:4].tolist() == [0, 1, 2, 3]


@seeded
@given(decades(-6, 9), st.sets(st.integers(1, 997), min_size=1, max_size=6), decades(-9, -1))
def test_the_finest_of_some_grids_is_nowhere_coarser_than_any(scale, ticks, shortest):
    edges = scale * np.array([0, *sorted(ticks)])
    unit = length_unit(edges)
    grids = [graded(0.0, end, unit, shortest * end) for end in edges[1:]]
    finest = finest_of(grids, edges, unit)
    assert_covers(finest, 0.0, edges[-1])
    assert np.isin(edges, finest.times).all()
    assert len(finest) <= 3 * sum(map(len, grids))
    for grid in grids:
        middles = [(start + end) / 2 for start, end in pairwise(grid.times)]
        assert np.all(finest.lengths[np.searchsorted(finest.times, middles) - 1] <= grid.lengths * (1 + 1e-5))
