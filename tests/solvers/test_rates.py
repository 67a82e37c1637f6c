"""Orders of convergence, from both sides."""

import math

import numpy as np
import pytest
import skfem
from references import slope
from rod import TABLE, initial, line, rod

import fechaos as fc

pytestmark = [
    pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of"),
    pytest.mark.usefixtures("unmeasured_steps"),
]


def _mesh(kind, cells):
    dim = kind().dim()
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dim) if dim > 1 else kind(np.linspace(0, 1, cells + 1))


@pytest.mark.parametrize(
    ("kind", "element", "order", "sizes"),
    [
        (skfem.MeshLine, skfem.ElementLineP1, 2, (8, 16, 32)),
        (skfem.MeshLine, skfem.ElementLineP2, 3, (4, 8, 16)),
        (skfem.MeshTri, skfem.ElementTriP1, 2, (8, 16, 32)),
        (skfem.MeshTri, skfem.ElementTriP2, 3, (6, 9, 12)),
        (skfem.MeshQuad, skfem.ElementQuad1, 2, (8, 12, 16)),
        (skfem.MeshQuad, skfem.ElementQuad2, 3, (4, 6, 8)),
        (skfem.MeshTet, skfem.ElementTetP1, 2, (8, 10, 12)),
        (skfem.MeshTet, skfem.ElementTetP2, 3, (4, 5, 6)),
        (skfem.MeshHex, skfem.ElementHex1, 2, (4, 6, 8)),
        (skfem.MeshHex, skfem.ElementHex2, 3, (3, 4)),
    ],
)
def test_order_in_the_mesh_size(kind, element, order, sizes):
    def mode(x):
        return np.prod(np.sin(np.pi * np.asarray(x)), axis=0)

    errors = []
    for cells in sizes:
        basis = skfem.Basis(_mesh(kind, cells), element(), intorder=2 * order)
        problem = fc.Problem(
            basis, diffusion=0.05, initial=mode, dirichlet=0.0, terms=[fc.Term(fc.White(), multiplier=0.5)]
        )
        first = fc.solve(problem, 0.25, steps=100, degree=1, modes=1).coefficient([(0, 0)])
        exact = 0.25 * np.exp(-0.05 * basis.mesh.dim() * np.pi**2 * 0.25) * mode(basis.global_coordinates())
        errors.append(np.sqrt(np.sum((basis.interpolate(first) - exact) ** 2 * basis.dx)))
    assert -slope(sizes, errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), [("crank-nicolson", 2), ("euler", 1)])
@pytest.mark.parametrize("t", [0.5, 1.0])
def test_order_in_the_time_step(scheme, order, t):
    terms = [fc.Term(fc.White(), multiplier=lambda x, t: x[0] * (1 + t), additive=lambda x, t: t * x[0])]
    problem = fc.Problem(
        line(4),
        diffusion=lambda x, t: 0.1 * (1 + t),
        initial=initial,
        source=lambda x, t: np.sin(3 * t),
        dirichlet={"left": lambda x, t: 1.5 + t**2},
        terms=terms,
    )

    def first_coefficients(steps):
        solution = fc.solve(problem, 1.0, steps=steps, times=[0.5, 1.0], degree=2, modes=1, scheme=scheme)
        return np.array([solution.coefficient(index, t) for index in solution.indices])

    counts = [128, 256, 512, 1024]
    found = [first_coefficients(steps) for steps in counts]
    changes = np.linalg.norm(np.diff(found, axis=0), axis=2)
    for change in changes.T:
        assert -slope(counts[:-1], change) == pytest.approx(order, abs=0.1)


def test_error_in_the_degree_falls_factorially():
    problem = fc.Problem(line(2), initial=1.0, terms=[fc.Term(fc.Fractional(0.75), multiplier=0.8)])
    for degree in range(1, 6):
        missing = np.expm1(0.64) - fc.solve(problem, 1.0, steps=400, degree=degree, modes=1).total_variance()
        assert missing == pytest.approx(sum(0.64**k / math.factorial(k) for k in range(degree + 1, 30)), rel=0.01)


@pytest.mark.parametrize(("t", "order", "modes"), [(0.5, 1, (8, 16, 32)), (1.0, 3, (8, 16, 32))])
def test_cosine_modes_converge_slower_inside_the_interval(t, order, modes):
    def variance(count):
        options = {"degree": 1, "modes": count, "time_basis": "cosine", "steps": 800, "times": [0.5, 1.0]}
        return fc.solve(rod("white", line(4)), 1.0, **options).total_variance(t)

    gains = [variance(2 * count + 1) - variance(count + 1) for count in modes]
    assert -slope(modes, gains) == pytest.approx(order, abs=0.2)


def test_cosine_basis_reaches_the_same_limit():
    solution = fc.solve(rod("ou"), 1.0, degree=4, modes=14, time_basis="cosine")
    assert solution.total_variance() == pytest.approx(TABLE["ou"][1][0], rel=1e-3)


def test_rough_data_do_not_ring():
    problem = fc.Problem(line(400, skfem.ElementLineP1), initial=lambda x: np.where(x[0] < 0.5, 1.0, 0.0))
    for times in ([0.04, 0.1], [1e-6, 2e-6, 0.04, 0.1]):
        solution = fc.solve(problem, 0.1, steps=10, times=times)
        assert np.diff(solution.mean(0.04)).max() < 1e-4
