"""`stationary` against Lyapunov equations, spectral sums and transfer functions."""

import math

import numpy as np
import pytest
import scipy.linalg
import skfem
from plans import planned
from scipy.integrate import quad
from skfem.models import unit_load

import fechaos as fc
from fechaos.discrete.plan import Method
from fechaos.fem.problem import assembly_of
from fechaos.mesh.joining import periodic

NOISES = [
    fc.White(),
    fc.Exponential(0.3),
    fc.Fluctuation(2.0, 0.01),
    fc.OrnsteinUhlenbeck(3.0),
    fc.Fractional(0.05),
    fc.Fractional(0.3),
    fc.Fractional(0.75),
    fc.Fractional(0.97),
    fc.Frozen(),
]
SLOPE = skfem.Functional(lambda w: w.u.grad[0])


def line(cells, length=1.0):
    sides = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == length}
    return skfem.MeshLine(np.linspace(0, length, cells + 1)).with_boundaries(sides)


def square(cells):
    return skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)]).with_defaults()


def dense(problem):
    """The free degrees of freedom, C⁻¹A, and C⁻¹B and C⁻¹(B mean + G) of each term, and the mean."""
    assembly = assembly_of(problem)
    free, lift = assembly.free, assembly.lift.at(0.0)
    inverse = np.linalg.inv(assembly.capacity[free][:, free].toarray())
    drift = assembly.drift.at(0.0).toarray()
    mean = lift.copy()
    source = assembly.source[()].at(0.0) if () in assembly.source else 0.0
    mean[free] = -np.linalg.solve(drift[free][:, free], (drift @ lift + source)[free])
    terms = []
    for term in assembly.first_terms(assembly.term_count):
        operator = 0 * drift if term.operator is None else term.operator.at(0.0).toarray()
        load = operator @ mean + (term.additive[()].at(0.0) if term.additive else 0.0)
        terms.append((inverse @ operator[free][:, free], inverse @ load[free]))
    return free, inverse @ drift[free][:, free], terms, mean


def kronecker_covariance(drift, terms):
    identity = np.eye(len(drift))
    matrix = np.kron(drift, identity) + np.kron(identity, drift) + sum(np.kron(own, own) for own, _ in terms)
    return -np.linalg.solve(matrix, sum(np.kron(load, load) for _, load in terms)).reshape(identity.shape)


def scalar_autocovariance(noise, rate, lag):
    """Of u' = −rate u + dX/dt, from the variance V(s) of the increments of X over a time s."""

    def increments(s):
        return -math.expm1(-noise.rate * s) / noise.rate if hasattr(noise, "rate") else noise.covariance(s, s)

    def weighted(s):
        return rate / 4 * math.exp(-rate * s) * (increments(lag + s) + increments(abs(lag - s)))

    pieces = [(0, lag), (lag, lag + 60 / rate)]
    return sum(quad(weighted, *piece, epsabs=1e-12, limit=200)[0] for piece in pieces) - increments(lag) / 2


@pytest.mark.parametrize("velocity", [None, 1.0])
@pytest.mark.parametrize("noise", NOISES, ids=repr)
def test_one_mode_has_the_covariance_that_the_noise_gives_in_time(noise, velocity):
    problem = fc.Problem(line(5), velocity=velocity, reaction=-2.0, source=3.0, terms=fc.Term(noise, additive=1.0))
    point = fc.stationary(problem).at(0.3)
    lags = np.array([0.0, 1e-3, 0.4, 3.0])
    exact = [scalar_autocovariance(noise, 2.0, lag) for lag in lags]
    assert point.mean() == pytest.approx(1.5)
    assert point.autocovariance(lags) == pytest.approx(exact, abs=1e-6 * exact[0])
    assert point.autocovariance([1e-300, -0.4]) == pytest.approx([exact[0], exact[2]], abs=1e-6 * exact[0])


@pytest.mark.parametrize("noise", [*NOISES[:4], *NOISES[5:7]], ids=repr)
def test_the_spectrum_integrates_to_the_variance(noise):
    problem = fc.Problem(line(12), velocity=3.0, dirichlet={"right": 0.0}, terms=fc.Term(noise, neumann={"left": 1.0}))
    points = fc.stationary(problem).at([[0.0, 0.6]])
    logs = np.linspace(-45, 45, 600)
    integral = np.exp(logs) @ points.spectrum(np.exp(logs)) * (logs[1] - logs[0])
    assert integral == pytest.approx(points.variance(), rel=1e-6)


def test_a_frozen_noise_is_a_line_at_zero():
    terms = [fc.Term(fc.Frozen(), additive=1.0), fc.Term(fc.White(), additive=1.0)]
    solution = fc.stationary(fc.Problem(line(400), reaction=-2.0, terms=terms))
    assert solution.at(0.5).spectrum([0.0, 1 / np.pi]) == pytest.approx([np.inf, 2 / 8])
    assert solution.at(0.5).autocovariance(1e3) == pytest.approx(1 / 4)
    assert solution.sobol() == pytest.approx(np.full((2, 401), 0.5))


@pytest.mark.parametrize("cells", [200, 3000])
@pytest.mark.parametrize(("conductivity", "storage"), [(1e-5, 0.1), (1e-3, 1e-4)])
def test_an_aquifer_in_si_units_has_its_spectral_sums(conductivity, storage, cells):
    length, day, transmissivity = 1000.0, 86400.0, 30 * conductivity
    recharge = fc.Term(fc.Fluctuation(1e-8, day), additive=1.0)
    aquifer = fc.Problem(
        line(cells, length), capacity=storage, diffusion=transmissivity, dirichlet={"right": 0.0}, terms=recharge
    )
    solution = fc.stationary(aquifer)
    waves = (np.arange(1000) + 0.5) * np.pi / length
    rates, loads = transmissivity / storage * waves**2, 2 / length * np.sin(waves * length) / waves / storage
    told = 1e-16 / (1 / day + rates)
    covariance = np.outer(loads, loads) * np.add.outer(told, told) / np.add.outer(rates, rates)
    shapes = np.cos(np.outer([0.0, 950.0], waves))
    assert solution.at([[0.0, 950.0]]).covariance() == pytest.approx(shapes @ covariance @ shapes.T, rel=2e-3)
    frequencies = np.geomspace(1e-12, 1e-7, 9)
    gains = 1 - 1 / np.cosh(length * np.sqrt(2j * np.pi * frequencies * storage / transmissivity))
    gains /= 2 * np.pi * frequencies * storage
    exact = np.abs(gains) ** 2 * 4e-16 * day / (1 + (2 * np.pi * frequencies * day) ** 2)
    assert solution.at(0.0).spectrum(frequencies) == pytest.approx(exact, rel=1e-3)


def noisy_end(cells):
    term = fc.Term(fc.Fluctuation(1.5, 0.1), dirichlet={"left": 1.0})
    return fc.stationary(fc.Problem(line(cells), dirichlet={"left": 2.0, "right": 0.0}, terms=term))


def noisy_end_spectrum(frequency, x):
    root = np.sqrt(2j * np.pi * frequency)
    gain = (np.exp(-root * x) - np.exp(-root * (2 - x))) / (1 - np.exp(-2 * root))
    return abs(gain) ** 2 * 4 * 1.5**2 * 0.1 / (1 + (0.2 * np.pi * frequency) ** 2)


def test_a_noisy_dirichlet_value_converges_at_second_order_to_its_transfer_function():
    exact = quad(noisy_end_spectrum, 0, np.inf, args=(0.25,), epsabs=1e-12, limit=300)[0]
    errors = []
    for cells in (100, 200, 400, 800):  # the last two in a subspace
        solution = noisy_end(cells)
        errors.append(solution.at(0.25).variance() - exact)
        assert solution.at(0.0).autocovariance([0.0, 0.2]) == pytest.approx(1.5**2 * np.exp([0, -2]), rel=1e-7)
    assert np.array(errors[:-1]) / errors[1:] == pytest.approx(4, rel=0.05)
    assert solution.at(0.25).mean() == pytest.approx(1.5)
    frequencies = np.array([0.01, 1.0, 30.0])
    assert solution.at(0.25).spectrum(frequencies) == pytest.approx(noisy_end_spectrum(frequencies, 0.25), rel=1e-4)


def test_rates_over_many_decades_keep_the_flux_in_a_stiff_layer():
    """Two layers whose diffusions differ by 10⁷. The stiff one is all but a lumped capacity."""
    for cells in (100, 1000):
        mesh = line(cells).with_subdomains({"soft": lambda x: x[0] < 0.5, "stiff": lambda x: x[0] > 0.5})
        term = fc.Term(fc.Fluctuation(1.0, 5.0), neumann={"right": 1.0})
        problem = fc.Problem(mesh, diffusion={"soft": 1.0, "stiff": 1e7}, dirichlet={"left": 0.0}, terms=term)
        solution = fc.stationary(problem, tol=1e-2)
        weights = np.zeros(cells + 1)
        weights[[3 * cells // 4 - 1, 3 * cells // 4 + 1]] = np.array([-1e7, 1e7]) * cells / 2

        def density(frequency):
            root = np.sqrt(2j * np.pi * frequency)
            value = 1 / (root / np.tanh(root / 2) + root**2 / 2)
            return abs(1 - root**2 * value / 4) ** 2 * 20 / (1 + (10 * np.pi * frequency) ** 2)

        assert solution.functional(weights).variance() == pytest.approx(quad(density, 0, np.inf)[0], rel=1e-3)


@pytest.mark.parametrize("cells", [10, 20])
def test_upwinded_transport_with_boundary_noise_solves_the_lyapunov_equation(cells):
    problem = fc.Problem(
        square(cells),
        capacity=lambda x: 1 + x[1],
        diffusion=0.004,
        velocity=(1.0, 0.3),
        stabilise=True,
        dirichlet={"left": 1.0},
        robin={"bottom": (2.0, 0.5)},
        terms=[
            fc.Term(fc.White(), additive=lambda x: np.exp(-30 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))),
            fc.Term(fc.Fluctuation(0.5, 0.2), ambient={"bottom": 1.0}),
        ],
    )
    solution = fc.stationary(problem)
    free, drift, ((_, white), (_, coloured)), mean = dense(problem)
    drift = np.block([[drift, coloured[:, None]], [np.zeros(len(free)), -5.0]])
    loads = scipy.linalg.block_diag(np.outer(white, white), 2 * 5.0 * 0.5**2)
    covariance = scipy.linalg.solve_continuous_lyapunov(drift, -loads)
    variance = covariance.diagonal()[:-1]
    assert (solution.rank is None) == (cells == 10)
    assert solution.mean() == pytest.approx(mean)
    assert solution.variance()[free] == pytest.approx(variance, rel=1e-3, abs=1e-9 * variance.max())
    node = int(np.argmax(variance))
    lagged = (scipy.linalg.expm(0.3 * drift) @ covariance)[node, node]
    assert solution.at(problem.basis.doflocs[:, free[node]]).autocovariance(0.3) == pytest.approx(lagged, rel=1e-4)


@pytest.mark.parametrize("cells", [20, 400])
@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_a_damped_string_resonates_whatever_the_unit_of_its_velocity(unit, cells):
    basis = skfem.Basis(line(cells), skfem.ElementLineP1() * skfem.ElementLineP1())

    @skfem.BilinearForm
    def waves(u, v, a, b, w):
        return v * a / unit - unit * u.grad[0] * b.grad[0] - 0.4 * v * b - 0.01 * v.grad[0] * b.grad[0]

    term = fc.Term(fc.White(), additive=(0.0, lambda x: unit * np.sin(np.pi * x[0])))
    solution = fc.stationary(fc.Problem(basis, diffusion=0.0, operator=waves, dirichlet=0.0, terms=term))
    square_frequency = 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))
    damping, load = 0.4 + 0.01 * square_frequency, square_frequency / np.pi**2
    variances = load**2 / (2 * damping) * np.array([1 / square_frequency, unit**2])
    frequency = np.sqrt(square_frequency - damping**2 / 4)
    swing = np.exp(-2.5 * damping) * (np.cos(5 * frequency) + damping / (2 * frequency) * np.sin(5 * frequency))
    assert solution.at(0.5).variance() == pytest.approx(variances, rel=1e-4, abs=0)
    assert solution.at(0.5).autocovariance(5.0)[0] == pytest.approx(swing * variances[0], rel=1e-4)


@pytest.mark.parametrize("cells", [50, 400])
@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
def test_a_component_that_is_fed_by_another_in_any_unit(unit, cells):
    basis = skfem.Basis(line(cells), skfem.ElementLineP1() * skfem.ElementLineP1())
    feed = skfem.BilinearForm(lambda parent, daughter, a, b, w: unit * parent * b)
    term = fc.Term(fc.White(), additive=(1.0, 0.0))
    solution = fc.stationary(fc.Problem(basis, reaction=-2.0, operator=feed, terms=term))
    assert solution.at(0.3).variance() == pytest.approx([1 / 4, unit**2 / 32], rel=1e-6, abs=0)


@pytest.mark.parametrize("product", ["wick", "ordinary"])
@pytest.mark.parametrize("velocity", [None, 2.0])
def test_white_multipliers_solve_the_closed_equation_of_the_second_moment(product, velocity):
    terms = [
        fc.Term(fc.White(), multiplier=lambda x: 0.5 + x[0], additive=0.2, product=product),
        fc.Term(fc.White(), transport=0.4),
        fc.Term(fc.White(), neumann={"right": 0.3}),
    ]
    problem = fc.Problem(line(16), velocity=velocity, source=1.0, dirichlet={"left": 1.0}, terms=terms)
    solution = fc.stationary(problem)
    free, drift, parts, mean = dense(problem)
    covariance = kronecker_covariance(drift, parts)
    alone = [kronecker_covariance(drift, [part]).diagonal() for part in parts]
    assert solution.mean() == pytest.approx(mean)
    assert solution.variance()[free] == pytest.approx(covariance.diagonal(), rel=1e-7)
    assert solution.sobol()[:, free] == pytest.approx(alone / covariance.diagonal(), rel=1e-6)
    lagged = scipy.linalg.expm(0.2 * drift) @ covariance
    assert solution.at(1.0).autocovariance(0.2) == pytest.approx(lagged[-1, -1], rel=1e-6)
    with pytest.raises(fc.InputError, match="no total Sobol"):
        solution.sobol(total=True)


def test_one_multiplier_interacts_with_a_coloured_noise():
    terms = [fc.Term(fc.White(), multiplier=1.0), fc.Term(fc.Fluctuation(3.0, 0.5), additive=1.0)]
    point = fc.stationary(fc.Problem(line(4), reaction=-2.0, source=4.0, terms=terms)).at(0.5)
    coloured = 9 / (2 * (2 + 2))
    variance = (4 + 4 * coloured) / 3
    assert point.variance() == pytest.approx(variance)
    assert point.sobol() == pytest.approx(np.array([4 / 3, coloured]) / variance)
    assert point.sobol(total=True) == pytest.approx(1 - np.array([coloured, 4 / 3]) / variance)
    assert point.spectrum(0.0) == pytest.approx((2 * (4 + variance) + 4 * 9 * 0.5) / 4)


@pytest.mark.parametrize("velocity", [None, (2.0, 1.0)])
def test_a_subspace_follows_the_multipliers(velocity):
    terms = [
        fc.Term(fc.White(), multiplier=lambda x: 2.5 * np.cos(3 * x[0]) * x[1]),
        fc.Term(fc.Fluctuation(1.0, 0.3), dirichlet={"left": 1.0}),
    ]
    problem = fc.Problem(square(12), velocity=velocity, dirichlet={"left": 1.0}, terms=terms)
    full = fc.stationary(problem)
    with planned(Method.KRYLOV):
        reduced = fc.stationary(problem)
    assert reduced.rank < 140 and full.rank is None
    assert reduced.variance() == pytest.approx(full.variance(), rel=1e-4)
    fluxes = [solution.functional(SLOPE, boundary="left") for solution in (reduced, full)]
    assert fluxes[0].spectrum([0.1, 10.0]) == pytest.approx(fluxes[1].spectrum([0.1, 10.0]), rel=1e-3)


@pytest.mark.parametrize("cells", [8, 400])
def test_an_uncertain_dirichlet_value_scales_what_a_multiplier_adds(cells):
    def state(value, *others):
        terms = [fc.Term(fc.White(), multiplier=lambda x: 1 + x[0], transport=0.2), *others]
        return fc.stationary(fc.Problem(line(cells), velocity=1.0, dirichlet={"left": value}, terms=terms))

    unit, uncertain = state(1.0), state(2.0, fc.Term(fc.Frozen(), dirichlet={"left": 3.0}))
    assert uncertain.variance() == pytest.approx(9 * unit.mean() ** 2 + (4 + 9) * unit.variance(), rel=1e-4)
    assert uncertain.at(0.5).spectrum(1.0) == pytest.approx(13 * unit.at(0.5).spectrum(1.0), rel=1e-3)


def test_space_time_white_noise_gives_the_brownian_bridge():
    solution = fc.stationary(
        fc.Problem(line(64), dirichlet=0.0, terms=fc.Term(fc.White(), additive=2.0, space="white"))
    )
    x = solution.basis.doflocs[0]
    assert solution.covariance(0.25) == pytest.approx(2 * np.minimum(x, 0.25) * (1 - np.maximum(x, 0.25)))
    rates = (np.pi * np.arange(1, 200, 2)) ** 2
    assert solution.at(0.5).autocovariance(0.05) == pytest.approx(4 * np.sum(np.exp(-0.05 * rates) / rates), rel=1e-3)


def test_noise_that_is_white_on_a_periodic_square_has_its_fourier_modes():
    mesh = periodic(square(16), (0, 1))
    term = fc.Term(fc.Exponential(0.2), additive=1.0, space="white")
    solution = fc.stationary(fc.Problem(mesh, diffusion=0.05, reaction=-1.0, terms=term))
    for waves, tolerance in ((0, 1e-8), (1, 2e-2)):
        mode = solution.functional(skfem.LinearForm(lambda v, w, k=waves: np.cos(2 * np.pi * k * w.x[0]) * v))
        rate = 1 + 0.05 * (2 * np.pi * waves) ** 2
        assert mode.variance() == pytest.approx(1 / (1 + waves) / (2 * rate * (1 + 0.2 * rate)), rel=tolerance)
    assert "point values depend on the mesh" in str(solution)


def test_a_multiplier_that_is_white_in_space_has_its_closed_form():
    """On a long line the variance is a (1 + variance), for a = multiplier² / (4 √(diffusion · decay))."""
    term = fc.Term(fc.White(), multiplier=1.2, space="white")
    solution = fc.stationary(fc.Problem(line(120, 12.0), reaction=-1.0, source=1.0, terms=term))
    assert solution.at(6.0).variance() == pytest.approx(0.36 / 0.64, rel=2e-3)


@pytest.mark.parametrize("acts", [{"additive": 1.0}, {"multiplier": 0.7, "transport": 0.3, "additive": 0.5}], ids=len)
def test_a_covariance_in_space_is_the_sum_of_its_terms(acts):
    def problem(terms):
        return fc.Problem(line(12), velocity=1.0, source=2.0, dirichlet={"left": 1.0}, terms=terms)

    field = fc.Term(fc.White(), space=lambda x, y: 1 + x[0] * y[0], **acts)
    sloped = fc.Term(fc.White(), **{name: lambda x, size=size: size * x[0] for name, size in acts.items()})
    listed = fc.stationary(problem([fc.Term(fc.White(), **acts), sloped]))
    assert fc.stationary(problem(field)).variance() == pytest.approx(listed.variance(), rel=1e-6)


def test_a_long_run_of_solve_comes_to_it():
    terms = [fc.Term(fc.Fractional(0.7), additive=1.0), fc.Term(fc.OrnsteinUhlenbeck(4.0), neumann={"right": 1.0})]
    problem = fc.Problem(line(16), initial=5.0, source=1.0, dirichlet={"left": 0.0}, terms=terms)
    late, settled = fc.solve(problem, 6.0), fc.stationary(problem)
    assert settled.variance() == pytest.approx(late.variance(), rel=1e-2)
    assert settled.mean() == pytest.approx(late.mean(), abs=5e-3)


def test_gaussian_statistics_and_samples():
    solution = noisy_end(400)
    points = solution.at([[0.0, 0.3]])
    samples = points.sample(20_000, seed=1)
    assert np.cov(samples.T) == pytest.approx(points.covariance(), rel=0.04)
    assert solution.sample(3, seed=1)[:, [0, 120]] == pytest.approx(samples[:3])
    assert points.quantile(0.975) == pytest.approx(points.mean() + 1.959964 * points.std())
    assert points.exceedance(2.0)[0] == pytest.approx(0.5)
    basis = solution.basis
    assert solution.total_variance() == pytest.approx(unit_load.assemble(basis) @ solution.variance(), rel=1e-3)


@pytest.mark.parametrize("cells", [20, 400])
@pytest.mark.parametrize("velocity", [None, 1.0])
def test_a_saved_state_keeps_all_its_statistics(cells, velocity, tmp_path):
    terms = [fc.Term(fc.Exponential(0.1), dirichlet={"left": 1.0}), fc.Term(fc.Fractional(0.3), additive=1.0)]
    solution = fc.stationary(fc.Problem(line(cells), velocity=velocity, dirichlet=1.0, terms=terms))
    loaded = fc.load_solution(solution.save(tmp_path / "state.h5"))
    assert str(loaded) == str(solution) and "error of the variance" in str(loaded)
    for statistic in (
        lambda own: own.sobol(total=True),
        lambda own: own.sample(2),
        lambda own: own.at(0.1).spectrum([0.5, 5.0]),
        lambda own: own.functional(SLOPE, boundary="right").autocovariance([0.0, 0.1]),
    ):
        assert statistic(loaded) == pytest.approx(statistic(solution), rel=1e-12)
    for name in ("state.vtu", "state.pvd"):
        assert loaded.export(tmp_path / name, samples=1, quantiles=[0.9], sobol=True).stat().st_size
    assert loaded.plot("std").axes[0].get_title() == "std, stationary"


def test_a_spectrum_that_the_subspace_cannot_hold_is_right_or_warned_of():
    term = fc.Term(fc.White(), neumann={"left": 1.0})
    solution = fc.stationary(fc.Problem(line(2000, 30.0), reaction=-1.0, terms=term))
    with pytest.warns(fc.AccuracyWarning, match="may be off"):
        solution.at(20.0).spectrum(np.geomspace(0.01, 10, 20))
    frequencies = np.geomspace(0.01, 10, 20)
    roots = np.sqrt(1 + 2j * np.pi * frequencies)
    assert solution.at(0.6).spectrum(frequencies) == pytest.approx(2 * abs(np.exp(-0.6 * roots) / roots) ** 2, rel=5e-3)


@pytest.mark.parametrize("cells", [10, 500])
@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({}, "no decay"),
        ({"velocity": 1.0}, "no decay"),
        ({"dirichlet": 0.0, "reaction": 10.5}, "mean of u grows"),
        ({"dirichlet": 0.0, "reaction": 5e4, "velocity": 1.0}, "mean of u grows"),
        ({"reaction": -1.0, "terms": fc.Term(fc.White(), multiplier=1.42)}, "second moment grows"),
        ({"reaction": -1.0, "terms": fc.Term(fc.White(), multiplier=1.01, product="ordinary")}, "second moment grows"),
        ({"dirichlet": 0.0, "terms": fc.Term(fc.White(), transport=1.6)}, "second moment grows"),
        ({"dirichlet": lambda t: np.sin(t)}, "Dirichlet value varies in time"),
        ({"dirichlet": 0.0, "source": lambda t: t}, "source.*varies in time"),
        ({"reaction": lambda t: -1 - t}, "reaction.*varies in time"),
        ({"reaction": -1.0, "terms": fc.Term(fc.White(), additive=lambda t: t)}, "term 0 varies"),
        ({"reaction": -1.0, "terms": fc.Term(fc.White(), additive=lambda t: t, space="white")}, "term 0 varies"),
        ({"reaction": -1.0, "terms": fc.Term(fc.Exponential(1.0), multiplier=0.1)}, "only White.*march"),
        ({"reaction": -1.0, "terms": fc.Term(fc.Gaussian(np.minimum), additive=1.0)}, "spectrum of each noise"),
        ({"reaction": -1.0, "source": fc.Expansion({((0, 0),): 1.0})}, "Expansion"),
    ],
)
def test_what_never_settles_is_refused_with_the_reason(given, reason, cells):
    problem = fc.Problem(line(cells), **{"terms": fc.Term(fc.White(), additive=1.0)} | given)
    with pytest.raises(fc.InputError, match=reason):
        fc.stationary(problem)


@pytest.mark.parametrize("cells", [1, 10, 500])
def test_a_second_moment_just_settles(cells):
    problem = fc.Problem(line(cells), reaction=-1.0, source=1.0, terms=fc.Term(fc.White(), multiplier=1.41))
    assert fc.stationary(problem).variance() == pytest.approx(1.41**2 / (2 - 1.41**2), rel=1e-6)


@pytest.mark.parametrize("cells", [2, 500])
@pytest.mark.parametrize("terms", [[], [fc.Term(fc.White(), additive=0.0)], [fc.Term(fc.White(), multiplier=1.0)]])
def test_a_state_with_nothing_random(terms, cells):
    solution = fc.stationary(fc.Problem(line(cells), initial=1.0, dirichlet=0.0, terms=terms))
    point = solution.at(0.5)
    assert not np.any([point.variance(), point.spectrum(1.0), point.autocovariance(1.0), point.quantile(0.9)])
    assert not solution.sample(2).any() and "total variance: 0" in str(solution)


def test_a_mesh_that_is_too_coarse_for_the_flow_is_warned_of():
    term = fc.Term(fc.White(), additive=1.0)
    with pytest.warns(fc.AccuracyWarning, match="Péclet"):
        fc.stationary(fc.Problem(line(10), velocity=100.0, dirichlet=0.0, terms=term))


@pytest.mark.parametrize("seed", range(4))
def test_a_change_of_units_changes_nothing_else(seed):
    time, size = 10.0 ** np.random.default_rng(seed).uniform(-9, 9, 2)

    def point(time, size):
        terms = [
            fc.Term(fc.Fluctuation(size, 0.1 * time), dirichlet={"left": 1.0}),
            fc.Term(fc.Fractional(0.2), additive=size * time**0.8),
            fc.Term(fc.White(), multiplier=time**0.5),
        ]
        given = {"capacity": time, "velocity": seed % 2 * 1.0, "dirichlet": size, "terms": terms}
        return fc.stationary(fc.Problem(line(30 if seed < 2 else 400), **given)).at(0.2)

    plain, scaled = point(1.0, 1.0), point(time, size)
    assert scaled.autocovariance([0, 0.05 * time]) / size**2 == pytest.approx(plain.autocovariance([0, 0.05]), rel=1e-5)
    assert scaled.spectrum(3 / time) / size**2 / time == pytest.approx(plain.spectrum(3.0), rel=1e-4)


def test_limits_and_bad_arguments_are_refused(monkeypatch):
    field = fc.Term(fc.White(), additive=1.0, space="white")
    with pytest.raises(fc.InputError, match="at most 6,000 unknowns"):
        fc.stationary(fc.Problem(line(7000), dirichlet=0.0, terms=field))
    point = noisy_end(10).at(0.5)
    for call in (lambda: point.spectrum(-1.0), lambda: point.autocovariance(np.nan), lambda: point.realize([[0.0]])):
        with pytest.raises(fc.InputError):
            call()
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "0.1")
    with pytest.raises(fc.MemoryLimitError):
        fc.stationary(fc.Problem(line(3000), dirichlet=0.0, terms=field))
