"""Every way to state a problem, against exact solutions and against each other."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
from references import relative_gap, stiffness, weighted_mass
from rod import line
from skfem.helpers import dot, grad

import fechaos as fc

SIDES = {
    "left": lambda x: x[0] == 0,
    "right": lambda x: x[0] == 1,
    "top": lambda x: x[1] == 1,
    "bottom": lambda x: x[1] == 0,
}
HALVES = {"soft": lambda x: x[0] < 0.5, "hard": lambda x: x[0] > 0.5}
SQUARE = skfem.MeshTri().refined(2).with_boundaries(SIDES).with_subdomains(HALVES)
QUADRATIC = skfem.Basis(SQUARE, skfem.ElementTriP2())
pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]


def run(domain=SQUARE, term=None, **given):
    terms = [fc.Term(fc.White(), **(term or {"multiplier": 0.3}))]
    problem = fc.Problem(domain, **({"initial": lambda x: 1 + x[0] * x[1], "terms": terms} | given))
    return fc.solve(problem, 0.2, steps=6, degree=2, modes=2).sample(2)


def test_a_polynomial_solution_is_exact_with_every_kind_of_data():
    """u = (1 + t) q with q = x² + x y + 2."""
    tensor = np.array([[2.0, 0.5], [0.3, 1.0]])

    def q(x):
        return x[0] ** 2 + x[0] * x[1] + 2

    def flux(x, t, normal):
        return (1 + t) * np.tensordot(np.array(normal) @ tensor, [2 * x[0] + x[1], x[0]], 1)

    def source(x, t):
        return q(x) - (1 + t) * (4.8 - (x[1] * (2 * x[0] + x[1]) + t * x[0]) - 0.5 * q(x))

    problem = fc.Problem(
        QUADRATIC,
        diffusion=tensor,
        velocity=lambda x, t: [x[1], t],
        reaction=-0.5,
        source=source,
        initial=q,
        dirichlet={"left": lambda x, t: (1 + t) * q(x)},
        neumann={"top": lambda x, t: flux(x, t, [0, 1]), "bottom": lambda x, t: flux(x, t, [0, -1])},
        robin={"right": (lambda x, t: 2 + t, lambda x, t: (1 + t) * q(x) + flux(x, t, [1, 0]) / (2 + t))},
    )
    for scheme in ("crank-nicolson", "euler"):
        solution = fc.solve(problem, 1.0, steps=7, times=[0.33, 1.0], scheme=scheme)
        for t in (0.0, 0.33, 1.0):
            np.testing.assert_allclose(solution.mean(t), (1 + t) * q(QUADRATIC.doflocs), rtol=1e-11)
            assert not solution.variance(t).any()


def test_layers_conduct_in_series():
    problem = fc.Problem(SQUARE, diffusion={"soft": 1.0, "hard": 3.0}, dirichlet={"left": 0.0, "right": 4.0})
    mean = fc.solve(problem, 20.0, scheme="euler").mean()
    np.testing.assert_allclose(mean, np.interp(SQUARE.p[0], [0, 0.5, 1], [0, 3, 4]), atol=1e-10)


@pytest.mark.parametrize("domain", [SQUARE, QUADRATIC], ids=["linear", "quadratic"])
@pytest.mark.parametrize("name", ["diffusion", "reaction", "source", "initial", "dirichlet", "neumann"])
def test_all_forms_of_one_field_agree(name, domain):
    locations = domain.doflocs
    expected = run(domain, **{name: lambda x: 1 + x[0]})
    forms = [lambda x, t: 1 + x[0], lambda x, k=1: k + x[0], 1 + locations[0], list(1 + locations[0]), 1 + SQUARE.p[0]]
    if name not in ("dirichlet", "neumann"):
        forms.append({"soft": lambda x: 1 + x[0], "hard": 1 + locations[0]})
    for form in forms:
        np.testing.assert_allclose(run(domain, **{name: form}), expected, rtol=1e-11)


def test_all_forms_of_a_vector_and_a_tensor_agree():
    ones = np.ones(SQUARE.nvertices)
    expected = run(velocity=[1.0, -0.5], diffusion=2.0)
    velocities = [lambda x: [1.0, -0.5 + 0 * x[0]], lambda x: np.array([1.0, -0.5]), (lambda x: 1.0, -0.5)]
    velocities += [np.array([ones, -0.5 * ones]), {"soft": (1, -0.5), "hard": lambda x: (1, -0.5)}]
    tensors = [
        2 * np.eye(2),
        [[2, 0], [0, lambda x: 2]],
        {"soft": 2, "hard": 2 * np.eye(2)},
        np.full(SQUARE.nelements, 2),
    ]
    tensors += [lambda x: np.einsum("ab,eq->abeq", np.eye(2), 2 + 0 * x[0])]
    for velocity, diffusion in zip(velocities, tensors, strict=True):
        np.testing.assert_allclose(run(velocity=velocity, diffusion=diffusion), expected, rtol=1e-11)


def test_a_jump_in_the_initial_value_keeps_its_mass():
    solution = fc.solve(fc.Problem(SQUARE, initial={"soft": 1.0}), 0.1, steps=2)
    assert solution.functional(skfem.LinearForm(lambda v, w: v)).mean(0.0) == pytest.approx(0.5, abs=0.01)


def test_own_forms_and_matrices_equal_the_named_coefficients():
    laplace = skfem.BilinearForm(lambda u, v, w: -0.7 * dot(grad(u), grad(v)))
    named = run(diffusion=0.7, source=lambda x, t: t * x[0], term={"transport": [0.2, 0], "additive": lambda x: x[1]})
    own = {
        "operator": skfem.BilinearForm(lambda u, v, w: 0.2 * u.grad[0] * v),
        "additive": skfem.LinearForm(lambda v, w: w.x[1] * v),
    }
    source = skfem.LinearForm(lambda v, w: w.t * w.x[0] * v)
    for operator in (laplace, laplace.assemble(skfem.Basis(SQUARE, skfem.ElementTriP1())).tocoo()):
        np.testing.assert_allclose(run(diffusion=0.0, operator=operator, source=source, term=own), named, rtol=1e-11)


def test_a_matrix_may_couple_distant_nodes():
    basis = line(6, skfem.ElementLineP1)
    link = sp.coo_array(([0.3, -0.2], ([0, 6], [6, 1])), shape=(7, 7))
    terms = [fc.Term(fc.White(), operator=link), fc.Term(fc.White(), multiplier=0.2)]
    solution = fc.solve(
        fc.Problem(basis, operator=link, initial=1.0, terms=terms), 0.1, steps=1, degree=1, modes=1, scheme="euler"
    )
    mass = weighted_mass(basis)
    implicit = mass - 0.1 * (link.toarray() - stiffness(basis))
    mean = np.linalg.solve(implicit, mass.sum(axis=1))
    np.testing.assert_allclose(solution.mean(), mean, rtol=1e-12)
    np.testing.assert_allclose(
        solution.coefficient([(0, 0)]), np.linalg.solve(implicit, link @ (1 + mean) / 2) * 0.1**0.5
    )


def test_noise_on_a_boundary():
    """All that flows in stays, so the content is 3 W(t)."""
    inflow = skfem.LinearForm(lambda v, w: 3.0 * v)
    side = skfem.FacetBasis(SQUARE, skfem.ElementTriP1(), facets="left")
    for additive in ({"left": inflow}, (inflow, side)):
        solution = fc.solve(fc.Problem(SQUARE, terms=[fc.Term(fc.White(), additive=additive)]), 0.5, degree=1, modes=3)
        assert solution.functional(skfem.LinearForm(lambda v, w: v)).variance() == pytest.approx(4.5)


@pytest.mark.parametrize("composite", [False, True])
def test_a_system_of_two_equations(composite):
    """u' = −v, v' = u, with one multiplier on both: a rotation times a lognormal factor."""
    if composite:
        element = skfem.ElementTriP1() * skfem.ElementTriP2()
        turn = skfem.BilinearForm(lambda u, v, p, q, w: u * q - v * p)
    else:
        element, turn = (
            skfem.ElementVector(skfem.ElementTriP1()),
            skfem.BilinearForm(lambda u, p, w: u[0] * p[1] - u[1] * p[0]),
        )
    basis = skfem.Basis(SQUARE, element)
    problem = fc.Problem(basis, operator=turn, initial=[1.0, 0.0], terms=[fc.Term(fc.White(), multiplier=0.4)])
    solution = fc.solve(problem, 1.0, steps=200, degree=5, modes=1)
    for dofs, value in zip(basis.split_indices(), (np.cos(1), np.sin(1)), strict=True):
        np.testing.assert_allclose(solution.mean()[dofs], value, rtol=1e-4)
        np.testing.assert_allclose(solution.variance()[dofs], value**2 * np.expm1(0.16), rtol=3e-4)


@pytest.mark.parametrize("element", [skfem.ElementLineHermite, lambda: skfem.ElementLinePp(4)])
def test_elements_that_are_not_lagrange_are_projected(element):
    basis = line(8, element)
    problem = fc.Problem(basis, diffusion=0.1, initial=lambda x: 2 + np.sin(np.pi * x[0]), dirichlet=2.0)
    mean = fc.solve(problem, 1.0, steps=200).mean()
    exact = 2 + np.exp(-0.1 * np.pi**2) * np.sin(np.pi * basis.global_coordinates()[0])
    assert relative_gap(np.asarray(basis.interpolate(mean)), exact) < 2e-5


@pytest.mark.parametrize(("size", "origin"), [(1e-9, 0.0), (10.0, 5e6)])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_units_and_origin_do_not_matter(kind, size, origin):
    def scaled(size, origin):
        mesh = kind.init_tensor(*[origin + size * np.linspace(0, 1, 7)] * 2)
        return run(
            mesh,
            diffusion=size**2,
            initial=lambda x: (x[0] - origin) / size,
            robin=(size, lambda x: (x[1] - origin) / size),
        )

    np.testing.assert_allclose(scaled(size, origin), scaled(1.0, 0.0), atol=1e-8)


def test_triple_norms_of_a_cosine():
    triple = fc.Problem(line(40)).triple
    v, k = np.cos(np.pi * line(40).doflocs[0]), 1 + np.pi**2
    np.testing.assert_allclose(
        [triple.norm(v, kind) ** 2 for kind in ("H1", "L2", "H-1")], [k / 2, 0.5, 0.5 / k], rtol=1e-6
    )
    np.testing.assert_allclose(triple.stiffness.toarray(), stiffness(line(40)), atol=1e-10)
    np.testing.assert_allclose(triple.mass.toarray(), weighted_mass(line(40)), atol=1e-14)


def test_callers_data_are_neither_changed_nor_watched():
    values, data = np.linspace(1, 2, SQUARE.nvertices), {"left": 5.0}
    problem = fc.Problem(SQUARE, initial=values, dirichlet=data)
    first = fc.solve(problem, 0.1, steps=2).mean()
    assert np.array_equal(values, np.linspace(1, 2, SQUARE.nvertices))
    assert data == {"left": 5.0}
    values[:] = 0
    problem.triple.mass.data[:] = 0
    assert np.array_equal(fc.solve(problem, 0.1, steps=2).mean(), first)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"dirichlet": {"inlet": 1}}, "unknown boundary 'inlet'.*'left', 'right'"),
        ({"neumann": {"soft": 1}}, "unknown boundary"),
        ({"robin": {"Left": (1, 0)}}, "unknown boundary"),
        ({"robin": {"left": 1.0}}, "pair"),
        ({"robin": (-1.0, 0.0)}, "negative"),
        ({"source": {"steel": 1}}, "unknown subdomain 'steel'.*'soft', 'hard'"),
        ({"initial": np.ones(7)}, r"shape \(7,\).*25 degrees"),
        ({"initial": np.full(25, np.nan)}, "NaN"),
        ({"initial": "hot"}, "real numbers"),
        ({"initial": None}, "real numbers"),
        ({"source": 1j}, "real numbers"),
        ({"source": lambda x: np.log(x[0] - 0.5)}, r"NaN or infinite at x = \("),
        ({"source": lambda x: x}, "one number"),
        ({"source": lambda x: np.ones(5)}, "returned shape"),
        ({"source": lambda x: None}, "real numbers"),
        ({"source": lambda x: 1.0 if x[0] < 0.5 else 0.0}, "np.where"),
        ({"source": lambda x, y, z: 1.0}, r"f\(x\) or f\(x, t\)"),
        ({"source": skfem.BilinearForm(lambda u, v, w: u * v)}, "LinearForm"),
        ({"reaction": fc.Expansion({(): 1.0})}, "Expansion"),
        ({"initial": fc.Expansion({((3, 0),): 1.0})}, "term 3"),
        ({"velocity": 1.0}, "2 components"),
        ({"velocity": [1.0, 0.0, 0.0]}, "2 components"),
        ({"diffusion": 0.0}, "positive"),
        ({"diffusion": lambda x: x[0] - 0.5}, "positive"),
        ({"diffusion": {"soft": 1.0}}, "cover every cell"),
        ({"diffusion": [[1.0, 2.0], [2.0, 1.0]]}, "positive definite"),
        ({"diffusion": [1.0, 2.0]}, "tensor"),
        ({"operator": sp.eye(3)}, "25 degrees"),
        ({"operator": skfem.BilinearForm(lambda u, v, w: u.grad * v.grad[2])}, "operator failed"),
        ({"source": lambda x: 1 / 0}, "ZeroDivisionError"),
        ({"operator": 2.0}, "BilinearForm"),
        ({"terms": [fc.White()]}, "must be a fechaos.Term"),
        ({"terms": [fc.Term(fc.White(), multiplier=np.inf)]}, "multiplier of term 0"),
    ],
)
def test_bad_input_is_named(given, words):
    with pytest.raises(fc.InputError, match=words):
        fc.Problem(SQUARE, **given)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fc.Problem("plate.msh"), "load_mesh"),
        (lambda: fc.Problem(skfem.MeshTri(), dirichlet=0.0), "nothing to solve"),
        (lambda: fc.Problem(skfem.MeshTri(), dirichlet={"left": 0}), "with_boundaries"),
        (lambda: fc.Problem(skfem.MeshWedge1()), "prisms"),
        (lambda: fc.Problem(skfem.Basis(SQUARE, skfem.ElementDG(skfem.ElementTriP1()))), "discontinuous"),
        (lambda: fc.Problem(skfem.Basis(SQUARE, skfem.ElementTriP1(), elements="soft")), "restrict"),
        (lambda: fc.Problem(skfem.Basis(SQUARE, skfem.ElementTriMorley())), "discontinuous"),
        (lambda: fc.Term(fc.White()), "does nothing"),
        (lambda: fc.Term(fc.White, multiplier=1.0), r"White\(\)"),
        (lambda: fc.Expansion({"mean": 1.0}), "pairs"),
        (lambda: fc.Series([1, 2]), "functions"),
    ],
)
def test_bad_objects_are_named(make, words):
    with pytest.raises(fc.InputError, match=words):
        make()


@pytest.mark.parametrize("origin", [0.0, 11.0])
def test_boundary_integrals_of_global_elements(origin):
    mesh = skfem.MeshQuad.init_tensor(*[origin + np.linspace(0, 1, 3)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad2G())
    means = [
        fc.solve(fc.Problem(domain, robin=(2.0, 1.0)), 0.1, steps=4).functional(skfem.LinearForm(lambda v, w: v)).mean()
        for domain in (basis, skfem.Basis(mesh, skfem.ElementQuad2()))
    ]
    assert means[0] == pytest.approx(means[1], rel=1e-6)


def test_a_periodic_mesh_carries_a_wave_round():
    mesh = skfem.MeshLine1DG.init_tensor(np.linspace(0, 1, 101), periodic=[0])
    problem = fc.Problem(mesh, diffusion=0.01, velocity=1.0, initial=lambda x: np.sin(2 * np.pi * x[0]))
    solution = fc.solve(problem, 1.0, steps=400)
    assert relative_gap(solution.mean(), np.exp(-0.04 * np.pi**2) * solution.mean(0.0)) < 1e-3
