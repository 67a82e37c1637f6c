"""Additive noise that is a field in space, against spectral sums and Lyapunov equations."""

import pickle

import numpy as np
import pytest
import skfem
from field_references import Dense, integrated, line
from plans import planned
from scipy.integrate import quad
from scipy.linalg import eigh, expm
from scipy.stats import norm

import fechaos as fc
from fechaos.discrete.plan import Route
from fechaos.fem.random_fields import vecchia
from fechaos.mesh.joining import periodic

WHITE = fc.Term(fc.White(), additive=1.0, space="white")
AIM = 0.006  # of a variance: what the default tol allows the time grid, and a little for its estimate


def square(cells):
    return skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def assert_variances(solution, dense, covariances, rtol=AIM):
    for t, covariance in zip(solution.times[1:], covariances, strict=True):
        np.testing.assert_allclose(solution.variance(t)[dense.free], covariance.diagonal(), rtol=rtol)


def test_the_heat_equation_converges_to_its_spectral_sum_at_first_order():
    rates = 0.1 * (np.pi * np.arange(1, 2_000_001)) ** 2
    exact = np.sum(-np.expm1(-0.2 * rates) / (2 * rates))
    errors = [
        1 - fc.solve(fc.Problem(line(cells), diffusion=0.1, dirichlet=0.0, terms=WHITE), 0.1).mean_square() / exact
        for cells in (50, 100, 200)
    ]
    np.testing.assert_allclose(np.log2(np.divide(errors[:-1], errors[1:])), 1.0, atol=0.1)
    assert 0 < errors[-1] < 0.02


@pytest.mark.parametrize("run", [fc.solve, fc.march])
@pytest.mark.parametrize(
    ("basis", "velocity"),
    [
        (skfem.Basis(line(40), skfem.ElementLineP1()), None),
        (skfem.Basis(line(30), skfem.ElementLineP2()), 1.5),
        (skfem.Basis(square(8), skfem.ElementTriP1()), [0.5, -0.3]),
        (skfem.Basis(skfem.MeshTet().refined(1), skfem.ElementTetP2()), None),
    ],
)
def test_white_noise_against_the_lyapunov_equation(run, basis, velocity):
    given = {"diffusion": 0.2, "velocity": velocity, "reaction": -0.5, "capacity": 2.0}
    problem = fc.Problem(basis, dirichlet=1.0, terms=fc.Term(fc.White(), additive=3.0, space="white"), **given)
    solution = run(problem, 2.0, times=[0.01, 0.3, 2.0])
    dense = Dense(basis, **given)
    assert_variances(solution, dense, [dense.covariance(dense.white(3.0), t) for t in solution.times[1:]])
    assert ("depend on the mesh" in str(solution)) == (basis.mesh.dim() > 1)


@pytest.mark.parametrize("velocity", [None, 1.0])
@pytest.mark.parametrize("space", ["white", fc.Matern(0.2, 0.5, 2.0)])
def test_coloured_noise_against_the_lyapunov_equation(velocity, space):
    term = fc.Term(fc.Fluctuation(1.5, 0.2), additive=1.0, space=space)
    problem = fc.Problem(line(30), diffusion=0.1, velocity=velocity, dirichlet=0.0, terms=term)
    solution = fc.solve(problem, 3.0, times=[0.1, 3.0])
    dense = Dense(problem.basis, 0.1, velocity)
    load = dense.white() if space == "white" else dense.correlated(space)
    assert_variances(solution, dense, [dense.fluctuating(load, 1.5, 0.2, t) for t in (0.1, 3.0)])


@pytest.mark.parametrize("hurst", [0.25, 0.8])
def test_fractional_noise_against_its_modes(hurst):
    problem = fc.Problem(line(12), dirichlet=0.0, terms=fc.Term(fc.Fractional(hurst), additive=1.0, space="white"))
    dense = Dense(problem.basis, 1.0)
    rates, vectors = eigh(dense.stiffness, dense.mass())

    def of_mode(rate, t=0.3):  # Var (X(t) − λ ∫ e^(−λ (t − s)) X(s) ds), reduced to one integral
        def integrand(s):
            return s ** (2 * hurst) * (np.exp(-rate * s) - np.exp(-rate * (2 * t - s)))

        return t ** (2 * hurst) * np.exp(-rate * t) + rate / 2 * quad(integrand, 0, t, points=[1 / rate])[0]

    exact = vectors**2 @ [of_mode(rate) for rate in rates]
    np.testing.assert_allclose(fc.solve(problem, 0.3).variance()[dense.free], exact, rtol=1e-3)


@pytest.mark.parametrize("varying_drift", [False, True])
def test_sizes_and_diffusion_that_vary_in_time(varying_drift):
    def size(x, t):
        return 1 + x[0] * np.sin(9 * t) + 6 * (0.41 < t < 0.42)

    def diffusion(t):
        return 0.05 * (1 + 0.8 * varying_drift * np.cos(5 * t))

    term = fc.Term(fc.White(), additive=size, space="white")
    problem = fc.Problem(line(8), diffusion=diffusion if varying_drift else 0.05, dirichlet=0.0, terms=term)
    dense = Dense(problem.basis, 1.0)
    constant, linear, quadratic = (dense.white(lambda x, power=power: x[0] ** power) for power in (0, 0.5, 1))

    def rate(t, covariance):
        level, slope = size([0.0], t), np.sin(9 * t)
        load = level**2 * constant + 2 * level * slope * linear + slope**2 * quadratic
        return diffusion(t) * (dense.drift @ covariance + covariance @ dense.drift.T) + load

    exact = integrated(rate, np.zeros((7, 7)), [0.5, 1.0], max_step=0.004)
    assert_variances(fc.solve(problem, 1.0, times=[0.5, 1.0]), dense, exact)


@pytest.mark.parametrize("seed", range(6))
def test_seeded_problems_on_uneven_meshes(seed):
    random = np.random.default_rng(seed)
    mesh = skfem.MeshLine(np.cumsum(np.append(0, random.uniform(0.2, 1, 25))) / 15)
    given = {
        "diffusion": 10 ** random.uniform(-1, 1),
        "velocity": random.uniform(-1, 1) if seed % 2 else None,
        "reaction": random.uniform(-5, 0.3),
        "capacity": lambda x: 1 + x[0],
    }
    term = fc.Term(fc.White(), additive=lambda x: 0.1 + x[0] ** 2, space="white")
    problem = fc.Problem(mesh, dirichlet=0.0, terms=term, **given)
    times = np.sort(10 ** random.uniform(-4, 2, 3))
    dense = Dense(problem.basis, **given)
    exact = [dense.covariance(dense.white(term.additive), t) for t in times]
    assert_variances(fc.solve(problem, times[-1], times=times), dense, exact)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
def test_beside_other_terms_and_a_random_start(run):
    given = {"diffusion": 0.1, "dirichlet": 1.0, "source": lambda x, t: t * x[0]}
    given["initial"] = fc.RandomField(fc.Matern(0.5, 2.5, 1.0), mean=1.0)
    others = [fc.Term(fc.Fractional(0.7), additive=1.0), fc.Term(fc.Fluctuation(0.3, 0.5), dirichlet=1.0)]
    problem = fc.Problem(line(16), terms=[others[0], WHITE, others[1]], **given)
    solution = run(problem, 0.5)
    without = run(fc.Problem(line(16), terms=others, **given), 0.5)
    dense = Dense(problem.basis, 0.1)
    own = np.pad(dense.covariance(dense.white(), 0.5).diagonal(), 1)
    np.testing.assert_allclose(solution.mean(), without.mean())
    np.testing.assert_allclose(solution.variance(), without.variance() + own, rtol=1e-3)
    np.testing.assert_allclose(solution.variance(0.0), without.variance(0.0))
    np.testing.assert_allclose(solution.sample(4000).var(axis=0), solution.variance(), rtol=0.1)
    if run is fc.solve:
        held = np.insert(without.sobol() * without.variance(), 1, own, axis=0)
        np.testing.assert_allclose(solution.sobol(), held / solution.variance(), atol=1e-3)


def test_growth_at_the_very_rate_that_makes_a_long_step_singular():
    problem = fc.Problem(line(8), velocity=1.0, reaction=16.0, terms=WHITE)
    dense = Dense(problem.basis, 1.0, 1.0, reaction=16.0, dirichlet=False)
    assert_variances(fc.solve(problem, 1.0), dense, [dense.covariance(dense.white(), 1.0)])


@pytest.mark.parametrize("noise", [fc.White(), fc.Fractional(0.7)])
def test_a_field_without_variance_adds_none(noise):
    term = fc.Term(noise, additive=1.0, space=lambda x, y: 0.0)
    solution = fc.solve(fc.Problem(line(8), velocity=1.0, initial=2.0, terms=term), 1.0, times=[0.5, 1.0])
    np.testing.assert_allclose(solution.sample(2), 2.0)
    assert solution.total_variance() == 0


def test_a_periodic_ring_has_the_same_variance_everywhere():
    ring = periodic(line(64), [0])
    waves = 2 * np.pi * np.arange(-2000, 2001)
    rates = 1 + 0.05 * waves**2
    spectrum = 1 / (1 + (0.2 * waves) ** 2)
    for space, weights in (("white", 1.0), (fc.Matern(0.2, 0.5, 1.0), spectrum / spectrum.sum())):
        term = fc.Term(fc.White(), additive=1.0, space=space)
        variance = fc.solve(fc.Problem(ring, diffusion=0.05, reaction=-1.0, terms=term), 1.0).variance()
        np.testing.assert_allclose(variance, np.sum(weights * -np.expm1(-2 * rates) / (2 * rates)), rtol=3e-3)


def test_the_components_of_a_system_share_one_field():
    basis = skfem.Basis(line(10), skfem.ElementLineP1() * skfem.ElementLineP1())
    term = fc.Term(fc.White(), additive=[1.0, -2.0], space="white")
    covariance = fc.solve(fc.Problem(basis, terms=term), 0.1).at(0.3).covariance()
    alone = fc.solve(fc.Problem(line(10), terms=WHITE), 0.1).at(0.3).variance()
    np.testing.assert_allclose(covariance, alone * np.array([[1, -2], [-2, 4]]), rtol=1e-3)


@pytest.mark.parametrize("noise", [fc.White(), fc.Fluctuation(1.0, 0.1)])
def test_a_large_mesh_keeps_slow_modes_and_measures_its_sampling_error(noise):
    problem = fc.Problem(square(15), diffusion=0.1, reaction=-1.0, terms=fc.Term(noise, additive=1.0, space="white"))
    with planned(routes={0: Route.SAMPLED}):
        solution = fc.solve(problem, 0.5, times=[0.1, 0.5], tol=0.1)
    whole = fc.solve(problem, 0.5, times=[0.1, 0.5])
    printed = float(str(solution).split("deviation): ")[1].split()[0]) / 100
    errors = np.array([solution.variance(t) / whole.variance(t) - 1 for t in (0.1, 0.5)])
    assert printed / 2 < np.abs(errors).max() < 4 * printed
    assert np.abs(errors.mean(axis=1)).max() < 0.01
    average = skfem.LinearForm(lambda v, w: v)
    assert solution.functional(average).variance() == pytest.approx(whole.functional(average).variance(), rel=0.01)


def test_a_covariance_on_many_nodes_is_checked_and_saved(monkeypatch, tmp_path):
    """With few exact points, a small mesh takes the factor of a large one."""
    monkeypatch.setattr(vecchia, "EXACT_POINTS", 80)

    def solved(covariance):
        term = fc.Term(fc.White(), additive=1.0, space=covariance)
        return fc.solve(fc.Problem(line(200), diffusion=0.01, dirichlet=0.0, terms=term), 1.0, times=[0.5, 1.0])

    covariance = fc.Matern(0.1, 1.5, 1.0)
    solution = solved(covariance)
    dense = Dense(solution.basis, 0.01)
    assert_variances(solution, dense, [dense.covariance(dense.correlated(covariance), t) for t in (0.5, 1.0)])
    np.testing.assert_allclose(fc.load_solution(solution.save(tmp_path / "many.h5")).sample(2), solution.sample(2))
    with pytest.warns(fc.AccuracyWarning, match="predicted from its neighbours"):  # It repeats itself far away.
        solved(lambda x, y: np.exp(-10 * np.abs(np.sin(2 * np.pi * (x[0] - y[0])))))


@pytest.fixture(scope="module")
def rod():
    return fc.solve(fc.Problem(line(16), diffusion=0.1, dirichlet=2.0, terms=WHITE), 1.0, times=[0.7, 1.0])


def test_one_seed_is_one_path(rod):
    dense = Dense(rod.basis, 0.1)
    early, late = ((rod.sample(8000, t, seed=3) - rod.mean(t))[:, dense.free] for t in (0.7, 1.0))
    exact = expm(0.3 * dense.drift) @ dense.covariance(dense.white(), 0.7)
    np.testing.assert_allclose(late.T @ early / 8000, exact, atol=0.06 * rod.variance().max())
    np.testing.assert_allclose(late.var(axis=0), rod.variance()[dense.free], rtol=0.06)
    np.testing.assert_allclose(rod.at(0.5).sample(5, seed=1), rod.sample(5, seed=1)[:, 8])


def test_a_frozen_field_is_the_same_at_every_time():
    term = fc.Term(fc.Frozen(), additive=1.0, space=fc.Matern(0.3, 1.5, 1.0))
    solution = fc.solve(fc.Problem(line(16), terms=term), 2.0, times=[1.0, 2.0])
    total = solution.functional(skfem.LinearForm(lambda v, w: v))
    np.testing.assert_allclose(total.sample(2000, 2.0), 2 * total.sample(2000, 1.0), atol=1e-6)
    assert total.sample(2000).var() == pytest.approx(total.variance(), rel=0.1)


def test_quantiles_are_exact(rod):
    np.testing.assert_allclose(rod.quantile(0.999), rod.mean() + norm.ppf(0.999) * rod.std())
    assert rod.sobol().shape == (1, 17)


@pytest.mark.parametrize("run", [fc.solve, fc.march])
def test_saving_and_export(run, tmp_path):
    terms = [WHITE, fc.Term(fc.White(), additive=2.0)]
    terms.append(fc.Term(fc.Gaussian(lambda s, t: s * t), additive=lambda t: 1 + t, space=fc.Matern(0.3, 1.5, 1.0)))
    solution = run(fc.Problem(line(10), terms=terms), 0.2, times=[0.1, 0.2])
    loaded = fc.load_solution(solution.save(tmp_path / "field.h5"))
    again = fc.load_solution(loaded.save(tmp_path / "again.h5"))
    for other in (loaded, again, pickle.loads(pickle.dumps(loaded))):
        assert str(other) == str(solution)
        np.testing.assert_array_equal(other.variance(0.1), solution.variance(0.1))
        np.testing.assert_allclose(other.sample(3, 0.1), solution.sample(3, 0.1))
    assert solution.export(tmp_path / "field.pvd", samples=1, quantiles=[0.9], sobol=run is fc.solve).exists()


def test_march_exports(tmp_path):
    fc.march(fc.Problem(line(8), terms=WHITE), 1.0, windows=3, export=tmp_path / "run.pvd")
    assert (tmp_path / "run.pvd").read_text().count("<DataSet") == 4


def test_a_run_that_will_not_fit_is_refused(monkeypatch):
    monkeypatch.setenv("FECHAOS_MEMORY_GB", "2")
    with pytest.raises(fc.MemoryLimitError, match="Save fewer times"):
        fc.solve(fc.Problem(line(2000), terms=WHITE), 1.0, times=np.linspace(0.01, 1, 100))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"additive": 1.0, "space": "pink"}, "space must be"),
        ({"additive": 1.0, "space": fc.Matern}, "space must be"),
        ({"additive": 1.0, "space": lambda x: x[0]}, "covariance"),
        ({"operator": np.eye(2), "space": "white"}, "without space"),
        ({"additive": skfem.LinearForm(lambda v, w: v), "space": "white"}, "without space"),
        ({"transport": 1.0, "space": "white"}, "no limit"),
        ({"multiplier": 1.0, "space": "white", "product": "ordinary"}, "no limit"),
    ],
)
def test_bad_terms_are_refused(given, message):
    with pytest.raises(fc.InputError, match=message):
        fc.Problem(line(4), terms=fc.Term(fc.White(), **given))


def test_what_needs_one_noise_for_each_term_is_refused(rod):
    problem = fc.Problem(line(16), terms=WHITE)
    for call in (
        lambda: fc.error_bounds(problem, 1.0, degree=1),
        lambda: fc.solve(fc.Problem(line(4), terms=fc.Series(lambda number: WHITE)), 1.0),
        lambda: rod.coefficient([(0, 0)]),
        lambda: rod.realize(np.zeros((1, 4))),
        lambda: rod.indices,
    ):
        with pytest.raises(fc.InputError, match="space"):
            call()
