"""Which factors are made and kept."""

import weakref

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.discrete.discretisation import Discretisation
from fechaos.fem.problem import assembly_of
from fechaos.linalg.sparse import SparseSpace
from fechaos.stepping.grid import TimeGrid


def system_of(times, **data):
    problem = fc.Problem(skfem.MeshTri().refined(3), initial=1.0, **data)
    discretisation = Discretisation(assembly_of(problem), np.array([0.0, 1.0]), 1.0, "euler")
    return discretisation.operators(0).on(TimeGrid.even(times))


@pytest.mark.parametrize("backwards", [False, True])
def test_each_step_of_a_varying_drift_gets_its_own_factors_from_any_thread(backwards, monkeypatch):
    monkeypatch.setenv("FECHAOS_THREADS", "3")
    monkeypatch.setattr("fechaos.stepping.system._AHEAD_SECONDS", 0.0)
    system = system_of(np.linspace(0, 1, 9), diffusion=lambda x, t: 1 + t * x[0])
    system.factor(0)
    system = system.backwards() if backwards else system
    load = np.arange(system.size, dtype=float)
    for step in range(8):
        matrix = system.space.capacity.matrix() - system.drift[step].matrix() / 8
        np.testing.assert_allclose(matrix @ system.factor(step).solve(load), load, atol=1e-10)


def test_factors_that_fill_the_memory_are_dropped_before_the_next_are_made(monkeypatch):
    system = system_of(np.array([0.0, 0.25, 1.0]), diffusion=1.0)
    monkeypatch.setattr("fechaos.stepping.factors.available_bytes", lambda: 1.5 * system.space.factor_bytes)
    first, alive = weakref.ref(system.factor(0)), []
    assert first() is system.factor(0)
    factor = SparseSpace.factor
    monkeypatch.setattr(SparseSpace, "factor", lambda *arguments: alive.append(first()) or factor(*arguments))
    system.factor(1)
    assert alive == [None]
