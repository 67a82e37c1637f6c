"""The growing basis and the compression, against dense linear algebra."""

import numpy as np
import pytest

from fechaos.linalg.lowrank import GrowingBasis, compress


def test_growing_basis_holds_its_snapshots():
    rng = np.random.default_rng(0)
    snapshots = rng.standard_normal((90, 30)) * np.geomspace(1, 1e-12, 30) @ rng.standard_normal((30, 200))
    basis = GrowingBasis(200, 1e-9)
    for block in np.split(snapshots, 3):
        basis.add(block.copy())
    vectors = basis.leading(1e-10)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-12)
    assert np.sum((snapshots - snapshots @ vectors @ vectors.T) ** 2) < 2e-10
    assert vectors.shape[1] < 20


@pytest.mark.parametrize("shape", [(40, 9), (9, 40)])
def test_compression_reports_what_it_drops(shape):
    rows = np.random.default_rng(1).standard_normal(shape)
    kept, lost = compress(rows, 0.0, 5)
    assert lost == pytest.approx(np.sum(np.linalg.svd(rows, compute_uv=False)[5:] ** 2))
    assert np.trace(rows.T @ rows - kept.T @ kept) == pytest.approx(lost)
