"""Each script of the gallery runs at a small size, and gives a number that is known from elsewhere."""

import runpy
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest
import skfem
from rod import RESTARTED, TABLE
from scipy.linalg import toeplitz
from scipy.sparse.linalg import splu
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


def chip_moments(basis, steps=960):
    """The mean and the variance of the chip's temperature at 240 s, by implicit Euler steps without any chaos.

    To first order in the noises, the fluctuation is ∫ pᵀ (f η_load − R m η_draught) ds. Here m is the mean, p the
    adjoint solution, f the chip's load and R the cooling. The next order adds about 0.1² / 3 of the variance.
    """
    step = 240 / steps
    capacity = 2.43e6 * mass.assemble(basis)
    cooling = 50 * mass.assemble(basis.boundary("air"))
    chip_average = unit_load.assemble(basis.boundary("chip")) / 2.56e-4
    load = 30 * chip_average
    solve = splu((capacity + step * (200 * laplace.assemble(basis) + cooling)).tocsc()).solve
    adjoints = [solve(chip_average)]
    for _ in range(steps - 1):
        adjoints.append(solve(capacity @ adjoints[-1]))
    adjoints = np.array(adjoints)
    # The matrices are symmetric and the load is a multiple of the average, so the mean is a sum of the adjoints.
    means = 30 * step * np.cumsum(adjoints, axis=0)
    by_load = step * adjoints[::-1] @ load
    by_draught = step * np.sum(adjoints[::-1] * (means @ cooling), axis=1)
    lags = step * np.arange(steps)
    variance = 0.25**2 * by_load @ toeplitz(np.exp(-lags / 20)) @ by_load
    variance += 0.1**2 * by_draught @ toeplitz(np.exp(-lags / 30)) @ by_draught
    return chip_average @ means[-1], variance


def test_heat_sink(run):
    solution, chip = run("heat_sink", frames=2)
    # As one lump: 30 W into 1.76e-5 m³ of aluminium, cooled through 0.013824 m². The fins are a little cooler.
    conductance, capacity = 50 * 0.013824, 2.43e6 * 1.76e-5
    lumped = 30 / conductance * -np.expm1(-240 * conductance / capacity)
    average = solution.functional(skfem.LinearForm(lambda v, w: v / 1.76e-5)).mean()
    assert lumped < average < 1.03 * lumped
    mean, variance = chip_moments(solution.basis)
    assert chip.mean() == pytest.approx(mean, rel=1e-3)
    assert chip.std() ** 2 == pytest.approx(variance, rel=0.01)
    assert chip.exceedance(mean + variance**0.5) == pytest.approx(0.159, abs=0.015)
    np.testing.assert_allclose(last_variance("heat_sink"), solution.variance(), rtol=1e-12)


@pytest.mark.filterwarnings("ignore:The mesh is too coarse")
def test_pollutant(run):
    problem, solution = run("pollutant", cells=12, count=6)
    by_hand = fc.solve(problem, 2.5, steps=50, degree=3, modes=7)
    assert solution.total_variance() == pytest.approx(by_hand.total_variance(), rel=0.01)
    assert solution.at([0.4, 0.4]).sobol()[0] > 0.8 > 0.3 > solution.at([2.5, 0.5]).sobol()[0]


def test_long_memory(run):
    kept, restarted, by_hurst = run("long_memory", hurst_indices=[0.75])
    assert kept.total_variance() == pytest.approx(TABLE["ou"][8][0], rel=5e-3)
    assert restarted.total_variance() == pytest.approx(RESTARTED, rel=1e-3)
    assert by_hurst[0.75].total_variance() == pytest.approx(TABLE["smooth"][2][0], rel=5e-3)


def test_filtering(run):
    assert np.all(run("filtering", frames=4) < 0.01)


def test_convergence(run):
    found = run("convergence", most_modes=64)
    assert np.all((found["error over bound in N"] > 0.01) & (found["error over bound in N"] < 1))
    assert np.all((found["error over bound in r"] > 0.1) & (found["error over bound in r"] < 1))
    # With H = 0.75, the rate is 2 − 2H for cosines and 2H for Legendre modes.
    assert found["rates in n, cosine"] == pytest.approx({"white": 1, "OU": 1, "H = 0.75": 0.5}, abs=0.05)
    assert found["rates in n, legendre"] == pytest.approx({"white": 1, "OU": 1, "H = 0.75": 1.5}, abs=0.05)
