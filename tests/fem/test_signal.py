"""Signals against integrals in exact rational arithmetic."""

import pickle
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

from fechaos.fem.data.signal import Signal


def exact_moments(times, values, start, end):
    """The mean and the variance of one component, by Simpson's rule on each piece."""
    start, end = Fraction(start), Fraction(end)
    first = second = Fraction(0)
    for (t0, v0), (t1, v1) in pairwise(zip(map(Fraction, times), map(Fraction, values), strict=True)):
        low, high = max(t0, start), min(t1, end)
        if low < high:
            a, b = (v0 + (v1 - v0) * (t - t0) / (t1 - t0) for t in (low, high))
            first += (high - low) * (a + b) / 2
            second += (high - low) * (a * a + (a + b) ** 2 + b * b) / 6
    mean = first / (end - start)
    return float(mean), float(second / (end - start) - mean**2)


@pytest.mark.parametrize("seed", range(12))
def test_moments_are_exact_for_long_and_very_short_intervals(seed):
    rng = np.random.default_rng(seed)
    count = [2, 9, 40, 200][seed % 4]
    gaps = rng.choice([0.0, 1e-13, 1.0], count, p=[0.1, 0.2, 0.7]) * rng.random(count)
    times = np.cumsum([1.0, *gaps[2:], 1.0])
    values = [0.0, 1e6][seed % 3 == 0] + rng.standard_normal((count, 1 + seed % 2))
    signal = Signal(times, values)
    lengths = times[-1] * 10.0 ** rng.choice([-13, -9, -2, -1, 0], 30)
    centres = np.where(rng.random(30) < 0.5, rng.choice(times, 30), rng.uniform(times[0], times[-1], 30))
    starts = np.maximum(centres - 0.3 * lengths, times[0])
    ends = np.minimum(centres + 0.7 * lengths, times[-1])
    exact = np.array([[exact_moments(times, v, a, b) for v in values.T] for a, b in zip(starts, ends, strict=True)])
    np.testing.assert_allclose(signal.averages(starts, ends), exact[..., 0], rtol=1e-14, atol=1e-14)
    np.testing.assert_allclose(signal.deviations(starts, ends), exact[..., 1].sum(axis=1), rtol=1e-10)


def test_values_jumps_and_sizes():
    signal = pickle.loads(pickle.dumps(Signal([0, 1, 1, 2, 2, 4], [[0], [2], [-3], [1], [1], [1]])))
    assert signal.at([-1, 0.5, 1, 1.5, 4, 9])[:, 0].tolist() == [0, 1, -3, -1, 1, 1]
    assert signal.jumps.tolist() == [1]
    assert signal.peak == 9
    assert signal.swing == pytest.approx(3.5**2)
    assert signal.averages([0.5, -1, 3], [0.5, 1, 7])[:, 0] == pytest.approx([1, 0.5, 1])
    assert signal.deviations([0.5, 0, 1], [0.5, 1, 2]) == pytest.approx([0, 4 / 12, 16 / 12])
