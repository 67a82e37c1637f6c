"""A system whose capacity is not its L2 product, and whose data depend on a variable of no noise."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from rod import line, rod
from scipy.linalg import expm

import fechaos as fc
from fechaos.chaos.indices import IndexSet
from fechaos.chaos.variables import VariableTable
from fechaos.discrete.coefficients import squared_norms
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.time_bases import GridNoises, TimeBases
from fechaos.fem.problem import assembly_of
from fechaos.linalg.sparse import SparseSpace, SparseStack
from fechaos.probes.sampling import NoiseSample
from fechaos.stepping.grid import TimeGrid
from fechaos.stepping.operators import Loads
from fechaos.stepping.stepper import Stepper

STEPS = 400
GRID = TimeGrid.even(np.linspace(0, 1, STEPS + 1))


@pytest.fixture
def discretisation():
    return Discretisation(assembly_of(rod("white", line(3))), np.array([0.0, 1.0]), 1.0, "crank-nicolson")


def final_state(operators, indices, integrals):
    stepper = Stepper(operators.on(GRID), indices)
    state = stepper.initial_state()
    stepper.advance(state, integrals, 0)
    return state[:, 0]


def test_an_unsymmetric_capacity_steps_and_projects_but_does_not_measure(discretisation):
    plain = discretisation.operators(1)
    mass = plain.space.mass.matrix()
    capacity = sp.csr_matrix(sp.diags(np.linspace(2, 5, plain.size)) @ mass)
    system = replace(
        plain, space=SparseSpace(SparseStack.restricted([capacity], np.arange(plain.size)), plain.space.mass, mass)
    )
    flow = expm(np.linalg.solve(capacity.toarray(), system.drift.parts.matrix().toarray()))
    exact = flow @ system.initial.values.parts[:, 0]
    reduced = system.projected(np.random.default_rng(0).standard_normal((plain.size, plain.size)))
    for own, vectors in ((system, np.eye(plain.size)), (reduced, reduced.vectors)):
        mean = final_state(own, IndexSet.full(0, 1, 1), np.zeros((STEPS, 1)))
        np.testing.assert_allclose(vectors @ mean[0], exact, rtol=1e-6)
        assert squared_norms(own, mean)[0] == pytest.approx([exact @ mass @ exact], rel=1e-6)
    np.testing.assert_array_equal(system.adjoint.space.capacity.matrix().toarray(), capacity.toarray().T)


def test_a_variable_need_not_belong_to_a_noise(discretisation):
    """With u(0) = η u₀ for an independent η, each coefficient is that of the plain run, with η added to its index."""
    plain = discretisation.operators(1)
    system = replace(plain, initial=Loads((((1, 0),),), plain.initial.values))
    indices = IndexSet.full(3, 1, 2)
    noises = GridNoises(discretisation.noises(1), GRID.times)
    modes = TimeBases(noises, "legendre").modes(VariableTable.grid(2, 1))
    expected, found = (final_state(own, indices, modes.integrals) for own in (plain, system))
    for index in ([], [(0, 0)], [(0, 0), (0, 0)]):
        assert np.abs(expected[indices.position(index)]).max() > 0.1
        np.testing.assert_allclose(found[indices.position([*index, (1, 0)])], expected[indices.position(index)])
    z = NoiseSample(noises, 2000, [0], []).values(indices.variables, modes)
    np.testing.assert_allclose(z @ z.conj().T / 2000, np.eye(2), atol=0.08)


@pytest.mark.parametrize("capacity", [1.0, 3.0, lambda x: 1 + 9 * x[0]])
def test_a_part_of_a_subspace_is_the_projection_on_that_part(capacity):
    term = fc.Term(fc.White(), multiplier=lambda x: x[0], additive=0.3)
    problem = fc.Problem(line(4), capacity=capacity, diffusion=0.1, initial=lambda x: x[0] ** 2, source=1.0, terms=term)
    full = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, "crank-nicolson").operators(1)
    vectors = np.cos(np.outer(np.arange(full.size), np.arange(6)) / 3)
    direct, part = full.projected(vectors[:, :3].copy()), full.projected(vectors).leading(3)
    indices, integrals = IndexSet.full(2, 1, 1), np.full((STEPS, 1), 1 / STEPS)
    expected = final_state(direct, indices, integrals) @ direct.vectors.T
    for own in (part, part.diagonalised(1.0)):
        np.testing.assert_allclose(final_state(own, indices, integrals) @ own.vectors.T, expected, atol=1e-11)
    assert np.count_nonzero(part.diagonalised(1.0).drift.parts.entries) == (9 if callable(capacity) else 3)
