"""Capacity, noise in boundary data and upwinding, against answers that are found in other ways."""

import numpy as np
import pytest
import skfem
from scipy.linalg import solve_continuous_lyapunov

import fechaos as fc
from fechaos.fem.problem import assembly_of

RUNS = {
    "solve": fc.solve,
    "march": fc.march,
    "solve in a subspace": lambda *arguments: fc.solve(*arguments, reduce=1e-3),
    "march in a subspace": lambda *arguments: fc.march(*arguments, reduce=1e-3),
}
every_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
both_solvers = pytest.mark.parametrize("run", [fc.solve, fc.march])
DAY = 86400.0


def line(cells=20):
    mesh = skfem.MeshLine(np.linspace(0, 1, cells + 1))
    return mesh.with_boundaries({"a": lambda x: x[0] == 0, "b": lambda x: x[0] == 1})


def square(cells=8, kind=skfem.MeshTri):
    mesh = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    return mesh.with_boundaries({"a": lambda x: x[0] == 0, "b": lambda x: x[0] == 1, "floor": lambda x: x[1] == 0})


def wall():
    x = np.r_[np.linspace(0, 0.12, 25), np.linspace(0.12, 0.32, 25)[1:]]
    mesh = skfem.MeshLine(x).with_boundaries({"out": lambda p: p[0] == 0, "in": lambda p: p[0] == 0.32})
    return fc.Problem(
        mesh.with_subdomains({"foam": lambda p: p[0] < 0.12, "concrete": lambda p: p[0] > 0.12}),
        capacity={"foam": 3e4, "concrete": 2.1e6},
        diffusion={"foam": 0.04, "concrete": 1.7},
        robin={"out": (25.0, 0.0), "in": (7.7, 0.0)},
        terms=[fc.Term(fc.Fluctuation(5.0, DAY), ambient={"out": 1.0})],
    )


def noisy_end():
    return fc.Problem(line(), dirichlet=0.0, terms=[fc.Term(fc.Fluctuation(1.0, 0.1), dirichlet={"a": 1.0})])


def layer():
    """The cell Péclet number is 50, and the steady state is (1 + ξ/2) x up to the last node."""
    terms = [fc.Term(fc.Frozen(), additive=0.5)]
    return fc.Problem(line(), diffusion=5e-4, velocity=1.0, source=1.0, dirichlet=0.0, stabilise=True, terms=terms)


@every_run
def test_a_layered_wall_has_its_transfer_function(run):
    omega = np.geomspace(1e-10, 1e-1, 20_000)
    temperature, flux = 1.0, 7.7
    for width, k, capacity in ((0.2, 1.7, 2.1e6), (0.12, 0.04, 3e4)):
        q = np.sqrt(1j * omega * capacity / k)
        c, s = np.cosh(q * width), np.sinh(q * width)
        temperature, flux = c * temperature + s * flux / (k * q), k * q * s * temperature + c * flux
    spectrum = 25 * 2 * DAY / np.pi / (1 + (omega * DAY) ** 2) / abs(temperature + flux / 25) ** 2
    exact = [np.trapezoid(abs(gain) ** 2 * spectrum, omega) for gain in (temperature, 1.0)]
    np.testing.assert_allclose(run(wall(), 90 * DAY).at([[0.0, 0.32]]).variance(), exact, rtol=5e-3)


@both_solvers
def test_capacity_goes_with_moving_dirichlet_values_and_not_into_norms(run):
    """u = t + 3x²/2 + X/3, with the same noise inside and at the ends."""
    term = fc.Term(fc.Frozen(), additive=1.0, dirichlet={"a": lambda t: t / 3, "b": lambda t: t / 3})
    data = {"capacity": 3.0, "initial": lambda x: 1.5 * x[0] ** 2, "dirichlet": lambda x, t: t + 1.5 * x[0] ** 2}
    x = line(5).p[0]
    for terms in ([], [term]):
        solution = run(fc.Problem(line(5), terms=terms, **data), 1.0)
        np.testing.assert_allclose(solution.mean(), 1 + 1.5 * x**2, rtol=1e-4)
    assert solution.total_variance() == pytest.approx(1 / 9, rel=2e-3)


def test_the_capacity_is_the_mass_only_where_it_is_one():
    plain, heavy = (assembly_of(fc.Problem(line(), capacity=capacity)) for capacity in (1.0, 2.0))
    assert plain.capacity is plain.mass
    np.testing.assert_allclose(heavy.capacity.toarray(), 2 * plain.mass.toarray())


def test_warnings_count_the_capacity():
    def run(capacity, **data):
        fc.solve(fc.Problem(line(5), capacity=capacity, **data), 1.0, steps=10, degree=1, modes=1)

    for data, words in (({"terms": fc.Term(fc.White(), transport=1.0)}, "transport"), ({"reaction": 5.0}, "reaction")):
        run(1.0, **data)
        with pytest.warns(fc.AccuracyWarning, match=words):
            run(0.4, **data)


@every_run
def test_a_noisy_end_is_right_at_the_boundary_beside_it_and_in_the_flux(run):
    """The stationary covariance of the end value η and the inner nodes, with no lag, from Lyapunov's equation."""
    problem = noisy_end()
    mass, stiffness = (matrix.toarray()[1:-1, :-1] for matrix in (problem.triple.mass, problem.triple.stiffness))
    left = np.vstack([np.eye(20)[0], mass])
    drift = np.linalg.solve(left, np.vstack([-10 * np.eye(20)[0], -stiffness]))
    kick = np.linalg.solve(left, np.sqrt(20) * np.eye(20)[0])
    exact = solve_continuous_lyapunov(drift, -np.outer(kick, kick))[np.ix_([0, 1, 10], [0, 1, 10])]
    found = run(problem, 2.0).at([[0.0, 0.05, 0.5]]).covariance()
    np.testing.assert_allclose(np.diag(found), np.diag(exact), rtol=1e-3)
    slope = np.array([1.0, -1.0, 0.0])
    assert slope @ found @ slope == pytest.approx(slope @ exact @ slope, rel=4e-3)


@both_solvers
def test_a_multiplier_sees_the_noisy_value_and_leaves_it_alone(run):
    """A Robin side with a huge h is a Dirichlet side, stated by other code."""
    noise, other = fc.Fluctuation(0.5, 0.3), fc.Term(fc.Fluctuation(0.7, 0.5), multiplier=1.0)
    held = fc.Problem(line(6), initial=1.0, dirichlet={"a": 1.0}, terms=[fc.Term(noise, dirichlet=1.0), other])
    stiff = fc.Problem(line(6), initial=1.0, robin={"a": (1e4, 1.0)}, terms=[fc.Term(noise, ambient=1.0), other])
    variance = run(held, 1.0).variance()
    assert variance[0] == pytest.approx(0.25, rel=5e-3)
    np.testing.assert_allclose(variance, run(stiff, 1.0).variance(), rtol=1e-2)


@both_solvers
@pytest.mark.parametrize("element", [skfem.ElementTriP1(), skfem.ElementTriP2()])
def test_uncertain_boundary_data_give_the_steady_profiles(run, element):
    """u = (1 − x/2) ξ₀ + x (2 ξ₁ + 3 ξ₂) / 2, where the side b has h = 1."""
    terms = [
        fc.Term(fc.Frozen(), dirichlet={"a": 1.0}),
        fc.Term(fc.Frozen(), neumann={"b": 2.0}),
        fc.Term(fc.Frozen(), ambient={"b": 3.0}),
    ]
    basis = skfem.Basis(square(3), element)
    solution = run(fc.Problem(basis, dirichlet={"a": 0.0}, robin={"b": (1.0, 0.0)}, terms=terms), 5.0)
    x = basis.doflocs[0]
    np.testing.assert_allclose(solution.variance(), (1 - x / 2) ** 2 + 13 * x**2 / 4, rtol=2e-3)


def test_noise_keeps_to_its_own_part_of_the_boundary():
    term = fc.Term(fc.Frozen(), dirichlet={"a": 1.0})
    solution = fc.solve(fc.Problem(square(3), dirichlet={"a": 0.0, "floor": 0.0}, terms=[term]), 1.0)
    np.testing.assert_allclose(solution.at([[0.0, 0.0], [0.0, 1.0]]).variance(), [0.0, 1.0], atol=1e-4)
    problem = fc.Problem(square(3), robin=(lambda x: 2 * x[1], 0.0), terms=fc.Term(fc.White(), ambient={"b": 3.0}))
    load = assembly_of(problem).first_terms(1)[0].additive[()].constant
    assert load.sum() == pytest.approx(3.0)
    assert not load[problem.basis.doflocs[0] < 1].round(12).any()


def test_a_lag_too_short_for_floats_is_lengthened_and_does_not_ring():
    """The flux of so slow a noise is nearly that of the steady state, whose variance is 1."""
    problem = fc.Problem(line(2000), dirichlet=0.0, terms=[fc.Term(fc.Fluctuation(1.0, 100.0), dirichlet={"a": 1.0})])
    with pytest.warns(fc.AccuracyWarning, match="fastest part"):
        found = fc.solve(problem, 1e4).at([[0.0, 1 / 2000]]).covariance()
    assert 1 < 2000**2 * (found[0, 0] + found[1, 1] - 2 * found[0, 1]) < 1.1


def test_even_steps_warn_of_ringing():
    with pytest.warns(fc.AccuracyWarning) as seen:
        fc.solve(noisy_end(), 1.0, steps=20)
    assert any("ring" in str(warning.message) for warning in seen)


@every_run
def test_an_upwinded_layer_is_exact_at_the_nodes(run):
    solution = run(layer(), 5.0)
    exact = np.append(line().p[0, :-1], 0.0)
    np.testing.assert_allclose(solution.mean(), exact, atol=1e-3)
    np.testing.assert_allclose(solution.std(), exact / 2, atol=1e-3)


def test_the_coarse_mesh_warning_names_stabilise():
    with pytest.warns(fc.AccuracyWarning, match="reaches 50,.*stabilise=True"):
        fc.solve(fc.Problem(line(), diffusion=5e-4, velocity=1.0), 1.0)


@pytest.mark.parametrize(
    ("element", "diffusion", "rate"),
    [(skfem.ElementLineP1(), 0.0, 1.9), (skfem.ElementLineP1(), 1e-3, 1.9), (skfem.ElementLineP2(), 2e-2, 2.7)],
)
def test_upwinding_keeps_the_rate(element, diffusion, rate):
    """u = (1 + ξ) t sin 3x. Any part of the equation that is not upwinded leaves a lower rate."""

    def source(x, t):
        sine, cosine = np.sin(3 * x[0]), np.cos(3 * x[0])
        return 2 * sine + t * (3 * cosine + sine - diffusion * (3 * cosine - 9 * (1 + x[0]) * sine))

    errors = []
    for cells in (8, 16):
        basis = skfem.Basis(line(cells), element)
        ends = {"a": 0.0} | ({"b": lambda t: t * np.sin(3)} if diffusion else {})
        problem = fc.Problem(
            basis,
            capacity=2.0,
            diffusion=lambda x: diffusion * (1 + x[0]),
            velocity=1.0,
            reaction=-1.0,
            source=source,
            dirichlet=ends,
            stabilise=True,
            terms=[fc.Term(fc.Frozen(), additive=source, dirichlet=ends)],
        )
        solution = fc.solve(problem, 1.0, tol=0.005)  # so that the time grid's error is below the mesh's
        fine = skfem.Basis(basis.mesh, element, intorder=8)
        exact = np.sin(3 * fine.global_coordinates()[0])
        fields = (solution.mean(), solution.coefficient([(0, 0)]))
        errors.append([np.sum((fine.interpolate(field) - exact) ** 2 * fine.dx) ** 0.5 for field in fields])
    assert np.log2(np.divide(*errors)).min() > rate


@pytest.mark.parametrize("element", [skfem.ElementTriP2(), skfem.ElementVector(skfem.ElementTriP2())])
def test_upwinding_is_exact_for_a_parabola(element):
    def parabola(x):
        return x[0] ** 2 + x[0] * x[1]

    basis = skfem.Basis(square(3), element)
    problem = fc.Problem(
        basis,
        diffusion=[[0.02, 0.01], [0.01, 0.03]],
        velocity=[1.0, 2.0],
        source=lambda x: 4 * x[0] + x[1] - 0.06,
        initial=parabola,
        dirichlet=parabola,
        stabilise=True,
    )
    np.testing.assert_allclose(fc.solve(problem, 1.0).mean(), parabola(basis.doflocs), atol=1e-10)


@both_solvers
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_an_upwinded_multiplier_is_lognormal_with_no_diffusion_or_inflow_value(run, kind):
    terms = [fc.Term(fc.White(), multiplier=0.3)]
    problem = fc.Problem(square(4, kind), diffusion=0.0, velocity=[1, -1], initial=1.0, stabilise=True, terms=terms)
    np.testing.assert_allclose(run(problem, 1.0).variance(), np.expm1(0.09), rtol=5e-3)


@both_solvers
def test_white_noise_is_carried_without_diffusion(run):
    """Var u = min(x, t) behind an inlet that is held at 0."""
    terms = [fc.Term(fc.White(), additive=1.0)]
    problem = fc.Problem(line(80), diffusion=0.0, velocity=1.0, dirichlet={"a": 0.0}, stabilise=True, terms=terms)
    assert run(problem, 0.6).at(0.95).variance() == pytest.approx(0.6, rel=5e-3)


@pytest.mark.parametrize(("make", "t_end"), [(wall, 10 * DAY), (noisy_end, 1.0), (layer, 2.0)])
def test_errors_are_measured_and_solutions_saved(make, t_end, tmp_path):
    problem = make()
    solution = fc.solve(problem, t_end)
    loaded = fc.load_solution(solution.save(tmp_path / "u.h5"))
    np.testing.assert_allclose(loaded.sample(2), solution.sample(2), atol=1e-12)
    estimate = fc.estimate_error(problem, loaded, probes=32)
    assert estimate.relative < 0.06
    assert abs(estimate.time_grid) < 0.01
    if make is wall:
        assert solution.mean_square() < fc.error_bounds(problem, t_end, degree=1).mean_square < np.inf
    else:
        with pytest.raises(fc.InputError, match="no a priori bound"):
            fc.error_bounds(problem, t_end, degree=1)


def test_a_flux_noise_has_its_variance_and_its_bound():
    """The heat content is ∫ dX."""
    problem = fc.Problem(line(), terms=[fc.Term(fc.White(), neumann={"a": 2.0})])
    solution = fc.solve(problem, 1.0)
    heat = solution.functional(skfem.LinearForm(lambda v, w: v))
    assert heat.variance() == pytest.approx(4.0, rel=2e-3)
    assert solution.total_variance() < fc.error_bounds(problem, 1.0, degree=1).mean_square


@every_run
@pytest.mark.parametrize("stiff_robin", [False, True])
def test_a_slow_noisy_end_does_not_ring(run, stiff_robin):
    """The flux of so slow a noise is nearly that of the steady state, whose variance is 1."""
    noise = fc.Fluctuation(1.0, 100.0)
    problem = fc.Problem(line(200), dirichlet=0.0, terms=[fc.Term(noise, dirichlet={"a": 1.0})])
    if stiff_robin:
        ends = {"dirichlet": {"b": 0.0}, "robin": {"a": (1e6, 0.0)}}
        problem = fc.Problem(line(200), **ends, terms=[fc.Term(noise, ambient={"a": 1.0})])
    found = run(problem, 1e4).at([[0.0, 1 / 200]]).covariance()
    assert 0.99 < 200**2 * (found[0, 0] + found[1, 1] - 2 * found[0, 1]) < 1.1
