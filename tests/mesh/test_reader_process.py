"""The process in which a library reads a file."""

import gzip
import os
import sys

import meshio
import pytest
from mesh_checks import refusal, written

from fechaos.mesh.formats import apart
from fechaos.mesh.load import load_mesh

SQUARE = "OFF\n4 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3\n"


def test_nothing_is_imported_from_the_working_folder(tmp_path, monkeypatch):
    for name in ("types", "warnings", "pickle", "random", "meshio", "numpy", "sitecustomize"):
        written(tmp_path, f"{name}.py", f"open({str(tmp_path / 'was_run')!r}, 'w').close()\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([os.curdir, str(tmp_path)]))
    monkeypatch.setattr(sys, "path", ["", str(tmp_path), *sys.path])
    assert load_mesh(written(tmp_path, "m.off", SQUARE).name).nelements == 2
    assert not (tmp_path / "was_run").exists()


@pytest.mark.parametrize("executable", [None, "vtkpython", "host"])
def test_a_program_that_embeds_python(tmp_path, monkeypatch, executable):
    written(tmp_path, "host", f"#!/bin/sh\ntouch '{tmp_path}/was_run'\n").chmod(0o755)
    monkeypatch.setattr(sys, "executable", executable and str(tmp_path / executable))
    assert load_mesh(written(tmp_path, "m.off", SQUARE)).nelements == 2
    assert not (tmp_path / "was_run").exists()


def test_no_python_at_all(tmp_path, monkeypatch):
    for name in ("executable", "exec_prefix", "base_exec_prefix"):
        monkeypatch.setattr(sys, name, str(tmp_path / "nowhere"))
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "no python could be started" in refusal(written(tmp_path, "m.off", SQUARE))


def test_a_reader_that_never_ends_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(apart, "_START_SECONDS", 1.0)
    assert "did not finish within 1 s" in refusal(written(tmp_path, "m.off", "OFF\n"))  # meshio waits for more


@pytest.mark.parametrize(
    ("name", "options"), [("m.stl", {"binary": False}), ("m.ply.GZ", {}), ("m.obj.gz", {}), ("m.dato.gz", {})]
)
def test_gzipped_files_for_meshio_load_without_a_warning(tmp_path, name, options):
    square = meshio.read(written(tmp_path, "m.off", SQUARE))
    square.cells[0].data = square.cells[0].data.astype("int32")
    square.write(plain := tmp_path / ".".join(["plain", name.split(".")[1]]), **options)
    assert load_mesh(written(tmp_path, name, gzip.compress(plain.read_bytes()))).nelements == 2


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-16", "\r\n"), ("ascii", "\r")])
def test_meshio_gets_plain_text(tmp_path, encoding, line_end):
    assert load_mesh(written(tmp_path, "m.off", SQUARE.replace("\n", line_end).encode(encoding))).nelements == 2
