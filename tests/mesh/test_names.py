"""The names of groups, and the versions of formats, as COMSOL, CGNS, Nastran and MED files have them."""

import shutil

import h5py
import numpy as np
import pytest
from mesh_checks import DATA, assert_measures, refusal, written

from fechaos.mesh.load import load_mesh

REPORTED = DATA / "more_reported"


def copied(name, folder):
    return shutil.copyfile(REPORTED / name, folder / name)


@pytest.mark.parametrize("model", ["0\n", "1\n4\n8\n12\n6\n1\n1\n0\n2\n0 1\n1 0\n1\n3 1\n0\n"])
def test_comsol_with_any_geometric_model_or_none(tmp_path, model):
    text = (REPORTED / "comsol_version8.mphtxt").read_text()
    text = text[: text.index("# Include geometric")] + model + text[text.index("# Mesh data") :]
    assert_measures(load_mesh(written(tmp_path, "m.mphtxt", text)), 2.0, {"5": 1.5}, {"2": 1.5})
    assert "truncated" in refusal(written(tmp_path, "m.mphtxt", text.replace("0.5 0 \n", "")))


def test_comsol_on_a_line_whose_coordinates_look_like_counts(tmp_path):
    text = "4 Mesh\n8\n1\n1\n2\n2\n1\n1\n0\n2\n0 1\n1 0\n3\n0\n1\n2\n1\n3 edg\n2\n2\n0 1\n1 2\n2\n1\n1\n"
    assert_measures(load_mesh(written(tmp_path, "m.mphtxt", text)), 2.0, subdomains={"1": 2.0})


@pytest.mark.parametrize(
    "line", ["7 Kühler\0 # Label", "7 Kühler  # Label", "6 Kühler # Label", "7 Kühler\0", "6 Kühler"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_comsol_labels_however_they_are_counted(tmp_path, line, encoding):
    text = (REPORTED / "comsol_version8.mphtxt").read_text() + f"0 0 1\n9 Selection\n0\n{line}\n5 mesh1\n2\n1\n2\n"
    assert_measures(load_mesh(written(tmp_path, "m.mphtxt", text.encode(encoding))), 2.0, subdomains={"Kühler": 1.5})


def add_node(parent, name, label, text=None):
    child = parent.create_group(name, track_order=True)
    for key, value, size in (("name", name, 33), ("label", label, 33), ("type", "C1" if text else "MT", 3)):
        child.attrs[key] = np.array(value, f"S{size}")
    child.attrs["flags"] = np.int32([1])
    if text:
        child[" data"] = np.frombuffer(text.encode(), np.int8)
    return child


def test_cgns_families_of_families_and_other_names_for_a_condition(tmp_path):
    shutil.copyfile(DATA / "formats" / "standard.cgns", tmp_path / "m.cgns")
    with h5py.File(tmp_path / "m.cgns", "r+") as file:
        base = file["standard.cgns"]
        add_node(base["S_1"], "steel", "FamilyName_t", "steel")
        add_node(add_node(base, "steel", "Family_t"), "parent", "FamilyName_t", "/standard.cgns/metal")
        add_node(add_node(base, "metal", "Family_t"), "circle", "FamilyName_t", "S_1")
        add_node(base["m_Part0/ZoneBC/S_1"], "also", "AdditionalFamilyName_t", "hot")
        add_node(add_node(base["m_Part0"], "region", "ZoneSubRegion_t"), "BCRegionName", "Descriptor_t", "S_1")
    expected = dict.fromkeys(["S_1", "steel", "metal", "hot", "region"], 2.0)
    assert_measures(load_mesh(tmp_path / "m.cgns"), 2.0, subdomains=expected)


def test_cgns_faces_by_a_parent_on_their_right(tmp_path):
    with h5py.File(path := copied("cgns_parents_only.cgns", tmp_path), "r+") as file:
        file["Base/Zone/floor/ParentElements/ data"][...] = [[0, 2], [1, 0]]
        file["Base/Zone/floor/ParentElementsPosition/ data"][...] = [[0, 1], [6, 0]]
    mesh = load_mesh(path)
    centres = mesh.p[:, mesh.facets[:, mesh.boundaries["floor"]]].mean(axis=1).T
    assert sorted(centres.tolist()) == [[0.25, 0.5, 3.0], [1.25, 0.5, 0.0]]


@pytest.mark.parametrize(
    "comment",
    [
        "$*  Property: clay",
        "$*  NX Property: a spring\n$*  NX Property: clay\n$*",
        "$Elements and Element Properties for region: clay",
        "$*  I-DEAS property: 1   name: clay",
    ],
)
def test_nastran_names_in_comments(tmp_path, comment):
    text = (REPORTED / "nastran_nx_names.bdf").read_text().replace("$*  NX Property: clay", comment)
    assert_measures(load_mesh(written(tmp_path, "m.bdf", text)), 7.5, subdomains={"clay": 6.0, "sand": 1.5})


def test_med_version_2_with_its_fields(tmp_path):
    with h5py.File(path := copied("med_version2.med", tmp_path), "r+") as file:
        for step in (1, 2):
            for field, count in (("u/NOE", 6), ("k/MAI.TR3", 4)):
                part = file.create_group(f"CHA/{field}/{step:20}{-1:20}/part")
                part["CO"] = np.full(count, float(step))
                part.attrs.update({"NGA": 1, "PFL": np.bytes_(" " * 32)})
    mesh = load_mesh(path)
    assert_measures(mesh, 2.0, {"inlet": 1.0, "floor": 2.0}, {"soft": 0.5, "hard": 1.5})
    assert (mesh.point_data["u"].tolist(), mesh.cell_data["k"].tolist()) == ([2] * 6, [2] * 4)
