"""Meshes from meshio, second files of facets, and the formats of other meshers."""

import gzip
import operator
import pickle
import shutil
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor, wait

import h5py
import meshio
import numpy as np
import pytest
import skfem
import skfem.io.meshio
import vtk
from mesh_checks import DATA, assert_measures, boundary_measure, refusal, written
from scipy.io import netcdf_file
from vtk.util.numpy_support import numpy_to_vtk

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning, MeshError

FORMATS = DATA / "formats"
TEXTS = ["avs_ucd.inp", "comsol.mphtxt", "dolfin_xml_domains.xml", "freefem.msh", "salome.unv", "su2_marker_names.su2"]


def groups(mesh):
    return [{name: list(members) for name, members in kind.items()} for kind in (mesh.boundaries, mesh.subdomains)]


@pytest.mark.parametrize(
    "name", ["rect_gmsh22_ascii.msh", "rect_gmsh41_ascii.msh", "box_med_groups.med", "rect_plane_xz.msh"]
)
def test_a_meshio_mesh_loads_as_its_file_does_and_is_not_altered(name):
    source = meshio.read(DATA / "generated" / name)
    before = pickle.dumps(source)
    mesh, expected = load_mesh(source, merge=True), load_mesh(DATA / "generated" / name)
    assert groups(mesh) == groups(expected)
    np.testing.assert_array_equal(mesh.p, expected.p)
    for values in (mesh.doflocs, *mesh.point_data.values(), *mesh.cell_data.values()):
        values[...] = 0
    assert pickle.dumps(source) == before


def test_a_cubic_tetrahedron_is_not_taken_for_a_hexahedron():
    with pytest.raises(MeshError, match="tetra20"):
        load_mesh(meshio.Mesh(np.random.default_rng(0).random((20, 3)), [("tetra20", [np.arange(20)])]))


def test_facets_with_their_own_rounded_nodes_and_any_name():
    points = np.array([[1e-7, 1], [0, 0], [0.5, 0]])
    facets = meshio.Mesh(points, [("line", [[0, 1], [1, 2]])], cell_data={"mine": [[7, 0]]})
    mesh = load_mesh(FORMATS / "fenics_pair.xdmf", facets=facets)
    assert list(mesh.boundaries) == ["7"]
    assert_measures(mesh, 2.0, {"7": 1.0})
    facets.points[0, 0] = 0.2
    with pytest.raises(MeshError, match="nodes are not those of the mesh"):
        load_mesh(FORMATS / "fenics_pair.xdmf", facets=facets)
    with pytest.raises(MeshError, match="no cells of dimension 1"):
        load_mesh(FORMATS / "fenics_pair.xdmf", facets=FORMATS / "fenics_pair.xdmf")


def dolfin_function(dim, values):
    entities = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
    return f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(values)}">{entities}</mesh_function></dolfin>'


@pytest.mark.parametrize("numbering", [sorted, list], ids=["by corners", "as the cells meet them"])
@pytest.mark.parametrize("source", [skfem.MeshTri().refined(2), skfem.MeshTet().refined(1)], ids=["2D", "3D"])
def test_both_of_dolfins_numberings_of_facets(tmp_path, source, numbering):
    cells = np.sort(source.t.T).tolist()
    meshio.dolfin.write(tmp_path / "m.xml", meshio.Mesh(source.p.T, {["triangle", "tetra"][source.dim() - 2]: cells}))
    met = dict.fromkeys((*cell[:corner], *cell[corner + 1 :]) for cell in cells for corner in range(len(cell)))
    tags = [5 * (not source.p[0, list(facet)].any()) for facet in numbering(met)]
    file = written(tmp_path, "tags.xml", dolfin_function(source.dim() - 1, tags))
    mesh = load_mesh(tmp_path / "m.xml", facets=file)
    assert_measures(mesh, 1.0, {"5": 1.0})
    assert not mesh.p[0, mesh.facets[:, mesh.boundaries["5"]]].any()
    with pytest.raises(MeshError, match="another mesh"):
        load_mesh(FORMATS / "dolfin_gzipped.xml.gz", facets=file)


def test_the_files_of_dolfin_convert_are_found_and_its_interface_faces_one_way(tmp_path):
    assert_measures(load_mesh(FORMATS / "dolfin_converted_plate.xml"), 2.0, {"3": 1.0, "4": 2.0})
    source = skfem.MeshTri().refined(3)
    meshio.dolfin.write(tmp_path / "m.xml", meshio.Mesh(source.p.T, {"triangle": source.t.T}))
    written(tmp_path, "m_physical_region.xml", dolfin_function(2, 1 + (source.p[0, source.t].mean(axis=0) > 0.5)))
    written(tmp_path, "m_facet_region.xml", dolfin_function(1, 9 * (source.p[0, source.facets] == 0.5).all(axis=0)))
    mesh = load_mesh(tmp_path / "m.xml")
    basis = skfem.FacetBasis(mesh, mesh.elem(), facets=mesh.boundaries["9"])
    assert abs((basis.normals[0] * basis.dx).sum()) == pytest.approx(1.0)


@pytest.mark.parametrize("name", [*TEXTS, "sms.2dm"])
@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8-sig", "\r\n"), ("utf-16", " \n\n"), ("latin-1", "\r")])
def test_encodings_give_the_same_mesh(tmp_path, name, encoding, line_end):
    text = (FORMATS / name).read_text().replace("\n", line_end)
    mesh, expected = load_mesh(written(tmp_path, name, gzip.compress(text.encode(encoding)))), load_mesh(FORMATS / name)
    assert groups(mesh) == groups(expected)
    np.testing.assert_array_equal(mesh.p, expected.p)


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_without_its_last_lines_is_refused(tmp_path, name):
    lines = (FORMATS / name).read_text().splitlines()
    assert "truncated" in refusal(written(tmp_path, name, "\n".join(lines[:-2])))


def test_comsol_numbers_selections_and_quadrilaterals(tmp_path):
    text = (FORMATS / "comsol.mphtxt").read_text()
    text = text[: text.index("3 tri")] + "4 quad\n4\n2\n0 2 1 3\n2 4 3 5\n2\n1\n2\n"
    text += "0 0 1\n9 Selection # class\n0\n8 floor #1 # Label\n5 mesh1\n1\n1\n1\n"
    assert_measures(load_mesh(written(tmp_path, "m.mphtxt", text)), 2.0, {"1": 1, "2": 2, "floor #1": 2}, {"2": 1.5})


def test_2dm_with_a_sloping_bed_and_a_node_string(tmp_path):
    text = (FORMATS / "sms.2dm").read_text().replace(
        "ND 6 2 1 0", "ND 6 2 1 -3"
    ) + 'NS 1 3\nNS -5 shore\nMAT 2 "sand"\n'
    mesh = load_mesh(written(tmp_path, "m.2dm", text))
    assert_measures(mesh, 2.0, {"shore": 2.0}, {"sand": 1.5})
    assert mesh.point_data["elevation"].tolist() == [0, 0, 0, 0, 0, -3]


def test_triangle_with_its_segments_or_only_marked_nodes(tmp_path):
    shutil.copy(FORMATS / "triangle_2d.1.ele", tmp_path / "m.ele")
    written(tmp_path, "m.node", "6 2 0 1\n1 0 0 3\n2 0 1 3\n3 .5 0 0\n4 .5 1 0\n5 2 0 4\n6 2 1 4\n")
    with pytest.warns(AccuracyWarning, match="only nodes are marked"):
        assert_measures(load_mesh(tmp_path / "m.node"), 2.0, {"3": 1.0, "4": 1.0})
    written(tmp_path, "m.poly", "0 2 0 1\n2 1\n1 1 3 8\n2 3 5 8\n0\n# by Triangle\n")
    assert_measures(load_mesh(tmp_path / "m.ele"), 2.0, {"8": 2.0})


def test_unv_with_a_quadratic_triangle_and_a_mass(tmp_path):
    places = [(0, 0), (1, 0), (2, 0), (1, 1), (0, 2), (0, 1)]
    nodes = "".join(f"{label} 1 1 11\n{x}D0 {y}D0 0D0\n" for label, (x, y) in enumerate(places, 11))
    cells = "1 42 1 1 7 6\n11 12 13 14 15 16\n2 22 1 1 7 3\n0 1 1\n13 14 15\n3 161 1 1 7 1\n11\n"
    sets = "1 0 0 0 0 0 0 1\nslope\n8 2 0 0\n2 0 0 0 0 0 0 2\n5\n7 11 0 0 7 13 0 0\n"
    text = "".join(f"    -1\n  {kind}\n{body}    -1\n" for kind, body in ((2411, nodes), (2412, cells), (2477, sets)))
    with pytest.warns(AccuracyWarning, match="161"):
        assert_measures(load_mesh(written(tmp_path, "m.unv", text)), 2.0, {"slope": 8**0.5, "5": 2.0})


def test_exodus_with_a_quadratic_triangle_far_from_the_origin(tmp_path):
    x, y = np.array([[0, 2, 0, 1, 1, 0], [0, 0, 2, 0, 1, 1]]) / 3 + 1e6
    sizes = {"len_string": 33, "num_dim": 2, "num_nodes": 6, "num_elem": 1, "num_el_blk": 1, "num_el_in_blk1": 1}
    sizes |= {"num_nod_per_el1": 6, "num_side_sets": 1, "num_side_ss1": 1, "num_node_sets": 1, "num_nod_ns1": 3}
    arrays = {
        "coordx": (x, "num_nodes"), "coordy": (y, "num_nodes"), "eb_prop1": ([10], "num_el_blk"),
        "connect1": ([[1, 2, 3, 4, 5, 6]], "num_el_in_blk1", "num_nod_per_el1"), "eb_status": ([1], "num_el_blk"),
        "ss_prop1": ([7], "num_side_sets"), "ss_status": ([1], "num_side_sets"), "elem_ss1": ([1], "num_side_ss1"),
        "side_ss1": ([2], "num_side_ss1"), "ns_prop1": ([8], "num_node_sets"), "ns_status": ([1], "num_node_sets"),
        "node_ns1": ([1, 4, 2], "num_nod_ns1"),
    }  # fmt: skip
    with netcdf_file(tmp_path / "m.exo", "w") as file:
        file.version = file.api_version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 1, "a triangle"
        for name, size in {"time_step": None, **sizes}.items():
            file.createDimension(name, size)
        for name, (values, *shape) in arrays.items():
            file.createVariable(name, "d" if name.startswith("coord") else "i", shape)[:] = values
        file.variables["connect1"].elem_type = "TRI6"
    mesh = load_mesh(tmp_path / "m.exo")
    assert type(mesh) is skfem.MeshTri2
    assert_measures(mesh, 2 / 9, {"7": 8**0.5 / 3, "8": 2 / 3}, {"10": 2 / 9}, rtol=1e-8)


def test_cgns_conditions_on_nodes(tmp_path):
    shutil.copyfile(FORMATS / "standard.cgns", tmp_path / "m.cgns")
    assert_measures(load_mesh(tmp_path / "m.cgns"), 2.0, subdomains={"S_1": 2.0})
    with h5py.File(tmp_path / "m.cgns", "r+") as file:
        del file["standard.cgns/m_Part0/ZoneBC/S_1/GridLocation"]  # Its range, 1 to 2, then counts nodes.
    assert_measures(load_mesh(tmp_path / "m.cgns"), 2.0, {"S_1": 1.0})


def test_structured_cgns_zones_are_joined_and_keep_their_boundaries(tmp_path):
    def node(parent, name, label, values=None):
        values = np.frombuffer(values.encode(), np.int8) if isinstance(values, str) else values
        kind = "MT" if values is None else {"int8": "C1", "int32": "I4", "float64": "R8"}[values.dtype.name]
        child = parent.create_group(name, track_order=True)
        for key, text, size in (("name", name, 33), ("label", label, 33), ("type", kind, 3)):
            child.attrs[key] = np.array(text, f"S{size}")
        child.attrs["flags"] = np.int32([1])
        if values is not None:
            child[" data"] = values
        return child

    shutil.copyfile(FORMATS / "standard.cgns", tmp_path / "m.cgns")
    with h5py.File(tmp_path / "m.cgns", "r+") as file:
        del file["standard.cgns"]
        base = node(file, "base", "CGNSBase_t", np.int32([3, 3]))
        for name, start in (("soft", 0), ("hard", 1)):
            zone = node(base, name, "Zone_t", np.int32([[2, 3, 4], [1, 2, 3], [0, 0, 0]]))
            node(zone, "ZoneType", "ZoneType_t", "Structured")
            grid = node(zone, "GridCoordinates", "GridCoordinates_t")
            for axis, values in zip("ZYX", np.mgrid[0:1:4j, 0:1:3j, start : start + 1 : 2j], strict=True):
                node(grid, f"Coordinate{axis}", "DataArray_t", values)
            wall = node(node(zone, "ZoneBC", "ZoneBC_t"), "floor", "BC_t", "BCWall")
            node(wall, "PointRange", "IndexRange_t", np.int32([[1, 1, 1], [2, 1, 4]]))
    mesh = load_mesh(tmp_path / "m.cgns")
    assert_measures(mesh, 2.0, {"floor": 2.0}, {"soft": 1.0, "hard": 1.0})
    assert boundary_measure(mesh) == pytest.approx(10)
    assert not mesh.p[1, mesh.facets[:, mesh.boundaries["floor"]]].any()


@pytest.mark.parametrize(("writer", "suffix"), [("RectilinearGrid", "vtr"), ("StructuredGrid", "vts")])
def test_structured_grids_keep_their_digits(tmp_path, writer, suffix):
    x, y = np.array([0, 1, 3]) / 3 + 1e6, np.array([0.0, 2.0])
    grid = getattr(vtk, f"vtk{writer}")(dimensions=(3, 2, 1))
    if suffix == "vtr":
        grid.x_coordinates, grid.y_coordinates, grid.z_coordinates = x, y, np.zeros(1)
    else:
        places = np.column_stack([np.tile(x, 2), y.repeat(3), np.zeros(6)])
        grid.SetPoints(vtk.vtkPoints(data=numpy_to_vtk(places, deep=True)))
    path = tmp_path / f"m.{suffix}"
    assert getattr(vtk, f"vtkXML{writer}Writer")(file_name=str(path), input_data_object=grid).Write()
    np.testing.assert_array_equal(np.unique(load_mesh(path).p[0]), x)


def test_fluent_zones_listed_in_another_order(tmp_path):
    shutil.copyfile(FORMATS / "fluent_hdf5.msh.h5", tmp_path / "m.cas.h5")
    with h5py.File(tmp_path / "m.cas.h5", "r+") as file:
        zones = file["meshes/1/cells/zoneTopology"]
        zones["minId"][:] = zones["maxId"][:] = [2, 1]
    assert_measures(load_mesh(tmp_path / "m.cas.h5"), 2.0, {"inlet": 1.0}, {"soft": 1.5, "hard": 0.5})


def test_avs_with_fields(tmp_path):
    source = skfem.MeshHex().refined(1)
    cells = skfem.io.meshio.to_meshio(source).cells
    meshio.avsucd.write(
        tmp_path / "m.inp", meshio.Mesh(source.p.T, cells, {"u": source.p[0]}, {"k": [np.full(8, 0.5)]})
    )
    mesh = load_mesh(tmp_path / "m.inp")
    assert_measures(mesh, 1.0)
    np.testing.assert_array_equal(mesh.point_data["u"], mesh.p[0])
    np.testing.assert_array_equal(mesh.cell_data["k"], np.full(8, 0.5))


def image(start):
    grid = vtk.vtkImageData()
    grid.SetExtent(start, start + 2, 0, 2, 0, 1)
    grid.SetSpacing(0.5, 0.5, 1)
    return grid


def test_the_blocks_of_a_vtm_are_named_and_joined(tmp_path):
    blocks = vtk.vtkMultiBlockDataSet()
    for index, name in enumerate(["soft", "hard"]):
        blocks.SetBlock(index, image(2 * index))
        blocks.GetMetaData(index).Set(blocks.NAME(), name)
    assert vtk.vtkXMLMultiBlockDataWriter(file_name=str(tmp_path / "m.vtm"), input_data_object=blocks).Write()
    mesh = load_mesh(tmp_path / "m.vtm")
    assert_measures(mesh, 2.0, subdomains={"soft": 1.0, "hard": 1.0})
    assert boundary_measure(mesh) == pytest.approx(10)
    shutil.rmtree(tmp_path / "m")
    assert "does not exist" in refusal(tmp_path / "m.vtm")


def test_lz4(tmp_path):
    writer = vtk.vtkXMLUnstructuredGridWriter(file_name=str(tmp_path / "m.vtu"))
    writer.SetInputData(vtk.vtkAppendFilter()(image(0)))
    writer.SetCompressorTypeToLZ4()
    assert writer.Write()
    assert_measures(load_mesh(tmp_path / "m.vtu"), 1.0)


@pytest.mark.parametrize("name", ["exodus_tetrahedra.e", "structured_xml.vti"])
def test_what_a_library_cannot_read_is_refused_in_silence(tmp_path, capfd, name):
    data = (FORMATS / name).read_bytes()
    assert "truncated" in refusal(written(tmp_path, name, data[: -len(data) // 8]))
    assert capfd.readouterr() == ("", "")


def test_without_vtk_the_error_gives_the_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    assert 'pip install "fechaos[vtk]"' in refusal(FORMATS / "standard.cgns")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("m.mesh", "MFEM mesh v1.0\n\ndimension\n2\n", "mfem"),
        ("m.msh", "MESH dimension 2 ElemType Triangle Nnode 3\nCoordinates\n", "gid"),
        ("m.k", "*KEYWORD\n*NODE\n1,0,0,0\n", "ls-dyna"),
        ("m.su2", "NZONE= 2\nNDIME= 2\nNDIME= 2\n", "zones"),
    ],
)
def test_a_sound_file_is_not_called_corrupt(tmp_path, name, text, cause):
    message = refusal(written(tmp_path, name, text))
    assert cause in message
    assert "export" in message
    assert "corrupt" not in message


def test_threads_leave_the_streams_and_the_filters_alone(tmp_path):
    path = written(tmp_path, "m.off", "OFF\n3 1 0\n0 0 0\n1 0 0\n0 1 0\n3 0 1 2\n")
    before = (sys.stdout, sys.stderr, warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        loads = [pool.submit(load_mesh, path) for _ in range(2)]
        while True:
            finished = not wait(loads, timeout=0.005).not_done
            assert all(map(operator.is_, before, (sys.stdout, sys.stderr, warnings.filters)))
            if finished:
                break
    assert [load.result().nelements for load in loads] == [1, 1]
