"""Files of format versions 2 and 3 stay readable, with the same numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
import skfem

import fechaos as fc

FOLDER = Path(__file__).parents[1] / "data" / "solutions"
EXPECTED = {version: json.loads((FOLDER / f"version{version}.json").read_text()) for version in (2, 3)}
AVERAGE = skfem.LinearForm(lambda v, w: v)


def stored(version, kind):
    return fc.load_solution(FOLDER / f"version{version}_{kind}.h5")


@pytest.mark.parametrize(("version", "kind"), [(version, kind) for version in EXPECTED for kind in EXPECTED[version]])
def test_it_gives_what_it_gave_when_it_was_saved(version, kind):
    point, expected = stored(version, kind).at(0.3), EXPECTED[version][kind]
    assert (point.mean(), point.variance()) == pytest.approx((expected["mean"], expected["variance"]), rel=1e-12)
    if "samples" in expected:
        assert point.sample(3, seed=1) == pytest.approx(expected["samples"], rel=1e-8)
    assert ("method:" in str(stored(version, kind))) == (version > 2)


@pytest.mark.parametrize("kind", ["expansion", "moments", "march"])
@pytest.mark.parametrize("version", EXPECTED)
def test_the_multiplied_ones_are_lognormal(version, kind):
    ordinary, wick = 0.4**2 * -np.expm1(-2.0) / 2, 0.4**2 / 3
    solution = stored(version, kind)
    assert solution.mean() == pytest.approx(np.exp(ordinary / 2), rel=1e-4)
    assert solution.total_variance() == pytest.approx(np.exp(ordinary) * np.expm1(ordinary + wick), rel=3e-3)


@pytest.mark.parametrize("version", EXPECTED)
def test_the_additive_ones_have_the_average_of_one_relaxing_mode(version):
    assert stored(version, "fields").functional(AVERAGE).variance(0.5) == pytest.approx(-np.expm1(-1.0) / 2, rel=1e-3)
    assert stored(version, "stationary").functional(AVERAGE).spectrum(0.0) == pytest.approx(4.0)


def test_the_closed_one_is_well_mixed():
    assert stored(3, "closed").variance() == pytest.approx(np.expm1(0.3**2), rel=1e-3)


def test_the_coupled_one_has_an_average_with_an_uncertain_rate():
    values, weights = np.polynomial.hermite_e.hermegauss(8)
    rates = 2 * (1 - 0.2 * values)
    exact = weights @ (-np.expm1(-rates) / rates) / weights.sum()
    assert stored(3, "coupled").functional(AVERAGE).variance() == pytest.approx(exact, rel=3e-3)
