"""The aquifer of the gallery has the spectra of its transfer functions, and passes on all its recharge."""

import runpy
from pathlib import Path

import pytest


def test_aquifer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(Path(__file__).parents[1] / "examples" / "aquifer.py")
    gap, baseflow = example["main"]()
    assert gap < 5e-3
    assert baseflow == pytest.approx(example["RECHARGE"], rel=1e-6, abs=0)
    assert (tmp_path / "out" / "aquifer.png").stat().st_size > 10_000
