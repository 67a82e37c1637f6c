"""Files of format version 2 stay readable, with the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
import skfem

import fechaos as fc

FOLDER = Path(__file__).parents[1] / "data" / "solutions"
EXPECTED = json.loads((FOLDER / "version2.json").read_text())


def stored(kind):
    return fc.load_solution(FOLDER / f"version2_{kind}.h5")


@pytest.mark.parametrize("kind", EXPECTED)
def test_it_gives_what_it_gave_when_it_was_saved(kind):
    point, expected = stored(kind).at(0.3), EXPECTED[kind]
    assert (point.mean(), point.variance()) == pytest.approx((expected["mean"], expected["variance"]), rel=1e-12)
    if "samples" in expected:
        assert point.sample(3, seed=1) == pytest.approx(expected["samples"], rel=1e-8)


@pytest.mark.parametrize("kind", ["expansion", "moments", "march"])
def test_the_multiplied_ones_are_lognormal(kind):
    ordinary, wick = 0.4**2 * -np.expm1(-2.0) / 2, 0.4**2 / 3
    solution = stored(kind)
    assert solution.mean() == pytest.approx(np.exp(ordinary / 2), rel=1e-4)
    assert solution.total_variance() == pytest.approx(np.exp(ordinary) * np.expm1(ordinary + wick), rel=3e-3)


def test_the_additive_ones_have_the_average_of_one_relaxing_mode():
    average = skfem.LinearForm(lambda v, w: v)
    assert stored("fields").functional(average).variance(0.5) == pytest.approx(-np.expm1(-1.0) / 2, rel=1e-3)
    assert stored("stationary").functional(average).spectrum(0.0) == pytest.approx(4.0)
