"""Decks in the style of the solvers and meshers that write them."""

import numpy as np
import pytest
from mesh_checks import assert_measures, boundary_measure, refusal, written

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning

ABAQUS_PARTS = """*Heading
** Job name: Job-1 Model name: Model-1
*Preprint, echo=NO, model=NO
*Part, name=Cube
*Node
 1, 0., 0., 0.
 2, 1., 0., 0.
 3, 1., 1., 0.
 4, 0., 1., 0.
** the top
 5, 0., 0., 1.
 6, 1., 0., 1.
 7, 1., 1., 1.
 8, 0., 1., 1.
*Element, type=DC3D8
1, 1, 2, 3, 4,
   5, 6, 7, 8
*Elset, elset=Set-1, generate
 1, 1, 1
*Solid Section, elset=Set-1, material=Steel
,
*End Part
*Part, name="Half a cube"
*Node
 1, 0., 0., 0.
 2, 1., 0., 0.
 3, 0., 1., 0.
 4, 0., 0., 1.
 5, 1., 0., 1.
 6, 0., 1., 1.
*Element, type=C3D6, elset=roof
1, 1, 2, 3, 4, 5, 6
*End Part
*Part, name=Spare
*Node
1, 9., 9., 9.
*End Part
*Assembly, name=Assembly
*Instance, name=Cube-1, part=Cube
*End Instance
*Instance, name=Cube-2, part=cube
 1., 0., 0.
*End Instance
*Instance, name=Half-1, part="Half a cube"
 5., 0., 0.
 0., 0., 0.,  0., 0., 1., 90.
*End Instance
*Nset, nset=cold, instance=Cube-1
 1, 4, 5, 8
*Elset, elset=Set-1, instance=Cube-2
 1,
*Elset, elset=both
 Cube-1.Set-1, CUBE-2.1
*Elset, elset=_hot_S4, internal, instance=Cube-2
 1,
*Surface, type=ELEMENT, name=hot
_hot_S4, S4
*Surface, name="slope, outer"
Half-1.roof, S4
*Surface, name=skin
both,
*End Assembly
*Step, name=Step-1
*Node Output
NT,
*Element Output, directions=YES
HFL,
*End Step
"""
ABAQUS_FLAT = """*NODE, NSET=all
10, 0, 0
20, 1.D0,
30, 2.0, 0.0, 0.0
 5, , 1
 6, 1, 1
 7, 2, 1
*ELEMENT, TYPE=CPS3,
  ELSET=left
7, 10, 20, 6,
3, 10, 6, 5,
*ELSET, ELSET=one
3
*element, type=s4r, elset=right
1, 20, 30, 7, 6
*ELEMENT, TYPE=MASS, ELSET=weight
99, 7
*ELSET, ELSET=ONE
Right,
*NSET, NSET=bottom, GENERATE
10, 30, 10
*NSET, NSET=around, ELSET=right
"""
NASTRAN = """SOL 153
CEND
TITLE = a plate
BEGIN BULK
$HMNAME PROP                   2"thin part" 4
CORD2C  5       0       2.      0.      0.      2.      0.      1.      +C
+C      3.      0.      0.
GRID    1               0.      0.      0.
GRID,2,,10.-1,,
GRID*   3               0               .2+1            0.0D+00         *G3
*G3     0.
grid\t4\t\t0.\t1.\t0.
GRID*,5,,1.,1.
*,0.
GRID    6       5       1.      90.     0.      $ cylindrical
GRID    7               .5      -.15    0.
CQUAD8  1       1       1       2       5       4       7
                                                        0.
CTRIA3,2,2,2,3,6
CTRIA3         3       2       2       6       5     45.
CBAR    4       9       1       4       0.      0.      1.
PSHELL  1       1       .1
ENDDATA
"""
FLUENT_2D = """(0 "Made by hand (10 (1 1 9 1))")
(2 2)
(10 (0 1 6 0 2))
(10 (1 1 6 1 2)
(
0 0  1 0  2 0  0 1  1 1  2 1
))
(13(0 1 8 0))
(13(3 1 2 2 0)(
2 2 5 1 2
2 2 6 2 3
))
(13 (a 3 3 a 2)(
4 1 1 0))
(13 (4 4 8 3 2)(
1 2 1 0
5 4 1 0
6 5 2 0
2 3 3 0
3 6 3 0
))
(12 (0 1 3 0))
(12 (2 1 1 1 3))
(12 (5 2 3 1 0)(
1 1
))
(45 (2 fluid air)())
(39 (5 solid steel 1)())
(45 (10 velocity-inlet inlet)())
"""
APDL = """/PREP7
ET,        1,55
ET,2,SURF151
NBLOCK,6,SOLID,         6,         6
(3i9,6e21.13e3)
        1        0        0
        2        0        0 1.0000000000000E+000
        3        0        0 2.0000000000000E+000
        4        0        0 0.0000000000000E+000-1.0000000000000E+000
        5        0        0 1.0000000000000E+000-1.0000000000000E+000
        6        0        0 2.0000000000000E+000-1.0000000000000E+000
N,R5.3,LOC,       -1,
EBLOCK,19,SOLID,         3,         3
(19i5)
    1    1    1    1    0    0    0    0    4    0   11    1    2    5    4
    2    1    1    1    0    0    0    0    4    0   12    2    3    6    6
    2    1    1    1    0    0    0    0    4    0   13    2    6    5    5
   -1
CMBLOCK,TOP,NODE,       2  ! users node component definition
(8i10)
         1        -3
CMBLOCK,CORNER,ELEM,       1
(8i10)
        13
FINISH
"""
OLD_NETGEN = """mesh3d
dimension
2
surfaceelements
2
2 1 0 0 3 1 2 3
2 2 0 0 3 1 3 4
edgesegmentsgi2
2
1 0 1 2 -1 -1 1 0 1 0 1 1
2 0 4 1 -1 -1 1 0 4 0 4 1
points
4
0 0 0
2 0 0
2 1 0
0 1 0
materials
1
1 points
bcnames
1
1 the floor
endmesh
"""


def test_abaqus_instances_sets_and_surfaces(tmp_path):
    path = written(tmp_path, "m.inp", ABAQUS_PARTS)
    with pytest.warns(AccuracyWarning, match="merge=True"):
        load_mesh(path)
    mesh = load_mesh(path, merge=True)
    boundaries = {"cold": 1, "hot": 1, "slope, outer": 2**0.5, "skin": 10}
    assert_measures(mesh, 2.5, boundaries, {"Set-1": 1, "Cube-1.Set-1": 1, "both": 2, "roof": 0.5, "Cube-2": 1})
    assert (mesh.p[0, mesh.facets[:, mesh.boundaries["hot"]]] == 2).all()
    roof = mesh.p[:, np.unique(mesh.t[:, mesh.subdomains["roof"]])]
    np.testing.assert_allclose([roof.min(axis=1), roof.max(axis=1)], [[-1, 5, 0], [0, 6, 1]], atol=1e-12)
    assert "_hot_S4" not in mesh.subdomains


def test_abaqus_sets_between_element_blocks(tmp_path):
    mesh = load_mesh(written(tmp_path, "m.inp", ABAQUS_FLAT))
    assert_measures(mesh, 2, {"bottom": 2, "around": 3, "all": 6}, {"left": 1, "right": 1, "one": 1.5})


def test_abaqus_includes_and_local_systems(tmp_path):
    nodes, rest = ABAQUS_FLAT.split("*ELEMENT", 1)
    written(tmp_path, "the nodes.inc", nodes)
    mesh = load_mesh(
        written(tmp_path, "m.inp", f"*System\n1,1,0, 1,2,0\n*Include, input=the nodes.inc\n*ELEMENT{rest}")
    )
    np.testing.assert_allclose([mesh.p.min(axis=1), mesh.p.max(axis=1)], [[0, 1], [1, 3]], atol=1e-12)


def test_nastran_fields_frames_and_missing_midside_nodes(tmp_path):
    mesh = load_mesh(written(tmp_path, "m.dat", NASTRAN))
    assert_measures(mesh, 2.1, {"9": 1}, {"1": 1.1, "2": 1, "thin part": 1})  # a parabola adds 2/3 of 0.15


def test_fluent_zones_in_a_plane(tmp_path):
    assert_measures(load_mesh(written(tmp_path, "m.msh", FLUENT_2D)), 2, {"inlet": 1, "4": 5}, {"air": 1, "steel": 1})


@pytest.mark.parametrize("binary", [False, True])
def test_fluent_solids_of_every_shape(tmp_path, binary):
    points = [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    points = np.array([*points, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1], [0.5, -1, 1]], dtype=float)
    inner = [("5678", 1, 2), ("2376", 1, 3), ("569", 2, 4)]
    cells = ["1234 1265 3487 1584", "679 789 859", "2a3 6b7 2ab6 a37b", "56c 69c 95c"]
    outer = [(face, cell + 1, 0) for cell, faces in enumerate(cells) for face in faces.split()]
    values = [n for face, *sides in inner + outer for n in (len(face), *(int(c, 16) for c in face), *sides)]
    if binary:
        text = b"(2 3)\n(3010 (1 1 c 1 3)\n(%b)\nEnd of Binary Section   3010)\n" % points.tobytes()
        text += b"(2013 (3 1 11 3 0)\n(%b)\nEnd of Binary Section   2013)\n" % np.int32(values).tobytes()
    else:
        text = f"(2 3)\n(10 (1 1 c 1 3)(\n{' '.join(map(str, points.ravel()))}))\n"
        text += f"(13 (3 1 11 3 0)(\n{' '.join(f'{n:x}' for n in values)}))\n"
    assert_measures(load_mesh(written(tmp_path, "m.msh", text)), 1 + 1 / 3 + 1 / 2 + 1 / 6)


def test_ansys_archive(tmp_path):
    mesh = load_mesh(written(tmp_path, "m.cdb", APDL))
    assert_measures(mesh, 2, {"TOP": 2}, {"1": 1, "2": 1, "CORNER": 0.5})
    assert boundary_measure(mesh) == pytest.approx(6)


def test_older_netgen(tmp_path):
    assert_measures(
        load_mesh(written(tmp_path, "m.vol", OLD_NETGEN)), 2, {"the floor": 2, "2": 1}, {"points": 1, "2": 1}
    )


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("m.inp", ABAQUS_FLAT + "*NGEN\n10, 30\n", "*ngen is not supported"),
        ("m.inp", ABAQUS_FLAT.replace("s4r", "U1"), "'u1'"),
        ("m.inp", ABAQUS_FLAT.replace("Right,", "Wrong,"), "'wrong'"),
        ("m.inp", ABAQUS_FLAT.replace(" 6, 1, 1\n", ""), "node 6"),
        ("m.inp", ABAQUS_FLAT + "*NODE\n6, 5, 5\n", "defined twice"),
        ("m.inp", ABAQUS_FLAT + "*ELEMENT, TYPE=CPS3\n7, 20, 30, 7\n", "defined twice"),
        ("m.inp", ABAQUS_FLAT + "*INCLUDE, INPUT=m.inp\n", "includes itself"),
        ("m.inp", ABAQUS_FLAT + "*INCLUDE, INPUT=lost.inp\n", "lost.inp"),
        ("m.inp", ABAQUS_PARTS.split("*End Assembly")[0], "truncated"),
        ("m.bdf", NASTRAN.replace("CORD2C ", "CORD1C "), "coordinate system 5"),
        ("m.bdf", NASTRAN.replace("ENDDATA", ""), "truncated"),
        ("m.bdf", NASTRAN.replace("CTRIA3,2,2,2,3,6", "CTRIA3 2 2 2 3 6"), "columns"),
        ("m.cdb", APDL.replace(",55", ",999"), "999"),
        ("m.cdb", APDL.split("   -1\nCM")[0], "truncated"),
        ("m.msh", FLUENT_2D.split("(13 (4")[0], "truncated"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_decks_that_cannot_be_read_rightly_are_refused(tmp_path, name, text, words):
    assert words in refusal(written(tmp_path, name, text))


def test_abaqus_deck_that_stops_among_its_elements_warns(tmp_path):
    with pytest.warns(AccuracyWarning, match="cut short"):
        load_mesh(written(tmp_path, "m.inp", ABAQUS_FLAT.split("3, 10, 6, 5")[0]))


def test_abaqus_set_with_unknown_labels_warns(tmp_path):
    with pytest.warns(AccuracyWarning, match="'lost' lists labels"):
        load_mesh(written(tmp_path, "m.inp", ABAQUS_FLAT + "*ELSET, ELSET=lost\n1, 1234\n"))
