"""The example of the stochastic heat equation runs at a small size, and agrees with the sine series."""

import runpy
from pathlib import Path

import numpy as np


def test_stochastic_heat(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(Path(__file__).parents[1] / "examples" / "stochastic_heat.py")
    rod, plate = example["main"](cells=40, side=6, frames=20)
    for t in (0.25, 1.0):
        np.testing.assert_allclose(rod.variance(t), example["sine_series"](np.linspace(0, 1, 41), t), atol=1e-3)
    assert "depend on the mesh" in str(plate)
    assert (tmp_path / "out" / "stochastic_heat.png").stat().st_size > 10_000
