"""The sparse drift of ordinary white noise, against the dense ½ B C⁻¹ B of matrices that scikit-fem assembles."""

import re

import numpy as np
import pytest
import skfem
from scipy.linalg import eigh
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import fechaos as fc
from fechaos.fem.forms import stratonovich
from fechaos.fem.problem import assembly_of

ON_WALL = skfem.BilinearForm(lambda u, v, w: 0.07 * u * v)


def box(dim, cells, element=None):
    ticks = [np.linspace(0, 1, cells + 1)] * dim
    mesh = skfem.MeshLine(*ticks) if dim == 1 else (skfem.MeshTri, skfem.MeshTet)[dim - 2].init_tensor(*ticks)
    return skfem.Basis(mesh.with_boundaries({"left": lambda x: x[0] == 0}), (element or mesh.elem)())


def white(**parts):
    return [fc.Term(fc.White(), product="ordinary", **parts)]


def layer(cells, size):
    return lambda x: size * ((x[0] > 0.5) & (x[0] < 0.5 + 1 / cells))


@pytest.mark.parametrize("kind", ["layer", "wall"])
def test_the_mean_beside_a_thin_layer(kind):
    basis = box(2, 24)
    if kind == "layer":
        given = {"multiplier": layer(24, 3.0)}
        noise = skfem.BilinearForm(lambda u, v, w: layer(24, 3.0)(w.x) * u * v).assemble(basis).toarray()
    else:
        given, noise = {"operator": {"left": ON_WALL}}, ON_WALL.assemble(basis.boundary("left")).toarray()
    capacity = mass.assemble(basis).toarray()
    drift = noise @ np.linalg.solve(capacity, noise) / 2 - laplace.assemble(basis).toarray()
    rates, modes = eigh(drift, capacity)
    solution = fc.march(fc.Problem(basis, initial=1.0, terms=white(**given)), 1.0, times=[0.1, 1.0])
    for t in (0.1, 1.0):
        mean = modes @ (np.exp(rates * t) * (modes.T @ capacity.sum(axis=1)))
        assert solution.mean(t) == pytest.approx(mean, abs=1e-3 * (mean.max() - 1))


@pytest.mark.parametrize(
    ("dim", "cells", "element"),
    [(1, 3000, None), (2, 24, None), (2, 12, skfem.ElementTriP2), (3, 6, None), (3, 4, skfem.ElementTetP2)],
)
@pytest.mark.parametrize("kind", ["layer", "capacities", "upwinded", "wall", "transport"])
def test_the_drift_of_a_rough_vector(dim, cells, element, kind):
    """A rough vector has the largest error. It is set against the drift's own size."""
    basis, along = box(dim, cells, element), np.eye(dim)[0]
    data, given = {
        "layer": ({}, {"multiplier": layer(cells, 1.0)}),
        "capacities": (
            {"capacity": lambda x: np.where(x[0] > 0.5, 1e-3, 1.0)},
            {"multiplier": lambda x: np.where(x[0] > 0.5, 1e-3, -0.5)},
        ),
        "upwinded": ({"velocity": along, "diffusion": 1e-5, "stabilise": True}, {"multiplier": layer(cells, 1.0)}),
        "wall": ({"dirichlet": None}, {"operator": {"left": ON_WALL}}),
        "transport": ({}, {"transport": lambda x: np.multiply.outer(along, x[0] < 0.5)}),
    }[kind]
    data = {"dirichlet": {"left": 1.0}} | data
    stated, wick = (
        assembly_of(fc.Problem(basis, terms=terms, **data))
        for terms in (white(**given), [fc.Term(fc.White(), **given)])
    )
    free, noise = wick.free, wick.first_terms(1)[0].operator.constant
    solve = splu(wick.capacity[free][:, free].tocsc()).solve
    vector = np.random.default_rng(1).standard_normal(basis.N)
    exact = solve(noise[free][:, free] @ solve(noise[free] @ vector)) / 2
    found = solve((stated.drift.constant - wick.drift.constant)[free] @ vector)
    assert np.abs(found - exact).max() < 3e-3 * np.abs(exact).max()


def test_a_smooth_multiplier_adds_no_entries_and_a_layer_few():
    basis = box(2, 64)
    plain = mass.assemble(basis).nnz
    for multiplier, most in ((lambda x: np.cos(2 * np.pi * x[0]) * x[1], plain), (layer(64, 1.0), 1.3 * plain)):
        assert assembly_of(fc.Problem(basis, terms=white(multiplier=multiplier))).drift.constant.nnz <= most


def test_a_drift_that_is_cut_too_far_is_measured_and_the_remedy_works(monkeypatch):
    basis = box(2, 16)
    problem = fc.Problem(basis, initial=1.0, terms=white(operator={"left": ON_WALL}))
    right = fc.march(problem, 1.0).mean()
    monkeypatch.setattr(stratonovich, "_MOST_NODES", 1)
    with pytest.warns(fc.AccuracyWarning, match="no exact sparse form.*Exponential") as caught:
        wrong = fc.march(fc.Problem(basis, initial=1.0, terms=white(operator={"left": ON_WALL})), 1.0).mean()
    said = float(re.search(r"about (\S+) % of the mean", str(caught[0].message))[1]) / 100
    assert said == pytest.approx(np.abs(wrong - right).max() / (right.max() - 1), rel=0.5)
    with pytest.warns(fc.AccuracyWarning, match="no exact sparse form"):
        fc.stationary(fc.Problem(basis, reaction=-1.0, source=1.0, terms=white(operator={"left": ON_WALL})))

    coloured = fc.Term(fc.Exponential(0.02), operator={"left": ON_WALL}, product="ordinary")
    assert fc.march(fc.Problem(basis, initial=1.0, terms=[coloured]), 1.0).mean().min() > 1


def test_a_transport_on_too_many_quadratic_unknowns_is_refused(monkeypatch):
    monkeypatch.setattr(stratonovich, "_MOST_NODES", 100)
    with pytest.raises(fc.InputError, match="needs linear elements"):
        fc.Problem(box(2, 10, skfem.ElementTriP2), terms=white(transport=[0.1, 0.0]))


def test_a_layer_that_is_switched_has_the_drift_of_a_steady_one():
    basis = box(2, 20)
    mesh = basis.mesh.with_subdomains({"layer": layer(20, True), "half": lambda x: x[1] > 0.5})
    gate = fc.TimeSeries([0.0, 0.6], [2.0, 0.0], between="hold")
    switched, steady = (
        fc.Problem(mesh, diffusion=0.01, initial=1.0, terms=white(multiplier={"half": 0.3, "layer": size}))
        for size in (gate, 2.0)
    )
    expected = fc.march(steady, 0.2).mean()
    assert fc.march(switched, 0.2).mean() == pytest.approx(expected, abs=1e-3 * (expected.max() - 1))
