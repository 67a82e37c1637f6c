"""Each script of the gallery runs at a small size, and gives a number that is known from elsewhere."""

import runpy
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest
import skfem
from rod import RESTARTED, TABLE
from scipy.linalg import expm, toeplitz
from scipy.sparse.linalg import splu
from skfem.helpers import dot
from skfem.models import laplace, mass, unit_load
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fechaos as fc

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run_example(name, **size):
        result = runpy.run_path(EXAMPLES / f"{name}.py")["main"](**size)
        assert (tmp_path / "out" / f"{name}.png").stat().st_size > 10_000
        return result

    return run_example


def last_variance(name):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName("out/" + list(ElementTree.parse(f"out/{name}.pvd").iter("DataSet"))[-1].get("file"))
    reader.Update()
    return vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("variance"))


def test_plate(run):
    problem, solution = run("plate_with_hole", frames=2)
    marched = fc.march(problem, 1.0, windows=10, steps=100, times=[1.0])
    assert solution.total_variance() == pytest.approx(marched.total_variance(), rel=3e-3)
    np.testing.assert_allclose(last_variance("plate"), solution.variance(), atol=1e-15)


def sampled_paths(capacity, stiffness, load, terms, t_end, steps):
    """The last states of capacity u' = load − stiffness u + Σ η (B u + g) from u = 0, without any chaos: (size, paths).

    A term is (std, correlation time, B, g), and its η is constant over each exponential midpoint step. The paths come
    in opposite pairs and have the exact covariance of the η, so that only the higher orders have a sampling error.
    """
    step = t_end / steps
    variables = len(terms) * steps
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(variables, variables)))[0] * variables**0.5
    normals = np.hstack([half, -half]).reshape(len(terms), steps, -1)
    noises = []
    for (std, correlation_time, _, _), rows in zip(terms, normals, strict=True):
        z = step / correlation_time
        of_averages = (np.sinh(z / 2) / (z / 2)) ** 2 * np.exp(-z * np.arange(steps))
        of_averages[0] = 2 * (z + np.expm1(-z)) / z**2
        noises.append(std * np.linalg.cholesky(toeplitz(of_averages)) @ rows)
    decay = expm(-step * np.linalg.solve(capacity, stiffness))
    response = (np.eye(len(load)) - decay) @ np.linalg.inv(stiffness)
    u = np.zeros((len(load), 2 * variables))
    for values in np.swapaxes(noises, 0, 1):
        free, middle = decay @ u + (response @ load)[:, None], u
        for _ in range(2):
            forcing = sum(eta * (B @ middle + g[:, None]) for eta, (_, _, B, g) in zip(values, terms, strict=True))
            after = free + response @ forcing
            middle = (u + after) / 2
        u = after
    return u


def chip_paths(basis, t_end):
    """Sampled temperatures of the chip, in the Krylov space of the two loads."""
    capacity = 2.43e6 * mass.assemble(basis)
    skin = mass.assemble(basis.boundary("air"))
    stiffness = 200 * laplace.assemble(basis) + 50 * skin
    loads = np.column_stack([unit_load.assemble(basis.boundary("chip")) / 2.56e-4, 50 * skin @ basis.ones()])
    solve = splu(stiffness.tocsc()).solve
    space = np.linalg.qr(solve(loads))[0]
    for _ in range(8):
        space = np.linalg.qr(np.hstack([space, solve(capacity @ space[:, -2:])]))[0]
    capacity, skin, stiffness = (space.T @ matrix @ space for matrix in (capacity, skin, stiffness))
    chip, air = loads.T @ space
    terms = [(6.0, 20.0, 0 * skin, chip), (7.5, 30.0, -skin, 0 * air), (2.0, 120.0, 0 * skin, air)]
    return 25 + chip @ sampled_paths(capacity, stiffness, 30 * chip, terms, t_end, steps=200)


def test_heat_sink(run):
    solution, chip = run("heat_sink", frames=2)
    for t in (120.0, 240.0):
        paths = chip_paths(solution.basis, t)
        # The Wick product would leave the mean 0.3 K lower at the end.
        assert chip.mean(t) == pytest.approx(paths.mean(), abs=0.02)
        assert chip.variance(t) == pytest.approx(paths.var(), rel=0.01)
    assert chip.exceedance(80.0) == pytest.approx(np.mean(paths > 80), abs=0.02)
    np.testing.assert_allclose(last_variance("heat_sink"), solution.variance(), rtol=1e-12)


def river_paths(basis, clouds):
    """Sampled concentrations, with upwinded matrices that are assembled here."""
    decay = np.log(2) / 1200
    x, y = np.array(basis.global_coordinates())
    speed, spacing = 0.12 * (1 - (y / 30 - 1) ** 4), 180 / (len(np.unique(basis.doflocs[0])) - 1)
    usual_speed = speed.mean(axis=1, keepdims=True)
    peclet = np.mean(speed**2, axis=1, keepdims=True) / usual_speed * spacing / (2 * 0.05)
    drift = (1 / np.tanh(peclet) - 1 / peclet) * spacing / 2 * speed / usual_speed
    free = np.flatnonzero(basis.doflocs[0] > 0)

    def tested(v):
        return v + drift * v.grad[0]

    def matrix(form):
        return skfem.BilinearForm(form).assemble(basis)[free][:, free]

    capacity = matrix(lambda u, v, w: u * tested(v))
    stiffness = matrix(lambda u, v, w: 0.05 * dot(u.grad, v.grad) + (speed * u.grad[0] + decay * u) * tested(v))
    outfall = np.exp(-((x - 30) ** 2 + (y - 24) ** 2) / 72) / (72 * np.pi * 1.5)
    load = skfem.LinearForm(lambda v, w: outfall * tested(v)).assemble(basis)[free]
    terms = [(0.2, 600.0, 0 * capacity, load)]
    for cloud in map(basis.interpolate, clouds):
        terms.append((0.4 * decay, 1800.0, matrix(lambda u, v, w, cloud=cloud: cloud * u * tested(v)), 0 * load))
    last = sampled_paths(capacity.toarray(), stiffness.toarray(), load, terms, 1800.0, steps=100)
    paths = np.zeros((basis.N, last.shape[1]))
    paths[free] = last
    return paths


def test_pollutant(run):
    problem, solution = run("pollutant", cells=8, count=2)
    paths = river_paths(solution.basis, [term.multiplier for term in problem.terms[1:]])
    # The Wick product would leave the mean 2 % lower at the intake.
    np.testing.assert_allclose(solution.mean(), paths.mean(axis=1), atol=1e-3 * solution.mean().max())
    np.testing.assert_allclose(solution.std(), paths.std(axis=1), atol=5e-3 * solution.std().max())
    assert solution.at([30.0, 24.0]).sobol()[0] > 0.9 > 0.6 > solution.at([150.0, 24.0]).sobol()[0]


def test_layered_wall(run):
    solution, loss, exact_moments = run("layered_wall", frames=4)
    x = solution.basis.doflocs[0]
    for t in solution.times[1:]:  # noon and midnight in turn
        mean, std = exact_moments(x, t)
        # Straight lines between the hours take 0.6 % off the forecast's daily wave of 3 K.
        np.testing.assert_allclose(solution.mean(t), mean, atol=0.02)
        np.testing.assert_allclose(solution.std(t), std, rtol=1e-3)
        assert loss.mean(t) == pytest.approx(7.7 * (20 - mean[-1]), rel=1e-3)
        assert loss.std(t) == pytest.approx(7.7 * std[-1], rel=1e-3)


def test_long_memory(run):
    kept, restarted, by_hurst = run("long_memory", hurst_indices=[0.75])
    assert kept.total_variance() == pytest.approx(TABLE["ou"][8][0], rel=5e-3)
    assert restarted.total_variance() == pytest.approx(RESTARTED, rel=1e-3)
    assert by_hurst[0.75].total_variance() == pytest.approx(TABLE["smooth"][2][0], rel=5e-3)


def test_filtering(run):
    assert np.all(run("filtering", frames=4) < 0.01)


def test_convergence(run):
    found = run("convergence", modes=(32, 64))
    assert np.all((found["error over bound in N"] > 0.01) & (found["error over bound in N"] < 1))
    assert np.all((found["error over bound in r"] > 0.1) & (found["error over bound in r"] < 1))
    # With H = 0.75, the rate is 2 − 2H for cosines and 2H for Legendre modes.
    assert found["rates in n, cosine"] == pytest.approx({"white": 1, "OU": 1, "H = 0.75": 0.5}, abs=0.05)
    assert found["rates in n, legendre"] == pytest.approx({"white": 1, "OU": 1, "H = 0.75": 1.5}, abs=0.05)
