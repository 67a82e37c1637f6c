"""The quick ways of assembly against scikit-fem's own."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad, mul

import fechaos as fc
from fechaos.fem.integration.region import Region
from fechaos.fem.integration.triple import as_basis
from fechaos.fem.problem import assembly_of


def bent(mesh):
    return type(mesh)(mesh.p + 0.2 * np.sin(2 * mesh.p[::-1]), mesh.t)


MESHES = [
    bent(mesh)
    for mesh in (
        skfem.MeshLine().refined(4),
        skfem.MeshTri.init_lshaped().refined(2),
        skfem.MeshQuad().refined(2),
        skfem.MeshTet().refined(2),
        skfem.MeshHex().refined(1),
    )
]
pytestmark = pytest.mark.parametrize("mesh", MESHES, ids=lambda mesh: type(mesh).__name__)


def test_the_basis_of_a_mesh_is_that_of_scikit_fem(mesh):
    ours, theirs = as_basis(mesh), skfem.Basis(mesh, mesh.elem())
    for name in ("X", "W", "dx", "doflocs"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-15, strict=True)
    for (own,), (other,) in zip(ours.basis, theirs.basis, strict=True):
        np.testing.assert_allclose(np.asarray(own), np.asarray(other), strict=True)
        np.testing.assert_allclose(own.grad, other.grad, atol=1e-13, strict=True)
    np.testing.assert_allclose(np.asarray(ours.global_coordinates()), np.asarray(theirs.global_coordinates()))


def test_integrals_in_many_pieces_are_those_of_scikit_fem(mesh, monkeypatch):
    monkeypatch.setattr("fechaos.fem.integration.pattern._ENTRIES_AT_ONCE", 50)
    cells, basis = Region(as_basis(mesh)), skfem.Basis(mesh, mesh.elem())
    random = np.random.default_rng(0)
    tensor, nodal = random.random((mesh.dim(), mesh.dim(), *basis.dx.shape)), random.random(basis.N)
    vector, scalar = tensor[0], tensor[0, 0]
    for matrix, form in [
        (cells.mass(scalar), lambda u, v, _: scalar * u * v),
        (cells.stiffness(scalar), lambda u, v, _: scalar * dot(grad(u), grad(v))),
        (cells.stiffness(tensor), lambda u, v, _: dot(mul(tensor, grad(u)), grad(v))),
        (cells.advection(vector), lambda u, v, _: dot(vector, grad(u)) * v),
    ]:
        np.testing.assert_allclose(matrix.toarray(), skfem.BilinearForm(form).assemble(basis).toarray(), atol=1e-12)
    np.testing.assert_allclose(cells.load(scalar[None]), skfem.LinearForm(lambda v, _: scalar * v).assemble(basis))
    np.testing.assert_allclose(cells.interpolate(nodal)[0], np.asarray(basis.interpolate(nodal)))


def test_dirichlet_values_hold_the_nodes_of_the_boundary(mesh):
    np.testing.assert_array_equal(assembly_of(fc.Problem(mesh, dirichlet=0.0)).fixed, mesh.boundary_nodes())
