"""A full disk, Ctrl-C or a kill in the middle of a write leaves what was there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from bases import make_basis
from made_solutions import arbitrary, lognormal

from fechaos.io.atomic import replacing
from fechaos.support.errors import MeshError

resource = pytest.importorskip("resource")
NAMES = ["u.pvd", "u.xdmf", "u.vtu", "u.h5"]
OTHER_FORMATS = ["u.vtk", "u.msh", "u.med", "u.dat", "u.avs", "u.ply"]

# Each child of this script dies, with no clean-up, just before it would put the named file in place.
KILLED = """
import os, signal, sys
from made_solutions import lognormal
solution, replace = lognormal(degree=3), os.replace
for path in sys.argv[1:]:
    if not os.fork():
        os.replace = lambda old, new: os.kill(os.getpid(), signal.SIGKILL) if str(new) == path else replace(old, new)
        (solution.save if path.endswith(".h5") else solution.export)(path)
        os._exit(0)
    assert os.WIFSIGNALED(os.wait()[1])
"""


def write(solution, path):
    return (solution.save if path.suffix == ".h5" else solution.export)(path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("room", [0, 700, 3000, 9000])
@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk(name, room, tmp_path):
    write(lognormal(degree=2), tmp_path / name)
    before, larger = contents(tmp_path), arbitrary(make_basis("hexahedron Q2"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(MeshError, match="free space"):
            write(larger, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("share", [0.0, 0.5, 0.999])
@pytest.mark.parametrize("name", ["u.vtu", *OTHER_FORMATS])
def test_a_full_disk_under_meshio(name, share, tmp_path):
    solution = arbitrary(make_basis("triangle"))
    size = solution.export(tmp_path / name).stat().st_size
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(share * size), limits[1]))
    try:
        with pytest.raises(MeshError, match="free space"):
            solution.export(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("files_done", range(4))
@pytest.mark.parametrize("name", NAMES[:2])
def test_ctrl_c_in_a_series(name, files_done, tmp_path, monkeypatch):
    write(lognormal(degree=2), tmp_path / name)
    before, calls = contents(tmp_path), iter(range(4))

    def sync(_):
        if next(calls) == files_done:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(KeyboardInterrupt):
        write(lognormal(degree=3), tmp_path / name)
    assert contents(tmp_path) == before


def test_a_kill(tmp_path):
    paths = [write(lognormal(degree=2), tmp_path.resolve() / name) for name in NAMES]
    before = contents(tmp_path)
    subprocess.run([sys.executable, "-c", KILLED, *map(str, paths)], cwd=Path(__file__).parents[1], check=True)
    assert contents(tmp_path).items() > before.items()
    for leftover in tmp_path.iterdir():
        os.utime(leftover, (0, 0))
    for path in paths:
        write(lognormal(degree=2), path)
    assert len(contents(tmp_path)) == len(before)


def test_a_slow_writer_keeps_its_unfinished_file(tmp_path):
    with replacing(tmp_path / "u.h5") as file:
        os.utime(file.name, (0, 0))
        lognormal(degree=2).save(tmp_path / "u.h5")
        file.write(b"the last to finish")
    assert contents(tmp_path) == {"u.h5": b"the last to finish"}
