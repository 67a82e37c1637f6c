"""Histories against closed forms, and against assembly at single times."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
import skfem

import fechaos as fc
from fechaos.fem.data.time_series import TimeSeries
from fechaos.fem.problem import assembly_of

LINE = skfem.MeshLine(np.linspace(0, 1, 11))
SQUARE = (
    skfem.MeshTri()
    .refined(3)
    .with_boundaries({"left": lambda x: x[0] == 0, "bottom": lambda x: x[1] == 0, "top": lambda x: x[1] == 1})
    .with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5})
)
RAMP = TimeSeries([-1, 0.3, 0.3, 2], [1, 2, 4, 3])
TIMES = np.random.default_rng(1).random(25)


def source_history(source, t_end=1.0, mesh=LINE):
    (history,) = assembly_of(fc.Problem(mesh, source=source)).source[()].histories(np.array([t_end]), t_end)
    return history


def integral(history, t_end=1.0):
    """Over time and over the domain."""
    return t_end * (history.signal.averages([0], [t_end]) @ np.array(history.values)).sum()


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def assert_splits(assembled, times=TIMES, sampled=1e-12, interpolated=3e-5):
    histories = assembled.histories(np.array([0.5, 1.0]), 1.0)
    assert histories
    expected = np.array([dense(assembled.at(t)) for t in times])
    for tolerance, coefficients in (sampled, lambda h: h.sampled(times)), (interpolated, lambda h: h.signal.at(times)):
        found = sum(np.tensordot(coefficients(h), [dense(value) for value in h.values], 1) for h in histories)
        found = found + (0 if assembled.constant is None else dense(assembled.constant))
        assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()
    return histories


def test_every_part_of_a_problem_is_its_constant_plus_its_histories():
    term = fc.Term(
        fc.White(),
        multiplier=lambda x, t: x[0] * t**2 + t**3,
        transport=[RAMP, lambda x: x[0]],
        operator=skfem.BilinearForm(lambda u, v, w: (w.t + w.x[0]) * u.grad[0] * v),
        additive={"b": lambda t: math.cos(3 * t)},
    )
    problem = fc.Problem(
        SQUARE,
        diffusion={"a": lambda x, t: 1 + x[1] * t, "b": [[RAMP, 0.1], [0.1, lambda t: 1 + t]]},
        velocity=lambda x, t: [x[1] * np.sin(t), 1.0],
        reaction=-2.0,
        source=skfem.LinearForm(lambda v, w: (w.t > 0.4) * w.x[0] * v),
        dirichlet={"left": lambda x, t: x[1] + t, "bottom": {"a": RAMP, "b": 2.0}},
        neumann={"top": lambda x, t: np.sin(x[0] - 5 * t)},
        robin={"top": ({"a": RAMP, "b": lambda x, t: x[0] * t}, {"a": 3.0, "b": lambda t: np.exp(t)})},
        terms=[term],
    )
    assembly = assembly_of(problem)
    (term,) = assembly.first_terms(1)
    for assembled in assembly.drift, assembly.source[()], assembly.lift, term.operator, term.additive[()]:
        assert not any(history.unresolved for history in assert_splits(assembled))


@pytest.mark.parametrize(
    ("element", "value"),
    [
        (skfem.ElementTriMini(), lambda x, t: x[0] * t + x[1] ** 2),
        (skfem.ElementVector(skfem.ElementTriP1()), [RAMP, lambda x, t: x[1] * t]),
        (skfem.ElementVector(skfem.ElementTriP1()), TimeSeries([0, 1], [[1, 2], [5, -3]])),
        (skfem.ElementVector(skfem.ElementTriP1()), lambda x, t: [x[1], t] if t > 0.5 else 1.0),
    ],
)
def test_systems_and_projected_data(element, value):
    assembly = assembly_of(
        fc.Problem(skfem.Basis(SQUARE, element), dirichlet={"left": value}, robin={"top": (RAMP, value)})
    )
    assert_splits(assembly.lift)
    assert_splits(assembly.source[()])


def test_a_year_of_hourly_rain():
    rng, hours = np.random.default_rng(0), np.arange(8761.0)
    rain = (rng.random(len(hours)) < 0.03) * rng.exponential(1, len(hours))
    history = source_history(lambda x, t: np.interp(t, hours, rain), 8760.0)
    assert integral(history, 8760.0) == pytest.approx(np.trapezoid(rain), rel=1e-5)
    assert len(history.signal.times) < len(hours)


@pytest.mark.parametrize("start", [1e-7, 0.3141, 0.99998])
def test_the_shortest_burst_is_found_to_adjacent_floats(start):
    history = source_history(lambda x, t: 1.0 * (start < t < start + 1e-5))
    assert history.signal.jumps.tolist() == [np.nextafter(start, 1), start + 1e-5]
    assert integral(history) == pytest.approx(1e-5, rel=1e-9)
    assert len(history.signal.times) == 6


def test_a_burst_with_a_shape_of_its_own():
    history = source_history(lambda x, t: t + 1e5 * (x[0] > 0.75) * (abs(t - 0.6) < 1e-5), mesh=SQUARE)
    assert integral(history) == pytest.approx(0.5 + 0.25 * 2, rel=1e-5)


def test_a_spike_does_not_hide_a_gentle_change():
    history = source_history(lambda t: t**2 + 1e5 * (abs(t - 0.6) < 1e-5))
    assert integral(history) == pytest.approx(1 / 3 + 2, rel=2e-5)


@pytest.fixture
def fewer_knots(monkeypatch):
    monkeypatch.setattr("fechaos.fem.histories.function_sampler.MOST_KNOTS", 2**17)


def test_a_period_equal_to_the_spacing_of_the_scan_does_not_alias(fewer_knots):
    history = source_history(lambda t: np.cos(2 * np.pi * t), 2.0**17)
    assert history.unresolved
    assert np.ptp(history.signal.values) == pytest.approx(2, rel=1e-3)


def test_what_is_too_fast_is_unresolved(fewer_knots):
    assert source_history(lambda t: np.sin(1e9 * t)).unresolved
    assert not source_history(lambda t: np.sin(1e3 * t)).unresolved


def test_a_moving_narrow_source(monkeypatch):
    problem = fc.Problem(LINE.refined(2), source=lambda x, t: np.exp(-(((x[0] - t) / 0.05) ** 2)))
    (history,) = assert_splits(assembly_of(problem).source[()], sampled=1e-5)
    assert len(history.values) > 30
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.01")
    with pytest.raises(fc.MemoryLimitError, match="source, which takes"):
        assembly_of(problem).source[()].histories(np.array([0.9]), 0.9)


@pytest.mark.parametrize(
    "source",
    [
        lambda x, t: x[0] / x[0].mean() * t,
        lambda x, t: np.max(t) * x[0],
        lambda x, t: np.sum(np.sin(np.arange(3) * t)),
        lambda x, t: np.sin(x) if t > 0.5 else 0,
        lambda x, t: np.ones((10, 2)) * t,
    ],
)
def test_functions_that_are_not_pointwise_or_do_not_broadcast(source):
    assert_splits(assembly_of(fc.Problem(LINE, source=source)).source[()])


def test_a_function_may_be_singular_at_the_start_and_is_called_only_within_the_run():
    seen = []

    def flux(x, t):
        seen.extend([np.min(t), np.max(t)])
        return 1 / np.sqrt(t)

    assert integral(source_history(flux, 4.0), 4.0) == pytest.approx(4.0, rel=1e-4)
    assert (min(seen), max(seen)) == (0.0, 4.0)


def test_the_norm_of_the_coefficients_is_the_root_mean_square():
    history = source_history(lambda x, t: np.where(x[0] < 0.5, 3.0, 4 * t))
    assert history.signal.peak == pytest.approx((9 + 16) / 2)


def test_a_function_that_is_zero():
    assert integral(source_history(lambda t: 0.0)) == 0


def test_a_product_of_records_and_the_cache():
    load = assembly_of(fc.Problem(LINE, robin=(TimeSeries([0, 1], [0, 1]), TimeSeries([0, 0.5], [0, 4], "hold"))))
    (history,) = load.source[()].histories(np.array([1.0]), 1.0)
    assert history.exact
    assert history.signal.jumps.tolist() == [0.5]
    assert integral(history) == pytest.approx(2 * 1.5)
    assert load.source[()].histories(np.array([1.0]), 1.0)[0] is history
    assert load.lift.histories(np.array([1.0]), 1.0) == []


def test_late_terms_of_a_series_are_resolved():
    def term(k):
        return fc.Term(fc.White(), additive=lambda x, t: np.sin(k * x[0]) * np.cos(k * t))

    assert_splits(assembly_of(fc.Problem(SQUARE, terms=fc.Series(term))).first_terms(40)[-1].additive[()])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (
            {"reaction": lambda x, t: np.where(abs(t - 0.6) < 1e-5, np.nan, 1.0)},
            r"NaN or infinite at x = .*t = 0\.[56]",
        ),
        ({"reaction": lambda t: math.sqrt(0.9 - t)}, "reaction failed with ValueError"),
        ({"reaction": lambda x, t: 1j if 0.6 < t < 0.6001 else 0.0}, "real numbers"),
        ({"diffusion": lambda t: 1 - 2 * (abs(t - 0.6) < 1e-5)}, "diffusion must be positive"),
        ({"robin": (TimeSeries([0, 0.5, 1], [1, -0.1, 1]), 0.0)}, "must not be negative"),
        ({"reaction": TimeSeries([0, 1], [[1, 2], [3, 4]])}, "one number at each point"),
    ],
)
def test_errors_are_named(given, words):
    with pytest.raises(fc.InputError, match=words):
        assembly_of(fc.Problem(LINE, **given)).drift.histories(np.array([1.0]), 1.0)


def test_diffusion_may_start_from_zero():
    assert_splits(assembly_of(fc.Problem(LINE, diffusion=lambda t: t)).drift)
