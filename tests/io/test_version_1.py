"""A file of format version 1 stays readable, with the same numbers."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

import fechaos as fc

FILE = Path(__file__).parents[1] / "data" / "solutions" / "version1.h5"


def test_it_gives_what_it_gave_when_it_was_saved():
    solution, expected = fc.load_solution(FILE), json.loads(FILE.with_suffix(".json").read_text())
    point = solution.at([0.3, 0.4])
    assert (solution.rank, len(solution.indices)) == (expected["rank"], expected["indices"])
    assert point.variance(0.45) == pytest.approx(expected["variance"], rel=1e-12)
    assert point.sample(3, 0.45, seed=1) == pytest.approx(expected["samples"], rel=1e-8)
    assert [*solution.basis.mesh.boundaries, *solution.basis.mesh.subdomains] == ["left", "lower half"]


@pytest.mark.parametrize("t", [0.45, 1.0])
def test_it_is_the_lognormal_solution(t):
    solution, power = fc.load_solution(FILE), 0.4**2 * t + 0.2**2 * t**1.5
    assert solution.total_variance(t) == pytest.approx(4 * np.expm1(power), rel=2e-3)
    steady = np.array([[0.1] * 10, [-0.05] * 10])
    assert solution.realize(steady, t) == pytest.approx(2 * np.exp((0.4 - 0.1) * t - power / 2), rel=5e-3)


@pytest.mark.parametrize("kind", ["march", "march_subspace", "moments"])
def test_the_other_kinds_are_lognormal_too(kind):
    solution = fc.load_solution(FILE.with_name(f"version1_{kind}.h5"))
    power = 0.4**2 * -np.expm1(-2.0) / 2 + 0.2**2
    assert solution.total_variance() == pytest.approx(np.expm1(power), rel=1e-3)
    if kind != "moments":
        assert solution.realize(np.full((2, 20), 0.02)) == pytest.approx(np.exp(0.6 * 0.4 - power / 2), rel=1e-3)
        assert solution.sample(2000).var() == pytest.approx(np.expm1(power), rel=0.15)


@pytest.mark.parametrize("name", ["version1", "version1_march", "version1_march_subspace", "version1_moments"])
def test_it_can_be_saved_in_the_present_version(name, tmp_path):
    old = fc.load_solution(FILE.with_name(f"{name}.h5"))
    path = old.save(tmp_path / "u.h5")
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 3
    new = fc.load_solution(path)
    assert str(new) == str(old)
    if "moments" not in name:
        assert new.sample(3, new.times[1], seed=1) == pytest.approx(old.sample(3, old.times[1], seed=1), rel=1e-12)
