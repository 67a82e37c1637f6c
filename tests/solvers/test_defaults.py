"""Problems in physical units with no numerical option. Any AccuracyWarning that is not expected fails a test."""

import numpy as np
import pytest
import skfem
from references import derivative, stiffness, weighted_mass
from scipy.interpolate import interp1d
from scipy.linalg import eigh, expm, solve_continuous_lyapunov
from scipy.stats import norm
from skfem.helpers import dot

import fechaos as fc

HOUR, DAY = 3600.0, 86400.0
STEEL = 1e-5
GRID = 0.005  # what the default time grid may cost
LOCAL = 0.01  # of the variance of a point or a flux
WEAK = [fc.Term(fc.White(), additive=1e-4)]
both_solvers = pytest.mark.parametrize("run", [fc.solve, fc.march])


def slab(length, cells):
    mesh = skfem.MeshLine(np.linspace(0, length, cells + 1)).with_boundaries({"face": lambda x: x[0] == 0})
    return skfem.Basis(mesh, mesh.elem())


def covariance(basis, diffusion, t, correlation_time=0.0):
    """Under uniform noise of size 1, with the face held. For coloured noise it is the stationary one."""
    mass = weighted_mass(basis)
    rates, vectors = eigh(diffusion * stiffness(basis)[1:, 1:], mass[1:, 1:])
    loads = vectors.T @ mass.sum(axis=1)[1:]
    sums = np.add.outer(rates, rates)
    colour = 0.5 / (1 + rates * correlation_time)
    modal = np.outer(loads, loads) * -np.expm1(-sums * t) / sums * np.add.outer(colour, colour)
    return np.pad(vectors @ modal @ vectors.T, (1, 0))


@both_solvers
@pytest.mark.parametrize("days", [30, 128])
def test_a_daily_heater_is_resolved(run, days):
    problem = fc.Problem(
        slab(0.3, 10), diffusion=7e-7, source=lambda x, t: (8 < t % DAY / HOUR < 16) * 3 / DAY, terms=WEAK
    )
    assert run(problem, days * DAY).mean() == pytest.approx(days, rel=GRID)


@both_solvers
@pytest.mark.parametrize("as_series", [False, True])
def test_a_year_of_hourly_rain_all_arrives(run, as_series):
    rng = np.random.default_rng(0)
    hours = np.arange(8761.0)
    rain = (rng.random(len(hours)) < 0.03) * rng.exponential(1, len(hours))
    source = fc.TimeSeries(hours, rain) if as_series else lambda t: np.interp(t, hours, rain)
    problem = fc.Problem(slab(0.3, 10), diffusion=1e-4, source=source, terms=WEAK)
    assert run(problem, 8760).mean() == pytest.approx(np.sum(rain[1:] + rain[:-1]) / 2, rel=GRID)


@both_solvers
def test_a_burst_of_noise_is_not_missed(run):
    burst = fc.Term(fc.White(), additive=lambda t: 1.0 * (1000 < t < 1015))
    solution = run(fc.Problem(slab(0.3, 10), diffusion=STEEL, terms=[burst]), HOUR)
    assert solution.variance() == pytest.approx(15, rel=GRID)


@both_solvers
def test_seasons_are_followed_over_centuries(run):
    """The forcing is the first Legendre polynomial, which is an eigenfunction on any mesh."""
    relaxation, spreading, sunlight, weather = 0.29, 0.029, -12.0, 0.05
    problem = fc.Problem(
        skfem.MeshLine(np.linspace(-1, 1, 21)),
        diffusion=lambda x: spreading * (1 - x[0] ** 2),
        reaction=-relaxation,
        source=lambda x, t: sunlight * x[0] * np.cos(2 * np.pi * t),
        terms=[fc.Term(fc.White(), additive=weather)],
    )
    pole = run(problem, 250.25, times=[100.0, 250.25]).at(1.0)
    amplitude = sunlight / (relaxation + 2 * spreading + 2j * np.pi)
    for t in (100.0, 250.25):
        assert abs(pole.mean(t) - (amplitude * np.exp(2j * np.pi * t)).real) < GRID * 2 * abs(amplitude)
        assert pole.variance(t) == pytest.approx(weather**2 / (2 * relaxation), rel=GRID)


@both_solvers
@pytest.mark.parametrize("correlation_time", [0.0, DAY])
@pytest.mark.parametrize("diffusion", [3e-3, 300.0])
def test_an_aquifer_under_random_recharge(run, diffusion, correlation_time):
    basis = slab(1000.0, 40)
    t_end = 300 * 365 * DAY
    noise = fc.Exponential(correlation_time) if correlation_time else fc.White()
    problem = fc.Problem(basis, diffusion=diffusion, dirichlet={"face": 0.0}, terms=[fc.Term(noise, additive=1.0)])
    expected = np.diag(covariance(basis, diffusion, t_end, correlation_time))[[2, 40]]
    assert run(problem, t_end).at([[50.0, 1000.0]]).variance() == pytest.approx(expected, rel=LOCAL)


@both_solvers
def test_the_variance_of_a_wall_flux(run):
    basis = slab(1.0, 40)
    solution = run(fc.Problem(basis, dirichlet={"face": 0.0}, terms=[fc.Term(fc.White(), additive=1.0)]), 10.0)
    flux = solution.functional(skfem.Functional(lambda w: dot(w.u.grad, w.n)), boundary="face")
    assert flux.variance() == pytest.approx(covariance(basis, 1.0, 10.0)[1, 1] * 40**2, rel=LOCAL)


@both_solvers
@pytest.mark.parametrize("times", [np.arange(1, 13) * HOUR, [1e-3, 0.7, 13.0, 999.0, 1000.0, DAY], [1e9]])
def test_early_and_late_saved_times_keep_their_variance(run, times):
    basis = slab(0.1, 20)
    terms = [fc.Term(fc.White(), additive=1.0)]
    problem = fc.Problem(basis, diffusion=STEEL, initial=300.0, dirichlet={"face": 300.0}, terms=terms)
    solution = run(problem, times[-1], times=times)
    expected = [np.sum(weighted_mass(basis) * covariance(basis, STEEL, t)) for t in times]
    assert [solution.total_variance(t) for t in times] == pytest.approx(expected, rel=GRID)


@both_solvers
@pytest.mark.parametrize("reaction", [-50.0, 10.0, 50.0])
def test_fast_growth_and_decay(run, reaction):
    problem = fc.Problem(slab(0.1, 10), initial=1.0, reaction=reaction, terms=[fc.Term(fc.White(), multiplier=0.3)])
    solution = run(problem, 1.0)
    assert solution.mean() / np.exp(reaction) == pytest.approx(1, rel=GRID)
    assert solution.variance() / np.exp(2 * reaction) == pytest.approx(np.expm1(0.09), rel=LOCAL)


def test_fluctuating_heat_flux_in_a_nanoscale_bar():
    """Each cell's flux has its own noise, in proportion to the temperature there."""
    cells, length, diffusion = 8, 2e-8, 2e-5
    basis = slab(length, cells)
    size = 0.05 * diffusion**0.5
    steady = np.linspace(100.0, 500.0, cells + 1)

    def flux(cell):
        return skfem.BilinearForm(lambda u, v, w: -size * (w.x[0] // (length / cells) == cell) * u * v.grad[0])

    terms = [fc.Term(fc.White(), operator=flux(cell)) for cell in range(cells)]
    problem = fc.Problem(
        basis, diffusion=diffusion, initial=steady, dirichlet=lambda x: 100 + 400 * x[0] / length, terms=terms
    )
    inverse = np.linalg.inv(weighted_mass(basis)[1:-1, 1:-1])
    drift = -diffusion * inverse @ stiffness(basis)[1:-1, 1:-1]
    operators = [inverse @ flux(cell).assemble(basis).toarray()[1:-1] for cell in range(cells)]
    expected = np.zeros((cells + 1, cells + 1))
    for _ in range(8):
        load = sum(own @ (expected + np.outer(steady, steady)) @ own.T for own in operators)
        expected = np.pad(solve_continuous_lyapunov(drift, -load), 1)
    solution = fc.solve(problem, 400 * length**2 / diffusion)
    assert solution.variance()[1:-1] == pytest.approx(np.diag(expected)[1:-1], rel=LOCAL)


@both_solvers
def test_a_plume_is_carried_downstream(run):
    basis = slab(100.0, 40)
    plume = np.exp(-(((basis.doflocs[0] - 20) / 5) ** 2))
    terms = [fc.Term(fc.White(), multiplier=1e-4)]
    solution = run(fc.Problem(basis, diffusion=2e-5, velocity=1e-5, initial=plume, terms=terms), 5e6)
    mass = weighted_mass(basis)
    mean = expm(5e6 * np.linalg.solve(mass, -2e-5 * stiffness(basis) - 1e-5 * derivative(basis))) @ plume
    assert solution.mean() == pytest.approx(mean, abs=GRID)
    assert solution.total_variance() == pytest.approx(mean @ mass @ mean * np.expm1(0.05), rel=LOCAL)


@both_solvers
@pytest.mark.parametrize("switch", [1800.0, 2159.9])
def test_a_switched_boundary_does_not_ring(run, switch):
    basis = slab(0.1, 40)
    face = {"face": lambda t: 300 + 100 * (t > switch)}
    terms = [fc.Term(fc.Exponential(360.0), additive=0.01)]
    solution = run(
        fc.Problem(basis, diffusion=STEEL, initial=300.0, dirichlet=face, terms=terms), HOUR, times=[2160, HOUR]
    )
    mass = weighted_mass(basis)
    drift = -STEEL * np.linalg.solve(mass[1:, 1:], stiffness(basis)[1:, 1:])
    jump = -100 - np.linalg.solve(mass[1:, 1:], 100 * mass[1:, 0])
    for t in (2160, HOUR):
        expected = expm(drift * (t - switch)) @ jump
        assert solution.mean(t)[1:] - 400 == pytest.approx(expected, abs=100 * GRID)
        assert solution.mean(t)[1] - 400 == pytest.approx(expected[0], rel=0.02)  # the flux through the face


@both_solvers
@pytest.mark.parametrize("weak", [0.03, 0.001])
def test_a_weak_noise_is_kept_where_it_acts_alone(run, weak):
    terms = [
        fc.Term(fc.White(), additive=lambda x: 1.0 * (x[0] < 0.5)),
        fc.Term(fc.White(), additive=lambda x: weak * (x[0] > 0.7)),
    ]
    point = run(fc.Problem(slab(1.0, 40), diffusion=1e-3, terms=terms), 1.0).at(0.9)
    assert point.variance() == pytest.approx(weak**2, rel=LOCAL)


@both_solvers
def test_each_component_is_right_in_its_own_units(run):
    pair = skfem.Basis(slab(1.0, 10).mesh, skfem.ElementVector(skfem.ElementLineP1(), 2))
    terms = [fc.Term(fc.White(), additive=[2.0, 0.0]), fc.Term(fc.White(), additive=[0.0, 0.002])]
    point = run(fc.Problem(pair, initial=[300.0, 0.01], terms=terms), 1.0).at(0.5)
    assert point.variance() == pytest.approx([2.0**2, 0.002**2], rel=GRID)


@both_solvers
def test_gaussian_tails_are_exact_with_any_count(run):
    point = run(fc.Problem(slab(1.0, 5), initial=1.0, terms=[fc.Term(fc.White(), additive=0.5)]), 4.0).at(0.5)
    assert point.quantile(1e-9, count=10) == pytest.approx(1 + norm.ppf(1e-9), rel=1e-6)
    assert point.exceedance(6.0, count=10) == pytest.approx(norm.sf(5.0), rel=1e-4)


def test_lognormal_tails_beyond_the_count_or_the_degree_are_reported():
    point = fc.solve(fc.Problem(slab(1.0, 5), initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.5)]), 1.0).at(0.5)
    assert point.quantile(0.9) == pytest.approx(np.exp(0.5 * norm.ppf(0.9) - 0.125), rel=0.03)
    with pytest.warns(fc.AccuracyWarning) as caught:
        point.quantile(1 - 1e-6)
    assert any("count" in str(warning.message) for warning in caught)
    with pytest.warns(fc.AccuracyWarning, match="degree"):
        point.quantile(1e-4, count=200_000)


@both_solvers
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_variance_beyond_floats_never_passes(run):
    """A size per year, with time in seconds."""
    problem = fc.Problem(slab(1.0, 5), initial=1.0, terms=[fc.Term(fc.White(), multiplier=0.1)])
    with pytest.raises((fc.InputError, fc.AccuracyWarning)):
        run(problem, 365 * DAY)


@both_solvers
def test_a_mean_beyond_floats_is_refused(run):
    with pytest.raises(fc.InputError, match="range of floating point"):
        run(fc.Problem(slab(1.0, 5), initial=1.0, reaction=1000.0, terms=WEAK), 1.0)


@both_solvers
def test_a_function_of_t_is_one_of_time(run):
    problem = fc.Problem(slab(0.1, 10), diffusion=STEEL, initial=300.0, dirichlet=lambda t: 300 + t / 36, terms=WEAK)
    assert run(problem, HOUR).mean()[0] == pytest.approx(400)


@pytest.mark.parametrize("source", [lambda t, x: 1.0, lambda x, y: 2 * y, lambda x, u: u, interp1d([0, HOUR], [0, 1])])
def test_a_function_that_is_probably_misread_is_reported(source):
    with pytest.warns(fc.AccuracyWarning, match=r"position|interpolator"):
        fc.Problem(slab(0.1, 10), source=source)


@both_solvers
def test_float32_times_are_the_decimals_that_they_stand_for(run):
    problem = fc.Problem(slab(1.0, 5), terms=[fc.Term(fc.White(), additive=1.0)])
    solution = run(problem, 0.1, times=np.float32([0.05, 0.1]))
    assert solution.times.tolist() == [0, 0.05, 0.1]
    assert solution.variance(0.05) == pytest.approx(0.05)


@both_solvers
@pytest.mark.parametrize(
    ("t_end", "times"), [(7200, np.array([1, 2], "timedelta64[h]")), (20, "15"), (np.timedelta64(1, "h"), None)]
)
def test_strings_and_durations_are_not_times(run, t_end, times):
    with pytest.raises(fc.InputError, match="t_end" if times is None else "times must"):
        run(fc.Problem(slab(1.0, 5), terms=WEAK), t_end, times=times)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
@pytest.mark.parametrize("pause", [1250.0, 84000.0])
def test_a_short_pause_of_fast_cooling_at_the_end_of_a_year(run, pause):
    year = 365 * 86400.0
    cooling = fc.TimeSeries([0, year - pause], [-1.0, 0.0], between="hold")
    problem = fc.Problem(skfem.MeshLine(), reaction=cooling, terms=[fc.Term(fc.White(), additive=1.0)])
    assert run(problem, year).variance() == pytest.approx(0.5 + pause, rel=0.005)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
def test_half_a_minute_of_growth_or_of_a_multiplier_in_a_day(run):
    def burst(t):
        return 1.0 * (t > 50000) * (t < 50030)

    growing = fc.Problem(skfem.MeshLine(), reaction=lambda t: 0.1 * burst(t), terms=[fc.Term(fc.White(), additive=1.0)])
    variance = 50000 * np.exp(6) + np.expm1(6) / 0.2 + 36370
    assert run(growing, 86400.0).variance() == pytest.approx(variance, rel=0.005)
    shaken = fc.Problem(skfem.MeshLine(), initial=1.0, terms=[fc.Term(fc.White(), multiplier=lambda t: 0.1 * burst(t))])
    assert run(shaken, 86400.0).variance() == pytest.approx(np.expm1(0.3), rel=0.005)


def test_a_float32_time_finds_its_saved_time():
    times = np.float32([0.1, 0.3])
    solution = fc.solve(fc.Problem(skfem.MeshLine(), terms=[fc.Term(fc.White(), additive=1.0)]), 0.3, times=times)
    assert [solution.total_variance(t) for t in times] == pytest.approx([0.1, 0.3])
