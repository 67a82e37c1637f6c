"""Inner groups face one way, so the flux of a constant field through a flat one is its measure."""

import copy
import pickle

import meshio
import numpy as np
import pytest
import skfem
from mesh_checks import written
from skfem.helpers import dot

import fechaos as fc
from fechaos.fem.integration.region import Region
from fechaos.mesh.building import HEXAHEDRON_ORDER

TICKS = np.linspace(0, 1, 5)
KINDS = {
    "triangle": (skfem.MeshTri.init_tensor(TICKS, TICKS), "line"),
    "quad": (skfem.MeshQuad.init_tensor(TICKS, TICKS), "line"),
    "tetra": (skfem.MeshTet.init_tensor(TICKS, TICKS, TICKS), "triangle"),
    "hexahedron": (skfem.MeshHex.init_tensor(TICKS, TICKS, TICKS), "quad"),
}
GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$Entities
0 1 1 0
1 0 0 0 1 1 0 2 5 -6 0
1 0 0 0 1 1 0 1 1 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1 2 3 4
0 0 0 1 0 0 1 1 0 0 1 0
$EndNodes
$Elements
2 3 1 3
1 1 1 1
1 1 3
2 1 2 2
2 1 2 3
3 1 3 4
$EndElements
"""


def normal_sum(mesh, name):
    basis = Region(skfem.Basis(mesh, mesh.elem())).on_facets(mesh.boundaries[name]).basis
    return (np.asarray(basis.normals) * basis.dx).sum(axis=(1, 2))


def with_interface(folder, kind, sign=1, strays=0):
    """A shuffled cube whose group "7" is the plane x = 0.5. All but `strays` of its facets face along sign * x."""
    mesh, facet_kind = KINDS[kind]
    rng = np.random.default_rng(5)
    points = np.pad(mesh.p.T, [(0, 0), (0, 3 - mesh.dim())])
    cells = rng.permutation(mesh.t[np.argsort(HEXAHEDRON_ORDER)].T if kind == "hexahedron" else mesh.t.T)
    facets = rng.permutation(mesh.facets[:, mesh.facets_satisfying(lambda x: x[0] == 0.5)].T)
    first, last = (points[facets[:, corner]] - points[facets[:, 0]] for corner in (1, -1))
    backward = sign * np.cross(first, last if mesh.dim() == 3 else [0, 0, 1])[:, 0] < 0
    backward[:strays] ^= True
    facets[backward] = facets[backward, ::-1]
    tags = {"subdomain": [np.ones(len(cells), int), np.full(len(facets), 7)]}
    meshio.write_points_cells(folder / "m.vtu", points, [(kind, cells), (facet_kind, facets)], cell_data=tags)
    return fc.load_mesh(folder / "m.vtu")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("sign", "strays"), [(1, 0), (-1, 0), (1, 1), (-1, 1)])
def test_an_interface_faces_as_most_of_its_facets_do(tmp_path, kind, sign, strays):
    mesh = with_interface(tmp_path, kind, sign, strays)
    np.testing.assert_allclose(normal_sum(mesh, "7"), sign * np.eye(mesh.dim())[0], atol=1e-12)


@pytest.mark.parametrize("kind", ["triangle", "quad", "hexahedron"])
def test_orientation_lasts_through_joining_copying_and_pickling(tmp_path, kind):
    mesh = with_interface(tmp_path, kind, sign=-1)
    for other in (
        fc.periodic(mesh, "y"),
        fc.periodic(mesh, "x"),
        copy.deepcopy(mesh),
        pickle.loads(pickle.dumps(mesh)),
    ):
        assert normal_sum(other, "7")[0] == pytest.approx(-1)
    assert normal_sum(mesh.with_boundaries({"half": mesh.boundaries["7"][::2]}), "half")[0] == pytest.approx(-0.5)


@pytest.mark.parametrize("is_joined", [False, True])
def test_flux_of_a_solution_and_of_its_file(tmp_path, is_joined):
    mesh = with_interface(tmp_path, "triangle", sign=-1)
    problem = fc.Problem(
        fc.periodic(mesh, "y") if is_joined else mesh,
        initial=lambda x: x[0],
        dirichlet=lambda x: x[0],
        terms=[fc.Term(fc.White(), additive=0.1)],
    )
    solution = fc.solve(problem, 0.1)
    solution.save(tmp_path / "s.h5")
    for source in (solution, fc.load_solution(tmp_path / "s.h5")):
        flux = source.functional(skfem.Functional(lambda w: dot(w.u.grad, w.n)), boundary="7")
        assert flux.mean() == pytest.approx(-1)


def test_facets_that_numpy_derives_from_a_group_can_be_integrated_over(tmp_path):
    mesh = with_interface(tmp_path, "triangle")
    facets = mesh.boundaries["7"]
    region = Region(skfem.Basis(mesh, mesh.elem())).on_facets(np.intersect1d(facets, facets[:2]))
    assert region.basis.dx.sum() == pytest.approx(0.5)


def test_a_negative_number_in_a_gmsh_group_turns_it_over(tmp_path):
    mesh = fc.load_mesh(written(tmp_path, "m.msh", GMSH))
    np.testing.assert_allclose([normal_sum(mesh, "5"), normal_sum(mesh, "6")], [[1, -1], [-1, 1]])


def test_an_abaqus_surface_faces_out_of_its_elements(tmp_path):
    nodes = [
        f"{4 * x + i + 1}, {x}, {y}, {z}" for x in range(3) for i, (y, z) in enumerate([(0, 0), (1, 0), (1, 1), (0, 1)])
    ]
    deck = "\n".join(["*NODE", *nodes, "*ELEMENT, TYPE=C3D8", "1, 1,2,3,4,5,6,7,8", "2, 5,6,7,8,9,10,11,12"])
    mesh = fc.load_mesh(written(tmp_path, "m.inp", deck + "\n*SURFACE, NAME=a\n1, S2\n*SURFACE, NAME=b\n2, S1\n"))
    np.testing.assert_allclose([normal_sum(mesh, "a"), normal_sum(mesh, "b")], [[1, 0, 0], [-1, 0, 0]], atol=1e-12)


def test_a_group_that_scikit_fem_saved_keeps_its_normal(tmp_path):
    mesh = KINDS["triangle"][0]
    facets = mesh.facets_satisfying(lambda x: x[0] == 0.5, normal=np.array([-1.0, 0.0]))
    mesh.with_boundaries({"cut": facets}).save(tmp_path / "m.vtu")
    np.testing.assert_allclose(normal_sum(fc.load_mesh(tmp_path / "m.vtu"), "cut"), [-1, 0], atol=1e-12)
