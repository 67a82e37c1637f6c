"""Files that editors, transfers and full disks have changed."""

import contextlib
import warnings

import h5py
import numpy as np
import pytest
from mesh_checks import DATA, assert_measures, refusal, written

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning, MeshError

GENERATED = DATA / "generated"
TEXTS = [
    "rect_gmsh22_ascii.msh",
    "rect_gmsh41_ascii.msh",
    "rect_abaqus_element_sets.inp",
    "rect_netgen_names.vol",
    "lshape_medit_references.mesh",
    "rect_ansys_not_gmsh.msh",
    "rect_two_columns.xdmf",
    "box_inverted_tetrahedra.vtu",
]
BINARIES = ["box_gmsh22_binary.msh", "box_gmsh41_binary.msh", "box_med_groups.med"]


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "line_end"),
    [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n"), ("latin-1", "\r"), ("utf-8", " \n\n")],
)
def test_encodings_give_the_same_mesh(tmp_path, name, encoding, line_end):
    original = load_mesh(GENERATED / name)
    text = (GENERATED / name).read_text().replace("inlet", "entrée").replace("\n", line_end)
    mesh = load_mesh(written(tmp_path, name, text.encode(encoding)))
    np.testing.assert_array_equal(mesh.p[:, mesh.t], original.p[:, original.t])
    expected = {key.replace("inlet", "entrée"): facets.tolist() for key, facets in original.boundaries.items()}
    assert {key: facets.tolist() for key, facets in mesh.boundaries.items()} == expected


@pytest.mark.parametrize("name", [name for name in TEXTS + BINARIES if not name.endswith(".inp")])
def test_a_file_cut_anywhere_is_refused_or_whole(tmp_path, name):
    data, whole = (GENERATED / name).read_bytes(), load_mesh(GENERATED / name)
    for end in np.linspace(0, len(data) - 1, 60).astype(int):
        with contextlib.suppress(MeshError):
            mesh = load_mesh(written(tmp_path, name, data[:end]))
            assert (mesh.nelements, mesh.boundaries.keys()) == (whole.nelements, whole.boundaries.keys()), end


@pytest.mark.parametrize("name", TEXTS + BINARIES[:2])
def test_changed_bytes_raise_nothing_but_mesh_errors(tmp_path, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(30):
        data = bytearray((GENERATED / name).read_bytes())
        data[rng.integers(len(data))] = rng.choice(list(b"09-. x\n\xff"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)
            try:
                assert np.isfinite(load_mesh(written(tmp_path, name, bytes(data))).p).all()
            except MeshError:
                refused += 1
    assert refused


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.msh", "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\nN\n1 0 0 0\n$EndNodes\n".replace("\nN\n", "\n#\n")),
        ("m.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n# # 1 #\n2 1 0 #\n1\n0 0 0\n$EndNodes\n"),
        ("m.mesh", "MeshVersionFormatted 2\nDimension 2\nVertices\n#\n0 0 1\nEnd\n"),
        ("m.vol", "mesh3d\ndimension\n3\npoints\n#\n0 0 0\nendmesh\n"),
        ("m.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS N float\n0 0 0\n"),
        ("m.vtk", "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS N N 2\n"),
        ("m.vtu", '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="#"/></VTKFile>'),
        ("m.msh", "(2 3)\n(10 (1 1 # 1 3)(\n0 0 0\n))\n"),
    ],
)
def test_header_that_claims_too_much(tmp_path, name, text):
    text = text.replace(" N", " 900000000000") if name == "m.vtk" else text.replace("#", "900000000000")
    assert "claims" in refusal(written(tmp_path, name, text))


def test_hdf5_array_that_claims_too_much(tmp_path):
    with h5py.File(tmp_path / "m.med", "w") as file:
        file.create_dataset("ENS_MAA/mesh/NOE/COO", (10**8,), float)
        file["ENS_MAA/mesh"].attrs["ESP"] = 2
    assert "claims more than the file holds" in refusal(tmp_path / "m.med")


def test_what_is_no_mesh(tmp_path):
    assert "does not exist" in refusal(tmp_path / "lost.msh")
    assert "folder" in refusal(tmp_path)
    assert "empty" in refusal(written(tmp_path, "m.msh", "\n"))
    assert "not known" in refusal(written(tmp_path, "m.txt", "1 2 3\n"))
    assert "mesh it first" in refusal(written(tmp_path, "m.geo", "Point(1) = {0, 0, 0};\n"))
    assert "git lfs" in refusal(written(tmp_path, "m.msh", "version https://git-lfs.github.com/spec/v1\n"))
    with pytest.raises(MeshError, match="path"):
        load_mesh(None)


def test_gmsh_fields_follow_their_labels(tmp_path):
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n90 5 5 0\n7 1 0 0\n3 0 0 0\n8 1 1 0\n1 0 1 0\n$EndNodes\n"
        "$Elements\n3\n4 2 2 1 1 3 7 8\n2 2 2 1 1 3 8 1\n9 2 2 2 1 3 8 1\n$EndElements\n"
        '$NodeData\n1\n"start value"\n1\n0.0\n3\n0\n1\n4\n1 0\n3 0\n7 1\n8 1\n$EndNodeData\n'
        '$ElementData\n1\n"k"\n1\n0.0\n3\n0\n1\n1\n9 0.25\n$EndElementData\n'
    )
    mesh = load_mesh(written(tmp_path, "m.msh", text))
    assert_measures(mesh, 1, subdomains={"1": 1, "2": 0.5})
    np.testing.assert_array_equal(mesh.point_data["start value"], mesh.p[0])
    np.testing.assert_array_equal(mesh.cell_data["k"], [np.nan, 0.25])


def test_gmsh_geometry_of_higher_dimension_than_the_cells(tmp_path):
    text = (GENERATED / "interval_gmsh41.msh").read_text().replace("$Entities\n3 2 0 0", "$Entities\n3 2 1 0")
    one_more = ("$EndEntities", "1 0 0 0 2 1 0 0 0\n$EndEntities")
    assert "physical surface" in refusal(written(tmp_path, "m.msh", text.replace(*one_more)))
    text = (GENERATED / "rect_gmsh41_ascii.msh").read_text().replace("$Entities\n6 7 2 0", "$Entities\n6 7 2 1")
    with pytest.warns(AccuracyWarning, match="Physical Volume"):
        load_mesh(written(tmp_path, "m.msh", text.replace(*one_more)))
