"""A problem on another mesh or element is the one that would have been stated there."""

import numpy as np
import pytest
import skfem
from skfem.models import mass

import fechaos as fc
from fechaos.fem.problem import assembly_of, restated

COARSE, FINE = (skfem.MeshTri().refined(times).with_defaults() for times in (1, 2))
BASIS = skfem.Basis(COARSE, skfem.ElementTriP1())


def stated(domain, profile=lambda x: 1 + x[0]):
    return fc.Problem(
        domain,
        diffusion=np.array([[2.0, 0.5], [0.5, 1.0]]),
        velocity=[1.0, 0.5],
        capacity=profile,
        operator={"top": mass},
        initial=fc.Expansion({(): profile}),
        dirichlet={"left": profile},
        robin={"right": (2.0, 1.0)},
        terms=fc.Series(lambda number: fc.Term(fc.White(), multiplier=1 + number, neumann={"top": profile})),
    )


def assert_same(problem, expected):
    def arrays(assembly):
        term = assembly.first_terms(3)[-1]
        matrices = assembly.capacity, assembly.drift.constant, term.operator.constant
        vectors = assembly.initial[()], assembly.lift.constant, assembly.source[()].constant, term.additive[()].constant
        return [matrix.toarray() for matrix in matrices] + list(vectors)

    for found, wanted in zip(arrays(assembly_of(problem)), arrays(assembly_of(expected)), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_on_another_mesh_and_element():
    quadratic = restated(stated(COARSE), BASIS.with_element(skfem.ElementTriP2()))
    assert_same(quadratic, stated(BASIS.with_element(skfem.ElementTriP2())))
    assert_same(restated(quadratic, FINE), stated(skfem.Basis(FINE, skfem.ElementTriP2())))


def test_arrays_go_through_the_transfer():
    names = set()

    def transfer(name, values):
        names.add(name)
        return BASIS.probes(FINE.p) @ values

    assert_same(restated(stated(COARSE, 1 + COARSE.p[0]), FINE, transfer), stated(FINE))
    assert {"capacity", "dirichlet['left']", "terms[2].neumann['top']"} <= names


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"source": np.ones(BASIS.N)}, "source"),
        ({"reaction": [1.0] * COARSE.nelements}, "reaction"),
        ({"robin": (1.0, np.ones(BASIS.N))}, r"robin\[1\]"),
        ({"operator": mass.assemble(BASIS)}, "operator"),
        ({"terms": fc.Term(fc.White(), operator=(mass, BASIS))}, r"terms\[0\].operator\[1\]"),
        ({"initial": fc.RandomField("white", mean=np.ones(BASIS.N))}, "initial.mean"),
    ],
)
def test_what_belongs_to_the_mesh_is_refused(given, name):
    with pytest.raises(fc.InputError, match=f"{name} is an array, a matrix or a basis"):
        restated(fc.Problem(COARSE, **given), FINE)
