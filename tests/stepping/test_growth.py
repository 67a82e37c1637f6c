"""The slowest rate of a problem."""

import numpy as np
import pytest
import skfem
from scipy.linalg import eigvalsh

import fechaos as fc
from fechaos.discrete.discretisation import Discretisation
from fechaos.discrete.scales import growth_of
from fechaos.fem.problem import assembly_of
from fechaos.linalg.sparse import SparseSpace

CUBE = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 9) ** 1.5] * 3)


PROBLEMS = [{}, {"reaction": lambda x: -4 * x[0]}, {"velocity": [0.3, 0.1, 0.0]}]


def rate_of(assembly):
    discretisation = Discretisation(assembly, np.array([0.0, 10.0]), 10.0, "crank-nicolson")
    return growth_of(discretisation, discretisation.operators(0)).rates.item()


@pytest.mark.parametrize("given", PROBLEMS)
@pytest.mark.parametrize(("iteration_flops", "factorisations"), [(1e-3, 0), (8, 1)], ids=["enough", "too few"])
def test_iterations_give_the_rate_that_factors_do(given, iteration_flops, factorisations, monkeypatch):
    assembly = assembly_of(fc.Problem(CUBE, diffusion=0.1, dirichlet=0.0, **given))
    factored = rate_of(assembly)
    monkeypatch.setattr("fechaos.discrete.scales._ITERATION_FLOPS", iteration_flops)
    monkeypatch.setattr("fechaos.discrete.scales._FEWEST_ITERATIONS", 1)
    calls, factor = [], SparseSpace.factor
    monkeypatch.setattr(SparseSpace, "factor", lambda *arguments: calls.append(1) or factor(*arguments))
    assert rate_of(assembly) == pytest.approx(factored, rel=0.01)
    assert len(calls) == factorisations


@pytest.mark.parametrize("given", PROBLEMS)
@pytest.mark.parametrize("mesh", [CUBE, skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 4)] * 3)], ids=["fine", "tiny"])
def test_the_rate_is_the_top_of_the_numerical_range(mesh, given):
    assembly = assembly_of(fc.Problem(mesh, diffusion=0.1, dirichlet=0.0, **given))
    inner = np.ix_(assembly.free, assembly.free)
    drift, mass = assembly.drift.at(0).toarray()[inner], assembly.mass.toarray()[inner]
    assert rate_of(assembly) == pytest.approx(eigvalsh((drift + drift.T) / 2, mass)[-1], rel=0.03)
