"""Each guard of the assembly names its cause."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem

import fechaos as fc

SQUARE = skfem.MeshTri().refined(2).with_defaults()
LINE = skfem.MeshLine().refined(2)
SMOOTH = fc.Matern(1.0, 1.5, 1.0)
NO_NODES = skfem.Basis(LINE, skfem.ElementLineHermite())


def white(**parts):
    return fc.Term(fc.White(), **parts)


@pytest.mark.parametrize(
    ("domain", "given", "cause"),
    [
        (LINE, {"terms": "white"}, "terms must be a list"),
        (skfem.MeshLine1(np.array([[0.0, 5.0, 1.0]]), np.array([[0], [2]])), {}, "nodes that no cell uses"),
        (skfem.MeshLine(np.array([0.0, 1.0, 1.0])), {}, "collapsed"),
        (LINE.with_subdomains({"far": lambda x: x[0] > 2}), {"source": {"far": 1.0}}, "which is empty"),
        (fc.periodic(LINE, [0]), {"neumann": 1.0}, "periodic all round"),
        (skfem.Basis(SQUARE, skfem.ElementTriRT1()), {}, "has no gradient"),
        (LINE, {"reaction": sp.eye(5)}, "not a form or a matrix"),
        (LINE, {"operator": 1j * sp.eye(5)}, "complex entries"),
        (LINE, {"operator": np.nan * sp.eye(5)}, "NaN or infinite entries"),
        (LINE, {"terms": fc.Series(lambda _: white(additive=1.0, space="white"))}, "Series has space"),
        (LINE, {"terms": fc.Series(lambda _: white(multiplier=1.0, product="ordinary"))}, "no last term"),
        (
            LINE,
            {"terms": white(multiplier=1.0, product="ordinary"), "source": fc.Expansion({(0, 0): 1.0})},
            "Wick product only",
        ),
        (NO_NODES, {"initial": fc.RandomField(SMOOTH)}, "A RandomField needs the nodes"),
        (NO_NODES, {"terms": white(neumann=1.0, space=SMOOTH)}, "A covariance in space needs the nodes"),
        (NO_NODES, {"velocity": 1.0, "stabilise": True}, "stabilise=True needs the nodes"),
        (
            skfem.Basis(LINE, skfem.ElementLineP2(), intorder=2),
            {"velocity": 1.0, "stabilise": True},
            "more quadrature points",
        ),
        (
            skfem.Basis(skfem.MeshTet(), skfem.ElementTetP1(), intorder=4),
            {"velocity": [1.0, 0.0, 0.0], "stabilise": True, "terms": white(additive=1.0, space="white")},
            "without negative weights",
        ),
    ],
)
def test_a_problem_is_refused(domain, given, cause):
    with pytest.raises(fc.InputError, match=cause):
        fc.Problem(domain, **given)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fc.Expansion([1.0]), "takes a dict"),
        (lambda: fc.Expansion({((0, 0), (1, 0)): 1.0, ((1, 0), (0, 0)): 2.0}), "one index twice"),
        (lambda: fc.TimeSeries([0.0, 1.0], [[1.0], [1.0, 2.0]]), "rows of equal length"),
        (lambda: SMOOTH([0.0], [0.0, 1.0]), "1 coordinates and y has 2"),
        (lambda: fc.Problem(LINE).triple.norm([1.0]), "v must have shape"),
        (lambda: fc.solve(fc.Problem(LINE, source=lambda t: 1e200 * t), 1.0), "square overflows"),
    ],
)
def test_a_call_is_refused(call, cause):
    with pytest.raises(fc.InputError, match=cause):
        call()


def test_noise_on_a_value_that_later_entries_cover_warns():
    mesh = SQUARE.with_boundaries({"same": lambda x: x[0] == 0})
    with pytest.warns(fc.AccuracyWarning, match="later entries"):
        fc.Problem(mesh, dirichlet={"left": 0.0, "same": 1.0}, terms=fc.Term(fc.Frozen(), dirichlet={"left": 1.0}))


def test_an_overridden_flux_warns_far_from_the_origin():
    mesh = SQUARE.scaled([0.7, 0.3]).translated([1e6 / 3, 1e6 / 7])
    with pytest.warns(fc.AccuracyWarning, match="overrides it"):
        fc.Problem(mesh, dirichlet=0.0, terms=white(neumann=1.0))
