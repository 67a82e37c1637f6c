"""Exported files, read back by VTK and meshio."""

import shutil
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem
from bases import BASES, LAGRANGE, make_basis, plane
from made_solutions import TIMES, arbitrary, lognormal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from fechaos.io.paraview.series import SeriesWriter
from fechaos.mesh.placement import Placement, placed
from fechaos.support.errors import InputError, MeshError

SERIES = [".pvd", ".xdmf"]


def read(path, t=1.0):
    """The grid at time `t`, and all the file's times."""
    if path.suffix == ".pvd":
        frames = {float(e.get("timestep")): e.get("file") for e in ElementTree.parse(path).iter("DataSet")}
        return read(path.parent / frames[t])[0], tuple(frames)
    reader = vtkXdmfReader() if path.suffix == ".xdmf" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.UpdateTimeStep(t)
    return reader.GetOutputDataObject(0), reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS())


def arrays(data):
    return {data.GetArrayName(n): vtk_to_numpy(data.GetArray(n)) for n in range(data.GetNumberOfArrays())}


def points_of(grid):
    return vtk_to_numpy(grid.GetPoints().GetData())


def integrals(grid):
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    return arrays(integrator.GetOutput().GetPointData())


# VTK skips quadratic edges and flattens warped faces when it integrates. The next test covers those cells.
@pytest.mark.parametrize("suffix", SERIES)
@pytest.mark.parametrize("name", sorted(LAGRANGE.keys() - {"line P2", "skewed hexahedron"}))
def test_vtk_integrates_a_plane_exactly(name, suffix, tmp_path):
    basis = make_basis(name)
    grid, times = read(arbitrary(basis, mean=plane(basis.doflocs)).export(tmp_path / f"u{suffix}"))
    assert times == TIMES
    assert integrals(grid)["mean"] == pytest.approx(plane(np.full(basis.mesh.dim(), 0.5)), rel=1e-7)


@pytest.mark.parametrize("name", [name for name in LAGRANGE if name != "triangle P3"] + ["disc", "periodic"])
def test_vtk_interpolates_the_same_field_inside_cells(name, tmp_path):
    solution = arbitrary(make_basis(name))
    grid, _ = read(solution.export(tmp_path / "u.vtu"))
    mean, places, values = arrays(grid.GetPointData())["mean"], [], []
    for number in range(grid.GetNumberOfCells()):
        cell, place = grid.GetCell(number), np.zeros(3)
        weights = np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), (0.11, 0.23, 0.37), place, weights)
        places.append(place[: solution.basis.mesh.dim()])
        values.append(weights @ mean[[cell.GetPointId(n) for n in range(len(weights))]])
    assert values == pytest.approx(solution.at(np.transpose(places)).mean(), abs=1e-11)


@pytest.mark.parametrize("name", ["line P2", "triangle", "quad S2", "tetrahedron P2", "hexahedron Q2", "disc"])
def test_points_are_the_degrees_of_freedom(name, tmp_path):
    solution = arbitrary(make_basis(name))
    grid, _ = read(solution.export(tmp_path / "u.vtu", 0.25))
    assert points_of(grid).T[: solution.basis.mesh.dim()] == pytest.approx(solution.basis.doflocs)
    assert np.array_equal(arrays(grid.GetPointData())["variance"], solution.variance(0.25))


@pytest.mark.parametrize("suffix", SERIES)
@pytest.mark.parametrize("name", sorted(BASES.keys() - {"broken", "Crouzeix-Raviart", "constant", "Raviart-Thomas"}))
def test_statistics_are_those_of_the_value_at_each_point(name, suffix, tmp_path):
    solution = arbitrary(make_basis(name), rank=None)
    grid, _ = read(solution.export(tmp_path / f"u{suffix}"))
    expected = solution.at(points_of(grid).T[: solution.basis.mesh.dim()]).std().T
    fields = arrays(grid.GetPointData())
    written = fields["std"] if "std" in fields else np.transpose([fields[f"std_{n}"] for n in range(4)])
    assert written[..., : expected.shape[-1]] == pytest.approx(expected, rel=1e-9)


def test_a_field_with_jumps_keeps_them(tmp_path):
    solution = arbitrary(make_basis("constant"))
    grid, _ = read(solution.export(tmp_path / "u.vtu"))
    assert integrals(grid)["variance"] == pytest.approx(solution.total_variance())


@pytest.mark.parametrize("suffix", SERIES)
def test_extra_fields_in_a_moved_folder(suffix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution, options = lognormal(degree=3), {"count": 200, "seed": 5}
    index = [(1, 0), (0, 0)]
    solution.export(
        f"a/b/u{suffix}", samples=2, coefficients=[index], quantiles=0.95, exceedance=[2, 2.5], sobol=True, **options
    )
    shutil.move("a/b", "moved")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "moved"]
    expected = {
        **{name: getattr(solution, name)(0.25) for name in ("mean", "variance", "std")},
        **{f"sample_{n}": solution.sample(2, 0.25, 5)[n] for n in (0, 1)},
        **{f"sobol_{n}": solution.sobol(0.25)[n] for n in (0, 1)},
        **{f"sobol_total_{n}": solution.sobol(0.25, total=True)[n] for n in (0, 1)},
        **{f"exceedance_{level}": solution.exceedance(level, 0.25, **options) for level in (2, 2.5)},
        "coefficient_0.0_1.0": solution.coefficient(index, 0.25),
        "quantile_0.95": solution.quantile(0.95, 0.25, **options),
    }
    written = arrays(read(tmp_path / f"moved/u{suffix}", 0.25)[0].GetPointData())
    assert written.keys() == expected.keys()
    assert all(np.array_equal(written[name], expected[name]) for name in expected)


@pytest.mark.parametrize("suffix", SERIES)
def test_odd_names_and_overlapping_subdomains(suffix, tmp_path):
    odd, wide = '<a> & "é"', "it's\tall"
    mesh = skfem.MeshTri().refined(1).with_subdomains({odd: np.array([1, 2]), wide: np.arange(6)})
    path = arbitrary(skfem.Basis(mesh, mesh.elem())).export(tmp_path / f"{odd}: 100%{suffix}")
    grid, _ = read(path)
    cells = arrays(grid.GetCellData())
    assert cells["subdomain"].tolist() == [2, 1, 1, 2, 2, 2, 0, 0]
    assert cells[f"in {wide}"].tolist() == [1] * 6 + [0] * 2
    if suffix == ".pvd":
        assert arrays(grid.GetFieldData())[f"subdomain {odd}"] == 1
    else:
        assert next(ElementTree.parse(path).iter("Information")).attrib == {"Name": f"subdomain {odd}", "Value": "1"}


def test_numbered_subdomains_keep_their_numbers(tmp_path):
    mesh = skfem.MeshTri().with_subdomains({"17": np.array([1]), "4": np.array([0])})
    grid, _ = read(arbitrary(skfem.Basis(mesh, mesh.elem())).export(tmp_path / "u.vtu"))
    assert arrays(grid.GetCellData())["subdomain"].tolist() == [4, 17]


def test_a_flat_mesh_is_written_where_it_stood(tmp_path):
    mesh = placed(skfem.MeshTri(), Placement(np.array([5e5, 4e6, 7.0]), np.array([[0.6, 0], [0.8, 0], [0, 1]])))
    grid, _ = read(arbitrary(skfem.Basis(mesh, mesh.elem())).export(tmp_path / "u.vtu"))
    assert points_of(grid)[3] == pytest.approx([5e5 + 0.6, 4e6 + 0.8, 8.0], abs=1e-8)


def test_meshio_reads_them_too(tmp_path):
    solution = lognormal(degree=2)
    assert np.array_equal(meshio.read(solution.export(tmp_path / "u.vtu")).point_data["std"], solution.std())
    with meshio.xdmf.TimeSeriesReader(solution.export(tmp_path / "u.xdmf")) as reader:
        reader.read_points_cells()
        t, fields, _ = reader.read_data(1)
    assert np.array_equal(fields["std"], solution.std(t))


@pytest.mark.parametrize("suffix", SERIES)
def test_a_growing_series_is_readable_after_every_time(suffix, tmp_path):
    basis, path = make_basis("P1 on quadratic"), tmp_path / f"u{suffix}"
    writer = SeriesWriter(path, basis)
    for t in (1.0, 2.0, 3.0):
        writer.add(t, {"u": t * plane(basis.doflocs)})
        assert integrals(read(path, t)[0])["u"] == pytest.approx(2.5 * t)
    with pytest.raises(InputError, match="increase"):
        writer.add(3.0, {})
    with pytest.raises(InputError, match="shape"):
        writer.add(4.0, {"u": np.ones(3)})
    assert read(path)[1] == (1.0, 2.0, 3.0)


@pytest.mark.parametrize("suffix", SERIES)
def test_a_new_export_clears_its_own_old_frames_only(suffix, tmp_path):
    solution, path = lognormal(degree=2), tmp_path / f"u{suffix}"
    solution.export(path).rename(tmp_path / f"kept{suffix}")
    solution.export(tmp_path / f"u.1{suffix}")
    solution.export(path)
    solution.export(path, t=0.25)
    assert len(list(tmp_path.iterdir())) == 4 + 4 + 2
    assert np.array_equal(arrays(read(tmp_path / f"kept{suffix}")[0].GetPointData())["std"], solution.std())


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("u.stl", {}, r"\.pvd or \.xdmf"),
        ("u.pvd", {"t": 0.3}, "saved times"),
        ("u.pvd", {"samples": -1}, "samples"),
        ("u.pvd", {"quantiles": [95]}, "between 0 and 1"),
        ("u.pvd", {"coefficients": 3}, "list of indices"),
        ("u.pvd", {"coefficients": [(0, 0)]}, "list of pairs"),
        ("u.xdmf", {"coefficients": [[(0, 7)]]}, "not kept"),
    ],
)
def test_bad_requests_write_nothing(name, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        lognormal(degree=2).export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_path_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "folder.pvd").mkdir()
    for name in ("file/u.pvd", "file/u.vtu", "folder.pvd"):
        with pytest.raises(MeshError, match="Cannot write"):
            lognormal(degree=2).export(tmp_path / name)


@pytest.mark.parametrize(("path", "words"), [("u.vtu", "must end in .pvd or .xdmf"), (None, "must be a file name")])
def test_a_series_needs_the_name_of_an_index(path, words):
    with pytest.raises(InputError, match=words):
        SeriesWriter(path, skfem.Basis(skfem.MeshTri(), skfem.ElementTriP1()))
