"""Dirichlet data for elements that are not Lagrange's: right, or refused."""

import numpy as np
import pytest
import skfem
from skfem.helpers import curl, dd, ddot, div, inner

import fechaos as fc

pytestmark = pytest.mark.filterwarnings("ignore:The time grid of")
TURN = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
DIV = skfem.BilinearForm(lambda u, v, w: -div(u) * div(v))
CURL = skfem.BilinearForm(lambda u, v, w: -inner(curl(u), curl(v)))
PLATE = skfem.BilinearForm(lambda u, v, w: -ddot(dd(u), dd(v)))


def turned(mesh):
    return type(mesh)(np.vstack([TURN @ mesh.p[:2], mesh.p[2:]]), mesh.t)


def constant(x):
    return np.array([0 * x[0] + value for value in (1.0, 0.5, -2.0)[: len(x)]])


def gap(basis, dofs, field):
    return np.abs(np.asarray(basis.interpolate(dofs)) - field(np.asarray(basis.global_coordinates()))).max()


@pytest.mark.parametrize(
    ("mesh", "element", "operator", "field"),
    [
        (skfem.MeshTri, skfem.ElementTriRT0, DIV, constant),
        (skfem.MeshTri, skfem.ElementTriRT2, DIV, lambda x: x[::-1] + 1),
        (skfem.MeshTri, skfem.ElementTriBDM1, DIV, lambda x: x[::-1] + 1),
        (skfem.MeshQuad, skfem.ElementQuadRT0, DIV, constant),
        (skfem.MeshTet, skfem.ElementTetRT0, DIV, constant),
        (skfem.MeshTri, skfem.ElementTriN1, CURL, constant),
        (skfem.MeshTri, skfem.ElementTriN2, CURL, lambda x: x[::-1] + 1),
        (skfem.MeshTet, skfem.ElementTetN0, CURL, constant),
        (skfem.MeshTri, skfem.ElementTriMorley, PLATE, lambda x: 1 + x[0]),
    ],
)
def test_a_field_that_the_element_holds_is_followed(mesh, element, operator, field):
    """u = (1 + t) field, which the operator does not see."""
    basis = skfem.Basis(turned(mesh().refined(1)), element())
    data = {"initial": field, "source": field, "dirichlet": lambda x, t: (1 + t) * field(x)}
    solution = fc.solve(fc.Problem(basis, diffusion=0, operator=operator, **data), 1.0, times=[0.5, 1.0], steps=8)
    for t in (0.5, 1.0):
        assert gap(basis, solution.mean(t) / (1 + t), field) < 1e-7


@pytest.mark.parametrize(
    ("element", "operator", "rate", "mode"),
    [
        (skfem.ElementTriRT0, DIV, np.pi**2, lambda x: np.array([np.sin(np.pi * x[0]), 0 * x[0]])),
        (skfem.ElementTriN1, CURL, np.pi**2, lambda x: np.array([0 * x[0], np.sin(np.pi * x[0])])),
        (skfem.ElementTriMorley, PLATE, 4 * np.pi**4, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])),
    ],
)
def test_a_mode_decays_at_its_rate_to_second_order(element, operator, rate, mode):
    errors = []
    for level in (3, 4):
        basis = skfem.Basis(skfem.MeshTri().refined(level), element())
        problem = fc.Problem(basis, diffusion=0, operator=operator, initial=mode, dirichlet=0.0)
        solution = fc.solve(problem, 1 / rate, times=[0.5 / rate, 1 / rate], steps=200, reduce=False)
        weight = skfem.LinearForm(lambda v, w: inner(mode(w.x), v)).assemble(basis)
        errors.append(abs(np.log(weight @ solution.mean(0.5 / rate) / (weight @ solution.mean())) - 0.5))
    assert errors[1] < 0.02
    assert 3 < errors[0] / errors[1] < 5


@pytest.mark.parametrize("element", [skfem.ElementTriHermite, skfem.ElementTriArgyris])
def test_slopes_stay_free_along_the_axes_and_a_slanted_side_is_refused(element):
    square = skfem.MeshTri().refined(3)
    data = {"source": 1.0, "initial": 1.0, "dirichlet": lambda x: 1 + x[0]}
    solution = fc.solve(fc.Problem(skfem.Basis(square, element()), **data), 1.0, steps=100)
    assert solution.at([0.5, 0.5]).mean() == pytest.approx(1.5 + 0.0736714, abs=5e-5)
    with pytest.raises(fc.InputError, match="along the axes"):
        fc.Problem(skfem.Basis(turned(square), element()), **data)


def test_what_cannot_be_right_is_refused():
    mesh = skfem.MeshTri().refined(1)
    pair = skfem.Basis(mesh, skfem.ElementTriP1() * skfem.ElementDG(skfem.ElementTriP1()))
    with pytest.raises(fc.InputError, match="ElementDG is discontinuous"):
        fc.Problem(pair)
    with pytest.raises(fc.InputError, match="part of a composite"):
        fc.Problem(pair, operator=skfem.BilinearForm(lambda a, b, u, v, w: -b * v), dirichlet=1.0)
    with pytest.raises(fc.InputError, match="degrees of freedom inside"):
        fc.Problem(skfem.Basis(mesh, skfem.ElementTriCR() * skfem.ElementTriMini()), dirichlet=1.0)
    flux, noisy = skfem.Basis(mesh, skfem.ElementTriRT0()), fc.Term(fc.Fluctuation(1.0, 1.0), dirichlet=1.0)
    with pytest.raises(fc.InputError, match=r"H\(div\)"):
        fc.Problem(flux, diffusion=0, operator=DIV, dirichlet=0.0, terms=noisy)
    fc.Problem(flux, diffusion=0, operator=DIV, dirichlet=0.0, terms=fc.Term(fc.White(), multiplier=1.0))
