"""Saved files that claim sizes which their data do not have."""

import json
import shutil
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import skfem
from made_solutions import arbitrary

import fechaos as fc
from fechaos.io.hdf5.elements import describe_element, element_size

FOLDER = Path(__file__).parents[1] / "data" / "solutions"
HUGE = 10**7
FEW_MEGABYTES = 5e6


def copied(kind, folder):
    return Path(shutil.copyfile(FOLDER / f"version2_{kind}.h5", folder / "u.h5"))


def replace(path, name, change):
    """Change an array, or the description, and mend its checksum."""
    with h5py.File(path, "r+") as file:
        values = file.pop(name)[()]
        if name == "description":
            description = json.loads(values[0])
            change(description)
            values = np.array([json.dumps(description).encode()])
        else:
            values = change(values)
        file.create_dataset(name, data=values).attrs["crc32"] = np.uint32(zlib.crc32(values.tobytes()))


def assert_refused_cheaply(path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(fc.MeshError, match=cause):
            fc.load_solution(path)
        assert tracemalloc.get_traced_memory()[1] < FEW_MEGABYTES
    finally:
        tracemalloc.stop()


def vector(part, count):
    return {"name": "ElementVector", "parts": [part], "numbers": [count]}


@pytest.mark.parametrize(
    "element",
    [
        vector({"name": "ElementLineP1"}, 700),
        vector(vector(vector({"name": "ElementLineP1"}, 9), 9), 9),
        {"name": "ElementDG", "parts": [vector({"name": "ElementLineP1"}, 700)]},
        {"name": "ElementComposite", "parts": [{"name": "ElementLineP1"}] * 100},
        {"name": "ElementLinePp", "numbers": [300]},
        {"name": "ElementQuadP", "numbers": [1000]},
    ],
)
def test_an_element_larger_than_the_data(tmp_path, element):
    path = copied("stationary", tmp_path)
    replace(path, "description", lambda description: description["basis"].update(element=element))
    assert_refused_cheaply(path, "element does not fit")


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine(), skfem.ElementLinePp(5)),
        (skfem.MeshQuad(), skfem.ElementQuadP(4)),
        (skfem.MeshTri(), skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementDG(skfem.ElementTriP1())),
        (skfem.MeshTet(), skfem.ElementTetP2()),
        (skfem.MeshHex(), skfem.ElementHex2()),
    ],
)
def test_the_size_of_an_element_is_known_before_it_is_built(tmp_path, mesh, element):
    basis = skfem.Basis(mesh, element, intorder=2)
    assert element_size(describe_element(element)).in_cell == basis.Nbfun
    assert fc.load_solution(arbitrary(basis).save(tmp_path / "u.h5")).basis.N == basis.N


@pytest.mark.parametrize(
    ("kind", "keys", "cause"),
    [
        ("expansion", ["kept"], "noises"),
        ("fields", ["inner", "values", "kept"], "noises"),
        ("fields", ["shares"], "terms"),
        ("fields", ["parts", 0, "term"], "terms"),
        ("fields", ["parts", 0, "paths", "columns"], "does not fit the basis"),
        ("march", ["ends", 2], "windows"),
        ("march", ["terms"], "missing"),
        ("march", ["counts", "drift"], "missing"),
        ("stationary", ["state", "groups", 0, 0], "more rows"),
    ],
)
def test_a_count_in_the_description(tmp_path, kind, keys, cause):
    def change(description):
        values = description[kind]
        for key in keys[:-1]:
            values = values[key]
        values[keys[-1]] = HUGE

    replace(path := copied(kind, tmp_path), "description", change)
    assert_refused_cheaply(path, cause)


@pytest.mark.parametrize(
    ("kind", "name", "change", "cause"),
    [
        ("moments", "mesh/cells", lambda cells: cells * HUGE, "does not fit the points"),
        ("moments", "quadrature/weights", lambda weights: np.ones(1000), "quadrature"),
        ("expansion", "expansion/indices", lambda table: table * HUGE, "variable that does not exist"),
        ("march", "march/nodes", lambda nodes: nodes * HUGE, "windows"),
        ("march", "march/centres", lambda centres: np.zeros((HUGE // 10, 0)), "claims more"),
    ],
)
def test_a_size_in_an_array(tmp_path, kind, name, change, cause):
    replace(path := copied(kind, tmp_path), name, change)
    assert_refused_cheaply(path, cause)


def test_an_array_that_is_declared_and_not_stored(tmp_path):
    with h5py.File(path := copied("moments", tmp_path), "r+") as file:
        dofs = file.pop("frames/1/mean").shape
        file.create_dataset("frames/1/mean", dofs, float).attrs["crc32"] = zlib.crc32(np.zeros(dofs).tobytes())
    assert_refused_cheaply(path, "claims more")
