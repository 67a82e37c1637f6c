"""A statistic is right, or it warns: in the tails, where the local error is large, and after an overflow."""

import numpy as np
import pytest
from made_solutions import STRENGTHS, lognormal, on_own_grids, remade
from scipy import stats

import fechaos as fc
from fechaos.results.base import source_of
from fechaos.results.frames.frame import Frame
from fechaos.results.frames.report import MeasuredErrors
from fechaos.results.models.model import Model
from fechaos.results.models.source import Source

POWER = STRENGTHS @ STRENGTHS
LAW = stats.lognorm(POWER**0.5, scale=np.exp(-POWER / 2))  # of the lognormal solution at the origin
ORIGIN = [0.0, 0.0]
MEAN, STD = np.array([1.0, 2.0, -3.0]), np.array([0.0, 0.5, 2.0])


def unmeasured(degree):
    """The lognormal solution without its made-up error, which is too small for a low degree."""
    return remade(lognormal(degree=degree), errors=MeasuredErrors())


def three_nodes(frame=None, **changes):
    """At the nodes x = 0, 1, 2 the solution is normal, with MEAN and STD."""
    return remade(on_own_grids([fc.White()], [1.0], modes=3), frame or Frame(MEAN, np.diag(STD)), **changes)


@pytest.mark.parametrize("moments_only", [False, True])
def test_gaussian_tails_are_exact(moments_only, tmp_path):
    made = three_nodes(gaussian=True)
    if moments_only:
        source = source_of(made)
        made = fc.MomentSolution(Source(source.basis, source.report, Model(source.times, source.frames)))
    made = fc.load_solution(made.save(tmp_path / "u.h5"))
    law = stats.norm(MEAN[1:], STD[1:])
    assert made.quantile(1e-12, count=1, seed=3) == pytest.approx([1.0, *law.ppf(1e-12)], rel=1e-13)
    assert made.exceedance(9.0, count=1) == pytest.approx([0.0, *law.sf(9.0)], rel=1e-12, abs=0)
    assert made.exceedance([0.5, 1.0])[:, 0].tolist() == [1.0, 0.0]
    assert made.quantile([0, 1]).tolist() == [[1.0, -np.inf, -np.inf], [1.0, np.inf, np.inf]]
    assert made.at(1.0).quantile(0.5) == 2.0
    assert made.export(tmp_path / "u.pvd", quantiles=[1e-9], exceedance=[99.0], count=1).exists()
    with pytest.raises(fc.InputError, match="seed"):
        made.quantile(0.5, seed=-1)


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.quantile([0.5, 1 - 1e-6]),
        lambda s: s.at(ORIGIN).quantile(0.0),
        lambda s: s.at(ORIGIN).exceedance(LAW.isf(1e-4)),
        lambda s: s.at(ORIGIN).exceedance(LAW.ppf(1e-4)),
        lambda s: s.exceedance(100.0),
        lambda s: s.exceedance(-1.0),
    ],
)
def test_too_few_samples_in_the_tail(call):
    with pytest.warns(fc.AccuracyWarning, match="too few.*Raise count"):
        call(lognormal())


def test_far_tails_of_some_nodes_and_of_early_times_are_no_cause_to_warn(tmp_path):
    made = lognormal()
    assert made.exceedance(10.0).min() < 1e-3
    assert made.at(ORIGIN).exceedance(10.0, t=0) == 0
    assert three_nodes().at(0.0).quantile(1e-9) == 1.0
    with pytest.warns(fc.AccuracyWarning, match="too few"):
        made.export(tmp_path / "u.pvd", t=0.25, exceedance=[13.0], count=4000)
    made.export(tmp_path / "u.pvd", exceedance=[13.0], count=4000)


@pytest.mark.parametrize("q", [1e-4, 1 - 1e-4])
def test_a_degree_that_cannot_reach_the_tail(q):
    low, high = (unmeasured(degree).at(ORIGIN) for degree in (3, 7))
    with pytest.warns(fc.AccuracyWarning, match="degree 3.*Lower tol"):
        assert abs(low.quantile(q, count=400_000) - LAW.ppf(q)) > 0.3 * LAW.std()
    with pytest.warns(fc.AccuracyWarning, match="degree 3"):
        low.exceedance(LAW.ppf(q), count=400_000)
    assert high.quantile(q, count=400_000) == pytest.approx(LAW.ppf(q), rel=0.08)


def test_everyday_requests_are_silent_and_right():
    made = unmeasured(3)
    assert made.quantile([0.05, 0.95], count=2000)[:, 0] == pytest.approx(LAW.ppf([0.05, 0.95]), abs=0.15 * LAW.std())
    assert made.at(ORIGIN).exceedance(LAW.isf(0.16), count=2000) == pytest.approx(0.16, abs=0.025)


def with_missing(std, factored=False, **changes):
    missing = Frame(np.empty(0), np.eye(3), np.diag(std)) if factored else Frame(np.empty(0), np.diag(std))
    return three_nodes(Frame(MEAN, np.diag(STD), missing=missing), **changes)


@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda q: q.variance(),
        lambda q: q.std(),
        lambda q: q.covariance(),
        lambda q: q.sobol(),
        lambda q: q.sample(2),
        lambda q: q.quantile(0.5),
        lambda q: q.exceedance(2.0),
    ],
)
def test_a_local_error_warns_once(call, factored, tmp_path):
    made = fc.load_solution(with_missing([0.0, 0.375, 0.1], factored).save(tmp_path / "u.h5"))
    for quantity in (made.at(1.0), made.functional([0.0, 1.0, 0.0])):
        with pytest.warns(fc.AccuracyWarning, match="about 60 % .* tol = 0.05.* 36 % too low.*lower tol") as caught:
            call(quantity)
        assert len(caught) == 1


def test_what_a_local_error_leaves_silent(tmp_path):
    made = with_missing([1e-15, 0.375, 0.1])
    assert made.at([0.0, 2.0]).std() == pytest.approx([0.0, 2.0])
    assert made.at(1.0).mean() == 2.0
    assert made.std() == pytest.approx(STD)
    assert made.export(tmp_path / "u.vtu", sobol=True).exists()
    assert with_missing([0.0, 0.375, 0.1], tol=0.25).at(1.0).std() == 0.5


def test_a_dropped_noise_warns_where_it_acts_alone():
    with pytest.warns(fc.AccuracyWarning, match="about 100 %"):
        with_missing([1e-6, 0.0, 0.0]).at(0.0).std()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("size", [np.nan, 1e200])
def test_overflow_is_never_silent(size, gaussian):
    made = three_nodes(Frame(MEAN, size * np.eye(3)), gaussian=gaussian, errors=MeasuredErrors([0.0, 0.0]))
    calls = [made.variance, made.std, made.sobol, made.total_variance, made.mean_square, made.at(1.0).covariance]
    for call in (*calls, lambda: made.quantile(0.5), lambda: made.exceedance(0.0)):
        with pytest.warns(fc.AccuracyWarning) as caught:
            call()
        assert any("not finite" in str(warning.message) for warning in caught)
    assert "overflowed" in str(made)
    assert "%" not in str(made)


def test_the_time_grid_is_a_cause_of_its_own(tmp_path):
    made = three_nodes(errors=MeasuredErrors([0.0, np.nan], [0.0, 0.003], [0.0, 2e-6]))
    text = str(fc.load_solution(made.save(tmp_path / "u.h5")))
    assert "truncation error: unknown, because it overflowed" in text
    assert "time grid error in the variance: 0.30 % at worst (t = 1)" in text
    assert "time grid error in the mean, over its range: 0.0002 %" in text
    assert "does not cover the mesh" in text
    assert "time step" not in text
