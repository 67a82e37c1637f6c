"""VTK's grids in pieces, and the indexes that list them."""

import gzip
from xml.sax.saxutils import quoteattr

import h5py
import meshio
import numpy as np
import pytest
import skfem
import vtk
from made_solutions import arbitrary
from mesh_checks import assert_measures, boundary_measure, refusal, written

from fechaos.mesh.load import load_mesh

KINDS = {"ImageData": "vti", "RectilinearGrid": "vtr", "StructuredGrid": "vts"}
WHOLE = 'WholeExtent="0 6 0 2 0 0" Origin="0 0 0" Spacing="0.1 0.5 1"'


def array(name, values, kind="Float64", width=1):
    text = " ".join(map(str, np.ravel(values).tolist()))
    return f'<DataArray Name="{name}" type="{kind}" NumberOfComponents="{width}" format="ascii">{text}</DataArray>'


def piece(kind, first, last, ghost_column=None):
    """Columns of a grid of 6 by 2 cells. The field k is each cell's column, and -1 in a ghost cell."""
    x, y = 0.1 * np.arange(first, last + 1), [0.0, 0.5, 1.0]
    columns = np.tile(np.arange(first, last), 2)
    is_ghost = columns == ghost_column
    fields = array("k", np.where(is_ghost, -1, columns)) + array("vtkGhostType", 1 * is_ghost, "UInt8")
    geometry = {
        "ImageData": "",
        "RectilinearGrid": f"<Coordinates>{array('x', x)}{array('y', y)}{array('z', [0.0])}</Coordinates>",
        "StructuredGrid": f"<Points>{array('p', [(a, b, 0) for b in y for a in x], width=3)}</Points>",
    }
    return f'<Piece Extent="{first} {last} 0 2 0 0"><CellData>{fields}</CellData>{geometry[kind]}</Piece>'


def document(kind, body, attributes=""):
    return (
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian"><{kind} {attributes}>{body}</{kind}></VTKFile>'
    )


def grid(folder, name, kind, *pieces):
    return written(folder, name, document(kind, "".join(piece(kind, *columns) for columns in pieces), WHOLE))


def parallel(folder, kind, sources):
    """The index of `sources`, which maps names to first and last columns."""
    coordinate = '<PDataArray type="Float64"/>'
    body = '<PCellData><PDataArray Name="k" type="Float64"/><PDataArray Name="vtkGhostType" type="UInt8"/></PCellData>'
    body += f"<PCoordinates>{coordinate * 3}</PCoordinates>" if kind == "RectilinearGrid" else ""
    body += '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>' if kind == "StructuredGrid" else ""
    for name, (first, last) in sources.items():
        body += f'<Piece Extent="{first} {last} 0 2 0 0" Source={quoteattr(name)}/>'
    return written(folder, f"m.p{KINDS[kind]}", document(f"P{kind}", body, f'{WHOLE} GhostLevel="1"'))


def assert_columns(mesh, columns):
    assert mesh.nelements == 2 * len(columns)
    assert set(mesh.cell_data["k"]) == set(columns)
    np.testing.assert_allclose(mesh.p[0, mesh.t].mean(axis=0), 0.1 * mesh.cell_data["k"] + 0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_holds_only_its_pieces(tmp_path, kind):
    assert_columns(load_mesh(grid(tmp_path, "m", kind, (1, 2), (2, 3), (5, 6))), [1, 2, 5])


@pytest.mark.parametrize("kind", KINDS)
def test_a_parallel_grid_with_ghosts_a_gap_and_odd_names(tmp_path, kind):
    names = [f"{name}.{KINDS[kind]}" for name in ("R&D é", "Ann's")]
    grid(tmp_path, names[0], kind, (0, 3, 2))
    second = grid(tmp_path, names[1], kind, (1, 5, 1))
    written(tmp_path, f"{second.name}.gz", gzip.compress(second.read_bytes()))
    second.unlink()
    mesh = load_mesh(parallel(tmp_path, kind, {"idle": (0, -1), names[0]: (0, 3), names[1]: (1, 5)}))
    assert_columns(mesh, range(5))
    assert boundary_measure(mesh) == pytest.approx(3)


def test_a_piece_that_is_smaller_than_its_index_says(tmp_path):
    grid(tmp_path, "a.vti", "ImageData", (0, 3))
    assert "does not hold the extent" in refusal(parallel(tmp_path, "ImageData", {"a.vti": (0, 6)}))


def test_the_limit_applies_to_the_piece_and_not_the_whole(tmp_path):
    text = grid(tmp_path, "m.vti", "ImageData", (2, 4)).read_text().replace("0 6 0 2", "0 90000 0 90000")
    wide = f'<?xml version="1.0" encoding="UTF-16"?>{text}'.encode("utf-16")
    assert_columns(load_mesh(written(tmp_path, "m.vti", wide)), [2, 3])
    assert "limit" in refusal(written(tmp_path, "m.vti", text.replace("2 4 0 2", "0 90000 0 90000")))


def test_blocks_with_escapes_that_are_pieces_of_a_larger_grid(tmp_path):
    (tmp_path / "R&D").mkdir()
    grid(tmp_path / "R&D", "Ann's.vti", "ImageData", (0, 2))
    grid(tmp_path / "R&D", "é.vtr", "RectilinearGrid", (2, 3))
    body = """<Block name="a &lt; b"><DataSet name="soft" file="R&amp;D/Ann&apos;s.vti"/><DataSet/></Block>
        <!-- <DataSet file="lost.vti"/> --><DataSet name='hard' file='R&#38;D\\&#xe9;.vtr'/>"""
    text = document("vtkMultiBlockDataSet", body)
    mesh = load_mesh(written(tmp_path, "m.vtm.gz", gzip.compress(text.encode("utf-16"))))
    assert_columns(mesh, range(3))
    assert_measures(mesh, 0.3, subdomains={"a < b": 0.2, "soft": 0.2, "hard": 0.1})


def test_the_latest_step_of_a_series_with_all_its_parts(tmp_path):
    for name, start in (("left", 0), ("right", 1)):
        square = [[start, 0, 0], [start + 1, 0, 0], [start + 1, 1, 0], [start, 1, 0.0]]
        meshio.write_points_cells(tmp_path / f"{name}.vtu", square, [("quad", [range(4)])])
    entries = [("10", "left"), ("1e1", "right"), ("9", "lost")]
    body = "".join(f'<DataSet timestep="{time}" file="{name}.vtu"/>' for time, name in entries)
    assert boundary_measure(load_mesh(written(tmp_path, "m.pvd", document("Collection", body)))) == pytest.approx(6)
    assert "lists itself" in refusal(written(tmp_path, "m.pvd", document("Collection", '<DataSet file="m.pvd"/>')))


def test_an_exported_series_loads_again(tmp_path):
    solution = arbitrary(skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriP1()))
    mesh = load_mesh(solution.export(tmp_path / "R&D's.pvd"))
    np.testing.assert_array_equal(mesh.point_data["mean"], solution.mean())


def test_partitions_as_vtk_writes_them(tmp_path):
    collection = vtk.vtkPartitionedDataSetCollection()
    for index in range(2):
        image = vtk.vtkImageData()
        image.SetExtent(index, index + 1, 0, 1, 0, 0)
        collection.SetPartition(0, index, image)
    collection.GetMetaData(0).Set(collection.NAME(), "plate")
    writer = vtk.vtkXMLPartitionedDataSetCollectionWriter()
    writer.SetInputData(collection)
    writer.SetFileName(str(tmp_path / "m.vtpc"))
    assert writer.Write()
    assert_measures(load_mesh(tmp_path / "m.vtpc"), 2.0, subdomains={"plate": 2.0})


def test_the_last_step_of_a_vtkhdf_in_two_parts(tmp_path):
    squares = [[x + start, y, 0.0] for start in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    arrays = {"NumberOfPoints": [4, 4], "NumberOfCells": [1, 1], "NumberOfConnectivityIds": [4, 4], "Points": squares}
    arrays |= {"Connectivity": [0, 1, 2, 3] * 2, "Offsets": [0, 4] * 2, "Types": np.uint8([9, 9])}
    arrays |= {"CellData/k": [0.5, 0.5, 1.5, 2.5], "Steps/CellDataOffsets/k": [0, 2], "Steps/Values": [0.0, 1.0]}
    arrays |= {"Steps/PartOffsets": [0, 0], "Steps/NumberOfParts": [2, 2], "Steps/PointOffsets": [0, 0]}
    arrays |= {"Steps/CellOffsets": [[0], [0]], "Steps/ConnectivityIdOffsets": [[0], [0]]}
    with h5py.File(tmp_path / "m.vtkhdf", "w") as file:
        file.create_group("VTKHDF").update(arrays)
        file["VTKHDF"].attrs.update({"Type": np.bytes_("UnstructuredGrid"), "Version": [2, 0]})
        file["VTKHDF/Steps"].attrs["NSteps"] = 2
    mesh = load_mesh(tmp_path / "m.vtkhdf")
    assert boundary_measure(mesh) == pytest.approx(6)
    assert mesh.cell_data["k"].tolist() == [1.5, 2.5]
