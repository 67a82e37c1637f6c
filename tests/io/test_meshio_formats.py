"""`to_meshio`, the formats that meshio writes for us, and the faults of meshio that we work around."""

from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem
from bases import LAGRANGE, make_basis
from made_solutions import arbitrary, lognormal
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOGeometry import vtkAVSucdReader, vtkTecplotReader
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

import fechaos as fc
from fechaos.io.paraview.meshio_formats import MESHIO_FORMATS

ODD = '<a> & "é"\n$End, b/c'


def read(path):
    return meshio.read(path, "gmsh" if path.suffix == ".msh" else None)


def read_by_vtk(path):
    reader = {".avs": vtkAVSucdReader, ".tec": vtkTecplotReader, ".vtk": vtkUnstructuredGridReader}[path.suffix]()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput().GetBlock(0) if path.suffix == ".tec" else reader.GetOutput()


def cells_in(path):
    """meshio mirrors the solids of an AVS file as it reads them, so VTK reads those."""
    if path.suffix != ".avs":
        return read(path).cells[0].data
    grid = read_by_vtk(path)
    return vtk_to_numpy(grid.GetCells().GetConnectivityArray()).reshape(grid.GetNumberOfCells(), -1)


def with_odd_names():
    mesh = skfem.MeshTri().refined(1).with_subdomains({"core": np.array([1, 2]), ODD: np.arange(6)})
    return arbitrary(skfem.Basis(mesh, skfem.ElementVector(mesh.elem())))


@pytest.mark.parametrize("suffix", MESHIO_FORMATS)
@pytest.mark.parametrize("name", [name for name in LAGRANGE if name != "wedge"])
def test_each_format_holds_the_fields_in_silence_or_is_refused(name, suffix, tmp_path, capfd):
    solution, path = arbitrary(make_basis(name)), tmp_path / f"u{suffix}"
    expected = solution.to_meshio(0.25)
    if expected.cells[0].type not in MESHIO_FORMATS[suffix].cells:
        with pytest.raises(fc.InputError, match=r"\.vtu"):
            solution.export(path)
        assert not list(tmp_path.iterdir())
        return
    solution.export(path, 0.25)
    assert capfd.readouterr() == ("", "")
    found = read(path)
    assert found.points == pytest.approx(expected.points, abs=1e-13)
    assert np.array_equal(cells_in(path), expected.cells[0].data)
    for field, values in expected.point_data.items():
        assert found.point_data[field] == pytest.approx(values, rel=1e-13)


@pytest.mark.parametrize("suffix", [".avs", ".tec", ".vtk"])
@pytest.mark.parametrize("name", ["tetrahedron", "hexahedron"])
def test_no_solid_is_inside_out_for_vtk(name, suffix, tmp_path):
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(read_by_vtk(arbitrary(make_basis(name)).export(tmp_path / f"u{suffix}")))
    sizes.Update()
    volumes = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume"))
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(1.0)


@pytest.mark.parametrize("suffix", MESHIO_FORMATS)
def test_vectors_subdomains_and_odd_names(suffix, tmp_path, capfd):
    solution = with_odd_names()
    path = solution.export(tmp_path / f"u{suffix}")
    assert capfd.readouterr() == ("", "")
    found = read(path)
    assert found.point_data["std_1"] == pytest.approx(solution.std()[1::2], rel=1e-13)
    if suffix == ".ply":  # which has no cell data
        return
    cells = [values[0].tolist() for values in found.cell_data.values()]
    assert [2, 1, 1, 2, 2, 2, 0, 0] in cells
    assert [1] * 6 + [0] * 2 in cells


def test_vtk_reads_a_legacy_file_with_its_names(tmp_path):
    reader = vtkUnstructuredGridReader()
    reader.SetFileName(str(with_odd_names().export(tmp_path / "u.vtk")))
    reader.Update()
    assert reader.GetOutput().GetCellData().HasArray(f"in {ODD}")


def test_the_mesh_has_the_fields_of_export_and_is_the_callers_own(tmp_path):
    solution, options = lognormal(degree=2), {"samples": 1, "sobol": True}
    mesh, written = solution.to_meshio(0.25, **options), read(solution.export(tmp_path / "u.vtu", 0.25, **options))
    assert written.field_data["TimeValue"] == 0.25
    assert mesh.point_data.keys() == written.point_data.keys()
    for name, values in mesh.point_data.items():
        assert np.array_equal(values, written.point_data[name])
        values[:] = -1
    assert np.array_equal(solution.mean(0.25), written.point_data["mean"])


@pytest.mark.filterwarnings("ignore:This truncation misses", "ignore:The time grid of")
def test_every_kind_of_solution(tmp_path):
    mesh = skfem.MeshLine().refined(3)
    problem = fc.Problem(mesh, dirichlet=0.0, terms=fc.Term(fc.White(), additive=1.0))
    field = fc.Problem(mesh, dirichlet=0.0, terms=fc.Term(fc.White(), additive=1.0, space=fc.Matern(0.5, 1.5, 1.0)))
    for solution in (
        fc.solve(problem, 0.1, tol=0.1),
        fc.solve(problem, 0.1, degree=1, modes=4, steps=8, keep="moments"),
        fc.march(problem, 0.1, windows=2, modes=2, steps=8),
        fc.solve(field, 0.1, tol=0.1),
        fc.stationary(problem),
    ):
        assert solution.to_meshio().point_data["std"] == pytest.approx(solution.std())
        assert read(solution.export(tmp_path / "u.vtu")).point_data["std"] == pytest.approx(solution.std())


def test_meshio_alone_drops_field_data_and_breaks_on_names(tmp_path):
    mesh = with_odd_names().to_meshio()
    assert mesh.field_data["core"].tolist() == [1, 2]
    mesh.write(tmp_path / "u.vtu")
    assert b"FieldData" not in (tmp_path / "u.vtu").read_bytes()
    with pytest.raises(ElementTree.ParseError):
        ElementTree.parse(tmp_path / "u.vtu")


def test_meshio_alone_parts_an_xdmf_series_from_its_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    mesh = lognormal(degree=2).to_meshio()
    with meshio.xdmf.TimeSeriesWriter("out/u.xdmf") as writer:
        writer.write_points_cells(mesh.points, mesh.cells)
    assert (tmp_path / "u.h5").exists()
    assert not (tmp_path / "out/u.h5").exists()
