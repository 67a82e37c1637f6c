"""Saved solutions come back whole, or not at all."""

import json
import zlib

import h5py
import numpy as np
import pytest
import skfem
from bases import BASES, box, make_basis
from made_solutions import STEPS, TIMES, arbitrary, lognormal
from skfem.helpers import dot

from fechaos.io.hdf5.store import VERSION
from fechaos.mesh.placement import Placement, placed, placement_of
from fechaos.results.base import source_of
from fechaos.results.loading import load_solution
from fechaos.support.errors import InputError, MeshError

PATH = np.random.default_rng(0).standard_normal((2, STEPS))


def fingerprint(solution):
    numbers = [solution.times, solution.basis.dx.ravel(), solution.basis.mesh.p.ravel(), solution.basis.mesh.t.ravel()]
    for t in TIMES:
        numbers += [solution.mean(t), solution.variance(t), *solution.sample(2, t), solution.realize(PATH, t)]
    return np.concatenate(numbers).tolist(), solution.indices, str(solution)


@pytest.mark.parametrize(("name", "rank"), [*((name, 3) for name in BASES), ("triangle", None), ("triangle", 0)])
def test_round_trip(name, rank, tmp_path):
    solution = arbitrary(make_basis(name), rank)
    assert fingerprint(load_solution(solution.save(tmp_path / "new" / "u.h5"))) == fingerprint(solution)


def test_groups_and_placement_survive(tmp_path):
    placement = Placement(np.array([1.0, 2.0, 3.0]), np.eye(3)[:, 1:])
    mesh = box(skfem.MeshTri).with_subdomains({"a/b": lambda x: x[0] < 0.3, "": np.array([], dtype=int)})
    mesh = mesh.with_boundaries({"ü <&>\0": lambda x: x[0] == 0, "around": mesh.facets_around("a/b", flip=True)})
    solution = arbitrary(skfem.Basis(placed(mesh, placement), mesh.elem()))
    loaded = load_solution(solution.save(tmp_path / "u.h5"))
    for kind in ("boundaries", "subdomains"):
        before, after = ({k: v.tolist() for k, v in getattr(m, kind).items()} for m in (mesh, loaded.basis.mesh))
        assert after == before
    assert np.array_equal(placement_of(loaded.basis.mesh).to_world(mesh.p), placement.to_world(mesh.p))
    flux = skfem.Functional(lambda w: dot(w.u.grad, w.n))
    assert loaded.functional(flux, boundary="around").std() == solution.functional(flux, boundary="around").std()


def test_shared_vectors_are_stored_and_loaded_once(tmp_path):
    solution = arbitrary(skfem.Basis(skfem.MeshLine().refined(10), skfem.ElementLineP1()), rank=100)
    path = solution.save(tmp_path / "u.h5")
    assert path.stat().st_size < 1.2 * 8 * 1025 * 100
    assert len({id(frame.vectors) for frame in source_of(load_solution(path)).frames}) == 1


def test_what_cannot_be_rebuilt_is_refused(tmp_path):
    class ElementTriP1(skfem.ElementTriP1):
        pass

    mesh = skfem.MeshTri()
    with pytest.raises(InputError, match="not one of scikit-fem's"):
        arbitrary(skfem.Basis(mesh, skfem.ElementVector(ElementTriP1()))).save(tmp_path / "u.h5")
    with pytest.raises(InputError, match="mapping"):
        arbitrary(skfem.Basis(mesh, mesh.elem(), mesh.scaled(2.0).mapping())).save(tmp_path / "u.h5")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def saved(tmp_path):
    return lognormal(degree=2).save(tmp_path / "u.h5")


def test_a_changed_byte_is_noticed_or_harmless(saved):
    whole, expected, noticed = saved.read_bytes(), fingerprint(load_solution(saved)), 0
    for place in np.random.default_rng(0).integers(len(whole), size=80):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            assert fingerprint(load_solution(saved)) == expected
        except MeshError:
            noticed += 1
    assert noticed > 40


@pytest.mark.parametrize("share", [0.0, 0.01, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(MeshError, match=r"u\.h5"):
        load_solution(saved)


def test_newer_foreign_and_missing_files(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["format_version"] = VERSION + 1
    with pytest.raises(MeshError, match=r"newer.*Upgrade"):
        load_solution(saved)
    h5py.File(saved, "w").close()
    with pytest.raises(MeshError, match="not one written by"):
        load_solution(saved)
    with pytest.raises(MeshError, match="no such file"):
        load_solution(saved.with_name("other.h5"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda description: description.update(kind="unheard of"), "newer kind"),
        (lambda description: description["basis"].update(element={"name": "DiscreteField"}), "no Element named"),
        (lambda description: description["basis"].update(numbering=1), "another order"),
    ],
)
def test_a_description_that_cannot_be_followed(saved, change, message):
    with h5py.File(saved, "r+") as file:
        description = json.loads(file.pop("description")[0])
        change(description)
        text = json.dumps(description).encode()
        file.create_dataset("description", data=np.array([text])).attrs["crc32"] = zlib.crc32(text)
    with pytest.raises(MeshError, match=message):
        load_solution(saved)
