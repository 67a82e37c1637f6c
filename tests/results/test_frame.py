"""The variance of a frame against its rows written out."""

import numpy as np
import pytest

from fechaos.results.frames.frame import Frame


@pytest.mark.parametrize("rows", [0, 3, 7, 10, 25])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_variance_is_the_sum_of_the_squared_rows(rows, order, monkeypatch):
    monkeypatch.setattr("fechaos.results.frames.frame._CACHED_NUMBERS", 100)
    random = np.random.default_rng(rows)
    weights, vectors = random.standard_normal((rows, 10)), np.array(random.standard_normal((43, 10)), order=order)
    fields = weights @ vectors.T
    frame = Frame(np.zeros(43), weights, vectors)
    np.testing.assert_allclose(frame.variance(), np.sum(fields**2, axis=0))
    np.testing.assert_allclose(frame.variance(np.arange(1, rows)), np.sum(fields[1:] ** 2, axis=0))
    np.testing.assert_array_equal(weights @ vectors.T, fields)
