"""Files with known measures: ours, and a larger corpus if FECHAOS_MESH_CORPUS lists its folders."""

import json
import os
from pathlib import Path

import pytest
from mesh_checks import DATA, assert_measures, refusal

from fechaos.mesh.load import load_mesh
from fechaos.support.errors import AccuracyWarning

KEPT = [DATA, DATA / "formats", DATA / "more_reported"]
CORPUS = [folder for folder in os.environ.get("FECHAOS_MESH_CORPUS", "").split(os.pathsep) if folder]


def entries(folder):
    expected = json.loads((Path(folder) / "expected.json").read_text(encoding="utf-8"))
    return [pytest.param(Path(folder) / name, entry, id=name) for name, entry in expected.items()]


def check(path, expected):
    if "error" in expected:
        message = refusal(path)
        assert any(word in message for word in expected["error"]), message
        return
    if "merge" in expected["about"]:
        with pytest.warns(AccuracyWarning, match="merge=True"):
            load_mesh(path)
    options = {keyword: path.with_name(name) for keyword, name in expected.get("options", {}).items()}
    mesh = load_mesh(path, merge="merge" in expected["about"], **options)
    assert mesh.dim() == mesh.p.shape[0] == expected["dim"]
    assert mesh.nelements == expected.get("cells", mesh.nelements)
    assert mesh.nvertices == expected.get("vertices", mesh.nvertices)
    assert mesh.p.shape[1] == mesh.dofs.N
    assert_measures(mesh, expected["measure"], expected["boundaries"], expected["subdomains"], expected["rtol"])


@pytest.mark.parametrize(("path", "expected"), [entry for folder in KEPT for entry in entries(folder)])
def test_own_files(path, expected, capfd, caplog):
    check(path, expected)
    assert capfd.readouterr() == ("", "")
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.skipif(not CORPUS, reason="FECHAOS_MESH_CORPUS is not set")
@pytest.mark.parametrize(
    ("path", "expected"), [entry for folder in CORPUS for entry in entries(folder)] or [(None, None)]
)
def test_whole_corpus(path, expected):
    check(path, expected)
