"""The ordinary product, against closed forms, quadrature, and paths of dense matrices that scikit-fem assembles."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfem
from rod import initial, line, multiplier
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import fechaos as fc
from fechaos.fem.forms import stratonovich

every_run = pytest.mark.parametrize("run", [fc.solve, fc.march])
INTEGRAL = skfem.LinearForm(lambda v, w: v)

# (diffusion, t_end, noise): ∫ E u, E u at x = 0, ∫ Var u, from the closed equations of the moments
TABLE = [
    (0.1, 1.0, fc.White(), (1.186267, 1.585263, 0.585573)),
    (0.1, 1.0, fc.Exponential(0.3), (1.116019, 1.444809, 0.317909)),
    (0.1, 1.0, fc.Exponential(0.05), (1.171428, 1.556462, 0.528818)),
    (1.0, 3.0, fc.Exponential(0.1), (1.313430, 1.333220, 0.617051)),
]


def ordinary(noise, **parts):
    return fc.Term(noise, product="ordinary", **parts)


def ordinary_rod(noise, diffusion=0.1, basis=None):
    terms = [ordinary(noise, multiplier=multiplier)]
    return fc.Problem(basis or line(), diffusion=diffusion, initial=initial, terms=terms)


class Dense:
    """Matrices and vectors on a line, each divided by the mass matrix."""

    def __init__(self, basis):
        self.basis = basis
        self.mass = self.form(lambda u, v, x: u * v)

    def form(self, integrand):
        return skfem.BilinearForm(lambda u, v, w: integrand(u, v, w.x)).assemble(self.basis).toarray()

    def matrix(self, integrand):
        return np.linalg.solve(self.mass, self.form(integrand))

    def vector(self, field):
        return np.linalg.solve(self.mass, skfem.LinearForm(lambda v, w: field(w.x) * v).assemble(self.basis))


@pytest.mark.parametrize(("run", "row"), [(fc.solve, row) for row in TABLE[:3]] + [(fc.march, row) for row in TABLE])
def test_the_table_of_the_rod(run, row):
    diffusion, t_end, noise, expected = row
    solution = run(ordinary_rod(noise, diffusion), t_end)
    found = solution.functional(INTEGRAL).mean(), solution.at(0.0).mean(), solution.total_variance()
    assert found == pytest.approx(expected, rel=0.005)


@every_run
@pytest.mark.parametrize(
    "noise",
    [fc.White(), fc.Exponential(0.2), fc.OrnsteinUhlenbeck(2.0), fc.Fractional(0.75), fc.Fractional(0.3), fc.Frozen()],
    ids=repr,
)
def test_a_constant_multiplier_is_lognormal(run, noise):
    problem = fc.Problem(line(2), initial=2.0, reaction=-0.4, terms=[ordinary(noise, multiplier=0.3)])
    point = run(problem, 1.0, times=[0.3, 1.0]).at(0.5)
    for t in (0.3, 1.0):
        spread = 0.09 * noise.covariance(t, t)
        mean = 2 * np.exp(-0.4 * t + spread / 2)
        assert point.mean(t) == pytest.approx(mean, rel=1e-3)
        assert point.variance(t) == pytest.approx(mean**2 * np.expm1(spread), rel=5e-3)


@every_run
def test_frozen_coefficients_beside_a_wick_term(run):
    """An uncertain velocity, and an uncertain decay with a source, by Gauss–Hermite quadrature. The Wick term
    multiplies u by an independent exp(0.3 W − 0.045 t) only where there is no source, so it has its own run.
    """
    basis = line(6)
    dense = Dense(basis)
    drift = dense.matrix(lambda u, v, x: -0.1 * u.grad[0] * v.grad[0])
    flow = dense.matrix(lambda u, v, x: 0.15 * u.grad[0] * v)
    decay = dense.matrix(lambda u, v, x: multiplier(x) * u * v)
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    weights = np.outer(weights, weights).ravel() / (2 * np.pi)
    for source, wick in ((0.5, 0.0), (0.0, 0.3)):
        terms = [
            ordinary(fc.Frozen(), transport=0.15),
            ordinary(fc.Frozen(), multiplier=lambda x: 0.7 * multiplier(x), additive=0.7 * source),
        ]
        terms += [fc.Term(fc.White(), multiplier=wick)] if wick else []
        solution = run(fc.Problem(basis, diffusion=0.1, initial=initial, terms=terms), 1.0, times=[0.4, 1.0])
        for t in (0.4, 1.0):
            ends = []
            for a in nodes:
                for b in 0.7 * nodes:
                    whole = np.zeros((basis.N + 1, basis.N + 1))
                    whole[:-1, :-1], whole[:-1, -1] = drift + a * flow + b * decay, b * source
                    ends.append((expm(t * whole) @ np.append(initial(basis.doflocs), 1.0))[:-1])
            mean = weights @ np.array(ends)
            variance = np.exp(wick**2 * t) * (weights @ np.array(ends) ** 2) - mean**2
            assert solution.mean(t) == pytest.approx(mean, rel=2e-3)
            assert solution.variance(t) == pytest.approx(variance, abs=0.01 * variance.max())


@every_run
def test_fractional_and_coloured_noise_with_additive_parts_against_paths(run):
    basis, steps, count = line(4), 50, 60_000
    dense = Dense(basis)
    noises = [fc.Fractional(0.7), fc.Exponential(0.3)]
    shapes = [lambda x: 0.6 * multiplier(x), lambda x: 0.4 * x[0]]
    loads = [lambda x: 0.3 * x[0], lambda x: -0.2 + 0 * x[0]]
    half = expm(dense.matrix(lambda u, v, x: -0.1 * u.grad[0] * v.grad[0]) / (2 * steps))
    matrices = [dense.matrix(lambda u, v, x, shape=shape: shape(x) * u * v) for shape in shapes]
    times = np.linspace(0, 1, steps + 1)[1:]
    rng = np.random.default_rng(3)
    increments = []
    for noise in noises:
        path = np.linalg.cholesky(noise.covariance(times[:, None], times)) @ rng.standard_normal((steps, count // 2))
        increments.append(np.diff(np.hstack([path, -path]), axis=0, prepend=0.0))
    u = np.repeat(initial(basis.doflocs)[:, None], count, axis=1)
    for step in range(steps):
        u = half @ u
        for matrix, load, own in zip(matrices, loads, increments, strict=True):
            change = own[step] * (matrix @ u + dense.vector(load)[:, None])
            u = u + change + own[step] * (matrix @ change) / 2
        u = half @ u

    terms = [ordinary(noise, multiplier=m, additive=g) for noise, m, g in zip(noises, shapes, loads, strict=True)]
    solution = run(fc.Problem(basis, diffusion=0.1, initial=initial, terms=terms), 1.0)
    assert solution.mean() == pytest.approx(u.mean(axis=1), rel=3e-3)
    assert solution.variance() == pytest.approx(u.var(axis=1), rel=0.03)  # three standard errors
    realised = np.array([solution.realize([own[:, k] for own in increments]) for k in range(20)]).T
    assert np.sqrt(np.mean((realised - u[:, :20]) ** 2) / u.var(axis=1).mean()) < 0.06


@every_run
def test_white_noise_with_transport_sizes_that_vary_and_a_held_end(run):
    """The moments of the Stratonovich equation of the matrices obey closed equations."""
    basis = line(5)
    held = basis.get_dofs("left").all()
    free = np.delete(np.arange(basis.N), held)
    dense = Dense(basis)
    inverse = np.zeros((basis.N, basis.N))
    inverse[np.ix_(free, free)] = np.linalg.inv(dense.mass[np.ix_(free, free)])
    drift = inverse @ dense.form(lambda u, v, x: -0.1 * u.grad[0] * v.grad[0])
    flow = inverse @ dense.form(lambda u, v, x: 0.5 * x[0] * (1 - x[0]) * u.grad[0] * v)
    decay = inverse @ dense.form(lambda u, v, x: multiplier(x) * u * v)
    load = inverse @ dense.mass @ np.ones(basis.N)
    unit = np.eye(basis.N)[held[0]] / 1.5  # picks the constant 1 out of u

    def rates(t, moments):
        second = moments.reshape(basis.N, basis.N)
        noise = flow + np.cos(3 * t) * decay + 0.4 * t * np.outer(load, unit)
        ito = drift + noise @ noise / 2
        return (ito @ second + second @ ito.T + noise @ second @ noise.T).ravel()

    start = initial(basis.doflocs)
    exact = solve_ivp(rates, (0, 1), np.outer(start, start).ravel(), t_eval=[0.4, 1.0], rtol=1e-8, atol=1e-10)
    term = ordinary(
        fc.White(),
        multiplier=lambda x, t: np.cos(3 * t) * multiplier(x),
        transport=lambda x: [0.5 * x[0] * (1 - x[0])],
        additive=lambda t: 0.4 * t,
    )
    problem = fc.Problem(basis, diffusion=0.1, initial=initial, dirichlet={"left": 1.5}, terms=[term])
    solution = run(problem, 1.0, times=exact.t)
    for t, moments in zip(exact.t, exact.y.T, strict=True):
        second = moments.reshape(basis.N, basis.N)
        mean = second @ unit
        variance = np.diag(second) - mean**2
        assert solution.mean(t) == pytest.approx(mean, rel=1e-3)
        assert solution.variance(t) == pytest.approx(variance, abs=0.01 * variance.max())


def test_white_noise_on_large_meshes_tends_to_the_ito_form_at_second_order(monkeypatch):
    monkeypatch.setattr(stratonovich, "_MOST_NODES", 1)  # Every mesh then counts as large.

    def gap(cells):
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
        common = {"dirichlet": 0.0, "initial": lambda x: np.prod(np.sin(np.pi * x) ** 8, axis=0)}
        stated = [ordinary(fc.White(), transport=[0.1, 0.0]), ordinary(fc.White(), multiplier=multiplier)]
        ito = {"diffusion": np.diag([0.015, 0.01]), "reaction": lambda x: multiplier(x) ** 2 / 2}
        problems = fc.Problem(mesh, diffusion=0.01, terms=stated, **common), fc.Problem(mesh, **ito, **common)
        with pytest.warns(fc.AccuracyWarning, match="truncation misses"):
            found = fc.solve(problems[0], 0.1, steps=20, noises=0).mean()
        return np.sqrt(np.mean((found - fc.solve(problems[1], 0.1, steps=20).mean()) ** 2))

    coarse, fine = gap(24), gap(48)
    assert coarse < 1 / 24**2
    assert 3.3 < coarse / fine < 4.8


def test_subspace_workers_estimate_and_save(tmp_path):
    _, _, noise, (_, mean, variance) = TABLE[1]
    problem = ordinary_rod(noise, basis=line(100))
    with ThreadPoolExecutor(2) as pool:
        solution = fc.solve(problem, 1.0, reduce=1e-3, executor=pool, tol=0.02)
    assert "subspace" in str(solution)
    solution.save(tmp_path / "ordinary.h5")
    loaded = fc.load_solution(tmp_path / "ordinary.h5")
    assert loaded.at(0.0).mean() == pytest.approx(mean, rel=1e-3)
    assert loaded.total_variance() == pytest.approx(variance, rel=3e-3)

    with pytest.warns(fc.AccuracyWarning, match="truncation misses"):
        crude = fc.solve(problem, 1.0, degree=1, modes=1)
    paths = np.diff(np.linalg.cholesky(noise.covariance(*np.meshgrid(*[np.arange(1, 41) / 40] * 2))), axis=0, prepend=0)
    paths = (paths @ np.random.default_rng(0).standard_normal((40, 600))).T
    gaps = np.array([crude.realize([path]) - loaded.realize([path]) for path in paths])
    measured = np.sqrt(np.mean(gaps**2) / variance)
    assert fc.estimate_error(problem, crude, probes=600).relative == pytest.approx(measured, rel=0.25)


def test_moments_alone():
    _, _, noise, (_, mean, variance) = TABLE[1]
    solution = fc.solve(ordinary_rod(noise), 1.0, degree=4, modes=4, keep="moments")
    assert (solution.at(0.0).mean(), solution.total_variance()) == pytest.approx((mean, variance), rel=2e-3)


def test_marched_paths_have_the_moments_of_the_ordinary_product(tmp_path):
    _, _, noise, (_, mean, _) = TABLE[1]
    fc.march(ordinary_rod(noise), 1.0).save(tmp_path / "marched.h5")
    point = fc.load_solution(tmp_path / "marched.h5").at(0.0)
    samples = point.sample(6000)
    assert samples.mean() == pytest.approx(mean, abs=3 * point.std() / np.sqrt(6000))
    assert samples.std() == pytest.approx(point.std(), rel=0.08)


@pytest.mark.parametrize(
    ("terms", "options", "words"),
    [
        ([ordinary(fc.Fractional(0.3), transport=0.1)], {}, "rougher than white"),
        ([ordinary(fc.Fractional(0.3), multiplier=1), fc.Term(fc.White(), transport=0.1)], {}, "rougher than white"),
        (fc.Series(lambda n: ordinary(fc.White(), multiplier=0.5**n)), {}, "as a list"),
        ([ordinary(fc.White(), multiplier=1)], {"initial": fc.Expansion({((0, 0),): 1.0})}, "RandomField"),
    ],
)
def test_what_cannot_be_right_is_refused(terms, options, words):
    with pytest.raises(fc.InputError, match=words):
        fc.solve(fc.Problem(line(), terms=terms, **options), 1.0)
