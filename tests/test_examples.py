"""Each script of the gallery runs at a small size, and gives a number that is known from elsewhere."""

import runpy
import xml.etree.ElementTree as ElementTree
from pathlib import Path

import numpy as np
import pytest
import skfem
from rod import TABLE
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


def test_heat_sink(run):
    solution, chip = run("heat_sink", frames=2)
    # As one lump: 30 W into 1.76e-5 m³ of aluminium, cooled through 0.013824 m². The fins are a little cooler.
    conductance, capacity = 50 * 0.013824, 2.43e6 * 1.76e-5
    lumped = 30 / conductance * -np.expm1(-240 * conductance / capacity)
    average = solution.functional(skfem.LinearForm(lambda v, w: v / 1.76e-5)).mean()
    assert lumped < average < 1.03 * lumped
    assert chip.exceedance(chip.mean() + chip.std()) == pytest.approx(0.159, abs=0.015)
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
    assert restarted.total_variance() == pytest.approx(1.1230, rel=1e-3)
    assert by_hurst[0.75].total_variance() == pytest.approx(TABLE["smooth"][2][0], rel=5e-3)


def test_filtering(run):
    assert np.all(run("filtering", frames=4) < 0.01)


def test_convergence(run):
    found = run("convergence", most_modes=128)
    assert np.all((found["error over bound in N"] > 0.01) & (found["error over bound in N"] < 1))
    assert np.all((found["error over bound in r"] > 0.1) & (found["error over bound in r"] < 1))
    for basis in ("cosine", "legendre"):
        assert found[f"rates in n, {basis}"]["white"] == pytest.approx(1, abs=0.15)
