"""Files as meshio, VTK and scikit-fem write them."""

import gzip

import h5py
import meshio
import numpy as np
import pytest
import skfem
import vtk
from mesh_checks import DATA, assert_measures, boundary_measure, measure, refusal, written
from vtk.util.numpy_support import numpy_to_vtk

from fechaos.mesh.load import load_mesh

BOX = skfem.MeshTet.init_tensor([0, 0.5, 2], [0, 0.4, 1], [0, 1])
RECTANGLE = skfem.MeshTri.init_tensor([0, 0.5, 2], [0, 0.4, 1])


def converted(mesh):
    """`mesh` for meshio, after an unused node, with x + 2y at the nodes and the centre's x in the cells."""
    points = np.pad(mesh.p.T, [(1, 0), (0, 3 - mesh.dim())])
    cells = [("tetra" if mesh.dim() == 3 else "triangle", mesh.t.T.astype(np.int64) + 1)]
    return meshio.Mesh(points, cells, {"u": points @ [1.0, 2, 0]}, {"k": [mesh.p[0, mesh.t].mean(axis=0)]})


def assert_fields(mesh):
    np.testing.assert_allclose(mesh.point_data["u"], mesh.p[0] + 2 * mesh.p[1], atol=1e-6)
    np.testing.assert_allclose(mesh.cell_data["k"], mesh.p[0, mesh.t].mean(axis=0), atol=1e-6)


@pytest.mark.parametrize("source", [BOX, RECTANGLE], ids=["box", "rectangle"])
@pytest.mark.parametrize(
    ("suffix", "options", "has_fields"),
    [
        (".msh", {"file_format": "gmsh22"}, True),
        (".msh", {"file_format": "gmsh"}, True),
        (".msh", {"file_format": "ansys"}, False),
        (".msh", {"file_format": "ansys", "binary": False}, False),
        (".inp", {}, False),
        (".med", {}, True),
        (".mesh", {}, False),
        (".meshb", {}, False),
        (".vol", {}, False),
        (".vol.gz", {}, False),
        (".bdf", {}, False),
        (".bdf", {"point_format": "free"}, False),
        (".bdf", {"point_format": "fixed-small", "cell_format": "fixed-large"}, False),
        (".vtk", {}, True),
        (".vtk", {"binary": False}, True),
        (".vtk", {"file_format": "vtk42"}, True),
        (".vtk", {"file_format": "vtk42", "binary": False}, True),
        (".vtu", {}, True),
        (".vtu", {"binary": False}, True),
        (".vtu", {"compression": "lzma"}, True),
        (".vtu", {"compression": None}, True),
        (".xdmf", {}, True),
        (".xdmf", {"data_format": "XML"}, True),
        (".xdmf", {"data_format": "Binary"}, True),
    ],
)
def test_what_meshio_writes(tmp_path, source, suffix, options, has_fields):
    meshio.write(tmp_path / f"m{suffix}", converted(source), **options)
    mesh = load_mesh(tmp_path / f"m{suffix}")
    assert (type(mesh), mesh.nelements, mesh.p.shape) == (type(source), source.nelements, source.p.shape)
    assert_measures(mesh, 2.0)
    if has_fields:
        assert_fields(mesh)


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".bdf", ".med", ".vol"])
@pytest.mark.parametrize("name", ["box_mixed_hex_prism_pyramid_tet", "box_tetra10", "rect_quad8"])
def test_mixed_and_quadratic_cells_after_conversion(tmp_path, name, suffix):
    source = meshio.read(DATA / "generated" / f"{name}.msh")
    dim = max(cells.dim for cells in source.cells)
    cells = {kind: nodes for kind, nodes in source.cells_dict.items() if meshio.CellBlock(kind, nodes).dim == dim}
    meshio.write(tmp_path / f"m{suffix}", meshio.Mesh(source.points, cells))
    mesh = load_mesh(tmp_path / f"m{suffix}")
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((2, 10 if dim == 3 else 6))


def with_fields(grid):
    points = np.array([grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())])
    for name, values in (("u", points @ [1.0, 2, 0]), ("the position", points)):
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.GetRange(-1)  # makes VTK write metadata
        grid.GetPointData().AddArray(array)
    note = vtk.vtkStringArray()
    note.SetName("note")
    note.InsertNextValue("made by a test")
    grid.GetFieldData().AddArray(note)
    return grid


def vtk_cells(kind, order=2):
    source = vtk.vtkCellTypeSource()
    source.SetCellType(kind)
    source.SetCellOrder(order)
    source.SetBlocksDimensions(2, 1, 1)
    source.Update()
    return with_fields(source.GetOutput())


def vtk_write(writer, grid, path, **settings):
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
    return path


def assert_vtk_box(mesh):
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((2, [2, 6, 10][mesh.dim() - 1]))
    np.testing.assert_allclose(mesh.point_data["the position"][: mesh.dim()], mesh.p, atol=1e-12)


@pytest.mark.parametrize("kind", [3, 5, 9, 10, 12, 13, 14, 21, 22, 23, 24, 25, 26, 27, 28, 29, 68, 69, 70, 71, 72, 73])
def test_every_vtk_cell(tmp_path, kind):
    assert_vtk_box(load_mesh(vtk_write(vtk.vtkXMLUnstructuredGridWriter(), vtk_cells(kind), tmp_path / "m.vtu")))


@pytest.mark.parametrize("compressor", [0, 1, 3])
@pytest.mark.parametrize(("mode", "encoded"), [(0, 0), (1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize(("byte_order", "header"), [(0, 32), (1, 64)])
def test_every_vtu_encoding(tmp_path, compressor, mode, encoded, byte_order, header):
    settings = {"CompressorType": compressor, "DataMode": mode, "EncodeAppendedData": encoded, "BlockSize": 64}
    settings |= {"ByteOrder": byte_order, "HeaderType": header}
    path = vtk_write(vtk.vtkXMLUnstructuredGridWriter(), vtk_cells(10), tmp_path / "m.vtu", **settings)
    assert_vtk_box(load_mesh(path))


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("file_type", [1, 2])
@pytest.mark.parametrize("dataset", ["cells", "image", "voxels", "polygons", "strips"])
def test_every_legacy_dataset(tmp_path, version, file_type, dataset):
    image = vtk.vtkImageData()
    image.SetDimensions(5, 3, 2 if dataset in ("image", "voxels") else 1)
    image.SetSpacing(0.5, 0.5, 1)
    steps = {
        "voxels": [vtk.vtkAppendFilter],
        "polygons": [vtk.vtkGeometryFilter],
        "strips": [vtk.vtkGeometryFilter, vtk.vtkTriangleFilter, vtk.vtkStripper],
    }
    grid = vtk_cells(13) if dataset == "cells" else with_fields(image)
    for step in steps.get(dataset, []):
        grid = step()(grid)
    writer = {
        "image": vtk.vtkStructuredPointsWriter,
        "polygons": vtk.vtkPolyDataWriter,
        "strips": vtk.vtkPolyDataWriter,
    }
    writer = writer.get(dataset, vtk.vtkUnstructuredGridWriter)()
    assert_vtk_box(load_mesh(vtk_write(writer, grid, tmp_path / "m.vtk", FileType=file_type, FileVersion=version)))
    if dataset in ("polygons", "strips"):
        assert_vtk_box(load_mesh(vtk_write(vtk.vtkXMLPolyDataWriter(), grid, tmp_path / "m.vtp")))


def test_every_piece_of_a_vtu_is_kept(tmp_path):
    texts = []
    for part in (RECTANGLE, RECTANGLE.translated((2, 0))):
        meshio.write(tmp_path / "part.vtu", converted(part))
        texts.append((tmp_path / "part.vtu").read_text())
    both = texts[0][: texts[0].index("</UnstructuredGrid>")] + texts[1][texts[1].index("<Piece") :]
    mesh = load_mesh(written(tmp_path, "m.vtu", both), merge=True)
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((4, 10))
    assert_fields(mesh)


def test_cubic_cells_are_refused(tmp_path):
    assert "second order" in refusal(
        vtk_write(vtk.vtkXMLUnstructuredGridWriter(), vtk_cells(69, 3), tmp_path / "m.vtu")
    )


@pytest.mark.parametrize("kind", ["MeshLine1", "MeshTri1", "MeshQuad1", "MeshTet1", "MeshHex1", "MeshTri2", "MeshHex2"])
def test_groups_that_scikit_fem_saves(tmp_path, kind):
    source = getattr(skfem, kind)().refined(1)
    source = source.with_boundaries({"left": lambda x: x[0] == 0}).with_subdomains({"half": lambda x: x[0] < 0.5})
    if kind == "MeshLine1":
        source.doflocs = np.pad(source.doflocs, [(0, 2), (0, 0)])
    source.save(tmp_path / "m.vtu")
    mesh = load_mesh(tmp_path / "m.vtu")
    assert type(mesh) is type(source)
    assert_measures(mesh, 1.0, {"left": 1.0}, {"half": 0.5})
    assert not mesh.p[0, mesh.facets[:, mesh.boundaries["left"]]].any()
    assert not mesh.cell_data


def test_tags_that_a_converter_kept_become_groups(tmp_path):
    source = meshio.read(DATA / "generated" / "rect_unnamed_groups_gmsh41.msh")
    meshio.write(tmp_path / "m.vtu", meshio.Mesh(source.points, source.cells, cell_data=source.cell_data))
    assert_measures(load_mesh(tmp_path / "m.vtu"), 2.0, {"3": 1.0, "4": 2.0}, {"10": 0.5, "11": 1.5})


def test_last_step_of_an_xdmf_series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = converted(RECTANGLE)
    with meshio.xdmf.TimeSeriesWriter("m.xdmf") as writer:
        writer.write_points_cells(source.points, source.cells)
        writer.write_data(0.0, {"u": 0 * source.point_data["u"]})
        writer.write_data(1.0, source.point_data, source.cell_data)
    mesh = load_mesh("m.xdmf")
    assert_measures(mesh, 2.0)
    assert_fields(mesh)
    (tmp_path / "m.h5").unlink()
    assert "m.h5, which does not exist" in refusal("m.xdmf")


@pytest.mark.parametrize("data_format", ["HDF", "Binary"])
def test_xdmf_with_all_its_files_gzipped(tmp_path, data_format):
    meshio.write(tmp_path / "m.xdmf", converted(RECTANGLE), data_format=data_format)
    for path in list(tmp_path.iterdir()):
        written(tmp_path, f"{path.name}.gz", gzip.compress(path.read_bytes()))
        path.unlink()
    assert_fields(load_mesh(tmp_path / "m.xdmf.gz"))


def test_xdmf_with_the_tags_of_dolfinx(tmp_path):
    left = RECTANGLE.facets[:, RECTANGLE.facets_satisfying(lambda x: x[0] == 0)].T
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.update({"x": RECTANGLE.p.T, "t": RECTANGLE.t.T, "f": left, "v": np.full((len(left), 1), 7)})
    text = """<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>
    <Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>
    <Grid Name="mesh"><Topology TopologyType="Triangle"><DataItem Format="HDF">m.h5:/t</DataItem></Topology>
      <Geometry GeometryType="XY"><DataItem Format="HDF">m.h5:/x</DataItem></Geometry></Grid>
    <Grid Name="tags"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
      <Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem Format="HDF">m.h5:/f</DataItem></Topology>
      <Attribute Name="tags" Center="Cell"><DataItem Format="HDF">m.h5:/v</DataItem></Attribute></Grid>
    </Domain></Xdmf>"""
    assert_measures(load_mesh(written(tmp_path, "m.xdmf", text)), 2.0, {"7": 1.0})


@pytest.mark.parametrize("name", ["rect_gmsh41_ascii.msh", "rect_netgen_names.vol", "box_med_groups.med"])
def test_contents_decide_the_format(tmp_path, name):
    data = (DATA / "generated" / name).read_bytes()
    for path in (written(tmp_path, "m.inp", data), written(tmp_path, "mesh", gzip.compress(data))):
        assert_measures(load_mesh(path), 2.0, {"inlet": 1.0})


@pytest.mark.parametrize("name", ["m.off", "m.stl", "m.su2", "m.meshb", "m.ply"])
def test_meshio_neither_prints_nor_exits(tmp_path, capfd, name):
    assert refusal(written(tmp_path, name, "not a mesh\n"))
    assert capfd.readouterr() == ("", "")
