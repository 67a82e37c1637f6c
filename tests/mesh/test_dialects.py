"""The less common ways in which files of each format say what they hold. The plate is 2 by 1, cut at x = 0.5."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_checks import assert_measures, refusal, written

from fechaos.mesh.formats.source import numbers
from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning, MeshError

pytestmark = pytest.mark.filterwarnings("error::fechaos.support.errors.AccuracyWarning")

POINTS = np.array([[0, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.5, 1, 0], [2, 0, 0], [2, 1, 0]])
QUADS = np.array([[0, 2, 3, 1], [2, 4, 5, 3]])
HALVES = {"1": 0.5, "2": 1.5}


def nodes_as(layout):
    return "".join(layout.format(label, *point) + "\n" for label, point in enumerate(POINTS, 1))


ABAQUS = "*NODE\n" + nodes_as("{}, {}, {}") + "*ELEMENT, TYPE=CPS4, ELSET=all\n1, 1, 3, 4, 2\n2, 3, 5, 6, 4\n"
NBLOCK = "NBLOCK,3\n(1i9,3e20.9e3)\n" + nodes_as("{:9}{:20.9E}{:20.9E}{:20.9E}")
EBLOCK = "EBLOCK,19,SOLID\n(19i3)\n  1  1  1  1  0  0  0  0  4  0  1  1  3  4  2\n"
EBLOCK += "  2  1  1  1  0  0  0  0  4  0  2  3  5  6  4\n-1\n"
GRIDS = nodes_as("GRID,{},,{},{},{}")
SHELLS = "CQUAD4,1,1,1,3,4,2\nCQUAD4,2,2,3,5,6,4\n"
IMAGE = "# vtk DataFile Version 5.1\nimage\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\n"


def load(folder, name, text):
    return load_mesh(written(folder, name, text))


def middles(mesh, name):
    return sorted(mesh.p[:, mesh.facets[:, mesh.boundaries[name]]].mean(axis=1).T.tolist())


@pytest.mark.parametrize(
    ("kind", "side", "middle"),
    [
        ("S4", "S3", [1.25, 0]),
        ("S4R", "S4", [2, 0.5]),
        ("M3D4", "S5", [1.25, 1]),
        ("S4", "S6", [0.5, 0.5]),
        ("S4", "E3", [1.25, 1]),
        ("CPS4", "S3", [1.25, 1]),
    ],
)
def test_edges_of_shells_and_of_plane_elements(tmp_path, kind, side, middle):
    mesh = load(tmp_path, "m.inp", ABAQUS.replace("CPS4", kind) + f"*SURFACE, NAME=edge\n2, {side}\n")
    assert middles(mesh, "edge") == [middle]


def test_the_face_of_a_shell_is_no_edge(tmp_path):
    mesh = load(tmp_path, "m.inp", ABAQUS.replace("CPS4", "S4") + "*SURFACE, NAME=top\n2, S2\n")
    assert_measures(mesh, 2, subdomains={"top": 1.5})
    assert not mesh.boundaries


@pytest.mark.parametrize(("operation", "length"), [("UNION", 3), ("INTERSECTION", 0.5), ("DIFFERENCE", 1.5)])
@pytest.mark.parametrize(
    "surfaces",
    [
        "*SURFACE, NAME=a\nall, S1\n*SURFACE, NAME=b\n1, S1\n1, S4\n",
        "*SURFACE, NAME=a, TYPE=NODE\n1\n3\n5\n*SURFACE, NAME=b, TYPE=NODE\n1\n2\n3\n",
    ],
    ids=["faces", "nodes"],
)
def test_combined_surfaces(tmp_path, surfaces, operation, length):
    mesh = load(tmp_path, "m.inp", f"{ABAQUS}{surfaces}*SURFACE, NAME=c, COMBINE={operation}\nA, b\n")
    if "NODE" in surfaces and operation == "DIFFERENCE":  # One node is left, and spans no facet.
        assert "c" not in mesh.boundaries
    else:
        assert_measures(mesh, 2, {"c": length})


def test_combined_surfaces_of_an_instance(tmp_path):
    part = f"*PART, NAME=p\n{ABAQUS}*SURFACE, NAME=a\nall, S1\n*END PART\n"
    assembly = "*ASSEMBLY\n*INSTANCE, NAME=i, PART=p\n*END INSTANCE\n*SURFACE, NAME=b\ni.1, S4\n"
    mesh = load(tmp_path, "m.inp", f"{part}{assembly}*SURFACE, NAME=c, COMBINE=UNION\ni.a, b\n*END ASSEMBLY\n")
    assert_measures(mesh, 2, {"c": 3})


def test_parameters_in_the_mesh(tmp_path):
    definitions = "*PARAMETER\nhalf = sqrt(4.)  # m\nlength = 2 * half - 1\nkind = 'CPS4'\nother = [1, 2]\n"
    deck = definitions + ABAQUS.replace(", 2.0,", ", <length>,").replace("CPS4", "<kind>") + "*DENSITY\n<other>\n"
    assert_measures(load(tmp_path, "m.inp", deck), 3)


@pytest.mark.parametrize("expression", ["open('x')", "9 ** 9 ** 9", "5 / 2", "'a' * 9", "missing"])
def test_a_parameter_that_is_not_plain_arithmetic_is_refused(tmp_path, expression):
    message = refusal(written(tmp_path, "m.inp", f"*PARAMETER\nx = {expression}\n" + ABAQUS.replace(" 2.0,", " <x>,")))
    assert "<x>" in message
    assert "corrupt" not in message


def test_surplus_nodes_on_some_lines(tmp_path):
    assert_measures(load(tmp_path, "m.inp", ABAQUS.replace("6, 4\n", "6, 4, 1, 2, 0, 0, 0,\n")), 2)


@pytest.mark.parametrize(
    "text",
    [
        "solid=1\nET,1,MESH200,6\n" + NBLOCK + "-1\n" + EBLOCK,
        "ETBLOCK,1,1\n(2i9,19a9)\n        1      200        6\n-1\n" + NBLOCK + EBLOCK,
        "et,1,plane55\n"
        + NBLOCK
        + "! the elements\n/wb,elem,start\n"
        + EBLOCK
        + "*set,tid,4\net,tid,170\ntype,tid\nen,9,n+1\n",
        "ET,1,55\n" + nodes_as("N,{},{},{}") + "E,1,3,4,2 $ MAT,2 $ E,3,5\nEMORE,6,4\n",
        "ET,,55\nsteel = 2\n" + nodes_as("N,{},{},{}") + "EN,7,1,3,4,2\nMAT,steel\nEN,9,3,5,6,4\n",
        "ET,1,55\n"
        + nodes_as("N,R5.3,LOC,{},0,0,{},{},{}")
        + "N,R5.3,LOC,-1,\nEN,R5.5,ATTR,4,1,1,1,1,0,1,0,0,0\nEN,R5.5,NODE,1,3,4,2\n"
        + "EN,R5.5,ATTR,4,2,1,1,1,0,2,0,0,0\nEN,R5.5,NODE,3,5,6,4\nEN,R5.5,ATTR,-1\n",
        "ET,3,55\n" + NBLOCK + "EBLOCK,10\n(15i3)\n  1  3  1  1  0  1  3  4  2\n  2  3  1  2  0  3  5  6  4\n-1\n",
    ],
    ids=["mesh200", "etblock", "workbench", "typed", "parameter", "archived", "not solid"],
)
def test_forms_of_apdl(tmp_path, text):
    assert_measures(load(tmp_path, "m.cdb", text), 2, subdomains=HALVES)


def test_apdl_components_chosen_by_label(tmp_path):
    chosen = "NSEL,S,NODE,,1\nNSEL,A,NODE,,3\nCM,floor,NODE\nESEL,S,ELEM,,2\nCM,hard,ELEM\n"
    assert_measures(load(tmp_path, "m.cdb", "ET,1,55\n" + NBLOCK + EBLOCK + chosen), 2, {"floor": 0.5}, {"hard": 1.5})


@pytest.mark.parametrize("command", ["EGEN,2,2,1", "CSYS,1\nN,9,1,30", "N,9,a/2", "E,3,5,n+1,4"])
def test_apdl_that_computes_its_mesh_is_refused(tmp_path, command):
    message = refusal(written(tmp_path, "m.cdb", "ET,1,55\n" + nodes_as("N,{},{},{}") + f"E,1,3,4,2\n{command}\n"))
    assert "cdwrite" in message
    assert "corrupt" not in message


def test_nastran_conrod_has_no_property(tmp_path):
    mesh = load(tmp_path, "m.bdf", GRIDS + "CROD,1,1,1,3\nCONROD,2,3,5,1,0.25\n")
    assert_measures(mesh, 2, subdomains={"1": 0.5})
    assert list(mesh.subdomains) == ["1"]


def test_nastran_includes_nested_wrapped_and_outside_the_bulk_data(tmp_path):
    (tmp_path / "sub").mkdir()
    written(tmp_path, "grids.bdf", GRIDS.replace("2.0", "50."))
    written(tmp_path, "sub/grids.bdf", GRIDS)
    written(tmp_path, "sub/part.bdf", "INCLUDE 'grids.bdf'\n" + SHELLS)
    deck = "INCLUDE 'lost.dmap'\nCEND\nBEGIN BULK\nINCLUDE 'sub/\n   part.bdf'\nENDDATA\nINCLUDE 'lost.dat'\n"
    assert_measures(load(tmp_path, "m.bdf", deck), 2)


def test_nastran_comma_after_a_mark_and_names_before_properties(tmp_path):
    names = "$ Elements and Element Properties for region : soft\nPSHELL,1,1\n$*  Property: hard one\nPSHELL  2\n"
    frame = "CORD2R,5,,1.,0.,0.,1.,0.,1.,+A,\n+A,1.,1.,0.\n"
    mesh = load(tmp_path, "m.bdf", frame + GRIDS.replace(",,", ",5,") + names + SHELLS)
    assert_measures(mesh, 2, subdomains={"soft": 0.5, "hard one": 1.5})
    np.testing.assert_allclose(mesh.p.max(axis=1), [1, 2])


@pytest.mark.parametrize(
    "ending", [b"\nEnd of Binary Section 2012)", b"())", b")", b"(\3\0\0\0)\nEnd of Binary Section 2012)"]
)
def test_binary_fluent_cell_zones(tmp_path, ending):
    faces = np.int32([3, 4, 1, 2, 2, 1, 1, 0, 1, 3, 1, 0, 4, 2, 1, 0, 3, 5, 2, 0, 5, 6, 2, 0, 6, 4, 2, 0])
    text = b"(2 2)\n(12 (0 1 2 0))\n(3010 (1 1 6 1 2)\n(%b)\nEnd of Binary Section 3010)\n" % POINTS[:, :2].tobytes()
    text += b"(2012 (1 1 1 1 3)%b\n(2012 (2 2 2 1 3)%b\n" % (ending, ending)
    text += b"(2013 (3 1 7 3 2)\n(%b)\nEnd of Binary Section 2013)\n" % faces.tobytes()
    assert_measures(load(tmp_path, "m.msh", text), 2, subdomains=HALVES)


def with_fields(path, **fields):
    meshio.write_points_cells(path, POINTS, [("quad", QUADS)], cell_data={k: [np.array(v)] for k, v in fields.items()})
    return path


@pytest.mark.parametrize("suffix", ["vtu", "vtk"])
@pytest.mark.parametrize(
    ("name", "flag", "area"),
    [("vtkGhostType", 1, 1.5), ("vtkGhostType", 32, 1.5), ("vtkGhostType", 16, 2), ("vtkGhostLevels", 2, 1.5)],
)
def test_ghost_cells_are_left_out(tmp_path, suffix, name, flag, area):
    mesh = load_mesh(with_fields(tmp_path / f"m.{suffix}", material=[1, 2], **{name: [flag, 0]}))
    assert_measures(mesh, area, subdomains={"2": 1.5})
    assert mesh.cell_data["material"][-1] == 2


@pytest.mark.parametrize("name", ["subdomains", "cell_tags", "Cell tags", "RegionId", "MaterialID", "markers", "f"])
def test_other_names_for_tags(tmp_path, name):
    assert_measures(load_mesh(with_fields(tmp_path / "m.xdmf", **{name: [1, 2]})), 2, subdomains=HALVES)


def test_a_field_of_whole_numbers_is_not_always_tags(tmp_path):
    assert not load_mesh(with_fields(tmp_path / "m.vtu", conductivity=[1, 2], f=[1.0, 2.0])).subdomains


def test_two_fields_that_could_be_the_tags_warn(tmp_path):
    with pytest.warns(AccuracyWarning, match="regions.*markers"):
        load_mesh(with_fields(tmp_path / "m.vtu", regions=[1, 2], markers=[3, 3]))


@pytest.mark.parametrize(
    "data",
    [
        "VECTORS v float\n1 1 1 1 1 1\nMETADATA\nCOMPONENT_NAMES\n\ny\n\n\n",
        "VECTORS v float\n1 1 1 1 1 1\nMETADATA\nCOMPONENT_NAMES\nx\n\nz\nINFORMATION 1\nNAME A LOCATION b\nDATA 1\n\n",
        "PEDIGREE_IDS id string\na%20b\n\n\n",
        "FIELD FieldData 1\nid 1 2 variant\n6 1\n13 a\n",
    ],
)
def test_legacy_vtk_notes_and_texts_are_passed_over(tmp_path, data):
    mesh = load(tmp_path, "m.vtk", f"{IMAGE}CELL_DATA 2\n{data}SCALARS k float\nLOOKUP_TABLE default\n3 4\n")
    assert mesh.cell_data["k"].tolist() == [3, 4]


def test_legacy_vtk_extent_and_direction(tmp_path):
    grid = "EXTENT 2 4 1 2 0 0\nSPACING 2 1 1\nORIGIN 10 0 0\nDIRECTION 0 -1 0 1 0 0 0 0 1"
    mesh = load(tmp_path, "m.vtk", IMAGE.replace("DIMENSIONS 3 2 1", grid))
    np.testing.assert_allclose([mesh.p.min(axis=1), mesh.p.max(axis=1)], [[8, 4], [9, 8]])


def test_a_vtk_table_is_not_called_corrupt(tmp_path):
    message = refusal(written(tmp_path, "m.vtk", IMAGE.split("STRUCT")[0] + "TABLE\nROW_DATA 0\n"))
    assert "not a grid" in message


def test_xdmf_slabs_and_sets(tmp_path):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file["points"], file["cells"], file["p"] = POINTS[None], QUADS[None], np.arange(18.0).reshape(3, 6)
    text = """<Xdmf><Domain><Grid Name="g">
<Geometry Type="XYZ"><DataItem Dimensions="6 3" Format="HDF">m.h5:points|0 0 0:1 1 1:1 6 3:1 6 3</DataItem></Geometry>
<Topology Type="Quadrilateral"><DataItem Dimensions="2 4" Format="HDF">m.h5:cells</DataItem></Topology>
<Attribute Name="a"><Information/><DataItem Dimensions="6" Format="HDF">m.h5:p|1 0:1 1:1 6:3 6</DataItem></Attribute>
<Attribute Name="b"><DataItem ItemType="HyperSlab" Dimensions="1 6"><DataItem Dimensions="3 2">2 0 1 1 1 6</DataItem>
<DataItem Dimensions="3 6" Format="HDF">m.h5:p</DataItem></DataItem></Attribute>
<Set Name="hard" SetType="Cell"><DataItem Dimensions="1">1</DataItem></Set>
<Set Name="inlet" SetType="Node"><DataItem Dimensions="2">0 1</DataItem></Set>
</Grid></Domain></Xdmf>"""
    mesh = load(tmp_path, "m.xdmf", text)
    assert_measures(mesh, 2, {"inlet": 1}, {"hard": 1.5})
    np.testing.assert_array_equal([mesh.point_data["a"], mesh.point_data["b"]], np.arange(6, 18).reshape(2, 6))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.inp", ABAQUS + "*SURFACE, NAME=a\n1, S5\n", "no side S5"),
        ("m.inp", ABAQUS + "*SURFACE, NAME=a\n9, S1\n", "do not exist"),
        ("m.inp", ABAQUS + "*SURFACE, NAME=a, CROP\nb\n", "cropped"),
        ("m.inp", ABAQUS + "*SURFACE, NAME=a, COMBINE=UNION\nb, c\n", "not all its parts"),
        ("m.inp", ABAQUS.replace("CPS4", "CPS3") + "*STEP\n", "more than 3 nodes"),
        ("m.bdf", GRIDS + SHELLS + "CHBDYE,9,1,2\n", "CHBDYE"),
        ("m.cdb", "ET,1,55\n" + NBLOCK + EBLOCK + "NSEL,S,LOC,X,0\nCM,inlet,NODE\n", "inlet"),
        ("m.cdb", "ET,1,55\n" + NBLOCK + EBLOCK + "EGEN,2,2,1\n", "EGEN"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_is_passed_over_warns(tmp_path, name, text, words):
    with pytest.warns(AccuracyWarning, match=words):
        load(tmp_path, name, text)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_bad_number_is_found_whatever_the_warning_filters():
    with pytest.raises(MeshError, match="'x'"):
        numbers(b"1 2 x 3")
