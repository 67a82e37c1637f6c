"""Point values and functionals on every kind of cell, at any size and position."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from bases import BASES, LAGRANGE, box, make_basis, plane
from hypothesis import given, settings
from hypothesis import strategies as st
from made_solutions import arbitrary
from skfem.helpers import dot

from fechaos.support.errors import InputError


# scikit-fem's quadrature points for wedges do not all lie in the cell.
@pytest.mark.parametrize("name", sorted(BASES.keys() - {"wedge"}))
def test_values_match_scikit_fem_at_quadrature_points(name):
    solution = arbitrary(make_basis(name))
    x, fields = np.asarray(solution.basis.global_coordinates()), solution.basis.interpolate(solution.mean())
    expected = np.vstack([np.reshape(f, (-1, *x.shape[1:])) for f in (fields if type(fields) is tuple else [fields])])
    assert solution.at(x).mean() == pytest.approx(np.squeeze(expected), abs=1e-10)


@pytest.mark.parametrize(("scale", "origin"), [(1.0, 0.0), (1e-9, 0.0), (100.0, 5.4e6)])
@pytest.mark.parametrize("name", LAGRANGE)
def test_boundary_points_are_inside_and_others_are_refused(name, scale, origin):
    mesh, element = LAGRANGE[name]()
    basis = skfem.Basis(replace(mesh, doflocs=origin + scale * mesh.doflocs), element)
    solution = arbitrary(basis, mean=plane((basis.doflocs - origin) / scale))
    x = np.random.default_rng(0).uniform(-0.3, 1.3, (mesh.dim(), 200)).clip(0, 1)
    assert solution.at(origin + scale * x).mean() == pytest.approx(plane(x), rel=1e-9)
    x[0, 77] = 1.002
    with pytest.raises(InputError, match="outside the mesh"):
        solution.at(origin + scale * x)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.sampled_from([skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet]), st.floats(1.0, 6.0), st.integers(0, 99))
def test_strongly_graded_meshes(kind, grading, seed):
    generator, dim = np.random.default_rng(seed), kind.elem.refdom.dim()
    mesh = kind.init_tensor(np.linspace(0, 1, 30) ** grading, *[np.array([0, 0.02, 1])] * (dim - 1))
    x = generator.random((dim, 100)) ** grading
    assert arbitrary(skfem.Basis(mesh, kind.elem()), mean=plane(mesh.p)).at(x).mean() == pytest.approx(plane(x))


def test_a_curved_boundary_and_a_hole():
    basis = skfem.Basis(skfem.MeshTri2.init_circle(2), skfem.ElementTriP2())
    angles = np.linspace(0, 7, 300)
    circle = np.array([np.cos(angles), np.sin(angles)])
    assert arbitrary(basis, mean=plane(basis.doflocs)).at(circle).mean() == pytest.approx(plane(circle), abs=2e-4)
    ring = box(skfem.MeshQuad).remove_elements(np.array([4]))
    with pytest.raises(InputError, match="outside the mesh"):
        arbitrary(skfem.Basis(ring, ring.elem())).covariance([0.4, 0.4])


def test_shapes():
    rod, plate, system = (arbitrary(make_basis(name)) for name in ("line", "triangle", "composite"))
    assert type(rod.at(0.5).std()) is type(plate.at([0.5, 0.5]).quantile(0.5, count=99)) is float
    assert rod.at([0.1, 0.2]).mean().shape == rod.at([[0.1, 0.2]]).mean().shape == (2,)
    assert rod.covariance(0.5).shape == rod.covariance([0.5]).shape == rod.covariance([[0.5]]).shape == (4,)
    assert system.at(np.full((2, 5), 0.5)).sample(7).shape == (7, 3, 5)
    assert system.covariance([0.5, 0.5]).shape == (3, system.basis.N)
    for points in (np.full((5, 2), 0.5), [], [0.5, np.nan], "centre", [[0.5], [0.5, 0.5]], None):
        with pytest.raises(InputError, match="points"):
            plate.at(points)
    with pytest.raises(InputError, match="one point"):
        plate.covariance(np.full((2, 2), 0.5))


@pytest.fixture(params=["triangle P2", "quad Q2"])
def plate(request):
    mesh, element = LAGRANGE[request.param]()
    basis = skfem.Basis(mesh.with_boundaries({"top": lambda x: x[1] > 0.999}), element)
    return arbitrary(basis, mean=plane(basis.doflocs))


def test_a_flux_in_three_spellings(plate):
    form = skfem.LinearForm(lambda v, w: dot(v.grad, w.n))
    vector = form.assemble(plate.basis.boundary("top"))
    variance = sum((vector @ plate.coefficient(index)) ** 2 for index in plate.indices[1:])
    for flux in (
        plate.functional(vector),
        plate.functional(form, boundary="top"),
        plate.functional(skfem.Functional(lambda w: dot(w["uh"].grad, w.n)), boundary="top"),
    ):
        assert (flux.mean(), flux.variance(), flux.covariance()) == pytest.approx((2.0, variance, variance))


def test_a_constant_in_a_functional_moves_the_mean_only(plate):
    loss = plate.functional(skfem.Functional(lambda w: 3 * (w.u - 293.0)), boundary="top")
    plain = plate.functional(skfem.LinearForm(lambda v, _: 3 * v), boundary="top")
    assert loss.mean() == pytest.approx(3 * (3.5 - 293.0))
    assert loss.sample(4) == pytest.approx(plain.sample(4) - 879.0, rel=1e-12)
    assert loss.coefficient([(0, 0)]) == pytest.approx(plain.coefficient([(0, 0)]), rel=1e-12)


def test_a_functional_of_a_system():
    solution = arbitrary(make_basis("composite"))
    expected = skfem.LinearForm(lambda v, q, w: v[1] * w.x[0] + q).assemble(solution.basis) @ solution.mean()
    functional = skfem.Functional(lambda w: w.u[0][1] * w.x[0] + w.u[1])
    assert solution.functional(functional).mean() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("form", "boundary", "message"),
    [
        (skfem.Functional(lambda w: w.u**2), None, "not linear"),
        (skfem.Functional(lambda w: abs(w.u)), None, "not linear"),
        (skfem.Functional(lambda w: w.u + np.sin(w.u)), None, "not linear"),
        (skfem.Functional(lambda w: w.u.grad), None, "one number"),
        (skfem.Functional(lambda w: w.u * w.k), None, "'k'"),
        (skfem.Functional(lambda w: dot(w.u.grad, w.n)), None, "boundary"),
        (skfem.LinearForm(lambda v, _: v), "lid", "'top'"),
        (skfem.BilinearForm(lambda u, v, _: u * v), None, "LinearForm"),
        (np.ones(3), None, "shape"),
        (np.ones(49), "top", "vector"),
    ],
)
def test_bad_functionals(plate, form, boundary, message):
    with pytest.raises(InputError, match=message):
        plate.functional(form, boundary=boundary)
