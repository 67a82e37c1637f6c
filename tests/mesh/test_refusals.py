"""What each reader refuses or warns of. A sound file of one triangle is spoilt in one place at a time."""

import base64
import shutil
import zlib

import h5py
import meshio
import numpy as np
import pytest
from mesh_checks import DATA, assert_measures, refusal, written

from fechaos.mesh import load
from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning, MeshError

POINTS = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0]]
NODES = "1 0 0 0\n2 1 0 0\n3 0 1 0\n"
XYZ = "0 0 0 1 0 0 0 1 0"
NBLOCK = "NBLOCK,3\n(1i2,3e2.0)\n 1 0 0 0\n 2 1 0 0\n 3 0 1 0\n-1\n"
VTU_POINTS = f'<DataArray type="Float64" NumberOfComponents="3" format="ascii">{XYZ}</DataArray>'
XDMF_CELLS = '<Topology TopologyType="Triangle" NumberOfElements="1"><DataItem Dimensions="3">0 1 2</DataItem>'
XDMF_POINTS = f'<Geometry GeometryType="XYZ"><DataItem Dimensions="3 3">{XYZ}</DataItem></Geometry>'
SOUND = {
    "abaqus.inp": "*NODE\n1, 0, 0\n2, 1, 0\n3, 0, 1\n*ELEMENT, TYPE=CPS3\n1, 1, 2, 3\n*STEP\n",
    "apdl.cdb": f"ET,1,55\n{NBLOCK}EBLOCK,19,SOLID\n(19i2)\n 1 1 1 1 0 0 0 0 4 0 1 1 2 3 3\n-1\nFINISH\n",
    "avs.avs": f"3 1 0 0 0\n{NODES}1 1 tri 1 2 3\n",
    "comsol.mphtxt": "4 Mesh\n4\n2\n3\n0\n0 0\n1 0\n0 1\n1 # types\n3 tri\n3\n1\n0 1 2\n1 # indices\n7\n",
    "dolfin.xml": '<dolfin><mesh celltype="triangle" dim="2"><vertices size="3"><v index="0" x="0" y="0"/>'
    '<v index="1" x="1" y="0"/><v index="2" x="0" y="1"/></vertices>'
    '<cells><c index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>',
    "fluent.msh": "(2 2)\n(10 (1 1 3 1 2)(0 0 1 0 0 1))\n(12 (2 1 1 1 1))\n"
    "(13 (3 1 3 3 0)(\n2 1 2 1 0\n2 2 3 1 0\n2 3 1 1 0\n))\n",
    "gmsh2.msh": f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n{NODES}$EndNodes\n"
    "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n",
    "gmsh4.msh": f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 3 1 3\n2 1 0 3\n1 2 3\n{XYZ}\n$EndNodes\n"
    "$Elements\n1 1 1 1\n2 1 2 1\n1 1 2 3\n$EndElements\n",
    "medit.mesh": "MeshVersionFormatted 2\nDimension 2\nVertices\n3\n0 0 1\n1 0 1\n0 1 1\nTriangles\n1\n1 2 3 1\nEnd\n",
    "nastran.bdf": "BEGIN BULK\nGRID,1,,0,0,0\nGRID,2,,1,0,0\nGRID,3,,0,1,0\nCTRIA3,1,1,1,2,3\nENDDATA\n",
    "sms.2dm": "MESH2D\nE3T 1 1 2 3 1\nND 1 0 0 0\nND 2 1 0 0\nND 3 0 1 0\nNS 1 -2\n",
    "su2.su2": "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNMARK= 0\n",
    "unv.unv": "-1\n2411\n1 1 1 1\n0 0 0\n2 1 1 1\n1 0 0\n3 1 1 1\n0 1 0\n-1\n-1\n2412\n1 41 1 1 1 3\n1 2 3\n-1\n",
    "cells.vtk": f"# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n{XYZ}\n"
    "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\n",
    "grid.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET RECTILINEAR_GRID\nDIMENSIONS 2 2 1\n"
    "X_COORDINATES 2 float\n0 1\nY_COORDINATES 2 float\n0 0.5\nZ_COORDINATES 1 float\n0\n",
    "vtu.vtu": '<VTKFile type="UnstructuredGrid"><Piece NumberOfPoints="3" NumberOfCells="1">'
    f'<Points>{VTU_POINTS}</Points><Cells><DataArray type="Int32" Name="connectivity">0 1 2</DataArray>'
    '<DataArray type="Int32" Name="offsets">3</DataArray><DataArray type="UInt8" Name="types">5</DataArray>'
    "</Cells></Piece></VTKFile>",
    "xdmf.xdmf": f"<Xdmf><Domain><Grid>{XDMF_CELLS}</Topology>{XDMF_POINTS}</Grid></Domain></Xdmf>",
}


def binary_points(header, payload):
    text = base64.b64encode(np.uint32(header).tobytes() + payload).decode()
    return VTU_POINTS.replace("ascii", "binary").replace(XYZ, text)


def xdmf_cells(kind, values):
    return f'<Topology {kind}><DataItem Dimensions="{len(values.split())}">{values}</DataItem>'


def markers(cell):
    entry = f'<value cell_index="{cell}" local_entity="0" value="1"/>'
    return f'<domains><mesh_value_collection dim="1">{entry}</mesh_value_collection></domains>'


# The file, a text in it, what takes its place, and words of the message.
REFUSED = [
    ("abaqus.inp", "CPS3", "MASS", "only springs, masses"),
    ("abaqus.inp", "*STEP", "*PART, NAME=a\n*END PART\n*PART, NAME=A", "two parts are called"),
    ("abaqus.inp", "*STEP", "*INSTANCE, NAME=a, PART=b", "that is not in the deck"),
    ("abaqus.inp", "*NODE", "*NODE, SYSTEM=S", "system=s is not supported"),
    ("abaqus.inp", "CPS3\n1, 1, 2, 3", "CPS8\n1, 1, 2, 3, 1, 2", "does not have 8 nodes"),
    ("abaqus.inp", "3, 0, 1\n", "3, 0, <y>\n*PARAMETER\ny = 1e200 * 1e-200\n", "the parameter <y>"),
    ("abaqus.inp", "*STEP", "*SURFACE, NAME=a, COMBINE=XOR\nb, c", "combine=xor is not supported"),
    ("apdl.cdb", "ET,1,55", "ET,1,55\nEMORE,1", "an element that it has not begun"),
    ("apdl.cdb", "SOLID", "COMPACT", "a compact block"),
    ("apdl.cdb", "FINISH", "NBLOCK,3", "ends inside a block"),
    ("apdl.cdb", "(19i2)", "(*)", "the format '(*)'"),
    ("avs.avs", "3 1 0 0 0", "1", "five counts"),
    ("avs.avs", "tri", "tri2", "avs's type tri2"),
    ("comsol.mphtxt", "7\n", "7\n4 Mesh\n", "holds 2 meshes"),
    ("comsol.mphtxt", "1 # types", "2", "as many types of element"),
    ("comsol.mphtxt", "3 tri", "4 tri3", "comsol's type tri3"),
    ("comsol.mphtxt", "1 # indices", "2\n7", "an entity index for each element"),
    ("comsol.mphtxt", SOUND["comsol.mphtxt"], "4 Mesh\n8\n2\n", "holds no cells"),
    ("dolfin.xml", "mesh", "mesh_function", "values and no mesh"),
    ("dolfin.xml", "triangle", "prism", "the type prism"),
    ("dolfin.xml", 'size="3"', 'size="4"', "as many entries as it claims"),
    ("dolfin.xml", "</mesh>", markers(cell=1) + "</mesh>", "belongs to another mesh"),
    ("fluent.msh", "(2 2)", "(2 2)\n(58 (1 1 1 1))", "hanging nodes"),
    ("fluent.msh", "2 3 1 1 0", "5 3 1 1 0", "holds polyhedra, which"),
    ("fluent.msh", "2 3 1 1 0\n", "", "the 3 faces that it claims"),
    ("fluent.msh", "2 3 1 1 0", "2 3 1 0 0", "lack some of their faces"),
    ("gmsh2.msh", "2.2 0 8", "2.2", "$meshformat section is incomplete"),
    ("gmsh2.msh", "2.2 0 8", "3.0 0 8", "version 3 "),
    ("gmsh2.msh", "Nodes", "ParametricNodes", "nodes are parametric"),
    ("gmsh2.msh", "0 1 2 3\n", "0 1 2\n", "an element is incomplete"),
    ("gmsh2.msh", "2 1 0 0", "2 1.#INF 0 0", "nan or not finite"),
    ("gmsh4.msh", "1 3 1 3", "1 5 1 3", "claims 2 more than the section holds"),
    ("medit.mesh", "Triangles", "TrianglesP3", "holds trianglesp3"),
    ("nastran.bdf", "CTRIA3", "CTRIAX6", "ctriax6 elements"),
    ("nastran.bdf", "CTRIA3", "EGRID", "entries that generate others"),
    ("nastran.bdf", "CTRIA3", "CBEND", "only cbend entries"),
    ("nastran.bdf", "ENDDATA", "BEGIN SUPER=1\nENDDATA", "superelements"),
    ("sms.2dm", "E3T", "E5P", "the type e5p"),
    ("sms.2dm", "-2", "2", "node string has no end"),
    ("sms.2dm", "ND 3 0 1 0", "ND 3 0 1", "fewer than 4 numbers"),
    ("su2.su2", "NMARK= 0", "NMARK= 1", "fewer markers"),
    ("su2.su2", "5 0 1 2", "7 0 1 2", "su2's type 7"),
    ("su2.su2", "NPOIN= 3", "NPOIN= -3", "claims -3 nodes"),
    ("unv.unv", "2412", "780", "old datasets"),
    ("unv.unv", "0 1 0\n", "0 1\n", "a node is incomplete"),
    ("unv.unv", "1 2 3\n", "1 2\n", "element 1 is incomplete"),
    ("unv.unv", " 41 ", " 43 ", "cubic cells"),
    ("cells.vtk", "ASCII", "", "lacks ascii or binary"),
    ("cells.vtk", "float", "complex", "the type 'complex'"),
    ("cells.vtk", "TYPES 1\n5\n", "TYPES 2\n5\n", "ends inside an array"),
    ("cells.vtk", "CELL_TYPES 1\n5\n", "", "cell_types is missing"),
    ("cells.vtk", "CELLS 1", "CELLS 2", "the 2 cells that it claims"),
    ("cells.vtk", "CELL_TYPES", "KINDS", "where a keyword should"),
    ("cells.vtk", "TYPES 1\n5", "TYPES 2\n5 5", "do not match their types"),
    ("cells.vtk", "\n5\n", "\n5\nCELL_DATA 2\nSCALARS k int\n1 2\n", "one value for each cell"),
    ("cells.vtk", "\n5\n", "\n5\nPOINT_DATA 2\nSCALARS k int\n1 2\n", "one value for each node"),
    ("cells.vtk", "\n5\n", "\n5\nCELL_DATA 1\nSCALARS vtkGhostType int\n1\n", "marked as ghosts"),
    ("grid.vtk", "2 2 1", "3 2 1", "do not match dimensions"),
    (
        "grid.vtk",
        "Z_COORDINATES 1 float\n0\n",
        "Z_COORDINATES 1 float\n0\nCELL_DATA 2\nSCALARS k int\n1 2\n",
        "each cell",
    ),
    ("grid.vtk", SOUND["grid.vtk"].partition("ASCII\n")[2], "FIELD f 1\nk 1 1 int\n1\n", "fields, but no cells"),
    ("vtu.vtu", "</VTKFile>", "<AppendedData>_", "ends inside its appended data"),
    ("vtu.vtu", VTU_POINTS, binary_points([72], bytes(8)), "claims more than the file holds"),
    ("vtu.vtu", 'Components="3"', 'Components="2"', "the 3 values that it claims"),
    ("vtu.vtu", 'Cells="1"', 'Cells="2"', "as many cells as it claims"),
    ("vtu.vtu", '"UnstructuredGrid"><Piece', '"ImageData"><Piece Extent="0 1"', "six numbers"),
    ("xdmf.xdmf", "<Geometry ", '<Geometry Reference="/Xdmf/Lost" ', "refers to nothing"),
    ("xdmf.xdmf", XDMF_POINTS, "", "has no geometry"),
    ("xdmf.xdmf", '"XYZ"', '"ORIGIN_DXDYDZ"', "the type origin_dxdydz"),
    ("xdmf.xdmf", XDMF_POINTS, "<Geometry/>", "no dataitem"),
    ("xdmf.xdmf", 'Dimensions="3 3"', 'ItemType="Function"', "the type function"),
    ("xdmf.xdmf", "Triangle", "2DSMesh", "the type 2dsmesh"),
    ("xdmf.xdmf", 'Elements="1"', 'Elements="2"', "as many cells as it claims"),
    ("xdmf.xdmf", XDMF_CELLS, xdmf_cells('Type="Polygon" NodesPerElement="5"', "0 1 2 0 1"), "polygons of 5 nodes"),
    ("xdmf.xdmf", XDMF_CELLS, xdmf_cells('Type="Mixed"', "16 0 1 2"), "code 16"),
    ("xdmf.xdmf", XDMF_CELLS, xdmf_cells('Type="Mixed"', "3 5 0 1 2 0 1"), "polylines of 5 nodes"),
]
DOUBTED = [
    ("apdl.cdb", "FINISH", "TYPE,2\nE,1,2", "outside the solid blocks"),
    ("dolfin.xml", "</mesh>", '<data><array name="k"/></data></mesh>', "the data 'k' are left out"),
    ("fluent.msh", "(2 2)", "(2 2)\n(12 (0 1 2 0))", "in no zone"),
    ("unv.unv", "1 2 3\n-1\n", "1 2 3\n-1\n-1\n752\n-1\n", "old dataset 752"),
    ("xdmf.xdmf", "</Grid>", '<Attribute Name="k" Center="Edge"/></Grid>', "on edges are left out"),
    ("xdmf.xdmf", "</Grid>", '<Set Name="k" SetType="Face"/></Grid>', "the set 'k'"),
]


def spoilt(folder, name, old, new):
    assert old in SOUND[name]
    return written(folder, name, SOUND[name].replace(old, new))


def cases(table):
    return [pytest.param(*row, id=f"{row[0]}: {row[-1]}") for row in table]


@pytest.mark.parametrize("name", SOUND)
def test_the_sound_files_load(tmp_path, name):
    assert_measures(load_mesh(written(tmp_path, name, SOUND[name])), 0.5)


@pytest.mark.parametrize(("name", "old", "new", "words"), cases(REFUSED))
def test_a_spoilt_file_is_refused(tmp_path, name, old, new, words):
    assert words in refusal(spoilt(tmp_path, name, old, new))


@pytest.mark.parametrize(("name", "old", "new", "words"), cases(DOUBTED))
def test_what_is_left_out_is_told(tmp_path, name, old, new, words):
    with pytest.warns(AccuracyWarning, match=words):
        assert_measures(load_mesh(spoilt(tmp_path, name, old, new)), 0.5)


def test_a_compressed_block_that_is_cut(tmp_path):
    block = zlib.compress(np.array(POINTS).tobytes())[:-6]
    text = SOUND["vtu.vtu"].replace(VTU_POINTS, binary_points([1, 72, 72, len(block)], block))
    text = text.replace("<VTKFile", '<VTKFile compressor="vtkZLibDataCompressor"')
    assert "compressed block is incomplete" in refusal(written(tmp_path, "m.vtu", text))


@pytest.mark.parametrize(
    ("name", "words"), [("m.face", "only facets"), ("m.edge", "only facets"), ("m.mphbin", "comsol's binary format")]
)
def test_files_that_are_refused_by_their_suffix(tmp_path, name, words):
    assert words in refusal(written(tmp_path, name, "3 1\n"))


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (["ENS_MAA/a", "ENS_MAA/b"], "holds 2 meshes"),
        (["ENS_MAA/a/NOE"], "only a structured grid"),
        (["ENS_MAA/a/NOE/COO", "ENS_MAA/a/MAI/POG"], "med's type pog"),
    ],
)
def test_med_files_without_one_usable_mesh(tmp_path, groups, words):
    with h5py.File(tmp_path / "m.med", "w") as file:
        for group in groups:
            file.create_group(group)
    assert words in refusal(tmp_path / "m.med")


def test_vtk_grids_with_hanging_nodes(tmp_path):
    with h5py.File(tmp_path / "m.vtkhdf", "w") as file:
        file.create_group("VTKHDF").attrs["Type"] = "OverlappingAMR"
    assert "hanging nodes" in refusal(tmp_path / "m.vtkhdf")


def test_xdmf_beside_the_arrays_of_another_export(tmp_path):
    h5py.File(tmp_path / "m.h5", "w").close()
    path = spoilt(tmp_path, "xdmf.xdmf", f">{XYZ}", ' Format="HDF">m.h5:/points')
    assert "has no array /points" in refusal(path)


@pytest.mark.parametrize(
    ("mesh", "words"),
    [
        (meshio.Mesh(np.eye(4), [("triangle", [[0, 1, 2]])]), r"the shape \(4, 4\)"),
        (meshio.Mesh(POINTS, [("polygon", [[0, 1, 2, 0, 1]])]), "the type polygon"),
        (meshio.Mesh(POINTS, [("triangle", [[0, 1, 2]])], point_sets={"a": [3]}), "the set 'a' refers"),
    ],
)
def test_meshio_meshes_that_cannot_be_used(mesh, words):
    with pytest.raises(MeshError, match=words):
        load_mesh(mesh)


def test_files_of_facets_without_tags(tmp_path):
    path = shutil.copy(DATA / "formats" / "dolfin_xml_domains.xml", tmp_path)
    with pytest.raises(MeshError, match="no MeshFunction"):
        load_mesh(path, facets=written(tmp_path, "facets.xml", "<dolfin/>"))
    with pytest.raises(MeshError, match="Save one field of tags"):
        load_mesh(path, facets=meshio.Mesh(POINTS, [("line", [[0, 1]])]))


def test_a_mesh_too_large_for_memory(tmp_path, monkeypatch):
    def exhausted(*arguments):
        raise MemoryError

    monkeypatch.setattr(load, "build_mesh", exhausted)
    assert "does not fit in memory" in refusal(written(tmp_path, "m.su2", SOUND["su2.su2"]))


def test_a_file_that_may_not_be_read(tmp_path, monkeypatch):
    def denied(path):  # Permissions do not hold for root, as whom tests may run.
        raise PermissionError(13, "Permission denied", str(path))

    monkeypatch.setattr(type(tmp_path), "read_bytes", denied)
    assert "change its permissions" in refusal(written(tmp_path, "m.su2", SOUND["su2.su2"]))


def test_a_cgns_side_of_a_cell_that_does_not_exist(tmp_path):
    path = shutil.copyfile(DATA / "more_reported" / "cgns_parents_only.cgns", tmp_path / "m.cgns")
    with h5py.File(path, "r+") as file:
        file["Base/Zone/floor/ParentElements/ data"][0, 0] = 99
    assert "a cell or a side that does not exist" in refusal(path)


def test_dolfin_markers_on_the_sides_of_a_quadrilateral(tmp_path):
    text = SOUND["dolfin.xml"].replace("triangle", "quadrilateral").replace('size="3"', "")
    text = text.replace("</vertices>", '<v index="3" x="1" y="1"/></vertices>').replace("v2=", 'v3="3" v2=')
    with pytest.warns(AccuracyWarning, match="on simplices only"):
        mesh = load_mesh(written(tmp_path, "m.xml", text.replace("</mesh>", markers(cell=0) + "</mesh>")))
    assert not mesh.boundaries
