"""A problem pickles if its fields do."""

import pickle

import numpy as np
import pytest
import skfem

import fechaos as fc

pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]


def warming(x, t):
    return t * (1 + x[0])


def term(number):
    return fc.Term(fc.White(), multiplier=0.3 / (1 + number) ** 2)


def variance(problem, **options):
    return fc.solve(problem, 0.1, steps=6, degree=2, modes=1, reduce=False, **options).variance()


@pytest.mark.parametrize("element", [skfem.ElementTriP2, skfem.ElementTriHermite])
def test_the_copy_is_the_problem_as_it_was_stated(element):
    mesh = skfem.MeshTri().refined(1).with_defaults()
    basis = skfem.Basis(mesh, element(), intorder=7)
    strength, walls = np.full(mesh.nelements, 0.3), {"left": warming}
    problem = fc.Problem(basis, initial=1.0, dirichlet=walls, terms=[fc.Term(fc.White(), multiplier=strength)])
    expected = variance(problem)
    strength *= 2
    walls["right"] = 5.0
    assert expected.max() > 1e-3
    assert variance(pickle.loads(pickle.dumps(problem))) == pytest.approx(expected, rel=1e-10)


def test_a_series_on_a_periodic_mesh():
    problem = fc.Problem(fc.periodic(skfem.MeshTri().refined(2), [0]), initial=1.0, terms=fc.Series(term))
    loaded = pickle.loads(pickle.dumps(problem))
    assert variance(loaded, noises=2) == pytest.approx(variance(problem, noises=2), rel=1e-12)


def test_a_lambda_is_named_as_the_obstacle():
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(fc.Problem(skfem.MeshTri(), initial=lambda x: x[0]))
