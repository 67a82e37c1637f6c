"""Records, functions of time, and what is probably misread."""

import datetime

import numpy as np
import pytest
import skfem
from scipy.interpolate import CubicSpline, UnivariateSpline, interp1d, make_interp_spline

import fechaos as fc
from fechaos.fem.data.time_series import TimeSeries
from fechaos.fem.problem import assembly_of
from fechaos.support.checks import number_between, whole_number

LINE = skfem.MeshLine(np.linspace(0, 1, 11))


def histories(series, t_end):
    return assembly_of(fc.Problem(LINE, source=series)).source[()].histories(np.array([t_end]), t_end)


def test_values_between_the_times():
    times, values = np.array([0.0, 1, 3]), np.array([1.0, 5, 2])
    linear, held = TimeSeries(times, values), TimeSeries(times, values, "hold")
    values[:] = times[:] = 0
    assert linear([0, 0.5, 2, 3]).tolist() == [1, 3, 3.5, 2]
    assert held([0, 0.99, 1, 2.9, 3, 50]).tolist() == [1, 1, 5, 5, 2, 2]
    assert TimeSeries([0, 2], [[0, 2], [4, 0]])(1).tolist() == [2, 1]


@pytest.mark.parametrize(("between", "t_end", "area"), [("linear", 2.0, 4 + 4.25), ("hold", 5.0, 1 + 10 + 4)])
def test_a_record_integrates_exactly(between, t_end, area):
    (history,) = histories(TimeSeries([-1, 1, 3], [1, 5, 2], between), t_end)
    assert history.exact
    assert t_end * history.signal.averages([0], [t_end])[0, 0] * history.values[0].sum() == pytest.approx(area)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: TimeSeries([0, 2, 1], [1, 2, 3]), "sorted"),
        (lambda: TimeSeries([0, np.nan], [1, 2]), "NaN"),
        (lambda: TimeSeries([0, 1], [1, 2, 3]), "each of its 2 times"),
        (lambda: TimeSeries([0, 1], [1, np.nan]), "gaps"),
        (lambda: TimeSeries([0, 1], np.ma.array([1, 2], mask=[0, 1])), "gaps"),
        (lambda: TimeSeries(np.array([0, 1], "timedelta64[h]"), [1, 2]), "timedelta64"),
        (lambda: TimeSeries([datetime.date(2020, 1, day) for day in (1, 2)], [1, 2]), "dates"),
        (lambda: TimeSeries(["0", "1"], [1, 2]), "real numbers"),
        (lambda: TimeSeries([0], [1]), "at least 2"),
        (lambda: TimeSeries([0, 1], [1, 2], "cubic"), "'hold'"),
        (lambda: TimeSeries([0, 1], [1, 2])(1.5), "ends at t = 1"),
        (lambda: histories(TimeSeries([0, 1], [1, 2]), 1.01), "source is needed at t = 1.01"),
        (lambda: histories(TimeSeries([1, 2], [1, 2], "hold"), 2.0), "starts at t = 1"),
        (lambda: fc.Problem(LINE, source=fc.Matern(1, 1, 1)), "space="),
        (lambda: fc.Problem(LINE, dirichlet=fc.White()), "Term"),
        (lambda: number_between("t_end", np.timedelta64(1, "h")), "divide by"),
        (lambda: number_between("t_end", np.timedelta64(1, "ns")), "divide by"),
        (lambda: whole_number("steps", np.timedelta64(1, "h"), 1), "whole number"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(fc.InputError, match=words):
        make()


@pytest.mark.parametrize(
    "surface", [lambda t: 300 + 10 * t, lambda time, k=10: 300 + k * time, TimeSeries([0, 10], [300, 400])]
)
def test_functions_of_time(surface):
    assert fc.solve(fc.Problem(LINE, initial=300.0, dirichlet=surface), 10.0, steps=50).mean()[0] == pytest.approx(400)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (lambda t, x: 1.0, "position first"),
        (lambda x, y: 1.0, "coordinates"),
        (lambda x, u: 1.0, "depend on the solution"),
        (interp1d([0, 1800, 3600], [1, 2, 2]), "TimeSeries"),
        (CubicSpline([0, 0.1, 0.2], [1, 2, 2]), "TimeSeries"),
        (make_interp_spline([0, 5, 9], [1, 2, 2], k=1), "TimeSeries"),
        (UnivariateSpline([0, 5, 9], [1, 2, 2], k=1), "TimeSeries"),
    ],
)
def test_probable_misreadings_warn(source, words):
    with pytest.warns(fc.AccuracyWarning, match=words) as caught:
        fc.Problem(LINE, source=source)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", [lambda x, s: s, lambda _, t: t, lambda x, y=0: 1.0, interp1d([0, 1], [0, 2])])
def test_other_functions_do_not_warn(source):
    assert assembly_of(fc.Problem(LINE, source=source)).source[()].at(1.0).sum() == pytest.approx(1.0)
