"""The rod's reference values are what rod_table.py computes."""

import numpy as np
import pytest
import rod_table
from rod import MEAN_AT_ORIGIN, RESTARTED, TABLE


@pytest.mark.parametrize(("name", "t"), [(name, t) for name in TABLE for t in TABLE[name]])
def test_table(name, t):
    np.testing.assert_allclose(TABLE[name][t], rod_table.entry(name, t), rtol=1e-4)


def test_mean_and_restart():
    assert rod_table.mean_at_origin(1.0) == pytest.approx(MEAN_AT_ORIGIN, rel=1e-6)
    assert rod_table.restarted() == pytest.approx(RESTARTED, rel=1e-6)


def test_the_expansion_agrees_with_the_lyapunov_equation():
    """Fractional noise with the Hurst index 1/2 is white."""
    np.testing.assert_allclose(rod_table.fractional(0.5, 1.0), rod_table.white(1.0), rtol=1e-5)
