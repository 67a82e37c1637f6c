"""What cannot be stated is refused, or warned of, with what to write instead."""

import meshio
import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.fem.problem import assembly_of

LINE = skfem.MeshLine(np.linspace(0, 1, 6)).with_boundaries({"a": lambda x: x[0] == 0, "b": lambda x: x[0] == 1})
FIELD = fc.RandomField(fc.Matern(0.5, 1.5, 1.0))
ONE = skfem.LinearForm(lambda v, w: v)
FLOW = {"velocity": 1.0, "stabilise": True}


def frozen(**parts):
    return fc.Term(fc.Frozen(), **parts)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"capacity": 0.0}, "capacity must be positive"),
        ({"capacity": lambda t: 1 + t}, "constant in time"),
        ({"diffusion": 0.0, "velocity": 1.0}, "stabilise=True"),
        ({"stabilise": "supg"}, "True or False"),
        ({"stabilise": True, "velocity": lambda t: t}, "velocity that is constant in time"),
        (FLOW | {"diffusion": lambda t: 1 + t}, "diffusion that is constant in time"),
        (FLOW | {"diffusion": -1.0}, "must be positive"),
        (FLOW | {"source": ONE}, "cannot do so to source"),
        (FLOW | {"terms": frozen(operator=np.eye(6))}, "cannot do so to operator of term 0"),
        ({"terms": frozen(dirichlet={"a": 1.0}), "dirichlet": {"b": 0.0}}, r"Problem\(dirichlet"),
        ({"terms": frozen(dirichlet=1.0)}, r"Problem\(dirichlet"),
        ({"terms": frozen(ambient={"a": 1.0}), "robin": {"b": (1.0, 0.0)}}, r"Problem\(robin"),
        ({"terms": frozen(ambient=1.0)}, r"Problem\(robin"),
        ({"terms": frozen(additive={"a": 1.0})}, "neumann={'a'"),
        ({"dirichlet": {"a": frozen(additive=1.0)}}, r"Term\(noise, dirichlet="),
        ({"dirichlet": {"a": fc.Expansion({((0, 0),): 1.0})}}, r"Term\(noise, dirichlet="),
        ({"initial": FIELD.covariance}, "RandomField"),
        ({"source": FIELD}, "only the whole initial"),
        ({"diffusion": 0.5j}, "Complex equations are not supported"),
        ({"operator": skfem.BilinearForm(lambda u, v, w: 1j * u * v)}, "Complex equations are not supported"),
        ({"source": skfem.LinearForm(lambda v, w: 1j * v)}, "Complex equations are not supported"),
    ],
)
def test_refusals_name_the_remedy(arguments, words):
    with pytest.raises(fc.InputError, match=words):
        fc.Problem(LINE, **arguments)


def test_terms_are_checked():
    with pytest.raises(fc.InputError, match="'wick', 'ordinary'"):
        frozen(multiplier=1.0, product="stratonovich")
    with pytest.raises(fc.InputError, match=r"no variance.*Fluctuation"):
        fc.Term(fc.Fractional(0.9), dirichlet=1.0)
    with pytest.raises(fc.InputError, match="white in space"):
        fc.Matern(0.0, 0.5, 1.0)
    with pytest.raises(TypeError, match=r"fechaos\.periodic\(mesh, axes\)"):
        fc.Problem(LINE, periodic=True)
    series = fc.Series(lambda n: frozen(dirichlet={"ab"[n]: 1.0}))
    with pytest.raises(fc.InputError, match="beyond term 0"):
        assembly_of(fc.Problem(LINE, dirichlet=0.0, terms=series)).first_terms(2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"dirichlet": 0.0, "terms": frozen(neumann={"a": 1.0})}, "no effect"),
        ({"dirichlet": 0.0, "terms": frozen(additive={"a": ONE})}, "no effect"),
        ({"dirichlet": 0.0, "robin": (1.0, 0.0), "terms": frozen(ambient=1.0)}, "no effect"),
        ({"robin": (0.0, 0.0), "terms": frozen(ambient=1.0)}, "h is 0"),
        ({"source": lambda u: 1 - u}, "nonlinear terms are not supported"),
    ],
)
def test_warnings(arguments, words):
    with pytest.warns(fc.AccuracyWarning, match=words):
        fc.Problem(LINE, **arguments)


def test_only_a_term_with_an_operator_is_ordinary():
    terms = [
        frozen(multiplier=1.0),
        frozen(additive=1.0, product="ordinary"),
        frozen(multiplier=1.0, product="ordinary"),
    ]
    problem = fc.Problem(LINE, terms=terms)
    assert [term.ordinary for term in assembly_of(problem).first_terms(3)] == [False, False, True]
    with pytest.raises(fc.InputError, match="term 2 has the ordinary"):
        fc.error_bounds(problem, 1.0, degree=2)


@pytest.mark.parametrize(
    "cells",
    [("triangle", [[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)]), ("line", [[0, 1], [1, 2], [1, 3]])],
)
def test_spheres_and_trees_are_not_supported(cells, tmp_path):
    meshio.write_points_cells(tmp_path / "mesh.vtu", np.vstack([np.eye(3), -np.eye(3)]), [cells])
    with pytest.raises(fc.MeshError, match="not supported") as caught:
        fc.load_mesh(tmp_path / "mesh.vtu")
    assert "the inside" not in str(caught.value)
