"""Samples of the closed second moment and of a stationary state that is not Gaussian, against known laws."""

import json
import pickle
from dataclasses import replace

import h5py
import meshio
import numpy as np
import pytest
import skfem
from field_references import line
from plans import planned
from scipy import stats

import fechaos as fc
from fechaos.discrete.plan import Method, Route
from fechaos.io.hdf5.store import checksum
from fechaos.results.base import source_of
from fechaos.solvers.noise_fields import second_moment
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.noise_fields import multiplied
from fechaos.stepping.noise_fields.system import crank_nicolson, operators_of

WHITE = fc.White()
ANDERSON = fc.Term(WHITE, multiplier=0.5, space="white")
LEVELS = np.array([0.01, 0.1, 0.5, 0.9, 0.99])


@pytest.fixture
def fewest_steps(monkeypatch):
    """Those of a large mesh."""
    monkeypatch.setattr(multiplied, "_QUICK_SECONDS", 0.0)


def rod(cells):
    return line(cells).with_boundaries({"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1})


def assert_law(samples, law):
    below = np.mean(samples[:, None] < law.ppf(LEVELS), axis=0)
    assert np.all(np.abs(below - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / len(samples)))


def assert_moments(quantity, t=None, count=4000):
    """To four standard errors."""
    deviations = quantity.sample(count, t) - quantity.mean(t)
    for values, exact in ((deviations, 0.0), (deviations**2, quantity.variance(t))):
        assert np.all(np.abs(values.mean(axis=0) - exact) <= 4 * values.std(axis=0) / np.sqrt(count) + 1e-14)


def march_closed(problem, t_end, **options):
    with planned(routes={0: Route.CLOSED}):
        return fc.march(problem, t_end, **options)


def geometric(size, product="wick"):
    terms = [fc.Term(WHITE, multiplier=size, product=product)]
    return fc.Problem(line(1), initial=1.0, terms=terms)


def inverse_gamma(size, product="wick"):
    """du = (3 − 2 u) dt + size u dW"""
    term = fc.Term(WHITE, multiplier=size, product=product)
    return fc.stationary(fc.Problem(line(1), reaction=-2.0, source=3.0, terms=term)).at(0.5)


@pytest.mark.parametrize(("product", "decay"), [("wick", 2.0), ("ordinary", 1.68)])
def test_the_stationary_law_is_inverse_gamma(product, decay):
    law, point = stats.invgamma(1 + 2 * decay / 0.64, scale=6 / 0.64), inverse_gamma(0.8, product)
    assert_law(point.sample(10_000), law)
    assert point.quantile([0.05, 0.95]) == pytest.approx(law.ppf([0.05, 0.95]), rel=0.03)
    assert point.exceedance(3.0) == pytest.approx(law.sf(3.0), abs=0.01)


@pytest.mark.parametrize(("product", "drift"), [("wick", -0.245), ("ordinary", 0.0)])
def test_paths_are_geometric_brownian_motion(product, drift):
    point = march_closed(geometric(0.7, product), 1.0, times=[0.3, 1.0]).at(0.5)
    early, late = (point.sample(6000, t) for t in (0.3, 1.0))
    for ratios, span in ((early, 0.3), (late, 1.0), (late / early, 0.7)):
        assert_law(ratios, stats.lognorm(0.7 * span**0.5, scale=np.exp(drift * span)))


def test_the_skewness_converges_at_first_order():
    paths = source_of(march_closed(geometric(0.7), 1.0)).fields.parts[0].stepped
    operators = operators_of(paths.capacity, [paths.system.drift[0].matrix()])
    exact, errors = stats.lognorm(0.7 * 0.2**0.5).stats("s"), []
    for steps in (1, 2):
        even = replace(
            paths,
            system=crank_nicolson(operators, TimeGrid.of_lengths(np.full(steps, 0.2 / steps))),
            ends=np.array([0, steps]),
        )
        errors.append(exact - stats.skew(even.advanced(np.zeros((2, 800_000)), 1, np.random.default_rng(0))[0]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(1.0, abs=0.2)


def test_paths_have_the_closed_second_moment_with_all_kinds_of_data(fewest_steps):
    terms = [
        fc.Term(WHITE, multiplier=lambda x, t: 0.3 + 0.3 * t * x[0], additive=0.2, space="white"),
        fc.Term(WHITE, multiplier=lambda t: 0.4 * t, space=fc.Matern(0.5, 1.5, 1.0)),
        fc.Term(WHITE, multiplier=0.3, neumann={"right": 0.3}, product="ordinary"),
    ]
    problem = fc.Problem(
        rod(8),
        diffusion=lambda t: 0.1 + 0.1 * t,
        velocity=0.5,
        capacity=2.0,
        initial=fc.RandomField(fc.Matern(0.5, 1.5, 0.3), mean=1.0),
        dirichlet={"left": lambda t: 1 + t},
        robin={"right": (1.0, 2.0)},
        terms=terms,
    )
    solution = fc.march(problem, 1.0, times=[0.2, 1.0])
    for t in solution.times:
        assert_moments(solution, t, 10_000)
        assert_moments(solution.functional(skfem.LinearForm(lambda v, w: v)), t, 10_000)


def test_space_time_white_noise_gives_the_skewness_of_its_first_order(fewest_steps):
    size, diffusion, t = 0.3, 0.5, 0.5
    ring = fc.periodic(line(120, 12.0), [0])
    term = fc.Term(WHITE, multiplier=size, space="white")
    solution = fc.march(fc.Problem(ring, diffusion=diffusion, initial=1.0, terms=term), t)
    samples = solution.sample(2000) - 1
    assert np.mean(samples**2) == pytest.approx(solution.variance().mean(), rel=0.03)
    assert np.mean(samples**3) == pytest.approx(third_cumulant(size, diffusion, t), rel=0.15)


def third_cumulant(size, diffusion, t):
    """Of du = D u'' dt + m u dW from 1, to order m⁴: 6 m⁴ ∫ G(a, y)² G(a + 2 b, y) dy over the lags a + b < t."""
    lags = t * ((np.arange(2000) + 0.5) / 2000) ** 2
    weights = 2 * np.sqrt(t * lags) / 2000
    over_b = np.sqrt(1.5 * lags + 2 * (t - lags)) - np.sqrt(1.5 * lags)
    return 6 * size**4 * np.sum(weights * over_b / np.sqrt(8 * lags * 4)) / (np.pi * diffusion)


@pytest.mark.parametrize(
    "term",
    [
        fc.Term(fc.Fluctuation(1.0, 0.05), dirichlet={"left": 1.0}),
        fc.Term(fc.Frozen(), dirichlet={"left": 1.0}),
        fc.Term(fc.OrnsteinUhlenbeck(0.2), additive=1.0),
        fc.Term(fc.Fractional(0.8), additive=1.0, space=fc.Matern(0.5, 1.5, 1.0)),
        fc.Term(WHITE, transport=0.2, multiplier=0.3, space=fc.Matern(0.5, 1.5, 1.0)),
        ANDERSON,
    ],
    ids=lambda term: f"{term.noise}, {term.space}",
)
def test_stationary_paths_have_the_computed_variance(term, fewest_steps):
    given = {"diffusion": 0.1, "velocity": 0.3, "reaction": -0.7, "dirichlet": {"left": 1.0}}
    state = fc.stationary(fc.Problem(rod(6), terms=[fc.Term(WHITE, multiplier=0.4), term], **given))
    assert_moments(state, count=20_000)


def test_the_burn_in_lasts_while_a_flow_carries_the_start(fewest_steps):
    """With little diffusion, u at the outlet is lognormal, over a time that is 25 times the slowest mode's."""
    term = fc.Term(WHITE, multiplier=0.5)
    given = {"diffusion": 0.01, "velocity": 1.0, "dirichlet": {"left": 1.0}}
    outlet = fc.stationary(fc.Problem(rod(60), terms=term, **given)).at(1.0)
    assert stats.skew(np.log(outlet.sample(3000))) == pytest.approx(0.0, abs=0.2)


@pytest.mark.parametrize("pays", [True, False])
def test_a_state_in_a_subspace_has_paths_there_or_on_the_mesh(pays, monkeypatch, fewest_steps, tmp_path):
    monkeypatch.setattr("fechaos.solvers.settling.burn_in._subspace_pays", lambda *arguments: pays)
    terms = [fc.Term(WHITE, multiplier=0.4), fc.Term(fc.Fluctuation(1.0, 1.0), dirichlet={"left": 1.0})]
    with planned(Method.KRYLOV):
        state = fc.stationary(fc.Problem(rod(24), dirichlet={"left": 1.0}, terms=terms))
    assert state.rank is not None
    assert_moments(fc.load_solution(state.save(tmp_path / "state.h5")).at([[0.0, 0.3, 1.0]]))


def solutions():
    problem = fc.Problem(line(8), reaction=-1.0, source=1.0, initial=1.0, terms=ANDERSON)
    return fc.march(problem, 0.4, times=[0.2, 0.4]), fc.stationary(problem)


def test_a_seed_gives_one_path_for_every_count_view_and_copy(fewest_steps, tmp_path):
    for solution in solutions():
        loaded = fc.load_solution(solution.save(tmp_path / "paths.h5"))
        few = solution.sample(3, seed=4)
        np.testing.assert_array_equal(solution.sample(2100, seed=4)[:3], few)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).sample(3, seed=4), few)
        np.testing.assert_allclose(loaded.at(0.5).sample(3, seed=4), few[:, 4])
        assert not np.allclose(solution.sample(3, seed=5), few)
        written = meshio.read(loaded.export(tmp_path / "u.vtu", samples=2, quantiles=[0.9], count=500, seed=4))
        np.testing.assert_allclose(written.point_data["sample_1"], few[1])
        np.testing.assert_allclose(written.point_data["quantile_0.9"], solution.quantile(0.9, count=500, seed=4))
        assert loaded.plot(few[0]).axes


def test_a_file_without_paths_opens_and_refuses_only_samples(tmp_path):
    for solution, kind in zip(solutions(), ("fields", "stationary"), strict=True):
        path = solution.save(tmp_path / "old.h5")
        with h5py.File(path, "r+") as file:
            description = json.loads(file["description"][0])
            del description[kind]["multiplied"], file[f"{kind}/multiplied"], file["description"]
            file["description"] = text = np.array([json.dumps(description).encode()])
            file["description"].attrs["crc32"] = np.uint32(checksum(text))
        loaded = fc.load_solution(path)
        np.testing.assert_array_equal(loaded.covariance(0.5), solution.covariance(0.5))
        for statistic in (loaded.sample, loaded.quantile, loaded.at(0.5).exceedance):
            with pytest.raises(fc.InputError, match=r"only the mean and the covariance.*again"):
                statistic(1)


def test_heavy_tails_are_warned_of_and_leave_the_median_right(fewest_steps):
    with pytest.warns(fc.AccuracyWarning, match="rare paths"):
        median = inverse_gamma(1.95).quantile(0.5, count=4000)
    assert median == pytest.approx(stats.invgamma(1 + 4 / 1.95**2, scale=6 / 1.95**2).median(), rel=0.05)
    with pytest.warns(fc.AccuracyWarning, match="rare paths"):
        march_closed(geometric(2.5), 1.0).sample(2000)


def test_steps_that_miss_the_variance_are_warned_of(monkeypatch):
    monkeypatch.setattr(second_moment, "_MANY_PIECES", 1)
    monkeypatch.setattr(second_moment, "_PATH_SECONDS", 0.0)
    with pytest.warns(fc.AccuracyWarning, match=r"variance off by about \d+ %"):
        march_closed(geometric(2.0), 1.0).sample(1)


def test_too_many_paths_are_refused(monkeypatch):
    marched, state = solutions()
    with pytest.raises(fc.InputError, match=r"minutes\. Lower count"):
        state.at(0.5).exceedance(1.0, count=10**9)
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.001")
    with pytest.raises(fc.MemoryLimitError, match="coarser mesh"):
        marched.at(0.5).exceedance(1.0, count=10**5)


def test_each_solver_returns_its_own_class(tmp_path):
    problem = fc.Problem(line(4), terms=fc.Term(WHITE, additive=1.0, space="white"))
    classes = {fc.Solution: fc.solve(problem, 1.0), fc.MarchedSolution: fc.march(problem, 1.0)}
    classes[fc.MomentSolution] = fc.solve(problem, 1.0, degree=1, modes=1, keep="moments")
    for kind, solution in classes.items():
        for own in (solution, fc.load_solution(solution.save(tmp_path / "u.h5"))):
            assert [other for other in classes if isinstance(own, other)] == [kind]
            assert kind.__name__ in repr(own) and "total variance" in str(own)
    assert classes[fc.MarchedSolution].step_times[-1] == 1.0


@pytest.mark.parametrize("noise", [WHITE, fc.Fractional(0.7)], ids=repr)
def test_additive_paths_begin_alike_for_any_count_and_too_many_are_refused(noise, tmp_path):
    problem = fc.Problem(line(8), terms=fc.Term(noise, additive=1.0, space="white"))
    solution = fc.solve(problem, 1.0, times=[0.5, 1.0])
    loaded = fc.load_solution(solution.save(tmp_path / "u.h5"))
    np.testing.assert_allclose(loaded.sample(20, 0.5)[:3], solution.sample(3, 0.5))
    with pytest.raises(fc.InputError, match=r"minutes\. Lower count"):
        solution.at(0.5).sample(10**9)


def oscillator(frequency):
    """Two components turn into each other. Their squared length obeys dr = (2 − 1.75 r) dt + r dW + 2 √r dW′."""
    basis = skfem.Basis(line(1), skfem.ElementVector(skfem.ElementLineP0(), 2))
    turning = skfem.BilinearForm(lambda u, v, w: frequency * (u[1] * v[0] - u[0] * v[1]))
    terms = [fc.Term(WHITE, multiplier=0.5), *(fc.Term(WHITE, additive=list(row)) for row in np.eye(2))]
    return fc.stationary(fc.Problem(basis, diffusion=0.0, operator=turning, reaction=-1.0, terms=terms))


def test_a_fast_oscillation_gets_its_law_or_a_warning(fewest_steps):
    squares = np.sum(oscillator(100.0).sample(6000) ** 2, axis=1)
    assert_law(squares, stats.betaprime(1, 4.5, scale=4.0))
    with pytest.warns(fc.AccuracyWarning, match="oscillates too fast"):
        oscillator(1e5).sample(1)
