"""Exodus files: every type of cell, the numbers of their sides, sets, fields, and the kinds of netCDF."""

import gzip
import sys

import netCDF4
import numpy as np
import pytest
from mesh_checks import DATA, assert_measures, boundary_measure, measure, refusal, written

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
# For each family: its corners, its measure, and its sides and edges as the specification numbers them.
FAMILIES = {
    "TRI": ([(0, 0), (2, 0), (0, 3)], 3.0, "12 23 31", "12 23 31"),
    "QUAD": ([(0, 0), (2, 0), (2, 3), (0, 3)], 6.0, "12 23 34 41", "12 23 34 41"),
    "TETRA": ([(0, 0, 0), (2, 0, 0), (0, 3, 0), (0, 0, 1)], 1.0, "124 234 143 132", "12 23 31 14 24 34"),
    "PYRAMID": (
        [(x, y, 0) for x, y in SQUARE] + [(0, 0, 3)],
        1.0,
        "125 235 345 154 1432",
        "12 23 34 41 15 25 35 45",
    ),
    "WEDGE": (
        [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (2, 0), (0, 3)]],
        3.0,
        "1254 2365 1463 132 456",
        "12 23 31 14 25 36 45 56 64",
    ),
    "HEX": (
        [(x, y, z) for z in (0, 2) for x, y in SQUARE],
        2.0,
        "1265 2376 3487 1584 1432 5678",
        "12 23 34 41 15 26 37 48 56 67 78 85",
    ),
}
# What follows the corners: nodes on the edges (e), on the horizontal ones alone (h), on triangular or quadrilateral
# sides (t, q) and in the centre (c).
TYPES = {
    "TRI3": "", "TRI4": "c", "TRI6": "e", "TRI7": "ec", "QUAD4": "", "QUAD5": "c", "QUAD8": "e", "QUAD9": "ec",
    "TETRA4": "", "TETRA5": "c", "TETRA8": "t", "TETRA10": "e", "TETRA11": "ec", "TETRA14": "et", "TETRA15": "ect",
    "PYRAMID5": "", "PYRAMID13": "e", "PYRAMID14": "eq", "PYRAMID18": "eqt", "PYRAMID19": "ecqt",
    "WEDGE6": "", "WEDGE12": "h", "WEDGE15": "e", "WEDGE16": "ec", "WEDGE18": "eq", "WEDGE20": "etq", "WEDGE21": "ectq",
    "HEX8": "", "HEX9": "c", "HEX16": "h", "HEX20": "e", "HEX27": "ecq",
}  # fmt: skip


def write(path, points, blocks, sides=None, nodes=None, more=None, kind="NETCDF3_64BIT_OFFSET"):
    """`blocks` are pairs of a type and cells from 0, and `sides` maps numbers to pairs of an element and a side."""
    arrays = {f"coord{axis}": values for axis, values in zip("xyz", np.transpose(points) * 1.0, strict=False)}
    arrays["eb_prop1"] = 1 + np.arange(len(blocks))
    arrays |= {f"connect{place}": np.add(cells, 1) for place, (_, cells) in enumerate(blocks, 1)}
    for place, pairs in enumerate((sides or {}).values(), 1):
        arrays["ss_prop1"] = list(sides)
        arrays[f"elem_ss{place}"], arrays[f"side_ss{place}"] = np.transpose(pairs)
    for place, members in enumerate((nodes or {}).values(), 1):
        arrays["ns_prop1"], arrays[f"node_ns{place}"] = list(nodes), np.add(members, 1)
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("time_step", None)
        file.createDimension("num_nodes", len(points))
        for name, values in (arrays | (more or {})).items():
            values = np.asarray(values)
            if values.dtype.kind == "U":
                values = values.astype("S33").view("S1").reshape(-1, 33)
            axes = [file.createDimension(f"{name}_{axis}", size).name for axis, size in enumerate(values.shape)]
            axes = ["time_step", *axes[1:]] if name.startswith("vals_") else axes
            file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)[:] = values
        for place, (cell_type, _) in enumerate(blocks, 1):
            file[f"connect{place}"].elem_type = cell_type
    return path


def places(mesh, name):
    """The corners of a boundary."""
    return {tuple(point) for point in mesh.p.T[mesh.facets[:, mesh.boundaries[name]].ravel()].tolist()}


@pytest.mark.parametrize("cell_type", TYPES)
def test_every_type_of_cell_with_its_sides(tmp_path, cell_type):
    corners, size, *lists = FAMILIES[cell_type.rstrip("0123456789")]
    corners = np.array(corners)
    sides, edges = ([[int(digit) - 1 for digit in word] for word in text.split()] for text in lists)
    further = {
        "e": edges,
        "h": [edge for edge in edges if np.ptp(corners[edge, -1]) == 0],
        "t": [side for side in sides if len(side) == 3],
        "q": [side for side in sides if len(side) == 4],
        "c": [list(range(len(corners)))],
    }
    points = np.array([*corners, *(corners[ends].mean(axis=0) for key in TYPES[cell_type] for ends in further[key])])
    assert cell_type.endswith(str(len(points)))
    cells = np.arange(2 * len(points)).reshape(2, -1)
    side_sets = {10 + number: [(2, number)] for number in range(1, len(sides) + 1)}
    mesh = load_mesh(write(tmp_path / "m.e", np.vstack([points + 8, points]), [(cell_type, cells)], side_sets))
    assert measure(mesh) == pytest.approx(2 * size)
    assert (mesh.doflocs.shape[1] > mesh.nvertices) == TYPES[cell_type].startswith(("e", "h"))
    for number, side in enumerate(sides, 11):
        assert places(mesh, str(number)) == set(map(tuple, corners[side].tolist()))


@pytest.mark.parametrize(("cell_type", "width"), [("TRI10", 10), ("TETRA20", 20), ("BEX_QUAD", 9), ("BAR4", 4)])
def test_other_cells_are_refused_by_name(tmp_path, cell_type, width):
    points = np.random.default_rng(0).random((width, 3))
    assert cell_type.lower() in refusal(write(tmp_path / "m.e", points, [(cell_type, [range(width)])]))


IN_SPACE = [(x, y, 0) for x, y in SQUARE]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    ("cell_type", "floor", "wall"),
    [("TRI3", (1, 1), (2, 3)), ("TRI3", (1, 3), (2, 5)), ("TRISHELL3", (1, 3), (2, 5)), ("SHELL", (1, 3), (2, 5))],
)
def test_both_numberings_of_triangles_in_space(tmp_path, cell_type, floor, wall):
    mesh = load_mesh(write(tmp_path / "m.e", IN_SPACE, [(cell_type, HALVES)], {7: [floor], 8: [wall]}))
    assert (places(mesh, "7"), places(mesh, "8")) == ({(0, 0), (1, 0)}, {(0, 0), (0, 1)})


@pytest.mark.parametrize(("side", "expected"), [((1, 3), {(0, 0), (1, 0)}), ((2, 3), {(0, 0), (0, 1)})])
def test_a_third_side_alone_is_taken_where_it_lies_on_the_rim(tmp_path, side, expected):
    assert places(load_mesh(write(tmp_path / "m.e", IN_SPACE, [("TRI3", HALVES)], {7: [side]})), "7") == expected


def test_sides_that_fit_both_numberings_are_warned_of(tmp_path):
    with pytest.warns(AccuracyWarning, match="side sets may be misplaced"):
        load_mesh(write(tmp_path / "m.e", IN_SPACE[:3], [("TRI3", HALVES[:1])], {7: [(1, 3)]}))


def test_one_side_beyond_four_makes_all_quadrilaterals_shells(tmp_path):
    mesh = load_mesh(write(tmp_path / "m.e", IN_SPACE, [("quad", [range(4)])], {7: [(1, 3)], 8: [(1, 6)], 1: [(1, 1)]}))
    assert (places(mesh, "7"), places(mesh, "8")) == ({(0, 0), (1, 0)}, {(0, 0), (0, 1)})
    assert_measures(mesh, 1.0, subdomains={"1": 1.0, "side set 1": 1.0})


def test_the_sides_of_a_rod_are_its_ends(tmp_path):
    mesh = load_mesh(write(tmp_path / "m.e", [[0], [1], [3]], [("EDGE2", [[0, 1], [1, 2]])], {5: [(2, 2)]}))
    assert places(mesh, "5") == {(3,)}


def test_sets_that_share_a_number_are_kept_apart(tmp_path):
    blocks = [("TRI3", HALVES), ("BAR2", [[2, 3]])]
    more = {"els_prop1": [1], "elem_els1": [2]}
    path = write(tmp_path / "m.e", SQUARE, blocks, {1: [(1, 1)], 2: [(1, 2)]}, {1: [0, 3], 2: [1, 2]}, more)
    mesh = load_mesh(path)
    assert {name: places(mesh, name) for name in mesh.boundaries} == {
        "1": {(0, 0), (1, 0)},
        "2": {(1, 0), (1, 1)},
        "block 2": {(1, 1), (0, 1)},
        "node set 1": {(0, 0), (0, 1)},
    }
    assert_measures(mesh, 1.0, subdomains={"1": 1.0, "element set 1": 0.5})


def with_fields(path, kind):
    more = {"name_nod_var": ["kx", "ky"], "name_elem_var": ["s_x", "s_y"], "eb_names": ["soft", ""]}
    more |= {"vals_nod_var1": [[0.0] * 4, [1.0, 2, 3, 4]], "vals_nod_var2": [[0.0] * 4, [5.0] * 4]}
    more |= {"vals_elem_var1eb1": [[0.0], [6.0]], "vals_elem_var1eb2": [[0.0], [7.0]]}
    more |= {"vals_elem_var2eb2": [[0.0], [8.0]], "emap_names": ["rank"], "elem_map1": [3, 4]}
    blocks = [("TRI3", HALVES[:1]), ("TRI3", HALVES[1:])]
    return write(path, np.add(SQUARE, 1e6 / 3), blocks, {7: [(2, 3)]}, more=more, kind=kind)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_every_kind_of_netcdf_keeps_its_digits_and_its_fields(tmp_path, kind):
    # The one in HDF5 is stored, since some builds of netCDF4 cannot write it in a process that has loaded h5py.
    stored = DATA / "formats" / "exodus_netcdf4.e"
    data = (stored if kind == "NETCDF4" else with_fields(tmp_path / "m.e", kind)).read_bytes()
    mesh = load_mesh(written(tmp_path, "m.e.gz", gzip.compress(data)))
    np.testing.assert_array_equal(mesh.p.T, np.add(SQUARE, 1e6 / 3))
    assert_measures(mesh, 1.0, {"7": 1.0}, {"soft": 0.5, "2": 0.5})
    np.testing.assert_equal(mesh.point_data, {"kx": [1, 2, 3, 4], "ky": [5] * 4})
    np.testing.assert_equal(mesh.cell_data, {"rank": [3, 4], "s_x": [6, 7], "s_y": [np.nan, 8]})
    assert "truncated" in refusal(written(tmp_path, "cut.e", data[:-12]))


def test_older_files_hold_all_nodal_fields_in_one_array(tmp_path):
    more = {"name_nod_var": ["u", "u"], "vals_nod_var": [[[1.0] * 4, [2.0] * 4]]}
    mesh = load_mesh(write(tmp_path / "m.e", SQUARE, [("TRI3", HALVES)], more=more))
    np.testing.assert_equal(mesh.point_data, {"u": [1] * 4, "u 2": [2] * 4})


def test_only_cdf5_needs_another_package(tmp_path, monkeypatch):
    classic, wide = (with_fields(tmp_path / kind, f"NETCDF3_{kind}") for kind in ("CLASSIC", "64BIT_DATA"))
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert boundary_measure(load_mesh(classic)) == pytest.approx(4)
    assert 'pip install "fechaos[vtk]"' in refusal(wide)


@pytest.mark.parametrize("side", [(3, 1), (0, 1), (1, 6), (1, 0)])
def test_a_side_that_does_not_exist(tmp_path, side):
    assert "refers to" in refusal(write(tmp_path / "m.e", SQUARE, [("TRI3", HALVES)], {7: [side]}))


@pytest.mark.parametrize(
    ("points", "cells", "nodes", "words"),
    [
        ([()], [[0, 1, 2]], None, "holds no exodus mesh"),
        (SQUARE, [0, 1, 2], None, "polygons or polyhedra"),
        (SQUARE, [[0, 1, 4]], None, "a cell refers to a node"),
        (SQUARE, [[0, 1, 2]], {7: [4]}, "the node set '7' refers to a node"),
    ],
)
def test_arrays_that_make_no_mesh(tmp_path, points, cells, nodes, words):
    assert words in refusal(write(tmp_path / "m.e", points, [("TRI3", cells)], nodes=nodes))
