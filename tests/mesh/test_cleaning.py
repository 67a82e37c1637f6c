"""Splitting, flattening, merging and checking, whatever the format."""

import pickle

import meshio
import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import DATA, assert_measures, boundary_measure, measure, refusal
from scipy.spatial.transform import Rotation

from fechaos.mesh.groups import CellValues
from fechaos.mesh.load import load_mesh
from fechaos.mesh.placement import placement_of
from fechaos.mesh.summary import describe
from fechaos.support.errors import AccuracyWarning

SQUARE = skfem.MeshTri().refined(2)
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], dtype=float)
MAP_ORIGIN = np.array([4.1e5, 5.7e6, 300.0])
seeded = settings(derandomize=True, deadline=None, max_examples=20)


def saved(folder, points, cells, **data):
    points = np.asarray(points, dtype=float)
    meshio.write(folder / "m.vtu", meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells, **data))
    return folder / "m.vtu"


def side_by_side(folder, *meshes):
    starts = np.cumsum([0, *(mesh.p.shape[1] for mesh in meshes)])
    kind = ["line", "triangle", "tetra"][meshes[0].dim() - 1]
    cells = [(kind, mesh.t.T + start) for mesh, start in zip(meshes, starts, strict=False)]
    return saved(folder, np.hstack([mesh.p for mesh in meshes]).T, cells)


@seeded
@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.2]))
def test_split_solids_conform_under_any_numbering(tmp_path_factory, seed, jitter):
    rng = np.random.default_rng(seed)
    lattice = np.arange(64).reshape(4, 4, 4)
    points = np.indices((4, 4, 4)).reshape(3, -1).T.astype(float)
    points += jitter * rng.uniform(-1, 1, points.shape) * (points % 3 != 0)
    cells = []
    for x, y in np.ndindex(3, 3):
        column = np.array([lattice[tuple((CUBE.astype(int) + np.array([x, y, z])).T)] for z in range(3)])
        cells += [
            [("hexahedron", column)],
            [("wedge", column[:, [0, 1, 2, 4, 5, 6]]), ("hexahedron", column[:, [0, 2, 3, 3, 4, 6, 7, 7]])],
        ][rng.integers(2) if x or y else 1]
    order = rng.permutation(64)
    cells = [(kind, np.argsort(order)[nodes]) for kind, nodes in cells]
    mesh = load_mesh(saved(tmp_path_factory.mktemp("m"), points[order], cells, point_data={"x": points[order, 0]}))
    assert (measure(mesh), boundary_measure(mesh)) == pytest.approx((27, 54))
    np.testing.assert_allclose(mesh.point_data["x"], mesh.p[0], atol=1e-12)


@seeded
@given(st.integers(0, 2**32), st.sampled_from([(1e-9, 0), (1, 0), (1, 1), (1e3, 1)]), st.sampled_from([1, 2]))
def test_flat_mesh_goes_back_where_it_was(tmp_path_factory, seed, size_and_offset, dim):
    size, offset = size_and_offset
    source = SQUARE if dim == 2 else skfem.MeshLine(np.linspace(0, 1, 5))
    world = size * source.p.T @ Rotation.random(random_state=seed % 2**31).as_matrix()[:dim] + offset * MAP_ORIGIN
    mesh = load_mesh(saved(tmp_path_factory.mktemp("m"), world, [("triangle" if dim == 2 else "line", source.t.T)]))
    assert mesh.dim() == dim
    assert_measures(mesh, size**dim, rtol=1e-8)
    later = pickle.loads(pickle.dumps(mesh.refined().with_boundaries({"all": lambda x: x[0] == x[0]})))
    np.testing.assert_allclose(placement_of(later).to_world(later.p)[: len(world)], world, rtol=0, atol=1e-8 * size)


def test_plane_along_the_axes_keeps_its_coordinates(tmp_path):
    world = np.insert(SQUARE.p.T, 1, 0, axis=1) + MAP_ORIGIN
    mesh = load_mesh(saved(tmp_path, world, [("triangle", SQUARE.t.T)]))
    np.testing.assert_array_equal(mesh.p, world.T[[0, 2]])
    np.testing.assert_array_equal(placement_of(mesh).to_world(mesh.p), world)


def test_curved_mesh_keeps_its_placement_when_refined(tmp_path):
    disc = meshio.read(DATA / "generated" / "disc_curved_triangle6.msh")
    mesh = load_mesh(saved(tmp_path, disc.points + np.array([0, 0, 3]), [("triangle6", disc.cells_dict["triangle6"])]))
    assert isinstance(mesh.refined(), skfem.MeshTri2)
    assert placement_of(mesh.refined()).origin.tolist() == [0, 0, 3]


def test_gentle_terrain_in_map_coordinates_is_not_flat(tmp_path):
    world = np.column_stack([1000 * SQUARE.p.T, np.sin(3 * SQUARE.p[0])]) + MAP_ORIGIN
    assert "curved surface" in refusal(saved(tmp_path, world, [("triangle", SQUARE.t.T)]))


def test_curved_cells_stay_curved_when_split(tmp_path):
    corners = [[0, 0], [1, 0], [1, 1], [0, 1], [2, 0]]
    points = np.array([*corners, [0.5, -0.15], [1, 0.5], [0.5, 1], [0, 0.5], [1.5, -0.075], [1.5, 0.5]])
    cells = [("quad8", [[0, 1, 2, 3, 5, 6, 7, 8]]), ("triangle6", [[1, 4, 2, 9, 10, 6]])]
    mesh = load_mesh(saved(tmp_path, points, cells, point_data={"y": points[:, 1]}, cell_data={"k": [[3], [5]]}))
    assert type(mesh) is skfem.MeshTri2
    assert_measures(mesh, 1.5 + 2 / 3 * (0.15 + 0.075))
    np.testing.assert_allclose(mesh.point_data["y"], mesh.p[1], atol=1e-15)
    assert mesh.cell_data["k"].tolist() == np.where(mesh.p[0, mesh.t].mean(axis=0) < 1, 3, 5).tolist()


def test_cell_data_stay_marked_under_arithmetic(tmp_path):
    tensors = np.arange(9.0 * SQUARE.nelements).reshape(-1, 9)
    values = load_mesh(saved(tmp_path, SQUARE.p.T, [("triangle", SQUARE.t.T)], cell_data={"k": [tensors]})).cell_data[
        "k"
    ]
    np.testing.assert_array_equal(values, tensors.T)
    assert type(pickle.loads(pickle.dumps(np.exp(-values[0]) * 2 + np.ones(SQUARE.nelements)))) is CellValues
    assert type(values.max()) is np.float64


@pytest.mark.parametrize(
    "tenths",
    [
        [-1, 4, 0, 9, 1, 4, 14, 10, 2, 0, 10, 3, -1, 2, 12, 14, -3, 12, 14, 14, 6, 3, 14, 14],
        [-4, 4, 3, 7, 3, -2, 8, 12, 2, 3, 7, 2, 0, -2, 12, 13, -2, 7, 14, 14, 8, 3, 6, 14],
    ],
    ids=["seen from its centre", "seen from elsewhere"],
)
def test_distorted_solid_is_split_from_an_inner_node(tmp_path, tenths):
    points = np.vstack([np.reshape(tenths, (8, 3)) / 10, CUBE + 5])
    cells = [("hexahedron", [range(8)]), ("tetra", [[8, 9, 10, 12]])]
    mesh = load_mesh(saved(tmp_path, points, cells, point_data={"z": points[:, 2]}))
    skin = [[0, 1, 2], [0, 2, 3], [4, 7, 6], [4, 6, 5], [0, 4, 5], [0, 5, 1]]
    skin += [[1, 5, 6], [1, 6, 2], [2, 6, 7], [2, 7, 3], [0, 3, 7], [0, 7, 4]]
    assert mesh.nelements == 13
    assert_measures(mesh, (abs(np.linalg.det(points[skin]).sum()) + 1) / 6)
    np.testing.assert_allclose(mesh.point_data["z"], mesh.p[2])


def test_quadrilateral_that_is_not_convex_is_split(tmp_path):
    assert_measures(load_mesh(saved(tmp_path, [[2, 0], [0.3, 0.3], [0, 2], [0, 0]], [("quad", [[0, 1, 2, 3]])])), 0.6)


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        (CUBE, [("hexahedron", [[0, 1, 3, 2, 4, 5, 7, 6]])], "twisted"),
        (CUBE, [("quad", [[0, 1, 3, 2]])], "degenerate"),
        (CUBE * [1, 1, 0], [("hexahedron", [range(8)])], "collapsed"),
        (CUBE * [1, 1, 0], [("wedge", [[0, 1, 2, 4, 5, 6]])], "collapsed"),
        (CUBE, [("tetra", [[0, 1, 2, 4], [0, 1, 2, 3]])], "collapsed"),
        (CUBE, [("triangle", [[0, 1, 2], [0, 3, 3]])], "collapsed"),
        (CUBE, [("line", [[0, 1], [1, 1]])], "collapsed"),
        (CUBE, [("tetra", [[0, 1, 2, 4], [0, 1, 2, 5], [0, 1, 2, 6]])], "overlapping"),
        (CUBE, [("tetra", [[0, 1, 2, 8]])], "does not exist"),
        (CUBE, [("vertex", [[0], [1]])], "no cells"),
        (CUBE + np.array([np.inf, 0, 0]), [("tetra", [[0, 1, 2, 4]])], "finite"),
        (
            MAP_ORIGIN[:2] + np.array([[0, 0], [0.1, 0.3], [0.3, 0.9], [1, 0]]),
            [("triangle", [[0, 1, 2], [0, 1, 3]])],
            "collapsed",
        ),
    ],
)
def test_unusable_cells_are_refused(tmp_path, points, cells, words):
    assert words in refusal(saved(tmp_path, points, cells))


def test_very_thin_cells_are_sound(tmp_path):
    thin = skfem.MeshTet().refined(2).scaled((1, 1e-3, 1e-8))
    assert_measures(load_mesh(side_by_side(tmp_path, thin)), 1e-11)


def test_folds_warn(tmp_path):
    with pytest.warns(AccuracyWarning, match="tangled"):
        load_mesh(saved(tmp_path, CUBE, [("triangle", [[0, 1, 2], [0, 1, 3]])]))
    points = [[0, 0], [1, 0], [0, 1], [0.5, 0.6], [0.5, 0.5], [0, 0.5]]
    with pytest.warns(AccuracyWarning, match="so curved"):
        load_mesh(saved(tmp_path, points, [("triangle6", [range(6)])]))


@pytest.mark.parametrize("size", [1e-9, 1.0])
@pytest.mark.parametrize("part", [skfem.MeshLine().refined(2), SQUARE, skfem.MeshTet.init_tensor(*[[0, 0.5, 1]] * 3)])
def test_parts_that_touch_warn_and_merge(tmp_path, part, size):
    dim = part.dim()
    parts = [mesh.scaled([size] * dim) for mesh in (part, part.translated(np.eye(dim)[0] * (1 + 1e-7)))]
    with pytest.warns(AccuracyWarning, match="merge=True") as caught:
        load_mesh(side_by_side(tmp_path, *parts))
    assert caught[0].filename == __file__
    skin = boundary_measure(load_mesh(tmp_path / "m.vtu", merge=True))
    assert skin == pytest.approx((4 * dim - 2) * size ** (dim - 1), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "other",
    [
        SQUARE.refined().translated((1, 0)),
        SQUARE.translated((1, 0.1)),
        SQUARE.scaled((0.1, 0.1)).translated((0.3, 0.3)),
    ],
    ids=["hanging nodes", "shifted", "inside"],
)
def test_parts_that_cannot_be_merged_still_warn(tmp_path, other):
    with pytest.warns(AccuracyWarning, match="could not join"):
        load_mesh(side_by_side(tmp_path, SQUARE, other), merge=True)


def test_parts_with_a_gap_stay_apart(tmp_path):
    mesh = load_mesh(side_by_side(tmp_path, SQUARE, SQUARE.translated((1.002, 0))), merge=True)
    assert boundary_measure(mesh) == pytest.approx(8)


def test_group_off_the_facets_warns(tmp_path):
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]]), ("line", [[0, 1], [1, 3]])]
    with pytest.warns(AccuracyWarning, match="part of the group '4'"):
        mesh = load_mesh(saved(tmp_path, CUBE, cells, cell_data={"gmsh:physical": [[1, 1], [4, 4]]}))
    assert_measures(mesh, 1, {"4": 1})


@pytest.mark.parametrize("name", ["box_tetra10.msh", "rect_quad8.msh", "interval_gmsh41.msh", "box_prisms.msh"])
def test_facets_are_numbered_as_scikit_fem_would(name):
    mesh = load_mesh(DATA / "generated" / name)
    for table in ("facets", "t2f", "f2t", "edges", "t2e"):
        np.testing.assert_array_equal(getattr(mesh, table), getattr(mesh.copy(), table))


def test_summary_of_the_heat_sink():
    lines = [
        " ".join(line.split()) for line in describe(load_mesh(DATA.parents[2] / "meshes/heat_sink.msh")).split("\n")
    ]
    assert lines[0].startswith("3D mesh of") and "tetrahedra" in lines[0]
    assert f"Volume: {0.04**2 * 0.005 + 6 * 0.002 * 0.04 * 0.02:.6g}" in lines
    measures = {line.split()[0]: line.split()[-1] for line in lines}
    assert [measures[name] for name in ("chip", "air", "base", "fins")] == ["0.000256", "0.013824", "8e-06", "9.6e-06"]


def test_summary_of_curved_placed_and_plain_meshes():
    assert "length 6.28" in describe(load_mesh(DATA / "generated/disc_curved_triangle6.msh"))
    assert "(0, 0, 0) + x (1, 0, 0) + y (0, 0, 1)" in describe(load_mesh(DATA / "generated/rect_plane_xz.msh"))
    assert "area 4" in describe(skfem.MeshHex().scaled((2, 2, 2)).with_defaults())


def test_plate_with_hole():
    sides = {"left": 1, "right": 1, "top": 1, "bottom": 1, "hole": 0.4 * np.pi}
    area = 1 - 0.04 * np.pi
    assert_measures(load_mesh(DATA.parents[2] / "meshes/plate_with_hole.msh"), area, sides, {"plate": area}, rtol=1e-3)
