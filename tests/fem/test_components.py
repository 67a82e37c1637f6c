"""Any field as an entry of a vector, a tensor or the data of a system."""

import numpy as np
import pytest
import skfem

import fechaos as fc
from fechaos.fem.problem import assembly_of

MESH = skfem.MeshTri().refined(2).with_subdomains({"sand": lambda x: x[0] < 0.5, "clay": lambda x: x[0] > 0.5})
RECORD = fc.TimeSeries([0, 1], [1.0, 3.0])
IN_SAND = 1.0 * (MESH.p[0, MESH.t].mean(axis=0) < 0.5)
# An entry, and the same as a function of x and t
ENTRIES = {
    "dict": ({"sand": 2.0}, lambda x, t: 2.0 * (x[0] < 0.5)),
    "dict of all kinds": (
        {"sand": RECORD, "clay": lambda x: x[1]},
        lambda x, t: np.where(x[0] < 0.5, 1 + 2 * t, x[1]),
    ),
    "record": (RECORD, lambda x, t: 1 + 2 * t + 0 * x[0]),
    "function of time": (lambda t: t, lambda x, t: t + 0 * x[0]),
    "nodes": (MESH.p[1], lambda x, t: x[1]),
    "cells": (IN_SAND, lambda x, t: 1.0 * (x[0] < 0.5)),
}


def in_a_run(datum, t):
    """As the solvers see it: a constant, and the histories."""
    found = 0 * datum.at(t) if datum.constant is None else datum.constant
    for history in datum.histories(np.array([0.0, 1.0]), 1.0):
        found = found + sum(c * value for c, value in zip(history.signal.at([t])[0], history.values, strict=True))
    return found


@pytest.mark.parametrize("name", ENTRIES)
def test_any_field_is_an_entry(name):
    entry, f = ENTRIES[name]
    pair = skfem.Basis(MESH, skfem.ElementVector(skfem.ElementTriP1()))
    term = fc.Term(fc.White(), transport=[0.5, entry], additive=[entry, {"clay": 1.0}])
    problem = fc.Problem(
        pair, velocity=[entry, 0.0], diffusion=[[9.0, entry], [entry, 9.0]], source=[0.0, entry], terms=[term]
    )

    @skfem.BilinearForm
    def drift(u, v, w):
        mixed = (u.grad[:, 0] * v.grad[:, 1] + u.grad[:, 1] * v.grad[:, 0] + u.grad[:, 0] * v).sum(axis=0)
        return -9 * (u.grad * v.grad).sum(axis=(0, 1)) - f(w.x, 0.3) * mixed

    transport = skfem.BilinearForm(lambda u, v, w: ((0.5 * u.grad[:, 0] + f(w.x, 0.3) * u.grad[:, 1]) * v).sum(axis=0))
    source = skfem.LinearForm(lambda v, w: f(w.x, 0.3) * v[1])
    additive = skfem.LinearForm(lambda v, w: f(w.x, 0.3) * v[0] + (w.x[0] > 0.5) * v[1])
    assembly = assembly_of(problem)
    (term,) = assembly.first_terms(1)
    data = assembly.drift, term.operator, assembly.source[()], term.additive[()]
    for datum, form in zip(data, (drift, transport, source, additive), strict=True):
        assert abs(in_a_run(datum, 0.3) - form.assemble(pair)).max() < 1e-9


def test_a_row_of_a_tensor_is_any_vector():
    rows = [{"sand": [2.0, 0.5], "clay": [1.0, 0.0]}, lambda x: np.array([0.0, 3.0])]
    whole = {"sand": [[2.0, 0.5], [0.0, 3.0]], "clay": [[1.0, 0.0], [0.0, 3.0]]}
    by_rows, expected = (assembly_of(fc.Problem(MESH, diffusion=tensor)).drift.constant for tensor in (rows, whole))
    assert abs(by_rows - expected).max() < 1e-13


def test_on_a_line_a_function_of_the_whole_point_is_an_entry():
    line = skfem.MeshLine().refined(2)
    pair = skfem.Basis(line, skfem.ElementVector(skfem.ElementLineP1(), 2))
    start = assembly_of(fc.Problem(pair, initial=[np.sin, 2.0])).initial[()]
    np.testing.assert_allclose(start.reshape(-1, 2).T, [np.sin(line.p[0]), np.full(5, 2.0)])


@pytest.mark.parametrize(
    "velocity", [[{"sand": [1.0, 0.0]}, 0.0], [{"sand": [1.0, 0.0], "clay": 1.0}, 0.0], [{"sand": 1.0}] * 3]
)
def test_entries_of_the_wrong_shape_are_refused(velocity):
    with pytest.raises(fc.InputError, match="velocity must be a vector of 2 components"):
        fc.Problem(MESH, velocity=velocity)
