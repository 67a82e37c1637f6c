import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.chaos.variables import START
from fechaos.fem.problem import assembly_of


def line(nodes):
    return skfem.MeshLine(np.linspace(0, 1, nodes))


def vectors(assembly):
    count = len(assembly.initial) - 1
    return np.array([assembly.initial[((START, number),)] for number in range(count)])


@pytest.mark.parametrize(("smoothness", "counts"), [(0.5, [41]), (2.5, range(5, 20))])
@pytest.mark.parametrize("terms", [[], [fc.Term(fc.White(), additive=1.0)] * 2])
def test_the_vectors_have_the_covariance(smoothness, counts, terms):
    mesh, covariance = line(41), fc.Matern(0.3, smoothness, 2.0)
    assembly = assembly_of(fc.Problem(mesh, initial=fc.RandomField(covariance, lambda x: x[0]), terms=terms))
    found = vectors(assembly)
    assert assembly.random_start is not None
    assert len(found) in counts
    np.testing.assert_allclose(assembly.initial[()], mesh.p[0])
    np.testing.assert_allclose(found.T @ found, covariance(mesh.p[:, :, None], mesh.p[:, None]), atol=4e-3)
    assert np.all(np.diff(np.diag(found @ assembly.mass @ found.T)) <= 0)


def test_the_components_of_a_system_are_independent():
    basis = skfem.Basis(line(11), skfem.ElementLineP2() * skfem.ElementLineP1())
    covariance = fc.Matern(0.3, 1.5, 1.0)
    found = vectors(assembly_of(fc.Problem(basis, initial=fc.RandomField(covariance))))
    first = np.isin(np.arange(basis.N), basis.split_indices()[0])
    exact = covariance(basis.doflocs[:, :, None], basis.doflocs[:, None]) * (first[:, None] == first)
    np.testing.assert_allclose(found.T @ found, exact, atol=1e-3)


@pytest.mark.parametrize("covariance", ["white", fc.Matern(0.3, 0.5, 2.0)])
def test_the_root_has_the_covariance(covariance):
    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP2())
    assembly = assembly_of(fc.Problem(basis, initial=fc.RandomField(covariance), dirichlet=0.0))
    root, inner = assembly.random_start.root(), np.ix_(assembly.free, assembly.free)
    columns = root.apply(np.eye(root.width))
    np.testing.assert_allclose(root.apply_transposed(np.eye(basis.N)), columns.T, atol=1e-12)
    if covariance == "white":
        exact = np.linalg.inv(assembly.mass.toarray()[inner])
    else:
        exact = covariance(basis.doflocs[:, :, None], basis.doflocs[:, None])[inner]
    np.testing.assert_allclose((columns @ columns.T)[inner], exact, atol=1e-9)


def test_an_unknown_name_is_refused():
    with pytest.raises(fc.InputError, match='or "white"'):
        fc.RandomField("pink")


def test_there_is_no_bound():
    with pytest.raises(fc.InputError, match="RandomField"):
        fc.error_bounds(fc.Problem(line(11), initial=fc.RandomField(fc.Matern(0.3, 1.5, 1.0))), 1.0, degree=1)
