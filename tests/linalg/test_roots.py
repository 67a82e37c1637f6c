"""Roots of covariances of low rank, whose variances differ by many decades."""

import numpy as np
import pytest

from fechaos.linalg.roots import covariance_root, root_rows


@pytest.mark.parametrize("imaginary", [0.0, 1j])
def test_a_root_has_the_rank_and_keeps_small_variances(imaginary):
    real, other = np.random.default_rng(0).standard_normal((2, 9, 4))
    scales = np.append(np.geomspace(1e-20, 1.0, 8), 0.0)
    factor = scales[:, None] * (real + imaginary * other)
    covariance = factor @ factor.conj().T
    given, bounds = covariance.copy(), 1e-12 * np.outer(scales, scales)
    root, rows = covariance_root(given, floor=0.0), root_rows(covariance.copy(), floor=0.0)
    assert root.shape == rows.T.shape == (9, 4) and np.array_equal(given, covariance)
    for product in (root @ root.conj().T, rows.conj().T @ rows):
        assert np.all(np.abs(product - covariance) <= bounds)
    assert covariance_root(0 * covariance).shape == (9, 0)
