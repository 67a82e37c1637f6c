"""Noise fields on boundaries, against dense matrices from scikit-fem's own forms."""

import numpy as np
import pytest
import skfem
from field_references import integrated, line, lyapunov
from scipy.linalg import expm, solve_continuous_lyapunov
from skfem.models import laplace

import fechaos as fc
from fechaos.fem.field_modes import expanded
from fechaos.fem.problem import assembly_of

PLATE = skfem.MeshTri.init_tensor(np.linspace(0, 1, 5), np.linspace(0, 1, 6)).with_defaults()
ENDS = {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1}
ROD = line(8).with_boundaries(ENDS)
SMOOTH = fc.Matern(0.8, 2.5, 1.5)
TIMES = [0.1, 0.4]


def one(x):
    return 1.0 + 0 * x[0]


def slope(x):
    return 1 + x[-1]


class Reference:
    """du = (Δu − u) dt, with the Robin coefficient `h` on the right. All matrices are over all nodes."""

    def __init__(self, mesh, h=0.0):
        self.basis = skfem.Basis(mesh, mesh.elem())
        self.inverse = np.linalg.inv(self.mass())
        self.stiffness = laplace.assemble(self.basis).toarray() + self.mass() + h * self.mass("right")
        self.drift = -self.inverse @ self.stiffness

    def mass(self, boundary=None, size=one):
        basis = self.basis if boundary is None else self.basis.boundary(boundary)
        return skfem.BilinearForm(lambda u, v, w: size(w.x) * u * v).assemble(basis).toarray()

    def nodal(self, covariance):
        return covariance(self.basis.doflocs[:, :, None], self.basis.doflocs[:, None])

    def rate(self, space, sizes):
        """The covariance of du, for the `sizes` of a term by boundary, or under None on the cells."""
        if space == "white":
            load = sum(self.mass(name, lambda x, size=size: size(x) ** 2) for name, size in sizes.items())
        else:
            factor = sum(self.mass(name, size) for name, size in sizes.items())
            load = factor @ self.nodal(space) @ factor.T
        return self.inverse @ load @ self.inverse


def check_samples(solution, variance, tmp_path, *time):
    """Their variance, and that a saved solution draws the same."""
    draws = solution.sample(3000, *time, seed=1)
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=0.15)
    solution.save(tmp_path / "solution.h5")
    loaded = fc.load_solution(tmp_path / "solution.h5")
    np.testing.assert_allclose(loaded.variance(*time), solution.variance(*time))
    np.testing.assert_allclose(loaded.sample(8, *time, seed=1), solution.sample(8, *time, seed=1), atol=1e-9)


@pytest.mark.parametrize("space", ["white", SMOOTH], ids=["white", "correlated"])
@pytest.mark.parametrize(("mesh", "inside"), [(PLATE, None), (PLATE, 0.7), (ROD, None)], ids=["plate", "cells", "rod"])
def test_fluxes_share_one_field(mesh, inside, space, tmp_path):
    parts = {"neumann": {"left": slope, "right": 0.5}, "ambient": {"right": slope}, "additive": inside}
    term = fc.Term(fc.White(), space=space, **parts)
    problem = fc.Problem(mesh, reaction=-1.0, robin={"right": (2.0, 0.0)}, terms=term)
    reference = Reference(mesh, h=2.0)
    sizes = {"left": slope, "right": lambda x: 0.5 + 2 * slope(x), None: lambda x: (inside or 0) * one(x)}
    rate = reference.rate(space, sizes)
    for solver in (fc.solve, fc.march):
        solution = solver(problem, TIMES[-1], times=TIMES)
        for t in TIMES:
            np.testing.assert_allclose(solution.variance(t), np.diag(lyapunov(reference.drift, rate, t)), rtol=5e-3)
    check_samples(solution, solution.variance(TIMES[0]), tmp_path, TIMES[0])
    settled = solve_continuous_lyapunov(reference.drift, -rate)
    np.testing.assert_allclose(fc.stationary(problem).variance(), np.diag(settled), rtol=1e-8)


@pytest.mark.parametrize("space", ["white", SMOOTH], ids=["white", "correlated"])
def test_sizes_vary_in_time(space):
    term = fc.Term(fc.White(), space=space, neumann={"top": lambda t: 1 - 2 * t}, ambient={"right": lambda t: 5 * t})
    problem = fc.Problem(PLATE, reaction=-1.0, robin={"right": (lambda t: 1 + 3 * t, 0.0)}, terms=term)
    reference = Reference(PLATE)
    loss = reference.inverse @ reference.mass("right")
    top, right, both = (
        reference.rate(space, dict.fromkeys(names, one)) for names in (["top"], ["right"], ["top", "right"])
    )

    def change(t, covariance):
        carried = (reference.drift - (1 + 3 * t) * loss) @ covariance
        a, b = 1 - 2 * t, 5 * t * (1 + 3 * t)
        return carried + carried.T + a * a * top + b * b * right + a * b * (both - top - right)

    solution = fc.solve(problem, TIMES[-1], times=TIMES)
    for t, covariance in zip(TIMES, integrated(change, 0 * loss, TIMES), strict=True):
        np.testing.assert_allclose(solution.variance(t), np.diag(covariance), rtol=5e-3)
    with pytest.raises(fc.InputError, match="term 0 varies in time"):
        fc.stationary(fc.Problem(PLATE, robin=(1.0, 0.0), terms=term))


@pytest.mark.parametrize("space", ["white", SMOOTH], ids=["white", "correlated"])
def test_beside_a_white_multiplier(space, tmp_path):
    """Quadratic elements, for which the multiplier is Galerkin's and no more."""
    basis = skfem.Basis(line(2).with_boundaries(ENDS), skfem.ElementLineP2())
    if space == "white":
        terms = [fc.Term(fc.White(), space="white", multiplier=0.6, neumann={"left": 1.5})]
    else:
        terms = [
            fc.Term(fc.White(), space="white", multiplier=0.6),
            fc.Term(fc.White(), space=space, neumann={"left": 1.0}),
        ]
    problem = fc.Problem(basis, reaction=-1.0, source=1.0, initial=1.0, terms=terms)
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis).toarray()
    inverse = np.linalg.inv(mass)
    drift = -inverse @ (laplace.assemble(basis).toarray() + mass)
    values = np.array([basis.interpolate(unit).ravel() for unit in np.eye(basis.N)])

    def change(_, covariance):
        squares = 1 + np.einsum("iq,ij,jq->q", values, covariance, values)
        load = (values * 0.6**2 * squares * basis.dx.ravel()) @ values.T
        load[0, 0] += 1.5**2
        return drift @ covariance + covariance @ drift.T + inverse @ load @ inverse

    *early, late = integrated(change, 0 * mass, [*TIMES, 12.0], method="BDF")
    solution = fc.march(problem, TIMES[-1], times=TIMES)
    for t, covariance in zip(TIMES, early, strict=True):
        np.testing.assert_allclose(solution.variance(t), np.diag(covariance), rtol=5e-3)
    check_samples(solution, np.diag(early[0]), tmp_path, TIMES[0])
    state = fc.stationary(problem)
    np.testing.assert_allclose(state.variance(), np.diag(late), rtol=1e-4)
    check_samples(state, np.diag(late), tmp_path)


def test_a_multiplier_and_a_flux_share_the_modes():
    """With u = 1 on average and a weak noise, the multiplier acts as an additive part, here against the flux."""
    weak = fc.Matern(1.0, np.inf, 0.01)
    term = fc.Term(fc.White(), space=weak, multiplier=1.0, neumann={"left": -0.5})
    solution = fc.solve(fc.Problem(ROD, reaction=-1.0, source=1.0, initial=1.0, terms=term), 0.1, tol=0.05)
    reference = Reference(ROD)
    exact = np.diag(lyapunov(reference.drift, reference.rate(weak, {None: one, "left": lambda x: -0.5 * one(x)}), 0.1))
    np.testing.assert_allclose(solution.variance(), exact, rtol=0.02)


def noisy_wall():
    """The problem, and its covariance at a time. u holds the noise on the left, which is `Fluctuation`."""
    term = fc.Term(fc.Fluctuation(1.0, 0.5), space=SMOOTH, dirichlet={"left": slope}, neumann={"top": 0.5})
    problem = fc.Problem(PLATE, reaction=-1.0, dirichlet={"left": 0.0}, terms=term)
    reference = Reference(PLATE)
    size, mass = reference.basis.N, reference.mass()
    wall = reference.basis.get_dofs("left").all()
    free = np.delete(np.arange(size), wall)
    inverse = np.zeros((size, size))
    inverse[np.ix_(free, free)] = np.linalg.inv(mass[np.ix_(free, free)])
    # u = y + direct η, for the noise η at the nodes. The direct part has no load under the mass matrix.
    direct = (np.eye(size) - inverse @ mass) * np.isin(np.arange(size), wall) * slope(reference.basis.doflocs)
    pushed = inverse @ (0.5 * reference.mass("top") - reference.stiffness @ direct)
    spread, zero = np.eye(size)[:, free], np.zeros((size, len(free)))
    drift = np.block([[-(inverse @ reference.stiffness)[np.ix_(free, free)], pushed[free]], [zero, -2 * np.eye(size)]])
    noise, output = np.zeros(drift.shape), np.hstack([spread, direct])
    noise[len(free) :, len(free) :] = reference.nodal(SMOOTH)

    def variance(t):
        step = expm(drift * t)
        return np.diag(output @ (lyapunov(drift, 4 * noise, t) + step @ noise @ step.T) @ output.T)

    return problem, variance


def test_a_dirichlet_value_is_a_field(tmp_path):
    problem, variance = noisy_wall()
    for solver in (fc.march, fc.solve):
        solution = solver(problem, TIMES[-1], times=TIMES)
        for t in TIMES:
            np.testing.assert_allclose(solution.variance(t), variance(t), rtol=0.02, atol=2e-4 * variance(t).max())
    check_samples(solution, variance(TIMES[-1]), tmp_path, TIMES[-1])


def test_a_dirichlet_field_settles():
    problem, variance = noisy_wall()
    np.testing.assert_allclose(fc.stationary(problem).variance(), variance(50.0), rtol=2e-3)


def test_all_components_have_the_dirichlet_field_at_their_nodes():
    basis = skfem.Basis(PLATE, skfem.ElementTriP1() * skfem.ElementTriP2())
    term = fc.Term(fc.Frozen(), space=lambda x, y: slope(x) * slope(y), dirichlet=[1.0, 3.0])
    assembly = assembly_of(fc.Problem(basis, dirichlet={"left": 0.0}, terms=term))
    (stated,) = assembly.first_terms(1)
    (mode,) = expanded(assembly, stated, 1e-6, 10, witnessed=False).terms
    wall = assembly.noisy.dofs
    sizes = np.where(np.isin(wall, basis.split_indices()[0]), 1.0, 3.0) * slope(basis.doflocs[:, wall])
    np.testing.assert_allclose(mode.additive[()].constant[wall], sizes * assembly.noisy.weights[wall])
    assert len(stated.field.nodes) == 6


def test_a_field_on_a_boundary_knows_only_the_nodes_there():
    """The cells are far longer than the correlation across the boundary, which is no reason to warn."""
    fine = np.linspace(0, 1, 13)
    mesh = skfem.MeshTet.init_tensor(np.linspace(0, 50, 3), fine, fine).with_defaults()

    def field(length):
        problem = fc.Problem(mesh, terms=fc.Term(fc.White(), space=fc.Matern(length, 1.5, 1.0), neumann={"left": 1.0}))
        return assembly_of(problem).first_terms(1)[0].field

    np.testing.assert_array_equal(np.sort(field(0.3).nodes), np.flatnonzero(mesh.p[0] == 0))
    with pytest.warns(fc.AccuracyWarning, match="too coarse for this covariance"):
        field(0.02)


def test_what_is_wrong_without_space_is_wrong_with_it():
    def problem(noise=None, space="white", **parts):
        return fc.Problem(PLATE, dirichlet={"left": 0.0}, terms=fc.Term(noise or fc.White(), space=space, **parts))

    with pytest.warns(fc.AccuracyWarning, match="Dirichlet value, which overrides it"):
        problem(neumann={"left": 1.0})
    with pytest.raises(fc.InputError, match="does not have one all over"):
        problem(ambient={"right": 1.0})
    with pytest.raises(fc.InputError, match="does not have one all over"):
        problem(fc.Frozen(), SMOOTH, dirichlet={"right": 1.0})
    with pytest.raises(fc.InputError, match="has no variance"):
        problem(space=SMOOTH, dirichlet=1.0)
    with pytest.raises(fc.InputError, match="Dirichlet value that is white in space has no limit"):
        problem(fc.Frozen(), dirichlet=1.0)
