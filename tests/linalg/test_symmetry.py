"""One stiff row does not make a problem with a flow pass for symmetric."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from scipy.linalg import expm, solve_continuous_lyapunov

import fechaos as fc
from fechaos.linalg.dense import DenseSpace, DenseStack
from fechaos.linalg.symmetry import is_symmetric
from fechaos.stepping.operators import Combination, Loads, Operators


@pytest.mark.parametrize("seed", range(5))
def test_the_answer_does_not_depend_on_the_scales_of_the_unknowns(seed):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((6, 6))
    symmetric = root @ root.T + np.eye(6)
    skewed = symmetric.copy()
    skewed[1, 2] += 1e-6
    scales = 10.0 ** rng.uniform(-12, 12, 6)
    assert is_symmetric(sp.csr_matrix(scales[:, None] * symmetric * scales))
    assert not is_symmetric(sp.csr_matrix(scales[:, None] * skewed * scales))


def test_a_faint_coupling_that_goes_one_way_is_seen():
    assert not is_symmetric(sp.csr_matrix([[1.0, 1e-20], [0.0, 1.0]]), np.array([0, 1]))
    assert is_symmetric(sp.csr_matrix([[1.0, 1e-20], [1e-20, 1.0]]), np.array([0, 1]))


@pytest.mark.parametrize("space", [None, "white"])
@pytest.mark.parametrize("penalty", [1e14, 1e16])
def test_a_channel_whose_inlet_is_held_by_a_penalty(penalty, space):
    mesh = skfem.MeshLine(np.linspace(0, 1, 21)).with_boundaries({"inlet": lambda x: x[0] == 0})
    basis = skfem.Basis(mesh, skfem.ElementLineP1())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis).toarray()[1:, 1:]
    stiffness = skfem.BilinearForm(lambda u, v, _: 0.05 * u.grad[0] * v.grad[0] + u.grad[0] * v).assemble(basis)
    drift = -np.linalg.solve(mass, stiffness.toarray()[1:, 1:])
    load = np.linalg.solve(mass, skfem.LinearForm(lambda v, _: v).assemble(basis)[1:])
    settled = solve_continuous_lyapunov(drift, -np.linalg.inv(mass) if space else -np.outer(load, load))

    term = fc.Term(fc.White(), additive=1.0, space=space)
    problem = fc.Problem(mesh, diffusion=0.05, velocity=1.0, robin={"inlet": (penalty, 0.0)}, terms=term)
    solution = fc.solve(problem, 1.0, times=[0.5, 1.0])
    for t in (0.5, 1.0):
        decay = expm(t * drift)
        np.testing.assert_allclose(solution.variance(t)[1:], np.diag(settled - decay @ settled @ decay.T), rtol=0.006)


@pytest.mark.parametrize(("penalty", "velocity"), [(5e12, 1.0), (1e13, 1.0), (1e13, 0.0)])
def test_a_penalty_holds_a_boundary_in_a_subspace_as_dirichlet_data_do(penalty, velocity):
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 33)] * 2).with_defaults()
    shared = {"diffusion": 0.05, "velocity": (velocity, 0.0), "source": 1.0, "terms": fc.Term(fc.White(), additive=1.0)}
    held = fc.solve(fc.Problem(mesh, dirichlet={"left": 0.0}, **shared), 0.6).variance()
    penalised = fc.solve(fc.Problem(mesh, robin={"left": (penalty, 0.0)}, **shared), 0.6).variance()
    np.testing.assert_allclose(penalised, held, atol=0.006 * held.max())


def test_a_subspace_with_one_stiff_vector_keeps_its_flow():
    drift = np.array([[-1e15, 0.0, 0.0], [0.0, -1.0, 2.0], [0.0, -2.0, -1.0]])
    operators = Operators(
        scheme="crank-nicolson",
        space=DenseSpace(3),
        drift=Combination.fixed(DenseStack(drift[None])),
        noise=Combination.fixed(DenseStack(np.zeros((0, 3, 3)))),
        acting=np.zeros(0, int),
        term_count=0,
        initial=Loads.none(3),
        source=Loads.none(3),
        additive=Loads.none(3),
        vectors=np.eye(3),
    )
    assert not operators.is_symmetric
    np.testing.assert_array_equal(operators.diagonalised(1.0).drift.parts.entries[0], drift)
